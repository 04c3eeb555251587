"""Finding the table in a file: its column names, its body and its decimal mark."""

import re
from dataclasses import dataclass

from mesolve._files.cells import MARKS, UNIT, folded, is_number, is_value, number
from mesolve._files.rows import Row, text_rows, workbook_rows
from mesolve._files.text import FilePath, decode, read_bytes
from mesolve._support.checks import known
from mesolve._support.errors import ModelError

_TIME = re.compile(rf"(t|time|lifetime|duration)\W*{UNIT}?\W*")
_INDEX = re.compile(r"|#|id|index|idx|no\.?|nr\.?|row|unnamed:0")
_UNITS = re.compile(rf"[(\[]?{UNIT}[)\]]?|[(\[].*[)\]]|units?")
_SUMMARY = re.compile(r"((grand)?total|sum|mean|average|avg|median|s\.?d\.?|std(ev)?|sem|count):?")


@dataclass(frozen=True)
class Table:
    source: str  # names the file in messages
    names: list[str]
    rows: list[Row]
    separator: str  # "" for a workbook or a single column
    decimal: str | None

    def error(self, row: Row, cause: str) -> ModelError:
        return ModelError(f"{self.source}, line {row.line}: {cause}")

    def label(self, index: int) -> str:
        return self.names[index] or f"column {index + 1}"

    def find(self, column: str | int) -> int:
        """The position of a column that is given by name or by position."""
        labels = [self.label(i) for i in range(len(self.names))]
        if isinstance(column, int):
            if not 0 <= column < len(labels):
                raise ModelError(f"{self.source} has columns 0 to {len(labels) - 1}, not {column}")
            return column
        found = [i for i, label in enumerate(labels) if label == column]
        found = found or [i for i, label in enumerate(labels) if folded(label) == folded(column)]
        if len(found) > 1:
            raise ModelError(f"{self.source} has {len(found)} columns {column!r}; rename one")
        if not found and is_number(column) and not any(self.names):
            raise ModelError(
                f"{self.source} has no column {column!r}; if its names are plain numbers, give "
                "header as the number of their line"
            )
        if not found:
            known("column", column, labels, self.source)
        return found[0]

    def measurements(self) -> list[int]:
        """The columns that hold numbers, but for one that only numbers the rows."""
        columns = [
            i for i in range(len(self.names)) if any(is_number(row.cell(i)) for row in self.rows)
        ]
        named = [i for i in columns if not (any(self.names) and self._is_index(i))]
        if len(named) > 1 and not _TIME.fullmatch(folded(self.names[named[0]])):
            return named[_counts(self.rows, named[0]) :]
        return named or columns

    def _is_index(self, index: int) -> bool:
        name = folded(self.names[index])
        return bool(_INDEX.fullmatch(name)) and (bool(name) or index == 0)

    def mark(self, index: int) -> str:
        """The decimal mark of a column, from its own cells or else from the whole table's."""
        if self.decimal:
            return self.decimal
        own = [row.cell(index) for row in self.rows]
        if not any(mark in cell for cell in own for mark in MARKS):
            return "."
        for cells in (own, (cell for row in self.rows for cell in row.cells)):
            for cell in cells:
                fitting = [mark for mark in MARKS if number(cell, mark) is not None]
                if len(fitting) == 1:
                    return fitting[0]
        # What is left is like 1.234 or 1,234. A number like 1234 shows that none are grouped.
        usual = "," if self.separator == ";" else "."
        other = "," if usual == "." else "."
        for row, cell in zip(self.rows, own, strict=True):
            if other in cell and is_number(cell):
                if any(re.match(r"\d{4}", value) for value in own):
                    return other
                raise self.error(
                    row, f"{cell!r} may be a fraction or thousands; give decimal as '.' or ','"
                )
        return usual


def read_table(
    path: FilePath,
    column: str | int | None,
    *,
    sheet: str | None,
    header: int | None,
    decimal: str | None,
    encoding: str | None,
) -> Table:
    """The table of a file. The ``column`` that is wanted helps to find it."""
    if decimal not in (None, *MARKS):
        raise ModelError(f"decimal must be '.' or ',', not {decimal!r}")
    raw, source = read_bytes(path), str(path)
    name = folded(column) if isinstance(column, str) else None
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ModelError(f"{source} is an old or encrypted Excel file; save it as xlsx or CSV")
    if raw.startswith(b"PK\x03\x04"):
        sheets = workbook_rows(raw, source)
        sheet = _sheet(sheets, sheet, name, source)
        return _table(f"{source}, sheet {sheet!r}", sheets[sheet], "", name, header, decimal)
    if sheet is not None:
        raise ModelError(f"{source} is not a workbook, so it has no sheet {sheet!r}")
    text = decode(raw, path, encoding)
    rows, separator = text_rows(text, source, decimal)
    if separator == "," and decimal is None and _has_decimal_commas(source, rows, name, header):
        decimal = ","
        rows, separator = text_rows(text, source, decimal)
    return _table(source, rows, separator, name, header, decimal)


def _sheet(sheets: dict[str, list[Row]], sheet: str | None, name: str | None, source: str) -> str:
    if sheet is not None:
        sheet = next((title for title in sheets if folded(title) == folded(str(sheet))), sheet)
        known("sheet", sheet, sheets, source)
        return sheet
    titles = [title for title, rows in sheets.items() if any(map(_has_number, rows))]
    titles = [t for t in titles if any(_holds(row, name) for row in sheets[t])] or titles
    if len(titles) != 1:
        cause = f"numbers in the sheets {', '.join(titles)}; give sheet" if titles else "no numbers"
        raise ModelError(f"{source} has {cause}")
    return titles[0]


def _has_decimal_commas(source: str, rows: list[Row], name: str | None, header: int | None) -> bool:
    """Whether lines such as 12,5 are one column and not two."""
    head, body = _head_and_body(source, rows, name, header)
    if (head and len(head.cells) > 1) or any(
        number(",".join(row.cells), ",") is None for row in body if _has_number(row)
    ):
        return False
    parted = [row for row in body if len(row.cells) > 1]
    thousands = all(len(row.cells[1]) == 3 for row in parted)
    if parted and (not head or thousands or (len(parted) == len(body) and _counts(body, 0))):
        raise ModelError(
            f"{source}, line {parted[0].line}: the comma in {','.join(parted[0].cells)!r} may be "
            "a decimal mark, or part two columns; give decimal as ',' or '.'"
        )
    return bool(parted)


def _table(
    source: str,
    rows: list[Row],
    separator: str,
    name: str | None,
    header: int | None,
    decimal: str | None,
) -> Table:
    head, body = _head_and_body(source, rows, name, header)
    if not head and len(body) == 1 and all(map(is_number, body[0].cells)):
        body = [body[0]._replace(cells=[cell]) for cell in body[0].cells]  # a row vector
    width = max(len(row.cells) for row in body)
    names = head.cells if head else [""] * width
    if len(names) == width - 1 and names[0] and len(body) > 2 and _counts(body, 0):
        names = ["", *names]  # R gives its row names no heading
    table = Table(source, names, body, separator, decimal)
    for row in body:
        # In text, a stray separator moves the cells after it; spaces cannot show an empty cell.
        too_many = separator and any(map(is_number, row.cells[len(names) :]))
        if too_many or (separator == " " and len(row.cells) != len(names)):
            raise table.error(
                row, f"it has {len(row.cells)} cells, but the table has {len(names)} columns"
            )
    for row in body[-10:]:
        for i, cell in enumerate(row.cells):
            if _SUMMARY.fullmatch(folded(cell)) and sum(r.cell(i) == cell for r in body) == 1:
                raise table.error(
                    row, f"{cell!r} looks like a summary; remove it, or put '# ' first"
                )
    return Table(source, names + [""] * (width - len(names)), body, separator, decimal)


def _head_and_body(
    source: str, rows: list[Row], name: str | None, header: int | None
) -> tuple[Row | None, list[Row]]:
    live = [row for row in rows if not row.comment]
    if header is None:
        head = _head(live, name) or _commented_head(rows, live)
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
    if head and body and _is_units(body[0]):
        body = body[1:]
    if not body:
        raise ModelError(f"{source} has no rows of numbers")
    return head, body


def _head(rows: list[Row], name: str | None) -> Row | None:
    """The row of column names. Above it are only titles, and settings such as "interval, 5"."""
    head, settings = None, set()
    for i, row in enumerate(rows):
        above, below = rows[max(i - 1, 0)], rows[i + 1 : i + 4]
        if row.cells == ["", "0"] and below and below[0].cells[0] == "0":
            return row  # pandas calls a nameless column 0
        if _is_data(row) and not (_holds(row, name) and not is_value(name or "")):
            key = row.cells[0]
            if len(row.cells) != 2 or not key or is_value(key) or key in settings:
                break
            settings.add(key)
        elif _holds(row, name) and not (below and _holds(below[0], name)):
            return row
        elif head and (_is_units(row) or row.cells == head.cells):
            break
        elif head and len(row.cells) <= len(head.cells) and _names_times(head) > _names_times(row):
            break  # a bad value, which must not pass for a name
        elif not settings or row.line > above.line + 1 or len(row.cells) > 2 or _names_times(row):
            head, settings = row, set()
    if name:
        return next((row for row in rows if _holds(row, name) and not _has_number(row)), head)
    return head


def _commented_head(rows: list[Row], live: list[Row]) -> Row | None:
    """The comment just above the numbers, if it names each column, as NumPy writes it."""
    above = [row for row in rows if live and row.line < live[0].line]
    fits = above and len(above[-1].cells) == max(len(row.cells) for row in live)
    return above[-1] if fits else None


def _has_number(row: Row) -> bool:
    return any(map(is_number, row.cells))


def _is_data(row: Row) -> bool:
    return _has_number(row) or all(is_value(cell) for cell in row.cells if cell)


def _is_units(row: Row) -> bool:
    return not _is_data(row) and all(_UNITS.fullmatch(c.lower()) for c in row.cells if c.strip("-"))


def _holds(row: Row, name: str | None) -> bool:
    return any(folded(cell) == name and not is_number(cell) for cell in row.cells)


def _names_times(row: Row) -> bool:
    return any(_TIME.fullmatch(folded(cell)) for cell in row.cells)


def _counts(rows: list[Row], index: int) -> bool:
    """Whether a column only numbers the rows."""
    cells = [row.cell(index) for row in rows]
    return any(cells == [str(i + first) for i in range(len(rows))] for first in (0, 1))
