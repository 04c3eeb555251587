"""The cap chain, with the body's generating function E[u**body] kept as a series at each cap.

A population is an array ``y[level, cap]`` of the series' coefficients. Hydrolysis multiplies the
function by u, which a *basis* gives level by level, in a row (z, 1 - z, feed, damp) for each:

    (u y)[j] = z[j] y[j] + f[j],    f[j + 1] = feed[j] y[j] - damp[j] f[j].

So a level is fed only by those before it, and is one elimination on the caps. With feed 1 and damp
0 the levels are divided differences at the points z: at z = 1 the binomial moments of the body,
and at z = 0 its probabilities.
"""

from typing import Any

import numpy as np

from mesolve._linalg.jit import borrowing, kernel
from mesolve._polymers.elimination import (
    LOSS_DOWN,
    LOSS_UP,
    STAY,
    Array,
    Rates,
    factor,
    substitute,
)
from mesolve._support.arrays import Floats

Z, GAP, FEED, DAMP = range(4)
MOMENT = (1.0, 0.0, 1.0, 0.0)  # a row of the basis of binomial moments


@borrowing
def factor_levels(
    rates: Rates, s: Any, basis: Array, grid: Floats | None, width: int, factors: Array
) -> None:
    """Neighbouring levels with the same z share one entry of ``factors``."""
    slot = 0
    for level in range(len(basis)):
        if level == 0 or basis[level, GAP] != basis[level - 1, GAP]:
            factor(rates, s, basis[level, Z], basis[level, GAP], grid, width, factors[slot])
            slot += 1


@kernel
def solve_levels(rates: Rates, basis: Array, grid: Floats | None, factors: Array, y: Array) -> None:
    """Turn a source into discounted times, in place, and add the flux out to column 0."""
    levels, width = y.shape
    slot, fed = 0, np.zeros((2 if rates.random else min(levels - 1, 1), width), y.dtype)
    for level in range(levels):
        row = y[level]
        if level:
            slot += basis[level, GAP] != basis[level - 1, GAP]
            carry(rates, basis, level, grid, y[level - 1], fed, row)
        substitute(rates, basis[level, Z], grid, factors[slot], width - 1, row)


@borrowing
def carry(
    rates: Rates, basis: Array, level: int, grid: Floats | None, row: Array, fed: Array, out: Array
) -> None:
    """Add to ``out`` what hydrolysis brings to a level from earlier ones, of which ``row`` is last.

    ``fed[0]`` is the f of that flux. Random hydrolysis needs all larger caps, moved down to each,
    and ``fed[1]`` is the f of that running sum.
    """
    hydrolysis, random, flux = rates.hydrolysis, rates.random, fed[0]
    z, feed, damp = basis[level - 1, Z], basis[level - 1, FEED], basis[level - 1, DAMP]
    if random:
        sums, own_z = fed[1], basis[level, Z]
        larger = earlier = 0 * z
        for i in range(1, len(row)):
            x = np.uint64(len(row) - 1 - i)
            over = row[x + np.uint64(1)]
            flux[x] = feed * (hydrolysis * over + random * larger) - damp * flux[x]
            out[x] += flux[x] + own_z * random * earlier
            whole, larger = over + larger, z * larger + (z * over + sums[x])
            sums[x] = feed * whole - damp * sums[x]
            earlier = own_z * earlier + sums[x]
    elif grid is None:
        for i in range(len(row) - 1):
            flux[i] = feed * hydrolysis * row[i + 1] - damp * flux[i]
            out[i] += flux[i]
    else:
        last, up, down, stay = len(row) - 1, grid[LOSS_UP], grid[LOSS_DOWN], grid[STAY]
        feed *= hydrolysis
        flux[0] = feed * row[1] - damp * flux[0]
        for i in range(last - 1):
            moved = up[i] * row[i] + stay[i + 1] * row[i + 1] + down[i + 1] * row[i + 2]
            flux[i + 1] = feed * moved - damp * flux[i + 1]
        moved = up[last - 1] * row[last - 1] + stay[last] * row[last]
        flux[last] = feed * moved - damp * flux[last]
        for i in range(len(row)):
            out[i] += flux[i]
