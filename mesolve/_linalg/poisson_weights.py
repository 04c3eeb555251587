"""Poisson probabilities for uniformization."""

import math

import numpy as np

from mesolve._support.arrays import Floats


def poisson_weights(mean: float, loss: float) -> Floats:
    """The probabilities of 0, 1, ..., with up to ``loss`` / 2 left out of each tail.

    They are products of ratios from the mode, which keeps them accurate at any mean.
    """
    depth = math.log(1e17) - math.log(loss)
    last = int(mean + depth + math.sqrt(2 * mean * depth))  # Bernstein's inequality
    mode = int(mean)
    below = np.cumprod(np.arange(mode, 0, -1) / mean)[::-1]
    weights = np.concatenate([below, [1.0], np.cumprod(mean / np.arange(mode + 1, last + 1))])
    weights /= weights.sum()
    weights[np.cumsum(weights) <= loss / 2] = 0
    return weights[: np.count_nonzero(np.cumsum(weights[::-1]) > loss / 2)]
