"""Carries a law forward in time under constant rates, by the cheapest of three methods."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse

from mesolve._linalg import chebyshev, squaring
from mesolve._linalg.factor import GTH
from mesolve._linalg.gth import Plan
from mesolve._linalg.uniformization import Uniformized, ticks
from mesolve._support.arrays import Floats, Ints
from mesolve._support.budget import Budget
from mesolve._support.progress import progress

UNIFORMIZATION, SQUARING = "uniformization", "dense scaling and squaring"
CHEAP = 2e8  # updates: so few are no reason to give up a proven bound
_LONGEST = 4000  # ticks in a step of uniformization


@dataclass
class Ledger:
    """The work done for one answer, the methods that did it, and what they have learnt."""

    budget: Budget
    what: str
    work: float = 0.0
    error: float = 0.0  # estimated, of the steps that were kept
    methods: dict[str, None] = field(default_factory=dict)
    # The next stiff step. It lengthens by degrees, so that a fast oscillation cannot pass for a
    # stiff mode, and more slowly once one has failed.
    reach: float = 0.0
    growth: float = 16.0

    def charge(self, work: float, method: str) -> None:
        self.expect(work)
        self.work += work
        self.methods[method] = None

    def expect(self, work: float) -> None:
        self.budget.check_work(self.work + work, self.what, "earlier times can be had")

    @property
    def proven(self) -> bool:
        return self.methods.keys() <= {UNIFORMIZATION, SQUARING, GTH}

    @property
    def step_error(self) -> float:
        """What one step with an estimated error may lose."""
        return max(self.budget.tol / 500, 1e-14)


@dataclass(frozen=True)
class Outcome:
    """The law of the survivors, the logs of the survival and of the sinks, and an error."""

    weights: Floats
    log_alive: float
    log_sinks: Floats
    error: float = 0.0  # an estimate, relative to the survival

    @staticmethod
    def of(states: Floats, sinks: Floats, error: float = 0.0) -> "Outcome":
        alive, ended = states.sum(), sinks.sum()
        with np.errstate(divide="ignore"):
            log_alive = np.log1p(-ended) if ended < 0.5 else np.log(alive)
            return Outcome(states / (alive or 1.0), log_alive, np.log(sinks.clip(0)), error)

    def then(self, step: "Outcome") -> "Outcome":
        sinks = np.logaddexp(self.log_sinks, self.log_alive + step.log_sinks)
        return Outcome(
            step.weights, self.log_alive + step.log_alive, sinks, self.error + step.error
        )


class Propagator:
    """For a chain with ``rates[i, j]`` from i to j, and ``sinks[i, s]`` from i into the sink s."""

    def __init__(
        self, rates: sparse.csr_array, sinks: Floats, layout: Ints, ledger: Ledger
    ) -> None:
        self.rates, self.sinks, self.ledger = rates, sinks, ledger
        self.uniformized = Uniformized(rates, sinks, layout)
        self._spent = 0.0  # on uniformization: the others' set-up pays once it is as much
        ledger.reach = ledger.reach or 256 / self.uniformized.rate

    @cached_property
    def squares(self) -> squaring.Squares:
        self.ledger.charge(squaring.cost(len(self.sinks)), SQUARING)
        return squaring.Squares(self.rates, self.sinks)

    @cached_property
    def resolvent(self) -> chebyshev.Resolvent | None:
        most = self.ledger.budget.max_memory / 40
        plan = Plan(self.rates, most)
        return chebyshev.Resolvent(plan, self.rates, self.sinks) if plan.fill <= most else None

    def advance(self, weights: Floats, span: float) -> Outcome:
        """What becomes of ``weights``, which sum to 1, in a time ``span``."""
        size, cost = len(weights), self._cost(span)
        if self._spent + cost > 2 * squaring.cost(size) and cost > 2e5 + 20 * size**2:
            return self._square(weights, span)
        outcome, left = Outcome.of(weights, np.zeros(self.sinks.shape[1])), span
        with progress("evolving", span) as advance:
            while left > 0 and outcome.log_alive > -math.inf:
                step, taken = self._step(outcome.weights, left)
                outcome, left = outcome.then(step), left - taken
                advance(taken)
                if -math.inf < outcome.log_alive < -5000:  # steps will not lengthen any more
                    self.ledger.expect(left / taken * 1e7)
        return outcome

    def _cost(self, span: float) -> float:
        return ticks(min(self.uniformized.rate * span, 1e100)) * float(self.uniformized.cost)

    def _step(self, weights: Floats, left: float) -> tuple[Outcome, float]:
        rate = self.uniformized.rate
        if self.ledger.work + self._cost(left) > CHEAP and rate * left > _LONGEST / 2:
            if self.resolvent is None:
                self.ledger.expect(self._cost(left))
            while self.resolvent and self._cost(min(left, self.ledger.reach)) > self.resolvent.cost:
                if result := self._expand(self.resolvent, weights, left):
                    return result
        span = min(left, _LONGEST / rate)
        while True:
            self.ledger.charge(self._cost(span), UNIFORMIZATION)
            self._spent += self._cost(span)
            states, sinks = self.uniformized.advance(weights, span)
            if states.sum() > 1e-200 or rate * span < 400:
                self.ledger.reach += span * self.ledger.growth / 16
                return Outcome.of(states, sinks), span
            span /= 4

    def _expand(
        self, resolvent: chebyshev.Resolvent, weights: Floats, left: float
    ) -> tuple[Outcome, float] | None:
        span = min(left, self.ledger.reach)
        unit = 2.0 ** math.ceil(math.log2(span / 48))
        self.ledger.charge(resolvent.cost, chebyshev.METHOD)
        states, series = resolvent.expand(weights, unit, span / unit)
        x, count = np.array([span / unit]), self.sinks.shape[1]
        error = series.error(x)[0] / (states.sum() or 1e-100)
        if not error <= self.ledger.step_error:
            self.ledger.reach, self.ledger.growth = span / 3, 1.1
            return None
        if span == self.ledger.reach:
            self.ledger.reach *= self.ledger.growth
            self.ledger.growth = min(self.ledger.growth * (1.5 if error < 3e-15 else 1), 16)
        outcome = Outcome.of(states, series.at(x)[0][0, 1 : 1 + count], error)
        if not chebyshev.settled(weights, states):
            return outcome, span
        flows = outcome.weights @ self.sinks
        decay = flows.sum() * (left - span)
        with np.errstate(divide="ignore"):
            sinks = np.log(-np.expm1(-decay) * flows / flows.sum())
        return outcome.then(Outcome(outcome.weights, -decay, sinks)), left

    def _square(self, weights: Floats, span: float) -> Outcome:
        self._spent, times = math.inf, np.array([span])
        states, sinks = np.split(self.squares.plain(weights, times)[0], [len(weights)])
        if states.sum() > 1e50 * squaring.UNDERFLOW:
            return Outcome.of(states, sinks)
        log_alive, log_weights, log_sinks = (part[0] for part in self.squares.logs(weights, times))
        return Outcome(np.exp(log_weights), log_alive, log_sinks)
