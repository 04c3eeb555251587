"""The command that fits a model to a table of lifetimes or counts."""

from functools import partial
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
from mesolve._cli.report import Output, show_warning


def _bounds(text: str) -> tuple[float, float]:
    low, _, high = text.partition(":")
    return click.FLOAT(low), click.FLOAT(high)


def _named_columns(_context: object, _flag: object, texts: tuple[str, ...]) -> dict[str, str]:
    pairs = [[part.strip() for part in text.partition("=")] for text in texts]
    if len({name for name, _, _ in pairs}) < len(pairs):
        raise click.BadParameter("give each name once")
    return {name: column for name, _, column in pairs}


_LAYOUT: dict[str, Decorator] = {
    "columns": click.option(
        "--column", "columns", multiple=True, metavar="NAME", help="The column of measurements."
    ),
    "counts": click.option(
        "--counts",
        multiple=True,
        metavar="VARIABLE[=COLUMN]",
        callback=_named_columns,
        help="The table holds counts of this variable, not lifetimes.",
    ),
    "time": click.option(
        "--time", metavar="X|COLUMN", help="When the counts were taken.  [default: steady state]"
    ),
    "censored": click.option(
        "--censored",
        metavar="NAME[=VALUE]",
        help="A column that marks times cut short by the film.",
    ),
    "entered": click.option(
        "--entered", metavar="X|COLUMN", help="The age at which each lifetime was first seen."
    ),
    "resolution": click.option("--resolution", type=float, help="The time between frames."),
    "conditions": click.option(
        "--condition",
        "conditions",
        multiple=True,
        metavar="PARAMETER[=COLUMN]",
        callback=_named_columns,
        help="A column that gives this parameter for each row.",
    ),
    "wide": click.option(
        "--wide",
        metavar="PARAMETER|time",
        help="Each column is a data set, whose heading gives this, as in '12 uM'.",
    ),
    "proportional": click.option(
        "--proportional",
        multiple=True,
        metavar="PARAMETER",
        help="Its condition multiplies this parameter, and does not replace it.",
    ),
}
_READING: dict[str, Decorator] = {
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
@click.option(
    "--bounds",
    multiple=True,
    metavar="NAME=LOW:HIGH",
    callback=assignments(_bounds),
    help="The range of a free parameter.  [default: above 0]",
)
@gathered("layout", dict, _LAYOUT)
@gathered("reading", dict, _READING)
@model_flags
@until_flag
@gathered("solver", dict, limit_flags("1e9 a trial"))
@output_flags
def fit(
    file: str,
    free: tuple[str, ...],
    bounds: dict[str, tuple[float, float]],
    layout: dict[str, Any],
    reading: dict[str, Any],
    recipe: Recipe,
    until: str | None,
    solver: dict[str, Any],
    output: Output,
) -> int:
    """Fit a model to the lifetimes or counts in a CSV, TSV or xlsx FILE.

    The model's values start the search. It exits 1 if the search does not converge.
    """
    from mesolve._files.datasets import Layout, read_data

    model = recipe.build()
    if len(layout["columns"]) > 1 and not layout.get("wide"):
        layout["columns"] = layout["columns"][-1:]
        show_warning(f"only the column {layout['columns'][0]!r} is fitted; several need --wide")
    sets = read_data(file, Layout(**layout), getattr(model, "variables", ()), **reading)
    names = [name.strip().replace("-", "_") for text in free for name in text.split(",")]
    result = ms.fit(model, sets, names, until=until, bounds=bounds, **solver)
    lows, highs = zip(*map(result.interval, result.parameters), strict=True)
    table = {"parameter": list(result.parameters), "value": list(result.parameters.values())}
    table |= {"stderr": list(result.stderr.values()), "low_95": list(lows), "high_95": list(highs)}
    facts: dict[str, Any] = {"counts" if layout["counts"] else "times": sum(map(len, sets))}
    if not layout["counts"]:
        facts["censored"] = sum(int(d.censored.sum()) for d in sets if isinstance(d, ms.Lifetimes))
    if len(sets) > 1:
        facts["data_sets"] = len(sets)
    facts |= {"loglik": result.loglik, "aic": result.aic, "converged": result.converged}
    panels = [partial(result.plot, variable=name) for name in layout["counts"] or [None]]
    output.deliver(facts | result._accuracy_facts, lambda: table, panels, show_table=True)
    return int(not result.converged)
