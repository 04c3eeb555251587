"""The polymers of one site, on a range of caps and bodies that grows with them."""

from collections.abc import Callable

import numpy as np

from mesolve._linalg.integrate import STAGES
from mesolve._pools import kernels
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
    hold at that density. With ``full``, lengths are kept even where their sums would do.
    """

    def __init__(self, pool: Pool, *, nucleates: bool, full: bool) -> None:
        self.pool, self.nucleates = pool, nucleates
        has_body = bool(pool.hydrolysis or pool.random_hydrolysis)
        shrinkage = (pool.shrinkage or 0.0) if has_body else 0.0
        # How long a polymer shrinks depends on its length, so that sums do not close.
        self.lumped = not (full or shrinkage)
        self.rates = (pool.unbinding, pool.hydrolysis, pool.random_hydrolysis, shrinkage)
        levels = 1 if not has_body else 2 if self.lumped else _SMALLEST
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
        what = f"following caps to {width}" + (f" and bodies to {levels}" if levels > 2 else "")
        budget.check_memory(_BYTES * (self.size + others), what)
        level, cap = np.ogrid[:levels, :width]
        weights = np.empty((2, *self.shape))
        weights[0] = level == 0 if self.lumped else 1
        weights[1] = np.where(level == 0, cap, 1) if self.lumped else level + cap
        self.weights = weights.reshape(2, -1)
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

    def edges(self, y: Floats, scales: Floats) -> Floats:
        """How much lies at the end of each range, in units of a count and a mass."""
        levels, width = self.shape
        grid, weights = y.reshape(self.shape), self.weights.reshape(2, levels, width)
        bodies = np.s_[..., levels - levels // _EDGE :, :]
        caps = np.s_[..., width - width // _EDGE :]
        held = [(weights[end] * np.abs(grid[end])).sum(axis=(1, 2)) for end in (bodies, caps)]
        return np.asarray((held / scales).max(axis=1))

    def widen(self, crowded: Bools) -> bool:
        """Lengthen the crowded ranges, if any."""
        levels, width = (n + n // 3 * bool(c) for n, c in zip(self.shape, crowded, strict=True))
        self.shape = levels, width
        return bool(crowded.any())

    def add_rate(self, y: Floats, free: float, out: Floats) -> None:
        growth = self.pool.binding * free
        kernels.add_rate(
            y.reshape(self.shape), growth, self.rates, self.lumped, out.reshape(self.shape)
        )
        if self.nucleates:
            out[self.pool.nucleus] += self.pool._births(free)

    def response(self, y: Floats, free: float) -> Floats:
        """The derivative of the rate of change by ``free``."""
        out, pool = np.zeros(self.shape), self.pool
        kernels.add_rate(y.reshape(self.shape), pool.binding, _NO_RATES, self.lumped, out)
        if self.nucleates and free:
            out[0, pool.nucleus] += pool.nucleus * pool._births(free) / free
        return out.ravel()

    def solver(self, free: float, shift: float) -> Callable[[Floats], None]:
        """A function that overwrites y with ``(shift - generator)^-1 @ y``."""
        matrix = (shift, self.pool.binding * free, self.rates, self.lumped)
        factors = kernels.factor(self.shape[1], *matrix)
        return lambda y: kernels.solve(y.reshape(self.shape), factors, *matrix)
