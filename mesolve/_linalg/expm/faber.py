"""Uniformization with momentum: a series in the Faber polynomials of an ellipse.

With P the matrix of one tick, the terms are F[k + 1] = (1 + g) P F[k] - g F[k - 1], and their
weights are the chances that two Poisson counts differ by k. For g = 0 that is uniformization, and
for g = 1 Chebyshev's series, which needs only about the square root of the number of ticks.

Terms stay small if the spectrum lies in the ellipse from -1 to 1 whose half ``height`` is
(1 - g) / (1 + g). So fast jumps that undo each other allow a flat ellipse, and drift does not.
Nothing is assumed, though. The partial sum obeys the master equation but for a defect in its last
two terms, and a master equation magnifies no error, so those terms give a bound.
"""

import math

import numpy as np

from mesolve._linalg.expm.poisson import trimmed_weights
from mesolve._linalg.expm.slices import Slices, inflow, outflow, padded
from mesolve._linalg.expm.uniformization import SMALLEST, Uniformized
from mesolve._linalg.jit import CHUNK, borrowing, inline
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
from mesolve._linalg.team import Member, meet, together
from mesolve._support.arrays import Floats

METHOD = "Faber series"
_ROUNDING = 2.2e-16
# The defect is kept this far below the error allowed, since it lies in the tails, by whose
# shape a truncation is chosen.
_QUIET = 1e-4
_TILE, _CACHE = 128, 12_000  # slices: the least that is worth a turn, and those in the cache
_DEPTH = 16  # terms that sweep the states together, at the most


def terms(ticks: float, height: float) -> float:
    """About how many a step takes."""
    return height * ticks + math.sqrt(64 * ticks) + 8


def attainable(ticks: float, allowed: float) -> bool:
    """Whether rounding leaves room for so small an error."""
    return 2 * _ROUNDING * math.sqrt(terms(ticks, 0.0)) < allowed


def expand(
    chain: Uniformized, weights: Floats, span: float, height: float, allowed: float
) -> tuple[Floats, Floats, float, int]:
    """The states and the sinks after the span, their summed error, and the number of terms.

    If the terms grow, it gives up with an error of more than is ``allowed``.
    """
    ticks, momentum = chain.rate * span, (1 - height) / (1 + height)
    mix = _weights(ticks, height)
    counts, remaining = np.arange(1, len(mix) + 1), np.cumsum(mix[::-1])[::-1]
    backs = np.append([0.0, 2 * momentum], np.full(len(mix) - 2, momentum))
    # For each new term: what its size adds to the rounding error, and to the defect.
    rounds = _ROUNDING * np.sqrt(counts) * np.append(remaining[1:], 0.0)
    least = int(np.count_nonzero(ticks * remaining > _QUIET * allowed))
    least = max(least, int(height * ticks + 2 * math.sqrt(ticks)) + 3)  # so that weights only rise
    vectors, readings = padded(weights, 3), np.zeros((2, len(mix), 1 + chain.sinks.shape[1]))
    sunk = np.zeros((len(mix) + 2, chain.sinks.shape[1]))  # in each term, after one of zeros
    tile, last, rounding, error = max(chain.reach // 8, _TILE), 0, 0.0, math.inf
    lag = tile * (1 - -chain.reach // tile)
    depth = 2 * int(np.clip(_CACHE // (2 * lag), 1, _DEPTH // 2))
    while rounding < allowed and last + _DEPTH < len(mix) and error == math.inf:
        count = depth * max(-(-min(least - last, 4 * CHUNK // chain.cost) // depth), 1)
        first, part = last, slice(last, last + count)
        series = 1 + momentum, backs[part], mix[part], rounds[part] / allowed
        args = (
            *chain.matrices,
            vectors,
            (tile, lag, depth),
            series,
            readings[0, part],
            readings[1, part],
        )
        last += together(_terms, args, chain.cost, chain.cost * count)
        found = readings[:, first:last].sum(axis=0)
        for k, flows in enumerate(found[:, 1:], first):
            sunk[k + 2] = (1 + momentum) * (sunk[k + 1] + flows) - backs[k] * sunk[k]
        sizes = found[:, 0] + np.abs(sunk[first + 2 : last + 2]).sum(axis=1)
        rounding = float(np.max(sizes * rounds[first:last], initial=rounding))
        defect = ticks * float(sizes[-2:] @ mix[[last, last - 1]])
        if last >= least and defect < _QUIET * allowed and rounding < allowed:
            error = defect + rounding
    states = vectors[2, WIDTH : WIDTH + len(weights)].clip(0)
    return states, (mix[:last] @ sunk[1 : last + 1]).clip(0), error, last


def _weights(ticks: float, height: float) -> Floats:
    """Skellam's probabilities of 0, 1, ..., and zeros to fill up a last block."""
    ups, downs = (
        trimmed_weights(ticks * (1 + sign * height) / 2 + 1e-300, 1e-60) for sign in (1, -1)
    )
    low, start = np.argmax(ups > 0), np.argmax(downs > 0)
    chances = np.convolve(ups[low:], downs[start:][::-1])
    least = int(low) - len(downs) + 1
    return np.pad(chances[max(-least, 0) :], (max(least, 0), 2 * _DEPTH + 2))


@borrowing
def _terms(
    matrix: Slices,
    stays: Floats,
    sinks: Slices,
    vectors: Floats,
    sweep: tuple[int, int, int],
    series: tuple[float, Floats, Floats, Floats],
    first: Floats,
    second: Floats,
    member: Member,
) -> int:
    """Gives the number of terms made, which ends early if their rounding is too much.

    The first two vectors take turns, and the third sums them at every other term. So that they
    stay in the cache, ``depth`` terms sweep the states together, a tile at a time, each ``lag``
    slices behind the last. They go outwards from the middle, and each way is a part of the work.
    """
    (gain, backs, mix, rounds), (tile, lag, depth) = series, sweep
    mixed, end = vectors[2], len(stays) // WIDTH - 1
    middle, trail = (end + 1) // 2, lag * (depth - 1)
    for begin in range(0, len(mix), depth):
        # The parts keep step until they are out of each other's reach.
        for stage in range(0, trail + 2 * tile, tile):
            for part in range(member[0], member[1]):
                readings = second if part else first
                for front in range(stage, stage + 1 if stage <= trail else middle + trail, tile):
                    for k in range(begin, begin + depth):
                        way = front - lag * (k - begin)
                        if not 0 <= way < middle:
                            continue
                        low = middle + way if part else middle - way - tile
                        low, high = max(low, 1), min(low + tile, end)
                        x, y = vectors[k % 2], vectors[1 - k % 2]
                        weights = gain, -backs[k], mix[k - 1] * (k % 2), mix[k] * (k % 2)
                        readings[k, 0] += _term(matrix, stays, (x, y, mixed), weights, low, high)
                        for sink in range(readings.shape[1] - 1):
                            readings[k, 1 + sink] += outflow(sinks, x, sink, low, high)
            meet(member)
        newest = begin + depth - 1
        if not (first[newest, 0] + second[newest, 0]) * rounds[newest] < 1:
            return newest + 1
    return len(mix)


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
        here, before = load(x, at), load(y, at)
        moved = inflow(matrix, x, index, times(here, load(stays, at)))
        term = flush(fused(moved, splat(gain), times(before, splat(back))), SMALLEST)
        size = plus(size, absolute(store(y, at, term)))
        if earlier + later:
            summed = fused(before, splat(earlier), load(mixed, at))
            store(mixed, at, fused(here, splat(later), summed))
    return total(size)  # type: ignore[no-any-return]
