"""Uniformization: a chain in time is a chain of jumps at the ticks of one Poisson clock.

``rates[i, j]`` is the rate from i to j, and ``sinks[i, s]`` that from i into the sink s. All terms
are positive, and the survival is carried as a logarithm.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from mesolve._linalg.graph import Indices
from mesolve._linalg.jit import CHUNK, kernel
from mesolve._linalg.poisson import poisson_weights
from mesolve._support.arrays import Floats, Ints

SMALLEST = 1e-305  # less than this share of the survivors is dropped, as subnormals are slow
_LONGEST_RUN = 1024  # states, so that the runs that add to them find them in the cache


class Jumps(NamedTuple):
    last: Floats  # the law of the survivors of the last jump
    mixed: Floats  # the sum of mix[k] times the probabilities before jump k
    logs: Floats  # the log survival before each jump, and after the last
    shares: Floats  # of the survivors, that each jump sends to each sink


class Uniformized:
    """The chain of jumps at the clock's ``rate``; one costs about ``cost`` updates.

    The matrix is kept as runs along its diagonals, which need no indices and are vectorized.
    They are long if ``layout`` lists the states of a lattice line by line.
    """

    def __init__(self, rates: sparse.csr_array, sinks: Floats, layout: Ints) -> None:
        out = rates.sum(axis=1) + sinks.sum(axis=1)
        self.rate, self._layout = float(out.max(initial=0)) or 1.0, layout
        place = np.empty(len(layout), np.int64)
        place[layout] = np.arange(len(layout))
        matrix = rates.indptr.astype(np.int64), place[rates.indices], rates.data / self.rate
        self._runs = runs, _ = _find_runs(*matrix, layout)
        self._stays = (self.rate - out[layout]) / self.rate
        leavers = np.flatnonzero(sinks.any(axis=1))
        self._sinks = place[leavers], np.ascontiguousarray(sinks[leavers].T / self.rate)
        moves = runs[:, 1].astype(np.int64) - runs[:, 0]
        self._band = -int(moves.min(initial=0)), int(moves.max(initial=0))
        self.cost = (rates.nnz + 2 * len(out)) // 3 + 3 * len(runs) + self._sinks[1].size + 20

    def jump(self, weights: Floats, log_alive: float, mix: Floats) -> Jumps:
        """Make ``len(mix)`` jumps."""
        logs, shares = np.full(len(mix) + 1, -np.inf), np.zeros((len(mix), len(self._sinks[1])))
        logs[0], stride = log_alive, 1 + 8 * CHUNK // self.cost
        chain = self._runs, self._stays, self._band, self._sinks
        law, total = weights[self._layout], np.zeros(len(weights))
        for k in range(0, len(mix), stride):
            _jump(*chain, law, mix[k : k + stride], total, logs[k:], shares[k:])
        last, mixed = np.empty((2, len(law)))
        last[self._layout], mixed[self._layout] = law, total
        return Jumps(last, mixed, logs, shares)

    def advance(self, weights: Floats, span: float) -> tuple[Floats, Floats]:
        """The probabilities of the states and of the sinks after a time ``span``."""
        mix = poisson_weights(self.rate * span, ticks(self.rate * span))
        _, total, logs, shares = self.jump(weights, 0.0, mix)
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
def _find_runs(starts: Ints, ends: Ints, values: Floats, layout: Ints) -> tuple[Indices, Floats]:
    """Rows of (from, to, length, where its values start), and the values."""
    runs, owners = np.empty((len(ends), 4), np.uint32), np.empty(len(ends), np.uint32)
    count = 0
    for i, row in enumerate(layout):
        other, last = starts[layout[i - 1]], starts[layout[i - 1] + 1]
        for entry in range(starts[row], starts[row + 1]):
            owner = count
            for before in range(other, last if i % _LONGEST_RUN and last - other < 64 else 0):
                if ends[before] + 1 == ends[entry]:
                    owner = int(owners[before])
            if owner == count:
                runs[count, 0], runs[count, 1], runs[count, 2] = i, ends[entry], 0
                count += 1
            owners[entry] = owner
            runs[owner, 2] += 1
    packed, filled = np.empty(len(ends)), 0
    for run in range(count):
        runs[run, 3] = filled
        filled += int(runs[run, 2])
    for entry in range(len(ends)):
        run = int(owners[entry])
        packed[runs[run, 3] + ends[entry] - runs[run, 1]] = values[entry]
    return runs[:count].copy(), packed


@kernel
def _jump(
    matrix: tuple[Indices, Floats],
    stays: Floats,
    band: tuple[int, int],
    sinks: tuple[Ints, Floats],
    weights: Floats,
    mix: Floats,
    total: Floats,
    logs: Floats,
    shares: Floats,
) -> None:
    (runs, moves), (leavers, chances) = matrix, sinks
    law, moved = weights, np.zeros(len(weights))
    low, high, alive = 0, len(law), law.sum()
    for k in range(len(mix)):
        if alive == 0:
            break
        # Only the stretch that holds probability is touched.
        while low < high and law[low] == 0:
            low += 1
        while low < high and law[high - 1] == 0:
            high -= 1
        for run in range(len(runs)):
            source, end = np.uint64(runs[run, 0]), np.uint64(runs[run, 1])
            length, first = np.uint64(runs[run, 2]), np.uint64(runs[run, 3])
            if length == 1:
                moved[end] += moves[first] * law[source]
            elif source < high and source + length > low:
                for i in range(length):
                    moved[end + i] += moves[first + i] * law[source + i]
        scale, ended = 1 / alive, 0.0
        for sink in range(len(chances)):
            share = 0.0
            for row, state in enumerate(leavers):
                share += law[state] * chances[sink, row]
            shares[k, sink] = share * scale
            ended += share * scale
        low, high = max(low - band[0], 0), min(high + band[1], len(law))
        factor = mix[k] * math.exp(logs[k]) * scale
        for i in range(np.uint64(low), np.uint64(high if factor > SMALLEST else 0)):
            total[i] += factor * law[i]
        for i in range(np.uint64(low), np.uint64(high)):
            value = (moved[i] + stays[i] * law[i]) * scale
            law[i], moved[i] = (value if value > SMALLEST else 0.0), 0.0
        # A slow loss is known better from what ends than from what is left. What is left is
        # summed now and then, so that rounding does not add up.
        alive = law[low:high].sum() if ended > 0.5 or k % 16 == 15 else 1 - ended
        logs[k + 1] = logs[k] + (np.log(alive) if ended > 0.5 else math.log1p(-ended))
