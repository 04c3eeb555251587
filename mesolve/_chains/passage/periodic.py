"""The rest of a passage under periodic rates, once each period repeats the last on fewer runs."""

import copy
import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from scipy.special import binom

from mesolve._chains.passage.timetable import Timetable
from mesolve._chains.transient.settling import after, settled
from mesolve._models.expression import ONE, TIME, Expression, named, terms
from mesolve._models.process import Process
from mesolve._results.law import merged
from mesolve._results.passage import Curve, PassageLaw
from mesolve._results.result import Accuracy
from mesolve._support.arrays import Floats, Ints
from mesolve._support.budget import Budget

_PHASE = (3 - math.sqrt(5)) / 2  # at which periods are compared: far from any round event time


@dataclass(frozen=True)
class Standing:
    """Those who may yet arrive, with weights that sum to 1; and the share of those who cannot."""

    states: Ints
    weights: Floats
    alive: float
    never: float


class Cycles:
    """Compares the two ends of a period, once in each doubling of the time."""

    def __init__(self, process: Process, table: Timetable, budget: Budget) -> None:
        self._process, self._table, self._budget = process, table, budget
        self.stop = math.inf  # the next time at which the table has to be seen
        self._period, self._again, self.failed = math.inf, 0.0, False
        self._first: tuple[Standing, float, float] | None = None  # with its time and its error

    def rest(self, now: Standing) -> PassageLaw | None:
        """The passage of those who are left, if it is known."""
        table, time = self._table, self._table.now.time
        error = table.error + math.exp(table.now.log_lost)
        if time == self.stop and not self._first:
            self._first, self.stop = (now, time, error), time + self._period
        elif time == self.stop and self._first:
            (first, begin, known), self._first, self.stop = self._first, None, math.inf
            arrived, self.failed = float(table.split(np.array([begin]))[1][0]), True
            if arrived and now.alive:
                law = _Repeating(table, begin, first, now, arrived)
                return law if law.fits(first, now, error - known, self._budget) else None
        elif time >= self._again and self.stop == math.inf:
            self._period, self._again = period_of(after(self._process, time)), 2 * time
            if self._period < math.inf:
                self.stop = next_phase(time, self._period)
                self.stop = self.stop if self.stop > time else math.inf
        return None


class OverPeriods(PassageLaw):
    """A sum over periods. Its curves and moments are for those who arrive."""

    _never: float

    @property
    def never(self) -> float:
        return self._never

    def given_arrival(self) -> PassageLaw:
        new = copy.copy(self)
        new.probability, new._never = 1.0, 0.0
        return new


class _Repeating(OverPeriods):
    """A geometric number of periods, and then a part of one, as in the table from ``begin`` on."""

    def __init__(
        self, table: Timetable, begin: float, first: Standing, last: Standing, arrived: float
    ) -> None:
        self._table, self._begin, self._arrived = table, begin, arrived
        self._period = self.scale = table.now.time - begin
        failed = max(last.never - first.never, 0.0)
        self.probability, self._never = arrived / (arrived + failed), failed / (arrived + failed)
        # The chances of leaving in one period, and of staying. Either may be tiny.
        self._leave, self._stay = (arrived + failed) / first.alive, last.alive / first.alive
        self._log_stay = math.log1p(-self._leave) if self._leave < 0.5 else math.log(self._stay)
        late = table.times > begin
        self._times = table.times[late] - begin
        self._masses = table.masses[late] / table.masses[late].sum()

    def fits(self, first: Standing, last: Standing, error: float, budget: Budget) -> bool:
        """What changes in one period adds up over as many as a run lasts."""
        states = np.vstack([first.states, last.states])
        changes = np.abs(merged(states, np.append(first.weights, -last.weights))[1])
        sizes = merged(states, np.append(first.weights, last.weights))[1]
        error = (changes.sum() + error / first.alive) * first.alive / self._arrived
        self.accuracy = Accuracy("", error, False)
        # A few who leave more slowly than the others would be all that is left in the end.
        alike = np.all(changes <= self._leave * (sizes + budget.aim()) / 100)
        return bool(alike and error <= budget.tol / 2)

    def log_curve(self, curve: Curve, times: Floats, relative: bool) -> Floats:
        """Of ``cdf`` or ``sf``, for those who arrive."""
        periods, part = np.divmod(times, self._period)
        later = self._leave * self._table.split(self._begin + part)[1] / self._arrived
        with np.errstate(divide="ignore"):
            logs = periods * self._log_stay + np.where(
                self._stay + later < 0.5,
                np.log(self._stay + later),
                np.log1p(np.clip(later - self._leave, -1, 0)),
            )
            return logs if curve == "sf" else np.log(-np.expm1(logs))

    def moment(self, order: int) -> float:
        wholes = [1.0]  # the moments of the time in whole periods
        for k in range(1, order + 1):
            lower = (binom(k, n) * m * self._period ** (k - n) for n, m in enumerate(wholes))
            wholes.append(self._stay / self._leave * sum(lower))
        parts = (self._masses @ self._times ** (order - n) for n in range(order + 1))
        return float(binom(order, np.arange(order + 1)) * wholes @ list(parts))

    def variance(self) -> float:
        own = self._masses @ (self._times - self._masses @ self._times) ** 2
        return float(own + self._stay * (self._period / self._leave) ** 2)


def onset(process: Process, scale: float, time: float, *others: Expression) -> tuple[float, float]:
    """An early time from which on all is periodic, and the period; or inf, if not by this time."""
    times = scale * 2.0 ** np.arange(max(math.log2(time / scale), 0) + 1)
    for begin in (0.0, *times.tolist()):
        period = period_of(after(process, begin), *(settled(node, begin) for node in others))
        if period < math.inf:
            return next_phase(begin, period), period
    return math.inf, math.inf


def next_phase(time: float, period: float) -> float:
    return (math.floor(time / period - _PHASE) + 1 + _PHASE) * period


def period_of(process: Process, *others: Expression) -> float:
    """One that all rates and events share, or inf."""
    nodes = [*(jump.rate for jump in process.jumps), *(e.condition for e in process.events)]
    periods = sorted({period for node in (*nodes, *others) for period in _periods(node)}) or [
        math.inf
    ]
    common = periods.pop()
    for period in periods if common < math.inf else ():
        ratio = Fraction(common / period).limit_denominator(1000)
        if not math.isclose(ratio, common / period, rel_tol=1e-15):
            return math.inf
        common *= ratio.denominator
    return common


def _periods(node: Expression) -> list[float]:
    """Of each part that depends on the time."""
    if node.op == "name":
        return [math.inf] * (node.name == TIME)
    if node.op in ("sin", "cos") or (node.op == "%" and not node.args[1].names):
        parts = terms(node.args[0])
        if parts.keys() - {ONE} == {named(TIME)}:
            turn = float(node.args[1].evaluate({})) if node.op == "%" else 2 * math.pi
            return [abs(turn / parts[named(TIME)]) or math.inf]
    return [period for arg in node.args for period in _periods(arg)]
