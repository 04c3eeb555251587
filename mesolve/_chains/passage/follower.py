"""Following a passage under rates that vary in time, until it is known what becomes of the rest."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

from mesolve._chains.passage.law import passage_law
from mesolve._chains.passage.lingering import Lingering
from mesolve._chains.passage.monodromy import ARRIVED
from mesolve._chains.passage.omitted import longest_moment
from mesolve._chains.passage.periodic import Cycles, Standing, period_of
from mesolve._chains.passage.probe import Trap
from mesolve._chains.passage.reduction import essential
from mesolve._chains.passage.stroboscopic import Stroboscopic
from mesolve._chains.passage.timetable import GONE, Timetable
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
from mesolve._results.passage import PassageLaw
from mesolve._results.start import Start
from mesolve._support.budget import MOMENT, Budget
from mesolve._support.errors import AccuracyError, TooLargeError, warn_unproven

_RAREST = 1e-70  # a probability of arrival, below which no finer table is made
_TEDIOUS = 100  # stretches, which are too many to spend on waiting for the rates to settle
_AGAIN = 1.2  # times the time at which the rates ahead were last looked at in vain


@dataclass(frozen=True)
class Rest:
    """What becomes of those who are left where the table ends."""

    never: float
    share: float = 0.0  # who take the passage ``law`` from then on
    law: PassageLaw | None = None
    final: bool = True  # or else some are left, who are too few to matter so far

    @property
    def arriving(self) -> float:
        return self.share * self.law.probability if self.law else 0.0


class Follower:
    """Its ``table`` has the arrivals so far. Without ``reduce``, the rest keeps its states too."""

    def __init__(
        self, process: Process, target: Expression, start: Start, budget: Budget, reduce: bool
    ) -> None:
        self.process = process = essential(process, target.names) if reduce else process
        self._target, self._budget, self._reduce = target, budget, reduce
        states, weights = start.survivors(process.variables)
        self.first = opening(process, Snapshot(states, weights), not start.earlier, target)
        self.scale = min(first_scale(process, states), period_of(process))
        self._lingering = Lingering(process, target, start, self.scale, budget)
        self._warned, self._checked = False, set[int]()  # the orders that slow runs cannot change
        self._hopeful: dict[float, float] = {}  # at the end of each stretch, who may yet arrive
        self._cycles: Cycles
        self.ledger = Ledger(budget, "following the passage to its end")
        self.table, self._rest = self._new_table(1.0), Rest(0.0, final=False)

    @property
    def arrival(self) -> float:
        return self.fate.arriving + self.table.arrived

    @cached_property
    def later(self) -> PassageLaw:
        """The passage of the rest, given arrival."""
        law = self.fate.law
        assert law
        return law.given_arrival() if law.never else law

    @property
    def fate(self) -> Rest:
        """Rare arrival is known to be rare only after a first table, and takes a finer one."""
        if not self._rest.final and not self.table.now.time:
            self.followed(0)
            while (table := self.table).arrived < table.expected / 10 and table.expected > _RAREST:
                mapped = isinstance(self._rest.law, Stroboscopic)
                if mapped or table.total_error <= self._budget.aim() * table.arrived:
                    break
                known = table, self._rest, self._hopeful, self._cycles
                self.table = self._new_table(table.arrived or table.expected * 1e-30)
                self._rest = Rest(0.0, final=False)
                try:
                    self.followed(0)
                except TooLargeError:  # the probability is still right to tol
                    self.table, self._rest, self._hopeful, self._cycles = known
                    break
        return self._rest

    def _new_table(self, expected: float) -> Timetable:
        process = self.process
        table = Timetable(process, self._target, self.first, self.scale, self.ledger, expected)
        self._hopeful, self._cycles = {}, Cycles(process, table, self._budget)
        return table

    def followed(self, order: int) -> Rest:
        """Extend the table until what is left cannot change this moment."""
        if order:
            _ = self.fate
        table, self._looked, self._mapped = self.table, 0.0, 0.0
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
        if order and self._rest.law and order not in self._checked:
            repeats = self.table.now.time < self._settling
            (self._check_periods if repeats else self._check_losses)(order)
            self._checked.add(order)
        return self._rest

    def _left(self, order: int) -> Rest | None:
        table, process, aim = self.table, self.process, self._budget.aim()
        now, alive = table.now, math.exp(table.now.log_alive)
        never = math.exp(now.log_ended) or 1e-308 * (now.log_ended > -math.inf)
        if now.log_alive < GONE:
            return Rest(never)
        if now.time >= self._settling:
            law = passage_law(
                after(process, now.time), self._target, self._budget, self._survivors()
            )
            return Rest(never + (law.never and max(alive * law.never, 1e-308)), alive, law)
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
            return Rest(never + alive * repeated.never, alive, repeated)
        times, masses = table.times, table.masses
        size = float(masses @ (times / now.time) ** order)
        judged, few = self._rest.never if order else never, alive <= aim / 10 * size
        if not alive:
            return Rest(judged)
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
            return Rest(judged, final=False)
        if few and endless and ahead.gradual and not self._stalled(order, alive):
            self._assume(f"the last {alive:.1g} go on arriving, though some rate fades")
            return Rest(judged, final=False)
        if stalled and not ahead.lull:
            if rest := self._by_periods(self._lingering.stays(survivors)):
                return rest
            self._assume("next to none arrive later, since ever fewer did")
            return Rest(judged if order else never + alive, final=False)
        return None

    def _by_periods(self, needed: bool = False, saved: float = math.inf) -> Rest | None:
        """From the map of one period, if that can be had. The table then ends where it begins."""
        time = self.table.now.time
        if not (monodromy := self._lingering.monodromy(time, needed, saved)):
            return None
        law = Stroboscopic(monodromy)
        arrival = monodromy.first_sinks[ARRIVED] + law.share * law.probability
        self.table = self._new_table(max(arrival, _RAREST))
        self.table.reach(monodromy.begin)
        vars(self).pop("later", None)
        return Rest(law.failed + law.share * law.never, law.share, law)

    def _check_periods(self, order: int) -> None:
        """Look for slow runs that the sum over periods has left out."""
        if not isinstance(self._rest.law, Stroboscopic):
            now, moment = self.table.now, self._moment_so_far(order)
            if not (trap := self._lingering.trap(now, order, moment, self.later.moment(1))):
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
        share, table = self._rest.arriving, self.table
        later = share and share * (table.now.time**order + self.later.moment(order))
        return float(table.masses @ table.times**order + later)

    def _check_losses(self, order: int) -> None:
        """What was lost until the rates settled may have been in states that are slow now."""
        now, process, budget = self.table.now, self.process, self._budget
        moment = self._moment_so_far(order)
        if now.log_lost == -math.inf or not moment:
            return
        later, start = after(process, now.time), self._survivors()
        longest = longest_moment(later, self._target, start, process, order, budget)
        if math.exp(now.log_lost) * longest > MOMENT * budget.tol * moment:
            self._assume(
                f"no rare runs are missed, though some may take {longest ** (1 / order):.1g}"
            )

    def _survivors(self) -> Start:
        now, names = self.table.now, self.process.variables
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
            time, self._warned = self.table.now.time, True
            warn_unproven(
                f"this passage time is an estimate. After t = {time:.3g}, it assumes that {what}"
            )

    def _stalled(self, order: int, alive: float) -> bool:
        """Whether arrivals have all but ceased: beside those who are alive, or else beside all."""
        time = self.table.now.time
        times, masses = self.table.times, self.table.masses
        parts = masses * (times / time) ** order
        late = [
            parts[(time / 2 ** (n + 1) < times) & (times <= time / 2**n)].sum() for n in range(3)
        ]
        little = alive / 100 if alive else self._budget.aim() / 10 * parts.sum()
        begun = masses[times > 0].sum() > 0
        return bool(begun and late[0] <= min(0.8 * late[1], little) and late[1] <= 0.8 * late[2])

    @cached_property
    def _settling(self) -> float:
        return settling_time(self.process, self.scale)
