"""The steady population of polymers. Each part of it is computed when first asked for."""

from functools import cached_property

from mesolve._models.expression import Expression
from mesolve._models.polymer import Polymer
from mesolve._polymers.elimination import Rates
from mesolve._polymers.law import PolymerLaw
from mesolve._polymers.level_sweep import Wanted, sweep_levels
from mesolve._polymers.moments import steady_means, steady_moments
from mesolve._polymers.transform import length_law
from mesolve._results.distribution import Distribution
from mesolve._results.result import Accuracy
from mesolve._support.arrays import Floats, Ints
from mesolve._support.budget import Budget


def solve_steady(polymer: Polymer, budget: Budget) -> Distribution:
    lengths = "transform, " if polymer.hydrolysis and not polymer.random_hydrolysis else ""
    accuracy = Accuracy(f"cap chain, {lengths}level sweep", budget.aim(), certified=True)
    return Distribution(SteadyLaw(polymer, budget), accuracy, polymer._process.parameters)


class SteadyLaw(PolymerLaw):
    def __init__(self, polymer: Polymer, budget: Budget, rates: Rates | None = None) -> None:
        self.rates = rates or Rates.of(polymer)
        self.polymer, self.budget, self.missing = polymer, budget, budget.aim()
        self.rounding += 1e-16 * polymer.nucleus  # it builds up on the way down the caps
        self._means = steady_means(polymer, budget)
        self._moments: dict[int, Floats] = {}

    def mean(self, quantity: Expression) -> float:
        if quantity.op == "name":
            return self._means.length if quantity.name == "length" else self._means.cap
        return super().mean(quantity)

    def moments(self, order: int) -> Floats:
        if order not in self._moments:
            times = steady_moments(self.polymer, self.budget, order, self.rates)
            times /= self._means.lifetime
            self._moments[order] = times
        return self._moments[order]

    def marginal(self, name: str) -> Floats:
        if name == "length" and self.rates.has_body:
            return self._lengths
        return super().marginal("cap")

    def joint(self) -> tuple[Ints, Floats]:
        return self._joint

    @cached_property
    def _lengths(self) -> Floats:
        if self.rates.random or isinstance(self.rates.growth, complex):
            return self._sweep("lengths")[0]
        return length_law(self.polymer, self._means.lifetime, self.budget)

    @cached_property
    def _joint(self) -> tuple[Ints, Floats]:
        return self._sweep("joint")[1:]

    def _sweep(self, wanted: Wanted) -> tuple[Floats, Ints, Floats]:
        lifetime = self._means.lifetime
        return sweep_levels(
            self.polymer, self.rates, lifetime, self.moments(2), self.budget, wanted
        )
