"""The polymers of one site, on a range of caps and levels that grows with them."""

import math

import numpy as np

from mesolve._linalg.integrate import STAGES
from mesolve._polymers.elimination import Rates, cap_grid
from mesolve._polymers.levels import GAP, factor_levels
from mesolve._pools import kernels
from mesolve._pools.bodies import Scales, Series, Sums
from mesolve._pools.pool import Pool
from mesolve._support.arrays import Floats
from mesolve._support.budget import Budget

BYTES = 8 * (STAGES + 10) * 2  # for each state during a step, and the coarser run beside it
_SPREAD = 0.5  # caps are a relative sqrt(tol) times this apart, which costs about tol / 10


class Site:
    """The layout of a site's population (see `kernels`).

    A site is ``watched`` if its whole distribution is wanted, and not just its amounts. The amounts
    depend smoothly on a large cap, so for them the caps that are kept spread out geometrically.
    """

    def __init__(
        self, pool: Pool, bodies: Sums, tol: float, *, nucleates: bool, watched: bool = False
    ) -> None:
        self.pool, self.bodies, self.nucleates, self.watched = pool, bodies, nucleates, watched
        shrinkage = (pool.shrinkage if pool._has_body else None) or math.inf
        self.rates = Rates(0.0, pool.unbinding, pool.hydrolysis, pool.random_hydrolysis, shrinkage)
        # Runs at two tolerances must share no range, or their difference would miss its error.
        smallest = round(-2 * math.log(tol))
        every = isinstance(bodies, Series) or pool.random_hydrolysis
        self._dense = math.inf if every else math.ceil(1 / (_SPREAD * math.sqrt(tol)))
        self._largest = pool.nucleus + pool.nucleus // (kernels.EDGE - 2) + smallest
        self.shape = (bodies.first(smallest) if pool._has_body else 1, self._width())
        self.caps, self.basis, self.grid, self.weights = (np.empty(0) for _ in range(4))

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def slots(self) -> int:
        """The distinct eliminations that the levels need."""
        return 1 + int(np.count_nonzero(np.diff(self.basis[:, GAP])))

    def _width(self) -> int:
        """The caps that are kept: all up to `_dense` beyond the nucleus, and so many a factor e."""
        beyond = self._largest - self.pool.nucleus
        if beyond <= self._dense:
            return self._largest
        return self.pool.nucleus + int(self._dense * (1 + math.log(beyond / self._dense)))

    def empty(self, budget: Budget, others: int = 0) -> Floats:
        """Take up the current shape, beside ``others`` states elsewhere, with no polymers."""
        levels, width = self.shape
        what = f"following {width} caps" + (f" on {levels} levels of length" if levels > 2 else "")
        instead = "without shrinkage the curves need far less" * (self.rates.shrinkage < math.inf)
        budget.check_memory(BYTES * (self.size + others), what, instead)
        self.caps = caps = np.arange(width, dtype=np.float64)
        if (last := self.pool.nucleus + self._dense) < width:
            spread = caps[int(last) :]
            spread[:] = self.pool.nucleus + self._dense * np.exp((spread - last) / self._dense)
        self.grid, self.basis = cap_grid(caps), self.bodies.basis(levels)
        self.weights = self.bodies.weights(levels, caps)
        weights = self.weights.reshape(2, -1).T
        # Most entries of `Scales` count for nothing.
        few = isinstance(self.bodies, Scales)
        self._counted = np.flatnonzero(weights.any(axis=1)) if few else slice(None)
        self._counting = weights[self._counted]
        self._edge = int(np.searchsorted(caps, caps[-1] * (1 - 1 / kernels.EDGE)))
        return np.zeros(self.shape)

    def steady(self, growth: float, cut: float, budget: Budget) -> Floats:
        """The population of one birth a unit of time, with at most ``cut`` of it at the edges."""
        rates = self.rates._replace(growth=growth)
        while True:
            y = self.empty(budget) + kernels.FLOOR
            y[0, self.pool.nucleus] = 1
            factors = np.empty((self.slots, rates.factor_rows, self.shape[1]))
            factor_levels(rates, 0.0, self.basis, self.grid, self.shape[1], factors)
            kernels.solve(rates, 0.0, self.basis, self.grid, factors, y)
            whole, *edges = self.extent(y)
            if not self.widen([bool((edge > cut * np.array(whole)).any()) for edge in edges]):
                return y

    def amounts(self, populations: Floats) -> Floats:
        """The count and the mass of each flattened population."""
        return populations[..., self._counted] @ self._counting

    def mass(self, y: Floats) -> float:
        return float(self.amounts(y.ravel())[1])

    def error(self, y: Floats) -> list[float]:
        """The size of an error in the population, as a count and a mass."""
        if self.watched:
            return self.extent(y)[0]
        return list(kernels.displacement(y.reshape(self.shape), self.weights, self.caps).tolist())

    def extent(self, y: Floats) -> list[list[float]]:
        """The count and the mass of a population: in all, and owed to the edge of each range."""
        y = y.reshape(self.shape)
        whole, levels, caps = kernels.norms(y, self.weights, self._edge, self.watched).tolist()
        if isinstance(self.bodies, Scales):
            levels = [0.0, self.bodies.beyond(y, self.basis)]
        # Time with a cap adds body, and so time spent shrinking, which can be far longer.
        rates = self.rates
        owed = 1 + (rates.hydrolysis + rates.random * self.shape[1]) / rates.shrinkage
        return [whole, levels, [owed * size for size in caps]]

    def widen(self, crowded: list[bool]) -> bool:
        """Lengthen the crowded ranges, of levels and of caps, if any."""
        levels = self.bodies.wider(self.shape[0]) if crowded[0] else self.shape[0]
        self._largest += self._largest // 3 * crowded[1]
        self.shape = levels, self._width()
        return any(crowded)
