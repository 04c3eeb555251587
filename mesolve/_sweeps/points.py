"""The points of a grid, each answered apart, so that one failure loses no other."""

import itertools
import math
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np

from mesolve._support.errors import MesolveError, ModelError, TooLargeError
from mesolve._support.progress import progress
from mesolve._support.tasks import completed
from mesolve._sweeps.summary import summarize

Point = dict[str, Any]
MAX_POINTS = 1_000_000


class Outcome(NamedTuple):
    result: Any  # the error, if it failed
    facts: dict[str, Any]
    failed: bool = False


def points_of(grid: object) -> list[Point]:
    """Every combination of the values; the last name varies fastest."""
    if not (grid and isinstance(grid, Mapping)):
        raise ModelError(f"the grid must map names to lists of values, not {grid!r:.80}")
    axes = []
    for name, given in grid.items():
        values = given.tolist() if isinstance(given, np.ndarray) else given
        listed = isinstance(values, Iterable) and not isinstance(values, str | Mapping)
        axes.append(list(itertools.islice(values, MAX_POINTS + 1)) if listed else [])
        if not axes[-1]:
            raise ModelError(f"{name} needs a list of one or more values, not {given!r:.80}")
    if math.prod(map(len, axes)) > MAX_POINTS:
        raise TooLargeError(f"the grid has more than {MAX_POINTS} points; sweep it in parts")
    return [dict(zip(grid, values, strict=True)) for values in itertools.product(*axes)]


def outcomes(
    ask: Callable[[Point], Any],
    points: Sequence[Point],
    executor: Executor | None,
    quantities: Sequence[str] = (),
) -> Generator[tuple[int, Outcome], None, None]:
    """Yield the place and outcome of each point as it finishes."""
    tasks = completed(_attempt, [(ask, point, quantities) for point in points], executor, _failure)
    with closing(tasks), progress("sweep", len(points)) as advance:
        for index, outcome in tasks:
            if outcome.failed:
                where = ", ".join(f"{name}={value}" for name, value in points[index].items())
                kind, message = outcome.result
                outcome = Outcome(kind(f"at {where}: {message}"), {}, failed=True)
            yield index, outcome
            advance(1)


def _attempt(ask: Callable[[Point], Any], point: Point, quantities: Sequence[str]) -> Outcome:
    try:
        result = ask(point)  # which is lazy, so its summary is work for the worker too
        return Outcome(result, summarize(result, quantities))
    except Exception as error:
        return _failure(error)


def _failure(error: BaseException) -> Outcome:
    """As a class of ours and text, since not every exception survives pickling."""
    if isinstance(error, MesolveError):
        return Outcome((type(error), str(error)), {}, failed=True)
    return Outcome((MesolveError, f"{type(error).__name__}: {error}"), {}, failed=True)
