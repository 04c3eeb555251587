"""The likelihood of lifetimes."""

import math
from functools import partial

import numpy as np

from mesolve._chains.passage.reduction import essential
from mesolve._chains.response.kept import Kept
from mesolve._chains.response.scores import CDF, PDF, SF, Read, Timed
from mesolve._fitting.data import AS_COUNTS, DataSet, Lifetimes
from mesolve._fitting.part import Part, Slopes, Values
from mesolve._linalg.expm.reverse import Reading
from mesolve._models.polymer import Polymer
from mesolve._models.process import BaseModel
from mesolve._questions.exact import first_passage
from mesolve._results.passage import PassageTime
from mesolve._results.result import Accuracy
from mesolve._support.arrays import Floats, Ints
from mesolve._support.budget import Budget
from mesolve._support.errors import ModelError

_CANCELS = 1e-3  # an interval that holds less of its tail than this is integrated instead
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_SHORTCUT = 1e6  # updates: about what a polymer's own methods take for a gradient by differences
_MOST = 1e8  # updates, beyond which the long steps of the general solver tend to be quicker
_STATE = 1000  # updates that a state is worth at the least


class Waits(Part):
    def __init__(
        self, model: BaseModel, data: Lifetimes, until: str | None, budget: Budget
    ) -> None:
        super().__init__(model, [data], budget)
        self._data, self._until, process = data, until, model._process
        whole = not np.any(data.times % 1) and not data.censored.any() and not data.resolution
        self._hint = f". {AS_COUNTS}" * whole
        if until is None and process.until is None:
            raise ModelError(
                f"this model never ends; give a condition, as in until='x >= 10'{self._hint}"
            )
        self._shortcut = isinstance(model, Polymer) and process.target(until) == process.until
        process.target(until)
        ends, ages = data.times[~data.censored], data.entered[~data.censored]
        # An end in the frame in which it was entered came after that.
        widths = np.where(ages > 0, np.minimum(data.resolution, ends - ages), data.resolution)
        frames, self._ended = np.unique(np.column_stack([ends, widths]), axis=0, return_counts=True)
        self._ends, self._widths = frames.T.copy()
        # A censored time multiplies the likelihood by the survival, and an entry divides it.
        cut, entries = data.times[data.censored], data.entered[data.entered > 0]
        self._seen, places = np.unique(np.append(cut, entries), return_inverse=True)
        signs = np.repeat([1.0, -1.0], [len(cut), len(entries)])
        self._alive = np.bincount(places, signs).astype(float)
        self._timed = Timed(float(data.times.max()), budget)

    def measure(self, read: Read) -> tuple[float, list[Reading]]:
        """The log-likelihood, and how it depends on each reading of the curves."""
        logs, readings = self.log_ends(read)
        value = float(self._ended @ logs)
        if len(self._seen):
            readings.append(_reading(read, SF, self._seen, self._alive))
            value += float(self._alive @ readings[-1].logs)
        return value, readings

    def log_ends(self, read: Read) -> tuple[Floats, list[Reading]]:
        """For each distinct end, the log density; or the log probability of its frame."""
        ends, widths, counts = self._ends, self._widths, self._ended.astype(float)
        if not self._data.resolution:
            density = _reading(read, PDF, ends, counts)
            return density.logs, [density]
        # A frame's probability is a difference, which is taken in the nearer tail.
        times = np.array([ends - widths, ends])
        columns, edges = np.full(times.shape, SF), _edges(read, SF, times)
        if (early := edges[1] > math.log(0.5)).any():
            times[:, early], columns[:, early] = times[::-1, early], CDF
            edges[:, early] = _edges(read, CDF, times[:, early])
        share = -np.expm1(edges[1] - np.where(np.isfinite(edges[0]), edges[0], 0))
        narrow, share = share < _CANCELS, share.clip(_CANCELS)
        logs, pulls = edges[0] + np.log(share), counts * np.array([1 / share, 1 - 1 / share])
        used = ~narrow & (times >= 0)
        readings = [Reading(columns[used], times[used], edges[used], pulls[used])]
        if narrow.any():
            half = np.minimum(ends, widths)[narrow, None] / 2
            nodes = _reading(read, PDF, (ends[narrow, None] - half * (1 + _NODES)).ravel(), counts)
            terms = nodes.logs.reshape(-1, len(_NODES)) + np.log(half * _WEIGHTS)
            logs[narrow] = np.logaddexp.reduce(terms, axis=1)
            pulls = counts[narrow, None] * np.exp(terms - logs[narrow, None])
            readings.append(nodes._replace(pulls=pulls.ravel()))
        return logs, readings

    def _keep(self, model: BaseModel, names: list[str]) -> Kept | None:
        process = model._process
        target = process.target(self._until)
        if self._shortcut and isinstance(model, Polymer):
            # Shrinking needs too many states, and a density in closed form is quicker as it is.
            closed = not (model.random_hydrolysis or self._data.resolution or len(self._seen))
            if model.shrinkage or closed:
                return None
        return Kept(essential(process, target.names), names, self.budget, target)

    def _solve(self, kept: Kept, own: Values, work: float) -> tuple[float, Slopes]:
        work = min(self.budget.max_work, _SHORTCUT if self._shortcut else _MOST)
        score = partial(self._timed.passage, measure=self.measure, work=work)
        return kept.solve(own, work / _STATE, score)

    def _general(self, values: Values, work: float) -> float:
        return self.measure(partial(read_off, self._law(values, work)))[0]

    def _checked(self, values: Values, kept: float | None) -> Accuracy | None:
        law = self._law(values)  # whose error covers the times that it was asked
        value = self.measure(partial(read_off, law))[0]
        allowed = (1e-7 + 1e3 * self.budget.tol) * (len(self._data) + abs(value))
        return law._accuracy if kept is None or abs(value - kept) <= allowed < math.inf else None

    def require_possible(self, values: Values) -> None:
        law = self._law(values)
        with np.errstate(all="ignore"):
            logs = np.append(self.log_ends(partial(read_off, law))[0], law.logsf(self._seen))
        for time in np.append(self._ends, self._seen)[~np.isfinite(logs)][:1]:
            advice = "check the model's jumps, its end and its starting values"
            if time == 0:
                advice = "record each end at the first frame after it, and give resolution"
            raise ModelError(
                f"the model gives the time {time:g} no probability; {advice}{self._hint}"
            )

    def curve(self, values: Values, data: DataSet, variable: str | None) -> tuple[Floats, Floats]:
        """Given survival to the first entry, as is the Kaplan-Meier curve."""
        first, law = self._data.entered.min(), self._law(values)
        times = first + np.linspace(0, 1, 300) ** 2 * (self._data.times.max() - first)
        return times, np.exp(law.logsf(times) - law.logsf(first)) if first else law.sf(times)

    def _law(self, values: Values, work: float = math.inf) -> PassageTime:
        budget = self.budget
        return first_passage(
            self.at(values),
            self._until,
            tol=budget.tol,
            max_memory=budget.max_memory,
            max_work=min(work, budget.max_work),
        )


def read_off(law: PassageTime, columns: Ints, times: Floats) -> Floats:
    """One curve at a time."""
    curves = {PDF: law.logpdf, CDF: law.logcdf, SF: law.logsf}
    return np.asarray(curves[columns[0]](times)) if len(times) else times


def _reading(read: Read, curve: int, times: Floats, pulls: Floats) -> Reading:
    columns = np.full(len(times), curve)
    return Reading(columns, times, read(columns, times), pulls)


def _edges(read: Read, curve: int, times: Floats) -> Floats:
    """At the edges of frames, which are mostly shared. The first may begin before the start."""
    logs, begun = np.full(times.shape, 0.0 if curve == SF else -np.inf), times >= 0
    distinct, places = np.unique(times[begun], return_inverse=True)
    logs[begun] = read(np.full(len(distinct), curve), distinct)[places]
    return logs
