"""Steady moments of the polymer, exact, from the cap chain."""

import math
from typing import NamedTuple

import numpy as np

from mesolve._models.polymer import Polymer
from mesolve._polymers.cap_chain import Rates, occupation, occupy
from mesolve._support.arrays import Floats
from mesolve._support.budget import Budget


class Means(NamedTuple):
    lifetime: float
    length: float
    cap: float


def steady_moments(polymer: Polymer, budget: Budget, order: int) -> Floats:
    """The time spent at each cap, weighted by C(body, j); cap 0 holds the time spent shrinking."""
    rates = Rates.of(polymer)
    if not (rates.has_body and polymer.shrinkage):
        return occupation(polymer, budget, order if rates.has_body else 0)[0]
    times, flux = occupation(polymer, budget, order + 1)
    # Shrinking from length l spends the same time at each of 1..l.
    times[:-1, 0] = flux[1:] / polymer.shrinkage
    times[1:-1, 0] += flux[1:-1] / polymer.shrinkage
    return times[:-1]


def steady_means(polymer: Polymer, budget: Budget) -> Means:
    """The means of a polymer that has a steady state."""
    if polymer.random_hydrolysis:
        times = steady_moments(polymer, budget, 1)
        lifetime, cap = times[0].sum(), times[0] @ np.arange(times.shape[1])
        return Means(
            float(lifetime), float((cap + times[1].sum()) / lifetime), float(cap / lifetime)
        )
    drift, hydrolysis, shrinkage = polymer._drift, polymer.hydrolysis, Rates.of(polymer).shrinkage
    capped = polymer.nucleus / drift
    excess = (polymer.nucleus - 1) / 2 + polymer.growth / drift  # the mean cap, less 1
    body = hydrolysis * excess / drift
    # At catastrophe, E[l] = h T, and E[l (l + 1) / 2] is h times the integral of body + 1.
    shrinking = hydrolysis / shrinkage
    length = (1 + excess + body + shrinking * (body + 1)) / (1 + shrinking)
    return Means(capped * (1 + shrinking), length, (1 + excess) / (1 + shrinking))


def mean_material_age(polymer: Polymer, budget: Budget) -> float:
    rates = Rates.of(polymer)
    moments, flux = occupation(polymer, budget, 3 if rates.has_body else 0)
    caps = np.arange(moments.shape[1], dtype=np.float64)
    mass = moments[0] @ caps + moments[1:2].sum()
    # Occupation times, taken as a source, give the occupation times weighted by age.
    aged_flux = occupy(rates, moments)
    aged = moments[0] @ caps + moments[1:2].sum()
    if rates.has_body and math.isfinite(rates.shrinkage):
        # Shrinking from l holds C(l + 1, 2) monomers for a step, over C(l + 2, 3) steps of age.
        mass += (flux[1] + flux[2]) / rates.shrinkage
        aged += (aged_flux[1] + aged_flux[2]) / rates.shrinkage
        aged += (flux[1] + 2 * flux[2] + flux[3]) / rates.shrinkage**2
    return float(aged / mass)
