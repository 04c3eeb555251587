"""Gillespie's direct method for any process: two kernels, completed by a `Program`'s source.

A kernel returns after a number of steps, with all that it needs to go on where it stopped.
"""

from typing import Any

import numpy as np
from numba import carray

from mesolve._linalg.jit import inline
from mesolve._models.cascade import SETTLED, Triggers, holding
from mesolve._models.cascade import fire as fire_events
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
from mesolve.gillespie._thinning import LATEST, propose, stretch

ALIVE, ARRIVED, ENDED = range(3)

# The source defines these.
VARIABLES = JUMPS = 0
VARYING = False  # whether a rate reads the time; if not, thinning is left out of the kernel
fate: Any = None  # returns ALIVE, ARRIVED or ENDED
rates: Any = None  # fills sums; returns the total, and whether all are 0 or more
ceiling_of: Any = None  # bounds the total between two times; says if a rate may be invalid there
fire: Any = None  # makes one jump; if that is impossible, leaves the state and returns False


@inline
def _fire_jump(
    x: Floats, p: Floats, rng: Words, total: float, table: Any, sums: Floats, after: Floats
) -> bool:
    if len(x) == 1 and len(sums) <= 4:
        # The same draw. Among so few jumps, selecting is quicker than indexing the table.
        point, moved = uniform(rng) * total, x[0] + table[0, 0]
        for j in range(1, len(sums)):
            other = x[0] + table[j, 0]
            moved = other if sums[j - 1] <= point else moved
        if not 0 <= moved < LARGEST:
            return False
        x[0] = moved
        return True
    jump, possible = choose(rng, sums, total), True
    for i in range(len(x)):
        moved = x[i] + table[jump, i]
        possible &= (moved >= 0) & (moved < LARGEST)
    if possible:  # adding again is quicker than a copy, which keeps the state out of registers
        for i in range(len(x)):
            x[i] += table[jump, i]
    return possible


@inline
def _move(after: Floats, x: Floats) -> bool:
    possible = True
    for i in range(len(x)):
        possible &= (after[i] >= 0) & (after[i] < LARGEST)
    if possible:
        copy(after, x, len(x))
    return possible


@inline
def _triggered(triggers: Triggers | None, timed: Ints, before: Floats, x: Floats) -> bool:
    """Fire the events that are due. If one is at fault, go back to the state ``before``."""
    if triggers is not None:  # noqa: SIM102  # numba drops only a test that stands alone
        if fire_events(triggers, timed, x, holding(triggers, before)) != SETTLED:
            copy(before, x, len(x))
            return False
    return True


@inline
def _row_rate(x: Floats, p: Floats, table: Any, sums: Floats, t: float) -> tuple[float, bool]:
    return table[3][int(x[0])], True


@inline
def _fire_in_row(
    x: Floats, p: Floats, rng: Words, total: float, table: Any, sums: Any, after: Floats
) -> bool:
    starts, columns, values, _ = table
    entry, last = starts[int(x[0])], starts[int(x[0]) + 1] - 1
    point = uniform(rng) * total - values[entry]
    while point >= 0 and entry < last:
        entry += 1
        point -= values[entry]
    x[0] = columns[entry]
    return True


def walk(
    model: tuple[Floats, Any],
    starts: Floats,
    triggers: Triggers | None,
    schedule: tuple[Floats, Ints, Ints],
    key: Words,
    first: int,
    times: Floats,
    out: tuple[Floats, Ints, Bools],
    state: Floats,
    stream: Words,
    place: tuple[int, int, int, float, float],
    steps: int,
    max_events: int,
) -> tuple[int, int, tuple[int, int, int, float, float]]:
    """Make runs from number ``first`` on, each to its fate or to the last of the sorted times.

    ``starts`` has a row for each run, or one for all; a negative row has ended already. ``out``
    takes the time of arrival, and the state and whether it is alive at each time. ``place`` is the
    run, its steps so far, its next slot in ``times``, its time, and the span of its next stretch
    of thinning. The ``schedule`` has the times of events on the time, where each one's list
    begins, and the lists.
    """
    (p, table), (arrivals, seen, alive), (run, age, slot, t, span) = model, out, place
    x, rng = carray(stack(VARIABLES, np.float64), VARIABLES), carray(stack(4, np.uint64), 4)
    sums, after = (
        carray(stack(JUMPS, np.float64), JUMPS),
        carray(stack(VARIABLES, np.float64), VARIABLES),
    )
    before = carray(stack(VARIABLES, np.float64), VARIABLES)
    copy(state, x, VARIABLES)
    copy(stream, rng, 4)
    status, events, upcoming = PAUSED, 0, times[slot]
    for _ in range(steps):
        gone = False
        if age == 0:
            for i in range(VARIABLES):
                x[i] = starts[min(run, len(starts) - 1), i]
            begin(rng, key, first + run)
            gone, span = x[0] < 0, 1.0
        outcome, total, later = ENDED if gone else fate(x, p), 0.0, np.inf
        if outcome == ALIVE:
            if VARYING:
                inside, end = stretch(t, span)
                total, doubtful = ceiling_of(x, p, t, inside)
                if total > 0 or doubtful or ceiling_of(x, p, t, LATEST) != (0.0, False):
                    later, total, span = propose(rng, t, inside, end, total, doubtful)
            else:
                total, valid = rates(x, p, table, sums, t)
                if not (valid and total < np.inf):
                    status = FAULT
                    break
                if total > 0:
                    later = t + exponential(rng) / total
        due = last = 0  # the events that come before the next jump
        if triggers is not None:
            turn = np.searchsorted(schedule[0], t, "right")
            if outcome == ALIVE and turn < len(schedule[0]) and schedule[0][turn] <= later:
                later, due, last = schedule[0][turn], schedule[1][turn], schedule[1][turn + 1]
            copy(x, before, VARIABLES)
        while upcoming < later:
            for i in range(VARIABLES):
                seen[i, run, slot] = x[i]
            alive[run, slot] = outcome == ALIVE
            slot += 1
            upcoming = times[slot] if slot < len(times) else np.inf
        if slot == len(times):
            arrivals[run] = t if outcome == ARRIVED else np.inf
            run, age, slot, t, upcoming = run + 1, 0, 0, 0.0, times[0]
            if run == len(arrivals):
                status = DONE
                break
            continue
        if age == max_events:
            status = OVER_LIMIT
            break
        if VARYING and due == last:
            ceiling, t = total, later if total < np.inf else t
            if ceiling > 0:
                total, valid = rates(x, p, table, sums, t)
                if not (valid and total < np.inf):
                    status = FAULT
                    break
            if not uniform(rng) * ceiling < total:
                age, t = age + 1, later
                continue
        if due == last and not fire(x, p, rng, total, table, sums, after):
            status = FAULT
            break
        t = later
        if triggers is not None:  # noqa: SIM102
            if not _triggered(triggers, schedule[2][due:last], before, x):
                status = FAULT
                break
        age, events = age + 1, events + 1
    copy(x, state, VARIABLES)
    copy(rng, stream, 4)
    return status, events, (run, age, slot, t, span)


def occupy(
    model: tuple[Floats, Any],
    start: Floats,
    triggers: Triggers | None,
    none: Ints,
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
    p, table = model
    x, rng = carray(stack(VARIABLES, np.float64), VARIABLES), carray(stack(4, np.uint64), 4)
    sums, after = (
        carray(stack(JUMPS, np.float64), JUMPS),
        carray(stack(VARIABLES, np.float64), VARIABLES),
    )
    before = carray(stack(VARIABLES, np.float64), VARIABLES)
    copy(state, x, VARIABLES)
    copy(stream, rng, 4)
    status, events, ends = PAUSED, 0, 0
    while events < steps and status == PAUSED:
        total, valid = rates(x, p, table, sums, t)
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
        if triggers is not None:
            copy(x, before, VARIABLES)
        if t >= horizon:
            status, t = DONE, horizon
        elif not (
            fire(x, p, rng, total, table, sums, after) and _triggered(triggers, none, before, x)
        ):
            status = FAULT
        else:
            events += 1
            if fate(x, p) != ALIVE:
                copy(start, x, VARIABLES)
                status, ends = DONE if events >= quota else PAUSED, ends + 1
    copy(x, state, VARIABLES)
    copy(rng, stream, 4)
    return status, events, ends, t
