"""Non-negative numbers with the precision of a float, and no limit to their range.

A well can be entered with probability 1e-400 and held for a time 1e500. Logarithms would carry
that too, but lose digits. In kernels such a number is a complex one: the real part is a mantissa,
and the imaginary part a power of 2**256.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mesolve._linalg.jit import inline
from mesolve._support.arrays import Complexes, Floats, Ints

_BITS = 256
_UP, _DOWN, _HIGH, _LOW = 2.0**_BITS, 2.0**-_BITS, 2.0 ** (_BITS // 2), 2.0 ** -(_BITS // 2)
NOTHING = complex(0.0, -1e12)


@dataclass(frozen=True)
class Wide:
    """An array, ``mantissas * 2**powers``. Plain floats have no powers."""

    mantissas: Floats
    powers: Ints | None = None

    @staticmethod
    def of(values: "Floats | Wide") -> "Wide":
        return values if isinstance(values, Wide) else Wide(values)

    @staticmethod
    def unpacked(numbers: Complexes) -> "Wide":
        return Wide(numbers.real.astype(np.float64), _BITS * numbers.imag.astype(np.int64))

    @property
    def packed(self) -> Complexes:
        mantissas, powers = np.frexp(self.mantissas)
        steps, rest = np.divmod(powers + _BITS // 2 + self._powers, _BITS)
        return np.where(mantissas > 0, np.ldexp(mantissas, rest - _BITS // 2) + 1j * steps, NOTHING)

    @property
    def floats(self) -> Floats:
        """Which may be 0 or inf."""
        return self.mantissas if self.powers is None else self._shifted(0)

    @cached_property
    def log(self) -> Floats:
        with np.errstate(divide="ignore"):
            return np.asarray(np.log(self.mantissas) + math.log(2) * self._powers)

    @cached_property
    def log_sum(self) -> float:
        total = float(self._shifted(self._top).sum())
        return math.log(total) + math.log(2) * self._top if total else -math.inf

    @property
    def normalized(self) -> Floats:
        values = self._shifted(self._top)
        return values / (values.sum() or 1.0)

    def __getitem__(self, chosen: np.ndarray) -> "Wide":
        return Wide(self.mantissas[chosen], None if self.powers is None else self.powers[chosen])

    def __mul__(self, factors: Floats | float) -> "Wide":
        mantissas, powers = np.frexp(self.mantissas)
        return Wide(mantissas * factors, powers + self._powers)

    def __truediv__(self, divisors: Floats) -> "Wide":
        return self * (1 / divisors)

    def over(self, other: "Wide") -> Floats:
        """The ratios, which are to be within the range of floats."""
        (mine, up), (theirs, down) = np.frexp(self.mantissas), np.frexp(other.mantissas)
        return Wide(mine / theirs, up + self._powers - down - other._powers).floats

    @property
    def _powers(self) -> Ints:
        return np.zeros((), np.int64) if self.powers is None else self.powers

    @cached_property
    def _top(self) -> int:
        if self.powers is None or not self.mantissas.any():
            return math.frexp(self.mantissas.max(initial=0))[1]
        return int((self.powers + np.frexp(self.mantissas)[1])[self.mantissas > 0].max())

    def _shifted(self, power: int) -> Floats:
        with np.errstate(over="ignore"):
            shifts = np.clip(self._powers - power, -3000, 3000).astype(np.int32)
            return np.asarray(np.ldexp(self.mantissas, shifts))


@inline
def _normal(mantissa: float, power: float) -> complex:
    if mantissa == 0:
        return NOTHING
    while mantissa < _LOW:
        mantissa, power = mantissa * _UP, power - 1
    while _HIGH < mantissa < math.inf:
        mantissa, power = mantissa * _DOWN, power + 1
    return complex(mantissa, power)


@inline
def widened(value: float) -> complex:
    return _normal(value, 0.0)


@inline
def add(a: complex, b: complex) -> complex:
    if a.imag < b.imag:
        a, b = b, a
    gap = a.imag - b.imag
    return a if gap > 1 else _normal(a.real + (b.real * _DOWN if gap else b.real), a.imag)


@inline
def multiply(a: complex, b: complex) -> complex:
    return _normal(a.real * b.real, a.imag + b.imag)


@inline
def divide(a: complex, b: complex) -> complex:
    return _normal(a.real / b.real if a.real else 0.0, a.imag - b.imag)
