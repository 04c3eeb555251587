"""Distributions of the state, each of which keeps what its sensitivity needs."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from mesolve._models.polymer import Polymer, TwoSpeciesPolymer
from mesolve._models.process import BaseModel
from mesolve._polymers import fields
from mesolve._questions.methods import structured
from mesolve._questions.slopes import completed, differentiable, sensitivity_of
from mesolve._results.distribution import Distribution
from mesolve._results.law import Law
from mesolve._results.sensitivity import Sensitivity, Slopes
from mesolve._results.start import Start
from mesolve._support.arrays import Floats
from mesolve._support.budget import MOMENT, Budget
from mesolve._support.errors import AccuracyError, TooLargeError

if TYPE_CHECKING:
    from mesolve._chains.response.forward import Forward

_STAGES = 32  # of a protocol that are solved again, each from the last, within the stack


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

            found = shortcut(polymer, self.budget)
            found._deepen = self._deeper_steady
            return self._responsive(found, None)
        from mesolve._chains.stationary.steady import solve_steady

        return self._responsive(solve_steady(self.model._process, self.budget), None)

    def evolved(self, times: Floats) -> list[Distribution]:
        """At sorted, distinct times.

        Few survivors may all come from a tail that the start left out. It is then solved again.
        """
        assert self.start
        start, stage, allowed = self.start, self.start.law.stage + 1, MOMENT / 10 * self.budget.tol
        found = self._evolved(start, times)
        shares = np.array([_survival(one, start) for one in found])
        # In tiers, so that no time pays for a much deeper start than it needs.
        pending = start.lacking > allowed * shares
        with suppress(TooLargeError, AccuracyError):
            while pending.any():
                tier = np.flatnonzero(pending & (shares >= shares[pending].max() ** 2 * allowed))
                if (deeper := start.enough_for(shares[tier].min(), allowed)) is start:
                    break
                again = self._evolved(deeper, times[tier], self.budget.aim(start.error))
                for i, one in zip(tier, again, strict=True):
                    found[i], shares[i], pending[i] = one, _survival(one, deeper), False
        for one, time, share in zip(found, times, shares, strict=True):
            one._law.stage = stage
            one._deepen = partial(self._deeper, time, share) if stage <= _STAGES else None
        return found

    def _evolved(self, start: Start, times: Floats, loss: float = 1.0) -> list[Distribution]:
        lacking, own = start.lacking, replace(self, start=start)
        if polymer := structured(self.model, self.method, fields.TRANSIENT):
            from mesolve._polymers.transient import solve_transient as shortcut

            found = shortcut(polymer, start, times, replace(self.budget, loss=loss))
        else:
            from mesolve._chains.projection import Projection
            from mesolve._chains.transient.runs import solve_transient

            found = solve_transient(self.model._process, start, times, self.budget)
            if loss < 1:
                found = [one._deepen(loss) for one in found if one._deepen]
            if isinstance(start.law, Projection):  # its tail is allowed for in each moment
                lacking = start.law.carried + start.law.stray
        for one in found:
            one._law.carried = lacking / _survival(one, start)
        return [own._responsive(d, t) for d, t in zip(found, times, strict=True)]

    def _deeper(self, time: float, survival: float, loss: float) -> Distribution:
        assert self.start
        return self._evolved(self.start.enough_for(survival, loss), np.array([time]), loss)[0]

    def _deeper_steady(self, loss: float) -> Distribution:
        return replace(self, budget=replace(self.budget, loss=loss)).steady()

    def _responsive(self, found: Distribution, time: float | None) -> Distribution:
        found._respond = partial(self._sensitivity, found._law, time)
        return found

    def _sensitivity(self, law: Law, time: float | None, text: str) -> Sensitivity:
        from mesolve._chains.projection import Projection
        from mesolve._chains.response.steady import steady_slopes
        from mesolve._chains.transient.runs import Moment
        from mesolve._polymers import slopes

        model, quantity = self.model, self.model._process.quantity(text)

        def mean(model: BaseModel, budget: Budget) -> float:
            return replace(self, model=model, budget=budget).steady().mean(text)

        def solve(names: list[str]) -> Slopes:
            if isinstance(law, Moment):
                return self._forward.slopes(law, quantity, names)
            if isinstance(law, Projection):
                found = steady_slopes(differentiable(model), law, quantity, names)
                return completed(found, mean, model, self.budget, names)
            assert isinstance(model, Polymer)
            law.mean(quantity.bind(model._process.parameters))  # which says if it has no value
            if time is None:
                return slopes.of_steady(model, quantity, self.budget, names)
            assert self.start
            return slopes.in_time(model, quantity, self.start.as_exact(), time, self.budget, names)

        return sensitivity_of(model, solve, self.budget, quantity=quantity)

    @cached_property
    def _forward(self) -> "Forward":
        from mesolve._chains.response.forward import Forward

        return Forward(differentiable(self.model))


def _survival(found: Distribution, start: Start) -> float:
    """Of those who were alive at the start. None may be too few to be seen, so it is never 0."""
    if snapshot := getattr(found._law, "snapshot", None):  # whose logarithm outlives the mass
        return max(math.exp(snapshot.log_alive), 1e-300)
    return max(found.mass / (start.mass or 1.0), 1e-300)
