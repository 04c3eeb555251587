import numpy as np
import pytest

from mesolve._chains.transient.prospect import Prospect
from tests.chains.helpers import counter


@pytest.mark.parametrize(
    ("rate", "lasting", "lull"),
    [
        ("x * sin(t) ** 100", True, False),
        ("t % 24 < x", True, False),
        ("exp(t / 10)", True, False),
        ("x / (1 + t) ** 3", False, False),
        ("x * (t < 200) + (t % 10 < 1e-9)", False, False),
        ("2 * (t % 1e4 > 9999)", None, True),
        ("1 / (1 + t) ** 3 + exp(-(t - 1e7) ** 2)", False, True),
        ("exp(-t) + 1e-20 * (2 + sin(t))", None, True),
    ],
)
def test_what_lies_ahead(rate, lasting, lull):
    ahead = Prospect(counter(rate)._process, np.array([[1], [2]]), np.array([0.5, 0.5]), 100.0)
    assert ahead.lull == lull
    assert lasting in (None, ahead.lasting(1.0, 0.1))
