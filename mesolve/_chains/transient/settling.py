"""What becomes of rates that vary in time, in the long run."""

import math
from bisect import bisect_left
from dataclasses import replace

import numpy as np

from mesolve._models.derivatives import simplified
from mesolve._models.expression import COMPARISONS, TIME, Expression, call, number
from mesolve._models.intervals import bounds
from mesolve._models.process import Process
from mesolve._support.arrays import Ints

_TIMES = 2.0 ** np.arange(-200, 400)
DOUBLINGS = 200  # of the first time scale, after which what has not converged is given up
PATIENCE = 1e15  # times that scale: rates that settle later may do so only in rounding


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
    busy = _TIMES[np.broadcast_to(rates >= 0.25 / _TIMES, _TIMES.shape)]
    return float(busy[0]) if busy.size and busy[0] > _TIMES[0] else 1.0


def settling_time(process: Process, scale: float, *others: Expression) -> float:
    """The first of scale, 2 scale, 4 scale, ... from which on nothing depends on the time."""
    times = scale * 2.0 ** np.arange(DOUBLINGS)

    def constant(time: float) -> bool:
        timed = any(TIME in settled(node, time).names for node in others)
        return not (timed or after(process, time).varies)

    if not constant(times[-1]):
        return math.inf
    return float(times[bisect_left(times, True, key=constant)])
