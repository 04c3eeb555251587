"""Sparse elimination without subtraction (Grassmann, Taksar and Heyman).

The matrix is A = diag(rates @ 1 + exit) - rates, for a chain that jumps from i to j at
``rates[i, j]`` and ends at ``exit[i]``. Its diagonal is never formed: each pivot is the sum of
what still leaves its state, so every entry of a solution has relative accuracy.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mesolve._linalg.graph import Indices, Rows, arrays
from mesolve._linalg.jit import CHUNK, borrowing, inline
from mesolve._linalg.lanes import WIDTH, fused, load, splat, store
from mesolve._linalg.solve.plan import Plan
from mesolve._support.arrays import Floats, Ints
from mesolve._support.progress import progress

_PANEL = 32  # states at the most, so that their rows stay in the cache


class Factors(NamedTuple):
    """In the plan's order. Each place has its rates to and from the later ones of its class."""

    starts: Ints
    later: Indices
    flows: NDArray[Any]  # a row of the rates to those, and one of the rates from them
    pivots: NDArray[Any]
    blocks: Ints  # where each class begins
    across: tuple[Ints, Indices, Floats]  # the jumps to other classes


def unfactored(plan: Plan, rates: sparse.csr_array, exit: Floats) -> tuple[Factors, Floats]:
    """The rates where the factors will be, and each place's rate of leaving its class."""
    (starts, later), size = plan.pattern, len(exit)
    flows, leaving = np.zeros((2, len(later) + WIDTH)), np.empty(size)
    given = arrays(rates), exit, plan.labels, plan.place, plan.pattern
    across = np.zeros(size + 1, np.int64), np.empty(rates.nnz, np.uint32), np.empty(rates.nnz)
    _scatter(*given, flows, leaving, across)
    return Factors(starts, later, flows, np.empty(size), plan.blocks, across), leaving


class Elimination:
    """The factors of A. ``rates`` has no entry that the plan's matrix, or its mirror, lacks."""

    def __init__(self, plan: Plan, rates: sparse.csr_array, exit: Floats) -> None:
        self.place = plan.place
        self.factors, leaving = unfactored(plan, rates, exit)
        most, row = plan.widest + WIDTH, 0
        flows, pivots = self.factors.flows, self.factors.pivots
        scratch = np.zeros((2, _PANEL, 4)), np.empty((2, 4, most)), np.full(most, -1)
        with progress("eliminating", plan.work) as advance:
            while row < len(exit):
                row, work = _eliminate(plan.pattern, flows, pivots, leaving, scratch, row)
                advance(work)

    def solve(self, b: Floats, left: bool = True) -> Floats:
        """The x with x A = b, or else with A x = b."""
        x = np.empty(len(b))
        x[self.place] = b
        substitute(self.factors, x, left)
        return x.take(self.place)


@borrowing
def _scatter(
    rows: Rows,
    exit: Floats,
    labels: Ints,
    place: Indices,
    pattern: tuple[Ints, Indices],
    within: Floats,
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
        a, free, out = np.int64(place[i]), bounds[place[i]], exit[i]
        for edge in range(pointers[i], pointers[i + 1]):
            b = np.int64(place[ends[edge]])
            if labels[i] != labels[ends[edge]]:
                takers[free], flows[free] = b, rates[edge]
                free, out = free + 1, out + rates[edge]
                continue
            low = _find(later, starts[min(a, b)], starts[min(a, b) + 1] - 1, max(a, b))
            within[np.int64(b < a), low] += rates[edge]
        leaving[a] = out


@borrowing
def _eliminate(
    pattern: tuple[Ints, Indices],
    flows: Floats,
    pivots: Floats,
    exit: Floats,
    scratch: tuple[Floats, Floats, Ints],
    k: int,
) -> tuple[int, int]:
    """From k on, pass each state's ``flows``, out and in, to the later ones that it is linked to.

    States with the same links beyond themselves form a panel. Each passes on to the rest of its
    panel, and the last for all of them to the other links. These take their turns in fours.
    """
    (starts, later), (shares, sums, offsets), work, panel = pattern, scratch, 0, k
    while k < len(pivots) and (work < 64 * CHUNK or panel < k):
        base, links = starts[k], starts[k + 1] - starts[k]
        pivots[k] = exit[k]
        for entry in range(np.uint64(base), np.uint64(base + links)):
            pivots[k] += flows[0, entry]
        alike = _alike(starts, later, k, _PANEL - k + panel)
        first, takers, panel = (k, alike, panel) if alike else (panel, links, k + 1)
        for low in range(0, takers, 4):
            count = min(4, takers - low)
            for j in range(first, k + 1):
                for t in range(count):
                    link, row = np.uint64(starts[j + 1] - links + low + t), np.uint64(j - first)
                    shares[0, row, t] = flows[1, link] / pivots[j]
                    shares[1, row, t] = flows[0, link] / pivots[j]
                    exit[later[link]] += shares[0, row, t] * exit[j]
            _mix(starts, flows, shares, first, k + 1, low + 1, sums)
            for t in range(min(count, links - 1 - low)):
                _take(pattern, flows, sums, t, offsets, (base, low + t + 1, links))
        k, work = k + 1, work + links * links // 2 + 1
    return k, work


@inline
def _alike(starts: Ints, later: Indices, k: int, most: int) -> int:
    """How many of the states after k, fewer than ``most``, have the same links beyond them."""
    links, count = starts[k + 1] - starts[k], 0
    for step in range(1, min(links + 1, most)):
        own = k + step
        if later[starts[k] + count] != own or starts[own + 1] - starts[own] != links - step:
            break
        count = step
    return count


@inline
def _take(
    pattern: tuple[Ints, Indices],
    flows: Floats,
    sums: Floats,
    t: int,
    offsets: Ints,
    row: tuple[int, int, int],
) -> None:
    """Add mixture t to the link before the ``rest`` of a row. The last offset names that row."""
    (starts, later), (base, rest, links) = pattern, row
    taker = np.int64(later[base + rest - 1])
    at, end = starts[taker], starts[taker + 1]
    if later[at + links - rest - 1] == later[base + links - 1]:  # its own row begins so
        for i in range(np.uint64(links - rest)):
            flows[0, np.uint64(at) + i] += sums[0, t, np.uint64(rest) + i]
            flows[1, np.uint64(at) + i] += sums[1, t, np.uint64(rest) + i]
        return
    # Offsets from a row's end hold for each later row that is the same as that end.
    if offsets[len(offsets) - 1] != base or offsets[rest - 1] != at - end - 1:
        for i in range(rest, links):
            at = _find(later, at, end - links + i, later[base + i]) + 1
            offsets[i] = at - 1 - end
        offsets[len(offsets) - 1] = base
    for i in range(np.uint64(rest), np.uint64(links)):
        flows[0, np.uint64(end + offsets[i])] += sums[0, t, i]
        flows[1, np.uint64(end + offsets[i])] += sums[1, t, i]


@inline
def _mix(
    starts: Ints, flows: Floats, shares: Floats, first: int, last: int, low: int, sums: Floats
) -> None:
    """Four mixtures of a panel's flows, out and in, for its common links from ``low`` on."""
    links, length = starts[last] - starts[last - 1], sums.shape[2]
    for side in range(2):
        for lane in range(low, links, WIDTH):
            a = b = c = d = splat(0.0)
            for j in range(np.uint64(last - first)):
                end = starts[np.uint64(first + 1) + j]
                row = load(flows, side * flows.shape[1] + end - links + lane)
                a = fused(splat(shares[side, j, 0]), row, a)
                b = fused(splat(shares[side, j, 1]), row, b)
                c = fused(splat(shares[side, j, 2]), row, c)
                d = fused(splat(shares[side, j, 3]), row, d)
            at = 4 * side * length + lane
            store(sums, at, a)
            store(sums, at + length, b)
            store(sums, at + 2 * length, c)
            store(sums, at + 3 * length, d)


@inline
def _find(later: Indices, low: int, high: int, sought: Any) -> int:
    """Its place between these two. Most often that is the first."""
    while later[np.uint64(low)] != sought:
        middle = (low + high + 1) // 2
        low, high = (middle, high) if later[np.uint64(middle)] <= sought else (low, middle - 1)
    return low


@borrowing
def substitute(factors: Factors, x: Floats, left: bool) -> None:
    """Solve in place, in the plan's order."""
    starts, indices, within, pivots, blocks, (bounds, takers, flows) = factors
    first, second = within[1 - left], within[np.int64(left)]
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
