"""The command that samples, and compares the samples with the exact answer."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any

import click

import mesolve as ms
from mesolve._cli.exact import marginal_table, required
from mesolve._cli.options import (
    Recipe,
    exchange_flag,
    gathered,
    limit_flags,
    model_flags,
    number_flags,
    output_flags,
    refuse_unused,
    times_flag,
    until_flag,
)
from mesolve._cli.quantities import start_flag
from mesolve._cli.report import Output, Panel
from mesolve._cli.workers import worker_flags
from mesolve._files.output import Columns

Keywords = dict[str, Any]
Report = tuple[dict[str, Any], Callable[[], Columns], list[Panel]]
_QUESTIONS = ("lifetime", "steady", "evolve", "reorganize")


@click.command()
@click.argument("question", type=click.Choice(_QUESTIONS), required=False, metavar="[QUESTION]")
@model_flags
@until_flag
@times_flag
@start_flag
@exchange_flag
@gathered(
    "sampler",
    dict,
    number_flags(
        {
            "runs": "Independent runs.  [default: 10000; for reorganize, 10]",
            "events": "For steady: the events to average over.  [default: 1e7]",
            "max_events": "Refuse a longer run.  [default: 1e8; for a pool, 1e10]",
        }
    )
    | number_flags({"seed": "Makes the samples repeatable.  [default: drawn, and printed]"}, int),
)
@gathered("solver", dict, limit_flags("2e11"))
@worker_flags
@output_flags
def simulate(
    question: str | None,
    recipe: Recipe,
    until: str | None,
    times: list[float] | None,
    start: dict[str, Any] | None,
    exchange: float,
    sampler: dict[str, Any],
    solver: dict[str, Any],
    workers: AbstractContextManager[Executor | None],
    output: Output,
) -> None:
    """Gillespie samples, compared with the exact answer.

    QUESTION is lifetime, steady, evolve or reorganize. By default it is evolve if there are
    --times, lifetime for a model that ends, and otherwise steady. --tol and --max-work apply to
    the exact answer, and --max-memory to the samples as well.
    """
    model = recipe.build(pool=question == "reorganize")
    if question is None:
        ends = until or (not isinstance(model, ms.Pool) and model._process.until is not None)
        question = "evolve" if times else "lifetime" if ends else "steady"
    users = {"until": ["lifetime"], "times": ["evolve"], "exchange": ["reorganize"]}
    users |= {"events": ["steady"], "runs": ["lifetime", "evolve", "reorganize"]}
    refuse_unused(question, users | {"start": ["lifetime", "evolve"]})
    if start:
        sampler["start"] = solver["start"] = start
    if "max_memory" in solver:
        sampler["max_memory"] = solver["max_memory"]
    with workers as executor:
        sampler["executor"] = executor
        if question == "lifetime":
            report = _lifetime(model, until, sampler, solver)
        elif question == "steady":
            report = _steady(model, sampler, solver)
        elif question == "evolve":
            report = _evolve(model, required(times), sampler, solver)
        else:
            report = _reorganize(model, exchange, sampler, solver)
    output.deliver(*report)


def _lifetime(model: Any, until: str | None, sampler: Keywords, solver: Keywords) -> Report:
    runs = ms.gillespie.first_passage(model, until, **sampler)
    facts: dict[str, Any] = {"sampled_mean": runs.time, "stderr": runs.stderr}
    panels: list[Panel] = [runs.plot]
    with _if_exact(facts):
        exact = ms.first_passage(model, until, **solver)
        facts["exact_mean"] = exact.mean()
        test = ms.compare(exact, runs)
        facts |= {"test": test.method, "pvalue": test.pvalue, "distance": test.distance}
        panels = [test.plot]
    return facts | _cost(runs), lambda: {"time": runs.samples}, panels


def _steady(model: Any, sampler: Keywords, solver: Keywords) -> Report:
    average, facts = ms.gillespie.steady_state(model, **sampler), dict[str, Any]()
    first = average.variables[0]
    for name in average.variables:
        facts |= {f"sampled_{name}": average.mean(name), f"stderr_{name}": average.stderr(name)}
    exact = None
    with _if_exact(facts):
        exact = ms.steady_state(model.polymer if isinstance(model, ms.Pool) else model, **solver)
        facts |= {f"exact_{name}": exact.mean(name) for name in average.variables}

    def both(ax: Any) -> None:
        average.plot(ax)
        if exact is not None:
            exact.plot(ax).legend(["sampled", "exact"])

    return facts | _cost(average), partial(marginal_table, average, first), [both]


def _evolve(model: Any, times: list[float], sampler: Keywords, solver: Keywords) -> Report:
    """The comparison is at the last of the times."""
    import numpy as np

    runs = ms.gillespie.evolve(model, times, **sampler)
    last = int(runs.times.argmax())
    alive = runs.alive[:, last]
    facts: dict[str, Any] = {"time": max(times), "sampled_survival": float(alive.mean())}
    survivors = {name: values[alive, last] for name, values in runs.samples.items() if alive.any()}
    facts |= {f"sampled_{name}": float(values.mean()) for name, values in survivors.items()}
    panels: list[Panel] = [runs.plot]
    with _if_exact(facts):
        exact = ms.evolve(model, max(times), **solver)[0]
        facts["exact_survival"] = exact.mass
        for name, values in survivors.items():
            facts[f"exact_{name}"] = exact.mean(name)
            test = ms.compare(exact, values, name)
            facts[f"pvalue_{name}"] = test.pvalue
            panels[1:] = panels[1:] or [test.plot]

    def table() -> Columns:
        run, place = np.indices(runs.alive.shape).reshape(2, -1)
        columns = {"run": run, "time": runs.times[place], "alive": runs.alive.ravel().astype(int)}
        return columns | {f"value_{n}": values.ravel() for n, values in runs.samples.items()}

    return facts | _cost(runs), table, panels


def _reorganize(pool: Any, exchange: float, sampler: Keywords, solver: Keywords) -> Report:
    runs = ms.gillespie.reorganize(pool, exchange, **sampler)
    facts: dict[str, Any] = {"sampled_time": runs.time, "stderr": runs.stderr}
    with _if_exact(facts):
        facts["deterministic_time"] = ms.reorganize(pool, exchange, **solver).time
    return facts | _cost(runs), lambda: {"time": runs.samples}, [runs.plot]


@contextmanager
def _if_exact(facts: dict[str, Any]) -> Iterator[None]:
    """The samples stand even where the exact answer, or a test of them, cannot be had."""
    try:
        yield
    except ms.MesolveError as error:
        facts["no_comparison"] = str(error)


def _cost(result: Any) -> dict[str, int]:
    return {"events": result.events, "seed": result.seed}
