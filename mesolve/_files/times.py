"""Measured times from a table."""

import math
import re
from collections.abc import Mapping

import numpy as np

from mesolve._files.cells import flag, folded, is_missing, is_number, same
from mesolve._files.columns import Table
from mesolve._files.layout import TIME
from mesolve._files.rows import Row
from mesolve._files.table import counts_rows, read_table
from mesolve._files.text import FilePath
from mesolve._support.arrays import Bools, Floats
from mesolve._support.checks import whole
from mesolve._support.errors import ModelError

_INDEX = re.compile(r"#|id|index|idx|no\.?|nr\.?|row|unnamed:0")
# Survival tables often mark the events with 1, which is the opposite of censoring.
_EVENT_NAMES = ("event", "observed", "status", "uncensored", "dead", "death", "catastrophe")


def read_times(
    path: FilePath,
    column: str | int | None = None,
    *,
    where: Mapping[str, object] | None = None,
    skip_missing: bool = False,
    sheet: str | None = None,
    header: int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> Floats:
    r"""Read a column of measured times from CSV, TSV, a bare list of numbers, or xlsx.

    Comments, titles, empty rows and the padding under a short column are passed over. Anything
    else that is not a time raises `ModelError`, which names the line. A column that holds only
    yes and no, or true and false, is read as 1 and 0, so that it can be `fit`'s ``censored``.

    Parameters
    ----------
    path
    column
        Its name, in any case and spacing, or its position from 0. It may be left out if only
        one column holds measurements.
    where
        Column names, and the value that each must have for a row to be read.
    skip_missing
        Whether to pass over empty cells, NA and NaN within the column.
    sheet, header, decimal, encoding
        For a file that leaves them in doubt: the workbook's sheet, the line (from 1) of the
        column names, the decimal mark "." or ",", and the text encoding.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> folder = tempfile.TemporaryDirectory()
    >>> path = pathlib.Path(folder.name, "times.csv")
    >>> _ = path.write_text("strain;time;cut\nwt;12,5;no\nmutant;7;no\nwt;60;yes\n")
    >>> ms.read_times(path, "time", where={"strain": "wt"})
    array([12.5, 60. ])
    >>> ms.read_times(path, "cut", where={"strain": "wt"})
    array([0., 1.])
    >>> folder.cleanup()
    """
    return read_observations(
        path,
        column,
        where=where,
        skip_missing=skip_missing,
        sheet=sheet,
        header=header,
        decimal=decimal,
        encoding=encoding,
        allow_flags=True,
    )[0]


def read_observations(
    path: FilePath,
    column: str | int | None = None,
    censored: str | None = None,
    where: Mapping[str, object] | None = None,
    *,
    skip_missing: bool = False,
    sheet: str | None = None,
    header: int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    allow_flags: bool = False,
) -> tuple[Floats, Bools | None]:
    """The times, as `read_times` gives them, and whether each is censored.

    ``censored`` names a column of flags, or is "name=value" for the value that means censored.
    """
    if not (column is None or isinstance(column, str)):
        column = whole("column, if it is not a name,", column)
    if not isinstance(where, Mapping | None):
        raise ModelError(f"where must map column names to values, not {where!r:.80}")
    table = read_table(path, column, sheet=sheet, header=header, decimal=decimal, encoding=encoding)
    wanted = {table.find(name): value for name, value in (where or {}).items()}
    name, _, meaning = (censored or "").partition("=")
    flags = table.find(name) if censored else None
    measured = [i for i in _measurements(table) if i != flags and i not in wanted]
    index = _only(table, measured) if column is None else table.find(column)
    rows = table.where(wanted)

    # Under the end of a short column, only the longer columns go on.
    longer = [] if wanted else [i for i in measured if i != index]
    while rows and is_missing(rows[-1].cell(index)) and _is_padding(rows[-1], longer, flags):
        rows.pop()
    if skip_missing:
        rows = [row for row in rows if not is_missing(row.cell(index))]
    if not rows:
        raise ModelError(f"{table.source} has no values in {table.label(index)!r}")
    if allow_flags and all(flag(row.cell(index)) is not None for row in rows):
        return np.array([flag(row.cell(index)) for row in rows], dtype=np.float64), None
    times = table.numbers(index, rows)
    for row, time in zip(rows, times, strict=True):
        if not 0 <= time < math.inf:
            raise table.cell_error(row, index, "is not a time, which is finite and 0 or more")
    return np.array(times), None if flags is None else _flags(table, rows, flags, meaning.strip())


def _measurements(table: Table) -> list[int]:
    """The columns that hold numbers, but for those that only number the rows."""
    names = list(map(folded, table.names))
    columns = sorted({i for r in table.rows for i, cell in enumerate(r.cells) if is_number(cell)})
    named = [i for i in columns if not _INDEX.fullmatch(names[i])]
    if named[:1] == [0] and not names[0] and any(names):
        named = named[1:]
    if len(named) > 1 and not TIME.fullmatch(names[named[0]]):
        return named[counts_rows(table.rows, named[0]) :]
    return named or columns


def _only(table: Table, measured: list[int]) -> int:
    if len(measured) > 1:
        listed = ", ".join(repr(table.label(i)) for i in measured)
        raise ModelError(
            f"{table.source} has several columns of numbers; choose one: {listed:.400}"
        )
    if not measured and len(table.names) > 1:
        raise table.error(table.rows[0], f"no cell of {table.rows[0].cells!r:.80} is a number")
    return measured[0] if measured else 0


def _is_padding(row: Row, longer: list[int], flags: int | None) -> bool:
    flagged = flags is not None and not is_missing(row.cell(flags))
    return not flagged and any(is_number(row.cell(i)) for i in longer)


def _flags(table: Table, rows: list[Row], index: int, meaning: str) -> Bools:
    label, cells = table.label(index), [row.cell(index) for row in rows]
    advice = f"say which value means censored, as in '{label}=0'"
    if meaning:
        mark = table.mark(index)
        chosen = [same(cell, meaning, mark) for cell in cells]
        kinds = list(
            dict.fromkeys(folded(c) for c, yes in zip(cells, chosen, strict=True) if not yes)
        )
        for row, cell, yes in zip(rows, cells, chosen, strict=True):
            if not yes and (is_missing(cell) or folded(cell) != kinds[0]):
                raise table.cell_error(row, index, f"is not {meaning!r} or one other flag")
        return np.array(chosen)
    if folded(label) in _EVENT_NAMES and not any("censored" in cell.lower() for cell in cells):
        raise ModelError(f"{label!r} in {table.source} may mark events, not censoring; {advice}")
    for row, cell in zip(rows, cells, strict=True):
        if flag(cell) is None:
            raise table.cell_error(row, index, f"is not 1, 0, yes or no; mend it, or {advice}")
    return np.array([flag(cell) for cell in cells])
