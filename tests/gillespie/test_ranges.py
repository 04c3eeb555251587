import itertools
import math

import numpy as np
import pytest

from mesolve._models.expression import OPERATIONS
from mesolve.gillespie import _ranges

ENDS = [-1e200, -7.5, -2.0, -0.4, 0.0, 1e-200, 0.1, 1.0, 2.0, 3.0, 4.8, 1e200]


@pytest.fixture(autouse=True)
def _uncompiled(monkeypatch):
    """The rules as Python, on NumPy's operations; the runs test them compiled."""
    for name, value in list(vars(_ranges).items()):
        if hasattr(value, "py_func"):
            monkeypatch.setattr(_ranges, name, value.py_func)
    functions = {code: OPERATIONS[op] for op, code in _ranges.CODES.items()}
    monkeypatch.setattr(_ranges, "operate", lambda op, a, b: float(apply(functions[op], a, b)))
    monkeypatch.setattr(math, "exp", np.exp)


def apply(function, a, b):
    return 1.0 * function(*map(np.asarray, (a, b)[: getattr(function, "nin", 2)]))


@pytest.mark.parametrize("op", OPERATIONS)
def test_a_range_holds_every_value_and_is_tight_on_a_point(op):
    rng, rule = np.random.default_rng(1), _ranges.RULES[op].py_func
    ranges = list(itertools.combinations_with_replacement(ENDS, 2))
    pairs = [(a, ranges[i]) for a in ranges for i in rng.integers(len(ranges), size=3)]
    pairs += [(a, (b, b)) for a in ranges[::3] for b in (-2.0, 0.5, 2.0, 3.0)]

    def within(ends):
        return np.clip(np.r_[ends, np.arange(-8, 8, 0.25), np.pi / 2 * np.arange(-4, 4)], *ends)

    with np.errstate(all="ignore"):
        for a, b in pairs:
            b = b if getattr(OPERATIONS[op], "nin", 2) == 2 else a
            low, high, undefined = rule(_ranges.CODES[op], (*a, False), (*b, False))
            values = apply(OPERATIONS[op], within(a)[:, None], within(b))
            assert not ((values < low) | (values > high)).any(), (a, b)
            assert undefined or not np.isnan(values).any(), (a, b)
        low, high, undefined = rule(_ranges.CODES[op], (0.7, 0.7, False), (0.7, 0.7, False))
    assert not undefined
    assert high - low < 1e-14


@pytest.mark.parametrize("op", ["<", "==", "!=", "and", "not"])
def test_a_condition_on_what_may_be_nan_may_go_either_way(op):
    doubtful = (1.0, 1.0, True)
    assert _ranges.RULES[op].py_func(_ranges.CODES[op], doubtful, doubtful) == (0, 1, False)
