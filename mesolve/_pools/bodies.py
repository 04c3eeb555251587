"""The ways to keep the body d = length - cap: its generating function E[u**d], as a series in w.

- `SUMS`: w = u - 1. Two levels, the number of polymers and the sum of their bodies, are exact.
- `Series` with no stretch: w = u. Level d is the polymers with body d.
- `Series` with a stretch: w = (u - z) / (1 - z u), the discrete Laguerre functions. Hydrolysis is
  random in time, so a law is smooth over sqrt(d) bodies, and bodies up to D need only some
  5 sqrt(D) levels.
"""

import math
from dataclasses import dataclass

import numpy as np

from mesolve._pools.kernels import Basis
from mesolve._support.arrays import Floats

_BLOCK = 64  # levels that are expanded at a time


class Sums:
    basis: Basis = (1.0, 1.0, 0.0)

    def weights(self, levels: int, width: int) -> Floats:
        """The polymers and the monomers that each entry of a population counts."""
        level, cap = np.indices((levels, width), np.float64)
        return np.array([level == 0, np.where(level == 0, cap, 1)])


@dataclass(frozen=True)
class Series:
    stretch: float = 1.0  # the bodies that one level spans

    @classmethod
    def reaching(cls, body: float) -> "Series":
        """The series with the fewest levels for bodies up to about this."""
        return cls(math.sqrt(body / 10) if body > 40 else 1.0)

    @property
    def basis(self) -> Basis:
        z = (self.stretch - 1) / (self.stretch + 1)
        return z, (1 - z) * (1 + z), z

    def weights(self, levels: int, width: int) -> Floats:
        level, cap = np.ogrid[:levels, :width]
        weights = np.ones((2, levels, width))
        weights[1] = self.stretch * level + cap
        weights[0, :, :1] -= (-self.basis[0]) ** level  # with no cap and no body, it has ended
        return weights

    def reach(self, levels: int) -> int:
        """The bodies that these levels span; the last power of w is an Airy function at its end."""
        return int(self.stretch * (levels + 8 * levels ** (1 / 3)))

    def expand(self, y: Floats) -> Floats:
        """The number of polymers at each body and cap."""
        from scipy.signal import lfilter

        z = self.basis[0]
        power = np.zeros(self.reach(len(y)))  # of w, as a series in u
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


SUMS = Sums()
