"""The ways to keep the body d = length - cap: its generating function G(u) = E[u**d], by levels.

Each gives a basis (see `mesolve._polymers.levels`), with a last column for the rate at which a
level decays by shrinking, and the ``weights`` that count polymers and monomers.

- `Sums`: G(1) and G'(1), the number of polymers and the sum of their bodies. These close exactly,
  unless polymers shrink.
- `Scales`: the sums, and G at points whose distances from 1 fall geometrically. That gives the
  number of shrinking polymers, in a number of levels that grows as the logarithm of the length.
- `Series`: all of G, for the distribution of lengths.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from mesolve._polymers.levels import FEED, GAP, MOMENT, Z
from mesolve._support.arrays import Floats

_BLOCK = 64  # levels that are expanded at a time
_SHORT = 4  # below this stretch the levels are evenly spaced, as lengths are whole numbers
_RAMP = 1 / 3  # the power of the length by which the density of `Scales` rises


def _rational(stretches: Floats) -> Floats:
    """Levels that each multiply the one before by (u - z) / (1 - z u), and span so many bodies."""
    gap = 2 / (stretches + 1)
    return np.column_stack([1 - gap, gap, gap * (2 - gap), 1 - gap, gap])


class Sums:
    name = "caps"

    def first(self, smallest: int) -> int:
        """The levels to start with, where a range of so many monomers will do."""
        return 2

    def wider(self, levels: int) -> int:
        return levels + levels // 3

    def basis(self, levels: int) -> Floats:
        return np.tile((*MOMENT, 1.0), (levels, 1))

    def weights(self, levels: int, caps: Floats) -> Floats:
        """The polymers and the monomers that each entry of a population counts."""
        weights = np.zeros((2, levels, len(caps)))
        weights[0, 0], weights[1, 0], weights[1, 1:2] = 1, caps, 1
        return weights


@dataclass(frozen=True)
class Scales(Sums):
    """G(u) = G(1) + (u - 1) G'(1) + (u - 1)**2 F(u), with F in Malmquist's rational functions.

    F generates the monomers that lie beyond each depth in a body, so shrinking only shifts it.
    Polymers with a cap are exact at each level's z, and shrinking interpolates between those.
    """

    density: float  # levels for each factor e in length
    body: float | None = None  # the mean at a switch, if those polymers then grow alike
    name = "caps and scales of length"

    @classmethod
    def within(cls, tol: float, body: float | None) -> Self:
        """The factors are measured, and a poor guess costs a further run.

        A switch leaves a sharp edge in the ages, so until every length is resolved the error falls
        only as density**-2.5, and changes sign erratically. Polymers that grow alike keep that edge
        the longest. Below a density of 10 it can also set a pool oscillating.
        """
        return cls((1.3 if body is None else 1.8) / tol**0.25, body)

    def _stretches(self, levels: int) -> Floats:
        rise = np.arange(levels - 2) / self.density
        if self.body is not None:
            # Their lengths gather in an ever narrower share of the range.
            rise = np.log1p(_RAMP * rise * (1 + self.body * _RAMP) ** _RAMP) / _RAMP
        return np.asarray(1 + _SHORT * np.expm1(rise))

    def first(self, smallest: int) -> int:
        return self._spanning(smallest, 3)

    def wider(self, levels: int) -> int:
        return self._spanning(1.5 * self._stretches(levels).sum(), levels)

    def _spanning(self, body: float, levels: int) -> int:
        while self._stretches(levels).sum() < body:
            levels += 1 + levels // 32
        return levels

    def basis(self, levels: int) -> Floats:
        return np.vstack([super().basis(2), _rational(self._stretches(levels))])

    def weights(self, levels: int, caps: Floats) -> Floats:
        weights, rows = super().weights(levels, caps), self.basis(levels)[2:]
        # The polymers that shrink number G'(1) - F(0).
        at_zero = rows[:, FEED] * np.cumprod(np.append(1, -rows[:-1, Z]))
        weights[0, :, 0] = [0, 1, *-at_zero]
        return weights

    def beyond(self, y: Floats, basis: Floats) -> float:
        """About how many monomers lie deeper than the levels span, if their tail is exponential."""
        sums, gaps = y @ np.ones(y.shape[1]), basis[2:, GAP]
        body, pairs = abs(float(sums[1])), abs(float(sums[2:] @ (2 - gaps)))
        return body * math.exp(-float((2 / gaps - 1).sum()) * body / (2 * pairs)) if pairs else 0.0


@dataclass(frozen=True)
class Series(Sums):
    """Powers of u, so that level d is the body d; or with a stretch, discrete Laguerre functions.

    Hydrolysis is random in time, so a distribution is smooth over sqrt(d) bodies, and bodies up to
    D need only some 5 sqrt(D) of those.
    """

    stretch: float = 1.0  # the bodies that one level spans

    @classmethod
    def reaching(cls, body: float) -> Self:
        """The series with the fewest levels for bodies up to about this."""
        return cls(math.sqrt(body / 10) if body > 40 else 1.0)

    @property
    def name(self) -> str:  # type: ignore[override]
        return f"caps and {'lengths' if self.stretch == 1 else 'Laguerre functions'}"

    def first(self, smallest: int) -> int:
        return smallest

    def basis(self, levels: int) -> Floats:
        return _rational(np.full(levels, self.stretch))

    def weights(self, levels: int, caps: Floats) -> Floats:
        level = np.arange(levels)[:, None]
        weights = np.ones((2, levels, len(caps)))
        weights[1] = self.stretch * level + caps
        weights[0, :, :1] -= (-self.basis(1)[0, Z]) ** level  # with no cap or body, it has ended
        return weights

    def reach(self, levels: int) -> int:
        """The bodies that these levels span; the last of them is an Airy function at its end."""
        return int(self.stretch * (levels + 8 * levels ** (1 / 3)))

    def expand(self, y: Floats) -> Floats:
        """The number of polymers at each body and cap."""
        from scipy.signal import lfilter

        z = self.basis(1)[0, Z]
        power = np.zeros(self.reach(len(y)))  # a level's function, as a series in u
        power[0] = 1
        numbers = np.zeros((len(power), y.shape[1]))
        for block in np.array_split(y, 1 + len(y) // _BLOCK):
            powers = np.empty((len(block), len(power)))
            for row in powers:
                row[:] = power
                power = lfilter([-z, 1], [1, -z], power + 1e-100)  # and never subnormal
            numbers += powers.T @ block
        numbers[0, 0] = 0
        return numbers
