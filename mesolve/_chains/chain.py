"""A truncated chain, assembled from the jumps of its states."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mesolve._chains import walk
from mesolve._chains.walk import ARRIVED, ENDED
from mesolve._linalg.jit import kernel
from mesolve._support.arrays import Floats, Ints


@dataclass(frozen=True)
class Chain:
    """A truncated chain. Its first states are the seeds that have not ended, in their order."""

    states: Ints
    rates: sparse.csr_array  # from row to column, with no diagonal
    exit: Floats  # to states that have ended
    arrive: Floats  # to the target
    leak: Floats  # to the frontier: states that are known, but not solved for
    frontier: Ints
    crossings: tuple[Ints, Ints, Floats]  # the jumps to the frontier: from, to, rate

    def __len__(self) -> int:
        return len(self.states)

    @cached_property
    def start(self) -> Floats:
        return np.eye(1, len(self)).ravel()

    @property
    def whole(self) -> bool:
        return not len(self.frontier)

    def flux(self, weights: Floats) -> Floats:
        """What flows to each state of the frontier."""
        sources, ends, rates = self.crossings
        return np.bincount(ends, weights[sources] * rates, len(self.frontier)).astype(np.float64)

    def pressure(self, weights: Floats) -> Floats:
        """The weight next to each state of the frontier, which does not depend on any rate."""
        sources, ends, _ = self.crossings
        return np.bincount(ends, weights[sources], len(self.frontier)).astype(np.float64)


def assemble(
    states: Ints,
    kinds: NDArray[Any],
    rows: NDArray[Any],
    frontier: Ints,
    starts: Ints,
    ends: NDArray[Any],
    rates: Floats,
) -> Chain:
    """Sort the jumps of ``rows`` by the kind of state in which they end."""
    size = len(rows)
    place = np.full(len(kinds), -1, np.int32)
    place[rows] = np.arange(size, dtype=np.int32)
    arrays = starts.astype(np.int64, copy=False), ends.astype(np.int32, copy=False), rates
    values, columns = np.empty(len(ends)), np.empty(len(ends), np.int32)
    pointers, outside = np.zeros(size + 1, np.int32), np.empty(len(ends), np.int64)
    count = _split(place, *arrays, (values, columns, pointers), outside)
    outside = outside[: len(ends) - count]
    matrix = sparse.csr_array((values[:count], columns[:count], pointers), shape=(size, size))
    matrix.sum_duplicates()
    sources = np.searchsorted(starts, outside, "right") - 1
    ends, rates = ends[outside], rates[outside]
    ended, arrived = kinds[ends] == ENDED, kinds[ends] == ARRIVED
    leaks = ~(ended | arrived)
    exit, arrive, leak = (
        np.bincount(sources, rates * mask, size).astype(np.float64, copy=False)
        for mask in (ended, arrived, leaks)
    )
    crossings = sources[leaks], np.searchsorted(frontier, ends[leaks]), rates[leaks]
    return Chain(states.take(rows, 0), matrix, exit, arrive, leak, states[frontier], crossings)


@kernel
def _split(
    place: walk.Ids,
    starts: Ints,
    ends: walk.Ids,
    rates: Floats,
    inner: tuple[Floats, walk.Ids, walk.Ids],
    outside: Ints,
) -> int:
    """Fill CSR arrays with the jumps to states that have a place, and list the other jumps.

    One pass, since a large build spends its time on fresh memory.
    """
    (values, columns, pointers), count = inner, 0
    for row in range(len(starts) - 1):
        for edge in range(starts[row], starts[row + 1]):
            if place[ends[edge]] < 0:
                outside[edge - count] = edge
            else:
                values[count], columns[count] = rates[edge], place[ends[edge]]
                count += 1
        pointers[row + 1] = count
    return count
