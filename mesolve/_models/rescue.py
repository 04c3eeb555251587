"""Whether shrinkage outruns what rescues add, which decides if a polymer has a steady state."""

import decimal
import math
from decimal import Decimal
from functools import lru_cache

from mesolve._support.errors import ModelError

_DEEPEST = 1 << 17  # terms of the continued fraction, which take about a second


@lru_cache(maxsize=64)
def net_shrinkage(*rates: float) -> float:
    """shrinkage - rescue * B, where B is the mean length gained from a rescue to the next cap loss.

    The rates are growth, unbinding, hydrolysis, random hydrolysis, shrinkage and rescue, of a cap
    that is lost in a finite mean time T. Then B = 1 + (growth - unbinding) T. The result is
    rounded once, since it may be nearly zero, and is zero if it is within the rates' rounding.
    """
    digits = 60 + max(0, round(math.log10(rates[-1]) - math.log10(rates[-2])))
    with decimal.localcontext(decimal.Context(prec=digits)):
        growth, unbinding, hydrolysis, random, shrinkage, rescue = map(Decimal, rates)
        if not random:
            added = rescue * hydrolysis / (unbinding - growth + hydrolysis)
        depth = 32
        while random:
            times = _capped_times(growth, unbinding + hydrolysis, random, depth)
            added, other = (rescue * (1 + (growth - unbinding) * time) for time in times)
            if abs(added - other) * 10**32 <= max(shrinkage, added):
                break
            if (depth := 2 * depth) > _DEEPEST:
                raise ModelError(
                    f"random_hydrolysis {rates[3]:g} is too small, with growth so near unbinding + "
                    "hydrolysis, to tell whether rescue leaves a steady state; raise it, or make "
                    "it 0"
                )
        net = float(shrinkage - added)
    return net if abs(net) > 2 * math.ulp(rates[-2]) else 0.0


def _capped_times(growth: Decimal, loss: Decimal, random: Decimal, depth: int) -> list[Decimal]:
    """Two numbers between which lies the mean time until a cap of 1 is lost.

    No net flux passes between caps x and x + 1. That gives the time above x, over the time at x,
    as a monotone function of the same ratio at x + 1, which lies between 0 and infinity.
    """
    times = []
    for above in (growth / (loss + random * depth), growth / (random * (depth + 1))):
        for x in range(depth - 1, 0, -1):
            above = growth * (1 + above) / (loss + random * (x + (x + 1) * above))
        times.append((1 + above) / (loss + random * above))
    return times
