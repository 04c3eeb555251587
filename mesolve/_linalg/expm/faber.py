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
from mesolve._linalg.expm.slices import Slices, halves, inflow, outflow, padded
from mesolve._linalg.expm.uniformization import SMALLEST, Uniformized
from mesolve._linalg.jit import CHUNK, borrowing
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
from mesolve._support.arrays import Floats, Ints

METHOD = "Faber series"
_ROUNDING = 2.2e-16
# The defect is kept this far below the error allowed, since it lies in the tails, by whose
# shape a truncation is chosen.
_QUIET = 1e-4
_BLOCK = 32  # terms between looks at their size, at the most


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
    backs = np.append([0.0, 2 * momentum], np.full(len(mix) - 2, momentum))
    remaining, vectors = np.cumsum(mix[::-1])[::-1], padded(weights, 3)
    readings = np.zeros((2, len(mix), 1 + chain.sinks.shape[1]))
    sunk = np.zeros((len(mix) + 2, chain.sinks.shape[1]))  # in each term, after one of zeros
    cuts, largest, error = halves(chain.matrices[0]), 1.0, math.inf
    block = 2 * min(1 + 2 * CHUNK // chain.cost, _BLOCK // 2)
    for first in range(0, len(mix) - block, block):
        part, last = slice(first, first + block), first + block
        args = (*chain.matrices, vectors, cuts, 1 + momentum, backs[part], mix[part])
        together(_terms, (*args, *readings[:, part]), chain.cost, chain.cost * block)
        found = readings[:, part].sum(axis=0)
        for k, flows in enumerate(found[:, 1:], first):
            sunk[k + 2] = (1 + momentum) * (sunk[k + 1] + flows) - backs[k] * sunk[k]
        sizes = found[:, 0] + np.abs(sunk[first + 2 : last + 2]).sum(axis=1)
        largest = max(largest, float(np.max(sizes * remaining[first + 1 : last + 1])))
        rounding = _ROUNDING * math.sqrt(last) * largest
        if not rounding < allowed:
            break
        # So far out, a weight has risen all through the step.
        defect = ticks * float(sizes[-2:] @ mix[[last, last - 1]])
        if defect < _QUIET * allowed and last > height * ticks + 2 * math.sqrt(ticks) + 2:
            error = defect + rounding
            break
    states = vectors[2, WIDTH : WIDTH + len(weights)].clip(0)
    return states, (mix[:last] @ sunk[1 : last + 1]).clip(0), error, last


def _weights(ticks: float, height: float) -> Floats:
    """Skellam's probabilities of 0, 1, ..., and zeros to fill up a last block."""
    ups, downs = (trimmed_weights(ticks * (1 + sign * height) / 2, 1e-60) for sign in (1, -1))
    low, start = np.argmax(ups > 0), np.argmax(downs > 0)
    chances = np.convolve(ups[low:], downs[start:][::-1])
    least = int(low) - len(downs) + 1
    return np.pad(chances[max(-least, 0) :], (max(least, 0), _BLOCK + 2))


@borrowing
def _terms(
    matrix: Slices,
    stays: Floats,
    sinks: Slices,
    vectors: Floats,
    cuts: Ints,
    gain: float,
    backs: Floats,
    mix: Floats,
    first: Floats,
    second: Floats,
    member: Member,
) -> None:
    """The first two vectors take turns, and the third sums them at every other term."""
    mixed = vectors[2]
    for k in range(len(mix)):
        x, y, back = vectors[k % 2], vectors[1 - k % 2], splat(-backs[k])
        for part in range(member[0], member[1]):
            readings, size = second if part else first, splat(0.0)
            for index in range(cuts[part], cuts[part + 1]):
                at = WIDTH * index
                here, before = load(x, at), load(y, at)
                moved = inflow(matrix, x, index, times(here, load(stays, at)))
                term = flush(fused(moved, splat(gain), times(before, back)), SMALLEST)
                size = plus(size, absolute(store(y, at, term)))
                if k % 2:
                    summed = fused(before, splat(mix[k - 1]), load(mixed, at))
                    store(mixed, at, fused(here, splat(mix[k]), summed))
            readings[k, 0] = total(size)
            for sink in range(readings.shape[1] - 1):
                readings[k, 1 + sink] = outflow(sinks, x, sink, cuts[part], cuts[part + 1])
        meet(member)
