"""A truncation that is kept while parameters move, with the derivative of its generator.

Each trial evaluates the rates again. `generator_slope` gives dQ as a signed sum of jumps. Those
that the process does not make itself are carried along as probes, which have no rate in a solve. So
the derivative of an answer by the rate of each stored jump gives its derivative by every parameter.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mesolve._chains.space.chain import Chain
from mesolve._chains.space.phases import PHASE, Phases
from mesolve._chains.space.states import NONE, StateSpace
from mesolve._chains.space.store import ARRIVED, EDGES, ENDED, Ids
from mesolve._linalg.expm.reverse import Jumps
from mesolve._linalg.graph import classes
from mesolve._linalg.jit import borrowing
from mesolve._models.derivatives import generator_slope
from mesolve._models.expression import Expression, call, number
from mesolve._models.process import Process
from mesolve._support.arrays import Bools, Floats, Ints
from mesolve._support.budget import Budget

_FIRST = 64  # states
_LOOSEST = 1e-9  # of the error: a change of truncation must not show in differences of gradients
_MARGIN = 7.0  # as a log: a state is shed only if it is this far from being needed
_BYTES = 600  # for each state
_Stored = tuple[Ids, Ids, NDArray[np.integer]]


class Unsuited(Exception):
    """The kept truncation cannot answer this trial, or not cheaply. The general solvers may."""


class Outgrown(Unsuited):
    """It could, with more work."""


class Score(NamedTuple):
    """A log-likelihood on one truncation. Logs say what that may lose."""

    value: float
    spent: Floats  # the time in each state
    least: float  # the smallest probability that the value rests on
    slopes: Callable[[], Floats]  # by the rate of each timed jump


@dataclass(eq=False)
class Graph:
    """The held states, then one node for all that have ended, one for the target, and the frontier.

    It is the same object for as long as the same jumps join them.
    """

    ids: Ids
    states: Ints
    tangible: Bools
    start: int
    frontier: Ids
    stored: _Stored  # each state's number of jumps, their ends and their kinds
    order: Ints  # of the stored jumps
    pattern: Jumps  # whose values are 1, but 0 for probes and for jumps that go nowhere
    kinds: Ints  # which jump of the process each timed one is

    def __len__(self) -> int:
        return len(self.ids)

    @cached_property
    def lasting(self) -> Floats:
        return np.concatenate([self.tangible, np.ones(2), np.zeros(len(self.frontier))])


class Kept:
    """For the parameters ``names``. The others keep the values that they have in the process."""

    def __init__(
        self, process: Process, names: list[str], budget: Budget, target: Expression | None = None
    ) -> None:
        values = {name: process.parameters[name] for name in names}
        fixed = {name: x for name, x in process.parameters.items() if name not in values}
        process = replace(replace(process, parameters=fixed).bound(), parameters={})
        target = target and target.bind(fixed)
        terms = [generator_slope(process, name, target) for name in names]
        kinds = list(dict.fromkeys([*process.jumps, *(t.jump for own in terms for t in own)]))
        kinds[: len(set(process.jumps))] = process.jumps
        self._terms = [[(kinds.index(t.jump), t.weight) for t in own] for own in terms]
        self._real = len(process.jumps)
        for kind, probe in list(enumerate(kinds))[self._real :]:
            used = (call("!=", w, 0) for own in self._terms for k, w in own if k == kind)
            anywhere = reduce(lambda a, b: call("or", a, b), used)
            kinds[kind] = replace(probe, rate=call("*", probe.rate, anywhere))
        start = replace(process, parameters=values).started(target).start
        self.space = _Movable(replace(process, jumps=tuple(kinds)), values, budget, target)
        self._start = self.space.add(np.array([start]))
        self._ids, self._aim = NONE, math.log(min(budget.aim(), _LOOSEST))
        self._graph: Graph | None = None

    @property
    def truncated(self) -> bool:
        return bool(self._graph and len(self._graph.frontier))

    def solve(
        self,
        values: Mapping[str, float],
        most: float,
        score: Callable[[Graph, Jumps], Score | None],
    ) -> tuple[float, Callable[[], Floats]]:
        """The value and gradient, on at most ``most`` states. ``score`` gives None to ask for more.

        What leaks is negligible beside the least probability that the value rests on.
        """
        space, ids, most = self.space, self._ids, min(most, self.space.budget.max_memory / _BYTES)
        while True:
            space.move(values)
            if not len(ids) or len(space.spread(ids, NONE, 0)) < len(ids):
                if ids is not self._ids or not len(ids := space.spread(NONE, self._start, _FIRST)):
                    raise Unsuited
                ids = Chain.of(space, ids).ids
                continue
            graph, rates, shares = self._read(ids)
            jumps = graph.pattern._replace(values=rates * graph.pattern.values)
            hot = np.ones(len(graph.frontier), bool)
            if found := score(graph, jumps):
                if not len(hot):
                    break
                flows = np.full(len(graph.lasting), -np.inf)
                _flow(jumps._replace(values=np.log(rates)), found.spent, flows)
                excess = flows - self._aim - found.least
                if np.logaddexp.reduce(excess[-len(hot) :]) <= 0:
                    needed = excess[: len(ids)] > -_MARGIN - math.log(len(hot))
                    needed[graph.start] = True
                    ids = ids[needed] if len(ids) > _FIRST and needed.mean() < 0.85 else ids
                    break
                hot = excess[-len(hot) :] > -math.log(len(hot)) - 1
            if len(ids) >= most:
                raise Outgrown
            grown = space.spread(ids, graph.frontier[hot], max(len(ids) * (0.5 + (not found)), 16))
            if len(grown) == len(ids):
                raise Unsuited
            ids = Chain.of(space, grown).ids
        self._ids, columns = ids, space.process.columns(graph.states)
        return found.value, lambda: self._gradient(graph, columns, shares * found.slopes())

    def _gradient(self, graph: Graph, columns: Mapping[str, Floats], slopes: Floats) -> Floats:
        size, kinds = len(graph), len(self.space.process.jumps)
        places = graph.kinds * size + graph.pattern.sources[: len(slopes)]
        effects = np.bincount(places, slopes, kinds * size).reshape(kinds, size)
        gradient = np.zeros(len(self._terms))
        for index, own in enumerate(self._terms):
            for kind, weight in own:
                effect = effects[kind]
                gradient[index] += effect @ np.where(effect != 0, weight.evaluate(columns), 0.0)
        return gradient

    def _read(self, ids: Ids) -> tuple[Graph, Floats, Floats | float]:
        """From a store that has just these states' jumps: the graph, the rates and the shares."""
        store, graph = self.space.store, self._graph
        count, spans = store.counters[EDGES], store.spans.take(ids, 0)
        stored = spans[:, 1] - spans[:, 0], store.ends[:count].copy(), store.jumps[:count].copy()
        if not (graph and graph.ids is ids and all(map(np.array_equal, stored, graph.stored))):
            graph = self._graph = self._joined(ids, stored)
        timed = graph.order[: graph.pattern.timed]
        return graph, store.rates[graph.order], store.shares[timed] if self.space.phases else 1.0

    def _joined(self, ids: Ids, stored: _Stored) -> Graph:
        space, size, (counts, ends, kinds) = self.space, len(ids), stored
        status, tangible = space.store.status[: len(space)], space.phase(ids) == 0
        places = np.where(status == ENDED, size, np.where(status == ARRIVED, size + 1, -1))
        places[ids] = np.arange(size)
        frontier = np.unique(ends[places[ends] < 0])
        places[frontier] = size + 2 + np.arange(len(frontier))
        sources, ends = np.repeat(np.arange(size), counts), places[ends]
        timed, order = tangible[sources], np.arange(len(ends))
        if not timed.all():
            links = sources[~timed], ends[~timed].clip(max=size)
            labels = classes(sparse.csr_array((np.ones(len(links[0])), links), (size + 1,) * 2))
            order = np.argsort(np.where(timed, -size - 1, -labels[sources]), kind="stable")
        real = 1.0 * (((kinds < self._real) | ~timed) & (sources != ends))
        links = sources[order].astype(np.uint32), ends[order].astype(np.uint32)
        pattern, start = Jumps(*links, real[order], int(timed.sum())), int(places[self._start[0]])
        kinds = kinds[timed].astype(np.int64)
        return Graph(
            ids, space.states(ids), tangible, start, frontier, stored, order, pattern, kinds
        )


class _Movable(StateSpace):
    """Its draws read the parameters by name, so that its states serve for all their values."""

    def __init__(
        self, process: Process, values: dict[str, float], budget: Budget, target: Expression | None
    ) -> None:
        super().__init__(replace(process, parameters=values), budget, target)
        self.phases, self._remembers = self.phases and _shared(Phases(process)), False

    def move(self, values: Mapping[str, float]) -> None:
        """Forget all jumps. They are stored again in the order in which states are expanded."""
        self.process = replace(self.process, parameters=values)
        self.store.counters[EDGES] = self.store.spans[: len(self)] = 0
        self.set_time(0.0)


def _shared(phases: Phases) -> Phases:
    """With phases that take the same steps made one. Probes mostly repeat their jump's walks."""
    names = dict[Expression | None, Expression]()
    while True:
        firsts, count = dict[object, int](), len(names)
        for phase, steps in enumerate(phases.steps):
            for i, step in enumerate(steps):
                if step.after.get(PHASE) in names:
                    steps[i] = replace(step, after=step.after | {PHASE: names[step.after[PHASE]]})
            if phase and not any(step.draw for step in steps):
                key = tuple((*step.after.items(), step.share, step.valid) for step in steps)
                if firsts.setdefault(key, phase) != phase:
                    names[number(phase)] = number(firsts[key])
        if len(names) == count:
            return phases


@borrowing
def _flow(jumps: Jumps, spent: Floats, flows: Floats) -> None:
    """What flows into each node, also along the probes; all as logs."""
    for e in range(len(jumps.ends)):
        source, end = jumps.sources[e], jumps.ends[e]
        flow = jumps.values[e] + (spent[source] if e < jumps.timed else flows[source])
        high, low = max(flow, flows[end]), min(flow, flows[end])
        flows[end] = high + math.log(1 + math.exp(low - high)) if low > high - 20 else high
