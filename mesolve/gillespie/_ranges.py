"""The interval arithmetic of ``_models/intervals.py``, for one state at a time inside a kernel.

The bounds are on the values that `operate` computes. Correct rounding is monotonic, so the ends of
a range give them exactly; the other functions are rounded outwards. Each rule takes an operation's
code and two ranges, of which an operation on one argument ignores the second.
"""

import math

import numpy as np

from mesolve._linalg.jit import inline
from mesolve._models.expression import COMPARISONS
from mesolve._models.program import CODES, operate

Range = tuple[float, float, bool]  # the least and greatest values, and whether NaN is possible too

_TIMES, _FLOOR, _EQUAL, _EXP, _SIN = (CODES[op] for op in ("*", "//", "==", "exp", "sin"))
_SLACK = 4 * float(np.finfo(np.float64).eps)


@inline
def point(value: float) -> Range:
    return (value, value, False) if value == value else (-np.inf, np.inf, True)


@inline
def _spans_zero(a: Range) -> bool:
    return a[0] <= 0 <= a[1]


@inline
def _outwards(low: float, high: float) -> tuple[float, float]:
    return low * (1 - math.copysign(_SLACK, low)), high * (1 + math.copysign(_SLACK, high))


@inline
def _corners(op: int, a: Range, b: Range) -> Range:
    """For an operation that is monotonic in each argument.

    An infinite end stands for finite values, however large. So its product with 0 is 0, and where
    two cancel, the other corners span all that can come of it.
    """
    low, high = np.inf, -np.inf
    for corner in range(4):
        value = operate(op, a[1] if corner & 1 else a[0], b[1] if corner & 2 else b[0])
        value = 0.0 if op == _TIMES and value != value else value
        low, high = value if value < low else low, value if value > high else high
    return (low, high, a[2] or b[2]) if low <= high else (-np.inf, np.inf, a[2] or b[2])


@inline
def _comparison(op: int, a: Range, b: Range) -> Range:
    return (0.0, 1.0, False) if a[2] or b[2] else _corners(op, a, b)


@inline
def _equality(op: int, a: Range, b: Range) -> Range:
    decided = a[1] < b[0] or b[1] < a[0] or a[0] == a[1] == b[0] == b[1]
    value = 1.0 * ((a[0] == b[0]) == (op == _EQUAL))
    return (value, value, False) if decided and not (a[2] or b[2]) else (0.0, 1.0, False)


@inline
def _logic(op: int, a: Range, b: Range) -> Range:
    return _comparison(op, _size(op, a, a), _size(op, b, b))


@inline
def _size(op: int, a: Range, b: Range) -> Range:
    return max(a[0], -a[1], 0.0), max(-a[0], a[1]), a[2]


@inline
def _quotient(op: int, a: Range, b: Range) -> Range:
    if _spans_zero(b):
        return -np.inf, np.inf, True
    if op == _FLOOR and max(-a[0], a[1]) == np.inf:
        return -np.inf, np.inf, a[2] or b[2]
    return _corners(op, a, b)


@inline
def _remainder(op: int, a: Range, b: Range) -> Range:
    first, last, undefined = _quotient(_FLOOR, a, b)
    if first == last and abs(first) < 2.0**50:  # larger quotients are rounded
        return _corners(op, a, b)
    return min(b[0], 0.0), max(b[1], 0.0), undefined


@inline
def _power(op: int, a: Range, b: Range) -> Range:
    if (a[0] < 0 and b[0] != b[1]) or (_spans_zero(a) and b[0] < 0):
        return -np.inf, np.inf, True
    if a[0] < 0 and b[0] != np.floor(b[0]):
        a = 0.0, max(a[1], 0.0), True
    low, high, undefined = _corners(op, a, b)
    low, high = _outwards(min(low, 0.0) if _spans_zero(a) and b[1] > 0 else low, high)
    return low, high, undefined


@inline
def _rising(op: int, a: Range, b: Range) -> Range:
    if op == _EXP:  # which is exact at 0
        low, high = _outwards(math.exp(a[0]), math.exp(a[1]))
        return max(low, 1.0) if a[0] >= 0 else low, min(high, 1.0) if a[1] <= 0 else high, a[2]
    low, high = _outwards(operate(op, max(a[0], 0.0), 0.0), operate(op, max(a[1], 0.0), 0.0))
    return low, high, a[2] or a[0] < 0


@inline
def _wave(op: int, a: Range, b: Range) -> Range:
    if not a[1] - a[0] < 2 * np.pi:
        return -1.0, 1.0, a[2]
    one, other = operate(op, a[0], 0.0), operate(op, a[1], 0.0)
    low, high = _outwards(min(one, other), max(one, other))
    first, last = _outwards(a[0] / (2 * np.pi), a[1] / (2 * np.pi))
    first, last = first - (op == _SIN) / 4, last - (op == _SIN) / 4  # in turns from a peak
    low = -1.0 if np.floor(last - 0.5) >= first - 0.5 else max(low, -1.0)
    return low, 1.0 if np.floor(last) >= first else min(high, 1.0), a[2]


RULES = {
    **dict.fromkeys(("+", "-", "*", "neg", "min", "max"), _corners),
    **dict.fromkeys(COMPARISONS, _comparison),
    **dict.fromkeys(("==", "!="), _equality),
    **dict.fromkeys(("and", "or", "not"), _logic),
    **dict.fromkeys(("/", "//"), _quotient),
    **dict.fromkeys(("exp", "log", "sqrt"), _rising),
    **dict.fromkeys(("sin", "cos"), _wave),
    "abs": _size,
    "%": _remainder,
    "**": _power,
}
