"""The law of a first-passage time of any process, on a truncation that grows as it is needed."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mesolve._chains.passage.curves import ALIVE, ARRIVED, DENSITY, NEVER
from mesolve._chains.passage.departure import Shared, depart
from mesolve._chains.passage.moments import passage_moment
from mesolve._chains.passage.reduction import essential
from mesolve._chains.passage.stages import Stages
from mesolve._chains.space.truncation import SMALL
from mesolve._chains.wells import FIRST_LOOK
from mesolve._models.expression import Expression
from mesolve._models.process import Process
from mesolve._results.passage import Curve, PassageLaw, report_unresolved
from mesolve._results.result import Accuracy
from mesolve._results.start import Start
from mesolve._support.arrays import Bools, Floats
from mesolve._support.budget import Budget
from mesolve._support.errors import AccuracyError, TooLargeError

_UNDERFLOW = -570.0  # the log of a value below which floats cannot keep all its terms
_SPARE = 10 * SMALL  # states that may be held for relative accuracy, where absolute is promised
_READINGS = {"pdf": [DENSITY], "cdf": [ARRIVED], "sf": [ALIVE, NEVER]}


def passage_law(
    process: Process, target: Expression, budget: Budget, start: Start | None = None
) -> PassageLaw:
    """Under constant rates. The clock starts for the survivors of the start."""
    reduced = essential(process, target.names)
    if reduced is not process and not (start and start.earlier):
        depart(process, target, budget, start)  # a plain mistake in what is left out is still one
    first = depart(reduced, target, budget, start)
    rest = Passage(Stages(first.truncation)) if first.truncation else None
    if rest and not (first.weights.size or first.ended or first.error):
        return rest
    return Shared(float(first.weights.sum()), first.ended, first.running, rest, first.accuracy)


@dataclass(frozen=True)
class _Fate:
    arrival: float
    never: float  # above 0 only if that is proven
    error: float = 0.0
    doubtful: bool = False  # whether failure was neither found nor ruled out


class Passage(PassageLaw):
    def __init__(self, stages: Stages) -> None:
        self.stages, self._wells, self._ledger = stages, stages.wells, stages.ledger
        self._aim, self._error = stages.ledger.budget.aim(), 0.0
        self._moments: dict[int, float] = {}
        first = stages.now
        self.scale = 1 / (float(first.chain.out @ first.source) or 1)

    @property
    def accuracy(self) -> Accuracy:  # type: ignore[override]
        ledger, fate = self._ledger, self._fate
        method = ", ".join(["sparse", *(ledger.methods or ["graph analysis"])])
        return Accuracy(method, max(self._error, fate.error), ledger.proven)

    @property
    def probability(self) -> float:  # type: ignore[override]
        return self._fate.arrival

    @property
    def never(self) -> float:
        return self._fate.never

    def moment(self, order: int) -> float:
        if order not in self._moments:
            if not self.stages.whole() and self._wells.escape and not self.stages.given:
                return math.inf
            value, error = passage_moment(self.stages, order, self._fate.doubtful)
            self._moments[order], self._error = value, max(self._error, error)
        return self._moments[order]

    def given_arrival(self) -> PassageLaw:
        self.stages.prepare()
        return _Given(self.stages.relative(given=True), self.probability)

    def variance(self) -> float:
        second = self.moment(2)
        variance = second - self.moment(1) ** 2
        # The error of the moments is a hundredth of what is promised, so little may cancel.
        if variance > second / 30:
            return variance
        passage_moment(self.stages, 2, False, max(self.stages.now.variance() / second, 1e-30))
        return self.stages.now.variance()

    def log_curve(self, curve: Curve, times: Floats, relative: bool) -> Floats:
        values, resolved = self._curve(curve, times, _UNDERFLOW)
        # Values beyond the range of floats are slow, so they wait for a truncation that may do.
        if relative and (deep := (values < _UNDERFLOW) & (times > 0)).any():
            values[deep], resolved[deep] = self._curve(curve, times[deep], -math.inf)
        report_unresolved(curve, times[~resolved], relative)
        return values

    def log_curve_above(self, curve: Curve, times: Floats, floor: float) -> Floats:
        return self._curve(curve, times, floor)[0]

    def _curve(self, curve: Curve, times: Floats, floor: float) -> tuple[Floats, Bools]:
        """The curve, and where it is right relative to itself or to exp(floor).

        What has leaked by a time bounds the error then. Far out in a tail that can ask too much of
        a large truncation, which is then accepted if it holds the wells and a smaller one agrees.
        """
        stages, aim = self.stages, math.log(self._aim)
        self._ledger.work = 0.0
        absolute: tuple[Floats, Bools] | None = None  # the last answer that was right to tol
        try:
            while True:
                stage = stages.now
                unseen = curve != "sf" and not stage.arrives
                if unseen and not stage.leaks:
                    return np.full(len(times), -np.inf), np.ones(len(times), bool)
                values, resolved, error = stage.curves.at(_READINGS[curve], times, floor)
                wanted = np.maximum(values - (curve == "pdf") * math.log(stage.curves.rate), floor)
                leaked = stage.leaked(times, wanted.min() + aim)
                if stages.given and curve == "sf":  # which also counts those who leak later
                    leaked[:] = stage.log_fates[2]
                unsure = (leaked > wanted + aim) & (times > 0)
                if leaked[-1] <= aim:
                    self._error = max(self._error, math.exp(leaked[-1]) + error)
                    if not unsure.any():
                        return values, resolved
                    if absolute and len(stage.chain) > SMALL and not unseen:
                        old, new = (np.maximum(v[unsure], floor) for v in (absolute[0], values))
                        if np.allclose(old, new, rtol=1e-13, atol=max(100 * self._aim, 1e-11)):
                            self._ledger.proven = False
                            return values, resolved
                    absolute = values, resolved & ~unsure
                    if unseen and len(stage.chain) > _SPARE:
                        return absolute
                early = len(stage.chain) <= FIRST_LOOK and floor > -math.inf
                if early or not stages.prepare():
                    horizon = math.inf if stages.given and curve == "sf" else times[unsure].max()
                    flux = stage.log_flux(stage.discounted(float(horizon)))
                    flux = np.maximum(flux, flux.max() - 690 if flux.max() > -np.inf else 0.0)
                    excess = min((leaked[unsure] - wanted[unsure]).max() - aim, 690)
                    stages.truncation.grow(flux - np.logaddexp.reduce(flux) + excess)
        except TooLargeError:
            if not absolute:
                raise
            return absolute

    @cached_property
    def _fate(self) -> _Fate:
        stages, aim = self.stages, math.log(self._aim)
        stages.prepare()
        while True:
            stage, size = stages.now, len(stages.now.chain)
            if not (stage.leaks or (stage.arrives and stage.fails)):
                return _Fate(float(stage.arrives), float(not stage.arrives))
            if stages.arrival_is_certain():
                return _Fate(1.0, 0.0)
            arrival, failure, leak = stage.log_fates
            # A rare outcome is wanted to relative accuracy, as long as that is cheap.
            rare = min(arrival, failure if stage.fails else 0.0) if size < _SPARE else 0.0
            if leak <= aim + max(rare, -690) and (stage.arrives or size >= _SPARE):
                return self._numerical_fate()
            spent = stage.times(1)
            if not stage.arrives and size > SMALL and spent.log_sum - math.log(self.scale) > 690:
                return self._numerical_fate()
            if leak <= aim and not stage.arrives and stages.seek_target():
                continue
            if leak > math.log(0.99):
                self._wells.require_room()
            level = aim + max(rare, -690)
            importance = stage.log_visits(spent) - level if stage.arrives else None
            stages.truncation.grow(stage.log_flux(spent) - level, importance)
            stages.truncation.require_progress()

    def _numerical_fate(self) -> _Fate:
        stage = self.stages.now
        arrival, failure, leak = np.exp(stage.log_fates)
        error = leak + stage.factor.error
        if not stage.arrives and not leak <= self._aim:
            raise AccuracyError(
                f"none of the {len(stage.chain):,} likeliest states meets the condition, so it "
                "may be out of reach. Check until"
            )
        if not stage.fails:
            return _Fate(1.0, 0.0, error, self.stages.may_fail or self._wells.stalls)
        total = arrival + failure
        return _Fate(
            arrival / total, max(failure / total, 1e-308), max(error, 1e-308 * stage.leaks)
        )


class _Given(Passage):
    """For those that arrive. Whatever leaks is taken to be among them, which is its error."""

    def __init__(self, stages: Stages, probability: float) -> None:
        leak = stages.resolve(stages.ledger.budget.aim() / 10, probability)
        super().__init__(stages)
        error = 2 * leak + stages.now.defect
        if not error <= stages.ledger.budget.tol:
            raise AccuracyError(
                f"the passage given arrival has an error of {error:.2g}, which is more than "
                f"tol={stages.ledger.budget.tol:g}; raise tol"
            )
        self._fate, self._error = _Fate(1.0, 0.0, error), error
