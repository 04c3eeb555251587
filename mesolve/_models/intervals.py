"""Interval arithmetic: bounds on an expression over boxes of states or stretches of time.

The bounds are on the values as they are computed. Correct rounding is monotonic, so the ends of
a range give them exactly. The other functions are rounded outwards.
"""

from collections.abc import Mapping
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike

from mesolve._models.expression import OPERATIONS, Expression
from mesolve._support.arrays import Bools, Floats

Interval = tuple[Floats, Floats]
Box = Mapping[str, tuple[ArrayLike, ArrayLike]]
_INEXACT = ("**", "exp", "log", "sin", "cos")


def bounds(node: Expression, box: Box) -> Interval:
    """The least and greatest values, or wider ones, elementwise."""
    if not node.args:
        low, high = box[node.name] if node.name else (node.number, node.number)
        return np.asarray(low, dtype=np.float64), np.asarray(high, dtype=np.float64)
    args = [bounds(arg, box) for arg in node.args]
    with np.errstate(all="ignore"):
        low, high = _unary(node.op, *args) if len(args) == 1 else _binary(node.op, *args)
    return np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)


def possible(condition: Expression | None, box: Box) -> Bools:
    """Where a condition may hold, or a rate be other than 0."""
    return np.asarray(condition is not None and _truth(bounds(condition, box))[1] > 0)


def certain(condition: Expression | None, box: Box) -> Bools:
    """Where a condition holds throughout, or a rate is never 0."""
    return np.asarray(condition is not None and _truth(bounds(condition, box))[0] > 0)


def _truth(a: Interval) -> Interval:
    return np.where(_spans_zero(a), 0.0, 1.0), np.where((a[0] == 0) & (a[1] == 0), 0.0, 1.0)


def _spans_zero(a: Interval) -> Bools:
    return (a[0] <= 0) & (a[1] >= 0)


def _unary(op: str, a: Interval) -> Interval:
    low, high = _corners(op, _truth(a) if op == "not" else a)
    if op == "sqrt":  # below 0 it is no valid rate
        return np.sqrt(np.maximum(a[0], 0)), high
    if op == "abs":
        return np.where(_spans_zero(a), 0.0, low), high
    if op in ("sin", "cos"):
        first, last = (end / (2 * np.pi) - (op == "sin") / 4 for end in a)  # turns from a peak
        low = np.where(np.floor(last - 0.5) >= first - 0.5, -1.0, low)
        high = np.where(np.floor(last) >= first, 1.0, high)
    return low, high


def _binary(op: str, a: Interval, b: Interval) -> Interval:
    if op in ("and", "or"):
        return _corners(op, _truth(a), _truth(b))
    if op in ("==", "!="):
        return _unary("not", _binary("!=", a, b)) if op == "==" else _truth(_corners("-", a, b))
    if op == "**":  # as for a square root
        a = np.where((b[0] == b[1]) & (b[0] != np.floor(b[0])), np.maximum(a[0], 0), a[0]), a[1]
    low, high = _corners(op, a, b)
    if op == "%":
        wraps = np.not_equal(*_binary("//", a, b)) | np.isnan(low + high)
        return np.where(wraps, np.minimum(b[0], 0), low), np.where(wraps, np.maximum(b[1], 0), high)
    wild = _spans_zero(b) & (op in ("/", "//"))
    if op == "**":
        low = np.where(_spans_zero(a) & (b[1] > 0), np.minimum(low, 0), low)
        wild = (a[0] < 0) & ((b[0] != b[1]) | (_spans_zero(a) & (b[0] < 0)))
    return np.where(wild, -np.inf, low), np.where(wild, np.inf, high)


def _corners(op: str, a: Interval, b: Interval | None = None) -> Interval:
    """The range of an operation that is monotonic in each argument."""
    corners = [(x,) for x in a] if b is None else [(x, y) for x in a for y in b]
    values = [1.0 * OPERATIONS[op](*corner) for corner in corners]
    if op == "*":  # an infinite end stands for values that are finite, however large
        values = [np.where(np.isnan(value), 0.0, value) for value in values]
    low, high = reduce(np.minimum, values), reduce(np.maximum, values)
    if op in _INEXACT:
        inexact = np.not_equal(*a) if b is None else np.not_equal(*a) | np.not_equal(*b)
        slack = 4 * np.finfo(np.float64).eps * inexact
        low, high = low * (1 - slack * np.sign(low)), high * (1 + slack * np.sign(high))
        if op in ("sin", "cos"):
            low, high = np.maximum(low, -1.0), np.minimum(high, 1.0)
    return low, high
