"""Which rows of a file are the table: its row of names, and its body."""

import re
from itertools import pairwise

from mesolve._files.cells import UNIT, folded, is_number, is_value
from mesolve._files.rows import Row
from mesolve._support.errors import ModelError

TIME = re.compile(rf"(t|time|lifetime|duration)\W*{UNIT}?\W*")
_UNITS = re.compile(rf"[(\[]?{UNIT}[)\]]?|[(\[].*[)\]]|units?")


def names_and_body(
    source: str, rows: list[Row], name: str | None, header: int | None
) -> tuple[list[str], list[Row]]:
    """The names are on the line ``header``, or where the wanted ``name`` is, or above the data."""
    live = [row for row in rows if not row.comment]
    if header is None:
        top = _top(live)
        head = _named(live, top, name) or _guessed(top) or _commented(rows, live)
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
    return head.cells if head else [], body


def timed_heading(rows: list[Row]) -> int | None:
    """The line of the first row of data, if it has only times with their units."""
    first = next((row for row in rows if not row.comment and _is_data(row)), None)
    if first and all(re.fullmatch(rf"[\d.,]+{UNIT}", folded(c)) for c in first.cells if c):
        return first.line
    return None


def holds(row: Row, name: str | None) -> bool:
    return bool(name) and any(folded(cell) == name and not is_number(cell) for cell in row.cells)


def _top(rows: list[Row]) -> list[Row]:
    """The rows down to the first that is neither words nor a setting such as "interval, 5"."""
    keys = set[str]()
    for i, row in enumerate(rows):
        if row.cells == ["", "0"] and [below.cells[0] for below in rows[i + 1 : i + 2]] == ["0"]:
            return [row._replace(cells=["", "column 2"])]  # pandas calls a nameless column 0
        if not _is_data(row):
            keys.clear()
        elif len(row.cells) == 2 and not is_value(key := row.cells[0]) and key and key not in keys:
            keys.add(key)
        else:
            return rows[: i + 1]
    return rows


def _named(rows: list[Row], top: list[Row], name: str | None) -> Row | None:
    """The first row with the name, unless that is a title directly above another."""
    for row, below in pairwise([*rows, Row(0, [])] if name else []):
        may_have_numbers = row.line <= top[-1].line and not is_value(name or "")
        title = holds(below, name) and _words(below) >= max(_words(row), 1)
        if holds(row, name) and not title and (may_have_numbers or not row.has_number):
            return row
    return None


def _guessed(top: list[Row]) -> Row | None:
    """The last row of words, but for those that may be bad values and so must not be dropped."""
    head, settings = None, False
    for above, row in pairwise(top[:1] + top):
        if _is_data(row):
            settings = True
        elif head and (_is_units(row) or row.cells == head.cells or _outranks(head, row)):
            break
        elif not settings or row.line > above.line + 1 or len(row.cells) > 2 or _names_times(row):
            head, settings = row, False
    return head


def _commented(rows: list[Row], live: list[Row]) -> Row | None:
    """The comment just above the numbers, if it names each column, as NumPy writes it."""
    above = [row for row in rows if live and row.line < live[0].line]
    fits = above and len(above[-1].cells) == max(len(row.cells) for row in live)
    return above[-1] if fits else None


def _words(row: Row) -> int:
    return sum(not is_value(cell) for cell in row.cells if cell)


def _outranks(head: Row, row: Row) -> bool:
    """Whether the row is more likely to hold a bad value than to name the columns."""
    spoilt = len(row.cells) == len(head.cells) == _words(head) and any(map(is_value, row.cells))
    untimed = len(row.cells) <= len(head.cells) and _names_times(head)
    return (spoilt or untimed) and not _names_times(row)


def _names_times(row: Row) -> bool:
    return any(TIME.fullmatch(folded(cell)) for cell in row.cells)


def _is_data(row: Row) -> bool:
    return row.has_number or all(is_value(cell) for cell in row.cells if cell)


def _is_units(row: Row) -> bool:
    return not _is_data(row) and all(_UNITS.fullmatch(c.lower()) for c in row.cells if c.strip("-"))
