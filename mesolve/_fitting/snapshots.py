"""The likelihood of counts: in the steady state, or at some times of one run."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial

import numpy as np

from mesolve._chains.passage.reduction import essential
from mesolve._chains.projection import Projection
from mesolve._chains.proofs.lattice import Lattice
from mesolve._chains.response.kept import Graph, Kept, Outgrown, Score, Unsuited
from mesolve._chains.response.scores import Read, Steady, Timed
from mesolve._chains.stationary.steady import solve_steady
from mesolve._chains.transient.runs import solve_transient
from mesolve._fitting.data import Counts, DataSet
from mesolve._fitting.part import Part, Slopes, Values
from mesolve._fitting.tails import ROUGHEST, resolved
from mesolve._linalg.expm.reverse import Jumps, Reading, Readout
from mesolve._models.polymer import Polymer, TwoSpeciesPolymer
from mesolve._models.process import BaseModel
from mesolve._questions.states import States
from mesolve._results.distribution import Distribution
from mesolve._results.law import Law, survivors
from mesolve._results.result import Accuracy
from mesolve._results.start import Start
from mesolve._support.arrays import Floats, Ints
from mesolve._support.budget import SMALLEST_TOL, Budget
from mesolve._support.checks import known
from mesolve._support.errors import AccuracyError, MesolveError, ModelError, TooLargeError

_STATE = 1000  # updates that a state is worth at the least
_VALUES = 10  # a solve with a gradient is worth so many without
_BYTES = 4  # for each update that a trial is allowed


class Snapshots(Part):
    """For sets with the same variables and conditions, which are all steady or all at times."""

    def __init__(self, model: BaseModel, sets: Sequence[Counts], budget: Budget) -> None:
        super().__init__(model, sets, budget)
        process, self._names = model._process, list(sets[0].counts)
        for name in self._names:
            known("variable", name, process.variables, "Counts")
        self._times, moments = np.unique([data.time for data in sets], return_inverse=True)
        self._steady = math.isinf(self._times[0])
        if self._steady:
            process.require_constant_rates("Counts without a time")
        rows = np.vstack([np.column_stack(list(data.counts.values())) for data in sets])
        self._keys, firsts, places = np.unique(_keys(rows), return_index=True, return_inverse=True)
        self._rows, moments = rows[firsts], np.repeat(moments, list(map(len, sets)))
        # What was seen: a distinct row at a distinct time, so many times over.
        seen, counts = np.unique(moments * len(firsts) + places, return_counts=True)
        (self._moments, self._columns), self._counts = (
            np.divmod(seen, len(firsts)),
            counts.astype(float),
        )
        self._ends, self._size = process.until is not None, 0
        self._long_run, self._timed = Steady(self._ends, budget), Timed(self._times[-1], budget)
        self._ample = replace(budget, max_work=_VALUES * budget.max_work)  # as a kept solve has
        self._readout: tuple[Graph, Readout | None] | None = None

    def prepare(self, values: Values) -> None:
        super().prepare(values)
        process = self.at(values)._process
        places = [process.variables.index(name) for name in self._names]
        strides = np.vstack([move.strides for move in process.moves])[:, places].astype(np.int64)
        lattice = Lattice(np.array(process.start)[places], strides, np.arange(len(places)))
        for seen in np.flatnonzero(~lattice.holds(self._rows)[self._columns])[:1]:
            raise ModelError(
                f"no jumps of the model lead from its start to {self._named(seen)}, since they "
                "keep a total or a remainder; check that count, and the model's start and jumps"
            )
        if isinstance(self.model, Polymer) or not self._kept:
            try:
                with np.errstate(all="ignore"):
                    self._general(values, self.budget.max_work)
            except MesolveError as error:
                self.lenient = isinstance(error, AccuracyError)

    def trial(self, values: Values, work: float) -> tuple[float, Slopes | None]:
        """A polymer's own methods come first, but only a truncation reaches far into a tail."""
        if isinstance(self.model, Polymer):
            with suppress(AccuracyError):
                return self._general(values, work), None
        try:
            return self.exact(values, work)
        except Unsuited as refusal:
            try:
                return self._general(values, work), None
            except AccuracyError as error:
                if isinstance(refusal, Outgrown):
                    raise TooLargeError(f"{error}, or raise max_work", limit="max_work") from None
                raise

    def confirmed(self, values: Values) -> Accuracy | None:
        if isinstance(self.model, Polymer):
            with suppress(AccuracyError):
                self._general(values, self.budget.max_work)
                return self._checked(values, None)
        return super().confirmed(values)

    def _keep(self, model: BaseModel, names: list[str]) -> Kept:
        process = essential(model._process, self._names)
        self._places = [process.variables.index(name) for name in self._names]
        return Kept(process, names, self.budget)

    def _solve(self, kept: Kept, own: Values, work: float) -> tuple[float, Slopes]:
        most = max(work / _STATE, _VALUES * self._size)
        return kept.solve(own, most, partial(self._score, work=_VALUES * work))

    def _score(self, graph: Graph, jumps: Jumps, work: float) -> Score | None:
        """None until the truncation covers the data."""
        if not self._readout or self._readout[0] is not graph:
            self._readout = graph, self._readout_on(graph)
        if not (readout := self._readout[1]):
            return None
        if not self._steady:
            return self._timed.snapshots(graph, jumps, readout, self._measure, work)
        score, self._logs = self._long_run.score(graph, jumps, readout, self._counts, work)
        return score

    def _readout_on(self, graph: Graph) -> Readout | None:
        """A column for each distinct row, and one more for the survivors if that is needed."""
        held = np.flatnonzero(graph.tangible)
        found, columns = self._matched(graph.states[held][:, self._places])
        if not np.bincount(columns, minlength=len(self._keys)).all():
            return None
        states = held[found]
        if self._ends and not self._steady:
            states, columns = (
                np.append(states, held),
                np.append(columns, 0 * held + len(self._keys)),
            )
        return Readout(states.astype(np.uint32), columns.astype(np.uint32), np.ones(len(states)))

    def _measure(self, read: Read) -> tuple[float, list[Reading]]:
        times = self._times[self._moments]
        self._logs = read(self._columns, times)
        readings = [Reading(self._columns, times, self._logs, self._counts)]
        if self._ends:
            columns = np.full(len(self._times), len(self._keys))
            alive, cells = read(columns, self._times), np.bincount(self._moments, self._counts)
            readings.append(Reading(columns, self._times, alive, -cells.astype(float)))
            self._logs = self._logs - alive[self._moments]
        return float(self._counts @ self._logs), readings

    def _general(self, values: Values, work: float) -> float:
        chances, doubts = self._resolved(values, work)
        if self.lenient:
            chances = chances + doubts
        elif np.any(rough := doubts > ROUGHEST * chances):
            raise AccuracyError(
                f"the model gives {self._named(rough.argmax())} no probability, or too little to "
                f"resolve ({(chances + doubts)[rough][0]:.1g} at most); check that count and the "
                "model's jumps, or start from values nearer the data"
            )
        return float(self._counts @ np.log(chances))

    def _resolved(self, values: Values, work: float) -> tuple[Floats, Floats]:
        """The probability of each thing seen, and its error. A wild trial has less memory too."""
        memory = _BYTES * work if work < self.budget.max_work else math.inf
        budget = Budget(self.budget.tol, min(memory, self.budget.max_memory), work)
        try:
            found = self._distributions(values, budget)
            finer = cache(lambda: self._distributions(values, replace(budget, tol=SMALLEST_TOL)))
            parts = [
                resolved(d, partial(self._chances, moment=i), lambda i=i: finer()[i])  # type: ignore[misc]
                for i, d in enumerate(found)
            ]
        except TooLargeError as error:
            error.limit = "max_work" if memory < self.budget.max_memory else error.limit
            raise
        chances, doubts = map(np.concatenate, zip(*parts, strict=True))
        if isinstance(law := found[-1]._law, Projection) and chances.all():
            self._size = len(law.joint()[1])
        return chances, doubts

    def _checked(self, values: Values, kept: float | None) -> Accuracy | None:
        found = self._distributions(values, self._ample)
        for moment, distribution in enumerate(found if kept is not None else ()):
            law, mine = distribution._law, np.exp(self._logs[self._moments == moment])
            allowed = 10 * (self.budget.tol + law.missing) + 1e-9
            if not np.abs(self._chances(law, moment) - mine).sum() <= allowed:
                return None
        return Accuracy(
            found[-1].method, max(d.error for d in found), all(d.certified for d in found)
        )

    def require_possible(self, values: Values) -> None:
        with np.errstate(all="ignore"):
            if math.isfinite(self.trial(values, self.budget.max_work)[0]):
                return
        rarest = self._named(self._resolved(values, self.budget.max_work)[0].argmin())
        raise ModelError(
            f"the model gives {rarest} no probability; check that count, and the model's start "
            "and jumps"
        )

    def curve(self, values: Values, data: DataSet, variable: str | None) -> tuple[Floats, Floats]:
        assert isinstance(data, Counts)
        assert variable
        law = self._distributions(values, self._ample)[self._times.searchsorted(data.time)]._law
        chances, top = law.marginal(variable), int(data.counts[variable].max()) + 1
        chances = np.pad(chances / survivors(chances), (0, top))[:top]
        return np.arange(top, dtype=np.float64), chances

    def _distributions(self, values: Values, budget: Budget) -> list[Distribution]:
        model = self.at(values)
        if self._steady and isinstance(model, Polymer | TwoSpeciesPolymer):
            model._require_steady_state()
        if isinstance(model, Polymer):
            states = States(model, Start.at(model.variables, model._process.start), "auto", budget)
            return [states.steady()] if self._steady else states.evolved(self._times)
        process = essential(model._process, self._names)
        if self._steady:
            return [solve_steady(process, budget)]
        start = Start.at(process.variables, process.start)
        return solve_transient(process, start, self._times, budget)

    def _chances(self, law: Law, moment: int) -> Floats:
        """Of what was seen at one time, among the survivors."""
        states, weights = law.joint_of(self._names)
        found, columns = self._matched(states)
        chances = np.bincount(columns, weights[found], len(self._keys)) / survivors(weights)
        return np.asarray(chances[self._columns[self._moments == moment]].clip(0))

    def _matched(self, rows: Ints) -> tuple[Ints, Ints]:
        """The places of the rows that were seen, and which of the distinct rows each is."""
        keys = _keys(rows)
        columns = self._keys.searchsorted(keys).clip(max=len(self._keys) - 1)
        found = np.flatnonzero(self._keys[columns] == keys)
        return found, columns[found]

    def _named(self, seen: int | np.integer) -> str:
        pairs = zip(self._names, self._rows[self._columns[seen]], strict=True)
        when = "" if self._steady else f" at time {self._times[self._moments[seen]]:g}"
        return ", ".join(f"{name} = {count}" for name, count in pairs) + when


def _keys(rows: Ints) -> np.ndarray:
    """One item for each row, by which rows can be sorted and looked up."""
    rows = np.ascontiguousarray(rows, np.int64)
    return rows[:, 0] if rows.shape[1] == 1 else rows.view(f"V{8 * rows.shape[1]}")[:, 0]
