"""GTH elimination for a long strip of states, as a block tridiagonal matrix.

The strip is cut into blocks, each linked to its neighbours only. With the earlier ones eliminated,
a block is a small dense chain, whose inverse is found without subtraction. That fills more than
the best sparse order would. But it needs no search for that order and no indices, and is all
vector operations, which makes it several times faster up to a width of ``WIDEST``.
"""

import numpy as np
from scipy import sparse

from mesolve._linalg.graph import Indices, arrays
from mesolve._linalg.jit import CHUNK, borrowing, inline, kernel
from mesolve._linalg.lanes import WIDTH, aligned, fused, load, splat, store, times, total
from mesolve._support.arrays import Floats, Ints
from mesolve._support.progress import progress

WIDEST = 128
Rows = tuple[Ints, Indices, Floats]


class Blocks:
    """Where the blocks begin, and their inverses, whose rows are padded to whole vectors."""

    def __init__(self, rates: sparse.csr_array) -> None:
        self.rows = arrays(rates)
        self.cuts = _cuts(self.rows)
        sizes = np.diff(self.cuts)
        padded = -(-sizes // WIDTH) * WIDTH
        self.offsets, self.width = np.append(0, np.cumsum(sizes * padded)), int(padded.max())
        self.work = float(np.square(sizes, dtype=float) @ padded / WIDTH)


class BlockElimination:
    """As `Elimination`."""

    def __init__(self, blocks: Blocks, exit: Floats) -> None:
        self._blocks, self._inverses = blocks, aligned(blocks.offsets[-1])
        count, exit = len(blocks.cuts) - 1, np.pad(exit, (0, WIDTH))
        step, scratch = 1 + 32 * CHUNK // blocks.width**3, aligned(3, blocks.width)
        most = int(np.diff(blocks.rows[0][blocks.cuts]).max())
        rising = np.empty((most, 2), np.uint32), np.empty(most)
        with progress("eliminating", count) as advance:
            for first in range(0, count, step):
                _eliminate(*self._parts, exit, scratch, rising, first, min(first + step, count))
                advance(step)

    def solve(self, b: Floats, left: bool = True) -> Floats:
        x = b.copy()
        _substitute(*self._parts, x, aligned(2, self._blocks.width), left)
        return x

    @property
    def _parts(self) -> tuple[Rows, Ints, Ints, Floats]:
        return self._blocks.rows, self._blocks.cuts, self._blocks.offsets, self._inverses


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
def _invert(
    matrix: Floats, base: int, size: int, length: int, exit: Floats, column: Floats
) -> None:
    """Turn the rates of a dense chain into the time that it spends in each state, from each."""
    for k in range(size):
        own, pivot = base + k * length, exit[k]
        for j in range(k + 1, size):
            pivot += matrix[np.uint64(own + j)]
        matrix[np.uint64(own + k)] = 1.0
        for lane in range(own, own + length, WIDTH):
            store(matrix, lane, times(load(matrix, lane), splat(1 / pivot)))
        for i in range(size):
            if i != k:
                at = np.uint64(base + i * length + k)
                column[i], matrix[at] = matrix[at], 0.0
        column[k], ending = 0.0, exit[k] / pivot
        for i in range(np.uint64(k + 1), np.uint64(size)):
            exit[i] += column[i] * ending
        for lane in range(0, length, WIDTH):
            onward = load(matrix, own + lane)
            for i in range(np.uint64(size)):
                at = base + lane + np.int64(i) * length
                store(matrix, at, fused(splat(column[i]), onward, load(matrix, at)))


@borrowing
def _eliminate(
    rows: Rows,
    cuts: Ints,
    offsets: Ints,
    inverses: Floats,
    exit: Floats,
    scratch: Floats,
    rising: tuple[Indices, Floats],
    first: int,
    last: int,
) -> None:
    """``exit`` gains the rates of ending by way of earlier blocks.

    ``rising`` is scratch for the jumps into a block from the one before: places, and rates.
    """
    (starts, ends, rates), spent, leaving, (places, flows) = rows, scratch[0], scratch[1], rising
    for block in range(first, last):
        before, low, high = cuts[max(block - 1, 0)], cuts[block], cuts[block + 1]
        length, earlier = -((low - high) // WIDTH) * WIDTH, -((before - low) // WIDTH) * WIDTH
        count = 0
        for k in range(before, low):
            for edge in range(starts[k], starts[k + 1]):
                if ends[edge] >= low:
                    places[count, 0], places[count, 1] = k - before, ends[edge] - low
                    flows[count], count = rates[edge], count + 1
        for i in range(low, high):
            own, onward, back = offsets[block] + (i - low) * length, 0.0, False
            for edge in range(starts[i], starts[i + 1]):
                j = np.int64(ends[edge])
                if j >= high:
                    onward += rates[edge]
                elif j >= low:
                    inverses[own + j - low] += rates[edge]
                else:
                    row, back = offsets[block - 1] + (j - before) * earlier, True
                    _add(inverses, row, rates[edge], spent, 0, earlier)
            if back:
                for jump in range(np.uint64(count)):
                    inverses[np.uint64(own) + places[jump, 1]] += spent[places[jump, 0]] * flows[jump]
                ending = splat(0.0)
                for lane in range(0, earlier, WIDTH):
                    ending = fused(load(spent, lane), load(exit, before + lane), ending)
                    store(spent, lane, splat(0.0))
                exit[i] += total(ending)
            leaving[i - low] = exit[i] + onward
        _invert(inverses, offsets[block], high - low, length, leaving, scratch[2])


@borrowing
def _substitute(
    rows: Rows, cuts: Ints, offsets: Ints, inverses: Floats, x: Floats, scratch: Floats, left: bool
) -> None:
    """Going up, each block is solved with what the one below gives it; going down, corrected."""
    (starts, ends, rates), given, found, count = rows, scratch[0], scratch[1], len(cuts) - 1
    for turn in range(2 * count - 1):
        rising = turn < count
        block = turn if rising else 2 * count - 2 - turn
        low, high = cuts[block], cuts[block + 1]
        begin, end = (cuts[max(block - 1, 0)], low) if rising else (high, cuts[block + 2])
        length = -((low - high) // WIDTH) * WIDTH
        for i in range(length):
            given[i], found[i] = x[low + i] if rising and i < high - low else 0.0, 0.0
        for i in range(begin if left else low, end if left else high):
            for edge in range(np.uint64(starts[i]), np.uint64(starts[i + 1])):
                j = np.int64(ends[edge])
                if left and low <= j < high:
                    given[j - low] += x[i] * rates[edge]
                elif not left and begin <= j < end:
                    given[i - low] += rates[edge] * x[j]
        for i in range(high - low):
            row = offsets[block] + i * length
            if left:
                _add(inverses, row, given[i], found, 0, length)
            else:
                pulled = splat(0.0)
                for lane in range(0, length, WIDTH):
                    pulled = fused(load(inverses, row + lane), load(given, lane), pulled)
                found[i] = total(pulled)
        for i in range(low, high):
            x[i] = found[i - low] + (0.0 if rising else x[i])
