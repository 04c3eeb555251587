"""How the long-run mean of a quantity depends on the parameters."""

import math
from collections.abc import Callable
from contextlib import suppress
from itertools import product

import numpy as np

from mesolve._chains.projection import Projection
from mesolve._chains.response.adjoint import ELSEWHERE, KINK, Adjoint, steepened
from mesolve._chains.response.poisson import Poisson, pins_of, truncation_on
from mesolve._chains.space.states import StateSpace
from mesolve._linalg.graph import reachable
from mesolve._models.derivatives import NoDerivative, idle, slope
from mesolve._models.expression import ZERO, Expression
from mesolve._models.process import Process
from mesolve._results.law import evaluate_on
from mesolve._results.sensitivity import Slope, Slopes
from mesolve._support.arrays import Floats, Ints
from mesolve._support.budget import DERIVATIVE
from mesolve._support.errors import AccuracyError, TooLargeError


def steady_slopes(
    process: Process, law: Projection, quantity: Expression, names: list[str]
) -> Slopes:
    """From a deeper solve, if gains and losses cancel too much for this one."""
    while True:
        law, doubt = resolved(law, quantity.bind(process.parameters))
        slopes = _slopes(process, law, doubt, quantity, names)
        excess = slopes.worst(process.parameters)[0] / (DERIVATIVE * law.budget.tol)
        if excess <= 1 or (deeper := _deeper(law, 10 * excess)) is law:
            return slopes
        law = deeper


def _slopes(
    process: Process, law: Projection, doubt: float, quantity: Expression, names: list[str]
) -> Slopes:
    bound = quantity.bind(process.parameters)
    space = StateSpace(process, law.budget)
    truncation, weights = truncation_on(space, *law.joint())
    chain, first = truncation.chain, space.add(np.array([law.ladder.process.start]))
    values = evaluate_on(bound, dict(zip(process.variables, chain.states.T, strict=True)), weights)
    pins, labels = pins_of(chain, weights)
    if process.until:  # rebirth joins all states into one class
        pins = np.array([np.argmax(weights)])
    start, mean = chain.carried(first, np.ones(1)), float(values[0] @ weights)
    # Before the long run begins, it is decided which class will hold it.
    before = 0 * weights
    chosen = len(pins) > 1 or any(idle(process, name) for name in names)
    if chosen and start.any() and not start @ weights:
        before = Poisson(chain, pins, not law.noise).factor.solve(start).floats
        before[reachable(chain.rates, pins)] = 0
    adjoint = Adjoint(truncation, names, weights + before / (before.sum() or 1.0))
    poisson = adjoint.equation(pins, not law.noise, start if process.until else None)

    def later(values: Floats) -> Floats:
        return poisson.chain.carried(chain.ids, values)

    shares = np.bincount(labels, weights)[labels[pins]]
    means = np.bincount(labels, weights * values[0])[labels[pins]] / shares
    levels = np.full(len(chain), mean)
    if len(pins) > 1:
        by_class = np.full(labels.max() + 1, mean)
        by_class[labels[pins]] = means
        levels = by_class[labels]
    offsets = later(levels - mean)
    if len(pins) > 1:  # a state that a new jump opens has the level of the class that it leads to
        reached = poisson.factor.signed(poisson.home * offsets, law.budget.aim())[0]
        offsets = np.where(later(np.isin(labels, labels[pins]).astype(float)), offsets, reached)
    reward = _on_chain(bound, poisson) - offsets - mean * ~poisson.chain.vanishing
    found, errors = adjoint.sums(weights, poisson.pieces(reward * ~poisson.chain.vanishing), doubt)
    if len(pins) > 1:
        entry, more = adjoint.sums(before, poisson.pieces(poisson.home * offsets), doubt)
        found, errors = found + entry, errors + more
        # However slow a way between the classes is, it changes the long run altogether.
        opening = [name for name in adjoint.acting(weights) if idle(process, name)]
        joining = _joining(adjoint, poisson, weights, labels, pins, later) if opening else set()
        opening = [name for name in opening if name in joining or not process.parameters[name]]
        adjoint.reasons |= dict.fromkeys(opening, ELSEWHERE)
    slopes = with_own(adjoint.slopes(found, errors), process, law, quantity)
    size = float(np.abs(values[0]) @ weights)
    return Slopes(slopes, size, f"adjoint, {len(poisson.chain):,} states, {poisson.factor.method}")


def _joining(
    adjoint: Adjoint,
    poisson: Poisson,
    weights: Floats,
    labels: Ints,
    pins: Ints,
    later: Callable[[Floats], Floats],
) -> set[str]:
    """The parameters that lead from one class to another. Any two differ in a bit of their rank."""
    names, ranks = set[str](), np.arange(len(pins))
    for bit, side in product(range(int(ranks[-1]).bit_length()), (0, 1)):
        goals = np.isin(labels, labels[pins[(ranks >> bit) % 2 == side]])
        chances = poisson.factor.solve(poisson.home * later(goals.astype(float)), left=False).floats
        names.update(adjoint.changing(weights * ~goals, poisson.piece(chances, 0.0, 0.0)))
    return names


def resolved(law: Projection, quantity: Expression) -> tuple[Projection, float]:
    """A solve that misses little enough of a quantity for its derivative, and the share missed."""
    while True:
        _, size, doubt, noise = law.moment(quantity)
        share = (doubt / size if size else math.inf) if doubt else 0.0
        if share == math.inf and size:  # no bound on the tail; then the mean itself must hold
            law.mean(quantity)
            share = law.missing
        excess = steepened(share) / (DERIVATIVE * law.budget.tol / 10)
        if not size and (law.depth or _deeper(law, 1e3) is law):  # it is 0 as far as was looked
            return law, law.missing + law.noise
        if excess <= 1 or (deeper := _deeper(law, excess if size else 1e3)) is law:
            return law, min(max(share, law.missing), 0.1) + noise / (size or 1.0)
        law = deeper


def _deeper(law: Projection, factor: float) -> Projection:
    """A solve that misses less by this factor, or the same one if there is none."""
    with suppress(TooLargeError, AccuracyError):
        if law.missing > 1e-280 and not math.isnan(factor):
            wanted = law.reached + math.log10(min(factor, 1e20))
            return law.at(law.ladder.deepest(wanted, promised=True))
    return law


def with_own(
    slopes: dict[str, Slope | str], process: Process, law: Projection, quantity: Expression
) -> dict[str, Slope | str]:
    """With what the parameters add by standing in the quantity itself."""
    states, weights = law.joint()
    for name, found in slopes.items():
        try:
            own = slope(quantity, name, process.parameters)
            if own != ZERO and isinstance(found, Slope):
                if not np.isfinite(own.evaluate(process.columns(states[weights > 0]))).all():
                    raise NoDerivative(KINK)
                value, _, doubt, noise = resolved(law, own)[0].moment(own)
                slopes[name] = Slope(found.value + value, found.error + doubt + noise)
        except NoDerivative as reason:
            slopes[name] = str(reason)
    return slopes


def _on_chain(quantity: Expression, poisson: Poisson) -> Floats:
    """A quantity may be undefined in states that are never visited."""
    chain = poisson.chain
    values = quantity.evaluate(chain.space.process.columns(chain.states))
    return np.where(np.isfinite(values) & ~chain.vanishing, values, 0.0)
