"""Sorting and finding the rows of an array of states."""

import math

import numpy as np

from mesolve._support.arrays import Ints


def lexicographic(states: Ints) -> Ints:
    """The order that sorts distinct rows."""
    keys = _keys(states)
    if keys.max(initial=0) > 4 * len(keys):
        return np.argsort(keys)
    places = np.full(keys.max(initial=0) + 1, -1)  # rows that fill their box need no comparing
    places[keys] = np.arange(len(keys))
    order: Ints = places[places >= 0]
    return order


def lines(states: Ints) -> Ints:
    """An order that lists the states line by line, along the variable with the widest range."""
    return lexicographic(states[:, np.argsort([np.ptp(column) for column in states.T])])


def find(wanted: Ints, states: Ints) -> Ints:
    """The place of each wanted row among the distinct ``states``, or -1."""
    keys, sought = np.split(_keys(np.concatenate([states, wanted])), [len(states)])
    order = np.argsort(keys)
    places = order[np.searchsorted(keys, sought, sorter=order).clip(max=len(keys) - 1)]
    return np.where(keys[places] == sought, places, -1)


def _keys(states: Ints) -> Ints:
    """Numbers that compare as the rows do."""
    ranges = [(int(column.min(initial=0)), int(column.max(initial=0))) for column in states.T]
    if math.prod(high - low + 1 for low, high in ranges) >= 2**63:
        return np.unique(states, axis=0, return_inverse=True)[1].ravel()
    keys = np.zeros(len(states), np.int64)
    for column, (low, high) in zip(states.T, ranges, strict=True):
        keys *= high - low + 1
        keys += column - low
    return keys
