"""The long-run distribution of any process.

It is the time spent in each state between two regenerations: the births of a model that ends, or
else the visits to a likely state. On a truncation that time is a lower bound, and what it lacks is
the boundary flux times the length of an excursion.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from mesolve._chains.projection import Ladder, Projection, Tail
from mesolve._chains.proofs.invariants import box_of, find_invariants
from mesolve._chains.space.chain import Chain
from mesolve._chains.space.search import FOUND
from mesolve._chains.space.states import NONE, StateSpace
from mesolve._chains.space.truncation import SMALL, Truncation
from mesolve._chains.stationary.classes import Classes, with_rebirth
from mesolve._chains.wells import FIRST_LOOK, Excursions, Wells
from mesolve._linalg.graph import classes, closed, leading_to
from mesolve._linalg.solve.factor import GTH, Factor
from mesolve._linalg.wide import Wide
from mesolve._models.intervals import possible
from mesolve._models.process import Process
from mesolve._results.distribution import Distribution
from mesolve._results.result import Accuracy
from mesolve._support.arrays import Bools, Floats, Ints
from mesolve._support.budget import Budget
from mesolve._support.errors import ModelError

_MISSING = "no steady state"
_RETURNS = 1e6  # to one state in a lifetime, from which on that state regenerates better than birth
_UNDERFLOW = -690.0  # the log of an error that floats cannot tell from none
_NEARLY = 7.0  # the log of an excess that is small enough to see to the anchors
_SLIVER = 30  # jumps for which weight is followed through what the edge has cut off a class
_COST = 2000  # updates for each state of a solve, roughly


def solve_steady(process: Process, budget: Budget) -> Distribution:
    return _Steady(process, budget, budget.aim()).rung(0)[0].result()


def first_truncation(process: Process, budget: Budget, missing: str) -> Wells:
    """The whole chain if it is small, and else the states near the start."""
    space = StateSpace(process, budget)
    start = space.add(np.array([process.start]))
    if space.status(start) != FOUND and process.meets(process.until, space.states(start)):
        raise ModelError(
            f"{missing}: the start {process.describe(process.start)} already meets until"
        )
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


@dataclass(frozen=True)
class _Round:
    """The solution on one truncation. Its parts of the error are logs."""

    weights: Floats
    method: str
    noise: float = 0.0
    errors: Floats | None = None  # by state of the frontier; None if nothing is missing
    importance: Floats | None = None
    excess: Floats | None = None  # as for `Excursions`
    proven: bool = True
    weighted: float | None = None  # the error, weighted by W, if that is proven too
    reflects: bool = False
    lingers: bool = True  # whether the answer depends on what happens after a leak

    @property
    def error(self) -> float:
        if self.errors is None:
            return -math.inf
        return max(float(np.logaddexp.reduce(self.errors)), _UNDERFLOW)


class _Steady(Ladder):
    def __init__(self, process: Process, budget: Budget, aim: float) -> None:
        super().__init__(process, budget, aim)
        self._tails: dict[int, Tail] = {}

    def solve(self, depth: int) -> list[Projection]:
        wells = first_truncation(self.process, self.budget, _MISSING)
        truncation = wells.truncation
        # A chain that may come back can still fall into a closed class, unless it must end.
        escape = None if truncation.chain.whole else wells.escape
        if escape and (escape.tilt or self.process.until or escape.rises_everywhere()):
            raise escaping(_MISSING, escape.variable)
        if not (centred := wells.centre()):
            wells.anchor()
        if depth:
            truncation.include(wells.space.spread(wells.space.add(self.rung(0)[0].joint()[0]), NONE, 0))
        found = _Rounds(wells, math.log(3 * self.allowed(depth)), centred).run()
        chain, missing = (
            truncation.chain,
            math.exp(found.error),
        )
        if not depth:
            self.work, self.dimension = _COST * len(chain), truncation.dimension
            if missing and found.lingers:
                wells.warn("this steady state")
        method = f"sparse, {len(chain):,} state{'s' * (len(chain) > 1)}, {found.method}"
        accuracy = Accuracy(method, missing + found.noise, found.proven and not found.noise)
        self._tails[depth] = _tail(wells, found)
        return [
            Projection(
                self, (depth, 0), chain.states, found.weights, accuracy, missing, found.noise
            )
        ]

    def tail(self, law: Projection) -> Tail:
        return self._tails[law.depth]


def _tail(wells: Wells, found: _Round) -> Tail:
    """By Markov's inequality for W."""
    if not wells.truncation.chain.whole and wells.region.invariants.finite:
        none = np.zeros(0)
        return Tail(wells.region.lower, wells.region.upper, 0 * wells.region.lower, none, none, True)
    if found.weighted is None or not wells.recurrence:
        return Tail.guessed(wells.truncation.chain.states)
    region, decades = wells.region, np.append(np.arange(20.0), np.geomspace(20, 690, 12))
    levels = (max(found.weighted - found.error, 0.0) + decades) / wells.tilt
    weights = np.where(region.bounded, 0.0, wells.recurrence.function.weights)
    return Tail(region.lower, region.upper, weights, levels, np.exp(-decades), True)


class _Rounds:
    """Solves truncations in turn, until the log of the error is below ``aim``."""

    def __init__(self, wells: Wells, aim: float, centred: bool) -> None:
        self._wells, self._truncation, self._aim = wells, wells.truncation, aim
        self._budget, self._process = wells.space.budget, wells.process
        self._last: tuple[np.ndarray, Floats] = NONE, np.zeros(0)  # states, and their weights
        self._centred, self._reborn, self._cost = centred, False, -math.inf

    def run(self) -> _Round:
        while True:
            chain = self._truncation.chain
            ends = chain.exit.any() and not self._reborn
            if found := self._population(chain) if ends else self._long_run(chain):
                self._last = chain.ids, found.weights
                if found.errors is None or (found.error <= self._aim and found.excess is None):
                    return found
                excess = found.errors - self._aim
                if found.excess is not None and found.error <= self._aim + _NEARLY:
                    self._truncation.grow(np.logaddexp(excess, found.excess))
                else:
                    self._truncation.grow(
                        excess, None if found.importance is None else found.importance - self._aim, found.reflects
                    )
                    self._truncation.require_progress()

    def _population(self, chain: Chain) -> _Round | None:
        """The time that one life spends in each state. None means that it is to be tried again."""
        labels, start = classes(chain.rates), self._start
        trapped = closed(chain.rates, labels, chain.exit + chain.leak)
        if trapped.any():
            for state in chain.states[trapped & self._truncation.reached][:1]:
                raise self._stuck(state)
            if self._wells.connect(np.array(self._process.start), chain.states[trapped]):
                return None
        home = chain.exit + trapped * chain.out.max()
        factor = Factor(chain.rates, home + chain.leak, self._budget, self._exact, labels)
        times = factor.solve(start, rough=True)
        if np.max(times.log + np.log(chain.out + trapped)) > math.log(_RETURNS) and not (
            chain.whole and factor.method == GTH
        ):
            self._reborn, self._last = True, (chain.ids, times.normalized)
            return None
        return self._bounded(chain, factor, start, times, home)

    def _long_run(self, chain: Chain) -> _Round | None:
        """The stationary distribution of each class that lasts, by the chance of entering it."""
        truncation, start = self._truncation, self._start
        anchored = np.zeros(len(chain), bool)
        anchored[truncation.held(np.append(truncation.anchors, truncation.starts))] = True
        rates = with_rebirth(chain.rates, chain.exit, start)
        parts = Classes(rates, chain.leak, anchored, chain.carried(*self._last), self._centred)
        pins, reached = parts.pins, np.ones(len(parts.pins), bool)
        if len(pins) > 1 or self._reborn:
            reached = truncation.reached[pins]
        for pin in pins[reached & ~leading_to(rates, start > 0)[pins]][:8] if self._reborn else ():
            if parts.closed[pin] or self._never_ends(chain.states[pin]):
                raise self._stuck(chain.states[pin])
        leaky = bool(np.any(reached & ~parts.closed[pins]))
        # Detailed balance needs no solve, and so gives no bound on excursions.
        balanced = (
            parts.balanced()
            if not leaky or (len(chain) > 5 * SMALL and truncation.dimension > 1)
            else None
        )
        if balanced is not None and parts.lasting.all() and len(pins) == 1:
            return _reflected(truncation, balanced, "detailed balance", ~parts.lasting)
        if self._centred and leaky and len(pins) == 1 and parts.lasting[start > 0].all():
            return self._one_well(chain, parts)
        if self._centred:  # there is more to it than the one well
            self._centred = False
            self._wells.anchor()
            return None
        factor = Factor(rates, parts.home + chain.leak, self._budget, self._exact, parts.labels)
        found = _Round(np.zeros(0), "detailed balance", lingers=leaky)
        if balanced is None or leaky:
            guess = parts.guess / parts.guess[pins].max() if len(pins) == 1 else None
            times = factor.solve(parts.home, guess=guess, rough=True)
            if parts.poorly_pinned(times) and (leaky or factor.method != GTH):
                self._last = chain.ids, parts.within(times)
                return None
            if leaky:
                found = self._bounded(chain, factor, parts.home, times, parts.home, parts)
            else:
                times = factor.solve(parts.home, guess=times.floats)
                found = _Round(parts.within(times), factor.method, factor.error, lingers=False)
        else:
            found = replace(found, weights=balanced)
        unique = chain.whole or parts.lasting[start > 0].all() or (leaky and found.proven)
        if len(pins) > 1 or not (unique or self._all_lead_to(chain, parts, anchored)):
            found = self._entered(chain, factor, parts, found)
        if leaky and len(pins) > 1 and found.error <= self._aim and found.excess is None:
            for pin in pins[reached & ~parts.closed[pins]]:
                if self._wells.connect(chain.states[pin], chain.states[pins[pins != pin]]):
                    return None
                if self._wells.assumed:
                    return replace(found, proven=False, weighted=None)
        return found

    def _one_well(self, chain: Chain, parts: Classes) -> _Round | None:
        """An estimate, for which a reflecting edge needs far fewer states than one that leaks."""
        rates, outside = chain.rates, ~parts.lasting
        blocked = rates.data * parts.lasting[rates.indices], rates.indices, rates.indptr
        blocked = sparse.csr_array(blocked, rates.shape)
        factor = Factor(blocked, parts.home + outside * chain.out, self._budget, False, parts.labels)
        times = factor.solve(parts.home, guess=parts.guess / parts.guess[parts.pins], rough=True)
        if parts.poorly_pinned(times) and factor.method != GTH:
            self._last = chain.ids, times.normalized
            return None
        found = _reflected(self._truncation, times.normalized, factor.method, outside)
        if found.error <= self._aim and factor.method != GTH:
            weights = factor.solve(parts.home, guess=times.floats).normalized
            found = _reflected(self._truncation, weights, factor.method, outside)
        return replace(found, noise=factor.error)

    def _bounded(
        self,
        chain: Chain,
        factor: Factor,
        source: Floats,
        times: Wide,
        home: Floats,
        parts: Classes | None = None,
    ) -> _Round:
        """From rough times between regenerations. They are made exact only if they may do."""
        several = parts is not None and len(parts.pins) > 1
        total = parts.shortest(times) if parts and several else times.log_sum
        outside = self._wells.log_weights(self._wells.space.states(chain.frontier))
        trips = Excursions(max(self._cost, total), outside, chain.whole)
        flux = chain.log_flux(times.log - total) + math.log(2)
        guess = np.logaddexp.reduce(flux + outside, initial=-np.inf) + trips.cost
        if guess <= self._aim or (factor.method == GTH and len(chain) < 10 * SMALL):
            trips = trips if chain.whole else self._wells.excursions(factor, home)
            self._cost = trips.cost if trips.excess is None else self._cost
            near = np.logaddexp.reduce(flux, initial=-np.inf) + trips.cost <= self._aim
            if factor.method != GTH and near:
                times = factor.solve(source, guess=times.floats)
                total = parts.shortest(times) if parts and several else times.log_sum
                flux = chain.log_flux(times.log - total) + math.log(2)
        weights = parts.within(times) if parts and several else times.normalized
        if chain.whole:
            return _Round(weights, factor.method, factor.error)
        errors = flux + trips.cost + trips.weights
        with np.errstate(divide="ignore"):
            importance = times.log - total + np.log(2 * chain.out) + trips.cost
        if self._wells.tilt:
            importance += self._wells.log_weights(chain.states)
        weighted = float(np.logaddexp.reduce(errors)) if trips.proven else None
        noise = factor.error or 1e-16 * (factor.method != GTH)
        return _Round(
            weights, factor.method, noise, errors, importance, trips.excess, trips.proven, weighted
        )

    def _entered(self, chain: Chain, factor: Factor, parts: Classes, found: _Round) -> _Round:
        """Weigh the classes by the chance of entering each. What leaks before that is missing."""
        times, shares = factor.solve(self._start), np.zeros(parts.labels.max() + 1)
        shares[parts.labels[parts.pins]] = (times[parts.pins] * parts.home[parts.pins]).normalized
        weights, noise = found.weights * shares[parts.labels], max(found.noise, factor.error)
        found = replace(found, weights=weights, noise=noise, method=factor.method)
        if chain.whole:
            return found
        errors, weighted = chain.log_flux(times.log) + math.log(2), None
        with np.errstate(divide="ignore"):
            importance = times.log + np.log(2 * chain.out + parts.home)
        if found.errors is not None and found.importance is not None:
            errors, importance = (
                np.logaddexp(errors, found.errors),
                np.logaddexp(importance, found.importance),
            )
        elif np.logaddexp.reduce(errors) <= self._aim:
            trips = self._wells.excursions(factor, parts.home)
            if trips.proven:
                # W drifts up only in the core, and there no faster than this.
                anchors = self._truncation.held(self._truncation.anchors)
                rises = np.log(1e-300 + chain.out[anchors].max(initial=0) * math.e)
                top = self._wells.log_weights(chain.states).max()
                gains = np.logaddexp(top, trips.weights + np.logaddexp(0, rises + trips.cost))
                weighted = float(np.logaddexp.reduce(errors + gains))
        return replace(found, errors=errors, importance=importance, weighted=weighted)

    def _all_lead_to(self, chain: Chain, parts: Classes, anchored: np.ndarray) -> bool:
        """Whether the one closed class is proven to be the only one."""
        drift = self._wells.recurrence
        if not (drift and self._wells.complete and parts.closed[parts.pins[0]]) or drift.stalls:
            return False
        return bool(leading_to(chain.rates, parts.lasting)[anchored].all())

    @property
    def _start(self) -> Floats:
        start = np.zeros(len(self._truncation.chain))
        start[self._truncation.held(self._truncation.starts)] = 1
        return start

    @property
    def _exact(self) -> bool:
        return self._truncation.chain.whole or self._wells.complete

    def _never_ends(self, state: Ints) -> bool:
        process = self._wells.region.process
        found = find_invariants(process, state[None], None)
        return not possible(process.until, box_of(process, found.lower, found.upper))

    def _stuck(self, state: Ints) -> ModelError:
        return ModelError(
            f"{_MISSING}: from {self._process.describe(state)} the model never ends, so its mean "
            "lifetime is infinite. Add that state to until, or drop until for the long-run law"
        )


def _reflected(truncation: Truncation, weights: Floats, method: str, slivers: Bools) -> _Round:
    """For a truncation that blocks the jumps out of it, which disturbs only what is near them.

    What is missing is the tail, estimated from the weight at the edge and the chain's width.
    That does not depend on how slow a blocked jump is.
    """
    chain, near = truncation.chain, weights.copy()
    if chain.whole:
        return _Round(weights, method)
    if slivers.any():  # each has the weight next to it, and passes that on
        links = sparse.csc_array(chain.rates[:, slivers].astype(bool))
        within = np.diff(chain.rates.indptr).clip(1)
        for _ in range(_SLIVER):
            near[slivers] = (near / np.where(slivers, within, 1)) @ links
    spread = 1 + len(chain) ** (1 / truncation.dimension) / 16
    with np.errstate(divide="ignore"):
        errors = np.log(spread * (near @ chain.crossings.astype(bool)))
        return _Round(weights, method, 0.0, errors, np.log(spread * near), proven=False, reflects=True)
