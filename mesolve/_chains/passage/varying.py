"""A first passage under rates or events that depend on the time.

Curves come from a run to the times asked for. Moments, quantiles and the chance of arrival need all
times: they come from a table, and from the passage at constant rates once nothing changes any more,
or from one period if the rates are periodic.
"""

import copy
import math

import numpy as np
from scipy.special import binom

from mesolve._chains.passage.endings import VaryingArrivals
from mesolve._chains.passage.follower import Follower
from mesolve._chains.passage.readings import Readings
from mesolve._chains.passage.stroboscopic import Stroboscopic
from mesolve._chains.passage.timetable import GONE
from mesolve._chains.transient.settling import after
from mesolve._models.expression import Expression
from mesolve._models.process import Process
from mesolve._results.passage import Curve, PassageLaw
from mesolve._results.result import Accuracy
from mesolve._results.start import Start
from mesolve._support.arrays import Floats
from mesolve._support.budget import MOMENT, Budget
from mesolve._support.errors import AccuracyError


class Varying(PassageLaw):
    def __init__(
        self, process: Process, target: Expression, budget: Budget, start: Start | None
    ) -> None:
        self.start = start or Start.at(process.variables, process.start)
        self.target, self.budget, self._given = target.bind(process.parameters), budget, False
        budget.aim(self.start.error)
        self.runs = runs = Follower(process.bound(), self.target, self.start, budget, reduce=True)
        self._readings, self.scale = (
            Readings(runs.process, self.target, runs.first, budget),
            runs.scale,
        )

    @property
    def accuracy(self) -> Accuracy:  # type: ignore[override]
        rest, own = self.runs.fate, self._readings
        error = max(own.error, self._table_error(1)) * self._unit + self.start.relative_error
        error += rest.share * rest.law.accuracy.error if rest.law else 0.0
        methods = ", ".join(["sparse", *(self.runs.ledger.methods | own.methods)])
        return Accuracy(methods, error / self._unit, False)

    @property
    def probability(self) -> float:  # type: ignore[override]
        if self._given or not self.runs.fate.never:
            return 1.0
        self._table_error(1)
        return min(self.runs.arrival, 1.0)

    @property
    def never(self) -> float:
        return 0.0 if self._given else self.runs.fate.never

    def given_arrival(self) -> PassageLaw:
        new = copy.copy(self)
        new._given = True
        new._readings = Readings(
            self.runs.process, self.target, self.runs.first, self.budget, new._unit
        )
        return new

    def arrivals(self, whole: Process) -> VaryingArrivals:
        runs, law = self.runs, self.runs.fate.law
        mapped = isinstance(law, Stroboscopic) and runs.process.variables == whole.variables
        if law and not mapped and after(whole.bound(), runs.table.now.time).varies:
            runs = Follower(whole.bound(), self.target, self.start, self.budget, reduce=False)
        periods = law.monodromy if isinstance(law := runs.fate.law, Stroboscopic) else None
        chances, time = (runs.arrival, runs.fate.arriving), runs.table.now.time
        return VaryingArrivals(whole, self.target, self.start, time, chances, self.budget, periods)

    def log_curve(self, curve: Curve, times: Floats, relative: bool) -> Floats:
        if not (self._given and curve == "sf" and self.runs.fate.never):
            return self._readings.at(curve, times, relative)
        values = self.log_curve_above(curve, times, GONE)
        if relative and np.any(values < math.log(self.accuracy.error / (MOMENT * self.budget.tol))):
            raise AccuracyError("logsf given arrival has no relative accuracy so far out; sf has")
        return values

    def log_curve_above(self, curve: Curve, times: Floats, floor: float) -> Floats:
        rest, table = self.runs.fate, self.runs.table
        self._table_error(1)
        before, later = table.split(times)
        if share := rest.arriving:
            beyond, law = times >= table.now.time, self.runs.later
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
        rest = self.runs.followed(order)
        self._table_error(MOMENT)
        times, masses = self.runs.table.times, self.runs.table.masses
        total, shift = float(masses @ (times - centre) ** order), self.runs.table.now.time - centre
        if share := rest.arriving:
            moments = [1.0, *(self.runs.later.moment(n) for n in range(1, order + 1))]
            if math.isinf(moments[-1]):
                return math.inf
            if order == 2:
                total += share * (self.runs.later.variance() + (shift + moments[1]) ** 2)
            else:
                terms = (binom(order, n) * m * shift ** (order - n) for n, m in enumerate(moments))
                total += share * sum(terms)
        return math.inf if rest.never and not self._given else total / self._unit

    def _table_error(self, allowed: float) -> float:
        """Which may be so many times tol."""
        if not (error := self.runs.table.total_error / self._unit) <= allowed * self.budget.tol:
            raise AccuracyError(
                f"the error is {error:.2g}, more than tol={self.budget.tol:g}; raise tol"
            )
        return error

    @property
    def _unit(self) -> float:
        return self.runs.arrival if self._given else 1.0
