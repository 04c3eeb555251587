"""The negative log-likelihood, as a function of coordinates that have no bounds."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from mesolve._fitting.part import Part, Slopes
from mesolve._models.process import BaseModel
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
        coordinate = min(max(coordinate, -700), 700)
        if math.isinf(self.low):
            return math.cosh(coordinate) if math.isinf(self.high) else math.exp(-coordinate)
        if math.isinf(self.high):
            return math.exp(coordinate)
        return (self.high - self.low) * float(expit(coordinate) * expit(-coordinate))

    def end(self, coordinate: float) -> float:
        """The value at the end of an interval, which may be a bound."""
        bounds = {-math.inf: self.low, math.inf: self.high}
        return bounds.get(coordinate, self.value(coordinate))


class Trial(NamedTuple):
    value: float
    gradients: list[Slopes | None]  # of each part's log-likelihood, found only if asked for


@dataclass(eq=False)
class Objective:
    """A wild trial is refused cheaply: only one near the best so far can raise ``work``."""

    model: BaseModel
    parameters: tuple[Parameter, ...]
    parts: list[Part]
    budget: Budget
    best: Floats  # the start, until a trial has a value
    lowest: float = math.inf
    work: float = _FIRST_WORK
    failure: MesolveError | None = None  # why the last trial that had no value had none
    advance: Callable[[float], object] | None = None  # is told of each trial
    _recent: dict[bytes, Trial] = field(default_factory=dict)

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_recent": {}, "advance": None}

    def values(self, point: Floats) -> dict[str, float]:
        return {p.name: p.value(float(u)) for p, u in zip(self.parameters, point, strict=True)}

    def __call__(self, point: Floats) -> float:
        """Infinite where the model is invalid, too costly, or cannot give the data."""
        return self._trial(point).value

    def gradient(self, point: Floats) -> Floats | None:
        """None unless every part has an exact one."""
        value, gradients = self._trial(point)
        if math.isinf(value) or None in gradients:
            return None
        with np.errstate(all="ignore"):
            total = np.sum([gradient() for gradient in gradients if gradient], axis=0)
            total *= [-p.slope(float(u)) for p, u in zip(self.parameters, point, strict=True)]
        return total if abs(total).max() < 1e100 else None

    def holds(self, point: Floats) -> bool:
        """Whether no truncation misses anything here. The first that does is dropped."""
        self._recent, values = {}, self.values(point)
        return all(part.confirmed(values) for part in self.parts if part.truncated)

    def _trial(self, point: Floats) -> Trial:
        if (key := point.tobytes()) not in self._recent:
            self._recent = dict(list(self._recent.items())[-1:])
            self._recent[key] = self._solved(point)
        return self._recent[key]

    def _solved(self, point: Floats) -> Trial:
        near, work, values = abs(point - self.best).max() < _NEAR, self.work, self.values(point)
        if self.advance:
            self.advance(1)
        while True:
            try:
                with np.errstate(all="ignore"):  # trials go to extremes
                    found = [p.trial(values, min(work, self.budget.max_work)) for p in self.parts]
                break
            except MesolveError as error:
                self.failure = error.with_traceback(None)
                slow = isinstance(error, TooLargeError) and error.limit == "max_work"
                if not (near and slow and work < self.budget.max_work):
                    return Trial(math.inf, [])
                work *= 10
        self.work, value = work, -sum(loglik for loglik, _ in found)
        if -math.inf < value < self.lowest:
            self.best, self.lowest = point.copy(), value
        return Trial(value if math.isfinite(value) else math.inf, [slopes for _, slopes in found])
