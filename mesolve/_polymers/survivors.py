"""The law of a growing polymer's long survivors, which exists only without hydrolysis."""

import math

import numpy as np

from mesolve._models.polymer import VARIABLES, Polymer
from mesolve._polymers.cap_chain import NEGLIGIBLE
from mesolve._polymers.elimination import Rates
from mesolve._results.distribution import Distribution
from mesolve._results.law import Table
from mesolve._results.result import Accuracy
from mesolve._support.budget import Budget
from mesolve._support.errors import ModelError


def require_survivors(polymer: Polymer) -> None:
    if Rates.of(polymer).has_body:
        raise ModelError(
            "no quasi-stationary distribution: with hydrolysis, the length of survivors grows "
            "without limit. evolve gives their lengths at any time, and first_passage their hazard"
        )
    if polymer._drift <= 0:
        raise ModelError(
            f"no quasi-stationary distribution: growth {polymer.growth:.15g} >= unbinding "
            f"{polymer.unbinding:.15g}, so the length of survivors grows without limit"
        )


def solve_survivors(polymer: Polymer, budget: Budget) -> Distribution:
    """P(L) = (1 - r)**2 L r**(L - 1), with r = sqrt(growth / unbinding)."""
    slope = math.log1p(polymer._drift / polymer.growth) / 2
    # The tail beyond `top` is r**top (1 + top (1 - r)), at most exp(-u) (1 + u) at u = top * slope.
    top = (5 - math.log(NEGLIGIBLE)) / slope + 1
    budget.check_memory(48 * top, "the quasi-stationary distribution", "the lifetime can be had")
    lengths = np.arange(1, math.ceil(top) + 1)
    weights = math.expm1(-slope) ** 2 * lengths * np.exp(-slope * (lengths - 1))
    law = Table(VARIABLES, np.column_stack([lengths, lengths]), weights)
    law.budget, law.missing = budget, NEGLIGIBLE
    accuracy = Accuracy("closed form", budget.aim(), certified=True)
    decay_rate = (polymer._drift / (math.sqrt(polymer.unbinding) + math.sqrt(polymer.growth))) ** 2
    return Distribution(law, accuracy, polymer._process.parameters, decay_rate)
