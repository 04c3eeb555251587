"""Measured times from a table."""

import math
import re
from collections.abc import Mapping, Sequence

import numpy as np

from mesolve._files.cells import flag, folded, is_missing, is_number, is_value, same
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
    if not (column is None or isinstance(column, str)):
        column = whole("column, if it is not a name,", column)
    if not isinstance(where, Mapping | None):
        raise ModelError(f"where must map column names to values, not {where!r:.80}")
    table = read_table(path, column, sheet=sheet, header=header, decimal=decimal, encoding=encoding)
    selection = Selection(table, where or {}, [], skip_missing)
    index = selection.column(column)
    rows = selection.rows([index])
    if all(flag(row.cell(index)) is not None for row in rows):
        return np.array([flag(row.cell(index)) for row in rows], dtype=np.float64)
    return times_in(table, index, rows)


class Selection:
    """The rows that meet ``where``. The columns ``beside`` say more of each row's measurement."""

    def __init__(
        self, table: Table, where: Mapping[str, object], beside: list[int], skip_missing: bool
    ) -> None:
        self.table, self._beside, self._skip_missing = table, beside, skip_missing
        self._wanted = {table.find(name): value for name, value in where.items()}
        self.measured = [i for i in _measurements(table) if i not in (*beside, *self._wanted)]

    def column(self, name: str | int | None) -> int:
        """Without a name, the only one that holds measurements."""
        return _only(self.table, self.measured) if name is None else self.table.find(name)

    def rows(self, columns: list[int], needed: Sequence[int] = ()) -> list[Row]:
        """Down to the end of these columns. A row is also missing if a ``needed`` cell is."""
        table, rows = self.table, self.table.where(self._wanted)
        # Under the end of a short column, only the longer columns go on.
        longer = [] if self._wanted else [i for i in self.measured if i not in columns]
        while rows and _is_padding(rows[-1], longer, columns + self._beside):
            rows.pop()
        if self._skip_missing:
            rows = [
                row for row in rows if not any(is_missing(row.cell(i)) for i in (*columns, *needed))
            ]
        if not rows:
            raise ModelError(f"{table.source} has no values in {table.label(columns[0])!r}")
        return rows


def times_in(table: Table, index: int, rows: list[Row]) -> Floats:
    times = table.numbers(index, rows)
    for row, time in zip(rows, times, strict=True):
        if not 0 <= time < math.inf:
            raise table.cell_error(row, index, "is not a time, which is finite and 0 or more")
    return np.array(times)


def _measurements(table: Table) -> list[int]:
    """The columns that hold numbers, but for those that only number the rows."""
    names = list(map(folded, table.names))
    columns = sorted({i for r in table.rows for i, cell in enumerate(r.cells) if is_number(cell)})
    named = [i for i in columns if not _INDEX.fullmatch(names[i])]
    if named[:1] == [0] and not names[0] and any(names):
        named = named[1:]
    if named and (TIME.fullmatch(names[named[0]]) or not counts_rows(table.rows, named[0])):
        return named
    # An index must not stand in for measurements that are all spoilt, as in "30 s".
    spoilt = {i for r in table.rows for i, cell in enumerate(r.cells) if is_value(cell)}
    return named[1:] or sorted(spoilt - {*columns}) or named or columns


def _only(table: Table, measured: list[int]) -> int:
    if len(measured) > 1:
        listed = ", ".join(repr(table.label(i)) for i in measured)
        raise ModelError(
            f"{table.source} has several columns of numbers; choose one: {listed:.400}"
        )
    if not measured and len(table.names) > 1:
        raise table.error(table.rows[0], f"no cell of {table.rows[0].cells!r:.80} is a number")
    return measured[0] if measured else 0


def _is_padding(row: Row, longer: list[int], own: list[int]) -> bool:
    return all(is_missing(row.cell(i)) for i in own) and any(is_number(row.cell(i)) for i in longer)


def censoring_in(table: Table, index: int, rows: list[Row], meaning: str) -> Bools:
    """From a column of flags, or from the value that has this ``meaning``."""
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
