"""The search along the jumps, for the states that are near, or that are guessed to matter."""

import math
from typing import Any, NamedTuple

import numpy as np

from mesolve._chains.space.expansion import Fixed, Stepped, expand_fixed, expand_stepped
from mesolve._chains.space.store import AHEAD, EDGES, ENDED, EXPANDED, FOUND, Ids, Store, resized
from mesolve._linalg.jit import CHUNK, borrowing, inline
from mesolve._linalg.lanes import prefetch
from mesolve._linalg.team import Member, meet
from mesolve._models.program import Routine
from mesolve._support.arrays import Floats, Ints

# In the cursors: the first state that has not led on, the first that is not expanded, and the end
# of the queue. Then whether the store is full, the room that the queue lacks, and the ring.
HEAD, READY, TAIL, FULL, SHORT, CROWDED = range(6)
BINS = 256
TURN = 192  # states that are expanded while the earlier ones lead on
_MOST_GAIN = 2.0  # in one step back towards likely states
_LONG = 8  # steps back to the seed; over fewer, that gain cannot run away
# Rows of the scratch, after the flows up and down: a path as in the ring, and a jump's change.
_SHARE, _UP, _DOWN, _STEP = range(2, 6)
# Its rate; its share of the weight, which is less than 1 if it only goes into the tail of a draw;
# and whether it is from a vanishing state.
_Jump = tuple[float, float, bool]


class Queue(NamedTuple):
    """The states to take in. Unless ``weights`` is empty, each has a guess at its importance."""

    ids: Ids
    marks: Ids  # each state's place in the queue, from 1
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

    def widened(self, cursors: Ints, states: int) -> "Queue":
        """With the room that the search has asked for, and marks for so many ``states``."""
        ids, marks, paths = self.ids, self.marks, self.paths
        if cursors[SHORT]:
            ids = resized(ids, min(self.most, 2 * len(ids) + cursors[SHORT]), cursors[TAIL])
        if states > len(marks):
            marks = np.zeros(states, np.int32)
            marks[: len(self.marks)] = self.marks
        paths = np.tile(paths, (2, 1)) if cursors[CROWDED] else paths
        return self._replace(ids=ids, marks=marks, paths=paths)


@borrowing
def spread(
    store: Store,
    stops: Routine,
    fixed: Fixed | None,
    stepped: Stepped | None,
    strict: bool,
    queue: Queue,
    cursors: Ints,
    member: Member,
) -> None:
    """Expand the queued states, and queue where they lead, until the queue has ``most``.

    Those are the two parts of the work, and the first keeps a turn ahead of the second. It also
    returns for more room, and if there is too little to do for two threads. Only the kind of rules
    that is given is compiled.
    """
    ready, tail = cursors[READY], cursors[TAIL]
    pause = ready + store.counters[EDGES] + CHUNK // 32
    while ready + store.counters[EDGES] < pause:
        stop, pause = min(ready + TURN, tail), pause - 1  # a thread that is left alone stops too
        meet(member)
        if member[1] == 2:
            done = ready
            while done < stop:
                if fixed is not None:
                    ids = queue.ids[done : min(done + AHEAD, stop)]
                    count = expand_fixed(store, stops, fixed, strict, ids)
                    done += count
                    if count < len(ids):
                        break
                if stepped is not None:
                    source = np.uint32(queue.ids[done])
                    waits = store.status[source] == FOUND
                    if waits and not expand_stepped(store, stops, stepped, strict, source):
                        break
                    done += 1
            cursors[READY], cursors[FULL] = done, done < stop
        if member[0] == 0:
            _lead_on(store, fixed, stepped, queue, cursors, ready)
        meet(member)
        head, ready, tail = cursors[HEAD], cursors[READY], cursors[TAIL]
        narrow = member[1] - member[0] == 1 and tail - min(head, ready) < TURN
        if cursors[FULL] or cursors[SHORT] or cursors[CROWDED] or narrow or head == ready == tail:
            break


@inline
def _lead_on(
    store: Store,
    fixed: Fixed | None,
    stepped: Stepped | None,
    queue: Queue,
    cursors: Ints,
    ready: int,
) -> None:
    """Queue where the expanded states lead.

    With weights, a neighbour's is guessed as in a birth-death chain: it falls by the ratio of the
    flows with and against the step, and by a Poisson tail if the step is further than the time
    ``horizon`` allows.
    """
    states, spans, ends, flows, marks = (
        store.states,
        store.spans,
        store.ends,
        queue.flows,
        queue.marks,
    )
    width, guessing, limited = flows.shape[1], len(queue.weights), len(queue.upper)
    head, tail, cursors[SHORT], cursors[CROWDED] = cursors[HEAD], cursors[TAIL], 0, 0
    for here in range(head, ready):
        source, vanishing = np.uint32(queue.ids[here]), False
        if here + AHEAD < ready:  # states that were expanded long ago lie anywhere
            later = spans[np.uint32(queue.ids[here + AHEAD]), 0]
            prefetch(ends, later), prefetch(store.rates, later), prefetch(store.jumps, later)
            soon = np.uint32(queue.ids[here + AHEAD // 2])
            for edge in range(np.uint32(spans[soon, 0]), np.uint32(spans[soon, 1])):
                prefetch(marks, ends[edge])
        first, last = np.uint32(spans[source, 0]), np.uint32(spans[source, 1])
        wanted = tail + np.int64(last - first)
        short = max(min(wanted, queue.most) - len(queue.ids), 0)
        crowded = guessing > 0 and wanted - here > len(queue.paths)
        if short or crowded:
            cursors[SHORT], cursors[CROWDED] = short, crowded
            break
        head += 1
        if store.status[source] != EXPANDED:
            continue
        if stepped is not None:
            vanishing = states[source, width] != 0
        for v in range(width if guessing else 0):
            ahead = behind = 0.0
            for edge in range(first, last):
                step = _step(store, fixed, source, edge, v)
                ahead += max(step, 0.0) * store.rates[edge]
                behind += max(-step, 0.0) * store.rates[edge]
            flows[0, v], flows[1, v] = ahead, behind
        for edge in range(first, last):
            end = np.uint32(ends[edge])
            mark = marks[end]
            if 0 < mark <= here + 1 or (not mark and store.status[end] >= ENDED):
                continue
            taken, share = mark > 0 or tail < queue.most, 1.0
            kind = np.int64(stepped is not None and limited > 0 and states[end, width] != 0)
            for v in range(states.shape[1] if limited else 0):
                taken &= states[end, v] <= queue.upper[kind, v]
            if stepped is not None and stepped.tails[states[end, width]]:
                taken, share = taken and queue.tails, store.shares[edge]
            place = mark - 1 if mark else tail
            if taken and guessing:
                for v in range(width):
                    flows[_STEP, v] = _step(store, fixed, source, edge, v)
                own, needed = np.uint64(place - queue.kept), 1.0
                if mark:  # a seed's weight is known
                    needed = math.inf if queue.origins[own] == own else queue.weights[own]
                jump, waiting = (store.rates[edge], share, vanishing), np.uint64(here - queue.kept)
                taken = _guess(states, queue, source, waiting, own, jump, needed)
            if taken and not mark:
                queue.ids[place], marks[end], tail = end, place + 1, tail + 1
    cursors[HEAD], cursors[TAIL] = head, tail


@inline
def _step(store: Store, fixed: Fixed | None, source: Any, edge: Any, v: int) -> float:
    if fixed is not None:
        return float(fixed.changes[np.uint32(store.jumps[edge]), v])
    return float(store.states[np.uint32(store.ends[edge]), v] - store.states[source, v])


@inline
def _guess(
    states: Ints, queue: Queue, source: Any, here: Any, place: Any, jump: _Jump, needed: float
) -> bool:
    """Give the end of a jump the weight that it has by way of that jump, if that is ``needed``."""
    origin, flows, slopes, paths = (
        np.uint32(queue.origins[here]),
        queue.flows,
        queue.slopes,
        queue.paths,
    )
    seed, width, ring = np.uint32(queue.ids[queue.kept + origin]), len(slopes), len(paths) - 1
    before, after = np.uint64(np.int64(here) & ring), np.uint64(np.int64(place) & ring)
    worst, least, timely, far = 0, 1.0, 1.0, 0.0
    for v in range(width):
        step, share = flows[_STEP, v], paths[before, v]
        flows[_UP, v], flows[_DOWN, v] = paths[before, width + v], paths[before, 2 * width + v]
        distance = states[source, v] - states[seed, v] + step
        if step:
            ratio = _slope(slopes, v, states[source, v], step)
            if ratio != ratio:
                ratio, haste = _balance(flows, v, jump, queue.horizon, distance * step > 0)
                timely = min(timely, 1 / haste)
                if ratio < least:  # a jump that moves several variables is one event
                    worst, least = v, ratio
                ratio = _regained(share, ratio, 1 - distance / step) if ratio > 1 else 1.0
            share *= ratio
        flows[_SHARE, v], far = share, max(far, abs(distance) * slopes[v, 2])
    flows[_SHARE, worst] *= least
    lasting = paths[before, 3 * width] * jump[1] * timely
    weight = queue.weights[origin] * lasting
    for v in range(width):
        weight *= min(flows[_SHARE, v], 1.0)
    if far and weight >= needed:
        weight *= math.exp(-far)
    if not weight >= needed:
        return False
    for v in range(width):
        paths[after, v] = flows[_SHARE, v]
        paths[after, width + v], paths[after, 2 * width + v] = flows[_UP, v], flows[_DOWN, v]
    queue.weights[place], queue.origins[place], paths[after, 3 * width] = weight, origin, lasting
    return True


@inline
def _slope(slopes: Floats, v: int, count: int, step: float) -> float:
    """The factor of a step from the table, or NaN. That is between a count and the next one up."""
    above = (count + min(step, 0.0) - slopes[v, 0]) * slopes[v, 1]
    ratio: float = slopes[v, np.uint32(3 + min(max(above, 0.0), BINS - 1.0))]
    return ratio if step == 1 else 1 / ratio if step == -1 else math.pow(ratio, step)


@inline
def _balance(flows: Floats, v: int, jump: _Jump, horizon: float, away: bool) -> tuple[float, float]:
    """The factor of a step from the flows with and against it, and its haste."""
    (rate, _, vanishing), down = jump, np.int64(flows[_STEP, v] < 0)
    ahead, behind, haste = flows[down, v], flows[1 - down, v], 1.0
    ratio = ahead / behind if behind else 1.0
    if vanishing:  # several draws in a row have a heavier tail than one
        return math.sqrt(rate), haste
    if horizon < math.inf:
        flows[_UP + down, v] += 1 / rate
        haste = flows[_UP + down, v] / horizon
        if away:
            late = 2 / (haste + math.sqrt(haste * haste + 4 * behind / ahead))
            ratio = min(ratio, late) * max(haste, 1.0) if ahead else 0.0
    return ratio, haste


@inline
def _regained(share: float, ratio: float, away: float) -> float:
    """The factor of a step that makes up for earlier ones, so many steps ``away`` from the seed.

    Many short steps undo a long jump, each by no more than its part.
    """
    most = math.pow(share, -1 / away) if away > _LONG and share < 1 else 1 / share
    return min(min(ratio, _MOST_GAIN), most)
