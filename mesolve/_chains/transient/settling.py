"""What becomes of rates that vary in time, in the long run."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from mesolve._chains.transient.schedule import event_times
from mesolve._models.derivatives import simplified
from mesolve._models.expression import COMPARISONS, TIME, Expression, call, number
from mesolve._models.intervals import bounds
from mesolve._models.process import Process
from mesolve._support.arrays import Floats, Ints

_TIMES = 2.0 ** np.arange(-200, 400)
_PATIENCE = 1e15  # times the first time scale, beyond which no settling is waited for


def settled(node: Expression, time: float) -> Expression:
    """With numbers for the parts that no longer change from this time on, even in rounding."""
    if TIME not in node.names:
        return node
    if node.names == {TIME} or node.op in COMPARISONS:
        box = {**dict.fromkeys(node.names, (0, 2.0**53)), TIME: (time, math.inf)}
        low, high = map(float, bounds(node, box))
        if high - low <= 4e-15 * abs(high) < math.inf:
            return number((low + high) / 2)
    if node.op == "min" or node.op == "max":
        box = {**dict.fromkeys(node.names, (0, 2.0**53)), TIME: (time, math.inf)}
        for first, second in (node.args, node.args[::-1]):
            if bounds(call("<=" if node.op == "min" else ">=", first, second), box)[0]:
                return settled(first, time)
    return simplified(replace(node, args=tuple(settled(arg, time) for arg in node.args)))


def after(process: Process, time: float) -> Process:
    """The process from this time on, without the events on the time that are over."""
    jumps = tuple(replace(jump, rate=settled(jump.rate, time)) for jump in process.jumps)
    events = (e for e in process.events if not e.timed or settled(e.condition, time).names)
    return replace(process, jumps=jumps, events=tuple(events), returns=False)


def first_scale(process: Process, states: Ints) -> float:
    """About the time by which something happens in these states."""
    box = {name: (x.min(), x.max()) for name, x in zip(process.variables, states.T, strict=True)}
    rates = sum(bounds(jump.rate, {**box, TIME: (0, _TIMES)})[1] for jump in process.jumps)
    busy = _TIMES[np.broadcast_to(rates * _TIMES >= 0.25, _TIMES.shape)]
    return float(busy[0]) if busy.size and busy[0] > _TIMES[0] else 1.0


def settling_time(process: Process, scale: float, *others: Expression) -> float:
    """The first of scale, 2 scale, 4 scale, ... from which on nothing depends on the time."""
    times = scale * 2.0 ** np.arange(int(math.log2(_PATIENCE)))

    def constant(time: float) -> bool:
        timed = any(TIME in settled(node, time).names for node in others)
        return not (timed or after(process, time).varies)

    if not constant(times[-1]):
        return math.inf
    return float(next(time for time in times if constant(time)))


def lasting(process: Process, states: Ints, weights: Floats, time: float) -> bool:
    """Whether no jump of these states seems to become much slower than it lately was."""
    means = _means([jump.rate for jump in process.jumps], process, states, weights, time)
    return all(min(later) >= lately / 10 for _, lately, *later in means)


def lull(process: Process, states: Ints, weights: Floats, time: float, *others: Expression) -> bool:
    """Whether the latter half of the time so far fell between two pulses, or two events."""
    for event in process.events:
        pending = event.timed and settled(event.condition, time).names
        # One that has only just fired has yet to show in what happened.
        if pending and max(event_times([event], 0.75 * time), default=0.0) <= time / 2:
            return True
    means = _means(
        [*others, *(jump.rate for jump in process.jumps)], process, states, weights, time
    )
    return any(
        lately < min(before, max(later)) / 10 or (not lately and max(later) > 0)
        for before, lately, *later in means
    )


def _means(
    nodes: list[Expression], process: Process, states: Ints, weights: Floats, time: float
) -> Iterator[list[float]]:
    """Each one's size in the likeliest states: in each half of the time so far, and far later."""
    likely = np.argsort(-weights)[:20]
    box = {name: x[likely, None] for name, x in zip(process.variables, states.T, strict=True)}
    half = time / 2 * (np.arange(1, 5000) * (math.sqrt(5) - 1) / 2 % 1)  # which no period divides
    spans = [half, *((time / 2 + half) * 10.0**n for n in (0, 1, 3, 6, 12))]
    for node in nodes:
        if TIME in node.names and len(states):
            values = (
                np.nan_to_num(node.evaluate({**box, TIME: times}), posinf=1e300) for times in spans
            )
            yield [float(np.abs(value / value.size).sum()) for value in values]
