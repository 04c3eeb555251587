"""Steady moments of the polymer, exact, from the cap chain."""

import math
from typing import NamedTuple

import numpy as np

from mesolve._models.polymer import Polymer
from mesolve._polymers.cap_chain import occupation, occupy
from mesolve._polymers.elimination import Rates, restored
from mesolve._support.arrays import Floats
from mesolve._support.budget import Budget


class Means(NamedTuple):
    lifetime: float
    length: float
    cap: float


def steady_moments(
    polymer: Polymer, budget: Budget, order: int, rates: Rates | None = None
) -> Floats:
    """The time spent at each cap, weighted by C(body, j); cap 0 holds the time spent shrinking."""
    rates = rates or Rates.of(polymer)
    if not (rates.has_body and polymer.shrinkage):
        return occupation(polymer, budget, order if rates.has_body else 0, rates)[0]
    times, passes = _growth_phase(polymer, budget, order, rates)
    if not rates.rescue:
        times[:, 0] = passes / rates.shrinkage
        return times
    # A rescue starts a polymer of nucleus 1 on top of the body, so their moments convolve.
    again, more = _growth_phase(polymer.replace(nucleus=1), budget, order, rates)
    times = np.pad(times, ((0, 0), (0, max(again.shape[1] - times.shape[1], 0))))
    bare = times[:, 0]
    net = restored(rates.shrinkage - rates.rescue * more[0], polymer._net_shrinkage)
    for j in range(order + 1):
        bare[j] = (passes[j] + rates.rescue * bare[:j] @ more[j:0:-1]) / net
        times[j, 1 : again.shape[1]] += rates.rescue * bare[: j + 1] @ again[j::-1, 1:]
    return times


def _growth_phase(
    polymer: Polymer, budget: Budget, order: int, rates: Rates
) -> tuple[Floats, Floats]:
    """The times until the cap is lost, and C(l, j) summed over the lengths l left to shrink by."""
    times, flux = occupation(polymer, budget, order + 1, rates)
    return times[:-1], flux[1:] + np.append(0, flux[1:-1])


def steady_means(polymer: Polymer, budget: Budget) -> Means:
    """The means of a polymer that has a steady state."""
    if polymer.random_hydrolysis:
        times = steady_moments(polymer, budget, 1)
        lifetime, cap = times[0].sum(), times[0] @ np.arange(times.shape[1])
        return Means(
            float(lifetime), float((cap + times[1].sum()) / lifetime), float(cap / lifetime)
        )
    return Means(*map(float, walk_means(polymer, Rates.of(polymer))))


def walk_means(polymer: Polymer, rates: Rates) -> Means:
    """In closed form, where there is no random hydrolysis."""
    growth, unbinding, hydrolysis, _, shrinkage, rescue = rates
    drift = restored(unbinding + hydrolysis - growth, polymer._drift)
    net = restored(shrinkage - rescue * hydrolysis / drift, polymer._net_shrinkage)
    # The mean cap, less 1, and the mean body: until the first loss of the cap, and after a rescue.
    excess = np.array([(polymer.nucleus - 1) / 2, 0]) + growth / drift
    body = hydrolysis * excess / drift
    # A phase of mean time T adds l to the body: E[l] = h T, and E[l (l + 1) / 2] = h T (body + 1).
    # Times are in units of the first phase's.
    bare = hydrolysis / net
    phases = np.array([1, bare * rescue / drift])
    beneath = bare * (phases @ (body + 1)) * (1 + rescue / drift)
    total = phases.sum() + bare
    length, cap = phases @ (1 + excess + body) + beneath, phases @ (1 + excess)
    return Means(polymer.nucleus / drift * total, length / total, cap / total)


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
