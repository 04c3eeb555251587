"""Distributions of the state, each of which keeps what its sensitivity needs."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from mesolve._models.polymer import Polymer, TwoSpeciesPolymer
from mesolve._models.process import BaseModel
from mesolve._polymers import fields
from mesolve._questions.methods import structured
from mesolve._questions.slopes import differences, differentiable, sensitivity_of
from mesolve._results.distribution import Distribution
from mesolve._results.law import Law
from mesolve._results.sensitivity import Sensitivity, Slopes
from mesolve._results.start import Start
from mesolve._support.arrays import Floats
from mesolve._support.budget import Budget

if TYPE_CHECKING:
    from mesolve._chains.response.forward import Forward


@dataclass(frozen=True, eq=False)
class States:
    model: BaseModel
    start: Start | None
    method: str
    budget: Budget

    def steady(self) -> Distribution:
        if isinstance(self.model, Polymer | TwoSpeciesPolymer):
            self.model._require_steady_state()
        if polymer := structured(self.model, self.method, fields.STEADY):
            from mesolve._polymers.steady import solve_steady as shortcut

            return self._responsive(shortcut(polymer, self.budget), None, True)
        from mesolve._chains.stationary.steady import solve_steady

        return self._responsive(solve_steady(self.model._process, self.budget), None, False)

    def evolved(self, times: Floats) -> list[Distribution]:
        """At sorted, distinct times."""
        assert self.start
        if polymer := structured(self.model, self.method, fields.TRANSIENT):
            from mesolve._polymers.transient import solve_transient as shortcut

            found = shortcut(polymer, self.start, times, self.budget)
        else:
            from mesolve._chains.transient.runs import solve_transient

            found = solve_transient(self.model._process, self.start, times, self.budget)
        return [self._responsive(d, t, bool(polymer)) for d, t in zip(found, times, strict=True)]

    def _responsive(self, found: Distribution, time: float | None, shortcut: bool) -> Distribution:
        found._respond = partial(self._sensitivity, None if shortcut else found._law, time)
        return found

    def _sensitivity(self, law: Law | None, time: float | None, text: str) -> Sensitivity:
        """A shortcut gives no ``law`` on a truncation, and has no generator to differentiate."""
        from mesolve._chains.projection import Projection
        from mesolve._chains.response.steady import steady_slopes
        from mesolve._chains.transient.runs import Moment

        model, quantity = self.model, self.model._process.quantity(text)

        def solve(names: list[str]) -> Slopes:
            if isinstance(law, Moment):
                return self._forward.slopes(law, quantity, names)
            if isinstance(law, Projection):
                return steady_slopes(differentiable(model), law, quantity, names)
            return differences(partial(self._mean, time, text), model, self.budget, names)

        return sensitivity_of(model, solve, self.budget, quantity=quantity)

    def _mean(self, time: float | None, text: str, model: BaseModel, budget: Budget) -> float:
        if time is None:
            return replace(self, model=model, budget=budget).steady().mean(text)
        assert self.start
        again = States(model, self.start.as_exact(), self.method, budget)
        return again.evolved(np.array([time]))[0].mean(text)

    @cached_property
    def _forward(self) -> "Forward":
        from mesolve._chains.response.forward import Forward

        return Forward(differentiable(self.model))
