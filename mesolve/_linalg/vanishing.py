"""Vanishing states, which a chain passes through in no time, and in no cycle.

Their rates are the chances of each way on, times a pace so fast that the time they take is below
rounding. GTH elimination needs no more than that. Steps in time instead drain them after each jump.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mesolve._linalg.graph import Indices, Rows, arrays, classes, row_sums
from mesolve._linalg.jit import borrowing, inline
from mesolve._support.arrays import Bools, Floats, Ints
from mesolve._support.budget import Budget

PACE = 2.0**80  # beside the fastest tangible state


class Drain(NamedTuple):
    """The vanishing states in the order of the flow, and for each the chances of where it leads."""

    order: Indices
    starts: Indices
    ends: Indices
    chances: Floats


class Vanishing:
    """For the ``chosen`` states of a chain with ``rates`` between states, and into ``sinks``."""

    def __init__(self, rates: sparse.csr_array, sinks: Floats, chosen: Bools) -> None:
        self.chosen, order = chosen, np.flatnonzero(chosen)
        order = order[np.argsort(-classes(rates[order][:, order]))]
        rows = rates[order]
        self._paces = row_sums(rows) + sinks[order].sum(axis=1)
        starts, ends, values = arrays(rows)
        chances = values / np.repeat(self._paces, np.diff(starts))
        self.drain = Drain(order.astype(np.uint32), starts, ends, chances)
        self._fates = np.zeros(sinks.shape)  # the chance of each sink, before a tangible state
        self._fates[order] = sinks[order] / self._paces[:, None]
        _pull(self.drain, self._fates)

    def tangible(self, rates: sparse.csr_array, sinks: Floats) -> tuple[sparse.csr_array, Floats]:
        """Only the rows of tangible states, with the sinks that they reach by way of the others."""
        kept = sparse.csr_array(sparse.diags_array(1.0 * ~self.chosen) @ rates)
        return kept, sinks * ~self.chosen[:, None] + kept @ self._fates

    def filled(self, weights: Floats, rates: sparse.csr_array) -> Floats:
        """With the weights that the flow from the tangible states keeps in the others."""
        filled = weights * ~self.chosen
        flows = filled @ rates
        _push(self.drain, flows)
        filled[self.drain.order] = flows[self.drain.order] / self._paces
        return filled

    def pulled(self, values: Floats) -> Floats:
        """With the mean of the values where each vanishing state leads added to its own."""
        column = values[:, None].copy()
        _pull(self.drain, column)
        return column[:, 0]

    def eliminated(self, rates: sparse.csr_array, budget: Budget) -> sparse.csr_array:
        """From `tangible` rows, the rates of going straight to where each way ends."""
        places, size = np.full(len(self.chosen), -1), len(self.chosen)
        places[self.drain.order] = np.arange(len(self.drain.order))
        ways = np.ones((size, 1)) * ~self.chosen[:, None]
        _pull(self.drain._replace(chances=np.ones(len(self.drain.ends))), ways)
        count = float(ways[rates.indices].sum())
        budget.check_memory(40 * count, f"listing {count:.2g} jumps between {size:,} states")
        out = np.empty(int(count)), np.empty(int(count), np.int32), np.zeros(size + 1, np.int64)
        room = len(self.drain.ends) + rates.nnz
        _follow(arrays(rates), self.drain, places, np.empty(room, np.int64), np.empty(room), out)
        direct = sparse.csr_array(
            (out[0][: out[2][-1]], out[1][: out[2][-1]], out[2]), (size, size)
        )
        direct.sum_duplicates()
        direct.eliminate_zeros()
        return direct


@inline
def drained(drain: Drain, x: Floats, offset: int, least: float) -> None:
    """Pass on what the vanishing states hold, unless it is under ``least``."""
    for row in range(len(drain.order)):
        at = np.uint64(offset) + drain.order[row]
        held, x[at] = x[at], 0.0
        if abs(held) > least:
            for edge in range(np.uint64(drain.starts[row]), np.uint64(drain.starts[row + 1])):
                x[np.uint64(offset) + drain.ends[edge]] += held * drain.chances[edge]


@borrowing
def _push(drain: Drain, flows: Floats) -> None:
    for row in range(len(drain.order)):
        for edge in range(drain.starts[row], drain.starts[row + 1]):
            flows[drain.ends[edge]] += flows[drain.order[row]] * drain.chances[edge]


@borrowing
def _pull(drain: Drain, values: Floats) -> None:
    for row in range(len(drain.order) - 1, -1, -1):
        for edge in range(drain.starts[row], drain.starts[row + 1]):
            for column in range(values.shape[1]):
                values[drain.order[row], column] += (
                    drain.chances[edge] * values[drain.ends[edge], column]
                )


@borrowing
def _follow(
    rows: Rows,
    drain: Drain,
    places: Ints,
    pending: Ints,
    flows: Floats,
    out: tuple[Floats, NDArray[np.int32], Ints],
) -> None:
    (starts, ends, rates), count = rows, 0
    for source in range(len(places)):
        top = 0
        for edge in range(starts[source], starts[source + 1]):
            pending[top], flows[top], top = ends[edge], rates[edge], top + 1
        while top:
            top -= 1
            state, flow, row = pending[top], flows[top], places[pending[top]]
            if row < 0 and state != source:
                out[0][count], out[1][count], count = flow, state, count + 1
            for edge in range(drain.starts[row], drain.starts[row + 1] * (row >= 0)):
                pending[top], flows[top], top = (
                    drain.ends[edge],
                    flow * drain.chances[edge],
                    top + 1,
                )
        out[2][source + 1] = count
