"""The negative log-likelihood, as a function of coordinates that have no bounds."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from mesolve._fitting.observations import Observations
from mesolve._models.process import BaseModel
from mesolve._questions.exact import first_passage
from mesolve._results.passage import PassageTime
from mesolve._support.arrays import Floats
from mesolve._support.budget import Budget
from mesolve._support.errors import MesolveError, TooLargeError

_FIRST_WORK = 3e7
_NEAR = 1.5


@dataclass(frozen=True)
class Parameter:
    """A free parameter. Its coordinate is logarithmic towards each finite bound."""

    name: str
    low: float
    high: float

    def value(self, coordinate: float) -> float:
        coordinate = min(max(coordinate, -700), 700)
        if math.isinf(self.low):
            return (
                math.sinh(coordinate)
                if math.isinf(self.high)
                else self.high - math.exp(-coordinate)
            )
        if math.isinf(self.high):
            return self.low + math.exp(coordinate)
        return self.low + (self.high - self.low) * float(expit(coordinate))

    def coordinate(self, value: float) -> float:
        gaps = (value - self.low, self.high - value)
        if min(gaps) == math.inf:
            return math.asinh(value)
        below, above = (math.log(gap) if gap < math.inf else 0.0 for gap in gaps)
        return below - above

    def slope(self, coordinate: float) -> float:
        return (self.value(coordinate + 1e-5) - self.value(coordinate - 1e-5)) / 2e-5

    def end(self, coordinate: float) -> float:
        """The value at the end of an interval, which may be a bound."""
        bounds = {-math.inf: self.low, math.inf: self.high}
        return bounds.get(coordinate, self.value(coordinate))


@dataclass(eq=False)
class Objective:
    """A wild trial is refused cheaply: only one near the best so far can raise ``work``."""

    model: BaseModel
    until: str | None
    parameters: tuple[Parameter, ...]
    observations: Observations
    budget: Budget
    best: Floats  # the start, until a trial has a value
    lowest: float = math.inf
    work: float = _FIRST_WORK
    failure: MesolveError | None = None  # why the last trial that had no value had none

    def values(self, point: Floats) -> dict[str, float]:
        return {p.name: p.value(float(u)) for p, u in zip(self.parameters, point, strict=True)}

    def law(self, point: Floats, work: float = math.inf) -> PassageTime:
        return first_passage(
            self.model.replace(**self.values(point)),
            self.until,
            tol=self.budget.tol,
            max_memory=self.budget.max_memory,
            max_work=min(work, self.budget.max_work),
        )

    def __call__(self, point: Floats) -> float:
        """Infinite where the model is invalid, too costly, or cannot give the data."""
        near, work = abs(point - self.best).max() < _NEAR, self.work
        while True:
            try:
                with np.errstate(all="ignore"):  # trials go to extremes
                    value = -float(self.observations.log_terms(self.law(point, work)).sum())
                break
            except MesolveError as error:
                self.failure = error.with_traceback(None)
                slow = isinstance(error, TooLargeError) and error.limit == "max_work"
                if not (near and slow and work < self.budget.max_work):
                    return math.inf
                work *= 10
        self.work = work
        if -math.inf < value < self.lowest:
            self.best, self.lowest = point.copy(), value
        return value if math.isfinite(value) else math.inf
