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
from mesolve._linalg.expm.slices import padded
from mesolve._linalg.expm.sweep import DEPTH, Series, make_terms, sweep_of
from mesolve._linalg.expm.uniformization import Uniformized
from mesolve._linalg.jit import CHUNK
from mesolve._linalg.lanes import WIDTH
from mesolve._linalg.team import together
from mesolve._support.arrays import Floats

METHOD = "Faber series"
_ROUNDING = 2.2e-16
# The defect is kept this far below the error allowed, since it lies in the tails, by whose
# shape a truncation is chosen.
_QUIET = 1e-4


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
    sweep = sweep_of(chain.matrices[0], 1, vectors.shape[1] // WIDTH - 1, 4)
    limits, last, rounding, error = allowed / rounds.clip(1e-300), 0, 0.0, math.inf
    while rounding < allowed and last + DEPTH < len(mix) and error == math.inf:
        count = sweep.depth * max(-(-min(least - last, 4 * CHUNK // chain.cost) // sweep.depth), 1)
        first, part = last, slice(last, last + count)
        series = Series(1 + momentum, backs[part], mix[part], limits[part], rescaled=False)
        args = *chain.matrices, None, vectors, sweep, series, (1.0, 1.0), *readings[:, part]
        last += together(make_terms, args, chain.cost, chain.cost * count)[0]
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
    return np.pad(chances[max(-least, 0) :], (max(least, 0), 2 * DEPTH + 2))
