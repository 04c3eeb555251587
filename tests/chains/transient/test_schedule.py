import math
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mesolve._chains.transient.schedule import NODES, smooth_pieces, switch_times
from mesolve._models.parser import parse


@pytest.mark.parametrize(
    ("text", "switches"),
    [
        ("5 <= t < 5.000000001", [5, 5.000000001]),
        ("(t > 3) + t // 4", [3, 4, 8]),
        ("t % 6 < 1", [1, 6, 7]),
        ("sin(t) > 0.5", np.array([1, 5, 13, 17]) * math.pi / 6),
        ("t * (8 - t) > 15", [3, 5]),
        ("exp(t)", []),
        ("min(1, 0.5 + abs(t - 3))", [2.5, 3, 3.5]),
    ],
)
def test_every_switch_is_found(text, switches):
    found = switch_times([parse(text, ["t"], "rate")], {}, 0.0, 10.0)
    assert_allclose(found, [0, *switches, 10], rtol=1e-14, atol=0)


@pytest.mark.parametrize(
    "text",
    [
        "1 + 1e-6 * exp(-((t - 7.3) / 1e-4) ** 2)",
        "1 / (1e-8 + (t - 7.3) ** 2)",
        "exp(5000 * (cos(t - 7.3) - 1)) + t ** 3",
        "log(1 + t) * sqrt(2 + sin(9 * t)) + 2 ** -t",
    ],
)
def test_a_rate_is_a_polynomial_on_each_piece(text):
    rate = parse(text, ["t"], "rate")
    cuts = smooth_pieces(rate, {}, np.array([0.0, 10.0]), 1e-20)
    assert len(cuts) < 3000
    for ends in pairwise(cuts):
        fit = np.polynomial.Chebyshev.interpolate(
            lambda t: rate.evaluate({"t": t}), NODES - 1, ends
        )
        times = np.append(np.linspace(*ends, 50), np.clip(7.3, *ends))
        assert_allclose(fit(times), rate.evaluate({"t": times}), rtol=1e-9, atol=1e-14)
