from itertools import combinations, product

import numpy as np
import pytest
from numpy.testing import assert_allclose

from mesolve._models.expression import OPERATIONS, Expression
from mesolve._models.intervals import bounds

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


@pytest.mark.parametrize("op", OPERATIONS)
def test_bounds_hold_where_ranges_have_no_end(op):
    names, ends = "a" if op in UNARY else "ab", [-np.inf, -3, 0, 0.5, 2, np.inf]
    node = Expression(op, tuple(Expression("name", name=name) for name in names))
    points = np.array([-1e15, -7, -3, -1, 0, 0.25, 0.5, 1, 2, 7, 1e15])
    ranges = [*combinations(ends, 2), (0, 0), (2, 2)]
    for box in product(ranges, repeat=len(names)):
        least, most = bounds(node, dict(zip(names, box, strict=True)))
        inside = np.meshgrid(*(points[(low <= points) & (points <= high)] for low, high in box))
        values = node.evaluate(dict(zip(names, inside, strict=True)))
        assert np.all((least <= values) & (values <= most) | ~np.isfinite(values)), box
