"""The long-run law of any process, class by class."""

from functools import partial

import numpy as np
from scipy import sparse

from mesolve._chains.chain import Chain
from mesolve._chains.settle import Estimate, settle
from mesolve._linalg.balance import balance, normalized
from mesolve._linalg.factor import GTH, Factor
from mesolve._linalg.graph import classes, leads_on, reachable, split
from mesolve._linalg.gth import FLOOR
from mesolve._models.process import Process
from mesolve._results.distribution import Distribution
from mesolve._support.arrays import Bools, Floats, Ints
from mesolve._support.budget import Budget
from mesolve._support.errors import AccuracyError, ModelError

_TOO_SLOW = (
    f"the long-run law hangs on passages that take over {1 / FLOOR:g} jumps, which is beyond "
    "double precision; ask for the evolution in time"
)


def solve_steady(process: Process, budget: Budget) -> Distribution:
    return settle(process, budget, partial(_solve, process, budget), "no steady state")


def _solve(process: Process, budget: Budget, chain: Chain, before: Estimate | None) -> Estimate:
    if chain.exit.any() and (population := _population(process, budget, chain)):
        return population
    return _long_run(budget, chain, before)


def _population(process: Process, budget: Budget, chain: Chain) -> Estimate | None:
    """The time spent in each state; None if the end is too rare to shape the law."""
    out = chain.exit + chain.leak
    if not (leaves := reachable(chain.rates.T, np.flatnonzero(out))).all():
        raise _stuck(process, chain.states[np.argmin(leaves)])
    factor = Factor(chain.rates, out, budget, exact=chain.whole)
    times = factor.solve(chain.start, shape_only=True)
    weights, mode = times / times.sum(), np.argmax(times)
    heat, rare = chain.pressure(weights), factor.method == GTH and times @ out < 1 - 1e-12
    settled = rare or times @ chain.leak > budget.tol > heat.sum() * 1e4  # but not by ending
    if settled and not reachable(chain.rates.T, np.flatnonzero(chain.exit))[mode]:
        raise _stuck(process, chain.states[mode])
    if rare:
        return None
    return Estimate(weights, weights, heat, factor.method, factor.error)


def _stuck(process: Process, state: Ints) -> ModelError:
    return ModelError(
        f"no steady state: from {process.describe(state)} the model never ends, so its mean "
        "lifetime is infinite. Add that state to until, or drop until for the long-run law"
    )


def _long_run(budget: Budget, chain: Chain, before: Estimate | None) -> Estimate:
    """The stationary law of each lasting class, weighted by the chance of entering it."""
    labels, size = classes(chain.rates), len(chain)
    lasting = _lasting(chain, labels)
    weights, passing = np.zeros(size), ~lasting
    method, error, guess = GTH, 0.0, np.zeros(size)
    if before:
        guess[: len(before.weights)] = before.weights
    inner = chain.rates if lasting.all() else chain.rates[lasting][:, lasting]
    if lasting.any():
        weights[lasting], method, error = _stationary(
            inner, labels[lasting], guess[lasting], budget, chain.whole
        )
    if lasting.all():
        return Estimate(weights, weights, chain.pressure(weights), method, error)

    rows = chain.rates[passing]
    out = rows @ lasting.astype(np.float64) + chain.leak[passing]
    factor, times = Factor(rows[:, passing], out, budget, chain.whole), np.zeros(size)
    times[passing] = factor.solve(chain.start[passing])
    entered = np.bincount(labels, lasting * (chain.start + times @ chain.rates))
    if entered.sum() + times @ chain.leak < 1 - 1e-9:
        if len(np.unique(labels[lasting])) != 1:
            raise AccuracyError(_TOO_SLOW)
        entered[labels[lasting][0]] = 1.0
    weights *= entered[labels] / (entered.sum() or 1.0)
    # Weight next to a sliver that the truncation cut off counts where the sliver leaks.
    times[passing] += factor.solve((weights @ chain.rates.astype(bool))[passing])
    visits = times * (chain.rates.sum(axis=1) + chain.leak)
    heat = chain.pressure(weights) + chain.flux(times)
    method = method if len(inner.data) else factor.method
    return Estimate(weights, weights + visits, heat, method, error + factor.error)


def _lasting(chain: Chain, labels: Ints) -> Bools:
    """The states of classes that are closed but for the truncation.

    Truncation also cuts slivers off a class, with no way back. They must not pass for closed.
    """
    across, sizes = split(chain.rates, labels)[1], np.bincount(labels)
    closed = np.bincount(labels, across.sum(axis=1) + chain.leak) == 0
    solid = (closed | (sizes > max(1, sizes.max() / 100)))[labels]
    lasting: Bools = solid & ~leads_on(chain.rates, labels, solid)
    return lasting


def _stationary(
    rates: sparse.csr_array, labels: Ints, guess: Floats, budget: Budget, exact: bool
) -> tuple[Floats, str, float]:
    """For closed classes: the law within each, the method and its error."""
    if balanced := balance(rates):
        return normalized(*balanced, labels), "detailed balance", 0.0
    out = rates.sum(axis=1)
    if not guess.any():  # a likely state keeps the solve well conditioned
        guess, jumps = np.ones(len(out)), (sparse.diags_array(1 / (out + (out == 0))) @ rates).T
        for _ in range(min(len(out) // 100, 300)):
            guess = 0.1 * guess + 0.9 * (jumps @ guess)
    for _ in range(3):
        # Ending in one state of each class, and starting there, changes no ratio of times.
        order = np.lexsort((-guess, labels))
        pins, exit = order[np.diff(labels[order], prepend=-1) > 0], np.zeros(len(out))
        exit[pins] = np.where(out[pins] > 0, out[pins], 1.0)
        factor = Factor(rates, exit, budget, exact)
        guess = factor.solve(exit, shape_only=len(pins) == 1)
        if factor.method != GTH or factor.solve(out, left=False).max() * FLOOR < 1e-17:
            return guess / np.bincount(labels, guess)[labels], factor.method, factor.error
    raise AccuracyError(_TOO_SLOW)
