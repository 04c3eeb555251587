"""Sparse elimination without subtraction (Grassmann, Taksar and Heyman).

The matrix is A = diag(rates @ 1 + exit) - rates, for a chain that jumps from i to j at
``rates[i, j]`` and ends at ``exit[i]``. Its diagonal is never formed: each pivot is the sum of
what still leaves its state, so every entry of a solution has relative accuracy.
"""

import math

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu

from mesolve._linalg.graph import Indices, arrays, band_order, classes, split
from mesolve._linalg.jit import CHUNK, kernel
from mesolve._support.arrays import Floats, Ints
from mesolve._support.progress import progress

# Each jump ends the chain with this probability, so that no pivot is zero and nothing overflows.
FLOOR = 1e-250
_NARROW = 12  # a band this narrow needs no better order


class Plan:
    """The order of elimination, class by class, and its cost: ``fill`` entries, ``work`` updates.

    Counting stops once the fill passes ``most``.
    """

    def __init__(self, rates: sparse.csr_array, most: float) -> None:
        self.labels = classes(rates)
        inner = split(rates, self.labels)[0]
        links = sparse.csr_array(inner.astype(bool) + inner.T.astype(bool))
        order = _fill_reducing(links)
        self.order = order[np.argsort(-self.labels[order], kind="stable")]
        self.blocks = np.concatenate([[0], np.cumsum(np.bincount(self.labels)[::-1])])
        self.links = arrays(links[self.order][:, self.order])[:2]
        self.parent, self.counts = _tree(*self.links, float(most))
        self.fill = float(self.counts.sum())
        self.work = float(np.square(self.counts, dtype=np.float64).sum() / 2)


class Elimination:
    """The factors of A. ``rates`` has no entry that the plan's matrix lacks."""

    def __init__(self, plan: Plan, rates: sparse.csr_array, exit: Floats) -> None:
        self._order, self._blocks = order, _ = plan.order, plan.blocks
        inner, across = split(rates[order][:, order], plan.labels[order])
        self._across = arrays(across), arrays(across.T)
        floor = np.maximum(FLOOR * (exit + rates.sum(axis=1)), 1e-305)
        exit = (exit + floor)[order] + across.sum(axis=1)
        size, fill = len(exit), int(plan.fill)
        starts = np.concatenate([[0], np.cumsum(plan.counts)])
        indices = _pattern(*plan.links, plan.parent, starts)
        self._upper, self._lower, pivots = np.empty(fill), np.empty(fill), np.empty(size)
        self._shape = starts, indices, pivots
        given = arrays(inner), arrays(inner.T), plan.links, plan.parent, exit
        cursor, row = starts[:-1].copy(), 0
        with progress("eliminating", plan.work) as advance:
            while row < size:
                row, work = _eliminate(*given, self._shape, self._upper, self._lower, cursor, row)
                advance(work)

    def solve(self, b: Floats, left: bool = True) -> Floats:
        """The x with x A = b, or else with A x = b."""
        x, result = b[self._order], np.empty(len(b))
        first, second = (self._upper, self._lower) if left else (self._lower, self._upper)
        _substitute(self._shape, first, second, self._blocks, self._across[not left], x, left)
        result[self._order] = x
        return result


def _fill_reducing(links: sparse.csr_array) -> Ints:
    size, degrees = links.shape[0], np.diff(links.indptr)
    if size <= 4 * _NARROW or not links.nnz:
        return np.arange(size)
    order, width = band_order(links)
    if width <= _NARROW:
        return order
    # Hubs go last: they would make the search for a minimum degree quadratic.
    hubs = degrees > 5 * math.sqrt(size)
    rest = np.flatnonzero(~hubs)
    if not rest.size:
        return order
    # SciPy offers SuperLU's minimum-degree order only with factors, so ask for empty ones.
    matrix = (links[rest][:, rest] + sparse.eye_array(len(rest)) * 1e3 * size).T
    options = {"SymmetricMode": True}
    found = spilu(
        matrix.tocsc(), 0.9, 1, permc_spec="MMD_AT_PLUS_A", panel_size=1, relax=1, options=options
    )
    return np.concatenate([rest[np.argsort(found.perm_c)], np.flatnonzero(hubs)])


@kernel
def _tree(starts: Ints, links: Indices, most: float) -> tuple[Ints, Ints]:
    """The elimination tree, and the number of later states that each state is linked to."""
    size, fill = len(starts) - 1, 0
    parent, seen, counts = np.full(size, -1), np.full(size, -1), np.zeros(size, np.int64)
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
    return parent, counts


@kernel
def _pattern(link_starts: Ints, links: Indices, parent: Ints, starts: Ints) -> Indices:
    indices, cursor = np.empty(starts[-1], np.uint32), starts.copy()
    seen = np.full(len(parent), -1)
    for k in range(len(parent)):
        for entry in range(link_starts[k], link_starts[k + 1]):
            j = np.int64(links[entry])
            while j < k and seen[j] != k:
                seen[j], indices[cursor[j]] = k, k
                cursor[j] += 1
                j = parent[j]
    return indices


@kernel
def _eliminate(
    rows: tuple[Ints, Indices, Floats],
    columns: tuple[Ints, Indices, Floats],
    links: tuple[Ints, Indices],
    parent: Ints,
    exit: Floats,
    shape: tuple[Ints, Indices, Floats],
    upper: Floats,
    lower: Floats,
    cursor: Ints,
    first: int,
) -> tuple[int, int]:
    """Give each state k from ``first`` on its rates to and from later ones, by way of earlier."""
    starts, indices, pivots = shape
    size, work = len(parent), 0
    to, back, seen = np.zeros(size), np.zeros(size), np.full(size, -1)
    run_to, run_back = np.zeros(size), np.zeros(size)
    for k in range(first, size):
        if work > 16 * CHUNK:
            return k, work
        for entry in range(rows[0][k], rows[0][k + 1]):
            to[rows[1][entry]] += rows[2][entry]
        for entry in range(columns[0][k], columns[0][k + 1]):
            back[columns[1][entry]] += columns[2][entry]
        for entry in range(links[0][k], links[0][k + 1]):
            j = np.int64(links[1][entry])
            while j < k and seen[j] != k:
                seen[j] = k
                out, into = lower[cursor[j]] / pivots[j], upper[cursor[j]] / pivots[j]
                exit[k] += lower[cursor[j]] * (exit[j] / pivots[j])
                cursor[j] += 1
                tail, count = np.uint64(cursor[j]), np.uint64(starts[j + 1] - cursor[j])
                for i in range(count):
                    run_to[i] += out * upper[tail + i]
                    run_back[i] += into * lower[tail + i]
                work += int(starts[j + 1] - cursor[j])
                # A run of states with one pattern is summed densely, and scattered once.
                j = parent[j]
                if j >= k or seen[j] == k or starts[j + 1] - cursor[j] - 1 != np.int64(count):
                    for i in range(count):
                        to[indices[tail + i]] += run_to[i]
                        back[indices[tail + i]] += run_back[i]
                        run_to[i] = run_back[i] = 0.0
        pivots[k] = exit[k]
        for entry in range(starts[k], starts[k + 1]):
            upper[entry], lower[entry] = to[indices[entry]], back[indices[entry]]
            to[indices[entry]] = back[indices[entry]] = 0.0
            pivots[k] += upper[entry]
    return size, work


@kernel
def _substitute(
    shape: tuple[Ints, Indices, Floats],
    first: Floats,
    second: Floats,
    blocks: Ints,
    across: tuple[Ints, Indices, Floats],
    x: Floats,
    forward: bool,
) -> None:
    starts, indices, pivots = shape
    for turn in range(len(blocks) - 1):
        block = turn if forward else len(blocks) - 2 - turn
        for k in range(blocks[block], blocks[block + 1]):
            share = x[k] / pivots[k]
            for entry in range(np.uint64(starts[k]), np.uint64(starts[k + 1])):
                x[indices[entry]] += share * first[entry]
        for k in range(blocks[block + 1] - 1, blocks[block] - 1, -1):
            total = x[k]
            for entry in range(np.uint64(starts[k]), np.uint64(starts[k + 1])):
                total += x[indices[entry]] * second[entry]
            x[k] = total / pivots[k]
            for entry in range(across[0][k], across[0][k + 1]):
                x[across[1][entry]] += x[k] * across[2][entry]
