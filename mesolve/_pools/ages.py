"""How old the polymers of the steady state are, by number and by mass.

With infinite exchange the free monomers never change, so the new site holds exactly the polymers
that are younger than the switch. The problem is linear, and is solved by its Laplace transform.

Transforms carry a factor z for each body monomer, and are kept as divided differences in z at
(1, w, 1), where w is the transform of one step of shrinkage. Those give the polymers and the
monomers that are still shrinking, with no cancellation.
"""

import math

import numpy as np

from mesolve._linalg.jit import kernel
from mesolve._linalg.laplace import invert
from mesolve._linalg.roots import solve_increasing
from mesolve._models.polymer import Polymer
from mesolve._polymers.cap_chain import occupation
from mesolve._polymers.elimination import Rates
from mesolve._polymers.levels import FEED, GAP, Z, factor_levels, solve_levels
from mesolve._polymers.walk import fall_by_one
from mesolve._support.arrays import Complexes, Floats
from mesolve._support.budget import Budget

_RANGE = 1e16  # ages this many times the median hold everything, and as many below it nothing
_BLOCK = 1 << 20  # caps in one call of the kernel


class Ages:
    """The ``median`` age of polymerized material, and the shares younger than any time.

    ``error`` is the largest error estimate so far: of a share, or relative, of the median.
    """

    def __init__(self, polymer: Polymer, budget: Budget) -> None:
        self.polymer, self.budget, self.error, self._work = polymer, budget, 0.0, 0.0
        self._width = 0
        if polymer.random_hydrolysis:
            self._width = occupation(polymer, budget, 1)[0].shape[1]
        self._totals = self._transforms(np.zeros(1, np.complex128))[:, 0].real
        # The lifetime is a poor first guess: most material is in the few polymers that live long.
        guess = self._totals[1] / polymer.nucleus
        self.median = float(
            solve_increasing(lambda t: self._share(t, 1), np.array([0.5]), guess)[0]
        )
        half, more = self._share(self.median * np.array([1, 1.001]), 1)
        self.error = (self.error + abs(half - 0.5)) * max(1, 0.001 / (more - half))

    def younger(self, times: Floats) -> Floats:
        """The share of polymers and of their mass, for each time."""
        ages = times.clip(self.median / _RANGE, self.median * _RANGE)
        shares = np.column_stack([self._share(ages, 0), self._share(ages, 1)])
        return np.asarray(shares * (np.minimum(times, ages) / ages)[:, None]).clip(max=1)

    def _share(self, ages: Floats, row: int) -> Floats:
        def log_transform(s: Complexes) -> Complexes:
            return np.asarray(np.log(self._transforms(s)[row] / self._totals[row] / s))

        distinct, place = np.unique(ages, return_inverse=True)
        logs, errors = invert(log_transform, 0.0, distinct)
        self.error = max(self.error, math.exp(errors.max()))
        return np.asarray(np.exp(logs)[place])

    def _transforms(self, s: Complexes) -> Complexes:
        """The transforms of one polymer's survival, and of its mean length (0 after the end)."""
        rates, nucleus = Rates.of(self.polymer), self.polymer.nucleus
        self._work += 30 * len(s) * (self._width + nucleus)
        self.budget.check_work(self._work, "the distribution of the polymers' ages")
        pause = 1 / (rates.shrinkage + s) if self.polymer.shrinkage else np.zeros_like(s)
        gap = s * pause  # 1 - w
        if rates.random:
            blocks = np.array_split(np.arange(len(s)), 1 + len(s) * self._width // _BLOCK)
            parts = [_capped(rates, nucleus, self._width, s[i], gap[i]) for i in blocks]
            count, mass, first, second = np.hstack(parts)
        else:
            count, mass, first, second = _capped_walk(self.polymer, s, gap)
        # Shrinking from l spends pause * w**i at the length l - i.
        return np.array([count + pause * first, mass + pause * (first + second)])


def _capped_walk(polymer: Polymer, s: Complexes, gap: Complexes) -> tuple[Complexes, ...]:
    """`_capped` in closed form, where the cap is a random walk: n falls by one, in a row."""
    unit = polymer.growth + polymer._cap_loss  # of rates, which keeps squares within range
    growth, hydrolysis, drift = (
        x / unit for x in (polymer.growth, polymer.hydrolysis, polymer._drift)
    )
    fall, root = fall_by_one(polymer, s, 1.0, 0.0)
    fall_lower, lower = fall_by_one(polymer, s, 1 - gap, gap)
    s, root, lower = s / unit, root / unit, lower / unit
    fall_first = 2 * hydrolysis / (root + lower)
    fall_second = growth * fall_first**2 / root
    fall_body = hydrolysis / root
    stay = (1 + (2 + s) / (root + drift)) / (1 + s + root)
    held = (1 + growth * stay * (1 + fall_body)) / (drift + s * (1 + growth * stay))

    zero = np.zeros_like(s)
    count, mass, reached, first, second = zero, zero, zero + 1, zero, zero
    for beneath in range(polymer.nucleus - 1, -1, -1):
        count = count + reached * stay
        mass = mass + reached * (held + beneath * stay) + (first + gap * second) * stay
        second = second * fall + first * fall_first + reached * fall_second
        first = first * fall_lower + reached * fall_first
        reached = reached * fall
    return count / unit, mass / unit, first, second


@kernel
def _capped(rates: Rates, nucleus: int, width: int, s: Complexes, gap: Complexes) -> Complexes:
    """The transforms of the number and mass with a cap, and two differences of the flux out."""
    result = np.zeros((4, len(s)), np.complex128)
    y, factors = np.empty((3, width), np.complex128), np.empty((3, 3, width), np.complex128)
    basis = np.zeros((3, 4), np.complex128)
    basis[:, Z] = basis[:, FEED] = 1
    for i in range(len(s)):
        basis[1, Z], basis[1, GAP] = 1 - gap[i], gap[i]
        y[:] = 0
        y[0, nucleus] = 1
        factor_levels(rates, s[i], basis, None, width, factors)
        solve_levels(rates, basis, None, factors, y)
        result[2, i], result[3, i] = y[1, 0], y[2, 0]
        for x in range(1, width):
            result[0, i] += y[0, x]
            result[1, i] += x * y[0, x] + y[1, x] + gap[i] * y[2, x]
    return result
