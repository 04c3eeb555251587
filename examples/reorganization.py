"""Active polymers move to a new site sooner than equilibrium polymers of the same mean length.

Both have mean length 90 and hold 75% of the monomers. Nucleation is switched to a second site, and
free monomers hop between the two at the exchange rate. Time is in units of one step of growth.
"""

import math

from scipy.optimize import brentq

import mesolve as ms

LENGTH = 90
EXCHANGES = (math.inf, 1, 0.1, 0.01, 0.001)


def pool_with(loss):
    """The pool whose polymers reach the mean length by losing their cap in this way only."""

    def excess(rate):
        return ms.steady_state(ms.Polymer(growth=1, **{loss: rate})).mean("length") - LENGTH

    polymer = ms.Polymer(growth=1, **{loss: brentq(excess, 1.001, 2)})
    return ms.Pool.tuned(polymer, total=1e7, polymerized=0.75)


def main():
    pools, times = (pool_with("hydrolysis"), pool_with("unbinding")), {}
    print("exchange     active  equilibrium")
    for exchange in EXCHANGES:
        active, equilibrium = times[exchange] = [ms.reorganize(p, exchange).time for p in pools]
        print(f"{exchange:8g} {active:10.1f} {equilibrium:12.1f}")
    return times


if __name__ == "__main__":
    main()
