"""From a file to its table."""

import re

from mesolve._files.cells import MARKS, folded, is_number, number
from mesolve._files.columns import Table
from mesolve._files.layout import holds, names_and_body
from mesolve._files.rows import Row, text_rows
from mesolve._files.text import FilePath, decode, read_bytes
from mesolve._files.workbook import workbook_rows
from mesolve._support.checks import known
from mesolve._support.errors import ModelError

_SUMMARY = re.compile(r"((grand)?total|sum|mean|average|avg|median|s\.?d\.?|std(ev)?|sem|count):?")


def read_table(
    path: FilePath,
    column: str | int | None = None,
    *,
    sheet: str | None = None,
    header: int | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    timed: bool = False,
) -> Table:
    """The table of a file. The ``column`` that is wanted helps to find it.

    If its headings are ``timed``, a row such as "5 min, 10 min" names the columns.
    """
    if decimal not in (None, *MARKS):
        raise ModelError(f"decimal must be '.' or ',', not {decimal!r}")
    raw, source = read_bytes(path), str(path)
    name = folded(column) if isinstance(column, str) else None
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ModelError(f"{source} is an old or encrypted Excel file; save it as xlsx or CSV")
    if raw.startswith(b"PK\x03\x04"):
        sheets = workbook_rows(raw, source)
        sheet = _sheet(sheets, sheet, name, source)
        source, rows, separator = f"{source}, sheet {sheet!r}", sheets[sheet], ""
    elif sheet is not None:
        raise ModelError(f"{source} is not a workbook, so it has no sheet {sheet!r}")
    else:
        text = decode(raw, path, encoding)
        rows, separator = text_rows(text, source, decimal)
    names, body = names_and_body(source, rows, name, header, timed)
    table, misfit = _table(source, names, body, separator, decimal)
    # A line such as 12,5 has two readings, unless a comma also parts the names.
    if separator == "," and not decimal and len(names) < 2 and (row := _decimal_comma(body)):
        if not misfit or (all(r.cells[1:] for r in body) and counts_rows(body, 0)):  # or R's names
            raise table.error(
                row,
                f"the comma in {','.join(row.cells)!r} may be a decimal mark, or part two columns; "
                "give decimal as ',' or '.'",
            )
        rows, separator = text_rows(text, source, ",")
        names, body = names_and_body(source, rows, name, header, timed)
        table, misfit = _table(source, names, body, separator, decimal)
    if misfit:
        raise misfit
    return table


def counts_rows(rows: list[Row], index: int) -> bool:
    """Whether a column only numbers the rows."""
    return any(all(r.cell(index) == str(i) for i, r in enumerate(rows, first)) for first in (0, 1))


def _sheet(sheets: dict[str, list[Row]], sheet: str | None, name: str | None, source: str) -> str:
    if sheet is not None:
        sheet = next((title for title in sheets if folded(title) == folded(str(sheet))), sheet)
        known("sheet", sheet, sheets, source)
        return sheet
    titles = [title for title, rows in sheets.items() if any(row.has_number for row in rows)]
    titles = [t for t in titles if any(holds(row, name) for row in sheets[t])] or titles
    if len(titles) != 1:
        cause = f"numbers in the sheets {', '.join(titles)}; give sheet" if titles else "no numbers"
        raise ModelError(f"{source} has {cause}")
    return titles[0]


def _decimal_comma(body: list[Row]) -> Row | None:
    """The first row that a comma parts, if every comma can be a decimal mark."""
    words = (word for row in body if row.has_number for word in ",".join(row.cells).split())
    if any(number(word, ",") is None for word in words if "," in word or is_number(word)):
        return None
    return next((row for row in body if len(row.cells) > 1), None)


def _table(
    source: str, names: list[str], body: list[Row], separator: str, decimal: str | None
) -> tuple[Table, ModelError | None]:
    """One reading of the file, and what is wrong with it."""
    if not names and len(body) == 1 and all(map(is_number, body[0].cells)):
        body = [Row(body[0].line, [cell]) for cell in body[0].cells]  # a row vector
    widest = max(len(row.cells) for row in body)
    unnamed = len(names) == widest - 1 and all(len(row.cells) > 1 for row in body)
    if unnamed and any(names[:1]) and len(body) > 2 and counts_rows(body, 0):
        names = ["", *names]  # R gives its row names no heading
    padded, width = names + [""] * (widest - len(names)), len(names) or widest
    table = Table(source, padded, body, decimal, "," if separator == ";" else ".")
    for row in body:
        # In text, a stray separator moves the cells after it; spaces cannot show an empty cell.
        too_many = separator and any(map(is_number, row.cells[width:]))
        if too_many or (separator == " " and len(row.cells) != width):
            cause = f"it has {len(row.cells)} cells, but the table has {width} columns"
            return table, table.error(row, cause)
    for row in body[-10:]:
        for i, cell in enumerate(row.cells):
            if _SUMMARY.fullmatch(folded(cell)) and sum(r.cell(i) == cell for r in body) == 1:
                cause = f"{cell!r} looks like a summary; remove it, or put '# ' first"
                return table, table.error(row, cause)
    return table, None
