"""How a mean passage time depends on the parameters."""

from collections.abc import Mapping

import numpy as np

from mesolve._chains.passage.departure import Shared
from mesolve._chains.passage.law import Passage
from mesolve._chains.passage.moments import passage_moment
from mesolve._chains.response.adjoint import ELSEWHERE, Adjoint
from mesolve._chains.response.poisson import truncation_on
from mesolve._chains.space.states import StateSpace
from mesolve._linalg.solve.factor import GTH
from mesolve._results.passage import PassageLaw
from mesolve._results.sensitivity import Slope, Slopes
from mesolve._support.budget import DERIVATIVE


def passage_slopes(
    law: PassageLaw,
    names: list[str],
    parameters: Mapping[str, float],
    tol: float,
    centre: float | None = None,
) -> Slopes:
    """For a passage under constant rates whose mean is finite, perhaps only given arrival.

    Given arrival, they are of E[T - centre; arrival], over the chance of arrival as it is now. That
    is the mean's own derivative, unless the ``centre`` is another.
    """
    slopes = _slopes(law, names, 1 / 30, centre)
    if (excess := slopes.worst(parameters)[0] / (DERIVATIVE * tol)) > 1:
        slopes = _slopes(law, names, 1 / 300 / min(excess, 1e20), centre)
    return slopes


def _slopes(law: PassageLaw, names: list[str], finer: float, centre: float | None) -> Slopes:
    """On a truncation whose mean has the relative error ``finer`` times tol."""
    mean, share, doubt = law.moment(1), 1.0, 0.0
    if isinstance(law, Shared):
        if not law.rest:
            return Slopes(dict.fromkeys(names, Slope(0.0, 0.0)), 0.0, law.accuracy.method)
        share, doubt, law = law.running, law.accuracy.error, law.rest
    assert isinstance(law, Passage)
    stages, old = law.stages, law.stages.truncation.space
    doubt += old.budget.tol * finer * stages.now.leaks + passage_moment(stages, 1, False, finer)[1]
    stage, real = stages.now.plain, ~stages.now.chain.vanishing
    states, spent = stage.chain.tangible(stage.occupation(1))
    space = StateSpace(old.process, old.budget, old.target)
    truncation, spent = truncation_on(space, states, spent)
    chain, ids, exact = truncation.chain, space.add(states), stage.factor.method == GTH
    adjoint, start = Adjoint(truncation, names, spent), chain.carried(ids, stage.source[real])
    if stages.given:
        # The mean is spent @ chances / chance, and all three depend on the rates.
        poisson = adjoint.equation(np.zeros(0, np.int64), exact, None, widen=False)
        chances = poisson.factor.solve(poisson.chain.arrive, left=False).floats
        chance = poisson.chain.carried(chain.ids, start) @ chances
        aged = chain.carried(ids, stage.occupation(2)[real]) / 2
        centre = mean if centre is None else centre
        parts = [
            adjoint.sums(spent, poisson.pieces(chances * ~poisson.chain.vanishing, -centre), doubt),
            adjoint.sums(aged, poisson.pieces(0 * chances, 1.0), doubt),
        ]
        values, errors = np.sum(parts, axis=0) / chance
    else:
        # Counted from the likeliest state, with rebirth, a deep well costs no digits.
        poisson = adjoint.equation(np.array([np.argmax(spent)]), exact, start)
        pieces = poisson.pieces(np.where(poisson.chain.vanishing, 0.0, 1.0), -float(spent.sum()))
        values, errors = adjoint.sums(spent, pieces, doubt)
        if old.process.until:
            failing = poisson.factor.solve(poisson.chain.exit, left=False).floats
            opened = adjoint.changing(spent, poisson.piece(failing, 1.0, 0.0))
            adjoint.reasons |= dict.fromkeys(opened, ELSEWHERE)
    method = f"adjoint, {len(poisson.chain):,} states, {poisson.factor.method}"
    return Slopes(adjoint.slopes(share * values, share * errors), mean, method)
