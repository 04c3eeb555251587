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
from mesolve._linalg.expm.slices import Slices, padded, sliced, sliced_sinks
from mesolve._linalg.expm.sweep import DEPTH, Series, make_terms, sweep_of
from mesolve._linalg.graph import Rows, arrays, row_sums
from mesolve._linalg.jit import CHUNK, kernel
from mesolve._linalg.lanes import WIDTH
from mesolve._linalg.team import together
from mesolve._linalg.vanishing import Vanishing
from mesolve._linalg.wide import NOTHING, Wide, add, multiply, widened
from mesolve._support.arrays import Complexes, Floats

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
        self._out = row_sums(rates) + (leaving := sinks @ np.ones(sinks.shape[1]))
        self._drain = passing.drain if passing else None
        if passing:
            (rates, sinks), self._out[passing.chosen] = passing.tangible(rates, sinks), 0.0
        self.rates, self.sinks = rates, sinks
        self.rate = rate or float(self._out.max(initial=0)) or 1.0
        # Ticks that sweep together share one scale, so none of them may lose nearly all.
        self._singly = bool(passing or leaving.max(initial=0) > 0.9 * self.rate)

    @cached_property
    def cost(self) -> int:
        """On a lattice an entry serves nearly eight jumps, but elsewhere only one."""
        draining = 2 * len(self._drain.ends) if self._drain else 0
        return 3 * len(self.matrices[0].places) // 2 + len(self._out) // 3 + 30 + draining

    @cached_property
    def matrices(self) -> tuple[Slices, Floats, Slices]:
        stays = padded((self.rate - self._out) / self.rate)[0]
        return (
            sliced([(self.rates, None)], 1 / self.rate),
            stays,
            sliced_sinks(self.sinks, 1 / self.rate),
        )

    def tick(self, weights: Floats, log_alive: float, mix: Floats) -> Ticks:
        """Make ``len(mix)`` ticks."""
        vectors, count, matrix = padded(weights, 3), len(mix), self.matrices[0]
        readings = np.zeros((2, count, 1 + self.sinks.shape[1]))  # for each part of the states
        sums, slices = np.append(weights.sum(), np.zeros(count)), len(matrix.starts)
        narrow = not self._drain and _BLOCK * matrix.reach < slices
        block = DEPTH * (1 + min(4 * CHUNK // self.cost, _BLOCK if narrow else count) // DEPTH)
        unit, alive = math.exp(log_alive), np.zeros(count)
        for first in range(0, count, block):
            part, low, high = slice(first, first + block), 1, slices - 2
            if not sums[first]:
                break
            if narrow:
                held = np.flatnonzero(vectors[0])[[0, -1]] // WIDTH
                low = max(low, int(held[0]) - block * matrix.reach)
                high = min(high, int(held[1]) + block * matrix.reach + 1)
                vectors[1] = 0
            sweep, own = sweep_of(matrix, low, high, 4, self._singly), mix[part]
            series = Series(1.0, 0 * own, own, np.full(len(own), np.inf), rescaled=True)
            args = vectors, sweep, series, (float(sums[first]), unit), *readings[:, part]
            cost = self.cost * (high - low) / slices
            stage, args = 0 if self._drain else cost, (*self.matrices, self._drain, *args)
            unit = together(make_terms, args, stage, cost * len(own))[1]
            sums[first + 1 : first + 1 + block] = readings[:, part, 0].sum(axis=0)
            alive[part] = np.where(np.arange(len(own)) % sweep.depth, sums[:-1][part], 1.0)
        with np.errstate(divide="ignore", invalid="ignore"):
            shares = np.nan_to_num(readings[:, :, 1:].sum(axis=0) / sums[:-1, None])
            # A slow loss is known better from what ends than from what is left.
            ended, left = shares.sum(axis=1), np.nan_to_num(sums[1:] / alive)
            steps = np.where((ended < 0.5) & (left > 0), np.log1p(-ended), np.log(left))
        last, mixed = vectors[[count % 2, 2], WIDTH : WIDTH + len(weights)]
        logs = log_alive + np.cumsum(np.append(0.0, steps))
        return Ticks(last / (sums[-1] or 1.0), mixed, logs, shares)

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
