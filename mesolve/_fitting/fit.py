"""Maximum likelihood for any model, from lifetimes and from counts."""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from mesolve._fitting.data import Counts, DataSet, Lifetimes, data_sets
from mesolve._fitting.objective import Objective, Parameter
from mesolve._fitting.part import Part
from mesolve._fitting.profile import BetterPoint, Profiles
from mesolve._fitting.result import Fit
from mesolve._fitting.search import Quadratic, Search, slide
from mesolve._fitting.snapshots import Snapshots
from mesolve._fitting.waits import Waits
from mesolve._linalg.blas import one_blas_thread
from mesolve._models.polymer import RateFields
from mesolve._models.process import BaseModel, process_of
from mesolve._support.arrays import Bools, Floats
from mesolve._support.budget import MAX_MEMORY, TOL, Budget
from mesolve._support.checks import float_array, known
from mesolve._support.errors import ModelError
from mesolve._support.progress import progress

_ROUGH, _FINE = 1e-2, 1e-6  # gains in log-likelihood at which searches stop
_TIE = 0.05  # rough searches that end nearer than this are as good as each other
_ORDERS = 6
_RESTARTS = 5


def fit(
    model: BaseModel,
    times: ArrayLike | DataSet | Sequence[DataSet],
    free: Sequence[str] | str,
    censored: ArrayLike | None = None,
    resolution: float = 0,
    *,
    until: str | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    tol: float = TOL,
    max_memory: float = MAX_MEMORY,
    max_work: float = 1e9,
) -> Fit:
    r"""Fit parameters of a model to measured lifetimes and counts, by maximum likelihood.

    With the model's exact density f, survival S and probabilities P, it maximizes

    .. math:: \sum_\text{ended} \ln f(t) + \sum_\text{censored} \ln S(t) + \sum_\text{cell} \ln P(x)

    It warns if the search does not converge, or if the data leave a parameter undetermined.

    Parameters
    ----------
    model
        Its values start the search, and may be far off.
    times
        The data: a list of `Lifetimes` and `Counts`, one of them, or a plain array of lifetimes.
    free
        The names of the parameters to fit. The others keep their values.
    censored, resolution
        For a plain array, as for `Lifetimes`.
    until
        What ends a lifetime, as for `first_passage`.
    bounds
        (low, high) for any free parameter, such as (0, 1) for a fraction. By default a parameter
        stays above 0, unless it starts below 0.
    tol, max_memory, max_work
        As for `steady_state`, and for each trial.

    Examples
    --------
    >>> decay = ms.Model(start={"x": 1}, jumps=[({"x": -1}, "k")], parameters={"k": 1})
    >>> result = ms.fit(decay, [5, 15, 20, 60], ["k"], [0, 0, 0, 1], until="x == 0")
    >>> round(result.parameters["k"], 5), round(result.stderr["k"], 5)
    (0.03, 0.01732)
    """
    process, sets = process_of(model), data_sets(times, censored, resolution)
    budget = Budget(tol, max_memory, max_work)
    parts = _parts(model, sets, until, budget)
    parameters = _parameters(model, parts, free, {} if bounds is None else bounds)
    start = np.array([_start(p, process.parameters.get(p.name), sets) for p in parameters])

    with one_blas_thread(), progress("fitting, trials") as advance:
        for part in parts:
            part.prepare({p.name: p.value(u) for p, u in zip(parameters, start, strict=True)})
        while True:
            objective = Objective(model, parameters, parts, budget, start, advance=advance)
            search = Search(objective, objective.gradient, start, sum(map(len, sets)))
            search, best = _best_minimum(search, parameters)
            if any(part.lenient for part in parts):  # that search only found a better start
                start = best.point
                for part in parts:
                    part.lenient = False
                continue
            if math.isinf(best.value):
                for part in parts:
                    part.require_possible(objective.values(start))
                raise objective.failure or ModelError("the model gives the data no probability")
            if best.converged:
                objective.failure = None  # only what stops a profile is worth telling
            best, errors = _with_errors(search, best, parameters)
            accuracies = [part.confirmed(objective.values(best.point)) for part in parts]
            if None not in accuracies:  # or else a part goes on without its kept truncation
                break
        objective.advance = None

    result = Fit(objective, Profiles(search, best), errors, sets, list(filter(None, accuracies)))
    if result.warning:
        warnings.warn(result.warning, stacklevel=2)
    return result


def _parts(model: BaseModel, sets: list[DataSet], until: str | None, budget: Budget) -> list[Part]:
    """Snapshots of one experiment at several times share a part, and so a run."""
    parts, series = list[Part](), dict[object, list[Counts]]()
    for data in sets:
        if isinstance(data, Lifetimes):
            parts.append(Waits(model, data, until, budget))
        else:
            key = frozenset(data.conditions.items()), tuple(data.counts), math.isinf(data.time)
            series.setdefault(key, []).append(data)
    if until is not None and not parts:
        raise ModelError(f"until={until!r} says what ends a lifetime, but the data are all counts")
    return parts + [Snapshots(model, own, budget) for own in series.values()]


def _best_minimum(search: Search, parameters: tuple[Parameter, ...]) -> tuple[Search, Quadratic]:
    """The best of several searches, with the earliest of equals, which keeps the labels given.

    Two are enough if the better one ends at a well-curved minimum.
    """
    rates = np.array([(p.low, p.high) == (0, math.inf) for p in parameters])
    given, *others = (slide(search, s, 1.5 * rates) for s in _starts(search.anchor, rates))
    # Rates that the model treats alike give the same value, and search, in any order.
    distinct = {float(f"{value:.9g}"): start for value, start in reversed(others)}
    starts = [given[1], *(distinct[value] for value in sorted(distinct))]
    search = dataclasses.replace(search, anchor=starts[:2][-1])
    found = [search.minimum(start, _ROUGH) for start in starts[:2]]
    if min(found, key=lambda q: q.value).curvatures.min() < 1:
        found += [search.minimum(start, _ROUGH) for start in starts[2:]]
    lowest = min(q.value for q in found)
    best = next(q for q in found if q.value <= lowest + _TIE)
    search = dataclasses.replace(search, anchor=np.where(best.flat, search.anchor, best.point))
    return search, search.minimum(best.point, _FINE)


def _starts(given: Floats, rates: Bools) -> Iterator[Floats]:
    """The values given; then rates that are alike, first in the same order and then in others."""
    yield given
    if rates.sum() > 1:
        ranks = given[rates].argsort(kind="stable").argsort()
        for order in itertools.islice(itertools.permutations(1.5 * np.arange(len(ranks))), _ORDERS):
            start = given.copy()
            start[rates] = given[rates].mean() + np.array(order)[ranks] - np.mean(order)
            yield start


def _with_errors(
    search: Search, best: Quadratic, parameters: tuple[Parameter, ...]
) -> tuple[Quadratic, list[float] | None]:
    """The minimum, which the profiles may improve, and its standard errors if it has converged."""
    for _ in range(_RESTARTS):
        if not best.converged:
            break
        best = search.polished(best)
        try:
            return best, Profiles(search, best).standard_errors(parameters)
        except BetterPoint as better:
            best = search.minimum(better.point, _FINE)
    return best, None


def _parameters(
    model: BaseModel,
    parts: list[Part],
    free: Sequence[str] | str,
    bounds: Mapping[str, tuple[float, float]],
) -> tuple[Parameter, ...]:
    process = process_of(model)
    if isinstance(model, RateFields):
        choices = [field.name for field in dataclasses.fields(model) if field.name != "nucleus"]
    else:
        read = [j.rate.names.union(*(draw.names for draw in j.draws)) for j in process.jumps]
        used = frozenset().union(*read)
        read += [value.names for p in parts for name, value in p.conditions.items() if name in used]
        choices = [name for name in process.parameters if any(name in names for names in read)]
    names = [free] if isinstance(free, str) else list(free) if np.iterable(free) else []
    if not names or any(names.count(name) > 1 for name in names):
        raise ModelError(f"free must name each parameter to fit once, from {choices}, not {free!r}")
    if not isinstance(bounds, Mapping):
        raise ModelError(f"bounds must map names to (low, high), not {bounds!r:.80}")
    for name in bounds:
        known("free parameter", name, map(str, names), "bounds")
    parameters = []
    for name in names:
        if name in process.parameters and name not in choices:
            raise ModelError(
                f"{name} is in no rate or draw, so it cannot be fitted; fit the others at each of "
                "its values, and compare their AIC"
            )
        known("parameter", name, choices, "free")
        if not any(part.reads(name) for part in parts):
            raise ModelError(
                f"{name} is free, but the conditions of every data set fix it. To make it "
                f"proportional to a concentration, write conditions={{'{name}': '12 * {name}'}}"
            )
        usual = (-math.inf if process.parameters.get(name, 0) < 0 else 0, math.inf)
        limits = float_array(f"the bounds of {name}", bounds.get(name, usual))
        if limits.shape != (2,) or not limits[0] < limits[1]:
            raise ModelError(f"the bounds of {name} must be (low, high), not {bounds[name]!r}")
        parameters.append(Parameter(str(name), *limits.tolist()))
    return tuple(parameters)


def _start(parameter: Parameter, value: float | None, sets: list[DataSet]) -> float:
    """The first coordinate. A value that is on a bound, or absent, is moved inside."""
    if value is not None and parameter.low < value < parameter.high:
        return parameter.coordinate(value)
    if value is not None and not parameter.low <= value <= parameter.high:
        raise ModelError(
            f"{parameter.name} starts at {value:g}, outside its bounds "
            f"({parameter.low:g}, {parameter.high:g}); change either"
        )
    spans = [np.unique(d.times).mean() if isinstance(d, Lifetimes) else d.time for d in sets]
    spans = [span for span in spans if 0 < span < math.inf]
    return -math.log(np.mean(spans)) if spans and math.isinf(parameter.high) else 0.0
