"""The command that asks a question over a grid."""

import math
import time
from concurrent.futures import Executor
from contextlib import AbstractContextManager, closing
from functools import partial
from typing import Any

import click

import mesolve as ms
from mesolve._cli.exact import require_plain_pool, required, steady_facts
from mesolve._cli.measures import final_facts, totals, transport_facts
from mesolve._cli.options import (
    FIELDS,
    Recipe,
    assignments,
    exchange_flag,
    model_flags,
    numbers,
    output_flags,
    refuse_unused,
    solver_flags,
    times_flag,
    until_flag,
)
from mesolve._cli.quantities import derivatives, extras_flags, given_flag, start_flag
from mesolve._cli.report import Output, show_warning
from mesolve._cli.workers import worker_flags
from mesolve._files.output import is_stream, write_table

_QUESTIONS = (
    *("steady", "lifetime", "final", "evolve", "accumulate", "transport"),
    *("reorganize", "quasi-stationary", "material-age"),
)
_USERS = {  # the questions that take each flag
    "until": ["lifetime", "final"],
    "times": ["evolve", "accumulate"],
    "start": ["lifetime", "final", "evolve", "accumulate"],
    "quantity": ["steady", "final", "evolve", "accumulate", "quasi-stationary"],
    "sensitivity": ["steady", "lifetime", "evolve"],
    "given_arrival": ["lifetime"],
    "variable": ["transport"],
    "exchange": ["reorganize"],
}
_SAVE_SHARE = 0.1  # of the time, at most, goes to saving the rows so far


@click.command()
@click.argument("question", type=click.Choice(_QUESTIONS), default="steady", metavar="[QUESTION]")
@click.option(
    "--vary",
    multiple=True,
    required=True,
    metavar="NAME=LIST",
    callback=assignments(numbers),
    help="A parameter, or exchange, and its values: 1,2,5 or FIRST:LAST:COUNT[:log].",
)
@model_flags
@until_flag
@times_flag
@start_flag
@given_flag
@extras_flags
@click.option("--variable", metavar="NAME", help="For transport: the counter.")
@exchange_flag
@click.option("--column", metavar="NAME", help="The column to draw.  [default: the first figure]")
@worker_flags
@solver_flags
@output_flags
def sweep(
    question: str,
    vary: dict[str, list[float]],
    recipe: Recipe,
    column: str | None,
    workers: AbstractContextManager[Executor | None],
    solver: dict[str, Any],
    output: Output,
    **arguments: Any,
) -> int:
    """A question at every combination of some parameters.

    QUESTION is steady (the default), lifetime, final, evolve, accumulate, transport, reorganize,
    quasi-stationary or material-age. Rows are saved to --out as they finish. It exits 1 if some
    points fail.
    """
    from mesolve._support.checks import known
    from mesolve._sweeps.points import Outcome, outcomes, points_of

    refuse_unused(question, _USERS)
    if question == "evolve":
        required(arguments["times"])
    grid = {name.replace("-", "_"): values for name, values in vary.items()}
    names = [*getattr(recipe.loaded, "parameters", FIELDS)]
    for name in grid:
        known("parameter", name, [*names, "exchange"] if question == "reorganize" else names)
    points, finished = points_of(grid), dict[int, Outcome]()
    asked = (
        "first_passage"
        if arguments["until"] and question == "lifetime"
        else question.replace("-", "_")
    )

    def so_far() -> ms.Sweep:
        places = sorted(finished)
        return ms.Sweep([points[i] for i in places], [finished[i] for i in places], asked)

    ask, due, warned = partial(_answer, question, recipe, arguments, solver), 0.0, False
    try:
        with workers as executor, closing(outcomes(ask, points, executor)) as results:
            for index, outcome in results:
                finished[index] = outcome
                if output.out and not is_stream(output.out) and (began := time.monotonic()) >= due:
                    try:
                        write_table(output.out, so_far().table)
                    except ms.ModelError as error:
                        if not warned:
                            show_warning(f"{error}; the sweep goes on, and will try again")
                        warned = True
                    due = began + (time.monotonic() - began) / _SAVE_SHARE
    except KeyboardInterrupt:
        if finished:
            facts = {"points": len(points), "finished": len(finished)}
            Output(output.as_json, output.out).deliver(facts, lambda: so_far().table, [], True)
        raise
    swept = so_far()
    if len(swept.failures) == len(swept):
        raise ms.ModelError(f"every point failed, the first {swept.failures[0]}")
    for failure in swept.failures:
        show_warning(f"failed {failure}")
    facts = {"points": len(swept), "failed": len(swept.failures)}
    output.deliver(facts, lambda: swept.table, [partial(swept.plot, column=column)], True)
    return int(bool(swept.failures))


def _answer(
    question: str,
    recipe: Recipe,
    arguments: dict[str, Any],
    solver: dict[str, Any],
    point: dict[str, Any],
) -> dict[str, Any]:
    """One row. Only it, not the whole result, comes back from a worker."""
    from mesolve._sweeps.summary import summarize

    if question == "reorganize":
        changes = dict(point)
        exchange = changes.pop("exchange", arguments["exchange"])
        return summarize(ms.reorganize(recipe.build(changes, pool=True), exchange, **solver))
    start, extras, times = arguments["start"], arguments["extras"], arguments["times"]
    if question == "steady":
        return steady_facts(recipe.build(point), extras, solver)[0]
    if question == "evolve" and isinstance(pool := recipe.build(point), ms.Pool):
        require_plain_pool(start, extras)
        return summarize(ms.assemble(pool, times, **solver))
    model = recipe.single(point)
    if question == "evolve":
        evolution = ms.evolve(model, times, start, **solver)
        last = evolution[int(evolution.times.argmax())]
        return (extras.means(last) if last._has_survivors else {}) | summarize(evolution)
    if question == "accumulate":
        found, facts = totals(model, extras.quantity, [max(times or [math.inf])], start, solver)
        return {name: float(values[0]) for name, values in found.items()} | facts
    if question == "transport":
        return transport_facts(model, arguments["variable"], solver)
    if question == "material-age":
        return summarize(ms.material_age(model, **solver))
    if question == "quasi-stationary":
        return summarize(ms.quasi_stationary(model, **solver), extras.quantity)
    whole = ms.first_passage(model, arguments["until"], start, **solver)
    if question == "final":
        return final_facts(whole, extras.quantity)[0]
    result = whole.given_arrival() if arguments["given_arrival"] else whole
    slopes = derivatives("mean", result.sensitivity()) if extras.sensitivity else {}
    return summarize(result) | {"probability": whole.probability} | slopes
