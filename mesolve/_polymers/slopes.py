"""Derivatives of a polymer's means, by a complex step through the equations of its shortcuts.

One rate gets an imaginary part so small that its square is lost in rounding. The imaginary part of
every weight then obeys the differentiated equations, and no two answers are subtracted.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mesolve._chains.response.adjoint import KINK, steepened
from mesolve._models.derivatives import NoDerivative, slope
from mesolve._models.expression import ZERO, Expression
from mesolve._models.polymer import VARIABLES, Polymer
from mesolve._polymers.cap_chain import cap_reach
from mesolve._polymers.elimination import STEP, Rates, magnitudes
from mesolve._polymers.law import PolymerLaw
from mesolve._polymers.moments import steady_means, steady_moments, walk_means
from mesolve._polymers.steady import SteadyLaw
from mesolve._polymers.transient import solve_transient
from mesolve._results.law import Law, survivors
from mesolve._results.sensitivity import Slope, Slopes
from mesolve._results.start import Start
from mesolve._support.budget import DERIVATIVE, Budget

_FIELDS = ("growth", "unbinding", "hydrolysis", "random_hydrolysis", "shrinkage", "rescue")
_METHOD = "complex step"
_LONGEST = 2e6  # caps, which take about a second
_ROUNDING = 4e-16  # for each step of a recurrence
_FEWEST = 25  # steps that are allowed for
_FAINT = 1e-12  # times the loss: weights that are too small to matter, however many they are
_DEEPEST = 1e-200  # of the losses, so that a derivative's weights stay within the floats


class _Mean(NamedTuple):
    value: complex
    size: float
    gross: float  # the size, with that of the derivative's terms
    spread: float  # the same about the mean, since an error in all weights alike changes nothing
    largest: float  # of the quantity, where there is any weight
    extent: int  # of the caps or lengths


def of_lifetime(polymer: Polymer, budget: Budget, names: list[str]) -> Slopes:
    """Of a mean that is finite."""
    ignored = () if polymer.shrinkage else ("shrinkage", "rescue")
    found = dict[str, Slope | str](dict.fromkeys(ignored, Slope(0.0, 0.0)))
    found |= _in_closed_form(polymer, "lifetime", [name for name in names if name not in found])
    for name in (name for name in names if name not in found):
        rates, unit = _stepped(polymer, name)
        times = steady_moments(polymer, budget, 0, rates)[0]
        error = _ROUNDING * (_FEWEST + len(times)) * magnitudes(times).sum()
        found[name] = Slope(times.imag.sum() / STEP / unit, error / unit)
    return Slopes(found, steady_means(polymer, budget).lifetime, _METHOD)


def of_steady(polymer: Polymer, quantity: Expression, budget: Budget, names: list[str]) -> Slopes:
    def solve(rates: Rates, budget: Budget) -> Law:
        return SteadyLaw(polymer, budget, rates)

    known = _in_closed_form(polymer, quantity.name, names) if quantity.name in VARIABLES else {}
    found, size, _ = _slopes(
        polymer, solve, quantity, 0.0, budget, [n for n in names if n not in known]
    )
    size = size or (SteadyLaw(polymer, budget).mean(quantity) if known else 0.0)
    return Slopes({**known, **found}, size, _METHOD)


def _in_closed_form(polymer: Polymer, mean: str, names: list[str]) -> dict[str, Slope | str]:
    """The derivatives of one of the `Means` that need no cap chain, which may be very long."""
    found = dict[str, Slope | str]()
    for name in names:
        rates, unit = _stepped(polymer, name)
        if not rates.random:
            means = walk_means(polymer, rates)
            value, gross = getattr(means, mean), sum(magnitudes(m) / m.real for m in means)
            error = _ROUNDING * _FEWEST * gross * value.real
            found[name] = Slope(value.imag / STEP / unit, error / unit)
        elif not polymer.random_hydrolysis and cap_reach(polymer, 55) > _LONGEST:
            found[name] = (
                "changes the answer too abruptly at a drift so near 0, so try another value"
            )
    return found


def in_time(
    polymer: Polymer,
    quantity: Expression,
    start: Start,
    time: float,
    budget: Budget,
    names: list[str],
) -> Slopes:
    def solve(rates: Rates, budget: Budget) -> Law:
        return solve_transient(polymer, start, np.array([time]), budget, rates)[0]._law

    jumps = time * sum(rate for rate in Rates.of(polymer) if rate < math.inf)
    return _slopes(polymer, solve, quantity, jumps, budget, names)


def _slopes(
    polymer: Polymer,
    solve: Callable[[Rates, Budget], Law],
    quantity: Expression,
    jumps: float,
    budget: Budget,
    names: list[str],
) -> Slopes:
    values, found = polymer._process.parameters, dict[str, Slope | str]()
    bound, allowed, size = quantity.bind(values), DERIVATIVE * budget.tol / 10, 0.0
    loss = budget.aim() / 100
    for name in names:
        rates, unit = _stepped(polymer, name)
        try:
            while True:
                law = solve(rates, replace(budget, loss=loss))
                mean = _mean(law, bound, loss)
                doubt = steepened(loss) * mean.largest * bool(mean.gross or loss > _DEEPEST)
                value, size = mean.value.imag / STEP / unit, mean.size
                wanted = allowed * unit * max(abs(value), size / (values[name] or 1.0))
                if loss <= _DEEPEST or doubt <= wanted:
                    break
                loss = max(loss * wanted / doubt / 100, _DEEPEST)
            rounding = _ROUNDING * (_FEWEST + mean.extent + jumps)
            error = (doubt + rounding * mean.spread + _ROUNDING * _FEWEST * mean.gross) / unit
            if (node := slope(quantity, name, values)) != ZERO:
                own = _mean(law, node, loss)
                value += own.value.real
                error += steepened(loss) * own.largest + rounding * own.size
            found[name] = Slope(value, error)
        except NoDerivative as reason:
            found[name] = str(reason)
    return Slopes(found, size, _METHOD)


def _stepped(polymer: Polymer, name: str) -> tuple[Rates, float]:
    """The rates with a step in one, and the unit of that step."""
    rates = np.array(Rates.of(polymer), complex)
    unit = getattr(polymer, name) or rates.real[np.isfinite(rates)].max() or 1.0
    rates[_FIELDS.index(name)] += 1j * STEP * unit
    return Rates(*rates.tolist()), float(unit)


def _mean(law: Law, quantity: Expression, loss: float) -> _Mean:
    """From the moments on the cap chain if they suffice, and else from the states."""
    by_cap = law.by_cap(quantity) if isinstance(law, PolymerLaw) else None
    if by_cap:
        (terms, sizes, weights), extent = by_cap, len(by_cap[0])
        caps = np.arange(1, extent + 1)  # a cap that was left out may have become so much body
        values = quantity.evaluate({"length": caps + extent, "cap": caps})
        beyond = np.abs(values[np.isfinite(values)]).max(initial=0)
    else:
        names = sorted(quantity.names) or ["cap"]
        if len(names) > 1 or not (isinstance(law, SteadyLaw) or names == ["cap"]):
            names = list(VARIABLES)
        states, weights = law.joint_of(names)
        columns, extent = dict(zip(names, states.T, strict=True)), int(states.max(initial=0))
        values, beyond = quantity.evaluate(columns), 0.0
        with np.errstate(invalid="ignore"):
            terms, sizes = values * weights, np.abs(values) * weights
    # A step from a rate of 0 leaves its higher powers in states that are never reached.
    held = magnitudes(weights) > _FAINT * loss
    terms, sizes, weights = terms[held], sizes[held], weights[held]
    if not np.isfinite(terms).all():
        raise NoDerivative(KINK)
    mass, own, shares = survivors(weights.real), magnitudes(sizes), magnitudes(weights)
    size = sizes.real.sum() / mass
    largest = (own / shares).max(initial=beyond)
    gross = (own.sum() + size * shares.sum()) / mass
    value = terms.sum() / weights.sum()
    spread = (magnitudes(terms - value * weights) + own - magnitudes(terms)).sum() / mass
    return _Mean(value, size, gross, spread, largest, extent)
