"""The states of a process. Each is found, and has its rates evaluated, only once."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache

import numpy as np
from numpy.typing import NDArray

from mesolve._chains.space import search
from mesolve._chains.space.expansion import fixed_rules, stepped_rules, stops_of
from mesolve._chains.space.phases import SHARE, Phases
from mesolve._chains.space.search import FULL, HEAD, READY, TAIL, Queue
from mesolve._chains.space.store import (
    ARRIVED,
    EDGES,
    ENDED,
    EXPANDED,
    FAULTY,
    FOUND,
    GROWING,
    NEEDED,
    STATES,
    WALL,
    Ids,
    Store,
    identify_all,
    resized,
)
from mesolve._linalg.graph import arrays
from mesolve._linalg.lanes import WIDTH, aligned
from mesolve._linalg.team import together
from mesolve._models.draws import LARGEST
from mesolve._models.expression import ONE, Expression
from mesolve._models.faults import fault
from mesolve._models.intervals import Box
from mesolve._models.jumps import Jump
from mesolve._models.process import Process
from mesolve._models.program import compiled
from mesolve._support.arrays import Bools, Floats, Ints
from mesolve._support.budget import Budget
from mesolve._support.errors import TooLargeError
from mesolve._support.progress import progress

_REMEMBERED = 1e7  # bytes; a larger store would hold much memory, and save little of a solve
_remembered: tuple[object, Store] | None = None  # for the next point of a sweep or a fit
_COST = 100  # updates that it costs to take in a state
_TILTS = 8.0 ** -np.arange(9)
NONE = np.zeros(0, np.int32)


class StateSpace:
    """States are numbered as they are found. No search depends on what is known already.

    Under rates that vary in time, ``exists`` tells for each jump where it is ever made. The rates
    are then those at `set_time`, and the caller checks them.
    """

    def __init__(
        self,
        process: Process,
        budget: Budget,
        target: Expression | None = None,
        exists: Sequence[Expression] | None = None,
    ) -> None:
        self.process, self.budget, self.target, self.exists = process, budget, target, exists
        self.phases, self._width = (
            None if process.fixed else Phases(process),
            len(process.variables),
        )
        self.columns = self.phases.columns if self.phases else process.variables
        stops = stops_of(process, target, self.columns)
        self._stops = compiled(stops, self.columns).routine({})
        # Where a jump of another size leads can depend on the parameters.
        self._remembers = process.matrix is None and process.fixed and exists is None
        self._structure = process.variables, stops, [jump.change for jump in process.jumps]
        remembered = _remembered if budget.max_memory > 10 * _REMEMBERED else None
        if self._remembers and remembered and remembered[0] == self._structure:
            self.store = remembered[1].copy()
        else:
            kind = np.int16 if len(process.jumps) < 2**15 else np.int32
            self.store = Store.empty(len(self.columns), bool(self.phases), kind)
        self._flows = aligned(6 + WIDTH, self._width)  # for searches, on cache lines of its own
        self._known = self.store.counters[EDGES]  # the jumps that are remembered
        self.set_time(0.0)
        if process.matrix is not None:
            self._enter_matrix()

    def __len__(self) -> int:
        return int(self.store.counters[STATES])

    def set_time(self, time: float) -> None:
        """Have the rates evaluated again, as each state is next needed."""
        process, phases = self.process, self.phases
        exists = self.exists or [ONE] * len(process.jumps)
        self._rules = (
            None if phases else fixed_rules(process, exists, time),
            stepped_rules(process, phases, self.target, exists, time) if phases else None,
            self.exists is None,
        )
        self._expire()

    def remember(self) -> None:
        """Keep a copy of a small store for the next model of this structure."""
        global _remembered
        if self._remembers and self.store.counters[EDGES] > self._known:
            _remembered, self._known = None, self.store.counters[EDGES]  # there are never two
            if sum(array.nbytes for array in self.store) <= _REMEMBERED:
                _remembered = self._structure, self.store.copy()

    @contextmanager
    def sparing(self) -> Iterator[None]:
        """For making a chain that needs the memory. Jumps are found again if they are needed."""
        self.store = self.store.packed()
        yield
        if self.process.matrix is None:
            self.store = self.store.without_jumps()
            self._expire()

    def _expire(self) -> None:
        status = self.store.status[: len(self)]
        status[status < ENDED] = FOUND

    def spans(self, ids: Ids) -> Ids:
        """Where in the store the jumps of each of these states begin and end."""
        if np.any(self.status(ids) == FOUND):
            self.spread(ids, NONE, 0)
        return self.store.spans.take(ids, 0)

    def add(self, states: Ints) -> Ids:
        """The numbers of these states. Without the hidden columns, they are tangible."""
        self._reserve(len(self) + len(states), 0)
        ids, rows = (
            np.empty(len(states), np.int32),
            np.zeros((len(states), len(self.columns)), np.int64),
        )
        rows[:, : states.shape[1]] = states
        identify_all(self.store, self._stops, rows, ids)
        return ids

    def states(self, ids: Ids) -> Ints:
        """The variables. In a vanishing state, they are as far as its jump has got."""
        return np.ascontiguousarray(self.rows(ids)[:, : self._width])

    def rows(self, ids: Ids) -> Ints:
        """With the hidden columns."""
        return self.store.states.take(ids, 0).astype(np.int64, copy=False)

    def phase(self, ids: Ids) -> Ints:
        return self.store.states[ids, self._width] if self.phases else np.zeros(len(ids), np.int8)

    def _under_way(self, ids: Ids) -> Iterator[tuple[Bools, Jump, Box]]:
        """The vanishing ones by phase: their places, the rest of their jump, and their values."""
        phases = self.phase(ids)
        for phase, rest in enumerate(self.phases.rest if self.phases else ()):
            if phase and (chosen := phases == phase).any():
                columns = zip(self.columns, self.rows(ids[chosen]).T, strict=True)
                yield chosen, rest, {SHARE: (0, 1), **{name: (c, c) for name, c in columns}}

    def landings(self, ids: Ids) -> tuple[Floats, Floats]:
        """Boxes that hold each state, or where it leads if it is vanishing."""
        low = self.states(ids).astype(np.float64)
        high, names = low.copy(), self.process.variables
        for chosen, rest, box in self._under_way(ids):
            after = rest.reach(box, names)
            for i, name in enumerate(names):
                low[chosen, i], high[chosen, i] = after[name]
        return low, high

    def log_rest(self, ids: Ids, weights: Floats, tilt: float) -> Floats:
        """At least the log of the mean of exp(tilt weights @ what is left of each one's jump)."""
        logs = np.zeros(len(ids))
        for chosen, rest, box in self._under_way(ids):
            logs[chosen] = rest.log_mean(weights, tilt, box)
        return logs

    def reach(self, ids: Ids, order: int) -> Floats:
        """For each variable, at least the norm of this order where any of these leads."""
        high = self.landings(ids)[1]
        for v in np.flatnonzero(np.isinf(high).any(axis=0)):
            unit, endless = np.eye(self._width)[v], ids[np.isinf(high[:, v])]
            # By Chernoff's bound on a moment, at the best of some tilts.
            logs = np.array([self.log_rest(endless, unit, tilt) for tilt in _TILTS])
            norms = order / (math.e * _TILTS[:, None]) * np.exp(np.minimum(logs / order, 100))
            high[np.isinf(high[:, v]), v] = self.states(endless)[:, v] + norms.min(axis=0)
        return np.asarray(high.max(axis=0, initial=0))

    def status(self, ids: Ids) -> NDArray[np.int8]:
        return self.store.status.take(ids)

    def require_sound(self, ids: Ids) -> None:
        """Report the first of these that cannot be expanded, or the state whose jump it is in."""
        store, status = self.store, self.status(ids)
        for state in ids[(status == WALL) | (status == FAULTY)][:1]:
            while self.phases and store.states[state, self._width]:
                edge = np.argmax(store.ends[: store.counters[EDGES]] == state)
                first, last = store.spans[: len(self)].T
                if not (sources := np.flatnonzero((first <= edge) & (edge < last))).size:
                    break
                state = sources[0]
            raise fault(
                self.process, store.states[state, : self._width].tolist(), None, self.target
            )

    def spread(
        self,
        kept: Ids,
        seeds: Ids,
        count: float,
        weights: Floats | None = None,
        horizon: float = math.inf,
        upper: Ints | None = None,
        slopes: Floats | None = None,
        jumps: float = math.inf,
        tails: bool = True,
    ) -> Ids:
        """The kept states, the seeds, and up to ``count`` that the seeds lead to, nearest first.

        All are distinct. Those that cannot be expanded are left out. With ``weights`` for the
        seeds, a state is taken only if its own is guessed to be 1 or more. ``upper`` has limits
        on the first columns: a row for tangible states, and one for vanishing ones. A search
        that meets more than so many ``jumps`` gives up, and finds nothing. The ``tails`` of
        draws are as near as any state, but too unlikely for a first look.
        """
        given = len(kept) + len(seeds)
        if not len(self.store.table):
            self._reserve(0, 0)
        most = int(min(given + count, 2**31 - 1))
        room = 0 if weights is None else most - len(kept) + 1
        limits = np.full((0 if upper is None else 2, len(self.columns)), LARGEST)
        if upper is not None:
            limits[:, : upper.shape[1]] = upper
        paths = np.empty((room and 2 << len(seeds).bit_length(), 3 * self._width + 1))
        if room:
            paths[: len(seeds)] = np.repeat([1.0, 0.0, 1.0], [self._width, 2 * self._width, 1])
        queue = Queue(
            resized(np.concatenate([kept, seeds]), min(most, given + 2**20), given),
            np.zeros(len(self.store.status), np.int32),
            resized(np.zeros(0) if weights is None else weights, room, len(seeds)),
            resized(np.arange(len(seeds), dtype=np.int32), room, len(seeds)),
            paths,
            _no_slopes(self._width) if slopes is None else slopes,
            len(kept),
            most,
            float(horizon),
            limits,
            tails,
            self._flows,
        )
        queue.marks[queue.ids[:given]] = np.arange(1, given + 1, dtype=np.int32)
        cursors, met = np.array([len(kept), 0, given, 0, 0, 0]), 0
        with progress("finding states") as advance:
            while waiting := int(cursors[TAIL] - min(cursors[HEAD], cursors[READY])):
                rules = self._stops, *self._rules
                done, stage = cursors[READY], _COST * waiting / 4
                together(search.spread, (self.store, *rules, queue, cursors), stage, 100 * stage)
                advance(cursors[READY] - done)
                if jumps < math.inf:
                    met += np.diff(self.store.spans[queue.ids[done : cursors[READY]]]).sum()
                if cursors[FULL]:
                    if met > jumps:
                        return NONE
                    # Each copy costs as much as a search, so a large one makes room at once.
                    factor = np.clip(1.1 * most / len(self), 2, 5) if count < 2**31 else 2
                    factor = min(factor, max(jumps / (met + 1), 2))
                    edges, needed = self.store.counters[[EDGES, NEEDED]].tolist()
                    self._reserve(len(self) + needed, edges + needed, factor)
                queue = queue.widened(cursors, len(self.store.status))
        ids = queue.ids[: cursors[TAIL]]
        expanded: Ids = ids[self.status(ids) == EXPANDED]
        return expanded

    def toward(self, source: int, distance: Callable[[Ints], Floats], most: int) -> Ids | None:
        """States by way of which the source reaches one at a distance of 0 or less, if found.

        Each search is a small one, from the nearest state so far.
        """
        best, count, pieces, least = source, 64, [], math.inf
        while most > 0:
            piece = self.spread(NONE, np.array([best], np.int32), count)
            if len(piece):
                pieces.append(piece)
                states = self.states(piece)
                distances = np.where(self.phase(piece), np.inf, distance(states))
                if distances.min() <= 0:
                    return np.unique(np.concatenate(pieces))
                if distances.min() < least:
                    gain, least, most = least - distances.min(), distances.min(), most - count - 30
                    best = piece[np.argmin(distances)]
                    # Along a line, a larger search wastes nothing.
                    line = self._width == 1 or np.ptp(states, axis=0).max() > count / 2
                    count *= 2 if line and gain < least else 1
                    continue
            if len(piece) <= count and best == source:
                break
            best = source if len(piece) <= count else best  # from a dead end, start afresh
            count, most = 2 * count, most - count
        return None

    def _reserve(self, states: int, edges: int, factor: float = 2) -> None:
        known, linked = self.store.counters[[STATES, EDGES]].tolist()
        states, edges = (
            max(wanted, int(factor * used)) if wanted > held else held
            for wanted, used, held in (
                (states, known, len(self.store.status)),
                (edges, linked, len(self.store.ends)),
            )
        )
        what = f"a chain of more than {known:,} states"
        hint = "or limit the variables, if they grow without bound"
        self.budget.check_memory(
            states * (30.0 + 8 * len(self.columns)) + (24.0 if self.phases else 16.0) * edges,
            what,
            hint,
        )
        if max(states, edges) >= 2**31:
            raise TooLargeError(f"{what} has more jumps than can be numbered; raise tol, {hint}")
        for name in GROWING:  # one at a time, so that there are never two whole stores
            self.store = self.store.widened(name, states, edges)

    def _enter_matrix(self) -> None:
        starts, ends, rates = arrays(self.process.matrix)
        size = len(self.add(np.arange(len(starts) - 1)[:, None]))
        self._reserve(size, len(ends))
        store = self.store
        store.spans[:size, 0], store.spans[:size, 1] = starts[:-1], starts[1:]
        store.ends[: len(ends)], store.rates[: len(ends)], store.counters[EDGES] = (
            ends,
            rates,
            len(ends),
        )
        store.status[:size][~np.isin(store.status[:size], (ENDED, ARRIVED))] = EXPANDED


@cache
def _no_slopes(width: int) -> Floats:
    return np.tile(np.append(np.zeros(3), np.full(search.BINS, np.nan)), (width, 1))
