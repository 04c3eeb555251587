"""Any question over a grid of parameters."""

import dataclasses
import inspect
import numbers
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing, suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from mesolve._results import plots
from mesolve._results.text import aligned
from mesolve._support.checks import known
from mesolve._support.errors import MesolveError, ModelError
from mesolve._sweeps.points import Outcome, Point, outcomes, points_of
from mesolve._sweeps.summary import mean_of, quantity

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Sweep(Sequence[Any]):
    """A result for each point, in order. A point that failed holds its `MesolveError` instead.

    Attributes
    ----------
    points : list of dict
        The parameters of each.

    Examples
    --------
    >>> polymer = ms.Polymer(growth=1, hydrolysis=2)
    >>> swept = ms.sweep(ms.steady_state, polymer, {"hydrolysis": [1.5, 2]})
    >>> swept.points[0], swept.table["mean_length"], swept.plot().get_ylabel()
    ({'hydrolysis': 1.5}, [11.0, 5.5], 'mean length')
    """

    def __init__(
        self, points: Sequence[Point], finished: Sequence[Outcome], question: str = ""
    ) -> None:
        self.points, self._outcomes, self._question = list(points), list(finished), question

    def __getitem__(self, index: Any) -> Any:
        chosen = self._outcomes[index]
        return [outcome.result for outcome in chosen] if isinstance(index, slice) else chosen.result

    def __len__(self) -> int:
        return len(self.points)

    @property
    def failures(self) -> list[MesolveError]:
        """The errors of the points that failed. Each names its parameters."""
        return [outcome.result for outcome in self._outcomes if outcome.failed]

    @property
    def table(self) -> dict[str, list[Any]]:
        """Columns, as pandas takes them: the parameters, the main figures, and any failure."""
        columns = {name: [point[name] for point in self.points] for name in self.points[0]}
        for name in dict.fromkeys(name for outcome in self._outcomes for name in outcome.facts):
            values = [outcome.facts.get(name) for outcome in self._outcomes]
            columns[f"result_{name}" if name in self.points[0] else name] = values
        if self.failures:
            columns["failure"] = [str(o.result) if o.failed else None for o in self._outcomes]
        return columns

    def plot(self, ax: "Axes | None" = None, column: str | None = None) -> "Axes":
        """Draw a column, by default the first figure, against the first parameter.

        ``column`` may also be an expression, whose mean is then drawn.
        """
        table, (across, *others) = self.table, self.points[0]
        figures = [
            name
            for name, values in table.items()
            if name not in self.points[0] and any(isinstance(v, numbers.Real) for v in values)
        ]
        if not figures:
            raise ModelError("there is nothing to draw: no point gave a number")
        column = figures[0] if column is None else column
        if column not in figures and f"mean_{column}" in figures:
            column = f"mean_{column}"
        elif column not in figures:
            with suppress(ModelError):
                means = [None if o.failed else mean_of(o.result, column) for o in self._outcomes]
                figures.append(column := f"mean_{column}")
                table[column] = means
        known("column", column, figures)
        x, y = (
            np.array([v if isinstance(v, numbers.Real) else np.nan for v in table[name]], float)
            for name in (across, column)
        )
        labels = np.array([", ".join(f"{n} {p[n]}" for n in others) for p in self.points])
        ax = plots.axes(ax)
        for label in dict.fromkeys(labels):
            chosen = np.flatnonzero(labels == label)
            chosen = chosen[np.argsort(x[chosen])]
            ax.plot(x[chosen], y[chosen], "o-", markersize=3, label=label)
        ax.set(xlabel=across, xscale=plots.scale(x), yscale=plots.scale(y))
        ax.set_ylabel(quantity(column, self._question, self))
        if others:
            ax.legend()
        return ax

    def __repr__(self) -> str:
        hidden = ("method", "certified", "failure")
        shown = {name: values for name, values in self.table.items() if name not in hidden}
        head = f"<Sweep: {len(self)} points, {len(self.failures)} failed>"
        return "\n".join([head, aligned(shown), *map(str, self.failures[:5])])


def sweep(
    question: Callable[..., Any],
    model: Any,
    grid: Mapping[str, Iterable[Any]],
    executor: Executor | None = None,
    *,
    quantities: Sequence[str] | str = (),
) -> Sweep:
    """Ask a question at every combination of the values of some parameters.

    A point that fails, is cancelled or kills its worker gives a warning, and loses no other.

    Parameters
    ----------
    question
        A function of a model, such as `steady_state`, or your own that gives a number or a dict
        of them. `functools.partial` fixes other arguments.
    model
    grid
        Names and their values; the last varies fastest. A name is a parameter of the model, or
        else an argument of the question, such as ``exchange``.
    executor
        Any ``concurrent.futures`` executor; for Dask, ``client.get_executor()``.
    quantities
        Expressions whose means lead the table. For a passage they are of the state on arrival,
        and for an evolution of the last time.

    Examples
    --------
    >>> polymer = ms.Polymer(growth=1, hydrolysis=2)
    >>> ms.sweep(ms.first_passage, polymer, {"hydrolysis": [1.1, 1.5]})
    <Sweep: 2 points, 0 failed>
    hydrolysis  mean  probability  error
           1.1    20            1  1e-11
           1.5     4            1  1e-11
    """
    if not callable(question):
        raise ModelError(f"question must be a function such as steady_state, not {question!r:.80}")
    points, own = points_of(grid), parameter_names(model)
    arguments = list(inspect.signature(question).parameters)[1:]
    for name in grid:
        known("parameter", name, [*own, *arguments])
    ask, texts = (
        partial(_ask, question, model, own),
        [quantities] if isinstance(quantities, str) else quantities,
    )
    with closing(outcomes(ask, points, executor, tuple(texts))) as finished:
        by_place = dict(finished)
    called = getattr(question.func if isinstance(question, partial) else question, "__name__", "")
    swept = Sweep(points, [by_place[index] for index in range(len(points))], called)
    if failures := swept.failures:
        message = f"{len(failures)} of {len(swept)} points failed (see .failures), the first"
        warnings.warn(f"{message} {failures[0]}", stacklevel=2)
    return swept


def parameter_names(model: Any) -> list[str]:
    if not (dataclasses.is_dataclass(model) and hasattr(model, "replace")):
        raise ModelError(f"expected a model, not {type(model).__name__}")
    if hasattr(model, "parameters"):
        return [*model.parameters, "start"]
    return [field.name for field in dataclasses.fields(model)]


def _ask(question: Callable[..., Any], model: Any, own: list[str], point: Point) -> Any:
    changed = model.replace(**{name: value for name, value in point.items() if name in own})
    return question(changed, **{name: value for name, value in point.items() if name not in own})
