"""Sorting the rows of an array of states."""

import math

import numpy as np

from mesolve._support.arrays import Ints


def lexicographic(states: Ints) -> Ints:
    """The order that sorts distinct rows."""
    return _order(keys(states))


def by_range(states: Ints, widest_first: bool) -> Ints:
    """A lexicographic order that has the variables in the order of their ranges.

    The widest first keeps jumps near the diagonal, for elimination. Moving it to the end lists the
    states in long lines, for vector instructions.
    """
    return _order(keys(states, True, not widest_first))


def with_vanishing(states: Ints, phases: Ints, widest_first: bool) -> Ints:
    """As `by_range`. Elimination has vanishing states beside their places; products, after all."""
    own = keys(states, True, not widest_first)
    return np.lexsort((-phases, own) if widest_first else (own, phases))


def _order(keys: Ints) -> Ints:
    if keys.max(initial=0) > 8 * len(keys):
        return np.argsort(keys)
    places = np.full(keys.max(initial=0) + 1, -1, np.int32)  # rows that fill a box need no sort
    places[keys] = np.arange(len(keys), dtype=np.int32)
    return places[places >= 0].astype(np.int64)


def keys(states: Ints, by_width: bool = False, lines: bool = False) -> Ints:
    """Numbers that compare as the rows do, perhaps with the columns as in `by_range`."""
    lows, highs = extent(states)
    widths = [int(high - low) + 1 for low, high in zip(lows, highs, strict=True)]
    columns = np.roll(np.argsort(-np.array(widths) * by_width, kind="stable"), -int(lines))
    if math.prod(widths) >= 2**63:
        return np.unique(states[:, columns], axis=0, return_inverse=True)[1].ravel()
    strides = np.empty(len(widths), np.int64)
    strides[columns] = [math.prod(widths[c] for c in columns[i + 1 :]) for i in range(len(widths))]
    found: Ints = states @ strides - lows @ strides  # which is right even if the terms wrap round
    return found


def extent(states: Ints) -> tuple[Ints, Ints]:
    """The least and greatest value of each variable; NumPy is slow along so short an axis."""
    columns = (states if len(states) else np.zeros((1, states.shape[1]), np.int64)).T
    return np.array([c.min() for c in columns]), np.array([c.max() for c in columns])
