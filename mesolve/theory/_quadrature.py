"""Many integrals over all time at once, each with one peak of unknown place and width."""

from collections.abc import Callable

import numpy as np

from mesolve._support.arrays import Floats

Integrand = Callable[[Floats, Floats], Floats]

_SPAN = 80.0  # the first search covers this far in log time, to either side
_DEPTH = 40.0  # an integrand is negligible this far below its peak, in its logarithm
_CHUNK = 1024


def integrate_over_time(integrand: Integrand, log_envelope: Integrand, points: Floats) -> Floats:
    """The integral of ``integrand(point, t)`` over t > 0, for times of order 1.

    The envelope bounds the integrand and has one peak. A search closes in on it; there the
    trapezoidal rule in log time converges geometrically.
    """
    flat, sums = points.reshape(-1, 1), np.empty(points.size)
    for first in range(0, len(flat), _CHUNK):
        chunk = flat[first : first + _CHUNK]
        low, high = np.full(len(chunk), -_SPAN), np.full(len(chunk), _SPAN)
        for _ in range(4):
            nodes, step = np.linspace(low, high, 24, axis=1, retstep=True)
            heights = log_envelope(chunk, np.exp(nodes)) + nodes
            kept = heights >= heights.max(axis=1, keepdims=True) - _DEPTH
            low = nodes.min(axis=1, where=kept, initial=np.inf) - step
            high = nodes.max(axis=1, where=kept, initial=-np.inf) + step
        nodes, step = np.linspace(low, high, 256, axis=1, retstep=True)
        times = np.exp(nodes)
        sums[first : first + _CHUNK] = (integrand(chunk, times) * times).sum(axis=1) * step
    return sums.reshape(points.shape)
