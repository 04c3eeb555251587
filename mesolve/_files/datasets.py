"""The data sets of a table. A long one has a row for each measurement, and a wide one a column."""

import math
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mesolve._files.cells import UNIT, folded, number, readings
from mesolve._files.columns import Table
from mesolve._files.layout import TIME
from mesolve._files.rows import Row
from mesolve._files.table import read_table
from mesolve._files.text import FilePath
from mesolve._files.times import Selection, censoring_in, times_in
from mesolve._fitting.data import AS_COUNTS, Conditions, Counts, DataSet, Lifetimes
from mesolve._support.arrays import Bools, Floats
from mesolve._support.checks import known
from mesolve._support.errors import ModelError

Maker = Callable[[Bools, float, Conditions], DataSet]  # from some of the rows, and their time

_SAMPLED = re.compile(rf"{TIME.pattern}|{UNIT}|timepoints?")  # the name of a column of times
_AMOUNT = re.compile(r"(?:(?<![\w-])-)?(?:(?<!\w)[.,])?\d(?:[\d.,]*\d)?(?:[eE][+-]?\d+)?")
_STEADY = ("inf", "infinity", "steady", "steadystate")


@dataclass(frozen=True)
class Layout:
    """What the columns mean, as the command's flags say. A column "" has the name of its key."""

    columns: Sequence[str] = ()
    counts: Mapping[str, str] = field(default_factory=dict)
    time: str | None = None  # a number, or a column
    censored: str | None = None  # a column of flags, or "column=value"
    entered: str | None = None  # a number, or a column
    resolution: float = 0.0
    conditions: Mapping[str, str] = field(default_factory=dict)
    wide: str | None = None  # "time" or a parameter, which the headings give
    proportional: Sequence[str] = ()

    def __post_init__(self) -> None:
        timed, given = self.wide == "time", [*self.conditions, *filter(None, [self.wide])]
        named = any(self.counts.values())
        for wrong, advice in (
            (
                self.counts and (self.censored or self.entered or self.resolution),
                "--censored, --entered and --resolution are for lifetimes, not for --counts",
            ),
            (
                not self.counts and (self.time or timed),
                "a time is that of a snapshot: give --counts, or name lifetimes with --column",
            ),
            (
                (self.columns or self.wide) and (named or len(self.counts) > 1),
                "with --column or --wide, give --counts just the name of one variable",
            ),
            (
                self.wide and (self.censored or _is_column(self.entered)),
                "in a wide table, one column cannot mark the times of all; use a long table",
            ),
            (
                self.wide in self.conditions or (timed and self.time),
                f"{self.wide} is given twice: by --wide, and by another flag",
            ),
        ):
            if wrong:
                raise ModelError(advice)
        for name in self.proportional:
            known("condition", name, given, "--proportional")


def read_data(
    path: FilePath,
    layout: Layout,
    variables: Sequence[str] = (),
    where: Mapping[str, object] | None = None,
    skip_missing: bool = False,
    **reading: Any,
) -> list[DataSet]:
    """In the order of their conditions. The model's ``variables`` show what may be counts."""
    names = [*layout.columns, *(column or name for name, column in layout.counts.items())]
    table = read_table(path, names[0] if names else None, timed=layout.wide == "time", **reading)
    flags = (layout.censored or "").partition("=")[0]
    conditions = {name: table.find(column or name) for name, column in layout.conditions.items()}
    others = (table.find(n) for n in (layout.time, layout.entered) if n and _is_column(n))
    needed = [*conditions.values(), *others]
    beside = [*needed, table.find(flags)] if flags else needed
    selection, found = Selection(table, where or {}, beside, skip_missing), []
    for columns, heading in _measured(selection, layout, variables):
        _warn_of_mistakes(selection, layout, columns, variables)
        rows = selection.rows(columns, needed)
        keys = {name: np.array(table.numbers(i, rows)) for name, i in conditions.items()}
        times = _for_each(table, layout.time or "inf", rows)
        if layout.wide == "time":
            times[:] = heading
        elif layout.wide:
            keys[layout.wide] = np.full(len(rows), heading)
        groups, places = np.unique(np.array([times, *keys.values()]).T, axis=0, return_inverse=True)
        make = (_snapshots if layout.counts else _lifetimes)(table, layout, columns, rows)
        for place, (time, *values) in enumerate(groups.tolist()):
            own = {
                name: f"{value:.15g} * {name}" if name in layout.proportional else value
                for name, value in zip(keys, values, strict=True)
            }
            found.append(((*values, time), make(places.ravel() == place, time, own)))
    return [data for _, data in sorted(found, key=lambda pair: pair[0])]


def _snapshots(table: Table, layout: Layout, columns: list[int], rows: list[Row]) -> Maker:
    counts = {n: _counts_in(table, i, rows) for n, i in zip(layout.counts, columns, strict=True)}
    return lambda chosen, time, own: Counts({n: c[chosen] for n, c in counts.items()}, time, own)


def _lifetimes(table: Table, layout: Layout, columns: list[int], rows: list[Row]) -> Maker:
    times, ages = times_in(table, columns[0], rows), _for_each(table, layout.entered, rows)
    flags, _, meaning = (layout.censored or "").partition("=")
    cut = np.zeros(len(rows), bool)
    if flags:
        cut = censoring_in(table, table.find(flags), rows, meaning.strip())
    for i in np.flatnonzero((ages > 0) & np.where(cut, ages > times, ages >= times)):
        raise table.cell_error(rows[i], columns[0], f"is not after its entry at {ages[i]:g}")
    return lambda chosen, _, own: Lifetimes(
        times[chosen], cut[chosen], layout.resolution, ages[chosen], own
    )


def _measured(
    selection: Selection, layout: Layout, variables: Sequence[str]
) -> Iterator[tuple[list[int], float]]:
    """The columns that are read together, and the number in their heading if the table is wide."""
    table = selection.table
    if layout.wide:
        columns = list(dict.fromkeys(map(table.find, layout.columns))) or _alike(selection)
        columns = columns or [selection.column(None)]
        amounts, units = zip(
            *(_heading(table, index, layout.wide) for index in columns), strict=True
        )
        for index, unit in zip(columns, units, strict=True):
            if unit != units[0]:
                raise ModelError(
                    f"the headings {table.label(columns[0])!r} and {table.label(index)!r} of "
                    f"{table.source} differ in more than their numbers; write them in one unit, or "
                    "choose the columns with --column"
                )
        yield from (([index], amount) for index, amount in zip(columns, amounts, strict=True))
    elif layout.columns or not layout.counts:
        yield [selection.column(next(iter(layout.columns), None))], math.nan
    else:
        names = [column or name for name, column in layout.counts.items()]
        alone = len(names) == len(selection.measured) == 1 and not any(layout.counts.values())
        if alone and {*map(folded, (*names, *variables))}.isdisjoint(map(folded, table.names)):
            yield selection.measured, math.nan
        else:
            yield list(map(table.find, names)), math.nan


def _alike(selection: Selection) -> list[int]:
    """The columns of measurements, and all with such a heading, however little they look it."""
    table, forms = selection.table, [folded(_AMOUNT.sub("#", n)) for n in selection.table.names]
    wanted = {forms[index] for index in selection.measured if "#" in forms[index]}
    alike = (
        i for i, form in enumerate(forms) if form in wanted and any(r.cell(i) for r in table.rows)
    )
    selection.measured = sorted({*selection.measured, *alike})
    return selection.measured


def _heading(table: Table, index: int, name: str) -> tuple[float, str]:
    """Its one number, and the rest of it."""
    heading = table.names[index]
    found = _AMOUNT.findall(heading)
    amounts = {number(found[0], mark) for mark in readings(found[0])} if len(found) == 1 else set()
    if len(amounts) > 1 and (table.decimal or "," not in heading + table.usual):
        amounts = {number(found[0], table.decimal or ".")}
    if len(amounts) != 1 or (amount := amounts.pop()) is None:
        advice = "give --decimal" if amounts else "choose the columns with --column"
        if not any(table.names):
            advice = "if the headings are plain numbers, give --header as the number of their line"
        raise ModelError(
            f"the heading of {table.label(index)!r} in {table.source} must hold one clear number, "
            f"the value of {name}, as in '12 uM'; {advice}"
        )
    return amount, folded(_AMOUNT.sub("#", heading))


def _is_column(text: str | None) -> bool:
    return text is not None and number(text, ".") is None and folded(text) not in _STEADY


def _for_each(table: Table, text: str | None, rows: list[Row]) -> Floats:
    """A time for each row, from a column or from one number. The steady state is inf."""
    if text is None or not _is_column(text):
        given = number(text or "0", ".")
        return np.full(len(rows), math.inf if given is None else given)
    index, times = table.find(text), np.full(len(rows), math.inf)
    timed = [i for i, row in enumerate(rows) if folded(row.cell(index)) not in _STEADY]
    times[timed] = times_in(table, index, [rows[i] for i in timed])
    return times


def _counts_in(table: Table, index: int, rows: list[Row]) -> Floats:
    counts = table.numbers(index, rows)
    for row, count in zip(rows, counts, strict=True):
        if not (0 <= count < 2**53 and count.is_integer()):
            raise table.cell_error(row, index, "is not a count, which is whole and 0 or more")
    return np.array(counts)


def _warn_of_mistakes(
    selection: Selection, layout: Layout, columns: list[int], variables: Sequence[str]
) -> None:
    table = selection.table
    if not layout.counts:
        if folded(label := table.label(columns[0])) in ("count", "counts", *map(folded, variables)):
            warnings.warn(f"{label!r} is read as lifetimes. {AS_COUNTS}", stacklevel=1)
    elif not layout.time and layout.wide != "time":
        for index in selection.measured:
            if _SAMPLED.fullmatch(folded(label := table.label(index))):
                warnings.warn(
                    f"all the counts are taken as one steady state, though there is a column "
                    f"{label!r}; give it as --time, or give --time inf",
                    stacklevel=1,
                )
