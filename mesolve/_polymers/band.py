"""The joint law in time, held only where it carries probability: a band of lengths for each cap."""

from typing import NamedTuple

import numpy as np

from mesolve._linalg.jit import kernel
from mesolve._polymers.elimination import Rates, magnitude, staying
from mesolve._support.arrays import Floats, Ints
from mesolve._support.budget import Budget

LOW, HIGH, AT = range(3)


class Band(NamedTuple):
    """Cap x has the lengths ``rows[x, LOW] <= L < rows[x, HIGH]``, from ``values[rows[x, AT]]``."""

    rows: Ints
    values: Floats

    @classmethod
    def of(cls, states: Ints, weights: Floats, budget: Budget) -> "Band":
        lengths, caps = states.T
        budget.check_memory(32.0 * caps.max(initial=0), "the start")
        rows = np.zeros((caps.max(initial=0) + 1, 3), np.int64)
        np.maximum.at(rows[:, HIGH], caps, lengths + 1)
        rows[:, LOW] = rows[:, HIGH]
        np.minimum.at(rows[:, LOW], caps, lengths)
        widths = rows[:, HIGH] - rows[:, LOW]
        rows[:, AT] = np.cumsum(widths) - widths
        budget.check_memory(8.0 * widths.sum(), "the start")
        values = np.zeros(widths.sum(), weights.dtype)
        values[rows[caps, AT] + lengths - rows[caps, LOW]] = weights
        return cls(rows, values)

    @property
    def size(self) -> int:
        """The states, counting each row as the 64 that take as long as its bookkeeping."""
        return int((self.rows[:, HIGH] - self.rows[:, LOW] + 64).sum())

    @property
    def mass(self) -> float:
        return float(sum(self.values[at : at + end - low].sum() for low, end, at in self.rows).real)

    def table(self) -> tuple[Ints, Floats]:
        """The states, as (length, cap), and their values."""
        widths = self.rows[:, HIGH] - self.rows[:, LOW]
        caps = np.repeat(np.arange(len(widths)), widths)
        within = np.arange(len(caps)) - (np.cumsum(widths) - widths)[caps]
        states = np.column_stack([self.rows[caps, LOW] + within, caps])
        return states, self.values[self.rows[caps, AT] + within]


@kernel
def advance(
    steps: Rates, top: int, source: Band, weights: Floats, state: Band, allowance: float
) -> tuple[Band, float]:
    """For each weight, state <- P state + weight * source, where P jumps with chances ``steps``.

    A step drops up to ``allowance`` from the ends of the rows, and any cap above ``top``.
    Returns the new state, which may reuse the old one's memory, and the probability dropped.
    """
    growth, unbinding, hydrolysis, random, shrinkage, rescue = steps
    old, before = state
    after, dropped = np.empty(0, before.dtype), 0.0
    for weight in weights:
        new = _widened(steps, old, source.rows[: len(source.rows) if weight else 0])
        if len(after) < new[0, AT] + new[0, HIGH] - new[0, LOW]:
            after = np.empty(2 * (new[0, AT] + new[0, HIGH] - new[0, LOW]), before.dtype)
        # One running sum for each length holds all the caps that random hydrolysis can bring here.
        span = np.array([new[0, LOW], new[0, HIGH], 0])
        for x in range(len(old) if random else 0):
            _cover(span, old[x], 0)
        running = np.zeros(span[HIGH] - span[LOW] if random else 0, before.dtype)
        for x in range(len(new) - 1, -1 if shrinkage.real < np.inf else 0, -1):
            row = new[x]
            after[row[AT] : row[AT] + row[HIGH] - row[LOW]] = 0.0
            if x < len(old):
                capped = growth + unbinding + hydrolysis + random * (x - 1)
                leave = capped if x else shrinkage + rescue
                _add(after, row, before, old[x], 0, staying(leave))
            if 0 < x <= len(old):
                _add(after, row, before, old[x - 1], 1, growth if x > 1 else rescue)
            if x == 0:
                _add(after, row, before, old[0], -1, shrinkage)
            if x + 1 < len(old):
                _add(after, row, before, old[x + 1], -1, unbinding)
                _add(after, row, before, old[x + 1], 0, hydrolysis)
            if x + 2 < len(old) and random:
                _add(running, span, before, old[x + 2], 0, 1.0)
                _add(after, row, running, span, 0, random)
            if x < len(source.rows):
                _add(after, row, source.values, source.rows[x], 0, weight)
            dropped += _trim(after, row, allowance / (2 * len(new)) if x <= top else np.inf)
        count = len(new)
        while count > 1 and new[count - 1, LOW] == new[count - 1, HIGH]:
            count -= 1
        old, before, after = new[:count], after, before
    return Band(old, before), dropped


@kernel
def _widened(steps: Rates, old: Ints, source: Ints) -> Ints:
    """The rows that one step can fill, laid out from the top cap down."""
    new = np.zeros((max(len(old) + 1, len(source)), 3), np.int64)
    above, at = np.zeros(3, np.int64), 0
    for x in range(len(new) - 1, -1, -1):
        row = new[x]
        if x or steps.shrinkage.real < np.inf:
            for y, shift in ((x, 0), (x - 1, 1) if x else (0, -1), (x + 1, -1), (x + 1, 0)):
                if y < len(old) and (y or not x or steps.rescue):
                    _cover(row, old[y], shift)
            if x + 2 < len(old) and steps.random:
                _cover(above, old[x + 2], 0)
                _cover(row, above, 0)
            if x < len(source):
                _cover(row, source[x], 0)
            row[LOW] = min(max(row[LOW], x, 1), row[HIGH])  # length 0 is the end
        row[AT] = at
        at += row[HIGH] - row[LOW]
    return new


@kernel
def _cover(row: Ints, other: Ints, shift: int) -> None:
    if other[LOW] < other[HIGH]:
        empty = row[LOW] == row[HIGH]
        row[LOW] = other[LOW] + shift if empty else min(row[LOW], other[LOW] + shift)
        row[HIGH] = other[HIGH] + shift if empty else max(row[HIGH], other[HIGH] + shift)


@kernel
def _add(out: Floats, row: Ints, values: Floats, other: Ints, shift: int, factor: float) -> None:
    """out[L] += factor * values[L - shift], where both rows have a place."""
    low, high = max(row[LOW], other[LOW] + shift), min(row[HIGH], other[HIGH] + shift)
    if factor and low < high:
        # Unsigned indices cannot wrap around, which lets the loop be vectorized.
        to, at = (
            np.uint64(row[AT] + low - row[LOW]),
            np.uint64(other[AT] + low - shift - other[LOW]),
        )
        for i in range(np.uint64(high - low)):
            out[to + i] += factor * values[at + i]


@kernel
def _trim(values: Floats, row: Ints, allowance: float) -> float:
    """Drop up to ``allowance`` from each end of a row."""
    head = tail = 0.0
    while row[LOW] < row[HIGH] and head + magnitude(values[row[AT]]) <= allowance:
        head += magnitude(values[row[AT]])
        row[LOW] += 1
        row[AT] += 1
    before = row[AT] - row[LOW] - 1
    while row[LOW] < row[HIGH] and tail + magnitude(values[before + row[HIGH]]) <= allowance:
        tail += magnitude(values[before + row[HIGH]])
        row[HIGH] -= 1
    return head + tail
