"""Steady occupation times, one level of the body d = length - cap at a time.

The body never shortens under a cap, so the generator is block triangular in d, and each diagonal
block is the same tridiagonal matrix. What is left out is a flux into known states, and the time
that it would go on to live is bounded, so the error is too.

Shrinking skips no level, so it comes down from each as often as hydrolysis has gone up to or past
it. The levels below thus give the time spent there without a cap, and with it the rescues.
"""

import math
from typing import Literal

import numpy as np

from mesolve._linalg.jit import CHUNK, kernel
from mesolve._models.polymer import Polymer
from mesolve._polymers.cap_chain import time_left
from mesolve._polymers.elimination import INVERSE, Rates, factor, magnitude, magnitudes, substitute
from mesolve._support.arrays import Floats, Ints
from mesolve._support.budget import Budget
from mesolve._support.errors import AccuracyError
from mesolve._support.progress import progress

Wanted = Literal["lengths", "joint", "final"]

_INSTEAD = "moments, the cap distribution and the lifetime can be had"


def sweep_levels(
    polymer: Polymer, rates: Rates, lifetime: float, moments: Floats, budget: Budget, wanted: Wanted
) -> tuple[Floats, Ints, Floats]:
    """The length law and, if "joint", the states and their probabilities, to ``budget.aim()``.

    ``moments`` are the steady ones to order 2, which tell the size beforehand. The "final" lengths
    are those at which a polymer without shrinkage ends; they take a ``lifetime`` of 1.
    """
    aim, joint, dtype, moments = budget.aim(), wanted == "joint", rates.dtype, moments.real
    caps = np.arange(moments.shape[1])
    mean, pairs = moments[1:2].sum(), moments[2:3].sum()
    spread = math.sqrt(max(2 * pairs + mean - mean**2, 0))
    levels = 2 + mean + 2 * spread * math.log(1 / aim)
    width = np.count_nonzero(np.cumsum(moments[0, ::-1]) > aim) + 8
    what, instead = "the length distribution", _INSTEAD
    if joint:
        what = "the joint distribution"
        instead = "both marginals, moments and the lifetime can be had"

    def check(levels: float, states: float) -> None:
        size = 4 * dtype.itemsize * (levels + len(caps)) + (24 + dtype.itemsize) * states * joint
        budget.check_memory(size, what, instead)
        budget.check_work(states, what, instead)

    check(levels, levels * width)
    factors = np.empty((rates.factor_rows, len(caps)), dtype)
    zero = dtype.type(0)
    factor(rates, zero, zero, zero + 1, None, len(caps), factors)
    # The time left at (d + x, x) is at most left[x], beside that of shrinking the body d away.
    left = np.ones(len(caps)) if wanted == "final" else time_left(polymer, caps + 1, caps + 1)
    by_length = np.zeros((3, int(levels) + len(caps)), dtype)  # finished levels, the last, no cap
    room = int(levels * (1.25 * width + len(caps) / 64) + len(caps)) * joint
    states, weights = np.empty((room, 2), np.int64), np.empty(room, dtype)
    level, top, count, missing, pending = 0, polymer.nucleus + 1, 0, 0.0, math.inf
    with progress(what, levels) as advance:
        while pending > aim / 2:
            batch = max(1, min(int(max(levels, level) / 64), CHUNK // len(caps)))
            check(level + batch, count + batch * top)
            if (short := level + batch + len(caps) + 1 - by_length.shape[1]) > 0:
                by_length = np.pad(by_length, ((0, 0), (0, short + level)))
            if joint and (short := count + batch * len(caps) - len(weights)) > 0:
                states = np.pad(states, ((0, short + count // 2), (0, 0)))
                weights = np.pad(weights, (0, short + count // 2))
            # Each level may drop its share of half the aim; the shares sum to 1.
            d = np.arange(level, level + batch) + 1 + mean
            allowances = aim / 2 * (1 + mean) / (d * (d + 1))
            source = (polymer.nucleus, 1 / lifetime if level == 0 else 0.0)
            top, count, lost = _sweep(
                rates,
                factors,
                left,
                source,
                level,
                allowances,
                top,
                by_length,
                states,
                weights,
                count,
            )
            level, missing = level + batch, missing + lost
            done, last = by_length[:2, level : level + top]
            flux = rates.hydrolysis * last + rates.random * (caps[:top] + 1) * (done + last)
            pending = magnitudes(flux) @ left[:top]
            advance(batch)
    if missing + pending > aim:
        raise AccuracyError(f"{what} misses {missing + pending:.2g}; raise tol={budget.tol:g}")

    lengths: Floats = by_length[0, : level + top] + by_length[1, : level + top]
    states, weights = states[:count], weights[:count]
    if wanted == "final":
        lengths = by_length[2, :level]
    if polymer.shrinkage and level > 1:
        shrinking = by_length[2, 1:level]
        lengths[1:level] += shrinking
        if joint:
            bare = np.column_stack([np.arange(1, level), np.zeros(level - 1, np.int64)])
            states, weights = np.concatenate([states, bare]), np.concatenate([weights, shrinking])
    return lengths, states, weights


@kernel
def _sweep(
    rates: Rates,
    factors: Floats,
    left: Floats,
    source: tuple[int, float],
    first: int,
    allowances: Floats,
    top: int,
    by_length: Floats,
    states: Ints,
    weights: Floats,
    count: int,
) -> tuple[int, int, float]:
    """Solve a level for each allowance. Returns the top cap, the states, and the time missed."""
    growth, _, hydrolysis, random, shrinkage, rescue = rates
    missing, shrinks, zero = 0.0, shrinkage.real < np.inf, 0 * growth
    for d in range(first, first + len(allowances)):
        # Indexed from length d, these are indexed by the cap of this level.
        done, last = by_length[0, d:], by_length[1, d:]
        top, passing = max(top - 1, 1), zero
        for x in range(top + 1 if shrinks else 0):
            passing += (hydrolysis + random * x) * last[x] + random * (x + 1) * done[x]
        by_length[2, d] = passing / shrinkage if shrinks else zero
        for x in range(top + 1):
            inflow = hydrolysis * last[x] + random * done[x]
            done[x] += last[x]
            last[x] = inflow
        last[1] += rescue * by_length[2, d]
        if d == 0:
            last[source[0]] = source[1]
        substitute(rates, zero, None, factors, top, last[: top + 1])
        if not shrinks:  # no time is spent without a cap, so that row takes the flux out
            by_length[2, d] = last[0]
        last[0], value = 0.0, last[top]
        while True:
            leak = magnitude(growth * value) * left[top]
            if leak <= allowances[d - first] or top == len(left) - 1:
                break
            top += 1
            value *= growth * factors[INVERSE, top]
            last[top] = value
        missing += leak
        if len(weights):
            for x in range(1, top + 1):
                states[count + x - 1, 0], states[count + x - 1, 1] = d + x, x
                weights[count + x - 1] = last[x]
        count += top
    return top, count, missing
