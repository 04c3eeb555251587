"""The commands for what experiments measure: the state at the end, totals, and motion."""

from functools import partial
from typing import Any

import click

import mesolve as ms
from mesolve._cli.exact import deliver_distribution, variables_flag
from mesolve._cli.options import (
    Recipe,
    model_flags,
    output_flags,
    solver_flags,
    times_flag,
    until_flag,
)
from mesolve._cli.quantities import Extras, quantity_flag, start_flag
from mesolve._cli.report import Output


@click.command()
@model_flags
@until_flag
@start_flag
@variables_flag
@quantity_flag
@solver_flags
@output_flags
def final(
    recipe: Recipe,
    until: str | None,
    start: dict[str, Any] | None,
    variable: tuple[str, ...],
    quantity: tuple[str, ...],
    solver: dict[str, Any],
    output: Output,
) -> None:
    """The state at the end, or on reaching a condition, among those that get there."""
    passage = partial(ms.first_passage, recipe.single(), until, start, **solver)
    deliver_distribution(recipe, variable, lambda: final_facts(passage(), quantity), output)


@click.command()
@model_flags
@quantity_flag
@times_flag
@start_flag
@solver_flags
@output_flags
def accumulate(
    recipe: Recipe,
    quantity: tuple[str, ...],
    times: list[float] | None,
    start: dict[str, Any] | None,
    solver: dict[str, Any],
    output: Output,
) -> None:
    """The mean integral of a quantity over time.

    A condition gives the time spent where it holds, and a jump's rate the number of those jumps.
    The times may include inf, which is the default.
    """
    asked = times or [float("inf")]
    columns, facts = totals(recipe.single(), quantity, asked, start, solver)

    def draw(ax: Any) -> None:
        for name, values in columns.items():
            ax.plot(*zip(*sorted(zip(asked, values, strict=True)), strict=True), "o-", label=name)
        ax.set(xlabel="time", ylabel="mean total")
        ax.legend()

    output.deliver(facts, lambda: {"time": asked} | columns, [draw], True)


@click.command()
@model_flags
@click.option("--variable", metavar="NAME", help="The counter.  [default: a polymer's length]")
@solver_flags
@output_flags
def transport(recipe: Recipe, variable: str | None, solver: dict[str, Any], output: Output) -> None:
    """The long-run velocity and diffusion of a counter, such as a motor's position."""
    if output.plot:
        raise click.UsageError("two numbers make no picture; draw them with sweep transport")
    facts = transport_facts(recipe.single(), variable, solver)
    output.deliver(facts, lambda: {name: [value] for name, value in facts.items()}, [])


def final_facts(
    passage: "ms.PassageTime", quantities: tuple[str, ...]
) -> tuple[dict[str, Any], "ms.Distribution"]:
    result = passage.final
    facts = Extras(quantities).means(result)
    facts |= {f"std_{name}": result.std(name) for name in quantities or result.variables}
    return facts | {"probability": passage.probability} | result._accuracy_facts, result


def totals(
    model: Any,
    quantities: tuple[str, ...],
    times: list[float],
    start: dict[str, Any] | None,
    solver: dict[str, Any],
) -> tuple[dict[str, Any], dict[str, Any]]:
    """A column for each quantity, and the accuracy of the worst."""
    if not quantities:
        raise click.UsageError("accumulate needs --quantity, as in --quantity 'x > 0'")
    found = {f"total_{q}": ms.accumulate(model, q, times, start, **solver) for q in quantities}
    facts = max(found.values(), key=lambda total: total.error)._accuracy_facts
    return found, facts | {"certified": all(total.certified for total in found.values())}


def transport_facts(model: Any, variable: str | None, solver: dict[str, Any]) -> dict[str, Any]:
    from mesolve._sweeps.summary import summarize

    if variable is None and not isinstance(model, ms.Polymer):
        raise click.UsageError(f"transport needs --variable, one of {', '.join(model.variables)}")
    return summarize(ms.transport(model, variable or "length", **solver))
