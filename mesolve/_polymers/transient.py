"""A polymer's law in time: survival and moments from the cap chain, the joint law on demand."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import binom

from mesolve._models.polymer import VARIABLES, Polymer
from mesolve._polymers import band, cap_chain
from mesolve._polymers.band import Band
from mesolve._polymers.elimination import Rates
from mesolve._polymers.law import PolymerLaw
from mesolve._polymers.uniformization import State, Stepper
from mesolve._results.distribution import Distribution
from mesolve._results.law import Law, Table
from mesolve._results.result import Accuracy
from mesolve._results.start import Start
from mesolve._support.arrays import Floats, Ints
from mesolve._support.budget import Budget
from mesolve._support.progress import progress

_FAINTEST = 1e-250  # a survival below this is taken for none
_SPARE = 100  # times less than max_work, for the joint law when it is solved again
_DEEPEST = 32  # evolutions that wait on each other, which must not outgrow the stack

_JOINT = Stepper(
    "the joint distribution in time",
    "ask for earlier times, for moments without shrinkage, or for method='sparse' if it is stiff",
    band.advance,
    lambda dtype: Band(np.zeros((1, 3), np.int64), np.zeros(0, dtype)),
    lambda state: state.mass,
    lambda state: len(state.rows) - 1,
)
_MOMENTS = Stepper(
    "the cap chain in time",
    "first_passage gives the survival at any time",
    cap_chain.advance,
    lambda dtype: np.zeros((1, 1), dtype),
    lambda state: float(state[0].sum().real),
    lambda state: state.shape[1] - 1,
)


def solve_transient(
    polymer: Polymer, initial: Start, times: Floats, budget: Budget, rates: Rates | None = None
) -> list[Distribution]:
    """The laws at sorted, distinct times."""
    history = History(rates or Rates.of(polymer), initial, times, budget)
    laws: list[Law] = []
    if history.rates.shrinkage.real < math.inf:
        # The end of shrinking depends on the length, so nothing closes on the cap.
        method = "banded uniformization"
        if budget.loss < 1 and not rates:  # a far tail was not promised
            history.budget = replace(budget, max_work=budget.max_work / _SPARE)
        start = Band.of(*history.table(), budget)
        for state, mass in zip(history.follow(_JOINT, start), history.survival, strict=True):
            states, values = state.table()
            laws.append(Table(VARIABLES, states, _over_survivors(values, mass), mass))
    else:
        method = "cap chain, banded uniformization"
        history.moments(0)
        laws = [EvolvedLaw(history, index) for index in range(len(times))]
    for law in laws:
        law.mass *= initial.mass
        law.budget, law.missing = budget, history.aim
    accuracy = Accuracy(method, initial.error + history.aim, initial.certified)
    return [Distribution(law, accuracy, polymer._process.parameters) for law in laws]


class History:
    """The computations that the times of one evolution share."""

    def __init__(self, rates: Rates, initial: Start, times: Floats, budget: Budget):
        self.times, self.budget, self.aim = times, budget, budget.aim(initial.error)
        self.rates, law = rates, initial.law
        # Another polymer's distribution gives its moments without listing its states.
        self.depth: int = 1 + (law.depth if isinstance(law, EvolvedLaw) else 0)
        if not isinstance(law, PolymerLaw) or self.depth > _DEEPEST:
            law, self.depth = Table(VARIABLES, *initial.joint()), 1
        self._start = law
        if rates.shrinkage.real < math.inf and not self.rates.has_body:
            lengths, caps = self.table()[0].T
            if np.all(lengths == caps):
                self.rates = Rates(*np.array([*rates[:4], math.inf, 0], rates.dtype).tolist())
        if isinstance(law, PolymerLaw):
            self.least_body = law.least_body
        else:
            lengths, caps = self.table()[0].T
            self.least_body = int((lengths - caps).min()) if len(caps) else 0
        self.survival = np.full(len(times), 1e-3)  # a first guess, which `follow` corrects
        self._moments: list[Floats] = []
        self._joints: dict[int, tuple[Ints, Floats]] = {}

    def table(self) -> tuple[Ints, Floats]:
        """The states of the start that are alive, and their weights."""
        states, weights = self._start.joint()
        alive = (states[:, 1 if self.rates.shrinkage == math.inf else 0] > 0) & (weights > 0)
        return states[alive], weights[alive].astype(self.rates.dtype)

    def _first_moments(self, order: int) -> Floats:
        if isinstance(self._start, PolymerLaw):
            known = self._start.moments(order)[: order + 1]
            moments = np.zeros((order + 1, known.shape[1]))
            moments[: len(known), 1:] = known[:, 1:]
            return moments
        states, weights = self.table()
        lengths, caps = states.T
        self.budget.check_memory(64.0 * (order + 1) * caps.max(initial=0), "the start")
        rows = [weights.real * binom(lengths - caps - self.least_body, j) for j in range(order + 1)]
        return np.array([np.bincount(caps, row, minlength=1) for row in rows], np.float64)

    def follow(self, stepper: Stepper[State], start: State) -> list[State]:
        """The states at all times, with an error that is small even beside the last survival."""
        while True:
            guess = self.survival[-1]
            states = list(self._steps(stepper, start, 0.0, self.times, guess))
            self.survival = np.array([stepper.mass(state) for state in states])
            if self.survival[-1] >= guess / 2 or guess <= _FAINTEST:
                return states

    def moments(self, order: int) -> list[Floats]:
        if not self._moments or len(self._moments[0]) <= order:
            self._moments = self.follow(
                _MOMENTS, self._first_moments(order).astype(self.rates.dtype)
            )
        return self._moments

    def joint(self, index: int) -> tuple[Ints, Floats]:
        if index not in self._joints:
            known = max((i for i in self._joints if i < index), default=None)
            table = self.table() if known is None else self._joints[known]
            began = 0.0 if known is None else self.times[known]
            start, end = Band.of(*table, self.budget), self.times[index : index + 1]
            (state,) = self._steps(_JOINT, start, began, end, self.survival[-1])
            self._joints[index] = state.table()
        return self._joints[index]

    def _steps(
        self, stepper: Stepper[State], state: State, now: float, times: Floats, survival: float
    ) -> Iterator[State]:
        loss = max(self.aim * max(survival, _FAINTEST), 1e-290) / (2 * len(self.times))
        held = 0
        with progress(stepper.what, times[-1] - now) as report:
            for time in times:
                state = stepper.run(self.rates, state, float(time - now), loss, self.budget, report)
                held, now = held + state.size, time
                self.budget.check_memory(48.0 * held, stepper.what, "ask for fewer times")
                yield state


class EvolvedLaw(PolymerLaw):
    def __init__(self, history: History, index: int) -> None:
        self.history, self.index, self.least_body = history, index, history.least_body
        self.depth: int = history.depth
        self.mass = self._survival = float(history.survival[index])

    def moments(self, order: int) -> Floats:
        moments = self.history.moments(order)[self.index]
        return _over_survivors(moments, float(self.history.survival[self.index]))

    def joint(self) -> tuple[Ints, Floats]:
        states, values = self.history.joint(self.index)
        return states, _over_survivors(values, self._survival)


def _over_survivors(values: Floats, survival: float) -> Floats:
    return values / survival if survival >= _FAINTEST else np.zeros_like(values)
