"""The kernels that find states: a hash table, the jumps of a state, and a search along them."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mesolve._linalg.jit import CHUNK, borrowing, inline, kernel
from mesolve._models.process import FASTEST, LARGEST
from mesolve._models.program import run
from mesolve._support.arrays import Floats, Ints

Ids = NDArray[np.int32]

# What is known of a state. A FOUND one has yet to have its rates evaluated, and a WALL has a rate
# too large to compute with, which is a fault only if probability gets there.
FOUND, EXPANDED, WALL, FAULTY, ENDED, ARRIVED = range(6)
DONE, PAUSED, FULL = range(3)  # why the search returned
STATES, EDGES, HEAD, TAIL = range(4)  # places in the counters
BINS = 256
_MOST_GAIN = 2.0  # in one step back towards likely states


class Store(NamedTuple):
    """The states found so far, and the jumps of those that were expanded."""

    table: Ids
    states: Ints
    status: NDArray[np.int8]
    spans: Ids  # where each state's jumps begin and end
    marks: Ids  # scratch, which is 0 between uses
    ends: Ids
    rates: Floats
    jumps: Ids  # which of the model's jumps each is
    counters: Ints

    def copy(self) -> "Store":
        return Store._make(array.copy() for array in self)


class Routine(NamedTuple):
    """`Code`, with the values of its constants."""

    instructions: Ints
    registers: Floats
    results: Ints


class Rules(NamedTuple):
    stops: Routine  # the target and the end
    jumps: Routine  # each jump's rate, then whether it exists, then its last multiple
    changes: Ints
    multiples: Ints  # the first of each jump
    strict: bool  # whether a bad rate makes its state faulty, or is left to the caller


class Queue(NamedTuple):
    """The states to take in. Unless ``weights`` is empty, each has a guess at its importance."""

    ids: Ids
    weights: Floats  # it is taken in if this is 1 or more
    origins: Ids  # the place in the queue of the seed that it was reached from
    # For each variable the factor by which it has changed that seed's weight, and then for each
    # the time that its jumps away from the seed would take.
    paths: Floats
    # For each variable: a least count; the bins for each count above it; a log by which each count
    # of distance from the seed lowers any guess; and in each bin the ratio of the weights of
    # neighbouring counts, or NaN if that is not known.
    slopes: Floats


@inline
def _slot(table: Ids, states: Ints, state: Ints) -> int:
    """Where the hash table has the state, or would. Neighbours share a cache line of it."""
    key, within = np.uint64(0), 0
    for v in range(len(state)):
        bits = 2 if v < 2 else 0
        key = (key + np.uint64(state[v] >> bits)) * np.uint64(0x9E3779B97F4A7C15)
        key ^= key >> np.uint64(32)
        within = (within << bits) + (state[v] & (2 * bits - 1) if bits else 0)
    slot = (np.int64(key >> np.uint64(1)) + within) & (len(table) - 1)
    while table[slot] >= 0:
        same = True
        for v in range(len(state)):
            same &= states[np.uint32(table[slot]), v] == state[v]
        if same:
            break
        slot = (slot + 17) & (len(table) - 1)
    return int(slot)


@kernel
def rehash(store: Store) -> None:
    table, states, state = store.table, store.states, np.empty(store.states.shape[1], np.int64)
    for i in range(store.counters[STATES]):
        for v in range(len(state)):
            state[v] = states[i, v]
        table[_slot(table, states, state)] = i


@inline
def _identify(store: Store, stops: Routine, state: Ints) -> int:
    """The number of a state, which is entered if it is new."""
    slot = _slot(store.table, store.states, state)
    if store.table[slot] < 0:
        new = store.table[slot] = store.counters[STATES]
        store.counters[STATES] += 1
        for v in range(len(state)):
            stops.registers[v] = store.states[new, v] = state[v]
        run(stops.instructions, stops.registers)
        arrived, ended = stops.registers[stops.results[0]], stops.registers[stops.results[1]]
        store.status[new] = ARRIVED if arrived != 0 else ENDED if ended != 0 else FOUND
        store.spans[new, 0] = store.spans[new, 1] = store.marks[new] = 0
    return int(store.table[slot])


@borrowing
def identify(store: Store, stops: Routine, states: Ints, ids: Ids) -> None:
    for i in range(len(states)):
        ids[i] = _identify(store, stops, states[i])


@inline
def _expand(store: Store, rules: Rules, source: int, after: Ints) -> bool:
    """Evaluate a state's rates, and find where they lead. False if there is no room for that."""
    (instructions, values, results), (count, width) = rules.jumps, rules.changes.shape
    for v in range(width):
        values[v] = store.states[source, v]
    run(instructions, values)
    first, last = store.spans[source, 0], store.spans[source, 1]
    status, needed, known = EXPANDED, 0, True
    for jump in range(count):
        rate, most = values[results[jump]], int(values[results[2 * count + jump]])
        made, possible = max(most - rules.multiples[jump] + 1, 0), True
        if rate == 0 and rules.strict:
            made = 0
        for v in range(width if made else 0):
            possible &= 0 <= store.states[source, v] + most * rules.changes[jump, v] < LARGEST
        if not rules.strict:
            made *= possible and values[results[count + jump]] != 0
        elif not (possible and 0 <= rate <= FASTEST):
            status = max(status, WALL if possible and rate > 0 else FAULTY)
        for edge in range(first + needed, first + needed + made):
            known = known and edge < last and store.jumps[edge] == jump
        after[width + jump], needed = made, needed + made
    # With other values of the parameters, the same jumps lead to the same states.
    known &= first + needed == last
    if status == EXPANDED and not known:
        first = store.counters[EDGES]
        if store.counters[STATES] + needed > len(store.status) or first + needed > len(store.ends):
            return False
        store.spans[source, 0], store.spans[source, 1] = first, first + needed
        store.counters[EDGES] += needed
    store.status[source], edge = status, first
    for jump in range(count if status == EXPANDED else 0):
        rate = values[results[jump]]
        for multiple in range(rules.multiples[jump], rules.multiples[jump] + after[width + jump]):
            if not known:
                for v in range(width):
                    after[v] = store.states[source, v] + multiple * rules.changes[jump, v]
                store.ends[edge] = _identify(store, rules.stops, after[:width])
                store.jumps[edge] = jump
            store.rates[edge] = min(rate, FASTEST) if rate > 0 else 0.0
            edge += 1
    return True


@borrowing
def spread(
    store: Store,
    rules: Rules,
    queue: Queue,
    kept: int,
    most: int,
    horizon: float,
    upper: Ints,
    scratch: tuple[Ints, Floats],
) -> int:
    """Expand the queued states, and queue where they lead, until the queue has ``most``.

    The first ``kept`` lead nowhere. With weights, a neighbour's is guessed as in a birth-death
    chain: it falls by the ratio of the flows with and against the step, and by a Poisson tail if
    the step is further than the time ``horizon`` allows.
    """
    counters, (after, flows), width = store.counters, scratch, len(upper)
    pause, guessing = counters[HEAD] + CHUNK // (16 * len(rules.changes) + 16), len(queue.weights)
    while counters[HEAD] < counters[TAIL]:
        here, source = counters[HEAD], int(queue.ids[counters[HEAD]])
        if store.status[source] == FOUND and not _expand(store, rules, source, after):
            return FULL
        first, last = store.spans[source, 0], store.spans[source, 1]
        if min(counters[TAIL] + last - first, most) > len(queue.ids):
            return FULL
        if here > pause:
            return PAUSED
        counters[HEAD] += 1
        if here < kept or store.status[source] != EXPANDED:
            continue
        here -= kept
        if guessing:
            for v in range(width):
                flows[0, v] = flows[1, v] = 0.0
            for edge in range(first, last):
                for v in range(width):
                    step = rules.changes[store.jumps[edge], v]
                    flows[int(step < 0), v] += abs(step) * store.rates[edge]
        for edge in range(first, last):
            end = store.ends[edge]
            mark = store.marks[end]  # its place in the queue, from 1
            if store.status[end] >= ENDED or 0 < mark <= counters[HEAD]:
                continue
            wanted = mark > 0 or counters[TAIL] < most
            for v in range(width):
                wanted &= store.states[end, v] <= upper[v]
            place = mark - 1 if mark else counters[TAIL]
            if wanted and guessing:
                wanted = _guess(store, rules, queue, kept, here, edge, place, horizon, flows)
            if wanted and not mark:
                queue.ids[place], store.marks[end] = end, place + 1
                counters[TAIL] += 1
    return DONE


@inline
def _guess(
    store: Store,
    rules: Rules,
    queue: Queue,
    kept: int,
    here: int,
    edge: int,
    place: int,
    horizon: float,
    flows: Floats,
) -> bool:
    """Give the end of a jump the weight that it has by way of that jump, if that is its best."""
    end, origin = store.ends[edge], queue.origins[here]
    if store.marks[end] and queue.origins[place - kept] == place - kept:
        return False  # a seed's weight is known
    seed, width, worst, least = queue.ids[kept + origin], flows.shape[1], -1, 1.0
    shares, times = flows[2], flows[3]
    for v in range(width):
        step = rules.changes[store.jumps[edge], v]
        shares[v], times[v] = queue.paths[here, v], queue.paths[here, width + v]
        if not step:
            continue
        # A slope is that between a count and the next one up.
        count = store.states[end, v] - max(step, 0)
        lowest, scale = queue.slopes[v, 0], queue.slopes[v, 1]
        ratio = queue.slopes[v, 3 + int(min(max((count - lowest) * scale, 0), BINS - 1))]
        if ratio == ratio:
            shares[v] *= ratio if step == 1 else 1 / ratio if step == -1 else ratio ** float(step)
            continue
        ahead, behind = flows[int(step < 0), v], flows[int(step > 0), v]
        ratio = ahead / behind if behind else 1.0
        if horizon < math.inf and (store.states[end, v] - store.states[seed, v]) * step <= 0:
            times[v] = max(times[v] - abs(step) / behind, 0.0) if behind else 0.0
        elif horizon < math.inf:
            times[v] += 1 / store.rates[edge]
            haste = times[v] / horizon
            ratio = min(ratio, 2 / (haste + math.sqrt(haste**2 + 4 * behind / ahead)))
            ratio = min(ratio, store.rates[edge] * horizon) if ahead else 0.0
        if ratio > 1:  # which makes up for earlier steps the other way
            shares[v] = min(shares[v] * min(ratio, _MOST_GAIN), 1.0)
        elif ratio < least:  # a jump that moves several variables is one event
            worst, least = v, ratio
    if worst >= 0:
        shares[worst] *= least
    weight, place, far = queue.weights[origin], place - kept, 0.0
    for v in range(width):
        weight *= min(shares[v], 1.0)
        far = max(far, abs(store.states[end, v] - store.states[seed, v]) * queue.slopes[v, 2])
    if far:
        weight *= math.exp(-far)
    if not weight >= (queue.weights[place] if store.marks[end] else 1.0):
        return False
    for v in range(width):
        queue.paths[place, v], queue.paths[place, width + v] = shares[v], times[v]
    queue.weights[place], queue.origins[place] = weight, origin
    return True
