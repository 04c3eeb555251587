"""The search along the jumps, for the states that are near, or that are guessed to matter."""

import math
from typing import Any, NamedTuple

import numpy as np

from mesolve._chains.space.expansion import Fixed, Stepped, expand_fixed, expand_stepped
from mesolve._chains.space.store import ENDED, EXPANDED, FOUND, HEAD, NEEDED, TAIL, Ids, Store
from mesolve._linalg.jit import CHUNK, borrowing, inline
from mesolve._models.program import Routine
from mesolve._support.arrays import Floats, Ints

DONE, PAUSED, FULL, CROWDED = range(4)  # why the search returned
BINS = 256
_MOST_GAIN = 2.0  # in one step back towards likely states
_LONG = 8  # steps back to the seed; over fewer, that gain cannot run away


class Queue(NamedTuple):
    """The states to take in. Unless ``weights`` is empty, each has a guess at its importance."""

    ids: Ids
    weights: Floats  # it is taken in if this is 1 or more
    origins: Ids  # the place in the queue of the seed that it was reached from
    # A ring for the states that wait. For each variable, the factor by which it has changed that
    # seed's weight, the time that its jumps up would take, and that of its jumps down. Last, the
    # factor for haste, which no later jump undoes.
    paths: Floats
    # For each variable: a least count; the bins for each count above it; a log by which each count
    # of distance from the seed lowers any guess; and in each bin the ratio of the weights of
    # neighbouring counts, or NaN if that is not known.
    slopes: Floats
    kept: int  # the first so many lead nowhere
    most: int
    horizon: float
    upper: Ints  # for each column: of tangible states, and then of vanishing ones
    tails: bool  # whether the search goes on into the tail of a draw
    flows: Floats  # scratch


@borrowing
def spread(
    store: Store,
    stops: Routine,
    fixed: Fixed | None,
    stepped: Stepped | None,
    strict: bool,
    queue: Queue,
) -> int:
    """Expand the queued states, and queue where they lead, until the queue has ``most``.

    With weights, a neighbour's is guessed as in a birth-death chain: it falls by the ratio of the
    flows with and against the step, and by a Poisson tail if the step is further than the time
    ``horizon`` allows. Only the kind of rules that is given is compiled.
    """
    counters, states, flows, work = store.counters, store.states, queue.flows, 0
    width, guessing, limited = flows.shape[1], len(queue.weights), len(queue.upper)
    while counters[HEAD] < counters[TAIL]:
        here, source, vanishing = counters[HEAD], np.uint32(queue.ids[counters[HEAD]]), False
        if store.status[source] == FOUND:
            if fixed is not None and not expand_fixed(store, stops, fixed, strict, source):
                return FULL
            if stepped is not None and not expand_stepped(store, stops, stepped, strict, source):
                return FULL
        first, last = np.uint32(store.spans[source, 0]), np.uint32(store.spans[source, 1])
        if min(counters[TAIL] + np.int64(last - first), queue.most) > len(queue.ids):
            counters[NEEDED] = last - first
            return FULL
        if guessing and counters[TAIL] - max(here, queue.kept) + last - first > len(queue.paths):
            return CROWDED
        if work > CHUNK // 16:
            return PAUSED
        counters[HEAD], work = here + 1, work + 1 + int(last - first)
        if here < queue.kept or store.status[source] != EXPANDED:
            continue
        if stepped is not None:
            vanishing = states[source, width] != 0
        if guessing:
            for v in range(width):
                ahead = behind = 0.0
                for edge in range(first, last):
                    if fixed is not None:
                        step = fixed.changes[np.uint32(store.jumps[edge]), v]
                    else:
                        step = states[np.uint32(store.ends[edge]), v] - states[source, v]
                    ahead += max(step, 0) * store.rates[edge]
                    behind += max(-step, 0) * store.rates[edge]
                flows[0, v], flows[1, v] = ahead, behind
        for edge in range(first, last):
            end = np.uint32(store.ends[edge])
            mark = store.marks[end]  # its place in the queue, from 1
            if 0 < mark <= here + 1 or (not mark and store.status[end] >= ENDED):
                continue
            wanted = mark > 0 or counters[TAIL] < queue.most
            kind = int(stepped is not None and limited > 0 and states[end, width] != 0)
            for v in range(states.shape[1] if limited else 0):
                wanted &= states[end, v] <= queue.upper[kind, v]
            tail = False
            if stepped is not None:
                tail = stepped.tails[states[end, width]]
            wanted &= queue.tails or not tail
            place = mark - 1 if mark else counters[TAIL]
            if wanted and guessing:
                places = np.uint64(here - queue.kept), np.uint64(place - queue.kept)
                share = store.shares[edge] if tail else 1.0
                jump = source, end, store.rates[edge]
                wanted = _guess(states, queue, places, jump, mark > 0, vanishing, share)
            if wanted and not mark:
                queue.ids[place], store.marks[end] = end, place + 1
                counters[TAIL] += 1
    return DONE


@inline
def _guess(
    states: Ints,
    queue: Queue,
    places: tuple[Any, Any],
    jump: tuple[Any, Any, float],
    queued: bool,
    vanishing: bool,
    share: float,
) -> bool:
    """Give the end of a jump the weight that it has by way of that jump, if that is its best.

    A jump into the tail of a draw does not move, but has only a ``share`` of the weight.
    """
    (here, place), (source, end, rate) = places, jump
    origin = np.uint32(queue.origins[here])
    if queued and queue.origins[place] == place:
        return False  # a seed's weight is known
    seed, flows, horizon = np.uint32(queue.ids[queue.kept + origin]), queue.flows, queue.horizon
    width, worst, least, shares, timely = flows.shape[1], -1, 1.0, flows[2], 1.0
    ring = np.uint64(len(queue.paths) - 1)
    before, after = queue.paths[here & ring], queue.paths[place & ring]
    for v in range(width):
        step = states[end, v] - states[source, v]
        shares[v], flows[3, v], flows[4, v] = before[v], before[width + v], before[2 * width + v]
        if not step:
            continue
        # A slope is that between a count and the next one up.
        count = states[end, v] - max(step, 0)
        lowest, scale = queue.slopes[v, 0], queue.slopes[v, 1]
        ratio = queue.slopes[v, np.uint32(3 + min(max((count - lowest) * scale, 0), BINS - 1))]
        if ratio == ratio:
            shares[v] *= ratio if step == 1 else 1 / ratio if step == -1 else ratio ** float(step)
            continue
        ahead, behind = flows[int(step < 0), v], flows[int(step > 0), v]
        ratio = ahead / behind if behind else 1.0
        if vanishing:  # several draws in a row have a heavier tail than one
            ratio = math.sqrt(rate)
        elif horizon < math.inf:
            flows[3 + (step < 0), v] += 1 / rate
            haste = flows[3 + (step < 0), v] / horizon
            timely = min(timely, 1 / haste)
            if (states[end, v] - states[seed, v]) * step > 0:
                late = 2 / (haste + math.sqrt(haste**2 + 4 * behind / ahead))
                ratio = min(ratio, late) * max(haste, 1.0) if ahead else 0.0
        if ratio > 1:  # which makes up for earlier steps the other way
            away = (states[source, v] - states[seed, v]) / -step
            # Many short steps undo a long jump, each by no more than its part.
            most = shares[v] ** (1 - 1 / away) if away > _LONG and shares[v] < 1 else 1.0
            shares[v] = min(shares[v] * min(ratio, _MOST_GAIN), most)
        elif ratio < least:  # a jump that moves several variables is one event
            worst, least = v, ratio
    lasting = before[3 * width] * share * timely
    if worst >= 0:
        shares[worst] *= least
    weight, far, needed = (
        queue.weights[origin] * lasting,
        0.0,
        queue.weights[place] if queued else 1.0,
    )
    for v in range(width):
        weight *= min(shares[v], 1.0)
        far = max(far, abs(states[end, v] - states[seed, v]) * queue.slopes[v, 2])
    if far and weight >= needed:
        weight *= math.exp(-far)
    if not weight >= needed:
        return False
    for v in range(width):
        after[v], after[width + v], after[2 * width + v] = shares[v], flows[3, v], flows[4, v]
    queue.weights[place], queue.origins[place], after[3 * width] = weight, origin, lasting
    return True
