"""The states found so far, and how more are added where probability flows."""

from typing import Any, NoReturn

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mesolve._chains import walk
from mesolve._chains.chain import Chain, assemble
from mesolve._chains.walk import ARRIVED, EDGES, ENDED, FRONTIER, HEAD, INSIDE, KNOWN, ROWS, TAIL
from mesolve._linalg.graph import reachable
from mesolve._models.expression import Expression
from mesolve._models.process import Process
from mesolve._support.arrays import Bools, Floats, Ints
from mesolve._support.budget import Budget
from mesolve._support.errors import ModelError
from mesolve._support.progress import progress

Fence = tuple[Floats, Floats]  # the states with normals @ state <= limits
ONE = Expression("number", number=1.0)


class Region:
    """The states that distinct seeds reach. Growing it keeps the places of the earlier states."""

    def __init__(
        self, process: Process, seeds: Ints, budget: Budget, target: Expression | None = None
    ) -> None:
        self.process, self.budget, self.target = process, budget, target
        jumps, width = process.jumps, len(process.variables)
        texts = [target, process.until, *(j.rate for j in jumps), *(j.fan or ONE for j in jumps)]
        self._code = walk.encode(texts, process.variables, process.parameters)
        self.changes = np.array([j.change for j in jumps], np.int64).reshape(len(jumps), width)
        self._jumps = self.changes, np.array([2 if j.fan else 1 for j in jumps], np.int64)
        self._counters = np.zeros(5, np.int64)
        self._states, self._kinds = np.array(seeds, np.int64, order="C"), np.zeros(0, np.int32)
        self._queue = self._rows = self._ends = np.zeros(0, np.int32)
        self._starts, self._rates = np.zeros(1, np.int64), np.zeros(0)
        self._reserve(len(seeds) + 64, 256, len(seeds))
        self.seed_kinds = self._kinds[: len(seeds)].copy()
        self._frontier = np.flatnonzero(self.seed_kinds == FRONTIER)
        self._seeds = self._frontier
        self.chain: Chain

    def explore(self, count: float, fence: Fence | None = None) -> Chain:
        """Take in the seeds and about ``count`` more states, nearest first; once, at first."""
        if self.process.matrix is not None:
            self.chain = self._of_matrix(self.process.matrix, fence)
        else:
            self._expand(self._seeds, count + len(self._seeds), fence)
            for seed in self._seeds[self._kinds[self._seeds] != INSIDE][:1]:
                self.refuse(self._states[seed])
        return self.chain

    def extend(self, chosen: Bools, count: float, fence: Fence | None = None) -> Chain:
        """Take in the chosen states of the frontier, and about ``count`` beyond them."""
        seeds = self._frontier[chosen & ~self.walls]
        self._expand(seeds, len(self.chain) + len(seeds) + count, fence)
        return self.chain

    def grow(self, weights: Floats, heat: Floats, faint: float, stride: float = 0.5) -> Chain:
        """Grow past the frontier where the ``heat`` is, by up to as many states as there are.

        New states stay near those with more than a ``faint`` weight, as measured along the
        variables and along their principal axes, so that a ridge grows as a ridge. A hot side
        moves out by ``stride`` times the width.
        """
        chain = self.chain
        count = 2 * stride * len(chain) + 200
        each = 260 + 24 * chain.states.shape[1] + 70 * chain.rates.nnz / len(chain)  # as measured
        self._check_memory(each * (len(chain) + count), len(chain))
        blocked = heat > (max(faint, 1e-30) if heat[~self.walls].any() else faint)
        for state in chain.frontier[self.walls & blocked][:1]:
            self.refuse(state)
        hot = heat >= min(faint, heat.max() / 1e3)
        front = chain.frontier[hot].astype(np.float64)
        warm = np.concatenate([chain.states[weights >= min(faint, weights.max())], front])
        axes = np.eye(warm.shape[1])
        if len(axes) > 1:
            axes = np.concatenate([axes, np.linalg.eigh(np.cov(warm.T))[1].T])
        normals = np.concatenate([axes, -axes])
        heights = axes @ warm.T
        tops = np.concatenate([heights.max(axis=1), -heights.min(axis=1)])
        widths = np.tile(np.ptp(heights, axis=1), 2)
        pressed = (normals @ front.T).max(axis=1) >= tops - widths / 20
        steps = np.abs(normals @ self.changes.T).max(axis=1)
        limits = tops + np.where(pressed, widths * stride + 8 * steps, widths / 20 + steps)
        return self.extend(hot, count, (normals, limits))

    @property
    def walls(self) -> Bools:
        """The states of the frontier that have a rate too large to compute with."""
        walls: Bools = self._kinds[self._frontier] == walk.WALL
        return walls

    def refuse(self, state: Ints) -> NoReturn:
        """Say what is wrong with the jumps of a state."""
        values = {
            **self.process.parameters,
            **dict(zip(self.process.variables, state, strict=True)),
        }
        rates = [float(jump.rate.evaluate(values)) for jump in self.process.jumps]
        raise fault(self.process, state, rates)

    def _expand(self, seeds: Ints, most: float, fence: Fence | None) -> None:
        counters, status = self._counters, walk.PAUSED
        self._queue[: len(seeds)], self._kinds[seeds] = seeds, walk.QUEUED
        counters[HEAD], counters[TAIL] = 0, len(seeds)
        fence = fence or (np.zeros((0, self._states.shape[1])), np.zeros(0))
        with progress("finding states") as advance:
            while status != walk.DONE:
                known = self._table, self._states, self._kinds, self._queue
                edges, before = (self._rows, self._starts, self._ends, self._rates), counters[ROWS]
                limit = int(min(most, 2**31))
                status = walk.expand(self._code, self._jumps, fence, known, edges, counters, limit)
                advance(counters[ROWS] - before)
                if status == walk.FAULT:
                    self.refuse(self._states[self._queue[counters[HEAD]]])
                if status == walk.FULL:
                    fill = counters[KNOWN] / len(self._kinds), counters[EDGES] / len(self._ends)
                    more = [2 if part >= 0.7 * max(fill) else 1 for part in fill]
                    self._reserve(more[0] * len(self._kinds), more[1] * len(self._ends))
        self._kinds[self._queue[counters[HEAD] : counters[TAIL]]] = FRONTIER
        self.chain = self._assemble()

    def _reserve(self, states: int, edges: int, new: int = 0) -> None:
        """Make room, and enter the ``new`` states that follow the known ones."""
        known, width = int(self._counters[KNOWN]), self._states.shape[1]
        self._check_memory(states * (60.0 + 16 * width) + 24.0 * edges, known + new)
        self._ends, self._rates = _resized(self._ends, edges), _resized(self._rates, edges)
        if states > len(self._kinds):
            self._states, self._kinds, self._queue, self._rows = (
                _resized(a, states) for a in (self._states, self._kinds, self._queue, self._rows)
            )
            self._starts = _resized(self._starts, states + 1)
            self._table = np.full(1 << (3 * states // 2).bit_length(), -1, np.int32)
            walk.enter(self._code, self._table, self._states, self._kinds, known, known + new)
            self._counters[KNOWN] += new

    def _check_memory(self, size: float, states: int) -> None:
        hint = "or limit the variables, if they grow without bound"
        self.budget.check_memory(size, f"a chain of more than {states:,} states", hint)

    def _assemble(self) -> Chain:
        size, count = self._counters[ROWS], self._counters[EDGES]
        kinds, rows = self._kinds[: self._counters[KNOWN]], self._rows[:size]
        self._frontier = np.flatnonzero((kinds == FRONTIER) | (kinds == walk.WALL))
        edges = self._starts[: size + 1], self._ends[:count], self._rates[:count]
        return assemble(self._states, kinds, rows, self._frontier, *edges)

    def _of_matrix(self, matrix: sparse.csr_array, fence: Fence | None) -> Chain:
        size = matrix.shape[0]
        states, kinds = np.arange(size)[:, None], np.full(size, INSIDE)
        if fence:
            kinds[(states @ fence[0].T > fence[1]).any(axis=1)] = FRONTIER
        values = {self.process.variables[0]: states[:, 0]}
        for kind, condition in ((ENDED, self.process.until), (ARRIVED, self.target)):
            if condition:
                kinds[np.broadcast_to(condition.evaluate(values) != 0, size)] = kind
        seeds = self._states[self._seeds, 0]
        open_rows = sparse.diags_array(1.0 * (kinds == INSIDE)) @ matrix
        reached = reachable(open_rows, seeds)
        reached[seeds] = False
        rows = np.concatenate([seeds, np.flatnonzero(reached & (kinds == INSIDE))])
        frontier, part = np.flatnonzero(reached & (kinds == FRONTIER)), matrix[rows]
        self._frontier = frontier[:0]
        return assemble(states, kinds, rows, frontier, part.indptr, part.indices, part.data)


def fault(process: Process, state: Ints, rates: list[float], when: str = "") -> ModelError:
    """The error for a state with these rates, one of which is at fault."""
    where = process.describe(state) + when
    for jump, rate in zip(process.jumps, rates, strict=True):
        if not 0 <= rate <= walk.HUGE:
            return ModelError(
                f"{jump.label} has the rate {rate:g} at {where}; a rate must be 0 or more, and "
                f"finite (at most {walk.HUGE:g}), in every state that can be reached"
                + ". If that is rounding, write max(0, ...)"
                * bool(-1e-9 < rate < 0)
            )
        for name, value, step in zip(process.variables, state, jump.change, strict=True):
            if rate > 0 and value + step < 0:
                return ModelError(
                    f"{jump.label} would make {name} negative: its rate is {rate:g} at {where}. "
                    f"Multiply the rate by ({name} >= {-step})"
                )
    return ModelError(f"a count passes 2**53 after {where}; count in larger units")


def _resized(array: NDArray[Any], length: int) -> NDArray[Any]:
    if length == len(array):
        return array
    result = np.zeros((length, *array.shape[1:]), array.dtype)
    result[: len(array)] = array
    return result
