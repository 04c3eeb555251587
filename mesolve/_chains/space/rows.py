"""Sorting the rows of an array of states."""

import math

import numpy as np

from mesolve._support.arrays import Ints

Extent = tuple[Ints, Ints]
_FOLD = 128  # rows that are compared at once
_LINE = 40  # states in a line that is long enough for vector instructions


def lexicographic(states: Ints) -> Ints:
    """The order that sorts distinct rows."""
    return _order(keys(states))


def by_range(states: Ints, widest_first: bool, bounds: Extent | None = None) -> Ints:
    """A lexicographic order that has the variables in the order of their ranges.

    The widest first keeps jumps near the diagonal, for elimination and for the cache. Otherwise,
    the narrowest that makes long lines for vector instructions is moved to the end.
    """
    return _order(keys(states, True, not widest_first, bounds))


def with_vanishing(states: Ints, phases: Ints, widest_first: bool) -> Ints:
    """As `by_range`. Elimination has vanishing states beside their places; products, after all."""
    own = keys(states, True, not widest_first)
    return np.lexsort((-phases, own) if widest_first else (own, phases))


def _order(keys: Ints) -> Ints:
    """Rows that fill some share of a box need no sort: each counts those before it in a bitmap."""
    size = int(keys.max(initial=0)) // 64 + 1
    if len(keys) < max(size / 2, 1000):
        return np.argsort(keys)
    words, bits = keys >> 6, np.uint64(1) << (keys & 63).view(np.uint64)
    bitmap, order = np.zeros(size, np.uint64), keys
    np.add.at(bitmap, words, bits)
    counts = np.bitwise_count(bitmap)
    ranks = (counts.cumsum(dtype=np.int32) - counts).take(words)
    bits -= np.uint64(1)
    bits &= bitmap.take(words)
    ranks += np.bitwise_count(bits)
    order[ranks] = np.arange(len(keys), dtype=np.int32)
    return order


def keys(
    states: Ints, by_width: bool = False, lines: bool = False, bounds: Extent | None = None
) -> Ints:
    """Numbers that compare as the rows do, perhaps with the columns as in `by_range`."""
    lows, highs = bounds or extent(states)
    widths = [int(high - low) + 1 for low, high in zip(lows, highs, strict=True)]
    columns = np.argsort(-np.array(widths) * by_width, kind="stable").tolist()
    if lines and columns:
        columns.append(columns.pop(max(sum(width >= _LINE for width in widths) - 1, 0)))
    if math.prod(widths) >= 2**63:
        return np.unique(states[:, columns], axis=0, return_inverse=True)[1].ravel()
    strides = np.empty(len(widths), np.int64)
    strides[columns] = [math.prod(widths[c] for c in columns[i + 1 :]) for i in range(len(widths))]
    found: Ints = states @ strides - lows @ strides  # which is right even if the terms wrap round
    return found


def extent(states: Ints) -> Extent:
    """The least and greatest value of each variable."""
    lows = highs = states if len(states) else np.zeros((1, states.shape[1]), np.int64)
    if whole := len(states) // _FOLD * _FOLD:  # NumPy is slow along so short an axis
        folded, width = states[:whole].reshape(whole // _FOLD, -1), states.shape[1]
        lows, highs = (
            np.vstack([own.reshape(_FOLD, width), states[whole:]])
            for own in (folded.min(axis=0), folded.max(axis=0))
        )
    return lows.min(axis=0), highs.max(axis=0)
