"""The exponential of a small generator by scaling and squaring, without subtraction.

The sinks are states too, so each row sums to 1, and is made to after each squaring. Rounding then
acts like a relative change of the rates, and does not grow with stiffness.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy import sparse, special

from mesolve._support.arrays import Bools, Floats

LARGEST = 600  # states
UNDERFLOW = 1e-250  # a plain result below this may lack terms that underflowed
_COUNTS = np.arange(24)
_FACTORIALS = special.factorial(_COUNTS)

# Rows of probabilities as logarithms: an offset, those of the states less it, those of the sinks.
Logs = tuple[Floats, Floats, Floats]


def cost(size: int) -> float:
    """About the updates that a table of squares is worth; dense products are quick."""
    return 3.0 * size**3 + 2e5 if size <= LARGEST else math.inf


class Squares:
    """The transition matrices over the times ``step * 2**level``, made as they are needed."""

    def __init__(self, rates: sparse.csr_array, sinks: Floats) -> None:
        self._size = size = len(sinks)
        jumps = np.zeros((size + sinks.shape[1],) * 2)
        jumps[:size, :size], jumps[:size, size:] = rates.toarray(), sinks
        out = jumps.sum(axis=1)
        self._step = 2.0 ** -math.ceil(math.log2(out.max() or 1.0))
        self._jumps = jumps * self._step + np.diag(1 - out * self._step)
        first = identity = np.eye(len(jumps))
        for count in _COUNTS[:0:-1]:
            first = identity + self._jumps @ first / count
        self._levels = [_stochastic(first)]
        self._log_levels: list[Logs] = []
        self._settled = False

    def plain(self, weights: Floats, times: Floats) -> Floats:
        """For each time, the probabilities of the states and then of the sinks."""
        result = self._remainder(weights, times)
        for level, chosen in self._digits(times):
            while len(self._levels) <= level and not self._settled:
                self._levels.append(_stochastic(self._levels[-1] @ self._levels[-1]))
                self._settled = level > 64 and not self._levels[-1][:, : self._size].any()
            result[chosen] = result[chosen] @ self._levels[min(level, len(self._levels) - 1)]
        return result

    def logs(self, weights: Floats, times: Floats) -> Logs:
        """The same as logarithms, which is slower, but cannot underflow."""
        levels = self._log_levels = self._log_levels or [self._log(self._levels[0][: self._size])]
        result = self._log(self._remainder(weights, times))
        for level, chosen in self._digits(times):
            while len(levels) <= level:
                levels.append(_follow(levels[-1], levels[-1]))
            moved = _follow(
                (result[0][chosen], result[1][chosen], result[2][chosen]), levels[level]
            )
            for whole, part in zip(result, moved, strict=True):
                whole[chosen] = part
        return result

    def _remainder(self, weights: Floats, times: Floats) -> Floats:
        """The law after what is left of each time when whole steps are taken off."""
        powers = np.zeros((len(_COUNTS), len(self._jumps)))
        powers[0, : self._size] = weights
        for count in _COUNTS[1:]:
            powers[count] = powers[count - 1] @ self._jumps
        fractions = np.fmod(times, self._step) / self._step
        terms = np.vander(fractions, len(_COUNTS), increasing=True)
        return _stochastic(terms @ (powers / _FACTORIALS[:, None]))

    def _digits(self, times: Floats) -> Iterator[tuple[int, Bools]]:
        """The binary digits of the numbers of whole steps."""
        top = math.frexp(times.max())[1] - math.frexp(self._step)[1]
        for level in range(top, -1, -1):
            span = math.ldexp(self._step, level)
            if (chosen := times >= span).any():
                times = times - span * chosen
                yield level, chosen

    def _log(self, rows: Floats) -> Logs:
        with np.errstate(divide="ignore"):
            logs = np.log(rows)
        return np.zeros(len(rows)), logs[:, : self._size], logs[:, self._size :]


def log_product(left: Floats, right: Floats) -> Floats:
    """log(exp(left) @ exp(right))."""
    inner = _top(right)
    shifted = np.where(np.isfinite(right).any(axis=1), left + inner.T, -np.inf)
    outer = _top(shifted)
    product = np.exp(shifted - outer) @ np.exp(right - inner)
    with np.errstate(divide="ignore"):
        result: Floats = np.log(product) + outer
    possible = np.isfinite(left).astype(float) @ np.isfinite(right).astype(float) > 0
    lost = possible & (product < UNDERFLOW)
    for row in np.flatnonzero(lost.any(axis=1)):
        terms = left[row] + right.T[lost[row]]
        top = _top(terms)
        result[row, lost[row]] = top[:, 0] + np.log(np.exp(terms - top).sum(axis=1))
    return result


def _top(logs: Floats) -> Floats:
    tops: Floats = logs.max(axis=1, keepdims=True)
    return np.where(tops > -np.inf, tops, 0.0)


def _stochastic(rows: Floats) -> Floats:
    rows /= rows.sum(axis=1, keepdims=True)
    return rows


def _follow(rows: Logs, matrix: Logs) -> Logs:
    """Multiply, and make the rows sum to 1."""
    offset, states, sinks = rows
    sinks = np.logaddexp(sinks, offset[:, None] + log_product(states, matrix[2]))
    slowest = matrix[0].max()
    states = log_product(states + (matrix[0] - slowest), matrix[1])
    alive = np.logaddexp.reduce(states, axis=1)
    offset = offset + slowest + alive
    total = np.logaddexp(offset, np.logaddexp.reduce(sinks, axis=1))
    return offset - total, states - alive[:, None], sinks - total[:, None]
