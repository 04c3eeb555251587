"""Sparse elimination without subtraction (Grassmann, Taksar and Heyman).

The matrix is A = diag(rates @ 1 + exit) - rates, for a chain that jumps from i to j at
``rates[i, j]`` and ends at ``exit[i]``. Its diagonal is never formed: each pivot is the sum of
what still leaves its state, so every entry of a solution has relative accuracy.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mesolve._linalg.graph import Indices, arrays
from mesolve._linalg.jit import CHUNK, borrowing, inline
from mesolve._linalg.solve.plan import Plan
from mesolve._support.arrays import Floats, Ints
from mesolve._support.progress import progress


class Factors(NamedTuple):
    """In the plan's order. Each place has its rates to and from the later ones of its class."""

    starts: Ints
    later: Indices
    upper: NDArray[Any]
    lower: NDArray[Any]
    pivots: NDArray[Any]
    blocks: Ints  # where each class begins
    across: tuple[Ints, Indices, Floats]  # the jumps to other classes


def unfactored(plan: Plan, rates: sparse.csr_array, exit: Floats) -> tuple[Factors, Floats]:
    """The rates where the factors will be, and each place's rate of leaving its class."""
    (starts, later), size = plan.pattern, len(exit)
    upper, lower, leaving = np.zeros(len(later)), np.zeros(len(later)), np.empty(size)
    given = arrays(rates), exit, plan.labels, plan.place, plan.pattern
    across = np.zeros(size + 1, np.int64), np.empty(rates.nnz, np.uint32), np.empty(rates.nnz)
    _scatter(*given, upper, lower, leaving, across)
    return Factors(starts, later, upper, lower, np.empty(size), plan.blocks, across), leaving


class Elimination:
    """The factors of A. ``rates`` has no entry that the plan's matrix, or its mirror, lacks."""

    def __init__(self, plan: Plan, rates: sparse.csr_array, exit: Floats) -> None:
        self.place = plan.place
        self.factors, leaving = unfactored(plan, rates, exit)
        cursor, row = plan.pattern[0][:-1].copy(), 0
        scratch = np.zeros((4, len(exit))), np.zeros(len(exit), np.int64)
        with progress("eliminating", plan.work) as advance:
            while row < len(exit):
                row, work = _eliminate(
                    self.factors, plan.earlier, plan.parent, leaving, cursor, row, scratch
                )
                advance(work)

    def solve(self, b: Floats, left: bool = True) -> Floats:
        """The x with x A = b, or else with A x = b."""
        x = np.empty(len(b))
        x[self.place] = b
        _substitute(self.factors, x, left)
        return x.take(self.place)


@borrowing
def _scatter(
    rows: tuple[Ints, Indices, Floats],
    exit: Floats,
    labels: Ints,
    place: Indices,
    pattern: tuple[Ints, Indices],
    upper: Floats,
    lower: Floats,
    leaving: Floats,
    across: tuple[Ints, Indices, Floats],
) -> None:
    (pointers, ends, rates), (starts, later), (bounds, takers, flows) = rows, pattern, across
    for i in range(len(place)):
        for edge in range(pointers[i], pointers[i + 1]):
            bounds[place[i] + 1] += labels[i] != labels[ends[edge]]
    for k in range(len(place)):
        bounds[k + 1] += bounds[k]
    for i in range(len(place)):
        a, free, out = place[i], bounds[place[i]], exit[i]
        for edge in range(pointers[i], pointers[i + 1]):
            b = place[ends[edge]]
            if labels[i] != labels[ends[edge]]:
                takers[free], flows[free] = b, rates[edge]
                free, out = free + 1, out + rates[edge]
                continue
            low, high, sought = starts[min(a, b)], starts[min(a, b) + 1] - 1, max(a, b)
            while low < high:
                middle = (low + high) // 2
                low, high = (middle + 1, high) if later[middle] < sought else (low, middle)
            if a < b:
                upper[low] += rates[edge]
            else:
                lower[low] += rates[edge]
        leaving[a] = out


@borrowing
def _eliminate(
    factors: Factors,
    links: tuple[Ints, Indices],
    parent: Ints,
    exit: Floats,
    cursor: Ints,
    first: int,
    scratch: tuple[Floats, Ints],
) -> tuple[int, int]:
    """Give each state k from ``first`` on its rates to and from later ones, by way of earlier."""
    starts, indices, upper, lower, pivots, _, _ = factors
    size, work = len(parent), 0
    sums, seen = scratch
    to, back, run_to, run_back = sums[0], sums[1], sums[2], sums[3]
    for k in range(first, size):
        if work > 16 * CHUNK:
            return k, work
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
                # A run of states whose patterns begin alike is summed densely, and scattered once.
                j = parent[j]
                if j < k and seen[j] != k and starts[j + 1] - cursor[j] > np.int64(count):
                    # The parent's pattern holds the child's, so equal ends mean equal beginnings.
                    last = indices[tail + count - np.uint64(1)] if count else np.uint32(k)
                    if indices[cursor[j] + np.int64(count)] == last:
                        continue
                for i in range(count):
                    to[indices[tail + i]] += run_to[i]
                    back[indices[tail + i]] += run_back[i]
                    run_to[i] = run_back[i] = 0.0
        pivot = exit[k]
        for entry in range(np.uint64(starts[k]), np.uint64(starts[k + 1])):
            upper[entry] += to[indices[entry]]
            lower[entry] += back[indices[entry]]
            to[indices[entry]] = back[indices[entry]] = 0.0
            pivot += upper[entry]
        pivots[k] = pivot
    return size, work


@inline
def substitute(factors: Factors, x: Floats, left: bool) -> None:
    """Solve in place, in the plan's order."""
    starts, indices, upper, lower, pivots, blocks, (bounds, takers, flows) = factors
    first, second = (upper, lower) if left else (lower, upper)
    for turn in range(len(blocks) - 1):
        block = turn if left else len(blocks) - 2 - turn
        low, high = np.uint64(blocks[block]), np.uint64(blocks[block + 1])
        for k in range(low, high):
            if not left:
                for entry in range(bounds[k], bounds[k + np.uint64(1)]):
                    x[k] += flows[entry] * x[takers[entry]]
            inverse = 1 / pivots[k]  # which need not wait for x
            for entry in range(np.uint64(starts[k]), np.uint64(starts[k + np.uint64(1)])):
                x[indices[entry]] += x[k] * (first[entry] * inverse)
        for back in range(high - low):
            k = high - np.uint64(1) - back  # type: ignore[assignment]
            inverse = 1 / pivots[k]
            value = x[k] * inverse
            for entry in range(np.uint64(starts[k]), np.uint64(starts[k + np.uint64(1)])):
                value += x[indices[entry]] * (second[entry] * inverse)
            x[k] = value
            if left:
                for entry in range(bounds[k], bounds[k + np.uint64(1)]):
                    x[takers[entry]] += value * flows[entry]


@borrowing
def _substitute(factors: Factors, x: Floats, left: bool) -> None:
    substitute(factors, x, left)
