"""The long-run distribution on a truncation, as the time in each state between regenerations.

They are the births of a model that ends, or else the visits to a likely state. On a truncation that
time is a lower bound, and what it lacks is the boundary flux times the length of an excursion.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse

from mesolve._chains.proofs.invariants import box_of, find_invariants
from mesolve._chains.space.chain import Chain
from mesolve._chains.space.states import NONE
from mesolve._chains.space.truncation import SMALL
from mesolve._chains.stationary.classes import Classes, with_rebirth
from mesolve._chains.stationary.solution import Solution, reflected
from mesolve._chains.wells import Excursions, Wells
from mesolve._linalg.graph import classes, closed, leading_to
from mesolve._linalg.solve.factor import GTH, Factor
from mesolve._linalg.wide import Wide
from mesolve._models.intervals import possible
from mesolve._support.arrays import Floats, Ints
from mesolve._support.errors import ModelError

MISSING = "no steady state"
BALANCE = "detailed balance"
_RETURNS = 1e6  # to one state in a lifetime, from which on that state regenerates better than birth
_BULK = 3.0  # by which the log of a distribution falls within its bulk
_LARGE = 5 * SMALL  # states, from which on a solve that only bounds the error is worth sparing


class Regeneration:
    """Each solve uses what the last one learnt. None means that it is to be tried again."""

    def __init__(self, wells: Wells, aim: float, centred: bool) -> None:
        self._wells, self._truncation, self._aim = wells, wells.truncation, aim
        self._budget, self._process = wells.space.budget, wells.process
        self._last = NONE, np.zeros(0)  # states, and their weights
        self._centred, self._reborn, self._cost = centred, False, -math.inf

    def solve(self) -> Solution | None:
        chain = self._truncation.chain
        ends = chain.exit.any() and not self._reborn
        if found := self._population(chain) if ends else self._long_run(chain):
            self._last = chain.ids, found.weights
        return found

    def _population(self, chain: Chain) -> Solution | None:
        """The time that one life spends in each state."""
        labels, start = classes(chain.rates), self._truncation.start
        trapped = closed(chain.rates, labels, chain.exit + chain.leak)
        if trapped.any():
            for state in chain.states[trapped & self._truncation.reached & ~chain.vanishing][:1]:
                raise self._stuck(state)
            if self._wells.reach(trapped):
                return None
        home = chain.exit + trapped * chain.fastest
        factor = Factor(
            chain.rates, home + chain.leak, self._budget, self._wells.worth, labels, chain.vanishing
        )
        times = factor.solve(start, rough=True)
        returns = np.max(times.log + np.log(chain.out + trapped))
        if returns > math.log(_RETURNS) and not (chain.whole and factor.method == GTH):
            self._reborn, self._last = True, (chain.ids, times.normalized)
            return None
        return self._bounded(chain, factor, start, times, home)

    def _long_run(self, chain: Chain) -> Solution | None:
        """The stationary distribution of each class that lasts, by the chance of entering it."""
        truncation = self._truncation
        starts = truncation.start > 0
        rates = with_rebirth(chain.rates, chain.exit, starts)
        tallies = None if self._centred or self._wells.worth else chain.states[:, self._one_way]
        parts = Classes(
            rates,
            chain.leak,
            truncation.anchored,
            chain.carried(*self._last),
            tallies,
            chain.vanishing,
        )
        reached = parts.pins
        if len(reached) > 1 or self._reborn:
            reached = reached[truncation.reached[reached]]
        if self._reborn:
            self._require_end(chain, parts, reached[~leading_to(rates, starts)[reached]])
        leaky, alone = reached[~parts.closed[reached]], len(parts.pins) == 1
        if len(leaky) and self._wells.anchor_stalls():
            return None
        # Detailed balance needs no solve, and so gives no bound on excursions.
        quick = not len(leaky) or (len(chain) > _LARGE and truncation.chain.dimension > 1)
        if quick and alone and parts.lasting.all() and (weights := parts.balanced()) is not None:
            return reflected(truncation, weights, BALANCE, ~parts.lasting)
        if self._centred and alone and len(leaky) and parts.lasting[starts].all():
            return self._one_well(chain, parts)
        if self._centred:  # there is more to it than the one well
            self._centred = False
            self._wells.anchor()
            return None
        factor = Factor(
            rates,
            parts.home + chain.leak,
            self._budget,
            self._wells.worth,
            parts.labels,
            chain.vanishing,
        )
        found = self._by_class(chain, factor, parts, bool(len(leaky)))
        if found and len(leaky) and found.error <= self._aim and found.excess is None:
            return self._separate(chain, parts, leaky, found)
        return found

    def _by_class(
        self, chain: Chain, factor: Factor, parts: Classes, leaky: bool
    ) -> Solution | None:
        pins, home, method = parts.pins, parts.home, BALANCE
        if leaky or (within := parts.balanced()) is None:
            guess = parts.guess / parts.guess[pins] if len(pins) == 1 else None
            times = factor.solve(home, guess=guess, rough=True)
            if parts.poorly_pinned(times) and (leaky or factor.method != GTH):
                self._last = chain.ids, parts.within(times)
                return None
            if len(pins) == 1 and leaky:
                found = self._bounded(chain, factor, home, times, home)
                if found.proven or parts.lasting[self._truncation.start > 0].all():
                    return found
                return _joined(found, self._entrance(chain, factor, parts, bounded=False))
            within, method = parts.within(factor.solve(home, guess=times.floats)), factor.method
        if len(pins) == 1 and (chain.whole or self._only_class(chain, parts)):
            return Solution(within, method, factor.error, lingers=False)
        entered = self._entrance(chain, factor, parts, bounded=not leaky)
        weights = within * entered.weights
        if not leaky:
            return replace(entered, weights=weights, noise=factor.error)
        # From this source the times are the weights, so a class counts as far as it is entered.
        found = self._bounded(chain, factor, home * weights, factor.solve(home * weights), home)
        return _joined(replace(found, weights=weights), entered)

    def _one_well(self, chain: Chain, parts: Classes) -> Solution | None:
        """An estimate, for which a reflecting edge needs far fewer states than one that leaks."""
        rates, outside, exit = chain.rates, ~parts.lasting, parts.home
        if outside.any():
            exit = exit + outside * chain.out
            kept = rates.data * parts.lasting[rates.indices], rates.indices, rates.indptr
            rates = sparse.csr_array(kept, rates.shape)
        factor = Factor(rates, exit, self._budget, 0, parts.labels)
        times = factor.solve(parts.home, guess=parts.guess / parts.guess[parts.pins], rough=True)
        del parts.guess
        if parts.poorly_pinned(times) and factor.method != GTH:
            self._last = chain.ids, times.normalized
            return None
        found = reflected(self._truncation, times.normalized, factor.method, outside)
        if found.error <= self._aim and factor.method != GTH:
            del found
            weights = factor.solve(parts.home, guess=times.floats).normalized
            found = reflected(self._truncation, weights, factor.method, outside)
        if found.error > self._aim and len(chain) > SMALL:
            # Even a Gaussian's widths grow as the root of the log of the error.
            widening = (_BULK - self._aim) / (_BULK - min(found.error, 0))
            region, states = self._wells.region, len(chain) * widening ** (chain.dimension / 2) / 3
            self._truncation.require_room(
                min(states, region.lattice.count(region.lower, region.upper))
            )
        return replace(found, noise=factor.error)

    def _bounded(
        self, chain: Chain, factor: Factor, source: Floats, times: Wide, home: Floats
    ) -> Solution:
        """From rough times between regenerations. They are made exact only if they may do."""
        if chain.whole:
            times = times if factor.method == GTH else factor.solve(source, guess=times.floats)
            return Solution(times.normalized, factor.method, factor.error)

        def errors() -> Floats:
            flux = chain.log_flux(times.log - times.log_sum)
            return flux + math.log(2) + trips.cost + trips.weights

        outside = self._wells.log_weights(chain.frontier)
        cycle = times.log_sum - math.log(source.sum())
        trips = Excursions(max(self._cost, cycle), outside, proven=False)
        if np.logaddexp.reduce(errors()) <= self._aim or (
            factor.method == GTH and len(chain) < _LARGE
        ):
            trips = self._wells.excursions(factor, home)
            self._cost = trips.cost
            if factor.method != GTH and np.logaddexp.reduce(errors()) <= self._aim:
                times = factor.solve(source, guess=times.floats)
        with np.errstate(divide="ignore"):
            importance = times.log - times.log_sum + np.log(2 * chain.out) + trips.cost
        importance += self._wells.log_weights(chain.ids)
        if len(chain) > SMALL and np.logaddexp.reduce(errors()) > self._aim:
            # The ways by which the anchors get home must not be shed either.
            visits = factor.solve(self._truncation.anchored.astype(float), rough=True) * chain.out
            importance = np.logaddexp(importance, visits.log + self._aim)
        proven = trips.proven and not self._wells.stalls
        found = Solution(times.normalized, factor.method, factor.error, errors(), importance)
        return replace(
            found, excess=trips.excess, proven=proven, weighted=found.error if proven else None
        )

    def _entrance(self, chain: Chain, factor: Factor, parts: Classes, bounded: bool) -> Solution:
        """As weights, the chance of entering each state's class. What leaks first is missing."""
        times, shares = factor.solve(self._truncation.start), np.zeros(parts.labels.max() + 1)
        shares[parts.labels[parts.pins]] = (times[parts.pins] * parts.home[parts.pins]).normalized
        found = Solution(shares[parts.labels], factor.method, factor.error, lingers=False)
        if chain.whole:
            return found
        errors = chain.log_flux(times.log) + math.log(2)
        with np.errstate(divide="ignore"):
            found = replace(
                found, errors=errors, importance=times.log + np.log(2 * chain.out + parts.home)
            )
        if (
            bounded
            and found.error <= self._aim
            and self._process.fixed
            and not self._wells.region.invariants.finite
        ):
            trips = self._wells.excursions(factor, parts.home)
            if trips.proven and trips.excess is None:
                # W rises only in the core, and there at most by a factor of e in a jump.
                rises = math.e * chain.out[self._truncation.anchored].max()
                gains = trips.weights + np.logaddexp(0, math.log(rises) + trips.cost)
                gains = np.logaddexp(self._wells.log_weights(chain.ids).max(), gains)
                return replace(found, weighted=float(np.logaddexp.reduce(errors + gains)))
        return found

    def _separate(
        self, chain: Chain, parts: Classes, leaky: Ints, found: Solution
    ) -> Solution | None:
        """A class that leaks may lead to another by way of states that the truncation lacks."""
        for pin in leaky if len(parts.pins) > 1 else ():
            others = chain.states[parts.pins[parts.pins != pin]]
            if self._wells.connect(chain.states[pin], others):
                return None
            if self._wells.assumed:
                return replace(found, proven=False, weighted=None)
        return found

    def _only_class(self, chain: Chain, parts: Classes) -> bool:
        """Whether the one closed class is proven to be the only one."""
        if not self._wells.complete or self._wells.stalls or not self._wells.returns:
            return False
        return bool(leading_to(chain.rates, parts.lasting)[self._truncation.anchored].all())

    @property
    def _one_way(self) -> Ints:
        changes = self._process.directions
        return np.flatnonzero((changes > 0).any(axis=0) != (changes < 0).any(axis=0))

    def _require_end(self, chain: Chain, parts: Classes, pins: Ints) -> None:
        """For classes from which the truncation has no way to the end."""
        process = self._wells.region.process if len(pins) else self._process
        for pin in pins:
            found = find_invariants(process, chain.states[pin][None], None)
            if parts.closed[pin] or not possible(
                process.until, box_of(process, found.lower, found.upper)
            ):
                raise self._stuck(chain.states[pin])

    def _stuck(self, state: Ints) -> ModelError:
        return ModelError(
            f"{MISSING}: from {self._process.describe(state)} the model never ends, so its mean "
            "lifetime is infinite. Add that state to until, or drop until for the steady state"
        )


def _joined(cycles: Solution, entrance: Solution) -> Solution:
    """The first, with the second's error too. How far that part can get is not bounded."""
    assert cycles.errors is not None
    assert cycles.importance is not None
    return replace(
        cycles,
        noise=max(cycles.noise, entrance.noise),
        errors=np.logaddexp(cycles.errors, entrance.errors),  # type: ignore[arg-type]
        importance=np.logaddexp(cycles.importance, entrance.importance),  # type: ignore[arg-type]
        weighted=None,
    )
