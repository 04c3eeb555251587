"""The command that fits a model to a file of measured times."""

from typing import Any

import click

import mesolve as ms
from mesolve._cli.options import (
    Decorator,
    Recipe,
    assignments,
    gathered,
    limit_flags,
    model_flags,
    output_flags,
    until_flag,
)
from mesolve._cli.report import Output


def _bounds(text: str) -> tuple[float, float]:
    low, _, high = text.partition(":")
    return click.FLOAT(low), click.FLOAT(high)


_READING: dict[str, Decorator] = {
    "column": click.option("--column", metavar="NAME", help="The column of times."),
    "censored": click.option(
        "--censored",
        metavar="NAME[=VALUE]",
        help="A column that marks times cut short by the film.",
    ),
    "where": click.option(
        "--where",
        multiple=True,
        metavar="NAME=VALUE",
        callback=assignments(str),
        help="Take only the rows with this value.",
    ),
    "skip_missing": click.option(
        "--skip-missing", is_flag=True, help="Pass over empty cells and NA."
    ),
    "sheet": click.option("--sheet", metavar="NAME", help="The sheet of a workbook."),
    "header": click.option("--header", type=int, metavar="LINE", help="The line of column names."),
    "decimal": click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark."),
    "encoding": click.option("--encoding", metavar="NAME", help="Such as cp1252."),
}


@click.command()
@click.argument("file")
@click.option(
    "--free", multiple=True, required=True, metavar="NAME[,NAME]", help="The parameters to fit."
)
@click.option("--resolution", type=float, default=0.0, help="The time between frames.")
@click.option(
    "--bounds",
    multiple=True,
    metavar="NAME=LOW:HIGH",
    callback=assignments(_bounds),
    help="The range of a free parameter.  [default: above 0]",
)
@gathered("reading", dict, _READING)
@model_flags
@until_flag
@gathered("solver", dict, limit_flags("1e9 a trial"))
@output_flags
def fit(
    file: str,
    free: tuple[str, ...],
    resolution: float,
    bounds: dict[str, tuple[float, float]],
    reading: dict[str, Any],
    recipe: Recipe,
    until: str | None,
    solver: dict[str, Any],
    output: Output,
) -> int:
    """Fit a model to the lifetimes in a CSV, TSV or xlsx FILE.

    The model's values start the search. It exits 1 if the search does not converge.
    """
    from mesolve._files.times import read_observations

    times, censored = read_observations(file, **reading)
    names = [name.strip().replace("-", "_") for text in free for name in text.split(",")]
    result = ms.fit(
        recipe.build(), times, names, censored, resolution, until=until, bounds=bounds, **solver
    )
    lows, highs = zip(*map(result.interval, result.parameters), strict=True)
    table = {"parameter": list(result.parameters), "value": list(result.parameters.values())}
    table |= {"stderr": list(result.stderr.values()), "low_95": list(lows), "high_95": list(highs)}
    facts: dict[str, Any] = {
        "times": len(times),
        "censored": 0 if censored is None else int(censored.sum()),
        "loglik": result.loglik,
        "aic": result.aic,
        "converged": result.converged,
    }
    output.deliver(facts | result._accuracy_facts, lambda: table, [result.plot], show_table=True)
    return int(not result.converged)
