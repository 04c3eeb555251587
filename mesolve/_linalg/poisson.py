"""Poisson probabilities for uniformization."""

import math

import numpy as np

from mesolve._support.arrays import Floats


def poisson_weights(mean: float, last: int) -> Floats:
    """The probabilities of 0 to ``last``, beyond which nothing is to be left.

    They are products of ratios from the mode, which keeps them accurate at any mean.
    """
    mode = int(mean)
    below = np.cumprod(np.arange(mode, 0, -1) / mean)[::-1]
    weights = np.concatenate([below, [1.0], np.cumprod(mean / np.arange(mode + 1, last + 1))])
    weights /= weights.sum()
    return weights


def trimmed_weights(mean: float, loss: float) -> Floats:
    """The probabilities of 0, 1, ..., with up to ``loss`` / 2 left out of each tail."""
    depth = math.log(1e17) - math.log(loss)
    # Bernstein's inequality
    weights = poisson_weights(mean, int(mean + depth + math.sqrt(2 * mean * depth)))
    weights[np.cumsum(weights) <= loss / 2] = 0
    return weights[: np.count_nonzero(np.cumsum(weights[::-1]) > loss / 2)]
