"""Where rates that depend on time switch or bend, and stretches in which they hide nothing.

Stretches of time are halved until bounds on the rates show what happens inside them. So no pulse is
too short, too shallow or too late to be found.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from mesolve._models.discs import disc
from mesolve._models.expression import (
    COMPARISONS,
    ONE,
    TIME,
    ZERO,
    Expression,
    call,
    collected,
    named,
    number,
)
from mesolve._models.intervals import Box, bounds, certain, meant
from mesolve._models.process import Event
from mesolve._support.arrays import Bools, Floats, Ints
from mesolve._support.errors import AccuracyError, TooLargeError

NODES = 17  # at which a rate is sampled in a step
# In half-lengths of a stretch. A rate that is analytic so far out is interpolated to rounding.
_DISC = 6.0
_STEPS, _KINKS = (*COMPARISONS, "//", "%"), ("abs", "min", "max")
_MOST = 1_000_000  # stretches, times states
_ROW = 32  # doubtful stretches side by side, which is more than a crossing has
# Relative to the time: the longest that rounding can blur a crossing, as where two curves touch;
# and the most by which it moves a sharp one.
_BLUR, _SHARP = 1e-6, 1e-14
_AWHILE = np.c_[[1, 1 + 0.1 / math.pi, 1 + 0.1 / math.e]]  # times a time; no period divides these
Columns = Mapping[str, Floats]


def switch_times(rates: list[Expression], states: Columns, begin: float, end: float) -> Floats:
    """The times, ends included, between which no part of a rate jumps or changes its branch.

    Without ``states``, only the parts that depend on the time alone are looked at.
    """
    found = [np.array([begin, end])]
    for node in _switching(rates):
        if node.names <= {TIME, *states} and (node.names != {TIME} or not states):
            pairs = zip(*_switches(_branch(node), _distinct(node, states), begin, end), strict=True)
            # The rounder of the two floats is the one that was meant.
            found.append(np.array([min(pair, key=lambda t: len(repr(t))) for pair in pairs]))
    return np.unique(np.concatenate(found))


def event_times(events: Sequence[Event], end: float) -> dict[float, Ints]:
    """In the order of time, the events on the time that fire at each, from 0 up to ``end``.

    A condition is read as in exact arithmetic. As computed, it can flicker over the floats at one
    crossing, or miss an equality that no float meets.
    """
    firings, beyond = list[tuple[float, int]](), end * (1 + 10 * _BLUR) + 1e-300
    for index, event in enumerate(events):
        if event.timed:
            times = _instants(event.condition, beyond)
            # Not far on, where a curve may have come within rounding of its limit.
            later = times + np.minimum(np.diff(times, append=beyond) / 2, np.maximum(times, 1))
            at, after = _holds(event.condition, np.c_[times, later].ravel()).reshape(-1, 2).T
            before = np.append(not event.at_start, after[:-1])
            # An instant is timed by its first float, so that all its names come after the event.
            first = np.diff(times, prepend=-1) > _SHARP * times
            times = np.maximum.accumulate(times * first)
            firings += [(time, index) for time in times[(at & ~before) | (after & ~at)].tolist()]
    found, instant = dict[float, set[int]](), -1.0
    for time, index in sorted(firings):
        if time - instant > _SHARP * time:
            instant = min(time, _decimal(time, _SHARP * time / 2))
        found.setdefault(instant, set()).add(index)
    return {time: np.array(sorted(due)) for time, due in found.items() if time <= end}


def _holds(condition: Expression, times: Floats) -> Bools:
    """At sorted times. A curve does not reach its limit, however near rounding brings it.

    One formula cannot differ from another at first and equal it for a while later. So where two
    sides seem to, their comparison keeps the value that it had.
    """
    known = {TIME: times}

    def read(node: Expression) -> Expression:
        node = replace(node, args=tuple(map(read, node.args)))
        if node.op not in COMPARISONS or node.names != {TIME}:
            return node
        gap, values = call("-", *node.args), meant(node, {TIME: times})[0]
        tied = meant(gap, {TIME: times * _AWHILE})[0] == 0
        apart = np.maximum.accumulate(np.where(tied[0], -1, np.arange(len(times))))
        for i in np.flatnonzero(tied.all(axis=0) & (apart >= 0)):
            if frozen(gap, times[i] * (1 + 100 * _SHARP)) == frozen(gap, times[apart[i]]):
                values[i] = values[apart[i]]
        known[name := f"#{len(known)}"] = values
        return named(name)

    return meant(call("!=", read(condition), 0), known)[0] > 0


def _instants(condition: Expression, end: float) -> Floats:
    """Time 0, and those at which a part of the condition steps, bends or touches a level."""
    found, levels = [np.zeros(1)], list[tuple[Expression, ...]]()
    for node in dict.fromkeys(n for n in condition.walk() if TIME in n.names):
        if node.op in ("//", "%"):
            found.append(_level_times(_branch(node), end, np.greater))
        elif node.op in (*COMPARISONS, *_KINKS):
            levels.append((*node.args, ZERO)[:2])
        elif node.op in ("**", "and", "or", "not"):  # a square touches 0; a number can be a truth
            levels += [(arg, ZERO) for arg in node.args]
    steps = np.concatenate(found)
    for a, b in dict.fromkeys([*levels, (condition, ZERO)]):
        if TIME in a.names | b.names and not (b == ZERO and a.op in (*COMPARISONS, "and", "or")):
            times = _crossings(a, b, end)  # the float before a step is no instant of its own
            found.append(times[~np.isin(np.nextafter(times, np.inf), steps)])
    times = np.unique(np.concatenate(found))
    return times[times < end]


def _crossings(a: Expression, b: Expression, end: float) -> Floats:
    """Where two curves meet or part: once, in the middle, for each stretch that rounding blurs."""
    times = np.union1d(*(_level_times(call(op, a, b), end, np.less) for op in "<>"))
    widths = np.diff(times)
    probes = {TIME: times[:-1] + widths * np.c_[[-0.25, 0.5, 1.25]]}
    blurred = (meant(call("==", a, b), probes)[0] > 0).all(axis=0) & (widths < _BLUR * times[1:])
    if not blurred.any():
        return times
    spans = zip(times[np.append(True, ~blurred)], times[np.append(~blurred, True)], strict=True)
    return np.array([_decimal(low + (high - low) / 2, (high - low) / 2) for low, high in spans])


def _level_times(step: Expression, end: float, chosen: np.ufunc) -> Floats:
    """At each switch, the one of two neighbouring floats whose level compares so with the other."""
    pairs = np.array(_switches(step, {}, 0.0, end, touches=step.op in COMPARISONS))
    return np.asarray(np.where(chosen(*step.evaluate({TIME: pairs})), pairs[0], pairs[1]))


def _decimal(time: float, doubt: float) -> float:
    """A number that is too round to be this near by chance, or else the time itself."""
    short = round(float(time), -math.ceil(math.log10(doubt)) - 3) if doubt else time
    return short if abs(short - time) <= doubt else time


def frozen(node: Expression, time: float) -> Expression:
    """The expression between the switches on either side of ``time``."""
    if TIME not in node.names:
        return node
    args = tuple(frozen(arg, time) for arg in node.args)
    if node.op in _STEPS + _KINKS and node.names == {TIME}:
        value = float(_branch(node).evaluate({TIME: time}))
        if node.op in _KINKS:
            first, second = (call("neg", *args), args[0]) if node.op == "abs" else args
            return second if bool(value) == (node.op == "max") else first
        return call("-", args[0], call("*", value, args[1])) if node.op == "%" else number(value)
    if node.op in ("*", "and") and any(not a.names and a.evaluate({}) == 0 for a in args):
        return ZERO
    return Expression(node.op, args, name=node.name)


def smooth_pieces(node: Expression, states: Columns, cuts: Floats, least: float) -> Floats:
    """More cuts, between which the node is as good as a polynomial through ``NODES`` samples.

    That is shown by a bound on a disc in the complex plane. Next to a singularity, stretches are
    so short that the node's whole range does not matter. An error of ``least`` in it does not.
    """
    fixed, span = _distinct(node, states), cuts[-1] - cuts[0]

    def unsure(low: Floats, high: Floats) -> Bools:
        middle, length = (low + high)[:, None] / 2, (high - low)[:, None]
        centre, radius = disc(node, {**fixed, TIME: middle}, {TIME: _DISC / 2 * length})
        ends = [node.evaluate({**fixed, TIME: middle + side * length}) for side in (-0.4, 0.4)]
        size = np.nan_to_num(np.abs([centre, *ends])).max(axis=0)
        rough = ~(radius <= 10 * size + 1e15 * least) & np.isfinite(centre)  # else it is at fault
        if rough.any():
            box = {**{n: (v, v) for n, v in fixed.items()}, TIME: (low[:, None], high[:, None])}
            rough &= ~(np.subtract(*bounds(node, box)) * length >= -least * span / 100)
        finest = (length < 1e-14 * np.maximum(middle, span * 1e-6)) & rough
        for time in middle[np.any(finest & (size * length > 1e-9), axis=1)][:1, 0]:
            raise AccuracyError(
                f"the rates change too abruptly near t = {time:g} to be followed; check that they "
                "stay finite there"
            )
        return np.asarray((rough & ~finest).any(axis=1))

    with np.errstate(all="ignore"):
        return _halve(unsure, fixed, cuts)


def _switching(rates: list[Expression]) -> Iterator[Expression]:
    nodes = (node for rate in rates for node in rate.walk())
    return iter(dict.fromkeys(n for n in nodes if n.op in _STEPS + _KINKS and TIME in n.names))


def _branch(node: Expression) -> Expression:
    """The step function that says which formula the node follows."""
    if node.op in _KINKS:
        return call("<", node.args[0], ZERO if node.op == "abs" else node.args[1])
    return Expression("//", node.args) if node.op == "%" else node


def _distinct(node: Expression, states: Columns) -> Columns:
    names = sorted(node.names - {TIME})
    return dict(zip(names, np.unique([states[n] for n in names], axis=-1), strict=True))


def _switches(
    step: Expression, fixed: Columns, begin: float, end: float, touches: bool = False
) -> tuple[Floats, Floats]:
    """The neighbouring floats between which the step changes.

    With ``touches`` it is a comparison, and it matters too where its sides meet without crossing.
    """

    def levels(times: Floats, node: Expression = step) -> Floats:
        return np.nan_to_num(node.evaluate({**fixed, TIME: times[:, None]}))

    def unsure(low: Floats, high: Floats) -> Bools:
        box = {**{n: (v, v) for n, v in fixed.items()}, TIME: (low[:, None], high[:, None])}
        doubtful, widths = np.not_equal(*bounds(step, box)).any(axis=1), high - low
        if touches and len(low) > _ROW:
            doubtful &= ~_apart(step, box)[:, 0] | (levels(low) != levels(high))[:, 0]
        # Where two curves touch, doubtful stretches multiply, though nothing happens in them.
        if len(low) > _MOST / 50:
            idle = (widths < 1e-7 * (end - begin)) | _flat(step, fixed, low, high)
            idle &= _crowded(low, high) & (levels(low) == levels(high)).all(axis=1)
            if touches:
                gap = call("abs", call("-", *step.args))
                left, own, right = (levels(low + k * widths, gap)[:, 0] for k in (-1.5, 0.5, 2.5))
                idle &= own >= np.minimum(left, right)
            doubtful &= ~idle
        return np.asarray(doubtful)

    cuts = _halve(unsure, fixed, np.array([begin, end]))
    changed = (np.diff(levels(cuts), axis=0) != 0).any(axis=1)
    return cuts[:-1][changed], cuts[1:][changed]


def _apart(comparison: Expression, box: Box) -> Bools:
    """Where two sides differ throughout. Without a divisor, their like terms can cancel."""
    a, b = sorted(comparison.args, key=lambda side: side.op != "/")
    top, bottom = a.args if a.op == "/" else (a, ONE)
    gap = collected(call("-", top, call("*", b, bottom)))
    return np.broadcast_to(certain(gap, box) & certain(bottom, box), np.shape(box[TIME][0]))


def _flat(step: Expression, fixed: Columns, low: Floats, high: Floats) -> Bools:
    """Where the bounds on its arguments are little wider than rounding alone makes them."""

    def widths(end: Floats) -> Floats:
        box = {**{n: (v, v) for n, v in fixed.items()}, TIME: (low[:, None], end[:, None])}
        with np.errstate(all="ignore"):
            return np.array(
                np.broadcast_arrays(*(np.subtract(*bounds(a, box)[::-1]) for a in step.args))
            )

    own = widths(high)
    return np.asarray(
        ((own / 4 <= widths(np.nextafter(low, high))) & (own < np.inf)).all(axis=(0, 2))
    )


def _crowded(low: Floats, high: Floats) -> Bools:
    """The stretches that are in a long row with no gap."""
    order, rows = np.argsort(low), np.zeros(len(low), np.int64)
    rows[order[1:]] = np.cumsum(low[order[1:]] != high[order[:-1]])
    return np.asarray(np.bincount(rows)[rows] > _ROW)


def _halve(unsure: Callable[[Floats, Floats], Bools], fixed: Columns, cuts: Floats) -> Floats:
    """Cut every stretch that is ``unsure`` in two, as long as there is a float to cut it at."""
    (low, high), found, count = (cuts[:-1], cuts[1:]), [cuts], 0
    width = max((len(column) for column in fixed.values()), default=1)
    while len(low):
        if len(low) * width > 4 * _MOST or (count := count + len(low)) > 30 * _MOST:
            raise TooLargeError(
                f"between t = {cuts[0]:g} and {cuts[-1]:g}, the rates or events switch or swing "
                "too often to be followed, or stay too near a threshold to tell; ask for a "
                "shorter time, or write its dependence on t more simply"
            )
        middle = np.where(low > 0, low + (high - low) / 2, high / 2 ** min(len(found), 16))
        cut = unsure(low, high) & (low < middle) & (middle < high)
        found.append(middle[cut])
        low, high = np.append(low[cut], middle[cut]), np.append(middle[cut], high[cut])
    return np.unique(np.concatenate(found))
