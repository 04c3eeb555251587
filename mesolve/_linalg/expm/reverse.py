"""Uniformization forward, for readings of the distribution, and backward, for their derivatives.

If L depends on the distributions x_k after each tick, and g_k is its derivative by x_k, then its
derivative by the chance of a jump from i to j is the sum of x_k[i] (g_{k+1}[j] - g_{k+1}[i]). So
one backward pass serves for every jump. Each kernel works on floats, or, unless ``wide`` is None,
on the numbers of `_linalg.wide`, which cannot underflow.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln, xlogy

from mesolve._linalg.graph import Indices
from mesolve._linalg.jit import borrowing, inline
from mesolve._linalg.wide import Wide, add, divide, multiply, widened
from mesolve._support.arrays import Floats, Ints

Numbers = NDArray[Any]
DEEPEST = 620.0  # as a log: below this, floats may have lost terms that matter
_STORED = 2**21  # numbers of the forward pass that are held at once; the rest are made again
_NO_EFFECT = 1e-30  # on L, of all the probability in a state


class Jumps(NamedTuple):
    """The first ``timed`` have rates. The rest leave vanishing states, in the order of the flow."""

    sources: Indices
    ends: Indices
    values: Numbers
    timed: int


class Readout(NamedTuple):
    """Each entry adds a state's probability, times a weight of at most 1, to a column."""

    states: Indices
    columns: Indices
    weights: Numbers


class Reading(NamedTuple):
    """Columns of a readout at times, their logs, and the derivative of L by each log."""

    columns: Ints
    times: Floats
    logs: Floats
    pulls: Floats


class Ticking:
    """A chain from ``start`` until ``horizon``. Readings are right to exp(-depth), absolutely.

    Only the states that ``last`` keep what they hold. ``spent`` has the log of the time in each.
    """

    def __init__(
        self, jumps: Jumps, last: Floats, start: int, readout: Readout, horizon: float, depth: float
    ) -> None:
        timed, size = slice(jumps.timed), len(last)
        out = np.bincount(jumps.sources[timed], jumps.values[timed], size)
        self._rate, self._depth = float(out.max()) or 1.0, depth
        self._wide = True if depth > DEEPEST else None
        chances, mean = jumps.values.copy(), self._rate * horizon
        chances[timed] /= self._rate
        self._jumps, self._stays = jumps._replace(values=self._of(chances)), 1 - out / self._rate
        self._stays = self._of(self._stays * last)
        self._readout = readout._replace(weights=self._of(readout.weights))
        self._count = count = last_tick(mean, depth) + 2
        self._table = self._zeros(int(readout.columns.max()) + 1, count)
        length = min(max(_STORED // size, math.isqrt(count)), count)
        self._block = np.empty((length + 1, size), self._stays.dtype)
        counts = np.arange(count)[::-1]
        tails = np.logaddexp.accumulate(xlogy(counts, mean) - gammaln(counts + 1) - mean)
        self._tails = self._exp(tails[::-1])
        self._firsts, spent = [self._of(1.0 * (np.arange(size) == start))], self._zeros(size)
        for first in range(0, count, len(self._block) - 1):
            self._firsts.append(self._run(first, self._table, spent).copy())
        self.spent = self._log(spent) - math.log(self._rate)

    def read(self, columns: Ints, times: Floats) -> Floats:
        """Their logs. Equal times cost least if they stand together."""
        values = self._zeros(len(times))
        self._mix(columns, times, self._table, values, False)
        return self._log(values)

    def slopes(self, readings: list[Reading]) -> tuple[Floats, Floats]:
        """The derivatives of L by each timed jump's rate, and by each weight of the readout."""
        columns, times, logs, pulls = map(np.concatenate, zip(*readings, strict=True))
        if not self._wide:
            used = pulls != 0
            return self._back(columns[used], times[used], pulls[used] * np.exp(-logs[used]))
        by_rate, by_weight = np.zeros(self._jumps.timed), np.zeros(len(self._readout.states))
        for sign in (1, -1):  # wide numbers have none
            if (used := sign * pulls > 0).any():
                sizes = self._exp(np.log(sign * pulls[used]) - logs[used])
                found = self._back(columns[used], times[used], sizes)
                by_rate, by_weight = by_rate + sign * found[0], by_weight + sign * found[1]
        return by_rate, by_weight

    def _back(self, columns: Ints, times: Floats, pulls: Numbers) -> tuple[Floats, Floats]:
        jumps, size, length = self._jumps, len(self._stays), len(self._block) - 1
        table, later = self._zeros(*self._table.shape), self._zeros(2, size)
        self._mix(columns, times, table, pulls, True)
        sums = self._zeros(jumps.timed), self._zeros(size), self._zeros(len(self._readout.states))
        for first in range(0, self._count, length)[::-1]:
            if first != self._held:
                self._run(first, self._zeros(0, 0), self._zeros(size))
            block = self._block[: min(length, self._count - first)]
            _backward(
                jumps, self._stays, self._readout, block, first, table, later, sums, self._wide
            )
        gains, stays, by_weight = (Wide.unpacked(s).floats if self._wide else s for s in sums)
        return (gains - stays[jumps.sources[: jumps.timed]]) / self._rate, by_weight

    def _run(self, first: int, table: Numbers, spent: Numbers) -> Numbers:
        """Fill the block from this tick on, and give the distribution after it."""
        block, self._held = self._block[: self._count - first + 1], first
        block[0] = self._firsts[first // (len(self._block) - 1)]
        least = math.exp(-min(self._depth, DEEPEST) - 20)  # subnormal floats are slow
        given = self._jumps, self._stays, self._readout, block, first
        _forward(*given, table, self._tails, spent, least, self._wide)
        return np.asarray(block[-1])

    def _mix(self, columns: Ints, times: Floats, table: Numbers, own: Numbers, back: bool) -> None:
        weights = np.empty(self._count, table.dtype)
        _mix(columns, self._rate * times, self._depth, table, own, weights, back, self._wide)

    def _of(self, values: Floats) -> Numbers:
        return Wide(values).packed if self._wide else values

    def _zeros(self, *shape: int) -> Numbers:
        return np.full(shape, self._of(np.zeros(1))[0])

    def _exp(self, logs: Floats) -> Numbers:
        return from_logs(logs).packed if self._wide else np.exp(logs)

    def _log(self, values: Numbers) -> Floats:
        return (Wide.unpacked(values) if self._wide else Wide(values)).log


def from_logs(logs: Floats) -> Wide:
    powers = np.rint(np.where(logs > -np.inf, logs, 0) / math.log(2))
    return Wide(np.exp(logs - powers * math.log(2)), powers.astype(np.int64))


def last_tick(mean: float, depth: float) -> int:
    """A count that a Poisson variable passes with a probability below exp(-depth), by Bernstein."""
    return int(mean + depth / 3 + math.sqrt(depth * (depth / 9 + 2 * mean)))


@inline
def _number(value: float, wide: bool | None) -> Any:
    if wide is None:
        return value
    return widened(value)


@inline
def _times(a: Any, b: Any, wide: bool | None) -> Any:
    if wide is None:
        return a * b
    return multiply(a, b)


@inline
def _over(a: Any, b: Any, wide: bool | None) -> Any:
    if wide is None:
        return a / b
    return divide(a, b)


@inline
def _fused(a: Any, b: Any, c: Any, wide: bool | None) -> Any:
    if wide is None:
        return a * b + c
    return add(multiply(a, b), c)


@inline
def _flushed(a: Any, least: float, wide: bool | None) -> Any:
    if wide is None:
        return a if abs(a) > least else 0.0
    return a


@borrowing
def _forward(
    jumps: Jumps,
    stays: Numbers,
    readout: Readout,
    block: Numbers,
    first: int,
    table: Numbers,
    tails: Numbers,
    spent: Numbers,
    least: float,
    wide: bool | None,
) -> None:
    (sources, ends, chances, timed), (states, columns, weights) = jumps, readout
    for row in range(len(block) - 1):
        x, y, k = block[row], block[row + 1], first + row
        tail = tails[k]
        for i in range(len(x)):
            x[i] = _flushed(x[i], least, wide)
            y[i], spent[i] = _times(x[i], stays[i], wide), _fused(x[i], tail, spent[i], wide)
        for e in range(np.uint64(timed)):
            y[ends[e]] = _fused(x[sources[e]], chances[e], y[ends[e]], wide)
        for e in range(np.uint64(timed), np.uint64(len(ends))):
            y[ends[e]] = _fused(_flushed(y[sources[e]], least, wide), chances[e], y[ends[e]], wide)
        for r in range(len(states) if len(table) else 0):
            table[columns[r], k] = _fused(x[states[r]], weights[r], table[columns[r], k], wide)


@borrowing
def _backward(
    jumps: Jumps,
    stays: Numbers,
    readout: Readout,
    block: Numbers,
    first: int,
    table: Numbers,
    later: Numbers,
    sums: tuple[Numbers, Numbers, Numbers],
    wide: bool | None,
) -> None:
    """The two rows of ``later`` take turns to hold g."""
    (sources, ends, chances, timed), (states, columns, weights) = jumps, readout
    gains, losses, by_weight = sums
    for row in range(len(block) - 1, -1, -1):
        x, k = block[row], first + row
        g, h = later[k % 2], later[1 - k % 2]
        for e in range(len(ends) - 1, timed - 1, -1):
            onward = _flushed(g[ends[e]], _NO_EFFECT, wide)
            g[sources[e]] = _fused(onward, chances[e], g[sources[e]], wide)
        for i in range(len(x)):
            g[i] = _flushed(g[i], _NO_EFFECT, wide)
            h[i], losses[i] = _times(g[i], stays[i], wide), _fused(x[i], g[i], losses[i], wide)
        for e in range(np.uint64(timed)):
            source, onward = sources[e], g[ends[e]]
            gains[e] = _fused(x[source], onward, gains[e], wide)
            h[source] = _fused(onward, chances[e], h[source], wide)
        for r in range(len(states)):
            pull = table[columns[r], k]
            h[states[r]] = _fused(pull, weights[r], h[states[r]], wide)
            by_weight[r] = _fused(pull, x[states[r]], by_weight[r], wide)


@borrowing
def _mix(
    columns: Ints,
    means: Floats,
    depth: float,
    table: Numbers,
    values: Numbers,
    weights: Numbers,
    back: bool,
    wide: bool | None,
) -> None:
    """Each value is a row of the table, averaged over a Poisson count; or the transpose of that."""
    one, low, high = _number(1.0, wide), 0, 0
    total = one
    for i in range(len(means)):
        if not i or means[i] != means[i - 1]:
            mean, mode = means[i], int(means[i])
            low = max(int(mean - math.sqrt(2 * mean * depth)), 0)
            high = int(mean + depth / 3 + math.sqrt(depth * (depth / 9 + 2 * mean))) + 1
            weights[mode] = total = weight = one
            for k in range(mode + 1, high):
                weight = _times(weight, _number(mean / k, wide), wide)
                weights[k], total = weight, _fused(weight, one, total, wide)
            weight = one
            for k in range(mode, low, -1):
                weight = _times(weight, _number(k / mean, wide), wide)
                weights[k - 1], total = weight, _fused(weight, one, total, wide)
        row, part = table[columns[i], low:high], weights[low:high]
        if back:
            value = _over(values[i], total, wide)
            for k in range(len(row)):
                row[k] = _fused(value, part[k], row[k], wide)
        else:
            value = values[i]
            for k in range(len(row)):
                value = _fused(row[k], part[k], value, wide)
            values[i] = _over(value, total, wide)
