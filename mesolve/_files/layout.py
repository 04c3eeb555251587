"""Which rows of a file are the table: its row of names, and its body."""

import re
from itertools import dropwhile, pairwise

from mesolve._files.cells import UNIT, folded, is_number, is_value
from mesolve._files.rows import Row
from mesolve._support.errors import ModelError

TIME = re.compile(rf"(t|time|lifetime|duration)\W*{UNIT}?\W*")
_UNITS = re.compile(rf"[(\[]?{UNIT}[)\]]?|[(\[].*[)\]]|units?")


def names_and_body(
    source: str, rows: list[Row], name: str | None, header: int | None, timed: bool
) -> tuple[list[str], list[Row]]:
    """The names are on the line ``header``, or where the wanted ``name`` is, or above the data."""
    live = [row for row in rows if not row.comment]
    if header is None:
        head = (_head(live, name, timed) or _commented(rows, live)) if live else None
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


def holds(row: Row, name: str | None) -> bool:
    return bool(name) and any(folded(cell) == name and not is_number(cell) for cell in row.cells)


def _head(rows: list[Row], name: str | None, timed: bool) -> Row | None:
    """The first candidate that is not a title of the next. Those with the name come first."""
    words, last = _top(rows)
    if timed and all(re.fullmatch(rf"[\d.,]+{UNIT}", folded(c)) for c in last.cells if c):
        return last
    if last.cells == ["", "0"] and [r.cells[0] for r in rows if r.line > last.line][:1] == ["0"]:
        return last._replace(cells=["", "column 2"])  # pandas calls a nameless column 0
    end = 0 if is_value(name or "") else last.line  # down to here, names may be among numbers
    for row, below in pairwise([*rows, Row(0, [])] if name else []):
        width = max(len(last.cells), len(below.cells))  # a title may be wider than the table
        title = holds(below, name) and _words(below) >= max(min(_words(row), width), 1)
        if holds(row, name) and not title and (row.line <= end or not row.has_number):
            return row
    words = list(dropwhile(lambda row: not _names_times(row), words)) or words
    heads = [head for head, row in pairwise(words) if _is_body(row, head)] + words[-1:]
    return heads[0] if heads else None


def _top(rows: list[Row]) -> tuple[list[Row], Row]:
    """The rows of words above the data, and the row at which the data surely begin."""
    words, keys = list[Row](), set[str]()
    for above, row in pairwise(rows[:1] + rows):
        if _is_data(row):
            if len(row.cells) != 2 or not (key := row.cells[0]) or is_value(key) or key in keys:
                break
            keys.add(key)  # it may be a setting, such as "interval, 5"
            continue
        keys.clear()
        in_words = above is row or above in words[-1:]  # else it may be data with a bad value
        if in_words or row.line > above.line + 1 or len(row.cells) > 2 or _names_times(row):
            words.append(row)
    return words, row


def _is_body(row: Row, head: Row) -> bool:
    """Whether words are units, a repeat or a bad value, which must not pass for new names."""
    spoilt = len(row.cells) == len(head.cells) == _words(head) and any(map(is_value, row.cells))
    untimed = len(row.cells) <= len(head.cells) and _names_times(head)
    bad = (spoilt or untimed) and not _names_times(row)
    return bad or _is_units(row) or row.cells == head.cells


def _commented(rows: list[Row], live: list[Row]) -> Row | None:
    """The comment just above the numbers, if it names each column, as NumPy writes it."""
    above = [row for row in rows if row.line < live[0].line]
    fits = above and len(above[-1].cells) == max(len(row.cells) for row in live)
    return above[-1] if fits else None


def _words(row: Row) -> int:
    return sum(not is_value(cell) for cell in row.cells)


def _names_times(row: Row) -> bool:
    return any(TIME.fullmatch(folded(cell)) for cell in row.cells)


def _is_data(row: Row) -> bool:
    return row.has_number or all(is_value(cell) for cell in row.cells if cell)


def _is_units(row: Row) -> bool:
    return not _is_data(row) and all(_UNITS.fullmatch(c.lower()) for c in row.cells if c.strip("-"))
