"""Which row of a file names the columns."""

import re
from itertools import pairwise, takewhile

from mesolve._files.cells import UNIT, folded, is_number, is_value
from mesolve._files.rows import Row

TIME = re.compile(rf"(t|time|lifetime|duration)\W*{UNIT}?\W*")
_UNITS = re.compile(rf"[(\[]?{UNIT}[)\]]?|[(\[].*[)\]]|units?")
_DATE = re.compile(r"\d[\d.-]+")  # or a range
_PREAMBLE = 1000  # more rows of words than this are not titles


def find_names(rows: list[Row], name: str | None, timed: bool) -> Row | None:
    """The row with the wanted ``name``, or else words above the data, or else a comment."""
    live = [row for row in rows if not row.comment]
    top = _top(live)
    if timed and all(_is_amount(cell) for cell in live[top].cells if cell):
        return live[top]
    if live[top].cells == ["", "0"] and [r.cell(0) for r in live[top + 1 : top + 2]] == ["0"]:
        return live[top]._replace(cells=["", "column 2"])  # pandas calls a nameless column 0
    # NumPy writes the names in a comment, just above the numbers.
    comments, width = list(takewhile(lambda r: r.comment, rows)), max(len(r.cells) for r in live)
    commented = next((row for row in comments[-1:] if len(row.cells) == width), None)
    return _named(live, top, name) or _likeliest(live, top) or commented


def _top(rows: list[Row]) -> int:
    """The place of the first row that is neither words nor a setting, such as "interval, 5"."""
    keys = set[str]()
    for i, row in enumerate(rows):
        if not _is_data(row):
            keys.clear()
        elif len(row.cells) != 2 or not (key := row.cells[0]) or is_value(key) or key in keys:
            return i
        else:
            keys.add(key)
    return i


def _named(rows: list[Row], top: int, name: str | None) -> Row | None:
    """The first row with the name, unless it is the title of the next."""
    found = None
    for i, row in enumerate(rows if name else []):
        places = row.places(name)
        if row.has_number:  # the name may then be a label, or a value
            heading = {j for j in places if i <= top and not is_value(row.cells[j])}
            places = heading & _numeric(rows, i) if found else heading
        if found and not places:
            break
        found = row if places else None
    return found


def _likeliest(rows: list[Row], top: int) -> Row | None:
    """The last row of words, unless one that is as wide names times or has units under it."""
    found, data = list[Row](), 0
    for i, row in enumerate(rows[: top + 1]):
        if _is_data(row):
            data = row.line
            continue
        spoilt = not (_names_times(row) or is_units(row)) and _is_spoilt(rows, i, found)
        width = len(row.cells[: max(_numeric(rows, i), default=0) + 1] if spoilt else row.cells)
        found = [above for above in found if len(above.cells) >= width]  # the others were titles
        if _shares(row, [above for above in found if above.line < data]):
            break  # a second table must not hide the first
        if len(found) > _PREAMBLE:
            return None
        found += [] if spoilt else [row]
    units = [above for above, row in pairwise(rows[: top + 1]) if is_units(row)]
    return max(found, key=lambda row: (_names_times(row), row in units, row.line), default=None)


def _is_spoilt(rows: list[Row], i: int, found: list[Row]) -> bool:
    """Whether a row of words may be data with a bad value, which must not be dropped."""
    row, above = rows[i], rows[i - 1]
    if above not in found and above.line + 1 == row.line and len(row.cells) <= 2:
        return True  # the settings above it may be data too
    below = list(takewhile(lambda r: r.has_number, rows[i + 1 : i + 11]))
    cells = [row.cell(j) for j in _numeric(rows, i) if row.cell(j)]
    if not (cells and below and below[0].line == row.line + 1):
        return False
    if above in found and len(above.cells) == len(row.cells):  # it can name the columns instead
        return all(map(is_value, cells)) or _shares(row, below)
    return all(is_value(c) and not (_is_amount(c) or _DATE.fullmatch(c)) for c in cells)


def _shares(row: Row, others: list[Row]) -> bool:
    return any(cell and r.cell(j) == cell for r in others for j, cell in enumerate(row.cells))


def _numeric(rows: list[Row], i: int) -> set[int]:
    """The columns that have numbers just under this row."""
    return {j for row in rows[i + 1 : i + 11] for j, c in enumerate(row.cells) if is_number(c)}


def _names_times(row: Row) -> bool:
    return any(TIME.fullmatch(folded(cell)) for cell in row.cells)


def _is_amount(cell: str) -> bool:
    return bool(re.fullmatch(rf"[\d.,]+{UNIT}", folded(cell)))


def _is_data(row: Row) -> bool:
    return row.has_number or all(is_value(cell) for cell in row.cells if cell)


def is_units(row: Row) -> bool:
    return not _is_data(row) and all(_UNITS.fullmatch(c.lower()) for c in row.cells if c.strip("-"))
