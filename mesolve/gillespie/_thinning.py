"""Exact waits under rates that vary in time, by Lewis and Shedler's thinning.

On a stretch of time, jumps are proposed at a constant rate, a proven ceiling on the total. Each is
made with the chance total / ceiling. Any stretch gives the same distribution, so its length is
chosen only for speed.
"""

import numpy as np

from mesolve._linalg.jit import inline
from mesolve.gillespie._random import Words, exponential

LATEST = float(np.finfo(np.float64).max)  # a run that gets this far never jumps again
_MOST = 4.0  # proposals expected in a stretch: with more, its ceiling may be loose


@inline
def stretch(t: float, span: float) -> tuple[float, float]:
    """The last time of the stretch that begins at ``t``, and the first time after it."""
    end = min(max(t + span, np.nextafter(t, np.inf)), LATEST)
    return np.nextafter(end, 0.0), end


@inline
def propose(
    rng: Words, t: float, last: float, end: float, ceiling: float, doubtful: bool
) -> tuple[float, float, float]:
    """When to look next; the ceiling there, or 0 if no jump is proposed; and the next span.

    Where it is ``doubtful`` that the rates are valid, more is proposed, so that they are looked at.
    """
    length = end - t
    if ceiling * length > _MOST and last > t:
        return t, 0.0, length / 2
    span = 2 * length if ceiling * length < _MOST / 2 else length
    ceiling += 1 / length if doubtful else 0.0
    if ceiling == np.inf:  # at this one float: its rates are looked at, and then it is passed
        return end, ceiling, span
    later = t + exponential(rng) / ceiling
    if later < end:
        return later, ceiling, span
    return end if end < LATEST else np.inf, 0.0, span
