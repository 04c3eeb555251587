"""The polymers of one site, on a range of caps and levels that grows with them."""

import math

import numpy as np

from mesolve._linalg.integrate import STAGES
from mesolve._pools import kernels
from mesolve._pools.bodies import SUMS, Series, Sums
from mesolve._pools.pool import Pool
from mesolve._support.arrays import Floats
from mesolve._support.budget import Budget

_BYTES = 8 * (STAGES + 10)  # for each state, during a step


class Site:
    """The layout of a site's population (see `kernels`).

    A site is ``watched`` if its whole law is wanted, and not just its amounts.
    """

    def __init__(
        self,
        pool: Pool,
        bodies: Series | Sums,
        tol: float,
        *,
        nucleates: bool,
        watched: bool = False,
    ) -> None:
        self.pool, self.bodies, self.nucleates, self.watched = pool, bodies, nucleates, watched
        shrinkage = (pool.shrinkage or 0.0) if pool._has_body else 0.0
        self.rates = (pool.unbinding, pool.hydrolysis, pool.random_hydrolysis, shrinkage)
        # Runs at two tolerances must share no range, or their difference would miss its error.
        smallest = round(-2 * math.log(tol))
        levels = 1 if not pool._has_body else 2 if bodies is SUMS else smallest
        self.shape = (levels, pool.nucleus + pool.nucleus // (kernels.EDGE - 2) + smallest)
        self.weights = np.empty((2, 0, 0))  # the polymers and the monomers that each entry counts

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    def empty(self, budget: Budget, others: int = 0) -> Floats:
        """Take up the current shape, beside ``others`` states elsewhere, with no polymers."""
        levels, width = self.shape
        what = f"following {width} caps" + (f" on {levels} levels of length" if levels > 2 else "")
        instead = "without shrinkage the curves need far less" if self.rates[-1] else ""
        budget.check_memory(_BYTES * (self.size + others), what, instead)
        self.weights = self.bodies.weights(levels, width)
        return np.zeros(self.shape)

    def steady(self, cut: float, budget: Budget) -> Floats:
        """The pool's steady population, with at most the fraction ``cut`` at the edges."""
        pool = self.pool
        matrix = (0.0, pool.polymer.growth, self.rates, self.bodies.basis)
        while True:
            y, factors = self.empty(budget), np.empty((self.shape[1], 3))
            y[0, pool.nucleus] = pool._births(pool.free)
            kernels.factor(self.shape[1], *matrix, factors)
            kernels.solve(y, factors, *matrix)
            whole, *edges = self.norms(y)
            if not self.widen([bool((edge > cut * np.array(whole)).any()) for edge in edges]):
                # The site's free monomers are what its polymers leave, so make that exact.
                return y * (pool._steady.mass / float(np.vdot(self.weights[1], y)))

    def norms(self, y: Floats) -> list[list[float]]:
        """The count and the mass of y: in all, in the last levels, and owed to the last caps."""
        sizes = kernels.norms(y.reshape(self.shape), self.weights, self.watched)
        whole, levels, caps = sizes.tolist()
        _, hydrolysis, random, shrinkage = self.rates
        # Time with a cap adds body, and so time spent shrinking, which can be far longer.
        owed = 1 + (hydrolysis + random * self.shape[1]) / (shrinkage or math.inf)
        return [whole, levels, [owed * size for size in caps]]

    def widen(self, crowded: list[bool]) -> bool:
        """Lengthen the crowded ranges, of levels and of caps, if any."""
        levels, width = (n + n // 3 * bool(c) for n, c in zip(self.shape, crowded, strict=True))
        self.shape = levels, width
        return any(crowded)
