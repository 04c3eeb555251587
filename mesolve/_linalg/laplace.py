"""Inversion of the Laplace transform of a positive function, along a vertical line.

A vertical line never enters the region where the resolvent of a non-normal generator is huge,
which is what defeats Talbot's contours. Each line passes near the saddle point for its times, so
that the error is relative to the value even far into a tail.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.special import erfc

from mesolve._linalg.jit import kernel
from mesolve._support.arrays import Complexes, Floats
from mesolve._support.errors import AccuracyError
from mesolve._support.progress import progress

_PERIOD = 16  # of the Fourier series, in units of the earliest time that shares it
_DAMPING = 36.0  # later periods alias with the weight exp(-_DAMPING)
_TERMS = (512, 4096, 32768, 262144)
_EPS = np.finfo(np.float64).eps


def invert(
    log_transform: Callable[[Complexes], Complexes], abscissa: float, times: Floats
) -> tuple[Floats, Floats]:
    """The logarithms of the function, and of an estimate of its error, at sorted times above 0.

    The transform converges to the right of ``abscissa``, and the function is smooth after 0.
    """
    low, high = np.log(0.05) - np.log(times[-1]), np.log(1e6) - np.log(times[0])
    with np.errstate(all="ignore"), progress("inverting", len(times)) as advance:
        shifts = np.unique(abscissa + np.exp(np.arange(low, high, 0.06)))
        heights = log_transform(shifts + 0j).real
        usable = np.isfinite(heights) & (shifts > abscissa)
        shifts, heights = shifts[usable], heights[usable]
        if not shifts.size:
            raise AccuracyError(f"the time {times[0]:g} is beyond the range of double precision")
        # height + shift * t is convex, and least at the saddle point.
        turns = np.maximum.accumulate((np.diff(heights) / np.diff(shifts)).clip(max=0))
        saddle = np.searchsorted(turns, -times)
        least = heights[saddle] + shifts[saddle] * times

        result = np.empty((2, len(times)))
        first = 0
        while first < len(times):
            near = slice(first, np.searchsorted(times, 2 * times[first], side="right"))
            shift = shifts[saddle[first]]
            excess = heights[saddle[first]] + shift * times[near] - least[near]
            group = slice(first, first + max(1, int(np.sum(excess <= 2))))
            result[:, group] = _series(log_transform, shift, times[group])
            advance(group.stop - first)
            first = group.stop
    return result[0], result[1]


def _series(
    log_transform: Callable[[Complexes], Complexes], shift: float, times: Floats
) -> tuple[Floats, Floats]:
    period = _PERIOD * times[0]
    line = shift + _DAMPING / period
    cosines, sines = np.cos(2 * np.pi * times / period), np.sin(2 * np.pi * times / period)
    for terms in _TERMS:
        k = np.arange(terms)
        logs = log_transform(line + 2j * np.pi * k / period)
        scale = logs[0].real
        coefficients = np.exp(logs - scale)
        coefficients[0] /= 2
        full, narrow = coefficients * _windows(terms)
        sums = _polynomial(full, cosines, sines)
        cut = np.abs(_polynomial(full - narrow, cosines, sines))
        rounding = _EPS * (30 + abs(scale)) * np.linalg.norm(full)
        if np.all(cut <= 100 * rounding):
            break
    if not np.isfinite(sums).all():
        raise AccuracyError(f"the time {times[0]:g} is beyond the range of double precision")
    factor = scale + line * times + np.log(2 / period)
    return factor + np.log(sums.clip(min=0)), factor + np.log(cut + rounding)


@cache
def _windows(terms: int) -> Floats:
    """Smooth windows sum a series that converges slowly; two widths show the error of that."""
    windows: Floats = erfc(12 * (np.arange(terms) / np.array([[terms], [0.75 * terms]]) - 0.5)) / 2
    return windows


@kernel
def _polynomial(coefficients: Complexes, cosines: Floats, sines: Floats) -> Floats:
    """The real part at points of the unit circle, by Horner's rule on all of them at once."""
    real, imaginary = np.zeros(len(sines)), np.zeros(len(sines))
    for k in range(len(coefficients) - 1, -1, -1):
        term = coefficients[k]
        for i in range(len(sines)):
            a, b = real[i], imaginary[i]
            real[i] = a * cosines[i] - b * sines[i] + term.real
            imaginary[i] = a * sines[i] + b * cosines[i] + term.imag
    return real
