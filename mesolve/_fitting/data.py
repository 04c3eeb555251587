"""The data sets that can be fitted."""

import math
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mesolve._support.arrays import Floats, Ints
from mesolve._support.checks import finite, float_array, non_negative, time_array
from mesolve._support.errors import ModelError

Conditions: TypeAlias = Mapping[str, float | str]
AS_COUNTS = "If these are counts and not times, give them as Counts, or to the command as --counts"


class Lifetimes:
    """Measured times, each from the model's start to its end, for `fit`.

    Parameters
    ----------
    times
    censored
        For each time, whether the observation stopped before the end was seen.
    resolution
        The time between frames. An end at t then stands for (t - resolution, t].
    entered
        The age at which each was first seen, or one age for all. Any that ended earlier are
        missing from the data, so each time counts only given survival to that age.
    conditions
        Values of parameters for this data set alone. A value may be an expression of the model's
        parameters: with ``{"growth": "12 * growth"}``, the fitted growth is that for each unit of
        concentration.

    Examples
    --------
    >>> decay = ms.Model(start={"x": 1}, jumps=[({"x": -1}, "k")], parameters={"k": 1})
    >>> late = ms.Lifetimes([15, 25, 30, 70], entered=10)
    >>> round(ms.fit(decay, late, ["k"], until="x == 0").parameters["k"], 5)
    0.04
    """

    def __init__(
        self,
        times: ArrayLike,
        censored: ArrayLike | None = None,
        resolution: float = 0,
        entered: ArrayLike | None = None,
        conditions: Conditions | None = None,
    ) -> None:
        if isinstance(times, Mapping):
            raise ModelError(f"times must be a flat list of numbers, not a mapping. {AS_COUNTS}")
        self.times = times = time_array(times)
        flags = np.zeros(len(times)) if censored is None else float_array("censored", censored)
        if flags.shape != times.shape or not np.isin(flags, (0, 1)).all():
            raise ModelError(
                f"censored must be true or false for each of the {len(times)} times, as in "
                f"times >= 600, not {np.array2string(flags.ravel(), threshold=6)} of shape "
                f"{flags.shape}"
            )
        if not times.any():
            raise ModelError("every time is 0, which no finite rate can explain")
        self.censored, self.resolution = flags == 1, non_negative("resolution", resolution)
        ages = time_array(0 if entered is None else entered, "entered")
        if len(ages) > 1 and len(ages) != len(times):
            raise ModelError(f"entered has {len(ages)} ages, but there are {len(times)} times")
        self.entered: Floats = ages + np.zeros(len(times))
        late = (self.entered > times) | ((self.entered == times) & (times > 0) & ~self.censored)
        for i in np.flatnonzero(late)[:1]:
            raise ModelError(
                f"the time {times[i]:g} is not after the age {self.entered[i]:g} at which it was "
                "entered; count both from the start of the lifetime"
            )
        self.conditions = _conditions(conditions)

    def __len__(self) -> int:
        return len(self.times)

    def __repr__(self) -> str:
        return f"<Lifetimes: {described(self)}>"


class Counts:
    """A snapshot of independent cells or filaments, for `fit`.

    If the model can end, the snapshot is of those that have not.

    Parameters
    ----------
    counts
        For each variable that was measured, its value in each cell. Several variables are taken
        jointly, cell by cell. The others are summed over.
    time
        The time since the model's start; ``inf`` is the steady state.
    conditions
        As for `Lifetimes`.

    Examples
    --------
    >>> jumps = [({"mrna": 1}, "k"), ({"mrna": -1}, "mrna")]
    >>> gene = ms.Model(start={"mrna": 0}, jumps=jumps, parameters={"k": 1})
    >>> round(ms.fit(gene, ms.Counts({"mrna": [3, 5, 4, 8]}), ["k"]).parameters["k"], 5)
    5.0
    """

    def __init__(
        self,
        counts: Mapping[str, ArrayLike],
        time: float = math.inf,
        conditions: Conditions | None = None,
    ) -> None:
        given: Any = counts  # a data frame is no Mapping, but has items
        if not (hasattr(given, "items") and (given := dict(given.items()))):
            raise ModelError(
                "counts must map each measured variable to its counts, as in {'mrna': [3, 0, 7]}, "
                f"not {counts!r:.80}"
            )
        self.counts = {name: _whole(name, values) for name, values in given.items()}
        if len({len(values) for values in self.counts.values()}) > 1:
            sizes = ", ".join(f"{name} has {len(values)}" for name, values in self.counts.items())
            raise ModelError(
                f"variables that are counted together need a count for each cell, but {sizes}; "
                "give counts from different cells as separate Counts"
            )
        steady = isinstance(time, float) and time == math.inf
        self.time = math.inf if steady else non_negative("time, unless it is inf,", time)
        self.conditions = _conditions(conditions)

    def __len__(self) -> int:
        return len(next(iter(self.counts.values())))

    def __repr__(self) -> str:
        return f"<Counts of {', '.join(map(str, self.counts))}: {described(self)}>"


DataSet: TypeAlias = Lifetimes | Counts


def described(data: DataSet) -> str:
    """Its size, and what sets it apart."""
    facts = [f"{len(data)} {'times' if isinstance(data, Lifetimes) else 'counts'}"]
    if isinstance(data, Counts) and data.time < math.inf:
        facts.append(f"t = {data.time:g}")
    for name, value in data.conditions.items():
        facts.append(f"{name} = {value if isinstance(value, str) else format(value, 'g')}")
    return ", ".join(facts)


def data_sets(given: Any, censored: ArrayLike | None, resolution: float) -> list[DataSet]:
    """From the arguments of `fit`."""
    sets = list(given) if isinstance(given, list | tuple) else [given]
    if not any(isinstance(data, DataSet) for data in sets):
        return [Lifetimes(given, censored, resolution)]
    for other in sets:
        if not isinstance(other, DataSet):
            raise ModelError(f"each data set must be Lifetimes or Counts, not {other!r:.80}")
    if censored is not None or resolution != 0:
        raise ModelError("with data sets, give censored and resolution to each Lifetimes")
    return sets


def _whole(name: str, values: ArrayLike) -> Ints:
    counts = float_array(f"the counts of {name}", values)
    if counts.ndim != 1 or not counts.size:
        raise ModelError(
            f"the counts of {name} must be a flat list with one for each cell, not an array of "
            f"shape {counts.shape}"
        )
    for i in np.flatnonzero((counts < 0) | (counts >= 2**53) | (counts != np.rint(counts)))[:1]:
        raise ModelError(
            f"the counts of {name} must be whole numbers, 0 or more, but that at index {i} is "
            f"{float(counts[i])!r}; give one count for each cell, not a histogram or intensities"
        )
    return counts.astype(np.int64)


def _conditions(given: Conditions | None) -> dict[str, float | str]:
    if not isinstance(given, Mapping | None):
        raise ModelError(f"conditions must map parameters to values, not {given!r:.80}")
    return {
        name: value if isinstance(value, str) else finite(f"the condition {name}", value)
        for name, value in (given or {}).items()
    }
