"""The start of a passage: those who arrive or end at once, and those who are on their way."""

from dataclasses import dataclass, replace

import numpy as np

from mesolve._chains.space.states import StateSpace
from mesolve._chains.space.store import ARRIVED, ENDED
from mesolve._chains.space.truncation import Truncation
from mesolve._models.cascade import after_events
from mesolve._models.expression import Expression
from mesolve._models.process import Process
from mesolve._results.law import merged
from mesolve._results.passage import Curve, PassageLaw
from mesolve._results.result import Accuracy
from mesolve._results.start import Start
from mesolve._support.arrays import Floats, Ints
from mesolve._support.budget import Budget

_FIRST = 100  # states: a fit asks for thousands of curves, most of them on small chains


@dataclass(frozen=True)
class Departure:
    """The ``states`` and ``weights`` are those at the target. The truncation holds the rest."""

    states: Ints
    weights: Floats
    ended: float
    running: float
    truncation: Truncation | None
    accuracy: Accuracy

    @property
    def error(self) -> float:
        return self.accuracy.error


def depart(process: Process, target: Expression, budget: Budget, start: Start | None) -> Departure:
    states, weights = np.array([process.start]), np.ones(1)
    accuracy = Accuracy("decided at the start", 0.0, True)
    if start:
        states, weights = start.survivors(process.variables)
        accuracy = replace(accuracy, error=start.relative_error, certified=start.certified)
        budget.aim(start.error)
    if process.events and not (start and start.earlier):
        states, weights = merged(
            after_events(process, states, starting=True, target=target), weights
        )
    order = np.argsort(-weights, kind="stable")  # proofs set out from the likeliest
    space, states, weights = StateSpace(process, budget, target), states[order], weights[order]
    ids = space.add(states)
    status, truncation = space.status(ids), None
    if running := float(weights[status < ENDED].sum()):
        truncation = Truncation(space, ids[status < ENDED], weights[status < ENDED] / running)
        truncation.explore(_FIRST)
    arrived, ended = status == ARRIVED, float(weights[status == ENDED].sum())
    return Departure(states[arrived], weights[arrived], ended, running, truncation, accuracy)


class Shared(PassageLaw):
    """Of all, ``atom`` arrive at 0, ``ended`` never do, and ``running`` take the ``rest``."""

    def __init__(
        self, atom: float, ended: float, running: float, rest: PassageLaw | None, start: Accuracy
    ) -> None:
        self.atom, self._ended, self.running, self.rest = atom, ended, running, rest
        self._start, self.scale = start, rest.scale if rest else 1.0

    @property
    def accuracy(self) -> Accuracy:  # type: ignore[override]
        own, start = self.rest.accuracy if self.rest else replace(self._start, error=0), self._start
        return Accuracy(own.method, own.error + start.error, own.certified and start.certified)

    @property
    def probability(self) -> float:  # type: ignore[override]
        if not self.never:
            return 1.0
        return min(self.atom + self.running * (self.rest.probability if self.rest else 0.0), 1.0)

    @property
    def never(self) -> float:
        never = self.rest.never if self.rest else 0.0
        return self._ended + (never and max(self.running * never, 1e-308))

    def log_curve(self, curve: Curve, times: Floats, relative: bool) -> Floats:
        own = self.rest.log_curve(curve, times, relative) if self.rest else 0 * times
        return self._joined(curve, own)

    def log_curve_above(self, curve: Curve, times: Floats, floor: float) -> Floats:
        own = self.rest.log_curve_above(curve, times, floor) if self.rest else 0 * times
        return self._joined(curve, own)

    def _joined(self, curve: Curve, own: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            fixed = np.log({"pdf": 0.0, "cdf": self.atom, "sf": self._ended}[curve])
            return np.asarray(np.logaddexp(fixed, np.log(self.running) + own))

    def moment(self, order: int) -> float:
        if self._start.error > 1e-200:  # what the start lacks may take any time
            self._start = replace(self._start, certified=False)
        return self.running * self.rest.moment(order) if self.rest else 0.0

    def variance(self) -> float:
        if not self.rest:
            return 0.0
        return self.running * (self.rest.variance() + self.atom * self.rest.moment(1) ** 2)

    def given_arrival(self) -> PassageLaw:
        total = self.probability
        running = self.running * self.rest.probability if self.rest else 0.0
        rest = self.rest.given_arrival() if self.rest and running else None
        start = replace(self._start, error=self._start.error / total)
        return Shared(self.atom / total, 0.0, running / total, rest, start)
