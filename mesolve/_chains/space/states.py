"""The states of a process. Each is found, and has its rates evaluated, only once."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mesolve._chains.space import search
from mesolve._chains.space.search import (
    ARRIVED,
    EDGES,
    ENDED,
    EXPANDED,
    FOUND,
    HEAD,
    STATES,
    TAIL,
    Ids,
    Queue,
    Routine,
    Rules,
    Store,
)
from mesolve._linalg.graph import arrays
from mesolve._models.expression import ONE, TIME, ZERO, Expression
from mesolve._models.process import LARGEST, Process
from mesolve._models.program import compiled
from mesolve._support.arrays import Floats, Ints
from mesolve._support.budget import Budget
from mesolve._support.errors import TooLargeError
from mesolve._support.progress import progress

_REMEMBERED = 1e7  # bytes; a larger store would hold much memory, and save little of a solve
_remembered: tuple[object, Store] | None = None  # for the next point of a sweep or a fit
_BY_STATE, _BY_EDGE = ("states", "status", "spans", "marks"), ("ends", "rates", "jumps")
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
        jumps, self._width = process.jumps, len(process.variables)
        stops = tuple((stop or ZERO).bind(process.parameters) for stop in (target, process.until))
        parts = [j.rate for j in jumps], exists or [ONE] * len(jumps), [j.fan or ONE for j in jumps]
        self._code = compiled(tuple(part for group in parts for part in group), process.variables)
        self._rules = Rules(
            _routine(stops, process),
            Routine(self._code.instructions, np.zeros(0), self._code.results),
            process.changes,
            np.array([2 if jump.fan else 1 for jump in jumps], np.int64),
            exists is None,
        )
        self._structure = process.variables, stops, [(j.change, j.fan) for j in jumps]
        remembered = _remembered if budget.max_memory > 10 * _REMEMBERED else None
        if process.matrix is None and remembered and remembered[0] == self._structure:
            self.store = remembered[1].copy()
        else:
            self.store = _empty(self._width)
        self.set_time(0.0)
        if process.matrix is not None:
            self._enter_matrix()

    def __len__(self) -> int:
        return int(self.store.counters[STATES])

    def set_time(self, time: float) -> None:
        """Have the rates evaluated again, as each state is next needed."""
        registers = self._code.registers({**self.process.parameters, TIME: time})
        self._rules = self._rules._replace(jumps=self._rules.jumps._replace(registers=registers))
        status = self.store.status[: len(self)]
        status[status < ENDED] = FOUND

    def add(self, states: Ints) -> Ids:
        """The numbers of these states."""
        self._reserve(len(self) + len(states), 0)
        ids = np.empty(len(states), np.int32)
        search.identify(self.store, self._rules.stops, np.ascontiguousarray(states, np.int64), ids)
        return ids

    def states(self, ids: Ids) -> Ints:
        return self.store.states.take(ids, 0)

    def status(self, ids: Ids) -> NDArray[np.int8]:
        return self.store.status.take(ids)

    def spread(
        self,
        kept: Ids,
        seeds: Ids,
        count: float,
        weights: Floats | None = None,
        horizon: float = math.inf,
        upper: Ints | None = None,
        slopes: Floats | None = None,
    ) -> Ids:
        """The kept states, the seeds, and up to ``count`` that the seeds lead to, nearest first.

        All are distinct. Those that cannot be expanded are left out. With ``weights`` for the
        seeds, a state is taken only if its own is guessed to be 1 or more. No variable passes
        ``upper``.
        """
        given, before = len(kept) + len(seeds), int(self.store.counters[EDGES])
        most, counters = int(min(given + count, 2**31 - 1)), self.store.counters
        room = 0 if weights is None else most - len(kept) + 1
        queue = Queue(
            _resized(np.concatenate([kept, seeds]), min(most, given + 2**20), given),
            _resized(np.zeros(0) if weights is None else weights, room, len(seeds)),
            _resized(np.arange(len(seeds), dtype=np.int32), room, len(seeds)),
            _resized(
                np.tile(np.repeat([1.0, 0.0], self._width), (len(seeds), 1)), room, len(seeds)
            ),
            _no_slopes(self._width) if slopes is None else slopes,
        )
        upper = np.full(self._width, LARGEST) if upper is None else upper
        scratch = (
            np.zeros(self._width + len(self.process.jumps), np.int64),
            np.zeros((4, self._width)),
        )
        self.store.marks[queue.ids[:given]] = np.arange(1, given + 1, dtype=np.int32)
        counters[HEAD], counters[TAIL], status = 0, given, search.PAUSED
        try:
            with progress("finding states") as advance:
                while status != search.DONE:
                    done, limits = counters[HEAD], (len(kept), most, horizon, upper)
                    status = search.spread(self.store, self._rules, queue, *limits, scratch)
                    advance(counters[HEAD] - done)
                    if status == search.FULL:
                        needed = int(scratch[0][self._width :].sum()) + self._longest_row
                        # Each copy costs as much as a search, so a large one makes room at once.
                        factor = np.clip(1.1 * most / len(self), 2, 5) if count < 2**31 else 2
                        self._reserve(len(self) + needed, counters[EDGES] + needed, factor)
                        if counters[TAIL] + needed > len(queue.ids):
                            length = min(most, 2 * len(queue.ids) + needed)
                            queue = queue._replace(ids=_resized(queue.ids, length, counters[TAIL]))
        finally:
            ids = queue.ids[: counters[TAIL]]
            self.store.marks[ids] = 0
        if counters[EDGES] > before and sum(array.nbytes for array in self.store) <= _REMEMBERED:
            global _remembered
            _remembered = self._structure, self.store.copy()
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
                distances = distance(self.states(piece))
                if distances.min() <= 0:
                    return np.unique(np.concatenate(pieces))
                if distances.min() < least:
                    gain, least, most = least - distances.min(), distances.min(), most - count - 300
                    best = piece[np.argmin(distances)]
                    count *= 2 if self._width == 1 and gain < least else 1
                    continue
            if len(piece) <= count and best == source:
                break
            best = source if len(piece) <= count else best  # from a dead end, start afresh
            count, most = 2 * count, most - count
        return None

    @property
    def _longest_row(self) -> int:
        spans = self.store.spans[: len(self)]
        return int((spans[:, 1] - spans[:, 0]).max(initial=0))

    def _reserve(self, states: int, edges: int, factor: float = 2) -> None:
        store, known, linked = self.store, len(self), int(self.store.counters[EDGES])
        states, edges = (
            max(wanted, int(factor * used)) if wanted > held else held
            for wanted, used, held in (
                (states, known, len(store.status)),
                (edges, linked, len(store.ends)),
            )
        )
        what = f"a chain of more than {known:,} states"
        hint = "or limit the variables, if they grow without bound"
        self.budget.check_memory(states * (30.0 + 8 * self._width) + 16.0 * edges, what, hint)
        if max(states, edges) >= 2**31:
            raise TooLargeError(f"{what} has more jumps than can be numbered; raise tol, {hint}")
        self.store = store._replace(
            **{name: _resized(getattr(store, name), states, known) for name in _BY_STATE},
            **{name: _resized(getattr(store, name), edges, linked) for name in _BY_EDGE},
        )
        if states > len(store.status):
            table = np.full(1 << (3 * states // 2).bit_length(), -1, np.int32)
            self.store = self.store._replace(table=table)
            search.rehash(self.store)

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


def _routine(expressions: tuple[Expression, ...], process: Process) -> Routine:
    code = compiled(expressions, process.variables)
    return Routine(code.instructions, code.registers(process.parameters), code.results)


def _no_slopes(width: int) -> Floats:
    return np.tile(np.append(np.zeros(3), np.full(search.BINS, np.nan)), (width, 1))


def _empty(width: int) -> Store:
    states, edges = 128, 512
    return Store(
        np.full(4 * states, -1, np.int32),
        np.empty((states, width), np.int64),
        np.empty(states, np.int8),
        np.empty((states, 2), np.int32),
        np.empty(states, np.int32),
        np.empty(edges, np.int32),
        np.empty(edges),
        np.empty(edges, np.int32),
        np.zeros(4, np.int64),
    )


def _resized(array: NDArray[Any], length: int, used: int) -> NDArray[Any]:
    if length == len(array):
        return array
    result = np.empty((length, *array.shape[1:]), array.dtype)
    result[: min(used, length)] = array[: min(used, length)]
    return result
