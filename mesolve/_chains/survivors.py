"""The quasi-stationary law of any process."""

from functools import partial

from mesolve._chains.region import Chain
from mesolve._chains.settle import Estimate, settle
from mesolve._linalg.perron import slowest_mode
from mesolve._models.process import Process
from mesolve._results.distribution import Distribution
from mesolve._support.budget import Budget
from mesolve._support.errors import ModelError

_MISSING = "no quasi-stationary law"


def solve_quasi_stationary(process: Process, budget: Budget) -> Distribution:
    if process.until is None:
        raise ModelError(
            f"{_MISSING}: this model never ends. Give it until, as in until='x == 0', or ask for "
            "the steady state"
        )
    return settle(process, budget, partial(_solve, budget), _MISSING)


def _solve(budget: Budget, chain: Chain, before: Estimate | None) -> Estimate:
    weights = slowest_mode(chain.rates, chain.exit + chain.leak, chain.start, budget)
    decay_rate = float(weights @ chain.exit)
    method = "Noda iteration with GTH elimination"
    return Estimate(weights, weights, chain.pressure(weights), method, decay_rate=decay_rate)
