"""How a solved distribution falls along each variable, extrapolated beyond its truncation."""

import numpy as np

from mesolve._chains.space.rows import extent
from mesolve._chains.space.search import BINS
from mesolve._support.arrays import Floats, Ints

_BEYOND = 2  # times the range, that the table reaches past each end
# A guess falls by this log over the chain's own range. Else one that is too hopeful in some
# direction would take all the room.
_DISTRUST = 2.0
_EDGE = 3.0  # up to this far above the largest leak, as a log, the truncation bends a profile
_FALL = 0.8  # over the inner half of the rest, for it to be the distribution's own


def slopes_of(states: Ints, logs: Floats | None, edge: float, trusted: bool) -> Floats:
    """The table that a search reads, from the largest weight at each value of each variable.

    ``edge`` is the log of the largest weight that leaves the truncation, or -inf if that reflects.
    A distribution is ``trusted`` once the truncation holds nearly all of it.
    """
    lows, highs = extent(states)
    table = np.empty((len(lows), 3 + BINS))
    for row, column, low, high in zip(table, states.T, lows, highs, strict=True):
        width = -(-(high - low + 1) * (2 * _BEYOND + 1) // BINS)
        first = (BINS - (high - low) // width) // 2
        profile = np.full((high - low) // width + 1, -np.inf)
        if logs is not None:
            np.maximum.at(profile, (column - low) // width, logs)
        seen = np.flatnonzero(profile > -np.inf)
        distrust = 0.0 if trusted else _DISTRUST / max(high - low, 8)
        row[:3], row[3:] = (low - first * width, 1 / width, distrust), np.nan
        if len(seen) > 1:
            profile = np.interp(np.arange(len(profile)), seen, profile[seen])
            slopes = row[3:]
            slopes[first : first + len(profile) - 1] = np.diff(profile)
            _extend(profile, slopes[first:], 1, edge)
            _extend(profile[::-1], slopes[first + len(profile) - 2 :: -1], -1, edge)
            slopes[:] = np.exp(np.clip(slopes / width, -20, 20))
    return table


def _extend(profile: Floats, slopes: Floats, sign: int, edge: float) -> None:
    """Replace the slopes past the peak, from where the edge is felt, by those of a parabola."""
    peak = int(np.argmax(profile))
    last = int(np.flatnonzero(profile[:-1] >= edge + _EDGE).max(initial=0))
    # Towards an edge that absorbs, even a flat profile falls, but not in its inner half.
    if last - peak < 3 or profile[peak] - profile[(peak + last + 1) // 2] < _FALL * (
        edge > -np.inf
    ):
        slopes[peak:] = np.nan
        return
    step = max((last - peak) // 3, 1)
    near, nearer = np.diff(profile[[last - 2 * step, last - step, last]]) / step
    # Tails straighten as they go, so only a part of the curvature is kept.
    bend = min(nearer - near, 0) / step / 2
    slopes[last:] = sign * (nearer + bend * (step + 1 + np.arange(len(slopes) - last)))
