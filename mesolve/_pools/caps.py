"""The caps that are kept where the amounts are all that is wanted, as finite elements.

Linear elements with the midpoint rule reflect nothing where their length changes, so the rate at
which polymers lose their caps converges exponentially. The generator is that of `cap_grid`. The
mass matrix is 1 + K, where K moves polymers between neighbouring caps; on every cap it is 0.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from mesolve._linalg.jit import borrowing
from mesolve._polymers.elimination import (
    GROWTH_DOWN,
    GROWTH_UP,
    LOSS_DOWN,
    LOSS_UP,
    STAY,
    Rates,
    cap_grid,
)
from mesolve._support.arrays import Floats

MASS_UP, MASS_DOWN = STAY + 1, STAY + 2  # the rows that K adds to a grid


@dataclass(frozen=True)
class Spacing:
    """Every cap up to ``dense``, and at x beyond that 1 + root * sqrt(x) + x / density apart."""

    dense: int
    root: float
    density: float

    @classmethod
    def within(cls, tol: float, nucleus: int, nucleates: bool) -> Self:
        """A front that has travelled x is at least sqrt(x) wide, and births send out such fronts.

        Without births the caps keep one smooth peak. The factors are measured.
        """
        fine = (1e-4 / tol) ** 0.125
        return cls(nucleus + round(-math.log(tol)), 1 / fine, (1000 if nucleates else 27) * fine)

    def width(self, largest: int) -> int:
        """The caps to keep, to pass this one."""
        reach = math.sqrt(max(largest - self.dense, 0)) / (self.root * self.density)
        return self.dense + 6 + int(2 * self.density * math.log1p(reach))

    def caps(self, width: int) -> Floats:
        index = np.arange(width)
        rise = np.expm1((index - self.dense).clip(min=0) / (2 * self.density))
        return np.asarray(index + (self.root * self.density * rise) ** 2)


def elements(caps: Floats) -> Floats:
    """The `cap_grid`, with K by itself and in its loss, which is a move down less the identity."""
    grid, spacing = np.zeros((MASS_DOWN + 1, len(caps))), caps[1:] - caps[:-1]
    grid[:MASS_UP] = cap_grid(caps)
    overlap, widths = (spacing - 1 / spacing) / 2, spacing + np.append(spacing[1:], spacing[-1])
    grid[MASS_UP, 1:-1], grid[MASS_DOWN, :-1] = overlap[1:] / widths[:-1], overlap / widths
    grid[LOSS_UP] += grid[MASS_UP]
    grid[LOSS_DOWN] += grid[MASS_DOWN]
    grid[STAY, 1:] -= grid[MASS_UP, 1:] + grid[MASS_DOWN, :-1]
    return grid


def weighed(grid: Floats, values: Floats) -> Floats:
    """The weights that sum a function of the cap over a population."""
    rise, weights = values[1:] - values[:-1], values.copy()
    weights[:-1] += grid[MASS_UP, :-1] * rise
    weights[1:] -= grid[MASS_DOWN, :-1] * rise
    return weights


@borrowing
def fold(rates: Rates, shift: float, grid: Floats, new: Floats) -> Rates:
    """Rates, and edits to a ``new`` copy of the grid, to invert ``shift * (1 + K) - generator``."""
    leaves = shift + rates.unbinding + rates.hydrolysis
    for x in range(grid.shape[1]):
        new[GROWTH_UP, x] = rates.growth * grid[GROWTH_UP, x] - leaves * grid[MASS_UP, x]
        new[GROWTH_DOWN, x] = rates.growth * grid[GROWTH_DOWN, x] - leaves * grid[MASS_DOWN, x]
    return Rates(1.0, rates.unbinding, rates.hydrolysis, rates.random, rates.shrinkage, 0.0)
