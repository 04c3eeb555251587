"""GTH elimination for a long strip of states, as a block tridiagonal matrix.

The strip is cut into blocks, each linked to its neighbours only. With the earlier ones eliminated,
a block is a small dense chain, whose inverse is found without subtraction. That fills more than
the best sparse order would. But it needs no search for that order and no indices, and is all
vector operations, which makes it several times faster up to a width of ``WIDEST``.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mesolve._linalg.graph import Indices, Rows, arrays
from mesolve._linalg.jit import CHUNK, borrowing, inline, kernel
from mesolve._linalg.lanes import WIDTH, aligned, fused, load, picked, splat, store, times, total
from mesolve._support.arrays import Floats, Ints
from mesolve._support.progress import progress

WIDEST = 128


class Blocks:
    """Where the blocks begin, and their inverses."""

    def __init__(self, rates: sparse.csr_array) -> None:
        self.rates, self.cuts = rates, _cuts(arrays(rates))
        sizes = np.diff(self.cuts)
        padded = -(-sizes // WIDTH) * WIDTH
        self.offsets, self.width = np.append(0, np.cumsum(sizes**2)), int(padded.max())
        self.work = float(np.square(sizes, dtype=float) @ padded / WIDTH)


class _Strip(NamedTuple):
    """The jumps between blocks are listed apart. A vector may read past the end of a row."""

    cuts: Ints
    offsets: Ints
    inverses: Floats
    firsts: Ints  # each block's first jump to the block above, and to the block below
    jumps: Indices  # for each of those two ways, the source of each, and its place in the rates
    ends: Indices
    rates: Floats


class BlockElimination:
    """As `Elimination`."""

    def __init__(self, blocks: Blocks, exit: Floats) -> None:
        rows, count, self._width = arrays(blocks.rates), len(blocks.cuts) - 1, blocks.width
        firsts = np.zeros((2, count + 1), np.int64)
        inverses, jumps = np.empty(blocks.offsets[-1] + WIDTH), np.empty((2, len(rows[1]), 2), "u4")
        self._strip = _Strip(blocks.cuts, blocks.offsets, inverses, firsts, jumps, *rows[1:])
        step, exit = 1 + 64 * CHUNK // blocks.width**3, np.pad(exit, (0, WIDTH))
        scratch = aligned(blocks.width**2), aligned(blocks.width), aligned(blocks.width)
        with progress("eliminating", count) as advance:
            for first in range(0, count, step):
                _eliminate(self._strip, rows[0], exit, scratch, first, min(first + step, count))
                advance(step)

    def solve(self, b: Floats, left: bool = True) -> Floats:
        x = b.copy()
        _substitute(self._strip, x, aligned(self._width), aligned(self._width), left)
        return x


@kernel
def _cuts(rows: Rows) -> Ints:
    (starts, ends, _), size = rows, len(rows[0]) - 1
    reach = np.zeros(size, np.int32)
    for i in range(size):
        for edge in range(starts[i], starts[i + 1]):
            low, high = min(i, int(ends[edge])), max(i, int(ends[edge]))
            reach[low] = max(reach[low], high)
    cuts, count, furthest = np.zeros(size // WIDTH + 2, np.int64), 0, 0
    while cuts[count] < size:
        cuts[count + 1] = min(max(furthest + 1, cuts[count] + WIDTH), size)
        for i in range(cuts[count], cuts[count + 1]):
            furthest = max(furthest, reach[i])
        count += 1
    return cuts[: count + 1]


@inline
def _add(source: Floats, at: int, share: float, target: Floats, to: int, length: int) -> None:
    for lane in range(0, length, WIDTH):
        moved = fused(splat(share), load(source, at + lane), load(target, to + lane))
        store(target, to + lane, moved)


@inline
def _invert(matrix: Floats, size: int, length: int, exit: Floats) -> None:
    """Turn the rates of a dense chain into the time that it spends in each state, from each.

    Eight pivots are taken among themselves, and then update each other row in one pass.
    """
    for low in range(0, size, WIDTH):
        high, panel = min(low + WIDTH, size), low * length
        for k in range(low, high):
            own, pivot = k * length, exit[k]
            for j in range(k + 1, size):
                pivot += matrix[np.uint64(own + j)]
            matrix[own + k], exit[k] = 1.0, exit[k] / pivot
            for lane in range(own, own + length, WIDTH):
                store(matrix, lane, times(load(matrix, lane), splat(1 / pivot)))
            for i in range(low, high):
                if i != k:
                    share, matrix[i * length + k] = matrix[i * length + k], 0.0
                    exit[i] += share * exit[k]
                    _add(matrix, own, share, matrix, i * length, length)
        for i in range(size):
            if low <= i < high:
                continue
            shares = load(matrix, i * length + low)
            exit[i] += total(times(shares, load(exit, low)))
            store(matrix, i * length + low, splat(0.0))
            for lane in range(0, length, WIDTH):
                row = load(matrix, i * length + lane)
                for k in range(WIDTH):
                    row = fused(picked(shares, k), load(matrix, panel + k * length + lane), row)
                store(matrix, i * length + lane, row)


@borrowing
def _eliminate(
    strip: _Strip,
    starts: Indices,
    exit: Floats,
    scratch: tuple[Floats, Floats, Floats],
    first: int,
    last: int,
) -> None:
    """``exit`` gains the rates of ending by way of earlier blocks."""
    (cuts, offsets, inverses, firsts, jumps, ends, rates), (matrix, spent, leaving) = strip, scratch
    for block in range(first, last):
        below = max(block - 1, 0)
        before, low, high = cuts[below], cuts[block], cuts[block + 1]
        length, earlier = -((low - high) // WIDTH) * WIDTH, low - before
        matrix[: length * length] = leaving[:] = 0.0
        ups, downs = firsts[0, block], firsts[1, block]
        for i in range(low, high):
            own, onward, back = (i - low) * length - low, 0.0, downs
            for edge in range(starts[i], starts[i + 1]):
                j = np.int64(ends[edge])
                if j >= high:
                    jumps[0, ups, 0], jumps[0, ups, 1] = i, edge
                    onward, ups = onward + rates[edge], ups + 1
                elif j >= low:
                    matrix[own + j] += rates[edge]
                else:
                    jumps[1, downs, 0], jumps[1, downs, 1], downs = i, edge, downs + 1
                    row = offsets[below] + (j - before) * earlier
                    _add(inverses, row, rates[edge], spent, 0, earlier)
            if downs > back:
                for up in range(np.uint64(firsts[0, below]), np.uint64(firsts[0, block])):
                    source, taken = np.uint64(jumps[0, up, 0] - before), jumps[0, up, 1]
                    matrix[np.uint64(own + ends[taken])] += spent[source] * rates[taken]
                spent[earlier:], ending = 0.0, splat(0.0)
                for lane in range(0, earlier, WIDTH):
                    ending = fused(load(spent, lane), load(exit, before + lane), ending)
                    store(spent, lane, splat(0.0))
                exit[i] += total(ending)
            leaving[i - low] = exit[i] + onward
        firsts[0, block + 1], firsts[1, block + 1] = ups, downs
        _invert(matrix, high - low, length, leaving)
        for i in range(high - low):
            for lane in range(0, length, WIDTH):
                at = offsets[block] + i * (high - low) + lane
                store(inverses, at, load(matrix, i * length + lane))


@borrowing
def _substitute(strip: _Strip, x: Floats, given: Floats, found: Floats, left: bool) -> None:
    """Going up, each block is solved with what the one below gives it; going down, corrected."""
    (cuts, offsets, inverses, firsts, jumps, ends, rates), count = strip, len(strip.cuts) - 1
    for turn in range(2 * count - 1):
        rising = turn < count
        block = turn if rising else 2 * count - 2 - turn
        low, size = cuts[block], cuts[block + 1] - cuts[block]
        for i in range(len(given)):
            given[i], found[i] = x[low + i] if rising and i < size else 0.0, 0.0
        way, owner = int(rising != left), block + (0 if not left else -1 if rising else 1)
        for jump in range(firsts[way, max(owner, 0)], firsts[way, owner + 1]):
            source, edge = jumps[way, jump, 0], jumps[way, jump, 1]
            here, there = (ends[edge], source) if left else (source, ends[edge])
            given[here - low] += x[there] * rates[edge]
        for i in range(size):
            row = offsets[block] + i * size
            if left:
                _add(inverses, row, given[i], found, 0, size)
            else:
                pulled = splat(0.0)
                for lane in range(0, size, WIDTH):
                    pulled = fused(load(inverses, row + lane), load(given, lane), pulled)
                found[i] = total(pulled)
        for i in range(size):
            x[low + i] = found[i] + (0.0 if rising else x[low + i])
