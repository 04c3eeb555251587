"""From a file to its table."""

import re

from mesolve._files.cells import MARKS, folded, is_number, number
from mesolve._files.columns import Table
from mesolve._files.layout import find_names, is_units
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
    head, body = _head_and_body(source, rows, name, header, timed)
    # A line such as 12,5 has two readings, unless a comma also parts the names.
    if separator == "," and not (decimal or head.cells[1:]) and (row := _decimal_comma(body)):
        if not _overflows(head, body) or _is_numbered(head, body):
            raise ModelError(
                f"{source}, line {row.line}: the comma in {','.join(row.cells)!r} may be a decimal "
                "mark, or part two columns; give decimal as ',' or '.'"
            )
        rows, separator = text_rows(text, source, ",")
        head, body = _head_and_body(source, rows, name, header, timed)
    if not head.cells and len(body) == 1 and all(map(is_number, body[0].cells)):
        body = [Row(body[0].line, [cell]) for cell in body[0].cells]  # a row vector
    if _is_numbered(head, body):
        head = _shifted(source, head, body, name)
    padding = [""] * (max(len(row.cells) for row in body) - len(head.cells))
    table = Table(source, head.cells + padding, body, decimal, "," if separator == ";" else ".")
    _check(table, head, separator)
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
    titles = [t for t in titles if any(row.places(name) for row in sheets[t])] or titles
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


def _head_and_body(
    source: str, rows: list[Row], name: str | None, header: int | None, timed: bool
) -> tuple[Row, list[Row]]:
    """The row of names, which has no cells if there is none, and the rows of data."""
    live = [row for row in rows if not row.comment]
    if header is None:
        head = find_names(rows, name, timed) if live else None
    elif not (head := next((row for row in rows if row.line == header), None)):
        raise ModelError(f"header must be the number of a line of {source}, not {header!r}")
    for row in rows:
        below = row.line > head.line if head else row.cells[0][:1].isdigit()
        if row.attached and below and any(map(is_number, row.cells[1:])):
            raise ModelError(
                f"{source}, line {row.line}: this may be a comment, or a row with an ID such as "
                "#1; put a space after a comment's mark, and take the mark off an ID"
            )
    body = [row for row in live if not head or row.line > head.line]
    if head and body and is_units(body[0]):
        body = body[1:]
    if not body:
        raise ModelError(f"{source} has no rows of numbers")
    return head or Row(0, []), body


def _overflows(head: Row, rows: list[Row]) -> bool:
    """Whether there are numbers to the right of the names."""
    return bool(head.cells) and any(is_number(c) for r in rows for c in r.cells[len(head.cells) :])


def _is_numbered(head: Row, body: list[Row]) -> bool:
    """Whether a name is lacking and the first column numbers the rows, as R writes them."""
    widths = [len(row.cells) for row in body]
    lacking = any(head.cells[:1]) and min(widths) > 1 and max(widths) == len(head.cells) + 1
    return lacking and counts_rows(body, 0)


def _shifted(source: str, head: Row, body: list[Row], name: str | None) -> Row:
    """The names above R's row numbers, unless the column without one may be the last, of notes."""
    short = len(body) < 3
    even = not short and all(row.given == head.given + 1 for row in body)
    wanted = [row.cell(i) for i in head.places(name) if i or short for row in body]
    if any(map(is_number, wanted)) and not (even or _overflows(head, body)):
        raise ModelError(f"{source}, line {head.line}: the first or last column needs a name")
    return head if short else head._replace(cells=["", *head.cells])


def _check(table: Table, head: Row, separator: str) -> None:
    """Refuse a row that does not fit the others."""
    rows, width = table.rows, len(head.cells or table.names)
    for row in rows:
        # In text, a stray separator moves the cells after it; spaces cannot show an empty cell.
        if (separator and _overflows(head, [row])) or (
            separator == " " and len(row.cells) != width
        ):
            cause = f"it has {len(row.cells)} cells, but the table has {width} columns"
            raise table.error(row, cause)
    for row in rows[-10:]:
        for i, cell in enumerate(row.cells):
            if _SUMMARY.fullmatch(folded(cell)) and sum(r.cell(i) == cell for r in rows) == 1:
                cause = f"{cell!r} looks like a summary; remove it, or put '# ' first"
                raise table.error(row, cause)
