"""Firing events, each of which may trigger others: the kernels of the solver and the sampler."""

from typing import NamedTuple

import numpy as np

from mesolve._linalg.jit import borrowing, inline
from mesolve._models.draws import LARGEST, LAST_BITS, NEARLY, SLIGHT
from mesolve._models.expression import ZERO, Expression, named
from mesolve._models.process import Process
from mesolve._models.program import Routine, run_section, sections
from mesolve._support.arrays import Floats, Ints
from mesolve._support.errors import ModelError

_LONGEST = 1000  # events at one instant
SETTLED, ENDLESS = -1, -2  # or else the number of an event that gave a value that is no count


class Triggers(NamedTuple):
    """Section 0 has the stop, and the conditions on the state. Each event's values follow."""

    routine: Routine
    watched: Ints  # the events that have those conditions; each has a bit in a mask


def triggers_of(process: Process, target: Expression | None = None) -> Triggers:
    events, variables = process.events, process.variables
    watched = [i for i, event in enumerate(events) if not event.timed]
    stop = Expression("or", (target or ZERO, process.until or ZERO))
    groups = [(stop, *(events[i].condition for i in watched))]
    groups += [tuple(dict(e.values).get(name, named(name)) for name in variables) for e in events]
    routine = sections(tuple(groups), variables).routine(process.parameters)
    return Triggers(routine, np.array(watched, np.int64))


@inline
def as_count(value: float) -> float:
    """The whole number that this is, but for rounding; or NaN."""
    whole, size = np.rint(value), max(abs(value), 1.0)
    near = abs(value - whole) <= min(NEARLY * size, max(LAST_BITS * size, SLIGHT))
    return float(whole) if near else np.nan


@inline
def holding(triggers: Triggers, state: Floats) -> int:
    """The mask of the conditions that hold, or -1 if the process stops in this state."""
    routine, mask = triggers.routine, 0
    for v in range(len(state)):
        routine.registers[v] = state[v]
    run_section(routine, 0)
    for bit in range(len(triggers.watched)):
        mask |= int(routine.registers[routine.results[1 + bit]] != 0) << bit
    return -1 if routine.registers[routine.results[0]] != 0 else mask


@inline
def assign(triggers: Triggers, event: int, state: Floats) -> bool:
    """False, with the state as it was, if a value is no count."""
    routine, valid = triggers.routine, True
    for v in range(len(state)):
        routine.registers[v] = state[v]
    first = run_section(routine, 1 + event)
    for v in range(len(state)):
        valid &= 0 <= as_count(routine.registers[routine.results[first + v]]) < LARGEST
    for v in range(len(state) if valid else 0):
        state[v] = as_count(routine.registers[routine.results[first + v]])
    return valid


@inline
def settle(triggers: Triggers, state: Floats, held: int) -> int:
    """Fire the events whose conditions have turned true since the mask ``held``, in their order."""
    due = 0
    for _ in range(_LONGEST):
        now = holding(triggers, state)
        due, held, bit = due | (now & ~held), now, 0
        if now < 0 or not due:
            return SETTLED
        while not due >> bit & 1:
            bit += 1
        due ^= 1 << bit
        if not assign(triggers, triggers.watched[bit], state):
            return int(triggers.watched[bit])
    return ENDLESS


@inline
def fire(triggers: Triggers, timed: Ints, state: Floats, held: int) -> int:
    """Events on the time, and then what they trigger. A state that has stopped is left alone."""
    if holding(triggers, state) < 0:
        return SETTLED
    for event in timed:
        if not assign(triggers, event, state):
            return int(event)
    return settle(triggers, state, held)


@borrowing
def _fire_all(
    triggers: Triggers, timed: Ints, before: Floats, states: Floats, armed: int
) -> tuple[int, int]:
    for row in range(len(states)):
        outcome = fire(triggers, timed, states[row], holding(triggers, before[row]) & ~armed)
        if outcome != SETTLED:
            return outcome, row
    return SETTLED, 0


def after_events(
    process: Process,
    states: Ints | Floats,
    timed: Ints | None = None,
    before: Ints | None = None,
    starting: bool = False,
    target: Expression | None = None,
) -> Ints:
    """The states after the ``timed`` events, and all that turned true since the states ``before``.

    If the process is ``starting``, a condition that holds has just turned true, unless its event
    says otherwise.
    """
    triggers, after = triggers_of(process, target), states.astype(float, order="C")
    armed = sum(
        process.events[i].at_start << bit for bit, i in enumerate(triggers.watched.tolist())
    )
    earlier = (states if before is None else before).astype(float, order="C")
    timed = np.zeros(0, np.int64) if timed is None else timed
    outcome, row = _fire_all(triggers, timed, earlier, after, armed * starting)
    if outcome == ENDLESS:
        labels = ", ".join(process.events[i].label for i in triggers.watched[:4])
        raise ModelError(
            f"the events trigger each other for ever, or over {_LONGEST:,} times at one instant, "
            f"from {process.describe(states[row])}; check {labels}"
        )
    if outcome != SETTLED:
        event, columns = process.events[outcome], process.columns(after[row])
        values = ", ".join(f"{n} = {float(v.evaluate(columns)):.15g}" for n, v in event.values)
        raise ModelError(
            f"{event.label} would set {values} at {process.describe(after[row])}; a count must "
            "be a whole number, 0 or more"
        )
    return after.astype(np.int64)
