"""The Laplace transform of a polymer's lifetime, and where it converges."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import expm1, log1p

from mesolve._linalg.jit import CHUNK
from mesolve._models.polymer import Polymer
from mesolve._polymers.cap_chain import NEGLIGIBLE, Rates, cap_reach, transforms
from mesolve._support.arrays import Bools, Complexes, Floats
from mesolve._support.budget import Budget

_WORK = 3e5  # for each cap, to draw one curve: some 10,000 eliminations of 30 ns


class LifetimeTransform:
    """In closed form without random hydrolysis, and otherwise by elimination on the cap chain.

    The chain is cut ``reach`` caps above the nucleus; `until` finds a cut that is high enough.
    """

    def __init__(self, polymer: Polymer, budget: Budget, reach: float | None = None) -> None:
        self.polymer, self.rates, self.budget = polymer, Rates.of(polymer), budget
        self._reach = reach or cap_reach(polymer, 60)
        self._top = polymer.nucleus + int(min(self._reach, 1e18)) if self.rates.random else 0

    def until(self, time: float) -> "LifetimeTransform":
        """One that holds down to Re s = 1 / time - decay_rate, and so for the tail up to ``time``.

        The longer a polymer has lived, the larger the caps it may have passed through.
        """
        transform = self
        while not transform._holds(time):
            transform = transform._wider
        return transform

    @cached_property
    def horizon(self) -> float:
        """A time after which the density and the survival underflow, by Chernoff's bound."""
        transform = self.until(2 / self.decay_rate)
        rate = transform.decay_rate / 2
        with np.errstate(all="ignore"):
            return float(1000 + transform.log_density(np.array([-rate + 0j]))[0].real) / rate

    def _holds(self, time: float) -> bool:
        if not self.rates.random:
            return True
        # The rate is found only to rounding, so the pole is kept at a distance.
        leftmost = -self.decay_rate * (1 - 1 / min(max(self.decay_rate * time, 1), 1e9))
        return bool(self._eliminated(np.array([leftmost, 0j]))[1].max() <= NEGLIGIBLE)

    @cached_property
    def _wider(self) -> "LifetimeTransform":
        return LifetimeTransform(self.polymer, self.budget, 1.5 * self._reach)

    @cached_property
    def decay_rate(self) -> float:
        """The density's transform converges for Re s > -decay_rate. A higher cut lowers it."""
        self.budget.check_memory(150 * self._top, "the cap chain")
        self.budget.check_work(_WORK * self._top, "the lifetime", "its mean can be had")
        highest = self.rates.growth + self.polymer._cap_loss + self.rates.random
        return self._last_convergent(
            min(highest, self.rates.shrinkage) if self.rates.has_body else highest
        )

    def _last_convergent(self, high: float) -> float:
        low = max(1e-200 * high, 1e-300)
        # A pass of Python costs as much as eliminating about 1000 caps.
        powers = np.linspace(0, 1, 3 + 1000 // (self._top + 16))
        while high > low * (1 + 1e-14):
            trials = low * (high / low) ** powers
            last = np.count_nonzero(np.logical_and.accumulate(self._converges(-trials[1:-1])))
            low, high = float(trials[last]), float(trials[last + 1])
        return low

    def log_density(self, s: Complexes) -> Complexes:
        if self.rates.random:
            return np.log(self._eliminated(s)[0][0, :])
        # The cap falls by one, `nucleus` times over; `fall` is the transform for one.
        growth, unbinding, hydrolysis, _, _ = self.rates
        drift, total = self.polymer._drift, growth + self.polymer._cap_loss + s
        pause, square = self._pause(s), self._discriminant(s)
        root = total * np.sqrt(square)
        fall = 2 * (unbinding + hydrolysis / (1 + s / self.rates.shrinkage)) / (total + root)
        rest = np.where(
            (drift + s).real >= 0,
            2 * s * (1 + hydrolysis * pause) / (drift + s + root),
            (root - drift - s) / (2 * growth),
        )  # 1 - fall, without cancellation
        logs: Complexes = np.where(np.abs(rest) < 0.5, log1p(-rest), np.log(fall))
        return self.polymer.nucleus * logs

    def log_survival(self, s: Complexes) -> Complexes:
        if self.rates.random:
            return np.log(self._eliminated(s)[0][1, :])
        s = np.where(s == 0, 1e-30 * self.decay_rate, s)
        logs = self.log_density(s)
        large = logs.real > 0
        factor = np.where(large, expm1(-logs), -expm1(logs))
        result: Complexes = np.log(factor / s) + np.where(large, logs, 0)
        return result

    def log_cumulative(self, s: Complexes) -> Complexes:
        return self.log_density(s) - np.log(s)

    def _pause(self, s: Complexes) -> Complexes:
        """The transform of the survival of one step of shrinkage."""
        shrinks = self.rates.has_body and self.polymer.shrinkage
        return 1 / (self.rates.shrinkage + s) if shrinks else 0 * s

    def _discriminant(self, s: Complexes) -> Complexes:
        """Of the quadratic for the fall by one, scaled to have a positive real part."""
        growth, total = self.rates.growth, self.rates.growth + self.polymer._cap_loss + s
        delay = s / total * (1 + self.rates.hydrolysis * self._pause(s))
        square: Complexes = ((self.polymer._drift + s) / total) ** 2 + 4 * growth / total * delay
        return square

    def _converges(self, s: Floats) -> Bools:
        if self.rates.random:
            return np.isfinite(self._eliminated(s + 0j)[1])
        with np.errstate(all="ignore"):
            square = self._discriminant(s + 0j).real
        return (square >= 0) & (square < math.inf)

    def _eliminated(self, s: NDArray[Any]) -> tuple[Complexes, Floats]:
        if len(s) > 1 and len(s) * self._top > CHUNK / 8:
            first, second = map(self._eliminated, np.array_split(s, 2))
            return np.hstack([first[0], second[0]]), np.hstack([first[1], second[1]])
        # Real numbers halve the arithmetic: s on the axis, and z there or without shrinkage.
        s = s if s.imag.any() else s.real.copy()
        z = self.rates.shrinkage * self._pause(s) if self.polymer.shrinkage else np.ones(len(s))
        values, edge = transforms(self.rates, self.polymer.nucleus, self._top, s, z)
        return values + 0j, edge
