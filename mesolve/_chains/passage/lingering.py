"""The few very slow runs that may carry a moment or a total, under rates that vary in time.

Near the survivors, a probe finds them. Further off, the higher moments of the same model with its
rates averaged do, since those are solved with a look for wells. Periodic rates let them be solved
for, by the map of one period.
"""

import math
import warnings
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from mesolve._chains.passage.law import passage_law
from mesolve._chains.passage.monodromy import LARGEST, Monodromy
from mesolve._chains.passage.omitted import longest_moment
from mesolve._chains.passage.periodic import onset, period_of
from mesolve._chains.passage.probe import Probe, Trap, excess, faintest
from mesolve._chains.transient.march import FOR_TAILS, March, opening
from mesolve._chains.transient.prospect import averaged
from mesolve._chains.transient.separation import ever
from mesolve._chains.transient.settling import settling_time
from mesolve._chains.transient.window import Snapshot
from mesolve._linalg.expm.ledger import Ledger
from mesolve._models.expression import Expression
from mesolve._models.process import Process
from mesolve._results.law import Table
from mesolve._results.start import Start
from mesolve._support.budget import MOMENT, Budget
from mesolve._support.errors import AccuracyError, MesolveError, TooLargeError

_SLOW = 10  # times what the known runs last; faster ones are too few to matter
_HIGHER = 4  # orders, within which a slow part that matters comes to dominate two moments
_ROWS = 3  # of a map, which cost about as much as to tabulate one period
_STILL = 1e-3  # of the survivors; where they drift or spread, many times more move
_TINY = 16  # states, whose map is always worth making


class Lingering:
    """Of a passage to the ``target``, or else of the total of a ``quantity``."""

    def __init__(
        self,
        process: Process,
        target: Expression | None,
        start: Start,
        scale: float,
        budget: Budget,
        *quantity: Expression,
    ) -> None:
        self._process, self._target, self._start = process, target, start
        self._scale, self._budget, self._quantity = scale, budget, quantity
        self._goal, self._whole = target or ever(quantity[0]), False
        self._rough = replace(budget, tol=max(budget.tol, 1e-4), max_work=budget.max_work / 100)
        self._monodromy: Monodromy | None = None
        self._probed: dict[tuple[float, bool, float], tuple[Trap | None, bool]] = {}

    def trap(self, now: Snapshot, order: int, moment: float, later: float = 0.0) -> Trap | None:
        """A sign of runs that last far longer than the time so far, beside this ``moment``.

        With ``later``, the survivors are known to repeat each period, and to take that much more.
        Meanwhile they go on entering any trap.
        """
        allowed = self._budget.tol * moment / (1 + later / now.time)
        trap, whole = self._probe(now, later > 0)
        faint = now.weights[now.weights <= faintest(self._budget)].sum() * math.exp(now.log_alive)
        unseen = replace(now, log_lost=math.log(math.exp(now.log_lost) + faint or 1e-300))
        if not whole and (loss := self._bearable(unseen, order, allowed, trap)) < 1:
            # What was lost may be in the trap, or in a well that averaged rates seldom reach.
            try:
                budget = replace(self._rough, max_work=self._budget.max_work / 20)
                ledger = Ledger(budget, "the way to a well", FOR_TAILS)
                march = March(self._process, self.first, now.time, ledger, loss, self._target)
                trap = self._probe(march.to(now.time), later > 0, loss)[0] or trap
            except TooLargeError:
                if trap:
                    return replace(trap, evident=True)
                trap = Trap(now.states, (allowed / loss) ** (1 / order), 0.0)
        if trap and trap.share and not trap.evident:
            evident = math.log(trap.share) + order * math.log(trap.time) > math.log(allowed)
            trap = replace(trap, evident=evident)
        if whole or (trap and trap.evident):
            return trap
        far = self._far(order, now.time, now.time + later)
        return far if far and (far.evident or not trap) else trap

    def beyond(self, own: Monodromy, order: int, moment: float) -> Trap | None:
        """Widen the map towards any slower well. A sign of one, if it cannot be."""
        if self._whole:
            return None
        now = Snapshot(
            own.states, own.start, log_lost=math.log(own.leak), time=own.begin + own.period
        )
        allowed, trap = self._budget.tol * moment, None
        if (loss := self._bearable(now, order, allowed, None)) < 1:
            try:
                own.resolve(order, loss)
            except (TooLargeError, AccuracyError):
                trap = Trap(now.states, (allowed / loss) ** (1 / order), 0.0)
        known = now.time + own.period * own.longest(1).max()
        return trap and (self._far(order, now.time, known) or trap)

    def stays(self, now: Snapshot) -> bool:
        """Whether whole periods leave these survivors where they are, as a well does."""
        if math.isinf(period := self.onset(now.time)[1]):
            return False
        last, budget = now.time + period * math.ceil(now.time / period / 4), self._budget
        ledger, first = (
            Ledger(budget, "one period"),
            Snapshot(now.states, now.weights, time=now.time),
        )
        with suppress(TooLargeError):
            end = March(self._process, first, last, ledger, budget.aim(), self._target).to(last)
            return bool(
                excess((now.states, now.weights), (end.states, end.weights))[1].sum() < _STILL
            )
        return False

    def monodromy(self, time: float, needed: bool, saved: float = math.inf) -> Monodromy | None:
        """The map of one period, if it can be had.

        Unless it is ``needed``, it may cost about as much as following the runs up to this time
        did, and no more than following them for the time that is ``saved``.
        """
        process, target, budget = self._process, self._target, self._budget
        begin, period = times = self.onset(time)
        if math.isinf(period):
            return None
        with suppress(TooLargeError, AccuracyError):
            if not self._monodromy:
                self._monodromy = Monodromy(process, target, self._goal, self.first, times, budget)
            own, longest = self._monodromy, 0.0
            own.most = (
                LARGEST if needed else min(_ROWS * time / period + _TINY, saved / period, LARGEST)
            )
            own.resolve(2)
            # What leaks was taken to last no longer than the runs within do.
            while own.longest(1).max() > 2 * longest:
                longest, held = own.longest(1).max(), np.ones(len(own.states))
                seen = own.seen
                if period_of(process) < math.inf:  # or else these rates never met the start
                    seen = np.unique(np.vstack([seen, self.first.states]), axis=0)
                late = begin + period * math.ceil(time / period)
                now = Snapshot(seen, np.ones(len(seen)), time=late)
                probe = Probe(process, target, self._goal, now, budget)
                self._whole = probe.covers(self.first.states)
                leaks = len(seen) > len(held) or not self._whole
                if leaks and (trap := probe.trap(period, (own.states, held))):
                    own.hold(trap.states)
                    own.resolve(2)
            own.most = LARGEST
            return own
        return None

    def onset(self, time: float) -> tuple[float, float]:
        return onset(self._process, self._scale, time, *self._quantity)

    @cached_property
    def first(self) -> Snapshot:
        first = Snapshot(*self._start.survivors(self._process.variables))
        return opening(self._process, first, not self._start.earlier, self._target)

    def _probe(self, now: Snapshot, repeats: bool, floor: float = 1.0) -> tuple[Trap | None, bool]:
        if (key := (now.time, repeats, floor)) not in self._probed:
            probe = Probe(self._process, self._target, self._goal, now, self._budget, floor)
            period = self.onset(now.time)[1] if repeats else 0.0
            known = (now.states, now.weights) if repeats else None
            endless = math.isinf(settling_time(self._process, self._scale))
            whole = probe.covers(np.vstack([self.first.states, now.states]))
            self._probed[key] = probe.trap(period, known, endless), whole
        return self._probed[key]

    def _bearable(self, now: Snapshot, order: int, allowed: float, trap: Trap | None) -> float:
        """The loss that the trap, or else averaged rates, allow; or 1, if less was lost."""
        names, target = self._process.variables, self._target or self._process.until
        longest = math.exp(min(order * math.log(trap.time), 600)) if trap else 0.0
        if target and not trap:
            with suppress(MesolveError):
                near = Start(names, Table(names, now.states, now.weights))
                mean = averaged(self._process, now.time)
                longest = longest_moment(mean, target, near, None, order, self._rough)
        missed = math.exp(now.log_lost) * longest
        return max(allowed / longest, 1e-280) if missed > MOMENT * allowed else 1.0

    def _far(self, order: int, time: float, known: float) -> Trap | None:
        """A well under averaged rates. It is evident, unless timed events may empty it."""
        process, budget, target = self._process, self._budget, self._target or self._process.until
        if not target:
            return None
        with suppress(MesolveError), warnings.catch_warnings(action="ignore"):
            law = passage_law(averaged(process, time), target, self._rough, self._start)
            if not law.probability:
                return None
            law = law.given_arrival() if law.never else law
            # For a mixture of exponential times, these are the moments of their means.
            means = [law.moment(n) / math.factorial(n) for n in range(order, order + _HIGHER + 1)]
            for above in range(1, _HIGHER):
                slow, next_one = (means[n] / means[n - 1] for n in (above, above + 1))
                alone = next_one < 4 * slow  # or else these moments mix slow and fast runs
                matters = means[above] > budget.tol * means[0] * slow**above
                if slow > _SLOW * max(known, means[0] ** (1 / order)) and alone and matters:
                    seen = not any(event.timed for event in process.events)
                    return Trap(
                        np.zeros((0, len(process.variables)), np.int64), next_one, 0.0, seen
                    )
        return None
