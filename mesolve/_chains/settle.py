"""Growing a truncation until a long-run law stops changing."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from mesolve._chains.chain import Chain
from mesolve._chains.outlook import endless, horizon
from mesolve._chains.region import Region
from mesolve._chains.rows import lexicographic
from mesolve._models.process import Process
from mesolve._results.distribution import Distribution
from mesolve._results.law import Table
from mesolve._results.result import Accuracy
from mesolve._support.arrays import Floats, Ints
from mesolve._support.budget import Budget
from mesolve._support.errors import AccuracyError, ModelError, TooLargeError

FIRST_LOOK = 2000  # states: small chains are cheap, so even a tiny leak is looked past
VERDICT = 10_000  # states, before probability is said to escape
BYTES = 400  # for each state of a solved chain, at the least


@dataclass(frozen=True)
class Estimate:
    """A law on one truncation."""

    weights: Floats
    presence: Floats  # how much each state matters, if only on the way
    heat: Floats  # how much each state of the frontier does
    method: str
    error: float = 0.0  # of the solve; 0 if it is exact to rounding
    decay_rate: float | None = None


Solver = Callable[[Chain, Estimate | None], Estimate]


def whole_chain(region: Region) -> Chain | None:
    """All the states, if they are finitely many and not too many."""
    if region.chain.whole or endless(region):
        return region.chain if region.chain.whole else None
    process = region.process
    probe = Region(process, region.chain.states[:1], region.budget, region.target)
    with suppress(TooLargeError):
        if probe.explore(2**21 if len(process.variables) == 1 else 2**18).whole:
            return probe.chain
    return None


def settle(process: Process, budget: Budget, solve: Solver, missing: str) -> Distribution:
    """Solve ever larger truncations, each given the last; ``missing`` opens a refusal."""
    region = Region(process, np.array([process.start]), budget)
    if not len(region.explore(FIRST_LOOK)):
        raise ModelError(
            f"{missing}: the start {process.describe(process.start)} already meets until"
        )
    if chain := whole_chain(region):
        try:
            return _answer(process, chain, solve(chain, None), 0.0, budget)
        except TooLargeError:
            if chain is region.chain:
                raise
    aim, verdicts, trend = budget.aim(), 0, []
    now = solve(region.chain, None)
    while True:
        # With the start among the warm states, a long drift is followed in growing strides.
        presence, stride = now.presence + region.chain.start, stride_for(region, now.heat, aim)
        before, chain = now, region.grow(presence, now.heat, aim / 1e3, stride)
        now = solve(chain, before)
        if chain.whole:
            return _answer(process, chain, now, 0.0, budget)
        change, heat = _change(chain.states, before, now), float(now.heat.sum())
        # With no heat at either frontier, what still changes is rounding.
        rounding = before.heat.sum() < aim * 1e-9 and change < 1e-9
        if max(change, heat) <= aim or rounding:
            return _answer(process, chain, now, max(change, heat), budget)
        trend.append((len(chain), max(change, heat)))
        if len(chain) > VERDICT and heat > before.heat.sum() / 10:
            ahead = horizon(region, now.presence, now.heat, now.decay_rate is not None)
            verdicts = verdicts + 1 if ahead and ahead.outward else 0
            if ahead and verdicts == 2:
                raise ModelError(
                    f"{missing}: the mass escapes, as nothing pulls {ahead.variable} back from "
                    "ever larger values. Change the rates, or ask for the evolution in time"
                )
        require_progress(trend, aim, budget)


def stride_for(region: Region, heat: Floats, aim: float) -> float:
    """Small chains grow by half. A large one aims just past where an exponential tail would end."""
    if len(region.chain) < 5 * VERDICT or not 0 < heat.sum() < 1e-3:
        return 0.5
    return float(np.clip(math.log(aim / 1e3) / math.log(heat.sum()) - 1, 0.12, 0.5))


def require_progress(trend: list[tuple[int, float]], aim: float, budget: Budget) -> None:
    """Refuse an error that falls as a steady power of the number of states, too slowly."""
    if len(trend) < 5 or trend[-1][0] < VERDICT or not all(error > 0 for _, error in trend):
        return
    sizes, errors = np.log(trend[-5:]).T
    powers = -np.diff(errors) / np.maximum(np.diff(sizes), 1e-9)
    if powers.min() > 0.3 and powers[-1] < 1.05 * powers.min() and powers.max() < 4:
        states = math.exp(sizes[-1] + (errors[-1] - math.log(aim)) / powers[-1])
        what = f"an error that falls only as the power -{powers[-1]:.1f} of the number of states"
        budget.check_memory(BYTES * states, what)


def distribution(
    process: Process, law: Table, accuracy: Accuracy, budget: Budget, missing: float
) -> Distribution:
    """The result, with its states in lexicographic order."""
    if not accuracy.error <= budget.tol:
        raise AccuracyError(
            f"the error is {accuracy.error:.2g} ({accuracy.method}), which is more than "
            f"tol={budget.tol:g}; raise tol"
        )
    states, weights = law.joint()
    order = lexicographic(states)
    law = Table(law.variables, states[order], weights[order], law.mass)
    law.budget, law.missing = budget, missing
    return Distribution(law, accuracy, process.parameters)


def _answer(
    process: Process, chain: Chain, found: Estimate, change: float, budget: Budget
) -> Distribution:
    method = f"sparse, {len(chain):,} state{'s' * (len(chain) > 1)}, {found.method}"
    certified = chain.whole and not found.error
    accuracy = Accuracy(method, 0.0 if certified else max(change + found.error, 1e-16), certified)
    law = Table(process.variables, chain.states, found.weights)
    missing = 0.0 if chain.whole else max(float(found.heat.sum()), 1e-300)
    result = distribution(process, law, accuracy, budget, missing)
    result.decay_rate = found.decay_rate
    return result


def _change(states: Ints, before: Estimate, now: Estimate) -> float:
    change = difference(
        states, np.pad(before.weights, (0, len(states) - len(before.weights))), now.weights
    )
    if now.decay_rate and before.decay_rate is not None:
        change = max(change, abs(before.decay_rate / now.decay_rate - 1) / 100)
    return change


def difference(states: Ints, old: Floats, new: Floats) -> float:
    """The summed difference of two laws, or a hundredth of the relative one of their moments."""
    gaps = new - old
    worst = float(np.abs(gaps).sum())
    for values in states.T.astype(np.float64):
        for quantity in (values, (values - values @ new) ** 2):
            if (moment := quantity @ new) > 1e-200:
                worst = max(worst, abs(quantity @ gaps) / moment / 100)
    return worst
