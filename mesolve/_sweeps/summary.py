"""The few numbers that stand for a result in a table, the most telling first."""

import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from mesolve._results.accumulation import Accumulation
from mesolve._results.distribution import Distribution
from mesolve._results.evolution import Evolution
from mesolve._results.kinetics import Kinetics
from mesolve._results.passage import PassageTime
from mesolve._results.result import Result
from mesolve._results.sensitivity import Sensitivity
from mesolve._results.transport import Transport
from mesolve._support.errors import ModelError

_TIMES = {
    "lifetime": "lifetime",
    "first_passage": "first-passage time",
    "reorganize": "reorganization time",
}


def quantity(column: str, question: str, results: Iterable[Any]) -> str:
    """What a column holds, in words. A name like "mean" leaves that to the question."""
    kinds = {PassageTime: "first_passage", Kinetics: "reorganize"}
    question = next((kinds[type(r)] for r in results if type(r) in kinds), question)
    words = {} if question in ("", "<lambda>") else {"value": question}
    if time := _TIMES.get(question):
        words["mean"] = f"mean {time}"
        words["time"] = time if question == "reorganize" else words["mean"]
        words["probability"] = f"probability of a finite {time}"
        words["stderr"] = f"standard error of the mean {time}"
    if question == "final":
        column = column.replace("mean_", "mean final ", 1)
    return words.get(column, column).replace("_", " ")


def summarize(result: Any, quantities: Sequence[str] = ()) -> dict[str, Any]:
    facts = {f"mean_{quantity}": mean_of(result, quantity) for quantity in quantities}
    facts |= _facts(result)
    if isinstance(result, Result):
        facts |= result._accuracy_facts
    return facts


def mean_of(result: Any, quantity: str) -> float | None:
    """In a distribution, at the last time of an evolution, or on arrival."""
    if isinstance(result, Evolution):
        result = result[int(result.times.argmax())]
        return result.mean(quantity) if result._has_survivors else None
    state = result.final if isinstance(result, PassageTime) else result
    if not isinstance(state, Distribution):
        raise ModelError(
            f"{type(result).__name__} has no distribution in which {quantity!r} has a mean"
        )
    return state.mean(quantity)


def _facts(result: Any) -> dict[str, Any]:
    if isinstance(result, Distribution):
        rate = {} if result.decay_rate is None else {"decay_rate": result.decay_rate}
        return rate | {f"mean_{name}": result.mean(name) for name in result.variables}
    if isinstance(result, PassageTime):
        return {"mean": result.mean(), "probability": result.probability}
    if isinstance(result, Evolution):
        last = result[int(result.times.argmax())]
        means = _facts(last) if last._has_survivors else {}
        return means | {"survival": last.mass, "at_time": float(result.times.max())}
    if isinstance(result, Kinetics):
        if result.time is not None:
            return {"time": result.time}
        row = result.times.argmax()
        amounts = {name: float(getattr(result, name)[row, 0]) for name in ("mass", "count", "free")}
        return amounts | {"at_time": float(result.times[row])}
    if isinstance(result, Transport):
        return {"velocity": result.velocity, "diffusion": result.diffusion}
    if isinstance(result, Accumulation):
        return {"total": float(result[result.times.argmax()]), "at_time": float(result.times.max())}
    if isinstance(result, Sensitivity):
        return {f"derivative_by_{name}": value for name, value in result.items()}
    if isinstance(result, Mapping):
        return {str(name): value for name, value in result.items()}
    if isinstance(result, numbers.Real):
        return {"value": float(result)}
    # What is left are sampled results, fits and users' own.
    if callable(getattr(result, "stderr", None)):
        means = {f"mean_{name}": result.mean(name) for name in result.variables}
        return means | {f"stderr_{name}": result.stderr(name) for name in result.variables}
    values = {name: getattr(result, name, None) for name in ("time", "stderr", "loglik", "pvalue")}
    return {name: value for name, value in values.items() if isinstance(value, numbers.Real)}
