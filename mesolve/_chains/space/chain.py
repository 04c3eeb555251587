"""A truncated chain: the rates among some states, and those that leave them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from mesolve._chains.space.rows import by_range, extent, with_vanishing
from mesolve._chains.space.states import StateSpace
from mesolve._chains.space.store import ARRIVED, ENDED, Ids, Store
from mesolve._linalg.graph import band_order, row_sums
from mesolve._linalg.jit import borrowing
from mesolve._linalg.vanishing import PACE, Vanishing
from mesolve._support.arrays import Bools, Floats, Ints

_FEW_VALUES = 8  # a variable with no more is a switch, and adds no dimension


@dataclass(eq=False)
class Chain:
    space: StateSpace
    ids: Ids
    states: Ints
    rates: sparse.csr_array  # from row to column, with no diagonal
    exit: Floats  # to states that have ended
    arrive: Floats  # to the target
    frontier: Ids  # the states that are one jump outside
    crossings: sparse.csr_array  # the rates from each state to each of those
    vanishing: Bools  # the states that a jump of random size passes through, in no time

    @staticmethod
    def of(space: StateSpace, ids: Ids, for_solves: bool = True) -> "Chain":
        """On these expanded states, in an order that suits linear solves, or else products."""
        if space.process.matrix is None:
            states = space.states(ids)
            phases = space.phase(ids)
            order = (
                with_vanishing(states, phases, for_solves)
                if phases.any()
                else by_range(states, for_solves)
            )
            return Chain.ordered(space, ids.take(order), states.take(order, 0))
        chain = Chain.ordered(space, np.sort(ids))
        return Chain.ordered(space, chain.ids[band_order(chain.rates)]) if len(ids) else chain

    @staticmethod
    def ordered(space: StateSpace, ids: Ids, states: Ints | None = None) -> "Chain":
        spans = space.spans(ids)
        most, stops = int(spans[:, 1].sum() - spans[:, 0].sum()), np.zeros((2, len(ids)))
        inner, outer, frontier = (
            _room(len(ids), most),
            _room(len(ids), most),
            np.empty(most, np.int32),
        )
        frontier = frontier[: _assemble(space.store, ids, inner, outer, stops, frontier)].copy()
        inner, outer = ((v[: p[-1]], i[: p[-1]], p) for v, i, p in (inner, outer))
        rates = sparse.csr_array(inner, shape=(len(ids), len(ids)))
        crossings = sparse.csr_array(outer, shape=(len(ids), len(frontier)))
        if space.phases or len({jump.change for jump in space.process.jumps}) < len(
            space.process.jumps
        ):
            rates.sum_duplicates()
        states = space.states(ids) if states is None else states
        chain = Chain(
            space, ids, states, rates, stops[0], stops[1], frontier, crossings, space.phase(ids) > 0
        )
        if chain.vanishing.any():
            paces = chain.paces
            del chain.out, chain.leak
            stops *= paces
            for matrix in (rates, crossings):
                matrix.data *= np.repeat(paces, np.diff(matrix.indptr))
        return chain

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def whole(self) -> bool:
        return not len(self.frontier)

    @cached_property
    def extent(self) -> tuple[Ints, Ints]:
        return extent(self.states)

    @property
    def wide(self) -> Bools:
        """The variables that range widely."""
        return np.asarray(self.extent[1] - self.extent[0] >= _FEW_VALUES)

    @cached_property
    def dimension(self) -> int:
        """The number of those that are independent."""
        wide = self.space.process.directions[:, self.wide]
        return max(int(np.linalg.matrix_rank(wide)) if wide.size else 0, 1)

    @cached_property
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
        if len(self._places) < len(self.space):
            del self._places
        return self._places.take(ids).astype(np.int64)

    @cached_property
    def _places(self) -> Ids:
        places = np.full(len(self.space), -1, np.int32)
        places[self.ids] = np.arange(len(self), dtype=np.int32)
        return places

    def carried(self, ids: Ids, values: Floats) -> Floats:
        """Values on other states, as values on these, with 0 for the new ones."""
        everywhere = np.zeros(len(self.space))
        everywhere[ids] = values
        return everywhere.take(self.ids)


Compressed = tuple[Floats, Ids, Ids]  # data, indices and pointers


def _room(rows: int, entries: int) -> Compressed:
    return np.empty(entries), np.empty(entries, np.int32), np.zeros(rows + 1, np.int32)


@borrowing
def _assemble(
    store: Store, ids: Ids, inner: Compressed, outer: Compressed, stops: Floats, frontier: Ids
) -> int:
    """Sort the jumps by where they end, in one pass, and give the size of the frontier.

    Meanwhile a state's mark is its place in the chain from 1, or in the frontier from -1.
    """
    marks, ends, size = store.marks, store.ends, len(ids)
    within = crossing = known = 0
    for row in range(size):
        marks[ids[row]] = row + 1
    for row in range(size):
        for edge in range(store.spans[ids[row], 0], store.spans[ids[row], 1]):
            end, rate = np.uint32(ends[edge]), store.rates[edge]
            if marks[end] == row + 1:  # a size of 0
                continue
            if marks[end] > 0:
                inner[0][within], inner[1][within] = rate, marks[end] - 1
                within += 1
            elif store.status[end] >= ENDED:
                stops[int(store.status[end] == ARRIVED), row] += rate
            else:
                if not marks[end]:
                    frontier[known], marks[end] = end, -1 - known
                    known += 1
                outer[0][crossing], outer[1][crossing] = rate, -1 - marks[end]
                crossing += 1
        inner[2][row + 1], outer[2][row + 1] = within, crossing
    for row in range(size):
        marks[ids[row]] = 0
    for row in range(known):
        marks[frontier[row]] = 0
    return known
