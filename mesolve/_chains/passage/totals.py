"""The mean integral of a quantity over all time, under constant rates."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import reduce

import numpy as np

from mesolve._chains.passage.departure import depart
from mesolve._chains.passage.endings import Occupation
from mesolve._chains.passage.law import Passage, passage_law
from mesolve._chains.passage.omitted import enough_for_moment
from mesolve._chains.passage.stages import Stages
from mesolve._chains.proofs.invariants import box_of, out_of_reach
from mesolve._chains.proofs.region import Region
from mesolve._chains.stationary.steady import steady_projection
from mesolve._chains.wells import FIRST_LOOK, Wells
from mesolve._linalg.graph import classes, closed
from mesolve._linalg.solve.factor import Factor
from mesolve._models.derivatives import signed_parts
from mesolve._models.expression import ZERO, Expression, call
from mesolve._models.intervals import bounds
from mesolve._models.process import Process
from mesolve._results.accumulation import Total
from mesolve._results.distribution import Distribution
from mesolve._results.law import evaluate_on
from mesolve._results.start import Start
from mesolve._support.arrays import Ints
from mesolve._support.budget import MOMENT, Budget
from mesolve._support.errors import AccuracyError, ModelError, warn_unproven

_ENDLESS = Total(math.inf, 0.0, math.inf, "graph analysis", True)
_STARTS = 10  # from which the long run is looked at
_MOST = 2**20  # states, up to which a total that keeps growing is followed


def whole_total(process: Process, quantity: Expression, start: Start, budget: Budget) -> Total:
    """From the time spent in each state. The quantity has numbers in place of its parameters."""
    stop = process.until or ZERO
    # A state of rest that adds nothing is as good as an end, unless an event leads on from it.
    if process.matrix is None and not process.events:
        idle = (call("==", node, 0) for node in (quantity, *(j.rate for j in process.jumps)))
        stop = call("or", stop, reduce(lambda a, b: call("and", a, b), idle))
    first = depart(replace(process, until=stop), stop, budget, start)
    if not first.truncation:
        return Total(0.0, 0.0, 0.0, first.accuracy.method, True)
    passage, share = Passage(Stages(first.truncation)), start.mass * first.running
    passage.stages.prepare()
    wells, ends = passage.stages.wells, process.until or passage.stages.now.chain.arrive.any()
    if ends and not passage.never and math.isfinite(lifetime := passage.moment(1)):
        ending = replace(process, until=stop)

        def mean(own: Start) -> float:
            law = passage_law(ending, stop, budget, own) if own is not start else passage
            return math.inf if law.never else law.moment(1)

        if (deeper := enough_for_moment(ending, stop, start, mean, 1, budget)) is not start:
            return whole_total(process, quantity, deeper, budget)
        shares = Occupation(passage, first.accuracy).rung(0)[0].result()
        return per_life(shares, quantity, share * lifetime, budget)
    region = wells.region if ends else Region(process, wells.region.starts)
    low, high = bounds(quantity, box_of(process, region.lower, region.upper))
    if low > 0 or high < 0:  # it adds up for as long as the process lasts
        return _ENDLESS._replace(value=math.inf if low > 0 else -math.inf)
    gains, losses = (_by_classes(process, wells, part, share) for part in signed_parts(quantity))
    return gains.less(losses)


def per_life(shares: Distribution, quantity: Expression, lifetime: float, budget: Budget) -> Total:
    """From the share of its life that a process spends in each state."""
    mean = shares._law.mean(quantity)
    size = sum(shares._law.mean(part) for part in signed_parts(quantity) if part != ZERO)
    error = ((MOMENT / 2 + 1) * budget.tol if shares.error else 0.0) * size * lifetime
    return Total(mean * lifetime, error, size * lifetime, shares.method, shares.certified)


def _recurring(
    process: Process, starts: Ints, quantity: Expression, budget: Budget
) -> Total | None:
    """An infinite total, if the quantity is not 0 in the long run from one of the starts."""
    events = tuple(replace(event, at_start=False) for event in process.events)
    left = dict.fromkeys(map(tuple, starts.tolist()))
    for _ in range(_STARTS):
        with suppress(ModelError):  # it escapes
            law = steady_projection(
                replace(process, start=left.popitem()[0], events=events), budget
            )
            if law.probability(quantity):
                return _ENDLESS._replace(method=law.accuracy.method, proven=law.accuracy.certified)
            states, weights = law.joint()
            for state in map(tuple, states[weights > 0].tolist()):
                left.pop(state, None)
        if not left:
            break
    return None


def _by_classes(process: Process, wells: Wells, quantity: Expression, share: float) -> Total:
    """For a process that may go on for ever, and a quantity that is never negative."""
    truncation, budget, values = wells.truncation, wells.space.budget, list[float]()
    if quantity == ZERO:
        return Total(0.0, 0.0, 0.0, "", True)
    truncation.explore(FIRST_LOOK)
    if not wells.exhaust() and not process.until:
        starts = wells.space.states(truncation.starts)
        if endless := _recurring(process, starts, quantity, budget):
            return endless
    while True:
        chain, visited = truncation.chain, truncation.reached & ~truncation.chain.vanishing
        columns = dict(zip(process.variables, chain.states.T, strict=True))
        rewards, leaving = (
            evaluate_on(quantity, columns, visited.astype(float))[0],
            chain.arrive + chain.leak,
        )
        trapped = closed(chain.rates, classes(chain.rates), leaving)
        if rewards[trapped].any():
            return _ENDLESS
        leaving += trapped * (chain.fastest or 1.0)
        factor = Factor(chain.rates, leaving, budget, vanishing=chain.vanishing)
        spent = factor.solve(truncation.start).floats
        if not spent.max() < 1e290:
            raise AccuracyError("the total is beyond double precision, and may be infinite")
        values.append(value := share * float(spent @ rewards))
        lost = ~out_of_reach(process, *wells.space.landings(chain.frontier), quantity)
        changes, error = np.diff(values[-3:]), factor.error * value
        if not (exact := not chain.flux(spent) @ lost):
            if not (value and len(changes) == 2 and changes.max() <= budget.aim() * value):
                if len(chain) > _MOST:
                    raise AccuracyError(
                        f"the total is above {value:.6g}, and keeps growing with the truncation; "
                        "it may be infinite"
                    )
                truncation.double()
                continue
            error += changes.max()
            warn_unproven(
                "this total is an estimate. It assumes that the process adds nothing more once it "
                "is beyond the states that were solved for"
            )
        return Total(value, error, value, f"sparse, {factor.method}", exact and not factor.error)
