"""Gillespie's direct method for any process: two kernels, completed by a `Program`'s source.

A kernel returns after a number of steps, with all that it needs to go on where it stopped.
"""

from typing import Any

import numpy as np
from numba import carray

from mesolve._linalg.jit import inline
from mesolve._models.draws import LARGEST
from mesolve._support.arrays import Bools, Floats, Ints
from mesolve.gillespie._compile import (
    DONE,
    FAULT,
    FULL,
    OVER_LIMIT,
    PAUSED,
    STUCK,
    copy,
    stack,
)
from mesolve.gillespie._random import Words, begin, choose, exponential, uniform

ALIVE, ARRIVED, ENDED = range(3)

# The source defines these.
VARIABLES = JUMPS = FANS = 0  # FANS is JUMPS if any jump has a fan
fate: Any = None  # returns ALIVE, ARRIVED or ENDED
rates: Any = None  # fills sums and fans; returns the total, and whether all are 0 or more
fire: Any = None  # makes one jump; if that is impossible, leaves the state and returns False


@inline
def _fire_jump(x: Floats, rng: Words, total: float, table: Any, sums: Floats, fans: Floats) -> bool:
    if len(x) == 1 and len(sums) <= 4 and not len(fans):
        # The same draw. Among so few jumps, selecting is quicker than indexing the table.
        point, after = uniform(rng) * total, x[0] + table[0, 0]
        for j in range(1, len(sums)):
            other = x[0] + table[j, 0]
            after = other if sums[j - 1] <= point else after
        if not 0 <= after < LARGEST:
            return False
        x[0] = after
        return True
    jump = choose(rng, sums, total)
    repeats = 2.0 + int(uniform(rng) * fans[jump]) if len(fans) and fans[jump] else 1.0
    possible = True
    for i in range(len(x)):
        after = x[i] + repeats * table[jump, i]
        possible &= (after >= 0) & (after < LARGEST)
    if possible:
        for i in range(len(x)):
            x[i] += repeats * table[jump, i]
    return possible


@inline
def _row_rate(x: Floats, p: Floats, table: Any, sums: Floats, fans: Floats) -> tuple[float, bool]:
    return table[3][int(x[0])], True


@inline
def _fire_in_row(x: Floats, rng: Words, total: float, table: Any, sums: Any, fans: Any) -> bool:
    starts, columns, values, _ = table
    entry, last = starts[int(x[0])], starts[int(x[0]) + 1] - 1
    point = uniform(rng) * total - values[entry]
    while point >= 0 and entry < last:
        entry += 1
        point -= values[entry]
    x[0] = columns[entry]
    return True


def walk(
    model: tuple[Floats, Floats, Any],
    key: Words,
    first: int,
    times: Floats,
    out: tuple[Floats, Ints, Bools],
    state: Floats,
    stream: Words,
    place: tuple[int, int, int, float],
    steps: int,
    max_events: int,
) -> tuple[int, int, tuple[int, int, int, float]]:
    """Make runs from number ``first`` on, each to its fate or to the last of the sorted times.

    ``out`` takes the time of arrival, and the state and whether it is alive at each time.
    ``place`` is the run, its events so far, its next slot in ``times``, and its time.
    """
    (start, p, table), (arrivals, seen, alive), (run, age, slot, t) = model, out, place
    x, rng = carray(stack(VARIABLES, np.float64), VARIABLES), carray(stack(4, np.uint64), 4)
    sums, fans = carray(stack(JUMPS, np.float64), JUMPS), carray(stack(FANS, np.float64), FANS)
    copy(state, x, VARIABLES)
    copy(stream, rng, 4)
    status, events = PAUSED, 0
    for _ in range(steps):
        if age == 0:
            copy(start, x, VARIABLES)
            begin(rng, key, first + run)
        outcome, total, later = fate(x, p), 0.0, np.inf
        if outcome == ALIVE:
            total, valid = rates(x, p, table, sums, fans)
            if not (valid and total < np.inf):
                status = FAULT
                break
            if total > 0:
                later = t + exponential(rng) / total
        while slot < len(times) and times[slot] < later:
            for i in range(VARIABLES):
                seen[i, run, slot] = x[i]
            alive[run, slot] = outcome == ALIVE
            slot += 1
        if total == 0 or 0 < len(times) == slot:
            arrivals[run] = t if outcome == ARRIVED else np.inf
            run, age, slot, t = run + 1, 0, 0, 0.0
            if run == len(arrivals):
                status = DONE
                break
        elif age == max_events:
            status = OVER_LIMIT
            break
        elif fire(x, rng, total, table, sums, fans):
            age, events, t = age + 1, events + 1, later
        else:
            status = FAULT
            break
    copy(x, state, VARIABLES)
    copy(rng, stream, 4)
    return status, events, (run, age, slot, t)


def occupy(
    model: tuple[Floats, Floats, Any],
    tally: Floats,
    lowest: Floats,
    state: Floats,
    stream: Words,
    t: float,
    horizon: float,
    quota: int,
    steps: int,
) -> tuple[int, int, int, float]:
    """Add to ``tally[i, k]`` the time for which variable i is ``lowest[i] + k``.

    An end is followed by a new start. It is done at the horizon, or at the first end after
    ``quota`` events. Returns the status, the events, the ends and the time.
    """
    start, p, table = model
    x, rng = carray(stack(VARIABLES, np.float64), VARIABLES), carray(stack(4, np.uint64), 4)
    sums, fans = carray(stack(JUMPS, np.float64), JUMPS), carray(stack(FANS, np.float64), FANS)
    copy(state, x, VARIABLES)
    copy(stream, rng, 4)
    status, events, ends = PAUSED, 0, 0
    while events < steps and status == PAUSED:
        total, valid = rates(x, p, table, sums, fans)
        inside = True
        for i in range(VARIABLES):
            inside &= (x[i] >= lowest[i]) & (x[i] < lowest[i] + tally.shape[1])
        if not inside:
            status = FULL
            break
        if not (valid and 0 < total < np.inf):
            status = STUCK if valid and total == 0 else FAULT
            break
        wait = exponential(rng) / total
        for i in range(VARIABLES):
            tally[i, int(x[i] - lowest[i])] += min(wait, horizon - t)
        t += wait
        if t >= horizon:
            status, t = DONE, horizon
        elif not fire(x, rng, total, table, sums, fans):
            status = FAULT
        else:
            events += 1
            if fate(x, p) != ALIVE:
                copy(start, x, VARIABLES)
                status, ends = DONE if events >= quota else PAUSED, ends + 1
    copy(x, state, VARIABLES)
    copy(rng, stream, 4)
    return status, events, ends, t
