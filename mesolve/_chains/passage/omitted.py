"""How long the runs may take that a start has left out."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mesolve._chains.passage.departure import depart
from mesolve._chains.passage.moments import passage_moment
from mesolve._chains.passage.probe import next_states
from mesolve._chains.passage.reduction import essential
from mesolve._chains.passage.stages import Stages
from mesolve._chains.projection import Projection
from mesolve._chains.transient.prospect import averaged
from mesolve._chains.transient.settling import first_scale
from mesolve._models.expression import Expression
from mesolve._models.process import Process
from mesolve._results.law import Table, start_suffices
from mesolve._results.start import Start
from mesolve._support.budget import MOMENT, Budget
from mesolve._support.errors import MesolveError


def enough_for_moment(
    process: Process,
    target: Expression,
    start: Start,
    moment_from: Callable[[Start], float],
    order: int,
    budget: Budget,
) -> Start:
    """The start, solved again until what it lacks cannot change E[T**order; arrival]."""
    earlier = start.law.ladder.process if isinstance(start.law, Projection) else None
    best, allowed = start, budget.tol  # with room to spare, as further states may be slower still
    while best.lacking and math.isfinite(moment := moment_from(best)):
        longest = longest_moment(process, target, best, earlier, order, budget)
        share = max(min(moment / longest, 1.0), 1e-250) if longest else 1.0
        if best.lacking <= allowed * share:
            break
        if (deeper := start.enough_for(share, allowed)).lacking >= best.lacking:
            start_suffices("this mean", best.lacking / share, MOMENT / 2 * allowed)
            break
        best = deeper
    return best


def longest_moment(
    process: Process,
    target: Expression,
    start: Start,
    earlier: Process | None,
    order: int,
    budget: Budget,
) -> float:
    """The largest E[T**order; arrival] from any state near the start or in a well, roughly.

    What the ``earlier`` process has left out of the start went one jump further at least.
    """
    process = essential(process.bound(), target.names)
    names, rough = process.variables, replace(budget, tol=max(budget.tol, 1e-3))
    states = start.joint(names)[0]
    with suppress(MesolveError), warnings.catch_warnings(action="ignore"):
        if earlier and earlier.matrix is None:
            beyond = next_states(earlier, None, start.joint(earlier.variables)[0], budget)
            beyond = beyond[:, [earlier.variables.index(name) for name in names]]
            states = np.unique(np.vstack([states, beyond]), axis=0)
        if process.varies:
            process = averaged(process, first_scale(process, states))
        even = Start(names, Table(names, states, np.ones(len(states)) / len(states)), earlier=True)
        if not (truncation := depart(process, target, rough, even).truncation):
            return 0.0
        stages = Stages(truncation)
        stages.prepare()
        if not stages.now.fails:
            passage_moment(stages, order, False)  # which grows the truncation
        moments = stages.now.factor.solve(stages.now.sinks[:, 0], left=False)
        for _ in range(order):
            moments = stages.now.factor.solve(moments, left=False)
        return math.factorial(order) * math.exp(min(moments.log.max(), 600))
    return 0.0
