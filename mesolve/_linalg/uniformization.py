"""Uniformization: a chain in time is a chain of jumps at the ticks of one Poisson clock.

``rates[i, j]`` is the rate from i to j, and ``sinks[i, s]`` that from i into the sink s. All terms
are positive, and the survival is carried as a logarithm.
"""

import math

import numpy as np
from scipy import sparse, special

from mesolve._linalg.gth import Indices
from mesolve._linalg.jit import CHUNK, kernel
from mesolve._support.arrays import Floats, Ints

SMALLEST = 1e-305  # less than this share of the survivors is dropped, as subnormals are slow


class Uniformized:
    """The chain of jumps at the clock's ``rate``; one costs about ``cost`` updates."""

    def __init__(self, rates: sparse.csr_array, sinks: Floats) -> None:
        out = rates.sum(axis=1) + sinks.sum(axis=1)
        self.rate = float(out.max(initial=0)) or 1.0
        self.cost = rates.nnz + 2 * len(out) + 20
        into = rates.tocsc()
        self._into = into.indptr.astype(np.uint32), into.indices.astype(np.uint32)
        self._chances = into.data / self.rate, (self.rate - out) / self.rate
        self._leavers = np.flatnonzero(sinks.any(axis=1))
        self._sinks = np.ascontiguousarray(sinks[self._leavers] / self.rate)
        moves = np.repeat(np.arange(len(out)), np.diff(into.indptr)) - into.indices
        self._band = -int(moves.min(initial=0)), int(moves.max(initial=0))

    def jump(
        self, weights: Floats, log_alive: float, mix: Floats, total: Floats
    ) -> tuple[Floats, Floats]:
        """Make ``len(mix)`` jumps in place, adding ``mix[k]`` times the law before jump k to total.

        Returns the log survival before each jump and after the last, and the share of the
        survivors that each jump sends to each sink.
        """
        logs, shares = np.full(len(mix) + 1, -np.inf), np.zeros((len(mix), self._sinks.shape[1]))
        logs[0], stride = log_alive, 1 + 8 * CHUNK // self.cost
        chain = self._into, self._chances, self._band, self._leavers, self._sinks
        for k in range(0, len(mix), stride):
            _jump(*chain, weights, mix[k : k + stride], total, logs[k:], shares[k:])
        return logs, shares

    def advance(self, weights: Floats, span: float) -> tuple[Floats, Floats]:
        """The probabilities of the states and of the sinks after a time ``span``."""
        mean = self.rate * span
        counts, mode = np.arange(1, ticks(mean) + 1), int(mean)
        below, above = np.cumprod(counts[:mode][::-1] / mean), np.cumprod(mean / counts[mode:])
        mix = np.concatenate([below[::-1], [1.0], above])
        mix /= mix.sum()
        total = np.zeros(len(weights))
        logs, shares = self.jump(weights.copy(), 0.0, mix, total)
        later = np.append(np.cumsum(mix[::-1])[-2::-1], 0.0)
        return total, (np.exp(logs[:-1]) * later) @ shares


def ticks(mean: float) -> int:
    """A count that a Poisson variable passes with probability below 1e-20."""
    return int(mean + 9.6 * math.sqrt(mean) + 8 + 14 * min(mean, 1.0) ** 0.25)


def log_mixture(logs: Floats, means: Floats) -> Floats:
    """The logarithm of E[exp(logs[N])], for a Poisson N of each mean; ``logs`` are at most 0."""
    values = _mixture(np.exp(logs), means)
    result = np.log(np.maximum(values, SMALLEST))
    counts = np.flatnonzero(logs > -np.inf)
    terms = logs[counts] - special.gammaln(counts + 1)
    for i in np.flatnonzero(values < 1e-250):
        result[i] = np.logaddexp.reduce(terms + special.xlogy(counts, means[i])) - means[i]
    return result


@kernel
def _mixture(values: Floats, means: Floats) -> Floats:
    result = np.empty(len(means))
    for i, mean in enumerate(means):
        mode = min(int(mean), len(values) - 1)
        norm, total, weight = 1.0, values[mode], 1.0
        for k in range(mode + 1, len(values)):
            weight *= mean / k
            norm, total = norm + weight, total + weight * values[k]
            if weight < 1e-18 * total + SMALLEST:
                break
        weight = 1.0
        for k in range(mode, 0, -1):
            weight *= k / mean
            norm, total = norm + weight, total + weight * values[k - 1]
            if weight < 1e-18 * total + SMALLEST:
                break
        result[i] = total / norm
    return result


@kernel
def _jump(
    into: tuple[Indices, Indices],
    chances: tuple[Floats, Floats],
    band: tuple[int, int],
    leavers: Ints,
    sinks: Floats,
    weights: Floats,
    mix: Floats,
    total: Floats,
    logs: Floats,
    shares: Floats,
) -> None:
    (starts, sources), (moves, stays) = into, chances
    old, new = weights.copy(), np.zeros(len(weights))
    low, high, alive = 0, len(weights), weights.sum()
    for k in range(len(mix)):
        if alive == 0:
            break
        # Only the stretch that holds probability is touched, and zeros are kept outside it.
        while old[low] == 0:
            new[low] = 0.0
            low += 1
        while old[high - 1] == 0:
            high -= 1
            new[high] = 0.0
        low, high = max(low - band[0], 0), min(high + band[1], len(old))
        scale, ended = 1 / alive, 0.0
        for sink in range(sinks.shape[1]):
            share = 0.0
            for row in range(len(leavers)):
                share += old[leavers[row]] * sinks[row, sink]
            shares[k, sink] = share * scale
            ended += share * scale
        factor = mix[k] * math.exp(logs[k]) * scale
        if factor > 0:
            for i in range(np.uint64(low), np.uint64(high)):
                total[i] += factor * old[i]
        alive, entry = 0.0, np.uint64(starts[low])
        for i in range(np.uint64(low), np.uint64(high)):
            value, end = stays[i] * old[i], starts[i + np.uint64(1)]
            while entry < end:
                value += moves[entry] * old[sources[entry]]
                entry += np.uint64(1)
            new[i] = value * scale if value > SMALLEST else 0.0
            alive += new[i]
        # A slow loss is known better from what ends than from what is left.
        logs[k + 1] = logs[k] + (math.log1p(-ended) if ended < 0.5 else np.log(alive))
        old, new = new, old
    for i in range(len(old)):
        weights[i] = old[i]
