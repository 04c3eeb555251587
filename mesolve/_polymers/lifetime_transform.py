"""The Laplace transform of a polymer's lifetime, and where it converges."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import expm1, log1p

from mesolve._linalg.jit import CHUNK
from mesolve._models.polymer import Polymer
from mesolve._polymers.cap_chain import NEGLIGIBLE, cap_reach, transforms
from mesolve._polymers.elimination import Rates
from mesolve._polymers.shrinking import Step, chain_step, step, walk_step
from mesolve._polymers.walk import fall_by_one
from mesolve._support.arrays import Bools, Complexes, Floats
from mesolve._support.budget import Budget
from mesolve._support.errors import AccuracyError

_WORK = 3e5  # for each cap, to draw one curve: some 10,000 eliminations of 30 ns
_SECANTS = 10  # eliminations for each one, where rescue makes the transform a fixed point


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
        return self._holds_at(np.array([leftmost, 0j]))

    def _holds_at(self, s: Complexes) -> bool:
        edge = self._eliminated(s)[1].max()
        if self.rates.rescue and np.isnan(edge):  # which no wider cut would mend
            raise AccuracyError(
                "the lifetime's tail is lost in rounding, since rescue is so near its critical "
                "value; ask for earlier times, or try method='sparse'"
            )
        return bool(edge <= NEGLIGIBLE)

    @cached_property
    def _wider(self) -> "LifetimeTransform":
        return LifetimeTransform(self.polymer, self.budget, 1.5 * self._reach)

    @cached_property
    def decay_rate(self) -> float:
        """The density's transform converges for Re s > -decay_rate. A higher cut lowers it."""
        work = _WORK * self._top * (_SECANTS if self.rates.rescue else 1)
        self.budget.check_work(work, "the lifetime", "its mean can be had")
        high = self.rates.growth + self.polymer._cap_loss + self.rates.random
        if self.rates.has_body:
            high = min(high, self.rates.shrinkage + self.rates.rescue)
        low = max(1e-200 * high, 1e-300)
        if self.polymer._net_shrinkage == 0:  # the tail is a power
            return low
        # A pass of Python costs as much as eliminating about 1000 caps.
        powers = np.linspace(0, 1, 3 + 1000 // (self._top + 16))
        while high > low * (1 + 1e-14):
            trials = low * (high / low) ** powers
            last = np.count_nonzero(np.logical_and.accumulate(self._converges(-trials[1:-1])))
            low, high = float(trials[last]), float(trials[last + 1])
        return low

    @cached_property
    def log_probability(self) -> float:
        """Of ever ending, for a polymer whose rescues outrun its shrinkage."""
        s = np.array([self._nearly_zero + 0j])
        transform = self
        while self.rates.random and not transform._holds_at(s):
            transform = transform._wider
        with np.errstate(all="ignore"):
            never = float(np.exp(transform.log_survival(s) + np.log(s))[0].real)
            logs = math.log1p(-never) if never < 0.5 else float(transform.log_density(s)[0].real)
        if not logs < 0:
            raise AccuracyError("the chance of an end is lost in rounding; try method='sparse'")
        return logs

    @property
    def _nearly_zero(self) -> float:
        """An s that stands for 0, where the survival's transform may have a pole."""
        return 1e-100 * min(self.rates.growth + self.polymer._cap_loss, self.rates.shrinkage)

    def log_density(self, s: Complexes) -> Complexes:
        if self.rates.random:
            return np.log(self._eliminated(s)[0][0, :])
        # The cap falls by one, `nucleus` times over; `fall` is the transform for one.
        growth, hydrolysis, drift = self.rates.growth, self.rates.hydrolysis, self.polymer._drift
        z, pause = self._step(s)
        fall, root = fall_by_one(self.polymer, s, z, s * pause)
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

    def _step(self, s: NDArray[Any]) -> Step:
        if not self.polymer._rescued:
            return step(self.polymer, s)
        with np.errstate(all="ignore"):
            if self.rates.random:
                return chain_step(self.polymer, s, self._after_rescue)
            return walk_step(self.polymer, s)

    def _after_rescue(self, s: NDArray[Any], shrinking: Step) -> NDArray[Any]:
        values, edge = transforms(self.rates, 1, self._top, s, *shrinking)
        return np.where((s.imag == 0) & (s.real < 0) & np.isnan(edge), np.nan, values[1])

    def _converges(self, s: Floats) -> Bools:
        if self.rates.random:
            return np.isfinite(self._eliminated(s + 0j)[1])
        with np.errstate(all="ignore"):
            z, pause = self._step(s)
            converges: Bools = np.isfinite(fall_by_one(self.polymer, s, z, s * pause)[1])
        return converges

    def _eliminated(self, s: NDArray[Any]) -> tuple[Complexes, Floats]:
        self.budget.check_memory(150 * self._top, "the cap chain")
        if len(s) > 1 and len(s) * self._top > CHUNK / 8:
            first, second = map(self._eliminated, np.array_split(s, 2))
            return np.hstack([first[0], second[0]]), np.hstack([first[1], second[1]])
        # Real numbers halve the arithmetic: s on the axis, and z there or without shrinkage.
        s = s if s.imag.any() else s.real.copy()
        if self.rates.rescue:
            s = np.where(s == 0, self._nearly_zero, s)
        shrinking = self._step(s)
        values, edge = transforms(self.rates, self.polymer.nucleus, self._top, s, *shrinking)
        return values + 0j, edge
