"""A bound on how far probability can get in a given time, for what a truncation has lost.

Let U = shift + weights @ x. For U >= shift, a jump that changes U by d changes U**8 by at most
8 U**7 times the step shift * ((1 + d / shift)**8 - 1) / 8. If the rates times these steps sum to
at most speed + rate * U, then the 8th norm of U is at most (U + speed * t) exp(rate * t) at time t.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.optimize import linprog

from mesolve._chains.proofs.candidates import grid
from mesolve._chains.proofs.region import FAR, Region
from mesolve._models.polynomials import add, constant
from mesolve._support.arrays import Floats

ORDER = 8
_TIMES = 9  # at which rates that vary in time are sampled


@dataclass(frozen=True)
class Growth:
    weights: Floats
    shift: float
    speed: float
    rate: float
    proven: bool

    def norm(self, size: Floats, time: float) -> float:
        """The bound at a time, from states whose counts are at most ``size``."""
        return (self.shift + float(self.weights @ size) + self.speed * time) * math.exp(
            min(self.rate * time, 600)
        )


def find_growth(region: Region, size: Floats) -> Growth | None:
    """For the region's times, and counts of about ``size``. None if the growth is not linear."""
    free, time = ~region.bounded, region.times[1]
    if not free.any():
        return Growth(np.zeros(len(free)), 1.0, 0.0, 0.0, True)
    states = np.concatenate([grid(region)[0], region.far_samples, region.starts[:1].astype(float)])
    times = np.linspace(0, time, _TIMES) if region.process.depends_on_time else [0.0]
    rates = np.concatenate([region.process.rates(states, t) for t in times])
    rates, states = rates[:, region.invariants.active], np.tile(states, (len(times), 1))
    guesses = [_guess(region, free.astype(float), states, rates, size)]
    if guesses[0].rate * time > 1 and (weights := _slow_weights(region, states, rates)) is not None:
        guesses.append(_guess(region, weights, states, rates, size))
    best = min(guesses, key=lambda g: g.norm(size, time) / g.weights[free].min())
    if best.rate * time >= 600:
        return None
    steps = _steps(region, best.weights, best.shift)
    for factor in (1, 8, 1000):
        rate = best.rate + (factor > 8) / time
        speed = best.speed * factor + (factor > 1) * best.shift / time
        rest = constant(-speed - rate * best.shift)
        rest = add(rest, region.powers(free, -rate * best.weights, 1) if rate else {})
        if region.proves(lambda _, cell, rest=rest: region.at_most_zero(steps, rest, cell)):  # type: ignore[misc]
            return Growth(best.weights, best.shift, speed, rate, True)
    return best


def _slow_weights(region: Region, states: Floats, rates: Floats) -> Floats | None:
    """The least weights whose sum hardly grows within the time, where it is large."""
    free = ~region.bounded
    counts = (states - region.lower)[:, free]
    far = (counts == FAR).any(axis=1) & np.isin(counts, (0, 2, FAR)).all(axis=1)
    rows = (rates[far] @ region.changes - states[far] / (2 * region.times[1]))[:, free]
    rows /= np.abs(rows).max(axis=1, keepdims=True, initial=1e-300)
    found = linprog(np.ones(free.sum()), rows, np.zeros(len(rows)), bounds=(1, None))
    if not found.success:
        return None
    weights = np.zeros(len(free))
    weights[free] = np.rint(720 * found.x)  # so that simple ratios are exact
    return weights


def _guess(region: Region, weights: Floats, states: Floats, rates: Floats, size: Floats) -> Growth:
    """The best of several shifts: a larger one costs more at first, and less in the exponent."""
    sums, options, time = states @ weights, [], region.times[1]
    far = ((states >= FAR / 2) & ~region.bounded).any(axis=1)
    least = ORDER * np.abs(region.changes @ weights).max(initial=1.0)
    for shift in least * 4.0 ** np.arange(12):
        drift = rates @ _steps(region, weights, shift)
        rate = 1.05 * float((drift / (shift + sums))[far].max(initial=0.0))
        speed = 1.5 * float((drift - rate * (shift + sums)).max(initial=0.0))
        options.append(Growth(weights, float(shift), speed, rate, False))
    return min(options, key=lambda growth: growth.norm(size, time))


def _steps(region: Region, weights: Floats, shift: float) -> Floats:
    changes = region.changes @ weights
    steps = shift / ORDER * np.expm1(ORDER * np.log1p(changes / shift))
    # The longer jumps of a fan go further the same way.
    return np.where(region.fans & (changes > 0), 1e200, steps + 1e-14 * np.abs(steps))
