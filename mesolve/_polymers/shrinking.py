"""The time that a polymer with no cap takes to get one monomer shorter, rescues included.

It is the same at every length, since shrinking skips none. After a rescue the new cap, and all the
body that it adds, must go first. That takes as long as the life of a polymer of nucleus 1. With
1 - u for the transform of such a life, the step's is w = shrinkage / (shrinkage + s + rescue u).
Each of u and w is thus a function of the other, as in a branching process.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mesolve._models.polymer import Polymer
from mesolve._support.arrays import Floats, Ints

Array = NDArray[Any]
Residual = Callable[[Array, Ints], tuple[Array, Floats]]

_EXACT = 2e-16  # a residual this small beside its terms is their rounding
_NOISE = 1e-13  # and so is one this small that has stopped falling
_ITERATIONS = 1000  # at a double root the error falls by only 0.62 a step, down to 1e-150


class Step(NamedTuple):
    """The transforms of a step's density, w, and of its survival, (1 - w) / s."""

    density: Array
    survival: Array


def step(polymer: Polymer, s: Array, rescued: Any = 0.0) -> Step:
    """The step at each s, given the transform of the survival after a rescue, u / s."""
    if polymer.shrinkage is None or not polymer._has_body:
        return Step(np.ones(len(s)), np.zeros(len(s)))
    stay = 1 + polymer.rescue * rescued
    inverse = 1 / (polymer.shrinkage + s * stay)
    return Step(polymer.shrinkage * inverse, stay * inverse)


def walk_step(polymer: Polymer, s: Array) -> Step:
    """Without random hydrolysis, u is a root of a cubic. NaN where the transforms diverge."""
    assert polymer.shrinkage
    growth, hydrolysis, drift = polymer.growth, polymer.hydrolysis, polymer._drift
    shrinkage, rescue = polymer.shrinkage, polymer.rescue
    # growth u**2 + (drift + s) u = s + hydrolysis (1 - w), over the rates of leaving each phase.
    capped, bare = growth + polymer._cap_loss + s, shrinkage + rescue + s
    up, back, on = growth / capped, rescue / bare, (shrinkage + s) / bare
    net = drift * polymer._net_shrinkage if drift > 0 else drift * shrinkage - hydrolysis * rescue
    cubic = np.array(
        [
            up * back,
            up * on + back * (drift + s) / capped,
            net / capped / bare + s / capped * ((drift + shrinkage - rescue + s) / bare),
            -s / capped * (on + hydrolysis / bare),
        ]
    )

    def residual(u: Array, at: Ints) -> tuple[Array, Floats]:
        value, size = np.zeros_like(u), np.zeros(len(u))
        for coefficient in cubic[:, at]:
            value, size = value * u + coefficient, size * np.abs(u) + np.abs(coefficient)
        divisor = _before_pole(on[at] + back[at] * u)
        return value / divisor, size / np.abs(divisor)

    return step(polymer, s, _first_root(residual, np.ones_like(s), s) / s)


def chain_step(polymer: Polymer, s: Array, survival: Callable[[Array, Step], Array]) -> Step:
    """For any cap, given the ``survival`` of a polymer of nucleus 1 whose steps are known."""
    assert polymer.shrinkage
    shrinkage, rescue = polymer.shrinkage, polymer.rescue
    rescued = np.full_like(s, np.nan)

    def after_rescue(gap: Array, at: Ints) -> Array:
        return survival(s[at], Step(1 - gap, gap / s[at]))

    def residual(gap: Array, at: Ints) -> tuple[Array, Floats]:
        delay = s[at] * (1 + rescue * after_rescue(gap, at))
        return gap - delay / _before_pole(shrinkage + delay), np.abs(gap)

    gap = _first_root(residual, (rescue + s) / _before_pole(shrinkage + rescue + s), s)
    found = np.flatnonzero(np.isfinite(gap))
    rescued[found] = after_rescue(gap[found], found)
    return step(polymer, s, rescued)


def _before_pole(divisor: Array) -> Array:
    return np.where(divisor.real > 0, divisor, np.nan)


def _first_root(residual: Residual, start: Array, s: Array) -> Array:
    """For each s, 1 - y at the least fixed point of a series G(y); NaN where it has none.

    ``residual`` takes 1 - y at some places of s, and gives G(y) - y and the size of its terms. At
    real s the series has positive coefficients, so secants from below never pass the fixed point.
    At complex s their errors are bounded, term by term, by those at Re s, so the branch is right.
    """
    roots, at = np.full_like(start, np.nan), np.arange(len(s))
    x, (value, size) = start, residual(start, at)
    move = value
    for _ in range(_ITERATIONS):
        roots[at] = np.where(np.abs(value) <= _NOISE * size, x, np.nan)
        going = np.abs(value) > _EXACT * size
        at, x, value, move = at[going], x[going], value[going], move[going]
        if not at.size:
            break
        new, size = residual(x - move, at)
        # A convex residual that stops falling has no root ahead, unless it is at one already.
        going = (np.abs(new) < np.abs(value)) | (np.isnan(roots[at]) & (s[at].imag != 0))
        x, move = x - move, move * (new / (value - new))
        at, x, value, size, move = at[going], x[going], new[going], size[going], move[going]
    return roots
