"""The steady length law without random hydrolysis, from its generating function by one FFT."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from mesolve._models.polymer import Polymer
from mesolve._polymers.walk import fall_by_one
from mesolve._support.arrays import Floats
from mesolve._support.budget import Budget
from mesolve._support.progress import progress

_BLOCK = 4096  # frequencies at a time, which stay in the cache


def length_law(polymer: Polymer, lifetime: float, budget: Budget) -> Floats:
    law = coefficients(
        lambda gap: _generating_function(polymer, gap) / lifetime, polymer.nucleus + 1, budget
    )
    law[: 1 if polymer.unbinding or polymer.shrinkage else polymer.nucleus] = 0
    return law


def coefficients(function: Callable[[NDArray[Any]], Any], least: int, budget: Budget) -> Floats:
    """At least so many probabilities, from their generating function at z = 1 - its argument.

    They are right to ``budget.aim()``: the tail beyond the FFT is both missing and aliased.
    """
    with np.errstate(all="ignore"):
        # Chernoff: P(L >= size) <= G(z) / z**size at any z > 1 where G converges.
        excess = np.geomspace(1e-20, 1e3, 1200)
        values = function(-excess)
        sizes = (np.log(values) - math.log(budget.aim() / 2)) / np.log1p(excess)
        diverged = np.logical_or.accumulate(~np.isfinite(sizes))
    needed = max(sizes[~diverged].min(initial=math.inf), least)
    budget.check_memory(
        32 * needed, "the length distribution", "its moments and the lifetime can be had"
    )
    size = fft.next_fast_len(math.ceil(needed), real=True)

    spectrum = np.empty(size // 2 + 1, np.complex128)
    with progress("length distribution", len(spectrum)) as advance:
        for first in range(0, len(spectrum), _BLOCK):
            half = np.arange(first, min(first + _BLOCK, len(spectrum))) * (math.pi / size)
            sine = np.sin(half)
            gap = 2 * sine * (sine + 1j * np.cos(half))  # 1 - exp(-2i half), without cancellation
            spectrum[first : first + _BLOCK] = function(gap)
            advance(_BLOCK)
    law: Floats = fft.irfft(spectrum, size, overwrite_x=True)
    return np.maximum(law, 0, out=law)


def _generating_function(polymer: Polymer, gap: NDArray[Any]) -> NDArray[Any]:
    """The sum over L of z**L times the time spent at length L, at z = 1 - gap.

    At real z it is not finite where the sum diverges.
    """
    growth, hydrolysis, drift = polymer.growth, polymer.hydrolysis, polymer._drift
    z = 1 - gap
    fall, root = fall_by_one(polymer, 0.0, z, gap)
    pole = _positive(drift + 2 * growth * gap + root)
    total: NDArray[Any] = 2 * z * _homogeneous_sum(fall, z, polymer.nucleus) / pole
    if polymer.shrinkage:
        # Shrinking leaves each length as often as the body has passed it, also after rescues.
        passes, net = 2 * hydrolysis / (root + drift), polymer._net_shrinkage  # (1 - fall) / gap
        bare = z * _homogeneous_sum(fall, 1.0, polymer.nucleus) * passes
        if polymer.rescue:
            # This is shrinkage - rescue * z * passes, without its cancellation.
            net = _positive(net + polymer.rescue * gap * passes * (1 + growth * passes / drift))
            bare *= 1 + polymer.rescue * 2 * z / pole
        total += bare / net
    return total


def _positive(divisor: Any) -> Any:
    """NaN at a real z beyond the divisor's zero, where the sum diverges."""
    return np.where(divisor > 0, divisor, np.nan) if np.isrealobj(divisor) else divisor


def _homogeneous_sum(a: Any, b: Any, n: int) -> Any:
    """(a**n - b**n) / (a - b), by doubling and without its cancellation."""
    if n == 1:
        return 1.0
    if n % 2:
        return a * _homogeneous_sum(a, b, n - 1) + b ** (n - 1)
    return (a + b) if n == 2 else (a + b) * _homogeneous_sum(a * a, b * b, n // 2)
