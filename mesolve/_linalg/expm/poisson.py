"""Poisson probabilities for uniformization, and the one rule for where they are cut off."""

import math

import numpy as np
from scipy import special

from mesolve._linalg.jit import kernel
from mesolve._support.arrays import Floats

_SMALLEST = 1e-305  # above the subnormal floats, which are slow


def ticks(mean: float, loss: float = 1e-20) -> int:
    """A count that a Poisson variable passes with a probability below ``loss``."""
    depth = -math.log(loss)
    count = mean + depth + math.sqrt(2 * mean * depth)  # Bernstein's inequality
    for _ in range(3 * (0 < mean < 1e6)):  # Newton's steps down to Chernoff's
        slope = math.log(count) - math.log(mean)
        count = (depth + count - mean) / slope
    return int(count) + 1


def trimmed_weights(mean: float, loss: float) -> Floats:
    """The probabilities of 0, 1, ..., with up to ``loss`` / 2 left out of each tail.

    They are products of ratios from the mode, which keeps them accurate at any mean.
    """
    mode, last = int(mean), ticks(mean, max(loss * 1e-17, 1e-320))
    below = np.cumprod(np.arange(mode, 0, -1) / mean)[::-1]
    weights = np.concatenate([below, [1.0], np.cumprod(mean / np.arange(mode + 1, last + 1))])
    weights /= weights.sum()
    weights[np.cumsum(weights) <= loss / 2] = 0
    return weights[: np.count_nonzero(np.cumsum(weights[::-1]) > loss / 2)]


def log_mixture(logs: Floats, means: Floats) -> Floats:
    """The logarithm of E[exp(logs[N])], for a Poisson N of each mean; ``logs`` are at most 0."""
    values = _mixture(np.exp(logs), means)
    result = np.log(np.maximum(values, _SMALLEST))
    if len(faint := np.flatnonzero(values < 1e-250)):
        counts = np.flatnonzero(logs > -np.inf)
        terms = logs[counts] - special.gammaln(counts + 1)
        for i in faint:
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
            if weight < 1e-18 * total + _SMALLEST:
                break
        weight = 1.0
        for k in range(mode, 0, -1):
            weight *= k / mean
            norm, total = norm + weight, total + weight * values[k - 1]
            if weight < 1e-18 * total + _SMALLEST:
                break
        result[i] = total / norm
    return result
