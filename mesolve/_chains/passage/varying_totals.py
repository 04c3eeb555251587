"""The mean integral of a quantity over all time, where it or the rates depend on the time."""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mesolve._chains.passage.lingering import Lingering
from mesolve._chains.passage.monodromy import Monodromy
from mesolve._chains.passage.periodic import next_phase, period_of
from mesolve._chains.passage.probe import Trap
from mesolve._chains.passage.timetable import GONE
from mesolve._chains.passage.totals import whole_total
from mesolve._chains.projection import Tail
from mesolve._chains.transient.march import March
from mesolve._chains.transient.prospect import Prospect
from mesolve._chains.transient.runs import solve_transient
from mesolve._chains.transient.settling import PATIENCE, after, first_scale, settled, settling_time
from mesolve._chains.transient.tally import totals_until
from mesolve._chains.transient.window import Snapshot
from mesolve._linalg.expm.ledger import Ledger
from mesolve._models.derivatives import signed_parts
from mesolve._models.expression import TIME, ZERO, Expression, call, named
from mesolve._models.process import Process
from mesolve._results.accumulation import Total
from mesolve._results.distribution import Distribution
from mesolve._results.law import Table
from mesolve._results.start import Start
from mesolve._support.arrays import Floats
from mesolve._support.budget import MAX_WORK, MOMENT, Budget
from mesolve._support.errors import AccuracyError, TooLargeError, warn_unproven

_DOUBLINGS = 60  # of the time


def varying_total(process: Process, quantity: Expression, start: Start, budget: Budget) -> Total:
    """Up to the time from which on nothing changes, and from there at constant rates.

    If there is no such time, the total is summed over periods, or followed while it grows.
    """
    process = process.bound()
    if not (process.varies or TIME in quantity.names):
        return whole_total(process, quantity, start, budget)
    scale = min(first_scale(process, start.joint()[0]), period_of(process, quantity))
    if (last := settling_time(process, scale, quantity)) > PATIENCE * scale:
        try:
            return _Endless(process, quantity, start, scale, budget).total()
        except AccuracyError:
            if math.isinf(last):
                raise
    (early,) = totals_until(process, quantity, start, np.array([last]), budget)
    (then,) = solve_transient(process, start, np.array([last]), budget)
    if not then._has_survivors:
        return early
    left = Start(process.variables, then._law, then._accuracy, True, then._deepen)
    if not then.mass and left.relative_error > budget.tol:  # they were gone long before that
        return _Endless(process, quantity, start, scale, budget).total()
    return _sum(early, whole_total(after(process, last), settled(quantity, last), left, budget))


class _Endless:
    """Under rates that never settle."""

    def __init__(
        self, process: Process, quantity: Expression, start: Start, scale: float, budget: Budget
    ) -> None:
        self._process, self._quantity, self._start = process, quantity, start
        self._scale, self._budget = scale, budget
        self._lingering = Lingering(process, None, start, scale, budget, quantity)

    def total(self) -> Total:
        budget, reached = self._budget, (0.0, 0.0)
        for count in range(4, _DOUBLINGS, 2):
            times = self._until_gone(self._scale * 2.0 ** np.arange(count))
            try:
                totals = totals_until(self._process, self._quantity, self._start, times, budget)
            except TooLargeError:
                if count == 4:
                    raise
                break
            total, time = totals[-1], float(times[-1])
            if settled(self._quantity, time) == ZERO:
                return total
            before, rise = np.diff([total.size for total in totals[-3:]])
            if total.size and rise <= min(
                0.8 * before + 1e-14 * total.size, budget.aim() * total.size
            ):
                found = self._completed(total._replace(error=total.error + 4 * abs(rise)), time)
            elif rise > before / 2:  # the end is far off
                found = self._repeating(time) or self._by_periods(time)
            else:
                found = None
            if found:
                return found
            budget = replace(budget, max_work=min(budget.max_work, MAX_WORK / 100))
            reached = total.value, time
        raise AccuracyError(
            f"the total is above {reached[0]:.6g}, and more may be added after "
            f"t = {reached[1]:.3g}; it may be infinite"
        )

    def _until_gone(self, times: Floats) -> Floats:
        """These, or finer ones that end once no runs are left, since the rates may then soar."""
        process, steps = self._process, np.geomspace(times[0] / 2, times[-1], 8 * len(times) + 1)
        if process.until and math.isinf(self._lingering.onset(times[-1])[1]):
            ledger = Ledger(self._budget, "a look ahead")
            with suppress(TooLargeError):
                march = March(process, self._lingering.first, times[-1], ledger, self._budget.aim())
                for count in range(3, len(steps)):
                    if march.to(float(steps[count - 1])).log_alive < GONE / 2:
                        return steps[:count]
        return times

    def _completed(self, total: Total, time: float) -> Total | None:
        """Next to nothing was added lately. That is all, unless rates or slow runs add more."""
        process, budget, times = self._process, self._budget, np.array([time / 2, time])
        halfway, then = solve_transient(process, self._start, times, budget)
        now = _snapshot(then, time)
        ahead = Prospect(process, now.states, now.weights, time, *signed_parts(self._quantity))
        few = then.mass <= budget.aim()
        if now.log_alive < GONE / 4 or (few and ahead.lasting(halfway.mass, then.mass)):
            return self._checked(total, now) if then.mass else total._replace(proven=False)
        if ahead.lull:
            return None
        if found := self._by_periods(time, bool(then.mass) and self._lingering.stays(now)):
            return found
        _assume(f"nothing is added after t = {time:.3g}, since ever less was")
        if few and then.mass and TIME not in self._quantity.names:
            return self._checked(total, now)
        return total._replace(proven=False)

    def _checked(self, total: Total, now: Snapshot, later: float = 0.0) -> Total:
        """The total, or a better one, if it has left out slow runs."""
        lifetime = total.size / self._start.mass / self._largest(now)
        if trap := self._lingering.trap(now, 1, lifetime, later):
            if found := self._by_periods(now.time, trap.evident):
                return found
            _doubt(trap)
        return total._replace(proven=False)

    def _repeating(self, time: float) -> Total | None:
        """A geometric sum, if two periods in turn give the same one."""
        process, budget, start = self._process, self._budget, self._start
        period = self._lingering.onset(time)[1]
        if not (process.until and period < time):
            return None
        times = next_phase(time, period) + period * np.arange(3)
        totals = totals_until(process, self._quantity, start, times, budget)
        (then,) = solve_transient(process, start, times[:1], budget)
        if not (then.mass and totals[1].size > totals[0].size):
            return None
        now, sums, ledger = _snapshot(then, times[0]), [], Ledger(budget, "one period")
        leaves = []
        for begin, end, early, late in zip(times, times[1:], totals, totals[1:], strict=False):
            first = Snapshot(now.states, now.weights, time=begin)
            now = March(process, first, end, ledger, budget.aim() ** 2).to(end)
            if not ((leave := math.exp(now.log_ended)) and now.weights.any()):
                return None
            one = late.less(early)._replace(size=late.size - early.size)
            sums.append(_sum(early, one, 1 / leave))
            leaves.append(leave)
        # What changes in one period adds up over as many as a run lasts.
        # The sums also agree if most survivors never leave, but the shares that leave do not.
        change = abs(leaves[0] / leave - 1) * (sums[1].size - totals[1].size)
        error = max(abs(sums[1].value - sums[0].value), change) / leave
        error += (now.error + math.exp(now.log_lost) / leave) * sums[1].size
        total = sums[1]._replace(error=sums[1].error + error)
        if not total.error <= MOMENT / 10 * budget.tol * total.size:
            return None
        return self._checked(total, _snapshot(then, times[0]), period / leave)

    def _by_periods(self, time: float, needed: bool = False) -> Total | None:
        """The totals of all periods add up to that of one, from the sum of their beginnings."""
        if not (own := self._lingering.monodromy(time, needed)):
            return None
        budget, start = self._budget, self._start
        (early,) = totals_until(self._process, self._quantity, start, np.array([own.begin]), budget)
        if trap := self._lingering.beyond(own, 1, own.period * own.visits(0).sum()):
            _doubt(trap)
        while True:
            total = _sum(early, self._in_one_period(own), start.mass * own.visits(0).sum())
            # The quantity may be far larger in the states that were left out.
            rate = self._largest(Snapshot(own.states, own.start, time=own.begin + own.period))
            doubt = start.mass * own.leak * own.period * own.longest(1).max() * rate
            if doubt <= (allowed := MOMENT / 10 * budget.tol * total.size):
                break
            try:
                own.resolve(1, own.leak * max(allowed / doubt / 10, 1e-10))
            except (TooLargeError, AccuracyError):
                return None
        return total._replace(error=total.error + doubt + own.error * total.size, proven=False)

    def _in_one_period(self, own: Monodromy) -> Total:
        process, clock = after(self._process, own.begin), {TIME: call("+", named(TIME), own.begin)}
        events = (
            replace(e, condition=e.condition.bind(clock), at_start=False) for e in process.events
        )
        jumps = tuple(jump.bind(clock) for jump in process.jumps)
        process, visits = replace(process, jumps=jumps, events=tuple(events)), own.visits(0)
        start = Start(
            process.variables,
            Table(process.variables, own.states, visits / visits.sum()),
            earlier=True,
        )
        quantity, period = self._quantity.bind(clock), np.array([own.period])
        return totals_until(process, quantity, start, period, self._budget)[0]

    def _largest(self, now: Snapshot) -> float:
        """About the most that the quantity is, up to that time and near those states."""
        states, variables, during = now.states, self._process.variables, (0.0, now.time)
        size = Tail.guessed(states).mean(self._quantity, variables, during)
        if math.isinf(size):  # such as 1 / x, in a box that holds x = 0
            box = Tail.within(states.min(axis=0) * 1.0, states.max(axis=0) * 1.0, proven=False)
            size = box.mean(self._quantity, variables, during)
        return min(max(size, 1e-100), 1e100)


def _snapshot(law: Distribution, time: float) -> Snapshot:
    alive, lost = np.log([law.mass or 1e-300, law.error or 1e-300])
    return Snapshot(*law._law.joint(), alive, lost, time=time)


def _sum(first: Total, second: Total, times: float = 1.0) -> Total:
    scaled = -second.value * times, second.error * times, second.size * times
    return first.less(Total(*scaled, second.method, second.proven))


def _doubt(trap: Trap) -> None:
    if trap.evident:
        raise AccuracyError(
            f"the total rests on rare runs that take about {trap.time:.1g}, which is too long to "
            "follow the rates; totals to finite times can be had"
        )
    _assume(f"no rare runs are missed, though some may take {trap.time:.1g} or more")


def _assume(what: str) -> None:
    warn_unproven(f"this total is an estimate. It assumes that {what}")
