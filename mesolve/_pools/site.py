"""The polymers of one site, on a range of caps and bodies that grows with them."""

from collections.abc import Callable

import numpy as np

from mesolve._linalg.integrate import STAGES
from mesolve._pools import kernels
from mesolve._pools.bodies import SUMS, Series, Sums
from mesolve._pools.pool import Pool
from mesolve._support.arrays import Bools, Floats
from mesolve._support.budget import Budget

_SMALLEST = 24  # of a range
_EDGE = 8  # the last eighth of a range shows what lies beyond it
_BYTES = 8 * (STAGES + 12)  # for each state, during a step
_NO_RATES = (0.0, 0.0, 0.0, 0.0)


class Site:
    """The layout of a site's population (see `kernels`) as a flat vector, and its dynamics.

    ``free`` is always the site's concentration: the free monomers that the whole volume would
    hold at that density. A site is ``watched`` if its whole law is wanted, and not just amounts.
    """

    def __init__(
        self, pool: Pool, bodies: Series | Sums, *, nucleates: bool, watched: bool = False
    ) -> None:
        self.pool, self.bodies, self.nucleates = pool, bodies, nucleates
        self.basis, self.watched = bodies.basis, watched
        shrinkage = (pool.shrinkage or 0.0) if pool._has_body else 0.0
        self.rates = (pool.unbinding, pool.hydrolysis, pool.random_hydrolysis, shrinkage)
        levels = 1 if not pool._has_body else 2 if bodies is SUMS else _SMALLEST
        self.shape = (levels, pool.nucleus + pool.nucleus // (_EDGE - 2) + _SMALLEST)
        self.weights = np.empty((2, 0))  # the polymers and the monomers that each entry counts

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def lengths(self) -> Floats:
        return self.weights[1, :]

    def empty(self, budget: Budget, others: int = 0) -> Floats:
        """Take up the current shape, beside ``others`` states elsewhere, with no polymers."""
        levels, width = self.shape
        what = f"following {width} caps" + (f" on {levels} levels of length" if levels > 2 else "")
        instead = "the curves for infinite exchange can be had at any size, with method='auto'"
        budget.check_memory(_BYTES * (self.size + others), what, instead)
        self.weights = self.bodies.weights(levels, width).reshape(2, -1)
        return np.zeros(self.size)

    def steady(self, cut: float, budget: Budget) -> Floats:
        """The pool's steady population, with at most the fraction ``cut`` at the edges."""
        pool = self.pool
        while True:
            y = self.empty(budget)
            y[pool.nucleus] = pool._births(pool.free)
            self.solver(pool.free, 0.0)(y)
            if not self.widen(self.edges(y, self.weights @ y) > cut):
                # The site's free monomers are what its polymers leave, so make that exact.
                return y * (pool._steady.mass / float(self.lengths @ y))

    def norms(self, y: Floats, first: int = 0, shortest: int = 0) -> Floats:
        """The size of y as a count and as a mass, from a level and a cap on.

        Caps never cancel. Levels do, unless the site is ``watched`` for its whole law.
        """
        grid = y.reshape(self.shape)[first:, shortest:]
        weights = self.weights.reshape(2, *self.shape)[:, first:, shortest:]
        norms: Floats = np.abs(np.einsum("kjx,jx->kx", weights, grid)).sum(axis=1)
        if self.watched:
            norms[0] = np.abs(grid).sum()
        return norms

    def edges(self, y: Floats, units: Floats) -> Floats:
        """How much lies in the last levels and the last caps, in units of a count and a mass."""
        levels, caps = (n - n // _EDGE for n in self.shape)
        return np.asarray(([self.norms(y, levels, 0), self.norms(y, 0, caps)] / units).max(axis=1))

    def widen(self, crowded: Bools) -> bool:
        """Lengthen the crowded ranges, if any."""
        levels, width = (n + n // 3 * bool(c) for n, c in zip(self.shape, crowded, strict=True))
        self.shape = levels, width
        return bool(crowded.any())

    def add_rate(self, y: Floats, free: float, out: Floats) -> None:
        growth = self.pool.binding * free
        kernels.add_rate(
            y.reshape(self.shape), growth, self.rates, self.basis, out.reshape(self.shape)
        )
        if self.nucleates:
            out[self.pool.nucleus] += self.pool._births(free)

    def response(self, y: Floats, free: float) -> Floats:
        """The derivative of the rate of change by ``free``."""
        out, pool = np.zeros(self.shape), self.pool
        kernels.add_rate(y.reshape(self.shape), pool.binding, _NO_RATES, self.basis, out)
        if self.nucleates and free:
            out[0, pool.nucleus] += pool.nucleus * pool._births(free) / free
        return out.ravel()

    def solver(self, free: float, shift: float) -> Callable[[Floats], None]:
        """A function that overwrites y with ``(shift - generator)^-1 @ y``."""
        matrix = (shift, self.pool.binding * free, self.rates, self.basis)
        factors = kernels.factor(self.shape[1], *matrix)
        return lambda y: kernels.solve(y.reshape(self.shape), factors, *matrix)
