"""The order in which states are eliminated, and the fill that it causes.

The communicating classes go one after another, and nothing fills in between them. So a chain with
a direction that never reverses is solved level by level, at the cost of its levels alone.
"""

import math
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from mesolve._linalg.graph import Indices, Rows, arrays, band_order, classes
from mesolve._linalg.jit import borrowing
from mesolve._support.arrays import Ints
from mesolve._support.budget import Budget

BYTES = 20  # for each entry of fill
_NARROW = 24  # in a band this narrow, a better order would cost more to find than it saves


class Levels:
    """The classes of a chain in the order of its flow, and the states of each as they were given.

    ``width`` is that of the band within classes, and ``largest`` the size of the largest.
    """

    def __init__(self, rates: sparse.csr_array, labels: Ints | None = None) -> None:
        self.rates, self.labels = rates, classes(rates) if labels is None else labels
        sizes = np.bincount(self.labels)[::-1]
        self.blocks, self.largest = np.concatenate([[0], np.cumsum(sizes)]), int(sizes.max())
        self.place = self.placed(np.arange(len(self.labels)))
        self.width = self._width(self.place)

    def _width(self, place: Indices) -> int:
        nothing = np.zeros(0, np.int64), np.zeros(0, np.uint32)
        return _link(arrays(self.rates), self.labels, place, *nothing)

    def links(self, place: Indices) -> tuple[Ints, Indices]:
        """For each place, the earlier ones of its class that a jump links it to."""
        rows, counts = arrays(self.rates), np.zeros(len(place) + 2, np.int64)
        links = np.empty(self.rates.nnz, np.uint32)
        _link(rows, self.labels, place, counts[2:], links[:0])
        starts = counts.cumsum(out=counts)
        _link(rows, self.labels, place, starts[1:], links)
        return starts[:-1], links[: starts[-1]]

    @cached_property
    def section(self) -> int:
        """The width of the band in the best order, which cuts the chain where it is thinnest."""
        if self.width <= max(3 * math.sqrt(self.largest), _NARROW):
            return self.width
        return min(self.width, self._width(self.placed(band_order(self.rates))))

    @property
    def flat(self) -> bool:
        """Whether the band is as narrow as that of a plane lattice, which keeps the fill modest."""
        return self.width <= max(3 * math.sqrt(self.largest), _NARROW)

    @property
    def least_fill(self) -> float:
        """About the least that any order leaves, for each state."""
        return 10 * self.section**2 / len(self.labels)

    def placed(self, order: Ints) -> Indices:
        """The place of each state, with this order within classes."""
        place = np.empty(len(order), np.uint32)
        _places(order, self.labels, self.blocks[-2::-1].copy(), place)
        return place


class Plan:
    """The order of elimination, and its cost: ``fill`` entries and ``work`` updates.

    Counting stops once the fill passes ``most``.
    """

    def __init__(self, levels: Levels, most: float) -> None:
        self.labels, self.blocks = levels.labels, levels.blocks
        self.place, self.earlier = levels.place, levels.links(levels.place)
        if levels.width > _NARROW:
            self.place = levels.placed(np.argsort(_minimum_degree(self.earlier)[levels.place]))
            self.earlier = levels.links(self.place)
        self.parent, self._counts = (
            np.full(len(self.place), -1),
            np.zeros(len(self.place), np.int64),
        )
        _tree(*self.earlier, float(most), self.parent, self.parent.copy(), self._counts)
        self.fill, self.widest = float(self._counts.sum()), int(self._counts.max())
        self.work = float(np.square(self._counts, dtype=np.float64).sum() / 2)

    @staticmethod
    def within(levels: Levels, budget: Budget) -> "Plan":
        """A plan that the budget allows, or else its refusal."""
        plan, size = Plan(levels, budget.max_memory / BYTES), len(levels.labels)
        what = f"solving a chain of {size:,} states"
        budget.check_memory(BYTES * plan.fill + 200.0 * size + 60.0 * levels.rates.nnz, what)
        budget.check_work(plan.work, what)
        return plan

    @cached_property
    def pattern(self) -> tuple[Ints, Indices]:
        """For each place, the later places to which it is linked when its turn comes."""
        starts = np.concatenate([[0], np.cumsum(self._counts)])
        indices, seen = np.empty(starts[-1], np.uint32), np.full(len(self.parent), -1)
        _pattern(*self.earlier, self.parent, starts.copy(), seen, indices)
        return starts, indices


def _minimum_degree(earlier: tuple[Ints, Indices]) -> Ints:
    """The rank of each place in an order that leaves little fill."""
    size = len(earlier[0]) - 1
    half = sparse.csr_array((np.ones(len(earlier[1]), bool), *earlier[::-1]), shape=(size, size))
    links = sparse.csr_array(half + half.T)
    # Hubs go last: they would make the search quadratic.
    hubs = np.diff(links.indptr) > 5 * math.sqrt(size)
    ranks = np.arange(size, 2 * size)
    if not hubs.all():
        links = links[~hubs][:, ~hubs] if hubs.any() else links
        # SciPy offers SuperLU's order only with factors, so ask for empty ones.
        matrix = (links + sparse.eye_array(links.shape[0]) * 1e3 * size).T.tocsc()
        options = {"SymmetricMode": True}
        found = spilu(matrix, 0.9, 1, None, "MMD_AT_PLUS_A", None, 1, 1, options)
        ranks[~hubs] = found.perm_c
    return ranks


@borrowing
def _places(order: Ints, labels: Ints, cursors: Ints, place: Indices) -> None:
    for state in order:
        place[state] = cursors[labels[state]]
        cursors[labels[state]] += 1


@borrowing
def _link(rows: Rows, labels: Ints, place: Indices, cursors: Ints, links: Indices) -> int:
    """Gives the band's width. With no room for links it counts them, if there is room for that."""
    (pointers, ends, _), width = rows, 0
    for i in range(len(place)):
        for edge in range(pointers[i], pointers[i + 1]):
            if labels[i] == labels[ends[edge]]:
                a, b = np.int64(place[i]), np.int64(place[ends[edge]])
                a, b = (a, b) if a < b else (b, a)
                if len(links):
                    links[cursors[b]] = a
                if len(cursors):
                    cursors[b] += 1
                width = max(width, b - a)  # type: ignore[assignment]
    return width


@borrowing
def _tree(
    starts: Ints, links: Indices, most: float, parent: Ints, seen: Ints, counts: Ints
) -> None:
    """The elimination tree, and the number of later states that each state is linked to."""
    size, fill = len(starts) - 1, 0
    for k in range(size):
        for entry in range(starts[k], starts[k + 1]):
            j = np.int64(links[entry])
            while j < k and seen[j] != k:
                if parent[j] < 0:
                    parent[j] = k
                seen[j] = k
                counts[j] += 1
                fill += 1
                j = parent[j]
        if fill > most:
            break


@borrowing
def _pattern(
    link_starts: Ints, links: Indices, parent: Ints, cursor: Ints, seen: Ints, indices: Indices
) -> None:
    for k in range(len(parent)):
        for entry in range(link_starts[k], link_starts[k + 1]):
            j = np.int64(links[entry])
            while j < k and seen[j] != k:
                seen[j], indices[cursor[j]] = k, k
                cursor[j] += 1
                j = parent[j]
