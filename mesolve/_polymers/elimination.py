"""Gaussian elimination on the cap chain, from the top cap down. Every solve on caps is this one.

It turns a source of polymers into the time that they spend at each cap, discounted at the rate s
and weighted by z for each monomer that joins the body. Numbers may be real or complex, and ``gap``
is 1 - z without its cancellation. Pivots are sums of losses, as in GTH elimination.

With ``grid=None`` every cap is kept, and growth at the top cap is lost. A `cap_grid` may leave
caps out, and its top cap does not grow. Random hydrolysis needs every cap.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mesolve._linalg.jit import borrowing, inline
from mesolve._models.polymer import Polymer
from mesolve._support.arrays import Floats

Array = NDArray[Any]

# Rows of the factors. INVERSE is 1 / pivot. For a unit of time at a cap, ABOVE sums z**j times the
# time that follows j caps higher, and HELD is the weight that hydrolysis takes away, over `gap`.
INVERSE, ABOVE, HELD = range(3)
# Rows of a grid: what a unit rate of growth, or of loss, sends each way between x and x + 1, and
# what a unit rate of loss leaves at x.
GROWTH_UP, GROWTH_DOWN, LOSS_UP, LOSS_DOWN, STAY = range(5)
STEP = 2.0**-100  # a complex step, beside its rate: its square is far below rounding


class Rates(NamedTuple):
    """A polymer's rates as kernels take them; ``shrinkage`` is inf where the end is at once.

    For a derivative they are complex, and one has a `STEP` as its imaginary part (`slopes`).
    """

    growth: float
    unbinding: float
    hydrolysis: float
    random: float
    shrinkage: float
    rescue: float = 0.0

    @classmethod
    def of(cls, polymer: Polymer) -> "Rates":
        hydrolysis = polymer.hydrolysis, polymer.random_hydrolysis
        bare = polymer.shrinkage or math.inf, polymer.rescue
        return cls(polymer.growth, polymer.unbinding, *hydrolysis, *bare)

    @property
    def has_body(self) -> bool:
        return bool(self.hydrolysis or self.random)

    @property
    def factor_rows(self) -> int:
        return 3 if self.random else 1

    @property
    def dtype(self) -> np.dtype[Any]:
        return np.result_type(self.growth, 1.0)


def magnitudes(value: Any) -> Any:
    """What truncation goes by: the size of a weight, and that of its derivative if it has one."""
    return abs(value.real) + abs(value.imag) * (1 / STEP)


magnitude = inline(magnitudes)  # of one number, in a kernel


def restored(value: Any, real: float) -> Any:
    """With a real part that is known without its cancellation."""
    return complex(real, value.imag) if isinstance(value, complex) and real < math.inf else real


@inline
def staying(leaving: Any) -> Any:
    """The chance of no jump, which rounding must not make negative."""
    return 1 - leaving + max(leaving.real - 1, 0.0)


def cap_grid(caps: Floats) -> Floats:
    """Finite volumes round some caps, from 0, 1, 2 up, with central differences between them.

    The number of polymers and their mean cap move exactly as on the chain, and the rest to second
    order in the spacing. Where no cap is left out, this is the chain itself.
    """
    spacing = caps[1:] - caps[:-1]
    padded = np.concatenate([spacing[:1], spacing, spacing[-1:]])
    inverse_width = 1 / (padded[1:] + padded[:-1])
    along, against = 1 / spacing + 1, 1 / spacing - 1
    grid = np.zeros((5, len(caps)))
    grid[GROWTH_UP, 1:-1] = inverse_width[1:-1] * along[1:]
    grid[LOSS_UP, 1:-1] = inverse_width[1:-1] * against[1:]
    grid[GROWTH_DOWN, :-1] = inverse_width[1:] * against
    grid[LOSS_DOWN, :-1] = inverse_width[1:] * along
    grid[STAY, 1:] = 1 - grid[LOSS_UP, 1:] - grid[LOSS_DOWN, :-1]
    return grid


@inline
def rate_up(grid: Floats | None, x: Any, growth: float, loss: Any) -> Any:
    """From x to x + 1."""
    if grid is None:
        return growth
    return growth * grid[GROWTH_UP, x] + loss * grid[LOSS_UP, x]


@inline
def rate_down(grid: Floats | None, x: Any, growth: float, loss: Any) -> Any:
    """From x + 1 to x."""
    if grid is None:
        return loss
    return growth * grid[GROWTH_DOWN, x] + loss * grid[LOSS_DOWN, x]


@borrowing
def factor(
    rates: Rates, s: Any, z: Any, gap: Any, grid: Floats | None, size: int, factors: Array
) -> bool:
    """Fill the factors for caps below ``size``. Returns whether the times converge, for real s."""
    growth, unbinding, hydrolysis, random, _, _ = rates
    loss, reach, held = unbinding + z * hydrolysis, 0 * z, hydrolysis + 0 * z
    for cap in range(1, size if random else 0):
        held += random * (cap > 1) * (1 + reach)
        reach = z * (1 + reach)  # z + ... + z**cap, which waits in the row ABOVE
        factors[ABOVE, cap], factors[HELD, cap] = reach, held

    converges, above, last_above, ratio = True, 0 * z, 0 * z, 0 * z
    lost = rate_up(grid, size - 1, growth, loss) + 0 * z  # goes up, and never comes back
    for i in range(1, size):
        x = np.uint64(size - i)  # spares the test for a negative index
        below, gone = x - np.uint64(1), lost
        if random:
            gone, held = lost + random * factors[ABOVE, x] * above, factors[HELD, x]
            factors[ABOVE, x] = above
        if grid is None:
            leaves = unbinding + hydrolysis
            if abs(lost.real) + abs(lost.imag) > 2 * growth.real:
                # Where z**x is huge the losses cancel, and growth less its returns does not.
                gone = growth - ratio * (loss + z * random * last_above)
        else:
            leaves = rate_down(grid, below, growth, loss) + gap * hydrolysis
        pivot = s + (leaves + random * below) + gone
        converges &= pivot.real > 0
        factors[INVERSE, x] = inverse = _reciprocal(pivot)
        ratio = rate_up(grid, below, growth, loss) * inverse
        lost = ratio * (s + gap * held + lost)
        if random:
            last_above, above = above, z * ratio * (1 + above)
    return converges


@inline
def _reciprocal(value: Any) -> Any:
    if not value.imag:
        return 1 / value.real
    return value.conjugate() * (1 / (value.real**2 + value.imag**2))


@borrowing
def substitute(
    rates: Rates, z: Any, grid: Floats | None, factors: Array, top: int, values: Array
) -> None:
    """Turn a source at the caps up to ``top`` into times, and add the flux out to ``values[0]``."""
    growth, unbinding, hydrolysis, random, _, _ = rates
    loss, leap, inverse = unbinding + z * hydrolysis, z * random, factors[INVERSE]
    # Each time is a multiple of the one below it, plus `value`; so is their running sum.
    value = running = above = 0 * z
    for i in range(top):
        x = np.uint64(top - i)
        source, back = values[x] * inverse[x], rate_down(grid, x, growth, loss)
        if leap:  # grouped so that each step waits for the last as little as it can
            source, back = source + (leap * inverse[x]) * running, back + leap * above
            running, above = z * running + (z + z * above) * value, factors[ABOVE, x]
        values[x] = value = source + (back * inverse[x]) * value
    values[0] += loss * value + leap * (above * value + running)
    for i in range(2, len(values)):
        x = np.uint64(i)
        value = values[x] + (rate_up(grid, x - np.uint64(1), growth, loss) * inverse[x]) * value
        values[x] = value
