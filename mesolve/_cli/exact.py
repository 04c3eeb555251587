"""The commands that give exact answers."""

from collections.abc import Callable
from functools import partial
from typing import Any

import click

import mesolve as ms
from mesolve._cli.options import (
    Recipe,
    exchange_flag,
    model_flags,
    output_flags,
    solver_flags,
    times_flag,
    until_flag,
)
from mesolve._cli.quantities import (
    Extras,
    derivatives,
    extras_flags,
    given_flag,
    sensitivity_flag,
    start_flag,
)
from mesolve._cli.report import Output
from mesolve._files.output import Columns

variables_flag = click.option(
    "--variable",
    multiple=True,
    metavar="NAME",
    help="Whose distribution to write and draw; twice for a joint one.  [default: the first]",
)


@click.command()
@model_flags
@variables_flag
@extras_flags
@solver_flags
@output_flags
def steady(
    recipe: Recipe,
    variable: tuple[str, ...],
    extras: Extras,
    solver: dict[str, Any],
    output: Output,
) -> None:
    """The steady distribution, and the mean lifetime."""
    deliver_distribution(
        recipe, variable, lambda: steady_facts(recipe.build(), extras, solver), output
    )


def deliver_distribution(
    recipe: Recipe,
    variable: tuple[str, ...],
    solve: Callable[[], tuple[dict[str, Any], "ms.Distribution"]],
    output: Output,
) -> None:
    from mesolve._support.checks import known

    if len(variable) > 2:
        raise click.UsageError(f"--variable may be given once or twice, not {len(variable)} times")
    for name in variable:
        known("variable", name, recipe.single().variables)
    facts, result = solve()
    names = variable or result.variables[:1]

    def table() -> Columns:
        if len(names) == 1:
            return marginal_table(result, names[0])
        return _with_probabilities(
            dict(zip(result.variables, result.states.T, strict=True)), result.probabilities
        )

    panel = partial(result.plot, variable=names[0] if len(names) == 1 else (names[0], names[1]))
    output.deliver(facts, table, [panel])


@click.command()
@model_flags
@until_flag
@start_flag
@given_flag
@sensitivity_flag
@times_flag
@solver_flags
@output_flags
def lifetime(
    recipe: Recipe,
    until: str | None,
    start: dict[str, Any] | None,
    given_arrival: bool,
    sensitivity: bool,
    times: list[float] | None,
    solver: dict[str, Any],
    output: Output,
) -> None:
    """The distribution of the lifetime, or of the time to reach a condition."""
    from mesolve._support.checks import time_array

    asked = None if times is None else time_array(times)
    whole = ms.first_passage(recipe.single(), until, start, **solver)
    result = whole.given_arrival() if given_arrival else whole
    facts = {"mean_lifetime": result.mean(), "std": result.std(), "median": result.median()}
    facts["probability"] = whole.probability
    if sensitivity:
        facts |= derivatives("mean", result.sensitivity())

    def table() -> Columns:
        t = result._grid() if asked is None else asked
        curves = {"density": result.pdf, "survival": result.sf, "hazard": result.hazard}
        return {"time": t} | {name: curve(t) for name, curve in curves.items()}

    panels = [partial(result.plot, curve=curve) for curve in ("survival", "hazard")]
    output.deliver(facts, table, panels, asked is not None, result)


@click.command()
@model_flags
@times_flag
@start_flag
@extras_flags
@solver_flags
@output_flags
def evolve(
    recipe: Recipe,
    times: list[float] | None,
    start: dict[str, Any] | None,
    extras: Extras,
    solver: dict[str, Any],
    output: Output,
) -> None:
    """Survival and moments over time; for a pool, its assembly."""
    model, times = recipe.build(), required(times)
    if isinstance(model, ms.Pool):
        require_plain_pool(start, extras)
        kinetics = ms.assemble(model, times, **solver)
        output.deliver(
            kinetics._accuracy_facts, partial(sites_table, kinetics), [kinetics.plot], True
        )
        return
    result = ms.evolve(model, times, start, **solver)

    def table() -> Columns:
        columns: dict[str, Any] = {"time": result.times, "survival": result.survival}
        for name in extras.quantity or result.variables:
            for moment in ("mean", "std"):
                columns[f"{moment}_{name}"] = result._moments(name, moment)
        if extras.sensitivity:
            rows = [extras.means(d) if d._has_survivors else {} for d in result]
            for name in dict.fromkeys(name for row in rows for name in row):
                columns[name] = [row.get(name) for row in rows]
        return columns

    panels = [partial(result.plot, variable=name) for name in extras.quantity or [None]]
    output.deliver({}, table, panels, True, result)


@click.command()
@model_flags
@exchange_flag
@times_flag
@solver_flags
@output_flags
def reorganize(
    recipe: Recipe,
    exchange: float,
    times: list[float] | None,
    solver: dict[str, Any],
    output: Output,
) -> None:
    """How long polymers take to move to a second site.

    A polymer's rates alone get the paper's pool: --total 400000 --polymerized 0.75.
    """
    pool = recipe.build(pool=True)
    result = ms.reorganize(pool, exchange, times, **solver)
    facts = {"reorganization_time": result.time} | pool_facts(pool) | result._accuracy_facts
    output.deliver(facts, partial(sites_table, result), [result.plot], times is not None)


def require_plain_pool(start: object, extras: Extras) -> None:
    if start:
        raise click.UsageError("a pool starts with all monomers free; leave out --start")
    if extras != Extras():
        raise click.UsageError("a pool in time takes neither --quantity nor --sensitivity")


def steady_facts(
    model: Any, extras: Extras, solver: dict[str, Any]
) -> tuple[dict[str, Any], "ms.Distribution"]:
    single = model.polymer if isinstance(model, ms.Pool) else model
    result = ms.steady_state(single, **solver)
    facts = extras.means(result)
    if single._process.until is not None and "mean_lifetime" not in facts:
        facts["mean_lifetime"] = ms.first_passage(single, **solver).mean()
    return facts | pool_facts(model) | result._accuracy_facts, result


def required(times: list[float] | None) -> list[float]:
    if times is None:
        raise click.UsageError("evolve needs --times, as in --times 0:100:11")
    return times


def pool_facts(model: Any) -> dict[str, Any]:
    if not isinstance(model, ms.Pool):
        return {}
    amounts = {"total": model.total, "polymerized": model.polymerized, "free": model.free}
    return amounts | {"polymers": model.count}


def marginal_table(result: Any, name: str) -> Columns:
    probabilities = result.marginal(name)
    return _with_probabilities({name: range(len(probabilities))}, probabilities)


def _with_probabilities(columns: Columns, probabilities: Any) -> Columns:
    # No variable has a space in its name.
    return {
        **columns,
        "its probability" if "probability" in columns else "probability": probabilities,
    }


def sites_table(result: Any) -> Columns:
    columns, sites = {"time": result.times}, result.mass.shape[1]
    for site in range(sites):
        for name in ("free", "count", "mass"):
            columns[f"{name}_{site}" if sites > 1 else name] = getattr(result, name)[:, site]
    return columns
