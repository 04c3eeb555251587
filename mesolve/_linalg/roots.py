"""Inversion of an increasing function of time, for many levels at once."""

from collections.abc import Callable

import numpy as np
from scipy.optimize.elementwise import find_root

from mesolve._support.arrays import Floats
from mesolve._support.errors import AccuracyError


def solve_increasing(function: Callable[[Floats], Floats], levels: Floats, scale: float) -> Floats:
    """The t > 0 with ``function(t) = level``, searched for outward from ``scale``."""
    if not levels.size:
        return levels

    def clipped(t: Floats) -> Floats:
        return np.clip(function(t), -1e300, 1e300)

    # Late times can be costly, so the upper end grows with care.
    low = high = scale
    while low > 1e-300 and clipped(np.array([low]))[0] >= levels.min():
        low /= 4
    while clipped(np.array([high]))[0] <= levels.max():
        high *= 2
        if high > 1e300:
            raise AccuracyError("a quantile is lost in rounding; ask for one less extreme")
    # Tight brackets from one table leave few iterations for each level.
    grid = np.geomspace(low, high, min(2 + levels.size, 2000) + int(np.log(high) - np.log(low)))
    table = np.maximum.accumulate(clipped(grid))
    cell = np.searchsorted(table, levels).clip(1, len(grid) - 1)
    left, right = grid[cell - 1], grid[cell]
    found = find_root(
        lambda t, level: clipped(t) - level,
        (left, right),
        args=(levels,),
        tolerances={"xrtol": 1e-13, "xatol": 0.0, "fatol": 1e-14},
    )
    # A bracket fails only where rounding puts the root on one of its ends.
    nearer = np.where(np.abs(found.f_bracket[0]) <= np.abs(found.f_bracket[1]), left, right)
    stepped = np.abs(found.f_x) > 1e-6  # a level that is jumped over is reached after the jump
    roots: Floats = np.where(found.success, np.where(stepped, found.bracket[1], found.x), nearer)
    return roots
