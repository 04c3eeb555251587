"""A polymer's length at the moment when it loses its cap, given that it does."""

import math
from functools import cached_property

import numpy as np
from scipy.special import binom

from mesolve._models.expression import Expression
from mesolve._models.polymer import Polymer
from mesolve._polymers.cap_chain import occupation
from mesolve._polymers.law import PolymerLaw
from mesolve._polymers.level_sweep import sweep_levels
from mesolve._polymers.steady import SteadyLaw
from mesolve._polymers.transform import coefficients
from mesolve._polymers.walk import fall_by_one
from mesolve._results.distribution import Distribution
from mesolve._results.law import Law, Table
from mesolve._results.result import Accuracy
from mesolve._support.arrays import Floats, Ints
from mesolve._support.budget import Budget
from mesolve._support.errors import ModelError, TooLargeError


def final_state(polymer: Polymer, budget: Budget) -> Distribution:
    """The distribution of (length, cap) when the cap first reaches 0, given that it does.

    Shrinkage and rescue come later, and play no part.
    """
    parameters, polymer = polymer._process.parameters, polymer.replace(shrinkage=None, rescue=0)
    hit = polymer.random_hydrolysis and (polymer.growth or polymer.nucleus > 1)
    if not (polymer._cap_loss or hit):
        raise ModelError("this polymer never loses its cap; give it unbinding or hydrolysis")
    law: Law
    if polymer._has_body and (polymer.growth or polymer.unbinding):
        method = "level sweep" if polymer.random_hydrolysis else "transform"
        law = (_AfterHits if polymer.random_hydrolysis else _AfterWalk)(polymer, budget)
    else:  # no monomer is ever hydrolysed, or every one is
        state = np.array([[polymer.nucleus * polymer._has_body, 0]])
        method, law = "closed form", Table(PolymerLaw.variables, state, np.ones(1))
    return Distribution(law, Accuracy(method, budget.aim(), certified=True), parameters)


class _Final(PolymerLaw):
    """With no cap, the length is the body."""

    _lengths: Floats

    def __init__(self, polymer: Polymer, budget: Budget) -> None:
        self.polymer, self.budget, self.missing = polymer, budget, budget.aim()
        self.rounding += 1e-16 * polymer.nucleus

    def marginal(self, name: str) -> Floats:
        return self._lengths if name == "length" else np.ones(1)

    def joint(self) -> tuple[Ints, Floats]:
        lengths = np.flatnonzero(self._lengths)
        return np.column_stack([lengths, np.zeros_like(lengths)]), self._lengths[lengths]


class _AfterHits(_Final):
    """With random hydrolysis, which ends every cap."""

    def moments(self, order: int) -> Floats:
        return occupation(self.polymer, self.budget, order)[1][:, None]

    @cached_property
    def _lengths(self) -> Floats:  # type: ignore[override]
        steady = SteadyLaw(self.polymer, self.budget)
        return sweep_levels(
            self.polymer, steady.rates, 1.0, steady.moments(2), self.budget, "final"
        )[0]


class _AfterWalk(_Final):
    """Without it the cap falls by one `nucleus` times, and each fall adds to the body alike."""

    def __init__(self, polymer: Polymer, budget: Budget) -> None:
        super().__init__(polymer, budget)
        # A rising cap that does reach 0 has walked with its rates up and down exchanged.
        self._odds = polymer.growth / polymer._cap_loss if polymer._drift < 0 else 1.0
        self._growth, self._drift = polymer.growth / self._odds, abs(polymer._drift)
        self._hydrolysis = polymer.hydrolysis * self._odds

    def mean(self, quantity: Expression) -> float:
        if quantity.name != "length":
            return super().mean(quantity)
        return self.polymer.nucleus * self._hydrolysis / self._drift if self._drift else math.inf

    def var(self, quantity: Expression) -> float:
        if quantity.name != "length":
            return super().var(quantity)
        if not self._drift:
            return math.inf
        unbinding, hydrolysis = self.polymer.unbinding * self._odds, self._hydrolysis
        spread = (unbinding - self._growth) ** 2 + hydrolysis * (unbinding + self._growth)
        return self.mean(quantity) * spread / self._drift**2

    def moments(self, order: int) -> Floats:
        """Taylor coefficients at z = 1: those of one fall are Catalan numbers."""
        self._require_tail()
        k = np.arange(order)
        ratio = self._growth / self._drift * self._hydrolysis / self._drift
        fall = np.append(1, binom(2 * k, k) / (k + 1) * ratio**k * self._hydrolysis / self._drift)
        total: Floats = np.ones(1)
        for bit in f"{self.polymer.nucleus:b}":
            total = np.convolve(np.convolve(total, total), fall if bit == "1" else [1.0])[
                : order + 1
            ]
        return total[:, None]

    @cached_property
    def _lengths(self) -> Floats:  # type: ignore[override]
        self._require_tail()
        polymer, nucleus = self.polymer, self.polymer.nucleus
        lengths = coefficients(
            lambda gap: (self._odds * fall_by_one(polymer, 0.0, 1 - gap, gap)[0]) ** nucleus,
            nucleus + 1,
            self.budget,
        )
        lengths[: 0 if polymer.unbinding else nucleus] = 0
        return lengths

    def _require_tail(self) -> None:
        if not self._drift:
            raise TooLargeError(
                "with growth = unbinding + hydrolysis, the final length has an infinite mean and "
                "too long a tail to list; change a rate, or ask for the lifetime"
            )
