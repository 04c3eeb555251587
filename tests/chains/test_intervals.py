import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mesolve._models.intervals import bounds
from mesolve._chains.transient.schedule import switch_times
from mesolve._models.expression import OPERATIONS, Expression
from mesolve._models.parser import parse

UNARY = {"neg", "not", "abs", "exp", "log", "sqrt", "sin", "cos"}


@pytest.mark.parametrize("op", OPERATIONS)
def test_bounds_hold_every_value(op):
    rng, names = np.random.default_rng(0), "a" if op in UNARY else "ab"
    node = Expression(op, tuple(Expression("name", name=name) for name in names))
    low = {name: rng.integers(-8, 8, 2000) / 2 for name in names}
    width = {name: rng.choice([0, 0.5, 2, 8], 2000) for name in names}
    least, most = bounds(node, {name: (low[name], low[name] + width[name]) for name in names})
    for _ in range(20):
        values = node.evaluate({n: low[n] + width[n] * rng.integers(0, 9, 2000) / 8 for n in names})
        assert np.all((least <= values) & (values <= most) | ~np.isfinite(values))
    points = np.isfinite(values) & (sum(width.values()) == 0)
    assert_allclose(least[points], most[points], rtol=0, atol=0)


@pytest.mark.parametrize(
    ("text", "switches"),
    [
        ("5 <= t < 5.000000001", [5, 5.000000001]),
        ("(t > 3) + t // 4", [3, 4, 8]),
        ("t % 6 < 1", [1, 6, 7]),
        ("sin(t) > 0.5", np.array([1, 5, 13, 17]) * math.pi / 6),
        ("t * (8 - t) > 15", [3, 5]),
        ("exp(t)", []),
    ],
)
def test_every_switch_is_found(text, switches):
    found = switch_times([parse(text, ["t"], "rate")], {}, 0.0, 10.0)
    assert_allclose(found, [0, *switches, 10], rtol=1e-14, atol=0)
