"""A bound on how far probability can get in a given time, for what a truncation has lost.

Let U = shift + weights @ x. For U >= shift, a jump that changes U by d changes U**8 by at most
8 U**7 times the step shift * ((1 + d / shift)**8 - 1) / 8. If the rates times these steps sum to
at most speed + rate * U, then the 8th norm of U is at most (U + speed * t) exp(rate * t) at time t.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import linprog

from mesolve._chains.proofs.candidates import grid
from mesolve._chains.proofs.invariants import box_of
from mesolve._chains.proofs.region import FAR, Region, tilted
from mesolve._models.intervals import Box
from mesolve._models.polynomials import Cell, Polynomial, add, constant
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
    for factor in (1, 8, 1000):
        rate = best.rate + (factor > 8) / time
        speed = best.speed * factor + (factor > 1) * best.shift / time
        rest = constant(-speed - rate * best.shift)
        rest = add(rest, region.powers(free, -rate * best.weights, 1) if rate else {})
        if region.proves(partial(_claim, region, best, rest)):
            return Growth(best.weights, best.shift, speed, rate, True)
    return best


def _claim(region: Region, growth: Growth, rest: Polynomial, _: int, cell: Cell) -> bool:
    steps = _steps(region, growth.weights, growth.shift, cell)
    return region.at_most_zero(np.array(steps), rest, cell)


def _slow_weights(region: Region, states: Floats, rates: Floats) -> Floats | None:
    """The least weights whose sum hardly grows within the time, where it is large."""
    free = ~region.bounded
    counts = (states - region.lower)[:, free]
    far = (counts == FAR).any(axis=1) & np.isin(counts, (0, 2, FAR)).all(axis=1)
    drifts = (rates[far][:, None] @ region.mean_changes(states[far]))[:, 0]
    rows = (drifts - states[far] / (2 * region.times[1]))[:, free]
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
    typical = region.mean_changes(np.vstack([region.starts[:1], size])) @ weights
    least = ORDER * max(
        np.abs(region.changes @ weights).max(initial=1.0), 2 * typical.max(initial=0)
    )
    box = box_of(region.process, states, states)
    for shift in least * 4.0 ** np.arange(12):
        steps = _steps(region, weights, shift, box)
        drift = sum(
            (rate * np.minimum(step, 1e100) for rate, step in zip(rates.T, steps, strict=True)),
            np.zeros(len(rates)),
        )
        rate = 1.05 * float((drift / (shift + sums))[far].max(initial=0.0))
        speed = 1.5 * float((drift - rate * (shift + sums)).max(initial=0.0))
        options.append(Growth(weights, float(shift), speed, rate, False))
    return min(options, key=lambda growth: growth.norm(size, time))


def _steps(region: Region, weights: Floats, shift: float, box: Box) -> list[Floats]:
    changes, tilt = region.changes @ weights, ORDER / shift
    steps = np.expm1(ORDER * np.log1p(changes / shift)) / tilt
    # Where the size varies, the power is bounded by an exponential.
    return [
        tilted(change + jump.log_mean(weights, tilt, box) / tilt, tilt) if jump.sizes else step
        for jump, change, step in zip(
            region.jumps, changes, steps + 1e-14 * np.abs(steps), strict=True
        )
    ]
