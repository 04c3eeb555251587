"""The polymers of one site, on a range of caps and levels that grows with them."""

import math

import numpy as np

from mesolve._linalg.integrate import STAGES
from mesolve._polymers.elimination import Rates
from mesolve._polymers.levels import GAP, factor_levels
from mesolve._pools import kernels
from mesolve._pools.bodies import Scales, Series, Sums
from mesolve._pools.caps import Spacing, elements, fold, weighed
from mesolve._pools.pool import Pool
from mesolve._support.arrays import Floats
from mesolve._support.budget import Budget

BYTES = 8 * (STAGES + 10) * 2  # for each state during a step, and the coarser run beside it
_CLEAR = 1.3  # standard deviations, beyond those that leave tol of a normal law
_SMALL = 500  # states, which cost less to step than to lay out again
_FEW = 1e-200  # polymers, which are lost in `kernels.FLOOR`


class Site:
    """The layout of a site's population (see `kernels`).

    A site is ``watched`` if its whole distribution is wanted, and not just its amounts. The amounts
    depend smoothly on a large cap, so for them only some caps are kept (see `caps`).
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
        self._spacing = None if every else Spacing.within(tol, pool.nucleus, nucleates)
        self.moves = not (every or nucleates) and shrinkage < math.inf
        self._clear = _CLEAR + math.sqrt(-2 * math.log(tol))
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
        return self._spacing.width(self._largest) if self._spacing else self._largest

    def empty(self, budget: Budget, others: int = 0) -> Floats:
        """Take up the current shape, beside ``others`` states elsewhere, with no polymers."""
        levels, width = self.shape
        what = f"following {width} caps" + (f" on {levels} levels of length" if levels > 2 else "")
        instead = "without shrinkage the curves need far less" * (self.rates.shrinkage < math.inf)
        budget.check_memory(BYTES * (self.size + others), what, instead)
        self.caps = caps = self._spacing.caps(width) if self._spacing else np.arange(float(width))
        self._edge = int(np.searchsorted(caps, caps[-1] * (1 - 1 / kernels.EDGE)))
        self.grid, self.basis = elements(caps), self.bodies.basis(levels)
        self.weights = self.bodies.weights(levels, weighed(self.grid, caps))
        if self.moves:
            self.weights[1, 0, 0], self._squares = 1, weighed(self.grid, caps**2)
        weights = self.weights.reshape(2, -1).T
        # Most entries of `Scales` count for nothing.
        few = isinstance(self.bodies, Scales)
        self._counted = np.flatnonzero(weights.any(axis=1)) if few else slice(None)
        self._wide = 2 if few else levels
        self._counting = weights[self._counted]
        return np.zeros(self.shape)

    def steady(self, growth: float, cut: float, budget: Budget) -> Floats:
        """The population of one birth a unit of time, with at most ``cut`` of it at the edges."""
        while True:
            y = self.empty(budget) + kernels.FLOOR
            y[0, self.pool.nucleus] = 1
            grid = self.grid.copy()
            rates = fold(self.rates._replace(growth=growth), 0.0, self.grid, grid)
            factors = np.empty((self.slots, rates.factor_rows, self.shape[1]))
            factor_levels(rates, 0.0, self.basis, grid, self.shape[1], factors)
            kernels.solve(rates, 0.0, self.basis, grid, factors, y)
            whole, *edges = self.extent(y)
            if not self.widen([bool((edge > cut * np.array(whole)).any()) for edge in edges]):
                return y

    def frame(self, y: Floats, growth: float, step: float) -> tuple[float, float]:
        """The velocity of the grid for a step, and the polymers that ride on it.

        In an oscillation the caps travel out and back as one narrow peak, for hundreds of its
        widths. The grid follows, and keeps the peak just clear of its own cap 0. Until polymers
        come near that, moving the grid commutes with all else, so it changes nothing.
        """
        numbers, loss = y[0, 1:], self.rates.unbinding + self.rates.hydrolysis
        if not self.moves or not (count := float(numbers.sum())) > _FEW:
            return 0.0, 0.0
        mean, drift = numbers @ self.weights[1, 0, 1:] / count, growth - loss
        variance = abs(numbers @ self._squares[1:] / count - mean**2)
        spread = math.sqrt(variance + (growth + loss) * step)
        wanted = drift + (mean - self._clear * spread) / step
        # Its speed is limited, so that a shorter step also moves it less.
        back = min(2 * abs(drift) + self._clear * (growth + loss) / spread, y[0, 0] / count / step)
        return max(min(float(wanted), max(drift, 0.0)), -max(float(back), 0.0)), count

    def amounts(self, populations: Floats) -> Floats:
        """The count and the mass of each flattened population."""
        return populations[..., self._counted] @ self._counting

    def mass(self, y: Floats) -> float:
        return float(self.amounts(y.ravel())[1])

    def error(self, y: Floats) -> list[float]:
        """The size of an error in the population, as a count and a mass."""
        if self.watched:
            return self.extent(y)[0]
        return list(
            kernels.displacement(
                y.reshape(self.shape), self.weights, self._wide, self.caps
            ).tolist()
        )

    def extent(self, y: Floats) -> list[list[float]]:
        """The count and the mass of a population: in all, and owed to the edge of each range."""
        y = y.reshape(self.shape)
        whole, levels, caps = kernels.norms(
            y, self.weights, self._wide, self._edge, self.watched
        ).tolist()
        if isinstance(self.bodies, Scales):
            levels = [0.0, self.bodies.beyond(y, self.basis)]
        # Time with a cap adds body, and so time spent shrinking, which can be far longer.
        rates = self.rates
        owed = 1 + (rates.hydrolysis + rates.random * self.shape[1]) / rates.shrinkage
        return [whole, levels, [owed * size for size in caps]]

    def widen(self, crowded: list[bool]) -> bool:
        """Lengthen the crowded ranges, of levels and of caps, if any."""
        levels = self.bodies.wider(self.shape[0]) if crowded[0] else self.shape[0]
        roomy = self._spacing and self.size < _SMALL
        while crowded[1] and self._width() == self.shape[1]:
            self._largest += 2 * self._largest if roomy else self._largest // 3
        self.shape = levels, self._width()
        return any(crowded)
