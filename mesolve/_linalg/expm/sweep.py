"""The terms of a series in the matrix of one tick, made so that the vectors stay in the cache.

Several terms sweep the states together, a tile at a time, each a little behind the last. They go
outwards from the middle, and each way is a part of the work, which one core can do on its own.
"""

from typing import NamedTuple

import numpy as np

from mesolve._linalg.expm.slices import Slices, inflow, outflow
from mesolve._linalg.jit import borrowing, inline
from mesolve._linalg.lanes import (
    WIDTH,
    absolute,
    flush,
    fused,
    load,
    plus,
    splat,
    store,
    times,
    total,
)
from mesolve._linalg.team import Member, meet
from mesolve._linalg.vanishing import Drain, drained
from mesolve._support.arrays import Floats

SMALLEST = 1e-300  # less than about this share of the survivors is dropped: subnormals are slow
DEPTH = 16  # terms that sweep the states together, at the most
_TILE = 256  # slices: the least that is worth a turn
_CACHE = 80_000  # slices of all the vectors together that stay in the cache


class Sweep(NamedTuple):
    """The range and its middle, a tile, and the ``lag`` of a term behind the last are in slices."""

    low: int
    middle: int
    high: int
    tile: int
    lag: int
    depth: int  # the terms that go together
    stages: int  # after each the parts meet, until they are out of each other's reach
    fronts: int  # the turns that take all these terms to the ends


def sweep_of(matrix: Slices, low: int, high: int, vectors: int, singly: bool = False) -> Sweep:
    """Over some slices of so many ``vectors``. Terms go ``singly``, or else in even numbers."""
    work = matrix.starts[low:high] + 3.0 * np.arange(high - low)
    middle = low + int(np.searchsorted(work, (work[0] + work[-1]) / 2))
    if singly or vectors * (high - low) < _CACHE:
        return Sweep(low, middle, high, high - low, high - low, *[2 - singly] * 3)
    tile = max(matrix.reach // 8, _TILE)
    lag = tile * (1 - -matrix.reach // tile)
    depth = 2 * min(max(_CACHE // (2 * vectors * lag), 1), DEPTH // 2)
    stages = lag * (depth - 1) // tile + 2
    fronts = stages - 1 + max(middle - low, high - middle) // tile
    return Sweep(low, middle, high, tile, lag, depth, stages, fronts)


@inline
def fronts_of(sweep: Sweep, stage: int) -> range:
    """The tiles, counted from the middle, that the first term gets to in a stage."""
    return range(stage, stage + 1 if stage + 1 < sweep.stages else sweep.fronts)


@inline
def tile_of(sweep: Sweep, part: int, front: int, behind: int) -> tuple[int, int]:
    """The slices, perhaps none, of the term that is so many ``behind`` the first."""
    way = front * sweep.tile - sweep.lag * behind
    low = sweep.middle + way if part else sweep.middle - way - sweep.tile
    return max(low, sweep.low), min(low + sweep.tile, sweep.high) * (way >= 0)


class Series(NamedTuple):
    """The terms are F[k + 1] = gain P F[k] - backs[k] F[k - 1], and ``mix`` weighs their sum."""

    gain: float
    backs: Floats
    mix: Floats
    limits: Floats  # of the size of each new term, at which to give up
    rescaled: bool  # whether each sweep is to start by scaling the sum of the states to 1


@borrowing
def make_terms(
    matrix: Slices,
    stays: Floats,
    sinks: Slices,
    drain: Drain | None,
    vectors: Floats,
    sweep: Sweep,
    series: Series,
    scales: tuple[float, float],
    first: Floats,
    second: Floats,
    member: Member,
) -> tuple[int, float]:
    """Gives the number of terms that were made, and the unit in which the last is stored.

    The first two vectors take turns, and the third sums them. The ``scales`` are the sum of the
    first, and its unit. Each part notes the size of each new term, and the flows to the sinks.
    """
    (gain, backs, mix, limits, rescaled), (alive, unit), end = series, scales, 0
    while end < len(mix):
        begin, end, later = end, min(end + sweep.depth, len(mix)), unit * alive
        for stage in range(sweep.stages):
            for part in range(member[0], member[1]):
                readings = second if part else first
                for front in fronts_of(sweep, stage):
                    for k in range(begin, end):
                        low, high = tile_of(sweep, part, front, k - begin)
                        if low >= high:
                            continue
                        x, y, odd = vectors[k % 2], vectors[1 - k % 2], (k - begin) % 2
                        # Two terms are added at once, which halves the passes over the sum.
                        weights = (
                            gain / alive if k == begin else gain,
                            -backs[k],
                            mix[k - odd] * odd * (unit if k == begin + 1 else later),
                            mix[k] * (odd or k + 1 == end) * (unit if k == begin else later),
                        )
                        readings[k, 0] += _term(
                            matrix, stays, (x, y, vectors[2]), weights, low, high
                        )
                        for sink in range(readings.shape[1] - 1):
                            readings[k, 1 + sink] += outflow(sinks, x, sink, low, high)
            meet(member)
        if drain is not None:
            y, kept = vectors[end % 2], splat(0.0)
            drained(drain, y, WIDTH, SMALLEST)
            for at in range(0, len(y), WIDTH):
                kept = plus(kept, load(y, at))
            first[begin, 0], second[begin, 0] = total(kept), 0.0
        size, unit = first[end - 1, 0] + second[end - 1, 0], later
        if not 0 < size < limits[end - 1]:
            break
        alive = size if rescaled else alive
    return end, unit


@inline
def _term(
    matrix: Slices,
    stays: Floats,
    vectors: tuple[Floats, Floats, Floats],
    weights: tuple[float, float, float, float],
    low: int,
    high: int,
) -> float:
    """On some slices, put the next term in place of the one before the last, and give its size."""
    (x, y, mixed), (gain, back, earlier, later), size = vectors, weights, splat(0.0)
    for index in range(low, high):
        at = WIDTH * index
        here = load(x, at)
        term = times(inflow(matrix, x, index, times(here, load(stays, at))), splat(gain))
        if back:
            term = fused(load(y, at), splat(back), term)
        if earlier + later > SMALLEST:
            summed = fused(load(y, at), splat(earlier), load(mixed, at))
            store(mixed, at, fused(here, splat(later), summed))
        size = plus(size, absolute(store(y, at, flush(term, SMALLEST))))
    return total(size)  # type: ignore[no-any-return]
