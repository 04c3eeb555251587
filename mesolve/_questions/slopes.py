"""Which parameters can have a derivative, and differences for where the equations fall short."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.polynomial import polynomial

from mesolve._models.derivatives import NoDerivative, generator_slope, slope
from mesolve._models.expression import ZERO, Expression
from mesolve._models.polymer import Polymer
from mesolve._models.process import BaseModel, Process
from mesolve._results.sensitivity import Sensitivity, Slope, Slopes
from mesolve._support.budget import DERIVATIVE, Budget
from mesolve._support.errors import ModelError

_CHANGE = 3e-3  # of the answer in one step, at which neither rounding nor curvature matters
_TRIES = 6


def differentiable(model: BaseModel) -> Process:
    """The model's process. A polymer's then also has the jumps whose rates are 0."""
    process = model._process
    if not isinstance(model, Polymer):
        return process
    full = model.replace(random_hydrolysis=1, rescue=float(model.shrinkage is not None))
    return replace(process, jumps=full._process.jumps)


def sensitivity_of(
    model: BaseModel,
    solve: Callable[[list[str]], Slopes],
    budget: Budget,
    target: Expression | None = None,
    quantity: Expression = ZERO,
) -> Sensitivity:
    """``solve`` is asked only for the parameters that are in no threshold and set no count."""
    process = differentiable(model)
    reasons = dict.fromkeys(model._sets_start, "sets the start, which is a whole number")
    if isinstance(model, Polymer) and model.shrinkage is None:
        reasons["rescue"] = "needs shrinkage"
    for name in process.parameters.keys() - reasons.keys():
        try:
            generator_slope(process, name, target)
            slope(quantity, name, process.parameters)
        except NoDerivative as reason:
            reasons[name] = str(reason)
    names = [name for name in process.parameters if name not in reasons]
    slopes = solve(names) if names else Slopes({}, 0.0, "no solve")
    found = {**slopes.found, **reasons}
    return Sensitivity(slopes._replace(found=found), process.parameters, budget.tol)


def completed(
    slopes: Slopes,
    ask: Callable[[BaseModel, Budget], float],
    model: BaseModel,
    budget: Budget,
    names: list[str],
) -> Slopes:
    """With differences for the parameters whose equations have not met the tolerance."""
    found = slopes.accurate(model._process.parameters, budget.tol).found
    if not (rest := [name for name in names if name not in found]):
        return slopes
    others = differences(ask, model, budget, rest)
    # Where an equation has a solution, differences that do not settle are no sign of a kink.
    settled = {n: s for n, s in others.found.items() if isinstance(s, Slope)}
    method = f"{slopes.method} and " * bool(found) + others.method
    return Slopes({**others.found, **slopes.found, **settled}, slopes.size, method)


def differences(
    ask: Callable[[BaseModel, Budget], float], model: BaseModel, budget: Budget, names: list[str]
) -> Slopes:
    """From a polynomial through exact answers at nearby values of each parameter."""
    tight = budget.tighter()
    centre, values, found = ask(model, tight), model._process.parameters, dict[str, Slope | str]()
    for name in names:

        def at(step: float, name: str = name) -> float:
            return ask(model.replace(**{name: values[name] + step}), tight) - centre

        unit = abs(values[name]) or min(filter(None, map(abs, values.values())), default=1.0) / 1e3
        allowed = DERIVATIVE * budget.tol / 10
        found[name] = _slope(at, unit, not values[name], abs(centre), allowed)
    return Slopes(found, abs(centre), "differences of exact answers")


def _slope(
    at: Callable[[float], float], unit: float, edge: bool, size: float, allowed: float
) -> Slope | str:
    """At the ``edge`` of its range, a parameter can only rise."""
    nodes = np.arange(1.0, 6) if edge else np.array([1.0, -1, 2, -2, 3, -3])
    step, best, kinked = 1e-4 * unit, Slope(math.nan, math.inf), False
    for attempt in range(_TRIES):
        try:
            if not attempt:  # the change in a first step shows how long the steps can be
                change = abs(at(step)) / (size or 1.0)
                if math.isinf(change):
                    break
                step *= min(_CHANGE / (change or 1e-300), 1e6 if edge else 100)
            changes = np.array([at(step * node) for node in nodes])
        except ModelError:  # such as a polymer that has no steady state
            changes = np.array([math.inf])
        if np.isfinite(changes).all():
            if not edge:
                right, left = (
                    polynomial.polyfit(nodes[side::2], (changes / nodes)[side::2], 2)[0] / step
                    for side in (0, 1)
                )
                kinked = abs(right - left) > 1e-4 * max(abs(right), size / unit)
            fine, rough = (
                polynomial.polyfit(nodes[:n], changes[:n] / nodes[:n], n - 1)[0] / step
                for n in (len(nodes), 4)
            )
            error = abs(fine - rough) + 1e-13 * size / step
            if error > best.error:
                break
            best = Slope(fine, math.inf if kinked else error)
            if best.error <= allowed * max(abs(fine), 0.0 if edge else size / unit):
                break
        step /= 8
    if math.isinf(best.error) or (edge and best.error > abs(best.value) / 100 + size * allowed):
        return "is at a kink, or where the answer changes abruptly"
    return best
