"""Carries a distribution forward under constant rates, by the cheapest of four methods."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from mesolve._linalg.expm import faber, laguerre, squaring
from mesolve._linalg.expm.ledger import Ledger, Outcome
from mesolve._linalg.expm.poisson import ticks
from mesolve._linalg.expm.uniformization import Uniformized
from mesolve._linalg.solve.plan import BYTES, Levels, Plan
from mesolve._linalg.vanishing import Vanishing
from mesolve._support.arrays import Floats
from mesolve._support.progress import progress

UNIFORMIZATION, SQUARING = "uniformization", "dense scaling and squaring"
_LONGEST = 20_000  # ticks in a step of uniformization
_GROWTH = 8  # from one long step to the next: the modes that matter have had time to decay
_CACHED = 300_000  # states, beyond which a tick waits for the memory, and a Faber term does not
_ROOM = 10  # times the loss: what a Faber series may lose to rounding
_FIRST_REACH = 256  # ticks; over so few, the series resolves every mode


class Propagator:
    """For a chain with ``rates[i, j]`` from i to j, and ``sinks[i, s]`` from i into the sink s."""

    def __init__(
        self,
        rates: sparse.csr_array,
        sinks: Floats,
        ledger: Ledger,
        passing: Vanishing | None = None,
    ) -> None:
        self.rates, self.sinks, self.ledger, self._passing = rates, sinks, ledger, passing
        self.uniformized = Uniformized(rates, sinks, passing)
        self.outlets = self.uniformized.sinks  # also by way of vanishing states
        self.rate = self.uniformized.rate
        self._spent = 0.0  # on uniformization: the others' set-up pays once it is as much
        self._term = 1.4 if len(sinks) < _CACHED else 0.7  # beside a tick, with the risk of failing
        self._losing = 0.0  # what series may leave out in unit time
        self._surviving = 1.0  # the last step, beside which the next one's loss has to be small

    @cached_property
    def direct(self) -> Uniformized:
        """The same chain, with the ways through vanishing states listed as jumps."""
        if not self._passing:
            return self.uniformized
        rates = self._passing.eliminated(self.uniformized.rates, self.ledger.budget)
        return Uniformized(rates, self.outlets, rate=self.rate)

    @cached_property
    def squares(self) -> squaring.Squares:
        self.ledger.charge(squaring.cost(len(self.sinks)), SQUARING)
        return squaring.Squares(self.direct.rates, self.outlets)

    @cached_property
    def resolvent(self) -> laguerre.Resolvent | None:
        most = self.ledger.budget.max_memory / (2 * BYTES)
        plan = Plan(self._levels, most)
        return laguerre.Resolvent(plan, self.rates, self.sinks) if plan.fill <= most else None

    def cost(self, span: float) -> float:
        """Of uniformization."""
        return ticks(min(self.rate * span, 1e100)) * float(self.uniformized.cost)

    def _explicit_cost(self, span: float) -> float:
        """Of uniformization, or of a Faber series if that is likely to be cheaper."""
        count, plain = min(self.rate * span, _LONGEST), self.cost(span)
        if self._passing or not faber.attainable(count, _ROOM * self._losing * count / self.rate):
            return plain
        share = self._term * faber.terms(count, self.ledger.height) / ticks(count)
        return plain * min(share, 1.0)

    def advance(self, weights: Floats, span: float, loss: float) -> Outcome:
        """What becomes of ``weights``, which sum to 1. Series may leave out ``loss`` of them."""
        size, cost = len(weights), self.cost(span)
        if self._spent + cost > 2 * squaring.cost(size) and cost > 2e5 + 20 * size**2:
            return self._square(weights, span)
        outcome, left = Outcome.of(weights, np.zeros(self.sinks.shape[1])), span
        self._losing = loss / span
        with progress("evolving", span) as advance:
            while left > 0 and outcome.log_alive > -math.inf:
                step, taken = self._step(outcome.weights, left)
                outcome, left = outcome.then(step), left - taken
                advance(taken)
                if -math.inf < outcome.log_alive < -5000:  # steps will not lengthen any more
                    self.ledger.expect(left / taken * 1e7)
        return outcome

    def long_step(self, weights: Floats, left: float) -> tuple[Outcome, laguerre.Series] | None:
        """Try a series over the ledger's reach, or what is left, and adjust the reach."""
        ledger, span, scheme = self.ledger, min(left, self.ledger.reach), self._scheme
        assert self.resolvent
        ledger.charge(self.resolvent.cost(scheme), laguerre.METHOD)
        states, error, series = self.resolvent.expand(weights, span, scheme)
        alive = float(states.sum()) or 1e-100
        if not error <= ledger.step_error * alive:
            # If many survive, it is drift that was too much, and the longer series may manage it.
            switch = alive > 0.01 and not ledger.drifting
            ledger.reach, ledger.drifting = span / (1 if switch else 2), ledger.drifting or switch
            return None
        if span == ledger.reach:
            spare = error < ledger.step_error * alive / 3
            growth = (1.25 if spare else 1.03) if ledger.drifting else _GROWTH
            # Rounding is absolute, so a step may not lose all but a few survivors.
            ledger.reach *= min(growth, 2.5 / max(-math.log(alive), 0.1))
        ledger.proven = False
        if self._passing:
            states[self._passing.chosen] = 0
        sunk, doubts = (
            part[0, 1 : 1 + self.sinks.shape[1]] for part in series.at(np.array([span]))
        )
        return replace(Outcome.of(states, sunk, error / alive), doubt=doubts[-1]), series

    def series_pays(self, left: float = math.inf) -> bool:
        """Whether the next long step would be cheaper than uniformization."""
        cost = self._explicit_cost(min(left, self.ledger.reach))
        cost *= 1 if len(self.sinks) < _CACHED else 2  # as measured, where both wait for the memory
        return self.may_pay(cost) and cost > self.resolvent.cost(self._scheme)  # type: ignore[union-attr]

    def may_pay(self, cost: float) -> bool:
        """Whether a long step can be made for about this much. No plan is made in vain."""
        solves = self._scheme.terms * len(self.sinks)
        if cost <= max(10, self.ledger.fill / 2) * solves:
            return False
        self.ledger.fill = self._levels.least_fill
        return cost > self.ledger.fill * solves and bool(self.resolvent)

    @cached_property
    def _levels(self) -> Levels:
        return Levels(self.rates)

    def exponential_tail(self, before: Floats, step: Outcome) -> bool:
        """Whether a step that lost much has kept the shape, so that the rest is one exponential.

        No state may be gaining on the others, however rare it still is.
        """
        return bool(
            step.log_alive < -0.3
            and np.abs(step.weights - before).sum() < 2 * self.ledger.step_error
            and np.all(step.weights <= before * (1 + 1e-9) + 1e-290)
        )

    def decay(self, weights: Floats, span: float) -> Outcome:
        """The rest of an exponential tail."""
        flows = weights @ self.outlets
        with np.errstate(divide="ignore"):
            sunk = np.log(-np.expm1(-flows.sum() * span) * flows / flows.sum())
        return Outcome(weights, -flows.sum() * span, sunk)

    @property
    def _scheme(self) -> laguerre.Scheme:
        return laguerre.DRIFTING if self.ledger.drifting else laguerre.STIFF

    def _step(self, weights: Floats, left: float) -> tuple[Outcome, float]:
        ledger = self.ledger
        ledger.reach = max(ledger.reach, _FIRST_REACH / self.rate)
        while ledger.work + self.cost(left) > ledger.cheap and self.series_pays(left):
            if found := self.long_step(weights, left):
                step, span = found[0], found[1].span
                if span < left and self.exponential_tail(weights, step):
                    return step.then(self.decay(step.weights, left - span)), left
                return step, span
        span = min(left, _LONGEST / self.rate, ledger.reach)
        if ledger.work > ledger.cheap and span < left and not self.may_pay(self.cost(left)):
            ledger.expect(self._explicit_cost(left))
        while True:
            loss, work = max(self._losing * span * self._surviving, 1e-300), ledger.work
            states, sinks, loss = self._explicit(weights, span, loss, left)
            self._spent += ledger.work - work
            expected, self._surviving = self._surviving, max(states.sum(), 1e-200)
            if self._surviving < expected / 100 or (
                states.sum() < 1e-200 and span > 400 / self.rate
            ):
                span /= 1 if states.sum() > 1e-200 else 4
                continue
            # Drift widens the distribution as the root of the time, and the reach with it.
            ledger.reach += span * (1 / 16 if ledger.drifting else _GROWTH / 2)
            return Outcome.of(states, sinks, cut=loss), span

    def _explicit(
        self, weights: Floats, span: float, loss: float, left: float
    ) -> tuple[Floats, Floats, float]:
        """The states, the sinks and their error. Only uniformization resolves rare states."""
        ledger, chain, cost = self.ledger, self.uniformized, self.cost(span)
        while ledger.work + self.cost(left) > ledger.cheap and self._explicit_cost(span) < cost:
            ledger.expect(self._explicit_cost(span))
            states, sinks, error, terms = faber.expand(
                chain, weights, span, ledger.height, _ROOM * loss
            )
            ledger.work += self._term * terms * chain.cost
            if error <= _ROOM * loss:
                ledger.charge(0.0, faber.METHOD)
                ledger.height *= 0.9 if ledger.height < 0.5 else 0.97
                return states, sinks, error
            if ledger.height == 1:
                break
            ledger.height = min(2 * ledger.height + 0.1, 1.0)
        ledger.charge(cost, UNIFORMIZATION)
        ledger.height *= 0.98
        return *chain.advance(weights, span, loss), loss

    def _square(self, weights: Floats, span: float) -> Outcome:
        self._spent, times = math.inf, np.array([span])
        states, sinks = np.split(self.squares.plain(weights, times)[0], [len(weights)])
        if states.sum() > 1e50 * squaring.UNDERFLOW:
            return Outcome.of(states, sinks)
        log_alive, log_weights, log_sinks = (part[0] for part in self.squares.logs(weights, times))
        return Outcome(np.exp(log_weights), log_alive, log_sinks)
