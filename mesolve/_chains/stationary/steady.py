"""The long-run distribution of any process."""

import math

import numpy as np

from mesolve._chains.projection import SOLVE_COST, Ladder, Projection, Tail
from mesolve._chains.space.states import NONE, StateSpace
from mesolve._chains.space.store import ENDED
from mesolve._chains.space.truncation import Truncation
from mesolve._chains.stationary.regeneration import MISSING, Regeneration
from mesolve._chains.stationary.solution import Solution
from mesolve._chains.wells import FIRST_LOOK, Wells
from mesolve._models.process import Process
from mesolve._results.distribution import Distribution
from mesolve._results.result import Accuracy
from mesolve._support.budget import Budget
from mesolve._support.errors import ModelError

_NEAR_ENOUGH = 3  # times the aim: an error that is not worth another solve
_NEARLY = 7.0  # the log of an excess that is small enough to see to the anchors
_FALLS = np.append(np.arange(20.0), np.geomspace(20, 690, 12))  # of the tail, as logs


def solve_steady(process: Process, budget: Budget) -> Distribution:
    return steady_projection(process, budget).result()


def steady_projection(process: Process, budget: Budget) -> Projection:
    return _Steady(process.started(), budget, budget.aim()).rung(0)[0]


def first_truncation(process: Process, budget: Budget, missing: str) -> Wells:
    """The whole chain if it is small, and else the states near the start."""
    space = StateSpace(process, budget)
    start = space.add(np.array([process.start]))
    if space.status(start) == ENDED:
        where = process.describe(process.start)
        raise ModelError(f"{missing}: the start {where} already meets until")
    truncation = Truncation(space, start)
    truncation.explore(FIRST_LOOK)
    wells = Wells(truncation)
    wells.exhaust()
    return wells


def escaping(missing: str, variable: str) -> ModelError:
    return ModelError(
        f"{missing}: the mass escapes, as nothing pulls {variable} back from ever larger values. "
        "Change the rates, or ask for the evolution in time"
    )


class _Steady(Ladder):
    def __init__(self, process: Process, budget: Budget, aim: float) -> None:
        super().__init__(process, budget, aim)
        self._tails: dict[int, Tail] = {}

    def solve(self, depth: int) -> list[Projection]:
        budget = self.budget.tighter() if self.noisy else self.budget
        wells = first_truncation(self.process, budget, MISSING)
        truncation, space = wells.truncation, wells.space
        # A chain that may come back can still fall into a closed class, unless it must end.
        escape = None if truncation.chain.whole else wells.escape
        if escape and (escape.tilt or self.process.until or escape.rises_everywhere()):
            raise escaping(MISSING, escape.variable)
        if not (centred := wells.centre()):
            wells.anchor()
        if depth:
            truncation.include(space.spread(space.add(self.rung(0)[0].joint()[0]), NONE, 0))
        aim = math.log(_NEAR_ENOUGH * self.allowed(depth))
        found = _converged(wells, Regeneration(wells, aim, centred), aim)
        chain, missing = truncation.chain, math.exp(found.error)
        if not depth:
            self.work, self.dimension = SOLVE_COST * len(chain), truncation.chain.dimension
            if missing and found.lingers:
                wells.warn("this steady state")
        states, weights = chain.tangible(found.weights)
        method = f"sparse, {len(states):,} state{'s' * (len(states) > 1)}, {found.method}"
        accuracy = Accuracy(method, missing + found.noise, found.proven and not found.noise)
        self._tails[depth] = _tail(wells, found)
        errors = missing, found.noise
        del wells, truncation, space, chain, found  # sorting the answer needs the room
        return [Projection(self, (depth, 0), states, weights, accuracy, *errors)]

    def tail(self, law: Projection) -> Tail:
        return self._tails[law.depth]


def _converged(wells: Wells, solver: Regeneration, aim: float) -> Solution:
    """Solve truncations in turn, until the log of the error is below the aim."""
    truncation = wells.truncation
    while True:
        if not (found := solver.solve()):
            continue
        if found.errors is None or (found.error <= aim and found.excess is None):
            return found
        if found.excess is not None and found.error <= aim + _NEARLY:
            truncation.grow(np.logaddexp(found.errors - aim, found.excess))
        else:
            if found.error > (0 if wells.process.until else aim / 2):  # it may end on the way
                wells.require_room()
            truncation.grow(
                found.errors - aim,
                None if found.importance is None else found.importance - aim,
                found.reflects,
            )
            truncation.require_progress()
        del found


def _tail(wells: Wells, found: Solution) -> Tail:
    """By Markov's inequality for W; in a finite chain, just its box."""
    if found.errors is not None and wells.region.invariants.finite:
        return Tail.within(wells.region.lower, wells.region.upper, proven=True)
    if found.weighted is None or not wells.recurrence:
        return Tail.guessed(np.array(wells.truncation.chain.extent))
    region, levels = wells.region, max(found.weighted - found.error, 0.0) + _FALLS
    weights = np.where(region.bounded, 0.0, wells.recurrence.function.weights)
    return Tail(region.lower, region.upper, weights, levels / wells.tilt, np.exp(-_FALLS), True)
