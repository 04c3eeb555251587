"""The slowest mode of a chain that ends, by Noda's iteration.

This is inverse iteration whose shift is a lower bound on the decay rate, so the iterates stay
positive. Each one is scaled into the matrix: that gives the time-reversed chain, whose exit rates
are what is left of the decay. GTH elimination then applies, however strong the drift.
"""

import numpy as np
from scipy import sparse

from mesolve._linalg.factor import affordable_plan
from mesolve._linalg.gth import FLOOR, Elimination
from mesolve._support.arrays import Floats
from mesolve._support.budget import Budget
from mesolve._support.errors import AccuracyError
from mesolve._support.progress import progress

_ITERATIONS = 3000


def slowest_mode(rates: sparse.csr_array, exit: Floats, start: Floats, budget: Budget) -> Floats:
    """The limit of the law of survivors from ``start``, which reaches every state."""
    size, out = len(exit), rates.sum(axis=1) + exit
    if not out.any():
        return start
    # A uniform extra exit moves no mode, and keeps the times in states that never end finite.
    exit = exit + (out.min() == 0) * 1e-100 * out[out > 0].min()
    source = start + 1e-150  # a slow mode counts, however unlikely it is to be reached
    scale = Elimination(affordable_plan(rates, budget), rates, exit).solve(source)
    rates, exit = _scaled(rates.T.tocsr(), scale), source / scale
    plan, shift = affordable_plan(rates, budget), 0.0
    mantissas, powers = np.frexp(scale)
    weights, cost = start, plan.work + 5 * plan.fill + 200 * size
    with progress("finding the slowest mode") as advance:
        for iteration in range(1, _ITERATIONS):
            budget.check_work(iteration * cost, "the quasi-stationary law")
            before, weights = weights, np.ldexp(mantissas, powers - powers.max())
            weights /= weights.sum()
            shift, exit = shift + exit.min(), exit - exit.min()
            # The decay rate lies between the shift and the shift plus this.
            left = weights @ exit
            bracketed = left <= 1e-14 * shift + 1e10 * FLOOR * (weights @ out)
            if not left or (bracketed and np.abs(weights - before).sum() < 1e-14):
                return weights
            # Stopping a little short of the bound keeps modes of equal decay in proportion.
            shift, exit = shift - left / 100, exit + left / 100
            scale = Elimination(plan, rates, exit).solve(np.full(size, left), left=False)
            rates, exit = _scaled(rates, scale), left / scale
            mantissas, gained = np.frexp(mantissas * scale)
            powers = powers + gained
            advance(1)
    raise AccuracyError(
        f"the quasi-stationary law on {size:,} states does not converge, as its slowest modes "
        "decay almost alike; ask for the evolution in time"
    )


def _scaled(rates: sparse.csr_array, scale: Floats) -> sparse.csr_array:
    """rates[i, j] * scale[j] / scale[i]."""
    ratios = scale[rates.indices] / np.repeat(scale, np.diff(rates.indptr))
    return sparse.csr_array((rates.data * ratios, rates.indices, rates.indptr), shape=rates.shape)
