"""GTH elimination for a long strip of states, as a dense band.

The band fills more than the best sparse order would. But it needs no search for that order and no
indices, and is all vector operations, which makes it several times faster up to ``WIDEST``.
"""

import numpy as np
from scipy import sparse

from mesolve._linalg.graph import Indices, arrays
from mesolve._linalg.jit import CHUNK, borrowing
from mesolve._linalg.lanes import WIDTH, fused, load, plus, splat, store, total
from mesolve._support.arrays import Floats, Ints
from mesolve._support.progress import progress

WIDEST = 96


def band_width(rates: sparse.csr_array) -> int:
    """How far from the diagonal the jumps reach, in whole vectors."""
    rows = np.repeat(np.arange(rates.shape[0], dtype=np.int32), np.diff(rates.indptr))
    return -(-int(np.abs(rates.indices - rows).max(initial=1)) // WIDTH) * WIDTH


class BandElimination:
    """As `Elimination`. Row i has its rate to j at ``width + j - i``, and its pivot at j = i."""

    def __init__(self, rates: sparse.csr_array, exit: Floats, width: int) -> None:
        size, self._width = len(exit), width
        self._band, leaving = np.zeros((size + width, 2 * width + 1)), np.pad(exit, (0, width))
        _fill(arrays(rates), self._band)
        block = 1 + 32 * CHUNK // width**2
        with progress("eliminating", size) as advance:
            for first in range(0, size, block):
                _eliminate(self._band, leaving, first, min(first + block, size))
                advance(block)

    def solve(self, b: Floats, left: bool = True) -> Floats:
        x = np.pad(b, self._width)
        _substitute(self._band, x, left)
        return x[self._width : -self._width]


@borrowing
def _fill(rows: tuple[Ints, Indices, Floats], band: Floats) -> None:
    (starts, ends, rates), width = rows, band.shape[1] // 2
    for i in range(len(starts) - 1):
        for edge in range(starts[i], starts[i + 1]):
            band[i, width + ends[edge] - i] += rates[edge]


@borrowing
def _eliminate(band: Floats, exit: Floats, first: int, last: int) -> None:
    length, width = band.shape[1], band.shape[1] // 2
    for k in range(first, last):
        onward, leaving, used = k * length + width + 1, splat(0.0), 0
        for at in range(0, width, WIDTH):
            leaving = plus(leaving, load(band, onward + at))
            used = at + WIDTH if total(load(band, onward + at)) else used
        pivot = band[k, width] = exit[k] + total(leaving)
        for gap in range(1, width + 1):
            rate = band[k + gap, width - gap]
            if rate:
                exit[k + gap] += rate * (exit[k] / pivot)
                share, target = splat(rate / pivot), onward + gap * (length - 1)
                for at in range(0, used, WIDTH):
                    store(
                        band,
                        target + at,
                        fused(share, load(band, onward + at), load(band, target + at)),
                    )


@borrowing
def _substitute(band: Floats, x: Floats, left: bool) -> None:
    """``x`` has a band's width of zeros at each end."""
    length, width = band.shape[1], band.shape[1] // 2
    size = len(band) - width
    for rising in (True, False):
        for turn in range(size):
            k = turn if rising else size - 1 - turn
            # From the left a state's time is pushed along its row; from the right it is pulled.
            side = width + 1 if rising == left else 0
            if left:
                value = x[width + k] / band[k, width]
                x[width + k] = x[width + k] if rising else value
                for at in range(side, side + width, WIDTH):
                    store(
                        x, k + at, fused(splat(value), load(band, k * length + at), load(x, k + at))
                    )
            else:
                pulled = splat(0.0)
                for at in range(side, side + width, WIDTH):
                    pulled = fused(load(band, k * length + at), load(x, k + at), pulled)
                if rising:
                    x[width + k] = (x[width + k] + total(pulled)) / band[k, width]
                else:
                    x[width + k] += total(pulled) / band[k, width]
