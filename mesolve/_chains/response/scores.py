"""Log-likelihoods on a kept truncation, each with one adjoint solve for its gradient."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from mesolve._chains.response.kept import Graph, Outgrown, Score, Unsuited
from mesolve._linalg.expm.reverse import (
    DEEPEST,
    Jumps,
    Reading,
    Readout,
    Ticking,
    from_logs,
    last_tick,
)
from mesolve._linalg.graph import closed
from mesolve._linalg.jit import borrowing
from mesolve._linalg.solve.gth import Elimination
from mesolve._linalg.solve.plan import BYTES, Levels, Plan
from mesolve._linalg.solve.wide_gth import WideElimination
from mesolve._support.arrays import Floats, Ints
from mesolve._support.budget import Budget

Read = Callable[[Ints, Floats], Floats]  # the logs of columns at times
Measure = Callable[[Read], tuple[float, list[Reading]]]

PDF, CDF, SF = range(3)  # the columns of a passage
_DIGITS = 32.0  # as a log: how far below the least probability a series is cut off
_STIFF = 3000  # ticks, and 100 more for each state: beyond that, squaring or a series is quicker
_WIDE = 6  # times the cost in floats
_RARE_PIN = 5.0  # as a log, beside the likeliest state
_MOST_JUMPS = 1e9  # on the way to the pin; with more, a gradient is lost in rounding


class Timed:
    """For readings up to a horizon. How deep they lie is remembered from trial to trial."""

    def __init__(self, horizon: float, budget: Budget) -> None:
        self._horizon, self._budget, self._depth = horizon, budget, 1.5 * _DIGITS

    def snapshots(
        self, graph: Graph, jumps: Jumps, readout: Readout, measure: Measure, work: float
    ) -> Score:
        course, value, least, readings = self._run(graph, jumps, readout, measure, work)
        return Score(value, course.spent, least, lambda: course.slopes(readings)[0])

    def passage(self, graph: Graph, jumps: Jumps, measure: Measure, work: float) -> Score | None:
        """The density is read as a share of the fastest rate, which bounds what a leak can add."""
        size, timed = len(graph), slice(jumps.timed)
        arriving = 1.0 * (np.arange(len(graph.lasting)) == size + 1)
        _pull(jumps, arriving)
        sources, arriving = jumps.sources[timed], arriving[jumps.ends[timed]]
        rates = np.bincount(sources, jumps.values[timed] * arriving, size)
        if len(graph.frontier) and not rates.any():  # the target is further out
            return None
        scale = _fastest(jumps)
        last, waiting = np.flatnonzero(rates), np.flatnonzero(graph.lasting[: size + 1])
        states = np.concatenate([last, [size + 1], waiting]).astype(np.uint32)
        columns = np.repeat(np.array([PDF, CDF, SF], np.uint32), [len(last), 1, len(waiting)])
        weights = np.concatenate([rates[last] / scale, np.ones(1 + len(waiting))])

        def scaled(read: Read) -> tuple[float, list[Reading]]:
            value, readings = measure(lambda c, t: read(c, t) + math.log(scale) * (c == PDF))
            return value, [
                r._replace(logs=r.logs - math.log(scale) * (r.columns == PDF)) for r in readings
            ]

        readout = Readout(states, columns, weights)
        course, value, least, readings = self._run(graph, jumps, readout, scaled, work)

        def slopes() -> Floats:
            by_rate, by_weight = course.slopes(readings)
            exposed = np.bincount(last, by_weight[: len(last)], size)[sources]
            return np.asarray(by_rate + exposed * arriving / scale)

        return Score(value, course.spent, least, slopes)

    def _run(
        self, graph: Graph, jumps: Jumps, readout: Readout, measure: Measure, work: float
    ) -> tuple[Ticking, float, float, list[Reading]]:
        depth, self._depth = self._depth, 1.5 * _DIGITS
        mean, width = min(_fastest(jumps) * self._horizon, 1e30), int(readout.columns.max()) + 1
        if mean > _STIFF + 100 * len(graph):
            raise Unsuited
        while True:
            count = last_tick(mean, depth)
            cost = count * (len(jumps.ends) + len(graph) + 50.0) * (_WIDE if depth > DEEPEST else 1)
            memory = 32.0 * (count * (width + 4) + math.sqrt(count) * len(graph))
            if cost > work or memory > self._budget.max_memory:
                raise Outgrown
            course = Ticking(jumps, graph.lasting, graph.start, readout, self._horizon, depth)
            value, readings = measure(course.read)
            # A reading that hardly pulls is the far edge of a frame, and needs no digits.
            sizes = [r.logs - np.log(np.abs(r.pulls).clip(max=1)) for r in readings]
            least = min(float(np.fmin.reduce(size, initial=0.0)) for size in sizes)
            least = least if math.isfinite(value) else -math.inf
            if depth >= _DIGITS - least:
                self._depth = _DIGITS + 3 - least
                return course, value, least, readings
            if least == -math.inf and depth > DEEPEST and count > len(graph):
                raise Unsuited  # no path leads there
            depth = _DIGITS + 3 - least if least > -math.inf else max(2 * depth, DEEPEST)


class Steady:
    """For long-run probabilities: the shares of the time between visits to a likely state, the pin.

    If the process ``ends``, they are the shares of the time from its start to its end.
    """

    def __init__(self, ends: bool, budget: Budget) -> None:
        self._ends, self._budget, self._pin = ends, budget, -1
        self._graph: Graph | None = None

    def score(
        self, graph: Graph, jumps: Jumps, readout: Readout, counts: Floats, work: float
    ) -> tuple[Score, Floats]:
        """With ``counts`` for the readout's columns, whose log-probabilities are given too."""
        size = len(graph)
        exit = np.bincount(jumps.sources, jumps.values * (jumps.ends >= size), size).astype(float)
        if graph is not self._graph:
            self._prepare(graph, jumps, exit)
        if self._plan.work > work:
            raise Outgrown
        rates, wide = self._rates, False
        rates.data[:] = np.bincount(self._entries, jumps.values[self._inner], rates.nnz)
        places, fastest = np.arange(size), _fastest(jumps)
        pin = int(np.argmax(self._lasting * (1 + (graph.ids == self._pin))))
        pin, moved = graph.start if self._ends else pin, self._ends
        while True:
            leaving = exit + fastest * (places == pin) * (not self._ends)
            solve = partial(
                _solved, (WideElimination if wide else Elimination)(self._plan, rates, leaving)
            )
            spent = solve(np.log(places == pin), True)
            real = np.where(self._lasting, spent, -np.inf)
            sound = bool(spent.max() < DEEPEST / 2)
            if sound or wide:
                if real.max() > real[pin] + _RARE_PIN and not moved:
                    pin, moved, wide = int(real.argmax()), True, False
                    continue
                total = float(real.max() + np.log(np.exp(real - real.max()).sum()))
                logs = np.full(len(counts), -np.inf)
                np.logaddexp.at(logs, readout.columns, spent[readout.states] - total)
                times = solve(np.log(graph.tangible), False)
                if wide or max(_DIGITS - logs.min(), times.max()) < DEEPEST:
                    break
            wide = True
        if not np.isfinite(logs).all():
            raise Unsuited
        self._pin, spent, longest = int(graph.ids[pin]), spent - total, float(times.max())

        def slopes() -> Floats:
            """To first order, the value is the mean of the reward counts / probability."""
            reward = np.full(size, -np.inf)
            reward[readout.states] = (np.log(counts) - logs)[readout.columns]
            sources, ends = jumps.sources[: jumps.timed], jumps.ends[: jumps.timed].clip(max=size)
            found = np.zeros(jumps.timed)
            for sign, sums in ((1, solve(reward, False)), (-counts.sum(), times)):
                after = np.exp(spent[sources] + np.append(sums, -np.inf)[ends])
                found += sign * (after - np.exp(spent + sums)[sources])
            return found if longest + math.log(fastest / _MOST_JUMPS) < 0 else found * np.nan

        # What leaks is away for about the longest time. Some leaks on the way from the start.
        exposed = np.logaddexp(spent + longest, solve(np.log(places == graph.start), True))
        return Score(float(counts @ logs), exposed, float(logs.min()), slopes), logs

    def _prepare(self, graph: Graph, jumps: Jumps, exit: Floats) -> None:
        """The order of elimination, and the states that can be the pin."""
        size, self._graph = len(graph), None
        self._inner = np.flatnonzero((jumps.ends < size) & (graph.pattern.values > 0))
        keys = jumps.sources[self._inner].astype(np.int64) * size + jumps.ends[self._inner]
        keys, self._entries = np.unique(keys, return_inverse=True)
        starts = np.searchsorted(keys, size * np.arange(size + 1))
        self._rates = sparse.csr_array((np.ones(len(keys)), keys % size, starts), (size, size))
        levels, most = Levels(self._rates), self._budget.max_memory / (4 * BYTES)
        trapped = closed(self._rates, levels.labels, exit)
        if len(np.unique(levels.labels[trapped])) > (not self._ends):
            raise Unsuited  # the long run depends on where the process settles
        if not levels.flat and levels.width**3 > 100 * self._budget.max_work:
            raise Unsuited
        self._lasting = graph.tangible & (trapped if trapped.any() else True)
        self._plan = Plan(levels, most)
        if self._plan.fill > most:
            raise Unsuited
        self._graph = graph


def _solved(factors: Elimination | WideElimination, logs: Floats, left: bool) -> Floats:
    if isinstance(factors, WideElimination):
        return factors.solve(from_logs(logs), left).log
    return np.log(factors.solve(np.exp(logs), left))


def _fastest(jumps: Jumps) -> float:
    out = np.bincount(jumps.sources[: jumps.timed], jumps.values[: jumps.timed])
    return float(out.max(initial=0)) or 1.0


@borrowing
def _pull(jumps: Jumps, values: Floats) -> None:
    """Give each vanishing state the mean of the values where it leads."""
    for e in range(len(jumps.ends) - 1, jumps.timed - 1, -1):
        values[jumps.sources[e]] += jumps.values[e] * values[jumps.ends[e]]
