"""Expanding a state: evaluating its rates, and finding where they lead.

Each kernel stops short if the store has no room, and then says in NEEDED how much it wants.
A bad rate makes its state faulty if the rules are ``strict``. Else that is left to the caller,
and a jump that cannot be made is left out.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mesolve._chains.space.phases import DRAWN, PHASE, Phases
from mesolve._chains.space.store import (
    EDGES,
    EXPANDED,
    FAULTY,
    FOUND,
    NEEDED,
    STATES,
    WALL,
    Ids,
    Store,
    hashed,
    identify,
)
from mesolve._linalg.jit import inline
from mesolve._linalg.lanes import prefetch
from mesolve._models.cascade import SETTLED, Triggers, holding, settle, triggers_of
from mesolve._models.draws import LARGEST, UNIFORM
from mesolve._models.expression import ONE, TIME, ZERO, Expression, call, named
from mesolve._models.faults import OUTCOMES
from mesolve._models.laws import rise, support
from mesolve._models.process import FASTEST, Process
from mesolve._models.program import Routine, compiled, run_section, sections
from mesolve._support.arrays import Bools, Floats, Ints

_TAIL = 1e-20  # beside the likeliest outcome, from where on those without end are not listed
_UNDERFLOW = 1e-305
_RATE, _EXISTS, _SHARE, _A, _B, _LEAST, _VALID = range(7)  # a step's first section


class Fixed(NamedTuple):
    """The rules of jumps with fixed changes."""

    jumps: Routine  # each one's rate, and then whether each exists
    changes: Ints
    after: Ints  # scratch


class Stepped(NamedTuple):
    """The rules of `Phases`. Each step has three sections: its chance, its landing and its tail."""

    routine: Routine
    firsts: Ints  # each phase's first step
    tails: Bools  # the phases that stand for the tail of a draw
    steps: Ints  # rows of the jump and the law, or -1
    triggers: Triggers
    width: int  # the number of variables, which is the column of the phase
    after: Ints  # scratch
    landing: Floats


def stops_of(
    process: Process, target: Expression | None, columns: tuple[str, ...]
) -> tuple[Expression, ...]:
    stops = ((stop or ZERO).bind(process.parameters) for stop in (target, process.until))
    tangible = call("==", named(PHASE), 0)
    return tuple(call("and", stop, tangible) if PHASE in columns else stop for stop in stops)


def fixed_rules(process: Process, exists: Sequence[Expression], time: float) -> Fixed:
    code = compiled((*(jump.rate for jump in process.jumps), *exists), process.variables)
    after = np.zeros(len(process.variables), np.int64)
    return Fixed(code.routine({**process.parameters, TIME: time}), process.changes, after)


def stepped_rules(
    process: Process,
    phases: Phases,
    target: Expression | None,
    exists: Sequence[Expression],
    time: float,
) -> Stepped:
    groups, rows = list[tuple[Expression, ...]](), []
    for phase, steps in enumerate(phases.steps):
        for step in steps:
            draw, jump = step.draw, process.jumps[step.jump]
            rate = (ONE, ONE) if phase else (jump.rate, exists[step.jump])
            args = (draw.args[0], draw.args[-1]) if draw else (ZERO, ZERO)
            groups.append(
                (*rate, step.share, *args, step.least, draw.valid if draw else step.valid)
            )
            for values, valid in (
                (step.after, step.valid if draw else ONE),
                (step.tail or {}, ONE),
            ):
                groups.append((valid, *(values.get(name, named(name)) for name in phases.columns)))
            rows.append((step.jump, draw.code if draw else -1))
    code = sections(tuple(groups), (*phases.columns, DRAWN))
    return Stepped(
        code.routine({**process.parameters, TIME: time}),
        np.cumsum([0, *map(len, phases.steps)]),
        phases.tails,
        np.array(rows, np.int64).reshape(-1, 2),
        triggers_of(process, target),
        len(process.variables),
        np.zeros(len(phases.columns), np.int64),
        np.zeros(len(process.variables)),
    )


@inline
def expand_fixed(store: Store, stops: Routine, rules: Fixed, strict: bool, ids: Ids) -> int:
    """Expand those of these states that need it, and count how many of them are dealt with.

    Ends are looked up only after all the rates, by when the cache has their parts of the table.
    """
    (_, values, results, _), changes, after = rules
    (count, width), states, spans, counters = (
        changes.shape,
        store.states,
        store.spans,
        store.counters,
    )
    begun, done = counters[EDGES], 0
    for source in ids:
        prefetch(spans, 2 * source)
        prefetch(states, width * source)
    while done < len(ids):
        source, first = np.uint32(ids[done]), counters[EDGES]
        if store.status[source] == FOUND:
            if counters[STATES] + first - begun + count > len(store.status) or first + count > len(
                store.ends
            ):
                counters[NEEDED] = count * len(ids)
                break
            for v in range(width):
                values[v] = states[source, v]
            run_section(rules.jumps, 0)
            status, edge, before = EXPANDED, first, spans[source, 0]
            known = spans[source, 1] - before  # with other parameters, the same jumps may be made
            for jump in range(count):
                rate, possible = values[np.uint64(results[jump])], True
                if rate == 0 if strict else values[results[count + jump]] == 0:
                    continue
                for v in range(width):
                    after[v] = states[source, v] + changes[jump, v]
                    possible &= bool(np.uint64(after[v]) < np.uint64(LARGEST))
                if strict and not (possible and 0 <= rate <= FASTEST):
                    status = max(status, WALL if possible and rate > 0 else FAULTY)
                if possible:
                    at, key = np.uint64(edge), hashed(after)
                    store.jumps[at], store.ends[at] = jump, key
                    store.rates[at] = min(rate, FASTEST) if rate > 0 else 0.0
                    prefetch(store.table, key & len(store.table) - 1)
                    edge += 1
            store.status[source], same = status, edge - first == known
            for i in range(known * same):
                same &= store.jumps[before + i] == store.jumps[first + i]
            for i in range(known * same):
                store.rates[before + i] = store.rates[first + i]
            if status == EXPANDED and not same:
                spans[source, 0], spans[source, 1], counters[EDGES] = first, edge, edge
        done += 1
    for source in ids[:done]:
        first, last = spans[np.uint32(source), 0], spans[np.uint32(source), 1]
        for own in range(np.uint32(first), np.uint32(last * (first >= begun))):
            for v in range(width):
                after[v] = states[np.uint32(source), v] + changes[np.uint32(store.jumps[own]), v]
            store.ends[own] = identify(store, stops, after, np.int64(store.ends[own]))
    return done


@inline
def expand_stepped(store: Store, stops: Routine, rules: Stepped, strict: bool, source: Any) -> bool:
    (_, values, results, _), width = rules.routine, rules.width
    for v in range(len(rules.after)):
        values[v] = store.states[source, v]
    phase, status = store.states[source, width], EXPANDED
    if not phase:
        values[width + 1] = max(holding(rules.triggers, values[:width]), 0)
    strict |= phase > 0
    first = edge = begun = store.counters[EDGES]  # the last is where this jump's edges begin
    blocked = -1
    for step in range(rules.firsts[phase], rules.firsts[phase + 1]):
        jump, law = rules.steps[step, 0], rules.steps[step, 1]
        at = run_section(rules.routine, 3 * step)
        rate, share = values[results[at + _RATE]], values[results[at + _SHARE]]
        if step == rules.firsts[phase] or jump != rules.steps[step - 1, 0]:
            begun = edge
        if jump == blocked or (rate == 0 if strict else values[results[at + _EXISTS]] == 0):
            continue
        if strict and not 0 <= rate <= FASTEST:
            status = max(status, WALL if rate > 0 else FAULTY)
            continue
        valid, count, tail = values[results[at + _VALID]] != 0, int(share > 0), 0.0
        a, b, k, chance = values[results[at + _A]], values[results[at + _B]], 0.0, 1.0
        failure = FAULTY
        if valid and law >= 0:
            k, chance, count, tail = _outcomes(law, a, b, values[results[at + _LEAST]])
            valid = count <= OUTCOMES
        room = min(len(store.status) - store.counters[STATES], len(store.ends) - edge)
        if valid and count >= room:
            store.counters[NEEDED] = edge - first + count + 1
            return False
        for i in range(count + (tail > 0) if valid else 0):
            values[len(rules.after)] = k
            valid = _land(rules, 3 * step + 1 + (i == count))
            if not valid:
                failure = WALL if _too_far(rules, 3 * step + 1 + (i == count)) else FAULTY
                break
            part = share * (chance if i < count else tail)
            store.ends[edge], store.jumps[edge] = (
                identify(store, stops, rules.after, hashed(rules.after)),
                jump,
            )
            store.shares[edge], store.rates[edge] = (
                part,
                part * min(rate, FASTEST) if rate > 0 else 0.0,
            )
            edge += store.rates[edge] > 0 or not strict
            chance, k = chance * rise(law, a, b, k), k + 1
        if not valid:
            status, edge, blocked = max(status, failure) if strict else status, begun, jump
    store.status[source], before = status, store.spans[source, 0]
    if edge - first == store.spans[source, 1] - before:  # expanded before, at another time
        for i in range(edge - first):
            store.rates[before + i] = store.rates[first + i]
    elif status == EXPANDED:
        store.spans[source, 0], store.spans[source, 1], store.counters[EDGES] = first, edge, edge
    return True


@inline
def _outcomes(law: int, a: float, b: float, least: float) -> tuple[float, float, int, float]:
    """The first that is listed, its chance, their number, and the chance of those beyond."""
    low, mode, high = support(law, a, b)
    if law == UNIFORM:
        return low, 1 / (high - low + 1), int(high - low + 1), 0.0
    low, mode = max(low, least), max(mode, least)
    first, chance, total, count = mode, 1.0, 1.0, 1
    while first > low and chance > _UNDERFLOW * rise(law, a, b, first - 1) and count <= OUTCOMES:
        first, chance = first - 1, chance / rise(law, a, b, first - 1)
        total, count = total + chance, count + 1
    k, weight, tail = mode, 1.0, 0.0
    while k < high and weight > max(1e-17 * tail, _UNDERFLOW) and count <= OUTCOMES:
        k, weight = k + 1, weight * rise(law, a, b, k)
        if weight > _TAIL or high < math.inf:
            total, count = total + weight, count + 1
        else:
            tail += weight
    return first, chance / (total + tail), count, tail / (total + tail)


@inline
def _land(rules: Stepped, section: int) -> bool:
    """Set ``after`` by a section, and by the events that this triggers. False if it is invalid."""
    (_, values, results, _), width, landing = rules.routine, rules.width, rules.landing
    at = run_section(rules.routine, section) + 1
    valid = values[results[at - 1]] != 0
    for v in range(len(rules.after)):
        value = values[results[at + v]]
        valid &= abs(value) < LARGEST and (value >= 0 or v >= width)
        rules.after[v] = value if valid else 0
    if valid and not rules.after[width] and len(rules.triggers.watched):
        for v in range(width):
            landing[v] = rules.after[v]
        valid = settle(rules.triggers, landing, rules.after[width + 1]) == SETTLED
        for v in range(width):
            rules.after[v] = landing[v]
        rules.after[width + 1] = 0
    return bool(valid)


@inline
def _too_far(rules: Stepped, section: int) -> bool:
    """Whether a landing that has failed has a count beyond the floats' whole numbers."""
    (_, values, results, starts), far = rules.routine, False
    for v in range(rules.width):
        far |= LARGEST <= values[results[starts[section, 1] + 1 + v]] < math.inf
    return far
