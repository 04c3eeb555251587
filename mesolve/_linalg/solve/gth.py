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
from mesolve._linalg.lanes import WIDTH, fused, load, splat, store
from mesolve._linalg.solve.plan import Plan
from mesolve._support.arrays import Floats, Ints
from mesolve._support.progress import progress

_PANEL = 32  # states at the most, so that their rows stay in the cache
Scratch = tuple[Floats, Floats, Ints]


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
    upper, lower, leaving = *np.zeros((2, len(later) + WIDTH)), np.empty(size)
    given = arrays(rates), exit, plan.labels, plan.place, plan.pattern
    across = np.zeros(size + 1, np.int64), np.empty(rates.nnz, np.uint32), np.empty(rates.nnz)
    _scatter(*given, upper, lower, leaving, across)
    return Factors(starts, later, upper, lower, np.empty(size), plan.blocks, across), leaving


class Elimination:
    """The factors of A. ``rates`` has no entry that the plan's matrix, or its mirror, lacks."""

    def __init__(self, plan: Plan, rates: sparse.csr_array, exit: Floats) -> None:
        self.place = plan.place
        self.factors, leaving = unfactored(plan, rates, exit)
        most, row = plan.widest + WIDTH, 0
        scratch = np.zeros((2, _PANEL, 4)), np.empty((2, 4, most)), np.empty(most, np.int64)
        with progress("eliminating", plan.updates) as advance:
            while row < len(exit):
                row, work = _eliminate(self.factors, leaving, row, scratch)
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
            low = _find(later, starts[min(a, b)], starts[min(a, b) + 1] - 1, np.int64(max(a, b)))
            if a < b:
                upper[low] += rates[edge]
            else:
                lower[low] += rates[edge]
        leaving[a] = out


@borrowing
def _eliminate(factors: Factors, exit: Floats, first: int, scratch: Scratch) -> tuple[int, int]:
    """From ``first`` on, pass each state's rates on to the later ones that it is linked to.

    States with the same links beyond themselves form a panel, and do so together.
    """
    starts, upper, pivots, work = factors.starts, factors.upper, factors.pivots, 0
    while first < len(pivots) and work < 64 * CHUNK:
        last = first + 1
        while last < min(first + _PANEL, len(pivots)) and _nested(factors, last):
            last += 1
        for k in range(first, last):
            pivots[k] = exit[k]
            for entry in range(np.uint64(starts[k]), np.uint64(starts[k + 1])):
                pivots[k] += upper[entry]
            links = starts[k + 1] - starts[k]
            source, takers = (k, last - k - 1) if k + 1 < last else (first, links)
            _pass_on(factors, exit, source, k + 1, takers, scratch)
            work += links * links // 2 + 1
        first = last
    return first, work


@inline
def _nested(factors: Factors, k: int) -> bool:
    """Whether the state before is linked to this one, and otherwise to the same."""
    before, own, after = factors.starts[k - 1], factors.starts[k], factors.starts[k + 1]
    return bool(own - before == after - own + 1 and factors.later[before] == k)


@inline
def _pass_on(
    factors: Factors, exit: Floats, first: int, last: int, takers: int, scratch: Scratch
) -> None:
    """Give the first ``takers`` of a panel's links their rates by way of it, four at a time."""
    (starts, later, upper, lower, pivots, _, _), (shares, sums, offsets) = factors, scratch
    base, links, size = starts[last - 1], starts[last] - starts[last - 1], last - first
    known = -2  # the state for which the offsets were found
    for low in range(0, takers, 4):
        count = min(4, takers - low)
        for j in range(first, last):
            for t in range(count):
                at = np.uint64(starts[j + 1] - links + low + t)
                shares[0, j - first, t] = lower[at] / pivots[j]
                shares[1, j - first, t] = upper[at] / pivots[j]
                exit[later[at]] += lower[at] * (exit[j] / pivots[j])
        for lane in range(low + 1, links, WIDTH):
            _products(upper, starts[first + 1 :], lane - links, shares[0], size, sums[0], lane)
            _products(lower, starts[first + 1 :], lane - links, shares[1], size, sums[1], lane)
        for t in range(min(count, links - 1 - low)):
            k, rest = np.int64(later[base + low + t]), low + t + 1
            begin, end, ups, downs = starts[k], starts[k + 1], sums[0, t], sums[1, t]
            if later[begin + links - rest - 1] == later[base + links - 1]:  # they come first there
                for i in range(np.uint64(links - rest)):
                    upper[np.uint64(begin) + i] += ups[np.uint64(rest) + i]
                    lower[np.uint64(begin) + i] += downs[np.uint64(rest) + i]
                continue
            if known != k - 1 or not _nested(factors, k):
                for i in range(rest, links):
                    begin = _find(later, begin, end - links + i, later[base + i]) + 1
                    offsets[i] = begin - 1 - end
            known = k
            for i in range(np.uint64(rest), np.uint64(links)):
                upper[np.uint64(end + offsets[i])] += ups[i]
                lower[np.uint64(end + offsets[i])] += downs[i]


@inline
def _products(
    rows: Floats, ends: Ints, back: int, shares: Floats, size: int, sums: Floats, lane: int
) -> None:
    """Four mixtures of the rows, at eight places that stand ``back`` from their ends."""
    a = b = c = d = splat(0.0)
    for j in range(np.uint64(size)):
        row = load(rows, ends[j] + back)
        a, b = fused(splat(shares[j, 0]), row, a), fused(splat(shares[j, 1]), row, b)
        c, d = fused(splat(shares[j, 2]), row, c), fused(splat(shares[j, 3]), row, d)
    store(sums[0], lane, a), store(sums[1], lane, b), store(sums[2], lane, c)
    store(sums[3], lane, d)


@inline
def _find(later: Indices, low: int, high: int, sought: int) -> int:
    """Its place between these two. Most often that is the first."""
    while later[np.uint64(low)] != sought:
        middle = (low + high + 1) // 2
        low, high = (middle, high) if later[np.uint64(middle)] <= sought else (low, middle - 1)
    return low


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
