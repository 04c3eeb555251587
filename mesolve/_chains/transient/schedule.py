"""Where rates that depend on time switch or bend, and stretches in which they hide nothing.

Stretches of time are halved until bounds on the rates show what happens inside them. So no pulse is
too short, too shallow or too late to be found.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from mesolve._models.discs import disc
from mesolve._models.expression import COMPARISONS, TIME, ZERO, Expression, call, number
from mesolve._models.intervals import bounds
from mesolve._models.process import Event
from mesolve._support.arrays import Bools, Floats, Ints
from mesolve._support.errors import AccuracyError, TooLargeError

NODES = 17  # at which a rate is sampled in a step
# In half-lengths of a stretch. A rate that is analytic so far out is interpolated to rounding.
_DISC = 6.0
_STEPS, _KINKS = (*COMPARISONS, "//", "%"), ("abs", "min", "max")
_MOST = 1_000_000  # stretches, times states
Columns = Mapping[str, Floats]


def switch_times(rates: list[Expression], states: Columns, begin: float, end: float) -> Floats:
    """The times, ends included, between which no part of a rate jumps or changes its branch.

    Without ``states``, only the parts that depend on the time alone are looked at.
    """
    found = [np.array([begin, end])]
    for node in _switching(rates):
        if node.names <= {TIME, *states} and (node.names != {TIME} or not states):
            found.append(_switches(_branch(node), _distinct(node, states), begin, end))
    return np.unique(np.concatenate(found))


def event_times(events: Sequence[Event], end: float) -> dict[float, Ints]:
    """In the order of time, the events on the time that fire at each, from 0 up to ``end``."""
    found: dict[float, list[int]] = {}
    for index, event in enumerate(events):
        if event.timed:
            holds = call("!=", event.condition, 0)
            times = switch_times([holds], {}, 0.0, end * (1 + 1e-9) + 1e-300)
            at, after = (
                holds.evaluate({TIME: t}) > 0 for t in (times[:-1], times[:-1] + np.diff(times) / 2)
            )
            before = np.append(not event.at_start, after[:-1])
            for time in times[:-1][(at & ~before) | (after & ~at)]:
                found.setdefault(float(time), []).append(index)
    return {time: np.array(found[time]) for time in sorted(found) if time <= end}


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


def _switches(step: Expression, fixed: Columns, begin: float, end: float) -> Floats:
    def unsure(low: Floats, high: Floats) -> Bools:
        box = {**{n: (v, v) for n, v in fixed.items()}, TIME: (low[:, None], high[:, None])}
        # Where two curves touch, doubtful stretches multiply, though nothing happens in them.
        touching = len(low) > _MOST / 50 and np.max(high - low) < 1e-7 * (end - begin)
        return np.asarray(np.not_equal(*bounds(step, box)).any(axis=1) & (not touching))

    cuts = _halve(unsure, fixed, np.array([begin, end]))
    levels = np.nan_to_num(step.evaluate({**fixed, TIME: cuts[:, None]}))
    changed = (levels[1:] != levels[:-1]).any(axis=1)
    # A switch lies between neighbouring floats. The rounder of them is the one that was meant.
    pairs = cuts[:-1][changed], cuts[1:][changed]
    found = [min(pair, key=lambda t: len(repr(t))) for pair in zip(*pairs, strict=True)]
    return np.unique([begin, *found, end])


def _halve(unsure: Callable[[Floats, Floats], Bools], fixed: Columns, cuts: Floats) -> Floats:
    """Cut every stretch that is ``unsure`` in two, as long as there is a float to cut it at."""
    (low, high), found, count = (cuts[:-1], cuts[1:]), [cuts], 0
    width = max((len(column) for column in fixed.values()), default=1)
    while len(low):
        if len(low) * width > 4 * _MOST or (count := count + len(low)) > 30 * _MOST:
            raise TooLargeError(
                f"the rates switch or swing too often between t = {cuts[0]:g} and {cuts[-1]:g} to "
                "be followed; ask for a shorter time, or write their dependence on t more simply"
            )
        middle = np.where(low > 0, low + (high - low) / 2, high / 2 ** min(len(found), 16))
        cut = unsure(low, high) & (low < middle) & (middle < high)
        found.append(middle[cut])
        low, high = np.append(low[cut], middle[cut]), np.append(middle[cut], high[cut])
    return np.unique(np.concatenate(found))
