"""Uniformization: a chain in time is a chain of jumps at the ticks of one Poisson clock.

``rates[i, j]`` is the rate from i to j, and ``sinks[i, s]`` that from i into the sink s. All terms
are positive, and the survival is carried as a logarithm.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mesolve._linalg.expm.poisson import trimmed_weights
from mesolve._linalg.expm.slices import Slices, inflow, outflow, padded, reach, sliced, sliced_sinks
from mesolve._linalg.graph import Rows, arrays, row_sums
from mesolve._linalg.jit import CHUNK, borrowing, kernel
from mesolve._linalg.lanes import WIDTH, flush, fused, load, plus, splat, store, times, total
from mesolve._linalg.team import Member, meet, together
from mesolve._linalg.vanishing import Drain, Vanishing, drained
from mesolve._linalg.wide import NOTHING, Wide, add, multiply, widened
from mesolve._support.arrays import Complexes, Floats, Ints

SMALLEST = 1e-300  # less than about this share of the survivors is dropped: subnormals are slow
_BLOCK = 512  # ticks between looks at which stretch of the states holds probability


class Ticks(NamedTuple):
    last: Floats  # the distribution of the survivors of the last tick
    mixed: Floats  # the sum of mix[k] times the probabilities before tick k
    logs: Floats  # the log survival before each tick, and after the last
    shares: Floats  # of the survivors, that each tick sends to each sink


class Uniformized:
    """The chain of jumps at the clock's ``rate``; one tick costs about ``cost`` updates."""

    def __init__(
        self,
        rates: sparse.csr_array,
        sinks: Floats,
        passing: Vanishing | None = None,
        rate: float = 0.0,
    ) -> None:
        self._out = row_sums(rates) + sinks @ np.ones(sinks.shape[1])
        self._drain = passing.drain if passing else None
        if passing:
            (rates, sinks), self._out[passing.chosen] = passing.tangible(rates, sinks), 0.0
        self.rates, self.sinks = rates, sinks
        self.rate = rate or float(self._out.max(initial=0)) or 1.0

    @cached_property
    def cost(self) -> int:
        """On a lattice an entry serves nearly eight jumps, but elsewhere only one."""
        draining = 2 * len(self._drain.ends) if self._drain else 0
        return 3 * len(self.matrices[0].places) // 2 + len(self._out) // 3 + 30 + draining

    @cached_property
    def matrices(self) -> tuple[Slices, Floats, Slices]:
        stays = padded((self.rate - self._out) / self.rate)[0]
        return sliced(self.rates, 1 / self.rate), stays, sliced_sinks(self.sinks, 1 / self.rate)

    @cached_property
    def reach(self) -> int:
        return reach(self.matrices[0])

    def tick(self, weights: Floats, log_alive: float, mix: Floats) -> Ticks:
        """Make ``len(mix)`` ticks."""
        vectors, count = padded(weights, 3), len(mix)
        readings = np.zeros((2, count, 1 + self.sinks.shape[1]))  # for each part of the states
        alive, starts = np.append(weights.sum(), np.zeros(count)), self.matrices[0].starts
        narrow = not self._drain and _BLOCK * self.reach < len(starts)
        block = 2 * (1 + min(4 * CHUNK // self.cost, _BLOCK if narrow else count) // 2)
        size = math.exp(log_alive)
        for first in range(0, count, block):
            part, low, high = slice(first, first + block), 1, len(starts) - 2
            if narrow and len(held := np.flatnonzero(vectors[0]) // WIDTH):
                low = max(low, held[0] - block * self.reach)
                high = min(high, held[-1] + block * self.reach + 1)
                vectors[1] = 0
            work = starts[low:high] + 3.0 * np.arange(high - low)
            cuts = np.array([low, low + np.searchsorted(work, (work[0] + work[-1]) / 2), high])
            args = (
                *self.matrices,
                self._drain,
                vectors,
                cuts,
                mix[part],
                alive[first],
                size,
                *readings[:, part],
            )
            cost = self.cost * (high - low) / len(starts)
            size = together(_tick, args, 0 if self._drain else cost, cost * len(mix[part]))
            alive[first + 1 : first + 1 + block] = readings[:, part, 0].sum(axis=0)
        # Each tick's result was scaled by the inverse of the sum before it.
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = np.nan_to_num(readings[:, :, 1:].sum(axis=0) / alive[:-1, None])
            # A slow loss is known better from what ends than from what is left.
            ended = shares.sum(axis=1)
            steps = np.where((ended < 0.5) & (alive[1:] > 0), np.log1p(-ended), np.log(alive[1:]))
        last, mixed = vectors[[count % 2, 2], WIDTH : WIDTH + len(weights)]
        logs = log_alive + np.cumsum(np.append(0.0, steps))
        return Ticks(last / (alive[-1] or 1.0), mixed, logs, shares)

    def advance(self, weights: Floats, span: float, loss: float) -> tuple[Floats, Floats]:
        """The probabilities of the states and of the sinks after a time, short by ``loss``."""
        mix = trimmed_weights(self.rate * span, loss)
        _, mixed, logs, shares = self.tick(weights, 0.0, mix)
        later = np.append(np.cumsum(mix[::-1])[-2::-1], 0.0)
        return mixed, (np.exp(logs[:-1]) * later) @ shares

    def wide_tick(self, weights: Complexes, count: int) -> Floats:
        """Tick in place, many times more slowly, with no underflow.

        A row for each tick has the logs of the survival before it, and of its flows to the sinks.
        """
        stays = Wide.of((self.rate - self._out).clip(0) / self.rate).packed
        readout = np.column_stack([np.full(len(stays), self.rate), self.sinks])
        readings = np.full((count, readout.shape[1]), NOTHING)
        block = 1 + CHUNK // (20 * self.cost)
        for first in range(0, count, block):
            part = readings[first : first + block]
            _wide_tick(arrays(self.rates), 1 / self.rate, stays, readout, weights, part)
        return Wide.unpacked(readings).log


@borrowing
def _tick(
    matrix: Slices,
    stays: Floats,
    sinks: Slices,
    drain: Drain | None,
    vectors: Floats,
    cuts: Ints,
    mix: Floats,
    alive: float,
    size: float,
    first: Floats,
    second: Floats,
    member: Member,
) -> float:
    """The first two vectors take turns, and the third sums. ``size`` is the scale of the first."""
    mixed = vectors[2]
    for k in range(len(mix)):
        if alive == 0:
            break
        x, y, scale, weight = vectors[k % 2], vectors[1 - k % 2], splat(1 / alive), mix[k] * size
        for part in range(member[0], member[1]):
            readings, kept = second if part else first, splat(0.0)
            for index in range(cuts[part], cuts[part + 1]):
                at = WIDTH * index
                here = load(x, at)
                moved = inflow(matrix, x, index, times(here, load(stays, at)))
                kept = plus(kept, store(y, at, flush(times(moved, scale), SMALLEST)))
                if weight > SMALLEST:
                    store(mixed, at, fused(here, splat(weight), load(mixed, at)))
            readings[k, 0] = total(kept)
            for sink in range(readings.shape[1] - 1):
                readings[k, 1 + sink] = outflow(sinks, x, sink, cuts[part], cuts[part + 1])
        if drain is not None:
            drained(drain, y, WIDTH, SMALLEST)
            kept = splat(0.0)
            for at in range(0, len(y), WIDTH):
                kept = plus(kept, load(y, at))
            first[k, 0], second[k, 0] = total(kept), 0.0
        meet(member)
        size, alive = size * alive, first[k, 0] + second[k, 0]
    return size


@kernel
def _wide_tick(
    rows: Rows,
    scale: float,
    stays: Complexes,
    readout: Floats,
    weights: Complexes,
    readings: Complexes,
) -> None:
    starts, ends, rates = rows
    moved = np.empty(len(weights), np.complex128)
    for k in range(len(readings)):
        for i in range(len(weights)):
            moved[i] = multiply(weights[i], stays[i])
        for i in range(len(weights)):
            if weights[i].real:
                ticked = multiply(weights[i], widened(scale))
                for edge in range(starts[i], starts[i + 1]):
                    flow = multiply(ticked, widened(rates[edge]))
                    moved[ends[edge]] = add(moved[ends[edge]], flow)
                for j in range(readout.shape[1]):
                    if readout[i, j]:
                        flow = multiply(ticked, widened(readout[i, j]))
                        readings[k, j] = add(readings[k, j], flow)
        for i in range(len(weights)):
            weights[i] = moved[i]
