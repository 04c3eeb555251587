"""The generator of a population of polymers, applied and inverted in O(1) a state.

A population is an array ``y[level, cap]``, in one of two forms.

- Full: ``y[d, x]`` is the number of polymers with cap x and a body of d = length - x monomers.
  Column 0 holds those that shrink.
- Lumped: ``y[0, x]`` is the number with cap x, and ``y[1, x]`` the sum of their bodies.

Either way a level is fed only by those before it, and all levels share one matrix along the cap.
The largest cap cannot grow, and what hydrolysis takes past the last full level is lost.
``rates`` is (unbinding, hydrolysis, random hydrolysis, shrinkage), with 0 for no shrinkage.
"""

import numpy as np

from mesolve._linalg.jit import kernel
from mesolve._support.arrays import Floats

Rates = tuple[float, float, float, float]

_FLOOR = 1e-250  # keeps far tails out of the subnormal floats, which are very slow


@kernel
def _feed(y: Floats, level: int, rates: Rates, lumped: bool, sums: Floats, out: Floats) -> None:
    """Add what hydrolysis brings into a level from those before it. Levels are fed in order."""
    _, hydrolysis, random, _ = rates
    width = y.shape[1]
    if level >= 1:
        for x in range(width - 1):
            out[x] += hydrolysis * y[level - 1, x + 1]
    if random and lumped and level == 1:
        above = gained = 0.0
        for x in range(width - 3, -1, -1):
            above += y[0, x + 2]
            gained += above
            out[x] += random * (gained + above)
    elif random and level >= 2:
        for x in range(width - 2):
            sums[level + x] += y[level - 2, x + 2]  # all larger caps of this length
            out[x] += random * sums[level + x]


@kernel
def add_rate(y: Floats, growth: float, rates: Rates, lumped: bool, out: Floats) -> None:
    """Add ``generator @ y`` to ``out``."""
    unbinding, hydrolysis, random, shrinkage = rates
    levels, width = y.shape
    down, away = (unbinding + hydrolysis, 0.0) if lumped else (unbinding, hydrolysis)
    sums = np.zeros(levels + width if random else 0)
    for level in range(levels):
        row, change = y[level], out[level]
        _feed(y, level, rates, lumped, sums, change)
        # Net flows between neighbours conserve polymers exactly, which matters near criticality.
        upper = 0.0
        for x in range(width - 1, 1, -1):
            lower = growth * row[x - 1] - down * row[x]
            change[x] += (lower - upper) - (away + random * (x - 1)) * row[x]
            upper = lower
        change[1] -= upper + (down + away) * row[1]
        if random and lumped:
            above = 0.0
            for x in range(width - 3, 0, -1):
                above += row[x + 2]
                change[x] += random * above
        if shrinkage and level:
            longer = y[level + 1, 0] if level + 1 < levels else 0.0
            change[0] += unbinding * row[1] + shrinkage * (longer - row[0])
        else:
            change[0] = 0.0


@kernel
def factor(width: int, shift: float, growth: float, rates: Rates, lumped: bool) -> Floats:
    """Eliminate caps from the largest down, in the matrix that the levels share.

    Row x holds 1 / pivot, the weight of cap x + 1, and the population from cap x up for each
    polymer at x. The last is how random hydrolysis, from every larger cap, stays O(1).
    """
    unbinding, hydrolysis, random, _ = rates
    down, away = (unbinding + hydrolysis, 0.0) if lumped else (unbinding, hydrolysis)
    factors = np.zeros((width, 3))
    lost = above = further = 0.0
    for x in range(width - 1, 0, -1):
        # Summing the ways out, rather than subtracting the way back, avoids cancellation.
        slack = shift + away + random * (x - 1) + growth * lost
        inverse = 1.0 / (down + slack)
        factors[x, 0] = inverse
        factors[x, 1] = (down + random * further) * inverse
        factors[x, 2] = 1.0 + above
        lost = (slack - random * above) * inverse
        if random and lumped:
            further, above = above, (1.0 + above) * growth * inverse
    return factors


@kernel
def solve(
    y: Floats, factors: Floats, shift: float, growth: float, rates: Rates, lumped: bool
) -> None:
    """Overwrite ``y`` with ``(shift - generator)^-1 @ y``."""
    unbinding, _, random, shrinkage = rates
    levels, width = y.shape
    fan = random if lumped else 0.0
    sums = np.zeros(levels + width if random else 0)
    for level in range(levels):
        row = y[level]
        _feed(y, level, rates, lumped, sums, row)
        value = above = further = 0.0
        for x in range(width - 1, 0, -1):
            source = row[x] + _FLOOR
            if fan:
                source += fan * further
            value = source * factors[x, 0] + factors[x, 1] * value
            row[x] = value
            further, above = above, above + factors[x, 2] * value
        for x in range(2, width):
            value = row[x] + (growth * factors[x, 0]) * value
            row[x] = value
    longer = 0.0
    for level in range(levels - 1, -1, -1):
        if shrinkage and level:
            inflow = y[level, 0] + unbinding * y[level, 1] + shrinkage * longer
            longer = inflow / (shift + shrinkage)
        else:
            longer = 0.0
        y[level, 0] = longer
