"""The generator of a population of polymers, applied and inverted in O(1) a state.

A population is an array ``y[level, cap]``: for each cap, the generating function of the body,
length - cap, as a series in some w (see `bodies`). Hydrolysis multiplies a generating function by
its variable, which ``basis = (z, c, t)`` gives as

    z + c w / (1 + t w).

So a level is fed only by those before it, and all levels share one matrix along the cap. Column 0
holds the polymers that shrink. The largest cap cannot grow, and what passes the last level is lost.
``rates`` is (unbinding, hydrolysis, random hydrolysis, shrinkage), with 0 for no shrinkage.
"""

import numpy as np

from mesolve._linalg.jit import kernel
from mesolve._support.arrays import Floats

Rates = tuple[float, float, float, float]
Basis = tuple[float, float, float]

_FLOOR = 1e-250  # keeps far tails out of the subnormal floats, which are very slow


@kernel
def _carry(row: Floats, rates: Rates, basis: Basis, fed: Floats, sums: Floats, own: Floats) -> None:
    """Pass from the level ``row`` to the next.

    ``fed[x]`` is what earlier levels bring to cap x. Random hydrolysis needs all larger caps, moved
    down to x: ``sums[x]`` is the earlier levels' part of that running sum. What it brings to x
    within this level is left in ``own[x]``.
    """
    _, hydrolysis, random, _ = rates
    z, c, t = basis
    if not random:
        for x in range(len(row) - 1):
            fed[x] = c * hydrolysis * row[x + 1] - t * fed[x]
        return
    larger = 0.0
    for x in range(len(row) - 2, -1, -1):
        own[x] = z * random * larger
        fed[x] = c * (hydrolysis * row[x + 1] + random * larger) - t * fed[x]
        whole, earlier = row[x + 1] + larger, sums[x]
        sums[x] = c * whole - t * earlier
        larger = z * whole + earlier


@kernel
def add_rate(y: Floats, growth: float, rates: Rates, basis: Basis, out: Floats) -> None:
    """Add ``generator @ y`` to ``out``."""
    unbinding, hydrolysis, random, shrinkage = rates
    z, c, t = basis
    levels, width = y.shape
    down, away = unbinding + z * hydrolysis, (1 - z) * hydrolysis
    fed, sums, own, flow = np.zeros(width), np.zeros(width), np.zeros(width), np.zeros(width)
    for level in range(levels):
        row, change = y[level], out[level]
        # Net flows from x to x + 1 conserve polymers exactly, which matters near criticality.
        for x in range(width - 1):
            flow[x] = growth * row[x] - down * row[x + 1]
        flow[0] = -down * row[1]
        change[0] += fed[0] - flow[0]
        for x in range(width - 1):
            change[x + 1] += (flow[x] - flow[x + 1]) + fed[x + 1] - (away + random * x) * row[x + 1]
        _carry(row, rates, basis, fed, sums, own)
        if random:
            for x in range(width):
                change[x] += own[x]
    longer = 0.0
    for level in range(levels - 1, -1, -1):
        here = y[level, 0]
        change = out[level]
        change[0] = change[0] + shrinkage * (longer - (1 - z) * here) if shrinkage and level else 0
        longer = c * here - t * longer


@kernel
def factor(width: int, shift: float, growth: float, rates: Rates, basis: Basis) -> Floats:
    """Eliminate caps from the largest down, in the matrix that the levels share.

    Row x holds 1 / pivot, the weight of cap x + 1, and the running sum that one polymer at x
    leaves at x - 1.
    """
    unbinding, hydrolysis, random, _ = rates
    z = basis[0]
    down, away = unbinding + z * hydrolysis, (1 - z) * hydrolysis
    factors = np.zeros((width, 3))
    lost = larger = further = 0.0
    for x in range(width - 1, 0, -1):
        # Summing the ways out, rather than subtracting the way back, avoids cancellation.
        slack = shift + away + random * (x - 1) + growth * lost
        inverse = 1.0 / (down + slack)
        factors[x, 0] = inverse
        factors[x, 1] = (down + z * random * further) * inverse
        factors[x, 2] = z * (1 + larger)
        lost = (slack - z * random * larger) * inverse
        if random:
            further, larger = larger, factors[x, 2] * growth * inverse
    return factors


@kernel
def solve(
    y: Floats, factors: Floats, shift: float, growth: float, rates: Rates, basis: Basis
) -> None:
    """Overwrite ``y`` with ``(shift - generator)^-1 @ y``."""
    unbinding, hydrolysis, random, shrinkage = rates
    z, c, t = basis
    levels, width = y.shape
    fed, sums, own = np.zeros(width), np.zeros(width), np.zeros(width)
    for level in range(levels):
        row = y[level]
        value = larger = further = 0.0
        for i in range(width - 1):
            x = np.uint64(width - 1 - i)  # spares the test for a negative index
            source = row[x] + fed[x] + _FLOOR
            if random:
                source += z * random * further
            value = source * factors[x, 0] + factors[x, 1] * value
            row[x] = value
            if random:
                further = larger + sums[x]
                larger = z * further + factors[x, 2] * value
        for cap in range(2, width):
            value = row[cap] + (growth * factors[cap, 0]) * value
            row[cap] = value
        row[0] += fed[0] + (unbinding + z * hydrolysis) * row[1]
        _carry(row, rates, basis, fed, sums, own)
        row[0] += own[0]
    longer = 0.0
    for level in range(levels - 1, -1, -1):
        here = 0.0
        if shrinkage and level:
            here = (y[level, 0] + shrinkage * longer) / (shift + shrinkage * (1 - z))
        y[level, 0], longer = here, c * here - t * longer
