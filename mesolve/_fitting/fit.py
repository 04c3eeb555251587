"""Maximum likelihood for any model that has a lifetime."""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from mesolve._fitting.objective import Objective, Parameter
from mesolve._fitting.observations import Observations
from mesolve._fitting.profile import BetterPoint, Profiles
from mesolve._fitting.result import Fit
from mesolve._fitting.search import Quadratic, Search, slide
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
    times: ArrayLike,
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
    r"""Fit parameters of a model to measured lifetimes, by maximum likelihood.

    With the model's exact density f and survival S, it maximizes

    .. math:: \sum_\text{ended} \ln f(t) + \sum_\text{censored} \ln S(t)

    It warns if the search does not converge, or if the data leave a parameter undetermined.

    Parameters
    ----------
    model
        Its values start the search, and may be far off.
    times
    free
        The names of the parameters to fit. The others keep their values.
    censored
        For each time, whether the observation stopped before the end was seen.
    resolution
        The time between frames. An end at t then stands for (t - resolution, t], whose
        probability takes the place of f(t).
    until
        As for `first_passage`.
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
    process = process_of(model)
    process.require_constant_rates("fit")
    process.target(until)
    observations = Observations.checked(times, censored, resolution)
    budget = Budget(tol, max_memory, max_work)
    parameters = _parameters(model, free, {} if bounds is None else bounds)
    start = np.array([_start(p, process.parameters.get(p.name), observations) for p in parameters])
    objective = Objective(model, until, parameters, observations, budget, start)

    with one_blas_thread(), progress("fitting, trials") as advance:

        def counted(point: Floats) -> float:
            advance(1)
            return objective(point)

        search, best = _best_minimum(Search(counted, start, observations.count), parameters)
        if math.isinf(best.value):
            raise _impossible(objective, start)
        if best.converged:
            objective.failure = None  # only what stops a profile is worth telling
        best, errors = _with_errors(search, best, parameters)

    result = Fit(objective, Profiles(dataclasses.replace(search, function=objective), best), errors)
    if result.warning:
        warnings.warn(result.warning, stacklevel=2)
    return result


def _best_minimum(search: Search, parameters: tuple[Parameter, ...]) -> tuple[Search, Quadratic]:
    """The best of several searches, with the earliest of equals, which keeps the labels given.

    Two are enough if the better one ends at a well-curved minimum.
    """
    rates = np.array([(p.low, p.high) == (0, math.inf) for p in parameters])
    given, *others = (slide(search.function, s, 1.5 * rates) for s in _starts(search.anchor, rates))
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
    model: BaseModel, free: Sequence[str] | str, bounds: Mapping[str, tuple[float, float]]
) -> tuple[Parameter, ...]:
    process = process_of(model)
    if isinstance(model, RateFields):
        choices = [field.name for field in dataclasses.fields(model) if field.name != "nucleus"]
    else:
        read = [j.rate.names.union(*(draw.names for draw in j.draws)) for j in process.jumps]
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
        usual = (-math.inf if process.parameters.get(name, 0) < 0 else 0, math.inf)
        limits = float_array(f"the bounds of {name}", bounds.get(name, usual))
        if limits.shape != (2,) or not limits[0] < limits[1]:
            raise ModelError(f"the bounds of {name} must be (low, high), not {bounds[name]!r}")
        parameters.append(Parameter(str(name), *limits.tolist()))
    return tuple(parameters)


def _start(parameter: Parameter, value: float | None, observations: Observations) -> float:
    """The first coordinate. A value that is on a bound, or absent, is moved inside."""
    if value is not None and parameter.low < value < parameter.high:
        return parameter.coordinate(value)
    if value is not None and not parameter.low <= value <= parameter.high:
        raise ModelError(
            f"{parameter.name} starts at {value:g}, outside its bounds "
            f"({parameter.low:g}, {parameter.high:g}); change either"
        )
    return -math.log(observations.times.mean()) if math.isinf(parameter.high) else 0.0


def _impossible(objective: Objective, start: Floats) -> ModelError:
    """Why no trial had a likelihood. If the solver refuses the start, that is raised."""
    observations = objective.observations
    time = observations.times[np.argmin(observations.log_terms(objective.law(start)))]
    advice = "check the model's jumps, its end and its starting values"
    if time == 0:
        advice = "record each end at the first frame after it, and give resolution"
    return ModelError(f"the model gives the time {time:g} no probability; {advice}")
