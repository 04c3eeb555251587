"""Where a passage ends, and where it spends its time, as distributions over states."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mesolve._chains.passage.departure import depart
from mesolve._chains.passage.law import Passage
from mesolve._chains.passage.moments import passage_moment
from mesolve._chains.passage.monodromy import Monodromy
from mesolve._chains.passage.stages import Stages
from mesolve._chains.projection import SOLVE_COST, Ladder, Projection, Tail
from mesolve._chains.space.store import ARRIVED
from mesolve._chains.transient.march import ADDING, March, opening
from mesolve._chains.transient.settling import after
from mesolve._chains.transient.window import Snapshot
from mesolve._linalg.expm.ledger import Ledger
from mesolve._linalg.solve.factor import GTH
from mesolve._models.expression import Expression, call, named
from mesolve._models.process import Process
from mesolve._results.law import Table, merged
from mesolve._results.result import Accuracy
from mesolve._results.start import Start
from mesolve._support.arrays import Floats, Ints
from mesolve._support.budget import SMALLEST_TOL, Budget
from mesolve._support.errors import AccuracyError, TooLargeError


class _OfPassage(Ladder):
    def tail(self, law: Projection) -> Tail:
        return Tail.guessed(law.joint()[0])

    def _note_cost(self, stages: Stages) -> None:
        if not self.work:
            self.work, self.dimension = (
                SOLVE_COST * len(stages.now.chain),
                stages.now.chain.dimension,
            )


class Arrivals(_OfPassage):
    """The state on arrival, given arrival, which has a ``probability`` above 0."""

    def __init__(
        self,
        process: Process,
        target: Expression,
        start: Start | None,
        probability: float,
        budget: Budget,
    ) -> None:
        super().__init__(process, budget, budget.aim() / 2)
        # An iteration's error is relative to all that sets out, not to what arrives.
        tight = replace(budget, tol=max(budget.tol * probability, SMALLEST_TOL))
        self._first, self._probability = depart(process, target, tight, start), probability
        self._stages = None
        if self._first.truncation and probability > self._first.weights.sum():
            stages = Stages(self._first.truncation)
            stages.prepare()
            self._stages = stages.relative(given=False)

    def solve(self, depth: int) -> list[Projection]:
        first, stages, total = self._first, self._stages, self._probability
        states, weights, method = first.states, first.weights / total, first.accuracy.method
        missing, noise = first.error / total, 0.0
        if stages:
            missing += 2 * stages.resolve(self.allowed(depth), min(total / first.running, 1.0))
            landings, logs = _landings(stages)
            weights = np.append(weights, np.exp(logs + math.log(first.running / total)))
            states, factor = np.vstack([states, landings]), stages.now.factor
            method, noise = f"sparse, {factor.method}", factor.error / total
            self._note_cost(stages)
        states, weights = merged(states, weights / weights.sum())
        accuracy = Accuracy(method, missing + noise, first.accuracy.certified and not noise)
        return [Projection(self, (depth, 0), states, weights, accuracy, missing, noise)]


class VaryingArrivals(_OfPassage):
    """The same under rates that vary in time. Those who arrive stand still until the ``last`` time.

    The ``chances`` are those of arriving at all, and after that time. Then the rates are constant,
    or else the map of their ``periods`` is given.
    """

    def __init__(
        self,
        process: Process,
        target: Expression,
        start: Start,
        last: float,
        chances: tuple[float, float],
        budget: Budget,
        periods: Monodromy | None,
    ) -> None:
        super().__init__(process, budget, budget.aim() / 2)
        self._periods = periods
        self._target, self._start, self._last, self._chances = target, start, last, chances

    def solve(self, depth: int) -> list[Projection]:
        process, target, (total, late) = self.process.bound(), self._target, self._chances
        held, ledger = _held(process, target), Ledger(self.budget, "the state on arrival")
        first = Snapshot(*self._start.survivors(process.variables))
        first = opening(held, first, not self._start.earlier, None)
        march = March(held, first, self._last, ledger, self.allowed(depth) * total)
        now = march.to(self._last)
        arrived, alive = process.meets(target, now.states), math.exp(now.log_alive)
        states, weights = now.states[arrived], now.weights[arrived] * alive / total
        missing = (2 * math.exp(now.log_lost) + self._start.relative_error) / total
        # A step's error falls on the states in proportion, unless it subtracts.
        noise = now.error * (1 if ledger.methods.keys() <= ADDING else alive / total)
        if late and (own := self._periods):
            # The arrivals of all periods add up to those of one, from the sum of their beginnings.
            with suppress(TooLargeError, AccuracyError):
                own.resolve(0, self.allowed(depth) * total / 4)
            visits, last = own.visits(0), own.begin + own.period
            first, unit = Snapshot(own.states, visits / visits.sum(), time=own.begin), visits.sum()
            end = March(held, first, last, ledger, self.allowed(depth) * total / unit / 4).to(last)
            arrived, unit = process.meets(target, end.states), unit / total
            states = np.vstack([states, end.states[arrived]])
            weights = np.append(weights, end.weights[arrived] * math.exp(end.log_alive) * unit)
            missing += own.leak / total + math.exp(end.log_lost) * unit
            noise += own.error + end.error * (1 if ledger.methods.keys() <= ADDING else unit)
        elif late and (left := now.weights[~arrived].sum()):
            table = Table(process.variables, now.states[~arrived], now.weights[~arrived] / left)
            start, chance = Start(process.variables, table, earlier=True), late / (alive * left)
            ladder = Arrivals(
                after(process, self._last), target, start, min(chance, 1), self.budget
            )
            rest = ladder.rung(depth)[0]
            states = np.vstack([states, rest.joint()[0]])
            weights = np.append(weights, rest.joint()[1] * late / total)
            missing, noise = missing + rest.missing * late / total, noise + rest.noise
        if not self.work:
            self.work, self.dimension = ledger.work + march.window.overhead, march.window.dimension
        states, weights = merged(states, weights / weights.sum())
        accuracy = Accuracy(", ".join(["sparse", *ledger.methods]), missing + noise, False)
        return [Projection(self, (depth, 0), states, weights, accuracy, missing, noise)]


def _held(process: Process, target: Expression) -> Process:
    """The process in which nothing happens, or ends, once the target is met."""
    free = call("not", target)
    jumps = tuple(replace(jump, rate=call("*", jump.rate, free)) for jump in process.jumps)
    events = tuple(
        replace(e, values=tuple((n, _either(free, v, named(n))) for n, v in e.values))
        for e in process.events
    )
    until = process.until and call("and", process.until, free)
    return replace(process, jumps=jumps, events=events, until=until, returns=False)


def _either(test: Expression, first: Expression, second: Expression) -> Expression:
    return call("+", call("*", test, first), call("*", call("not", test), second))


def _landings(stages: Stages) -> tuple[Ints, Floats]:
    """For each jump into the target, where it lands and the log of its chance."""
    stage, chain = stages.now, stages.now.chain
    (sources, edges), store = chain.edges(), chain.space.store
    arriving = store.status[store.ends[edges]] == ARRIVED
    sources, edges, logs = sources[arriving], edges[arriving], np.full(len(chain), -np.inf)
    logs[stage.places] = stage.times(1).log
    logs = logs[sources] + np.log(store.rates[edges] * chain.paces[sources])
    return chain.space.states(store.ends[edges[logs > -np.inf]]), logs[logs > -np.inf]


class Occupation(_OfPassage):
    """The share of the time in each state, for a passage whose mean is finite."""

    def __init__(self, passage: Passage, start: Accuracy) -> None:
        space = passage.stages.truncation.space
        super().__init__(space.process, space.budget, 5 * space.budget.aim(start.error))
        self._stages, self._start = passage.stages, start

    def solve(self, depth: int) -> list[Projection]:
        stages = self._stages
        noise = passage_moment(stages, 1, False, self.allowed(depth) / self.budget.tol)[1]
        stage = stages.now
        states, spent = stage.chain.tangible(stage.occupation(1))
        missing = self.allowed(depth) * stage.leaks + self._start.error
        proven = stages.ledger.proven and stage.factor.method == GTH and self._start.certified
        accuracy = Accuracy(f"sparse, {stage.factor.method}", missing + noise, proven)
        self._note_cost(stages)
        return [Projection(self, (depth, 0), states, spent / spent.sum(), accuracy, missing, noise)]
