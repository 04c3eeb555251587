"""The ways in which a user can say where a question starts."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from mesolve._models.polymer import Polymer, TwoSpeciesPolymer
from mesolve._models.process import BaseModel, process_of
from mesolve._results.distribution import Distribution
from mesolve._results.evolution import Evolution
from mesolve._results.law import Table
from mesolve._results.result import Accuracy
from mesolve._results.start import Start
from mesolve._support.arrays import Floats, Ints
from mesolve._support.budget import Budget
from mesolve._support.checks import float_array, known, whole
from mesolve._support.errors import ModelError

Given: TypeAlias = Distribution | Mapping[str, Any] | None
Marginal = tuple[Ints, Floats, float]  # values, their probabilities, and what is left out

_DEEP, _FEW = 1e-30, 10_000  # tails are cut this deep, if that takes no more states than these
_ROUNDED = 1e-6  # by which probabilities that were printed or truncated may miss a sum of 1


def start_of(model: BaseModel, given: object, budget: Budget) -> Start:
    process = process_of(model)
    variables = process.variables
    if given is None or isinstance(given, Mapping):
        for name in given or {}:
            known("variable", name, variables, "start")
        own = dict(zip(variables, process.start, strict=True))
        own = {**own, **(given or {})}
        law = _independent(own, budget)
        deepen = partial(_deepened, own, budget, len(law.states)) if law.error else None
        start = Start(variables, law._law, law._accuracy, deepen=deepen)
    elif isinstance(given, Distribution):
        if set(given.variables) != set(variables):
            raise ModelError(f"start has the variables {given.variables}, the model {variables}")
        start = Start(variables, given._law, given._accuracy, True, given._deepen)
    else:
        hint = "; pick one time of it, as in start=evolution[-1]" * isinstance(given, Evolution)
        raise ModelError(
            f"start must be a Distribution or values of variables, not {type(given).__name__}{hint}"
        )
    # A distribution that is not a table is a polymer's own, and can be too large to list.
    if isinstance(model, Polymer | TwoSpeciesPolymer) and isinstance(start.law, Table):
        states = start.joint()[0]
        for state in states[states[:, 1] > states[:, 0]][:1]:
            raise ModelError(f"the start {process.describe(state)} has a cap beyond its length")
    matrix = process.matrix
    if matrix is not None and (last := start.joint()[0].max(initial=0)) >= matrix.shape[0]:
        raise ModelError(f"the start state = {last} is outside the matrix")
    return start


def _independent(given: Mapping[str, Any], budget: Budget) -> Distribution:
    cut = budget.aim() / 100 / len(given)
    marginals = [_marginal(name, value, cut, budget) for name, value in given.items()]
    if cut > _DEEP and any(lost for *_, lost in marginals) and _count(marginals) < _FEW:
        deeper = [_marginal(name, value, _DEEP, Budget()) for name, value in given.items()]
        marginals = deeper if _count(deeper) < _FEW else marginals
    budget.check_memory(24.0 * (len(given) + 1) * _count(marginals), "the start")
    states, weights = np.zeros((1, 0), np.int64), np.ones(1)
    for values, chances, _ in marginals:
        states = np.column_stack([states.repeat(len(values), 0), np.tile(values, len(states))])
        weights = np.outer(weights, chances).ravel()
    error = 2 * sum(lost for *_, lost in marginals)
    law = Table(tuple(given), states, weights / weights.sum())
    law.missing = error
    return Distribution(law, Accuracy("start", error, True), {})


def _deepened(given: Mapping[str, Any], budget: Budget, size: int, loss: float) -> Distribution:
    """A tail that falls only as a power would have no end, so the states may grow only so much."""
    room = min(budget.max_memory, 3000.0 * max(size, _FEW))
    return _independent(given, replace(budget, max_memory=room, loss=loss))


def _count(marginals: list[Marginal]) -> int:
    return math.prod(len(values) for values, *_ in marginals)


def _marginal(name: str, given: Any, cut: float, budget: Budget) -> Marginal:
    what = f"the start of {name}"
    if hasattr(given, "cdf"):
        return _listed(what, given, cut, budget)
    if not isinstance(given, list | tuple) and not np.ndim(given):
        return np.array([whole(what, given)]), np.ones(1), 0.0
    chances = float_array(what, given)
    if chances.ndim != 1 or np.any(chances < 0) or not abs(chances.sum() - 1) <= _ROUNDED:
        raise ModelError(
            f"{what} must be a count, or a flat list of the probabilities of 0, 1, 2, ... that "
            f"sum to 1; these have the shape {chances.shape} and sum to {chances.sum():.9g}, "
            f"and the least is {chances.min(initial=math.inf):g}"
        )
    return np.flatnonzero(chances), chances[chances > 0], 0.0


def _listed(what: str, law: Any, cut: float, budget: Budget) -> Marginal:
    """A law of ``scipy.stats``, from its median out to where less than ``cut`` is beyond."""
    try:
        (low, high), middle, _ = law.support(), float(law.median()), law.pmf(0)
    except (AttributeError, TypeError, ValueError):
        low = high = middle = math.nan
    if not (np.ndim(low) == 0 and low >= 0 and low % 1 == 0 and math.isfinite(middle)):
        raise ModelError(
            f"{what} must be a discrete distribution on 0, 1, 2, ... with its arguments given, "
            "such as scipy.stats.poisson(10)"
        )
    reach = 16
    while True:
        budget.check_memory(100.0 * reach, what, "or give its probabilities as an array")
        first, last = max(int(middle) - reach, int(low)), int(min(middle + reach, high))
        values = np.arange(first, last + 1)
        chances = np.asarray(law.pmf(values), np.float64)
        # Some laws find their survival by subtraction, which cannot see a tail below rounding.
        outer = float(chances[np.abs(values - middle) > reach / 2].sum())
        if (first, last) == (low, high):
            outer = 0.0
        if outer < cut and (not outer or law.cdf(first - 1) + law.sf(last) < max(cut, 1e-12)):
            if abs(chances.sum() - 1) <= _ROUNDED:
                break
            if (first, last) == (low, high):
                raise ModelError(f"{what} takes values that are not whole numbers")
        if cut == _DEEP and reach > _FEW:
            break
        reach *= 2
    # One value more than needed on each side keeps the mean of a count that is nearly always 0.
    below, above = np.cumsum(chances), np.cumsum(chances[::-1])[::-1]
    kept = (np.append(below[1:], 1) > cut / 2) & (np.append(1, above[:-1]) > cut / 2)
    kept &= chances > 0
    return values[kept], chances[kept], float(chances[~kept].sum() + outer)
