"""Interval arithmetic: bounds on an expression over boxes of states or stretches of time.

The bounds are on the values as they are computed. Correct rounding is monotonic, so the ends of
a range give them exactly. The other functions are rounded outwards.
"""

from collections.abc import Mapping
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike

from mesolve._models.expression import COMPARISONS, OPERATIONS, TIME, Expression
from mesolve._support.arrays import Bools, Floats

Interval = tuple[Floats, Floats]
Box = Mapping[str, tuple[ArrayLike, ArrayLike]]
_CONDITIONS = (*COMPARISONS, "and", "or", "not")
_INEXACT = ("**", "exp", "log", "sin", "cos")
_EPS = float(np.finfo(np.float64).eps)
_CASES, _SINGLY = 4096, 8  # the boxes that one is cut into; the counts that each get their own


def bounds(node: Expression, box: Box) -> Interval:
    """The least and greatest values, or wider ones, elementwise. NaN is no value."""
    with np.errstate(all="ignore"):
        return _bounds(node, box)[0]


def _bounds(node: Expression, box: Box) -> tuple[Interval, Bools | bool]:
    """Also where the node may be NaN, which a condition turns into a valid 0 or 1."""
    if not node.args:
        low, high = box[node.name] if node.name else (node.number, node.number)
        return (np.asarray(low, dtype=np.float64), np.asarray(high, dtype=np.float64)), False
    (a, undefined), *others = (_bounds(arg, box) for arg in node.args)
    if others:
        b, undefined = others[0][0], undefined | others[0][1]
    ends = _binary(node.op, a, b) if others else _unary(node.op, a)
    if node.op in _CONDITIONS and undefined is not False:
        return (np.where(undefined, 0.0, ends[0]), np.where(undefined, 1.0, ends[1])), False
    if node.op in ("sqrt", "log"):
        undefined = undefined | (a[0] < 0)
    elif node.op == "**":
        undefined = undefined | ((a[0] < 0) & ((b[0] != b[1]) | (b[0] != np.floor(b[0]))))
    elif node.op in ("/", "//", "%"):
        undefined = undefined | _spans_zero(b)
    return ends, undefined


def possible(condition: Expression | None, box: Box) -> Bools:
    """Where a condition may hold, or a rate be other than 0."""
    if condition is None:
        return np.asarray(False)
    with np.errstate(all="ignore"):
        ends, undefined = _bounds(condition, box)
    return np.asarray((_truth(ends)[1] > 0) | undefined)


def certain(condition: Expression | None, box: Box) -> Bools:
    """Where a condition holds throughout, or a rate is never 0."""
    return np.asarray(condition is not None and _truth(bounds(condition, box))[0] > 0)


def magnitude(node: Expression, box: Box) -> Floats:
    """At least the size of the node on the whole counts in each of a row of boxes.

    A choice such as 2 * (s == 0) + 4 * (s == 1) is never 0, but only its cases show that. So where
    there seems to be no bound, the lowest counts are taken singly, the narrowest variables first.
    """
    sizes = np.maximum(*map(np.abs, bounds(node, box)))
    if np.isfinite(sizes).all():
        return np.asarray(sizes)
    widths = {name: np.max(np.subtract(*box[name][::-1])) for name in sorted(node.names - {TIME})}
    cut, shape = dict(box), list[int]()
    for name in sorted(widths, key=widths.__getitem__):
        count, (low, high) = int(min(widths[name], _SINGLY)) + 1, box[name]
        if count > 1 and count * np.prod(shape) <= _CASES:
            steps = np.arange(count).reshape(-1, 1, *[1] * len(shape))
            first = np.minimum(np.add(low, steps), high)
            cut[name] = first, np.where(steps == count - 1, high, first)
            shape.append(count)
    sizes = np.atleast_1d(np.maximum(*map(np.abs, bounds(node, cut))))
    return np.asarray(sizes.reshape(-1, sizes.shape[-1]).max(axis=0))


def meant(node: Expression, values: Mapping[str, Floats]) -> tuple[Floats, Floats]:
    """The value that exact arithmetic would give, and how far rounding may have moved it.

    What rounding cannot tell apart is taken to be equal: 0.3 - 0.1 == 0.2, and 0.3 % 0.1 is 0.
    """
    if not node.args:
        value = node.evaluate(values)
        return value, _EPS * np.abs(value)
    with np.errstate(all="ignore"):
        return _meant(node.op, *(meant(arg, values) for arg in node.args))


def _meant(op: str, *args: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
    value, exact = np.asarray(OPERATIONS[op](*(x for x, _ in args)), np.float64), np.zeros(())
    if op in COMPARISONS:
        return np.where(_meant("-", *args)[0] == 0, 1.0 * OPERATIONS[op](0, 0), value), exact
    if op in _CONDITIONS:
        return value, exact
    ranges = [(x - error, x + error) for x, error in args]
    low, high = _binary(op, *ranges) if len(args) == 2 else _unary(op, *ranges)
    error = np.nan_to_num(np.maximum(high - value, value - low) + _EPS * np.abs(value), posinf=0)
    if op in ("//", "%"):
        ratio, doubt = _meant("/", *args)
        whole = np.abs(ratio - np.rint(ratio)) <= doubt
        if op == "//":
            return np.where(whole, np.rint(ratio), value), exact
        return np.where(whole, 0.0, value), np.where(whole, 0.0, doubt * np.abs(args[1][0]))
    cancels = (np.abs(value) <= error) & (op in ("+", "-", "log", "sin", "cos"))
    return np.where(cancels, 0.0, value), np.where(cancels, 0.0, error)


def _truth(a: Interval) -> Interval:
    return np.where(_spans_zero(a), 0.0, 1.0), np.where((a[0] == 0) & (a[1] == 0), 0.0, 1.0)


def _spans_zero(a: Interval) -> Bools:
    return (a[0] <= 0) & (a[1] >= 0)


def _unary(op: str, a: Interval) -> Interval:
    low, high = _corners(op, _truth(a) if op == "not" else a)
    if op == "sqrt":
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
        wraps = np.not_equal(*_binary("//", a, b)) | ~np.isfinite(low + high)
        return np.where(wraps, np.minimum(b[0], 0), low), np.where(wraps, np.maximum(b[1], 0), high)
    wild = _spans_zero(b) & (op in ("/", "//"))
    if op == "**":
        low = np.where(_spans_zero(a) & (b[1] > 0), np.minimum(low, 0), low)
        wild = ((a[0] < 0) & (b[0] != b[1])) | (np.signbit(a[0]) & (a[1] >= 0) & (b[0] < 0))
    return np.where(wild, -np.inf, low), np.where(wild, np.inf, high)


def _corners(op: str, a: Interval, b: Interval | None = None) -> Interval:
    """The range of an operation that is monotonic in each argument."""
    corners = [(x,) for x in a] if b is None else [(x, y) for x in a for y in b]
    values = [1.0 * OPERATIONS[op](*corner) for corner in corners]
    if op == "*":  # an infinite end stands for values that are finite, however large
        values = [np.where(np.isnan(value), 0.0, value) for value in values]
    if op == "//":
        values = [
            np.where(np.isinf(c[0]), np.divide(*c), v) for c, v in zip(corners, values, strict=True)
        ]
    # Where infinite ends cancel, the other corners span all that can come of it.
    least, most = (np.fmin, np.fmax) if op in ("+", "-", "/") else (np.minimum, np.maximum)
    low, high = reduce(least, values), reduce(most, values)
    low, high = np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)
    if op in _INEXACT:
        inexact = np.not_equal(*a) if b is None else np.not_equal(*a) | np.not_equal(*b)
        slack = 4 * _EPS * inexact
        low, high = low * (1 - slack * np.sign(low)), high * (1 + slack * np.sign(high))
        if op == "exp":  # which is exact at 0
            low, high = np.maximum(low, a[0] >= 0), np.where(a[1] <= 0, np.minimum(high, 1), high)
        if op in ("sin", "cos"):
            low, high = np.maximum(low, -1.0), np.minimum(high, 1.0)
    return low, high
