"""A first passage under rates or events that depend on the time.

Curves come from a run to the times asked for. Moments, quantiles and the chance of arrival need all
times: they come from a table, and from the passage at constant rates once nothing changes any more,
or from one period if the rates are periodic.
"""

import copy
import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import binom

from mesolve._chains.passage.endings import VaryingArrivals
from mesolve._chains.passage.law import passage_law
from mesolve._chains.passage.lingering import Lingering
from mesolve._chains.passage.monodromy import ARRIVED
from mesolve._chains.passage.omitted import longest_moment
from mesolve._chains.passage.periodic import Cycles, Standing, period_of
from mesolve._chains.passage.probe import Trap
from mesolve._chains.passage.readings import Readings
from mesolve._chains.passage.reduction import essential
from mesolve._chains.passage.stroboscopic import Stroboscopic
from mesolve._chains.passage.timetable import Timetable
from mesolve._chains.proofs.invariants import out_of_reach
from mesolve._chains.transient.march import opening
from mesolve._chains.transient.prospect import Prospect
from mesolve._chains.transient.settling import (
    DOUBLINGS,
    PATIENCE,
    after,
    first_scale,
    settling_time,
)
from mesolve._chains.transient.window import Snapshot
from mesolve._linalg.expm.ledger import Ledger
from mesolve._models.expression import Expression
from mesolve._models.process import Process
from mesolve._results.law import Table
from mesolve._results.passage import Curve, PassageLaw
from mesolve._results.result import Accuracy
from mesolve._results.start import Start
from mesolve._support.arrays import Floats
from mesolve._support.budget import MOMENT, Budget
from mesolve._support.errors import AccuracyError, TooLargeError, warn_unproven

_GONE = -690.0  # the log of a share of survivors that floats cannot tell from none
_RAREST = 1e-70  # a probability of arrival, below which no finer table is made
_TEDIOUS = 100  # stretches, which are too many to spend on waiting for the rates to settle
_AGAIN = 1.2  # times the time at which the rates ahead were last looked at in vain


@dataclass(frozen=True)
class _Rest:
    """What becomes of those who are left where the table ends."""

    never: float
    share: float = 0.0  # who take the passage ``law`` from then on
    law: PassageLaw | None = None
    final: bool = True  # or else some are left, who are too few to matter so far

    @property
    def arriving(self) -> float:
        return self.share * self.law.probability if self.law else 0.0


class Varying(PassageLaw):
    """Without ``reduce``, it keeps all variables and the states of all periods, for `arrivals`."""

    def __init__(
        self,
        process: Process,
        target: Expression,
        budget: Budget,
        start: Start | None,
        reduce: bool = True,
    ) -> None:
        self._start = start or Start.at(process.variables, process.start)
        self._target, self._budget = target.bind(process.parameters), budget
        process = essential(process.bound(), self._target.names) if reduce else process.bound()
        self._process, self._reduce = process, reduce
        budget.aim(self._start.error)
        states, weights = self._start.survivors(process.variables)
        first = opening(process, Snapshot(states, weights), not self._start.earlier, self._target)
        self._first, self.scale = first, min(first_scale(process, states), period_of(process))
        self._readings = Readings(process, self._target, first, budget)
        self._lingering = Lingering(process, self._target, self._start, self.scale, budget)
        self._given = self._warned = False
        self._checked = frozenset[int]()  # the orders for which slow runs were looked for
        self._hopeful: dict[float, float] = {}  # at the end of each stretch, who may yet arrive
        self._cycles: Cycles
        self._ledger = Ledger(budget, "following the passage to its end")
        self._table, self._rest = self._new_table(1.0), _Rest(0.0, final=False)

    @property
    def accuracy(self) -> Accuracy:  # type: ignore[override]
        rest, own = self._fate, self._readings
        error = max(own.error * self._unit, self._table.total_error) + self._start.relative_error
        error += rest.share * rest.law.accuracy.error if rest.law else 0.0
        methods = ", ".join(["sparse", *(self._ledger.methods | own.methods)])
        return Accuracy(methods, error / self._unit, False)

    @property
    def probability(self) -> float:  # type: ignore[override]
        return 1.0 if self._given or not self._fate.never else min(self._arrival, 1.0)

    @property
    def never(self) -> float:
        return 0.0 if self._given else self._fate.never

    def given_arrival(self) -> PassageLaw:
        new = copy.copy(self)
        new._given, new._checked = True, frozenset()
        new._readings = Readings(self._process, self._target, self._first, self._budget, new._unit)
        return new

    def arrivals(self, whole: Process) -> VaryingArrivals:
        own = self
        mapped = (
            isinstance(self._fate.law, Stroboscopic) and self._process.variables == whole.variables
        )
        if self._fate.law and not mapped and after(whole.bound(), self._table.now.time).varies:
            own = Varying(whole, self._target, self._budget, self._start, reduce=False)
        periods = law.monodromy if isinstance(law := own._fate.law, Stroboscopic) else None
        chances, time = (own._arrival, own._fate.arriving), own._table.now.time
        return VaryingArrivals(
            whole, self._target, self._start, time, chances, self._budget, periods
        )

    def log_curve(self, curve: Curve, times: Floats, relative: bool) -> Floats:
        if not (self._given and curve == "sf" and self._fate.never):
            return self._readings.at(curve, times, relative)
        values = self.log_curve_above(curve, times, _GONE)
        if relative and np.any(
            values < math.log(self.accuracy.error / (MOMENT * self._budget.tol))
        ):
            raise AccuracyError("logsf given arrival has no relative accuracy so far out; sf has")
        return values

    def log_curve_above(self, curve: Curve, times: Floats, floor: float) -> Floats:
        rest, table = self._fate, self._table
        before, later = table.split(times)
        if share := rest.arriving:
            beyond, law = times >= table.now.time, self._later
            later[~beyond] += share
            for values, own in ((before, "cdf"), (later, "sf")):
                if own == curve and beyond.any():
                    waits = times[beyond] - table.now.time
                    values[beyond] += share * np.exp(law.log_curve_above(curve, waits, floor))
        with np.errstate(divide="ignore"):
            return np.log((before if curve == "cdf" else later + self.never) / self._unit)

    def moment(self, order: int) -> float:
        return self._about(0.0, order)

    def variance(self) -> float:
        return self._about(self.moment(1), 2)

    def _about(self, centre: float, order: int) -> float:
        rest = self._followed(order)
        times, masses = self._table.times, self._table.masses
        total, shift = float(masses @ (times - centre) ** order), self._table.now.time - centre
        if share := rest.arriving:
            moments = [1.0, *(self._later.moment(n) for n in range(1, order + 1))]
            if math.isinf(moments[-1]):
                return math.inf
            if order == 2:
                total += share * (self._later.variance() + (shift + moments[1]) ** 2)
            else:
                terms = (binom(order, n) * m * shift ** (order - n) for n, m in enumerate(moments))
                total += share * sum(terms)
        return math.inf if rest.never and not self._given else total / self._unit

    @property
    def _unit(self) -> float:
        return self._arrival if self._given else 1.0

    @property
    def _arrival(self) -> float:
        return self._fate.arriving + self._table.arrived

    @cached_property
    def _later(self) -> PassageLaw:
        law = self._fate.law
        assert law
        return law.given_arrival() if law.never else law

    @property
    def _fate(self) -> _Rest:
        """Rare arrival is known to be rare only after a first table, and takes a finer one."""
        if not self._rest.final and not self._table.now.time:
            self._followed(0)
            while (table := self._table).arrived < table.expected / 10 and table.expected > _RAREST:
                mapped = isinstance(self._rest.law, Stroboscopic)
                if mapped or table.total_error <= self._budget.aim() * table.arrived:
                    break
                known = table, self._rest, self._hopeful, self._cycles
                self._table = self._new_table(table.arrived or table.expected * 1e-30)
                self._rest = _Rest(0.0, final=False)
                try:
                    self._followed(0)
                except TooLargeError:  # the probability is still right to tol
                    self._table, self._rest, self._hopeful, self._cycles = known
                    break
        self._require_tol()
        return self._rest

    def _require_tol(self) -> None:
        unit = self._table.arrived + self._rest.arriving if self._given else 1.0
        if not (error := self._table.total_error / unit) <= self._budget.tol:
            raise AccuracyError(
                f"the error is {error:.2g}, more than tol={self._budget.tol:g}; raise tol"
            )

    def _new_table(self, expected: float) -> Timetable:
        process = self._process
        table = Timetable(process, self._target, self._first, self.scale, self._ledger, expected)
        self._hopeful, self._cycles = {}, Cycles(process, table, self._budget)
        return table

    def _followed(self, order: int) -> _Rest:
        """Extend the table until what is left cannot change this moment."""
        if order:
            _ = self._fate
        table, self._looked, self._mapped = self._table, 0.0, 0.0
        while not self._rest.final:
            if table.now.time >= self.scale * 2.0**DOUBLINGS:
                what = f"moment {order}" if order else "the probability of arrival"
                raise AccuracyError(
                    f"{what} is still changing at t = {table.now.time:.3g}"
                    + "; it may be infinite" * bool(order)
                )
            if rest := self._left(order):
                self._rest = rest
                break
            table.extend(self._cycles.stop)
        if order:
            if self._rest.law and order not in self._checked:
                repeats = self._table.now.time < self._settling
                (self._check_periods if repeats else self._check_losses)(order)
                self._checked |= {order}
            self._require_tol()
        return self._rest

    def _left(self, order: int) -> _Rest | None:
        table, process, aim = self._table, self._process, self._budget.aim()
        now, alive = table.now, math.exp(table.now.log_alive)
        never = math.exp(now.log_ended) or 1e-308 * (now.log_ended > -math.inf)
        if now.log_alive < _GONE:
            return _Rest(never)
        if now.time >= self._settling:
            law = passage_law(
                after(process, now.time), self._target, self._budget, self._survivors()
            )
            return _Rest(never + (law.never and max(alive * law.never, 1e-308)), alive, law)
        if not now.time:
            return None
        states = now.states.astype(float)
        hopeful = ~out_of_reach(process, states, states, self._target)
        never += alive * now.weights[~hopeful].sum()
        alive *= now.weights[hopeful].sum()
        self._hopeful[now.time] = alive
        weights = now.weights[hopeful] / (now.weights[hopeful].sum() or 1.0)
        left = Standing(now.states[hopeful], weights, alive, never)
        if self._reduce and (repeated := self._cycles.rest(left)):
            return _Rest(never + alive * repeated.never, alive, repeated)
        times, masses = table.times, table.masses
        size = float(masses @ (times / now.time) ** order)
        judged, few = self._rest.never if order else never, alive <= aim / 10 * size
        if not alive:
            return _Rest(judged)
        endless = self._settling > PATIENCE * self.scale
        lately = [a for t, a in self._hopeful.items() if t >= now.time / 2]
        # Fading pulses settle only in underflow, and each one until then takes its stretches.
        tedious = len(lately) * math.log2(self._settling / now.time) > _TEDIOUS
        stalled = (endless or tedious) and self._stalled(order, 0.0)
        repeats = self._reduce and not self._cycles.failed  # perhaps, which would be cheaper
        if not (few or repeats) and now.time > 2 * self._mapped:
            # At its recent pace, following them to the end takes so much longer.
            pace = max(math.log(lately[0] / alive), 1e-300) / (now.time / 2)
            self._mapped, saved = now.time, math.log(alive / aim) / pace
            if saved > now.time and (rest := self._by_periods(saved=saved)):
                return rest
        if not (few or stalled) or now.time < _AGAIN * self._looked:
            return None
        self._looked, survivors = now.time, replace(now, states=left.states, weights=left.weights)
        moment = order and self._moment_so_far(order)
        if moment and (few or not judged) and (trap := self._lingering.trap(now, order, moment)):
            if math.isfinite(self._settling) and (trap.evident or len(trap.states)):
                self._looked = now.time if endless else math.inf
                missed = now.log_lost + order * math.log(trap.time)
                if missed > math.log(MOMENT * self._budget.tol * moment):
                    self._doubt(order, replace(trap, evident=False))
                return None
            if rest := self._by_periods(trap.evident):
                return rest
            self._doubt(order, trap)
        ahead = Prospect(process, left.states, left.weights, now.time)
        if few and ahead.lasting(lately[0], alive):
            return _Rest(judged, final=False)
        if few and endless and ahead.gradual and not self._stalled(order, alive):
            self._assume(f"the last {alive:.1g} go on arriving, though some rate fades")
            return _Rest(judged, final=False)
        if stalled and not ahead.lull:
            if rest := self._by_periods(self._lingering.stays(survivors)):
                return rest
            self._assume("next to none arrive later, since ever fewer did")
            return _Rest(judged if order else never + alive, final=False)
        return None

    def _by_periods(self, needed: bool = False, saved: float = math.inf) -> _Rest | None:
        """From the map of one period, if that can be had. The table then ends where it begins."""
        time = self._table.now.time
        if not (monodromy := self._lingering.monodromy(time, needed, saved)):
            return None
        law = Stroboscopic(monodromy)
        arrival = monodromy.first_sinks[ARRIVED] + law.share * law.probability
        self._table = self._new_table(max(arrival, _RAREST))
        self._table.reach(monodromy.begin)
        vars(self).pop("_later", None)
        return _Rest(law.failed + law.share * law.never, law.share, law)

    def _check_periods(self, order: int) -> None:
        """Look for slow runs that the sum over periods has left out."""
        if not isinstance(self._rest.law, Stroboscopic):
            now, moment = self._table.now, self._moment_so_far(order)
            if not (trap := self._lingering.trap(now, order, moment, self._later.moment(1))):
                return
            if not (rest := self._by_periods(trap.evident)):
                self._doubt(order, trap)
                return
            self._rest = rest
        law = self._rest.law
        assert isinstance(law, Stroboscopic)
        if trap := self._lingering.beyond(law.monodromy, order, self._moment_so_far(order)):
            self._doubt(order, trap)

    def _moment_so_far(self, order: int) -> float:
        """Roughly E[T**order; arrival], from the table and the rest that is known."""
        share, table = self._rest.arriving, self._table
        later = share and share * (table.now.time**order + self._later.moment(order))
        return float(table.masses @ table.times**order + later)

    def _check_losses(self, order: int) -> None:
        """What was lost until the rates settled may have been in states that are slow now."""
        now, process, budget = self._table.now, self._process, self._budget
        if now.log_lost == -math.inf or (self._rest.never and not self._given):
            return
        later, start = after(process, now.time), self._survivors()
        longest = longest_moment(later, self._target, start, process, order, budget)
        if math.exp(now.log_lost) * longest > MOMENT * budget.tol * self._moment_so_far(order):
            self._assume(
                f"no rare runs are missed, though some may take {longest ** (1 / order):.1g}"
            )

    def _survivors(self) -> Start:
        now, names = self._table.now, self._process.variables
        return Start(names, Table(names, now.states, now.weights), earlier=True)

    def _doubt(self, order: int, trap: Trap) -> None:
        if trap.evident:
            raise AccuracyError(
                f"moment {order} rests on rare runs that take about {trap.time:.1g}, which is too "
                "long to follow the rates; the curves and quantiles can be had"
            )
        self._assume(f"no rare runs are missed, though some may take {trap.time:.1g} or more")

    def _assume(self, what: str) -> None:
        if not self._warned:
            time, self._warned = self._table.now.time, True
            warn_unproven(
                f"this passage time is an estimate. After t = {time:.3g}, it assumes that {what}"
            )

    def _stalled(self, order: int, alive: float) -> bool:
        """Whether arrivals have all but ceased: beside those who are alive, or else beside all."""
        time = self._table.now.time
        times, masses = self._table.times, self._table.masses
        parts = masses * (times / time) ** order
        late = [
            parts[(time / 2 ** (n + 1) < times) & (times <= time / 2**n)].sum() for n in range(3)
        ]
        little = alive / 100 if alive else self._budget.aim() / 10 * parts.sum()
        begun = masses[times > 0].sum() > 0
        return bool(begun and late[0] <= min(0.8 * late[1], little) and late[1] <= 0.8 * late[2])

    @cached_property
    def _settling(self) -> float:
        return settling_time(self._process, self.scale)
