"""Foster-Lyapunov drift conditions that show a chain to come back.

If V grows without bound and QV <= 0 outside a finite core, the chain returns to the core, so every
well lies in it. If W = exp(tilt V) has QW <= -rate W there, the time until then, weighted by W, is
at most W / rate. That is what bounds the time spent outside a truncation.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mesolve._chains.proofs.candidates import gentle_tilt, grid, radii, weighted_sums
from mesolve._chains.proofs.region import FAR, Region, WeightedSum
from mesolve._models.intervals import possible
from mesolve._models.polynomials import Cell, constant
from mesolve._support.arrays import Bools, Floats, Ints

TINY = 1e-300  # for a proof that needs a constant above 0, and does not care which
_SCANNED = 4e6  # states in a box that is searched for the core


@dataclass(frozen=True)
class Recurrence:
    """From ``radius`` on, each state has no jumps, or else sum(rate * tilted step) <= -margin."""

    function: WeightedSum
    tilt: float
    margin: float
    radius: Floats
    stalls: bool = False  # whether there may be such states without jumps

    @property
    def region(self) -> Region:
        return self.function.region

    def height(self, states: Ints) -> Floats:
        """V, less its least value."""
        return self.function(states) - self.function.range(self.region.upper)[0]

    def core(self, most: float) -> Ints | None:
        """All live states in which the condition fails, unless they are more than ``most``."""
        region, high = self.region, np.minimum(self.radius - 1, self.region.upper)
        if np.any(high < region.lower):
            return np.zeros((0, len(high)), np.int64)
        if region.lattice.count(region.lower, high) > min(_SCANNED, 200 * most):
            return None
        if region.lattice.count(region.lower, high) > 4 * most:  # then take a cheap look first
            points, ratios = grid(region)
            cells = np.maximum((points + 1 - region.lower) * (ratios - 1), 1)[self._fails(points)]
            if cells[:, [c for c, _ in region.lattice.basis]].prod(axis=1).sum() > 2 * most:
                return None
        states = region.lattice.points(region.lower, high)
        states = states[region.live(states)]
        states = states[self._fails(states, self.stalls)]
        return states if len(states) <= most else None

    @cached_property
    def finite_mean(self) -> bool:
        """Whether the mean time to the core is finite. With no margin, log V may still fall."""
        if self.margin:
            return True
        region, squares = self.region, -np.square(self.function.steps)
        if self.function.varies.any():
            return False
        least = region.powers(~region.bounded, TINY, 2)
        return region.proves(
            lambda m, c: region.at_most_zero(squares[m], least, c), self.radius + 2
        )

    def _fails(self, states: Ints | Floats, stalls: bool = True) -> Bools:
        terms = self.function.drifts(self.tilt, states)
        rounding = 1e-12 * np.abs(terms).sum(axis=1) * bool(self.margin)
        fails = terms.sum(axis=1) + rounding > -self.margin
        # Where V stands still, with no margin there could be a closed class.
        fails |= ~terms.any(axis=1)
        return np.asarray(fails & self.region.rates(states).any(axis=1) if stalls else fails)

    def _verified(self) -> "Recurrence | None":
        region, stalled = self.region, []
        rest = constant(self.margin or 0.0)

        def claim(mode: int, cell: Cell) -> bool:
            if region.at_most_zero(self.function.factors(self.tilt, mode, cell), rest, cell):
                return True
            if not any(possible(jump.rate, cell) for jump in region.jumps):
                stalled.append(cell)
                return True
            return False

        for radius in radii(region, self._fails, region.counts):
            if region.proves(claim, radius):
                stalls = bool(stalled) or (not self.margin and not _moves(self.function, radius))
                return replace(self, radius=radius, stalls=stalls)
        return None


def find_recurrence(region: Region) -> Recurrence | None:
    """The strongest condition that is found. For a finite chain, all of it may be the core."""
    samples = region.far_samples[: 0 if region.process.events else None]
    region.begin_search()
    trials = [samples] if len(samples) else []
    if trials and region.bounded[region.counts].any() and not region.invariants.finite:
        trials.append(samples[(samples >= FAR).any(axis=1)])
    weaker = []
    for chosen in trials:
        for function in weighted_sums(region, chosen, -1, region.counts):
            moving = chosen[region.rates(chosen).any(axis=1)]
            drift = function.drifts(0.0, moving).sum(axis=1)
            if np.any(function.weights[~region.bounded] <= 0) or np.any(drift > 0):
                continue
            margin = min(_margin(function), -drift.max(initial=-math.inf) / 2)
            tilt = (
                gentle_tilt(function, _nearer(function, moving, margin), 1, 0.75) if margin else 0.0
            )
            if tilt and (found := Recurrence(function, tilt, margin, region.upper)._verified()):
                # A gentler tilt holds too, and keeps W near 1 on the core and at the start.
                low, high = function.range(np.minimum(found.radius, region.upper))
                span = max(high - low, found.height(region.starts).max(), 1.0)
                return replace(found, tilt=min(tilt / 2, 1 / span))
            weaker += [Recurrence(function, 0.0, m, region.upper) for m in {margin, 0.0}]
    if region.invariants.finite:
        nothing = WeightedSum(region, np.zeros(len(region.lower)), np.zeros(len(region.modes) + 1))
        return Recurrence(nothing, 1e-100, 1e200, np.full(len(region.lower), np.inf))
    region.begin_search()
    for guess in sorted(weaker, key=lambda guess: -guess.margin):
        if found := guess._verified():
            return found
    return None


def _nearer(function: WeightedSum, samples: Floats, margin: float) -> Floats:
    """Jumps that grow with the counts would leave no tilt far out, and need none so gentle there."""
    if not function.varies.any():
        return samples
    states = grid(function.region)[0]
    core = states[function.drifts(0.0, states).sum(axis=1) > -2 * margin]
    nearer = np.minimum(samples, 4 * core.max(axis=0, initial=0) + 8)
    falls = function.drifts(0.0, nearer).sum(axis=1) < -margin
    return np.where((falls & function.region.live(nearer))[:, None], nearer, samples)


def _margin(function: WeightedSum) -> float:
    """A drift that is small beside those near the core, so that it hardly widens it."""
    region = function.region
    states = np.concatenate([region.starts.astype(float), grid(region)[0]])
    drift = function.drifts(0.0, states).sum(axis=1)
    return float(max(drift.max() / 10, np.abs(drift[drift != 0]).min(initial=1e100) / 2))


def _moves(function: WeightedSum, radius: Floats) -> bool:
    """Whether V cannot stay as it is, from the radius on."""
    region, squares = function.region, -np.square(function.steps) * ~function.varies
    return region.proves(lambda m, c: region.at_most_zero(squares[m], constant(TINY), c), radius)
