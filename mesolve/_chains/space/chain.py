"""A truncated chain: the rates among some states, and those that leave them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mesolve._chains.space.rows import Extent, by_range, extent, with_vanishing
from mesolve._chains.space.states import StateSpace
from mesolve._chains.space.store import AHEAD, ARRIVED, ENDED, Ids
from mesolve._linalg.graph import band_order, row_sums
from mesolve._linalg.jit import borrowing
from mesolve._linalg.lanes import prefetch
from mesolve._linalg.team import Member, together
from mesolve._linalg.vanishing import PACE, Vanishing
from mesolve._support.arrays import Bools, Floats, Ints

_FEW_VALUES = 8  # a variable with no more is a switch, and adds no dimension


@dataclass(eq=False)
class Chain:
    space: StateSpace
    ids: Ids
    rates: sparse.csr_array  # from row to column, with no diagonal
    exit: Floats  # to states that have ended
    arrive: Floats  # to the target
    frontier: Ids  # the states that are one jump outside
    crossings: sparse.csr_array  # the rates from each state to each of those
    vanishing: Bools  # the states that a jump of random size passes through, in no time
    _places: Ids

    @staticmethod
    def of(space: StateSpace, ids: Ids, for_solves: bool = True) -> "Chain":
        """On these expanded states, in an order that suits linear solves, or else products."""
        if space.process.matrix is None:
            states, phases = space.states(ids), space.phase(ids)
            bounds = extent(states)
            order = (
                with_vanishing(states, phases, for_solves)
                if phases.any()
                else by_range(states, for_solves, bounds)
            )
            ids = ids.take(order)
            del states, order
            chain = Chain.ordered(space, ids)
            chain.extent = bounds
            if for_solves:  # which spares iteration a sorted copy
                chain.rates.sort_indices()
            return chain
        chain = Chain.ordered(space, np.sort(ids))
        return Chain.ordered(space, chain.ids[band_order(chain.rates)]) if len(ids) else chain

    @staticmethod
    def ordered(space: StateSpace, ids: Ids) -> "Chain":
        spans, size, store = space.spans(ids), len(ids), space.store
        places, stops = (
            _places(space, ids),
            np.zeros((2, size if space.target or space.process.until else 0)),
        )
        half, most = (int(own[:, 1].sum() - own[:, 0].sum()) for own in (spans[: size // 2], spans))
        inner, outer = _room(size, most), _room(size, most)
        jumps = spans, store.ends, store.rates, store.status
        together(_assemble, (jumps, places, half, inner, outer, stops), most, 10 * most)
        inner, outer = (_joined(halves, half) for halves in (inner, outer))
        frontier = _numbered(outer[1], len(space))
        rates = sparse.csr_array(inner, shape=(size, size))
        crossings = sparse.csr_array(outer, shape=(size, len(frontier)))
        if space.phases or len({jump.change for jump in space.process.jumps}) < len(
            space.process.jumps
        ):
            rates.sum_duplicates()
        exit, arrive = stops if stops.size else np.broadcast_to(0.0, (2, size))
        vanishing = space.phase(ids) > 0
        chain = Chain(space, ids, rates, exit, arrive, frontier, crossings, vanishing, places)
        if chain.vanishing.any():
            paces = chain.paces
            del chain.out
            stops *= paces[: stops.shape[1]]
            for matrix in (rates, crossings):
                matrix.data *= np.repeat(paces, np.diff(matrix.indptr))
        return chain

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def states(self) -> Ints:
        return self.space.states(self.ids)

    @property
    def whole(self) -> bool:
        return not len(self.frontier)

    @cached_property
    def extent(self) -> Extent:
        return extent(self.space.states(self.ids))

    @property
    def wide(self) -> Bools:
        """The variables that range widely."""
        return np.asarray(self.extent[1] - self.extent[0] >= _FEW_VALUES)

    @cached_property
    def dimension(self) -> int:
        """The number of those that are independent."""
        wide = self.space.process.directions[:, self.wide]
        return max(int(np.linalg.matrix_rank(wide)) if wide.size else 0, 1)

    @property
    def leak(self) -> Floats:
        """Each state's rate of leaving the truncation."""
        return row_sums(self.crossings)

    @cached_property
    def out(self) -> Floats:
        return row_sums(self.rates) + self.exit + self.arrive + self.leak

    @property
    def fastest(self) -> float:
        """The largest rate of leaving a tangible state."""
        return float(self.out.max(initial=0, where=~self.vanishing))

    @property
    def paces(self) -> Floats:
        """The factors by which the stored chances of vanishing states become rates."""
        return np.where(self.vanishing, PACE * max(self.fastest, 1.0), 1.0)

    @cached_property
    def sinks(self) -> Floats:
        """The rates of ending, of leaking, and of arriving if there is a target."""
        return np.column_stack([self.exit, self.leak, self.arrive][: 2 + bool(self.space.target)])

    def edges(self) -> tuple[Ints, Ints]:
        """For each stored jump, the place of its source, and its own in the store."""
        first, last = self.space.spans(self.ids).T
        counts = last - first
        edges = np.repeat(last - np.cumsum(counts), counts) + np.arange(counts.sum())
        return np.repeat(np.arange(len(self)), counts), edges

    def with_rates(self, table: Floats) -> tuple[sparse.csr_array, Floats, NDArray[np.int8]]:
        """The rates and the sinks, if each jump had the rate ``table[jump, state]``.

        Also, by jump and state, the highest status of the states that it leads to, or -1.
        """
        spans, size, store = self.space.spans(self.ids), len(self), self.space.store
        inner = _room(size, int(spans[:, 1].sum() - spans[:, 0].sum()))
        sinks = np.zeros((size, 2 + bool(self.space.target)))
        fates = np.full(table.shape, -1, np.int8)
        jumps = spans, store.ends, store.jumps, store.shares, store.status
        _tabulate(jumps, self._places_now, table, inner, sinks, fates)
        return sparse.csr_array(inner, shape=(size, size)), sinks, fates

    @cached_property
    def passing(self) -> Vanishing | None:
        return Vanishing(self.rates, self.sinks, self.vanishing) if self.vanishing.any() else None

    def tangible(self, weights: Floats) -> tuple[Ints, Floats]:
        """The states and their weights, without the vanishing ones."""
        real = ~self.vanishing
        return (self.states, weights) if real.all() else (self.states[real], weights[real])

    def filled(self, weights: Floats) -> Floats:
        """With the weights of the vanishing states made to match the flow through them."""
        return self.passing.filled(weights, self.rates) if self.passing else weights

    def flux(self, weights: Floats) -> Floats:
        """The boundary flux: what flows to each state of the frontier."""
        flux: Floats = weights @ self.crossings
        return flux

    def log_flux(self, logs: Floats) -> Floats:
        """The same in logarithms, for weights beyond the range of floats."""
        crossings, flux = self.crossings, np.full(len(self.frontier), -np.inf)
        terms = np.repeat(logs, np.diff(crossings.indptr)) + np.log(crossings.data)
        np.logaddexp.at(flux, crossings.indices, terms)
        return flux

    def places(self, ids: Ids) -> Ints:
        """Where these states stand in the chain, or -1."""
        return self._places_now.take(ids).astype(np.int64)

    @property
    def _places_now(self) -> Ids:
        if len(self._places) < len(self.space):
            self._places = _places(self.space, self.ids)
        return self._places

    def carried(self, ids: Ids, values: Floats) -> Floats:
        """Values on other states, as values on these, with 0 for the new ones."""
        everywhere = np.zeros(len(self.space))
        everywhere[ids] = values
        return everywhere.take(self.ids)


Compressed = tuple[Floats, Ids, Ids]  # data, indices and pointers


def _places(space: StateSpace, ids: Ids) -> Ids:
    places = np.full(len(space), -1, np.int32)
    places[ids] = np.arange(len(ids), dtype=np.int32)
    return places


def _room(rows: int, entries: int) -> Compressed:
    return np.empty(entries), np.empty(entries, np.int32), np.zeros(rows + 1, np.int32)


def _joined(halves: Compressed, begin: int) -> Compressed:
    """Close the gap before the second half of the rows, whose entries are from ``begin`` on."""
    (values, indices, pointers), middle = halves, (len(halves[2]) - 1) // 2
    if gap := begin - pointers[middle]:
        for entries in (values, indices):
            entries[begin - gap : pointers[-1] - gap] = entries[begin : pointers[-1]]
        pointers[middle + 1 :] -= gap
    return values[: pointers[-1]], indices[: pointers[-1]], pointers


def _numbered(ends: Ids, known: int) -> Ids:
    """The distinct states in the order in which they come. Each end becomes its place in that."""
    places, own = np.empty(known, np.int32), np.arange(len(ends), dtype=np.int32)
    places[ends[::-1]] = own[::-1]
    distinct: Ids = ends[places.take(ends) == own]
    places[distinct] = own[: len(distinct)]
    ends[:] = places.take(ends)
    return distinct


@borrowing
def _assemble(
    jumps: tuple[Ids, Ids, Floats, NDArray[np.int8]],
    places: Ids,
    half: int,
    inner: Compressed,
    outer: Compressed,
    stops: Floats,
    member: Member,
) -> None:
    """Sort the jumps by where they end. The second part has room from the entry ``half`` on."""
    (spans, ends, rates, status), size = jumps, len(jumps[0])
    for part in range(member[0], member[1]):
        within = crossing = np.uint32(half * part)
        for row in range(size * part // 2, size * (part + 1) // 2):
            if row + AHEAD < size:
                first, last = spans[row + AHEAD, 0], spans[row + AHEAD, 1] - 1
                prefetch(ends, first), prefetch(ends, last)
                prefetch(rates, first), prefetch(rates, last)
                soon = row + AHEAD // 2
                for edge in range(np.uint32(spans[soon, 0]), np.uint32(spans[soon, 1])):
                    prefetch(places, ends[edge])
            for edge in range(np.uint32(spans[row, 0]), np.uint32(spans[row, 1])):
                end, rate = np.uint32(ends[edge]), rates[edge]
                if places[end] >= 0:
                    inner[0][within], inner[1][within] = rate, places[end]
                    within += places[end] != row  # a jump may have the size 0
                elif status[end] >= ENDED:
                    stops[np.int64(status[end] == ARRIVED), row] += rate
                else:
                    outer[0][crossing], outer[1][crossing] = rate, end
                    crossing += True
            inner[2][row + 1], outer[2][row + 1] = within, crossing


@borrowing
def _tabulate(
    jumps: tuple[Ids, Ids, NDArray[np.integer], Floats, NDArray[np.int8]],
    places: Ids,
    table: Floats,
    inner: Compressed,
    sinks: Floats,
    fates: NDArray[np.int8],
) -> None:
    (spans, ends, kinds, shares, status), within = jumps, np.uint32(0)
    for row in range(len(spans)):
        for edge in range(np.uint32(spans[row, 0]), np.uint32(spans[row, 1])):
            end, kind = np.uint32(ends[edge]), np.uint32(kinds[edge])
            rate = table[kind, row] * (shares[edge] if len(shares) else 1.0)
            fates[kind, row] = max(fates[kind, row], status[end])
            if places[end] < 0:
                sinks[row, (status[end] < ENDED) + 2 * (status[end] == ARRIVED)] += rate
            elif places[end] != row:
                inner[0][within], inner[1][within] = rate, places[end]
                within += True
        inner[2][row + 1] = within
