"""A text file or a workbook as rows of cells, each with its line number."""

import csv
import io
import re
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

from mesolve._files.cells import UNIT, is_number
from mesolve._support.errors import ModelError

# A spreadsheet's error values, such as #N/A and #DIV/0!, are not comments.
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|//)")
_WORD = re.compile(rf'"[^"]*"|[^ \t]+(?: (?:{UNIT}|[mµμun]M|[(\[]\S*)(?!\S))?')
_SAMPLE = 2000  # lines from which the separator is told


class Row(NamedTuple):
    line: int
    cells: list[str]  # stripped, and with no empty ones at the end
    comment: bool
    attached: bool = False  # the comment's mark has no space after it, like an ID such as #1

    def cell(self, index: int) -> str:
        return self.cells[index] if index < len(self.cells) else ""


def text_rows(text: str, source: str, decimal: str | None) -> tuple[list[Row], str]:
    """The rows that are not empty, and the separator: "" if there is one column."""
    lines = text.split("\n")
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE):
        separator, lines[0] = declared[1], ""
    else:
        separator = _separator([s for s in lines if not _COMMENT.match(s)][:_SAMPLE], decimal)
    rows, at = [], 0
    while at < len(lines):
        first, record = at + 1, lines[at]
        at += 1
        # A quoted cell may hold newlines.
        opened = re.search(f'(^|[{re.escape(separator or ",")}]) *"', record)
        while opened and record.count('"') % 2 and not _COMMENT.match(record):
            if at == len(lines) or at - first > 50:
                raise ModelError(f"{source}, line {first}: a quotation mark is never closed")
            record, at = f"{record} {lines[at]}", at + 1
        rows.append(_row(first, _split(record, separator)))
    return [row for row in rows if row.cells], separator


def workbook_rows(raw: bytes, source: str) -> dict[str, list[Row]]:
    """The rows of each sheet that are not empty."""
    try:
        from openpyxl import load_workbook
    except ImportError:
        raise ModelError(
            f"reading {source} needs openpyxl, the extra 'xlsx'; install it, or save it as CSV"
        ) from None
    sheets = {}
    try:
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
            results, formulas = (
                load_workbook(io.BytesIO(raw), read_only=True, data_only=computed).worksheets
                for computed in (True, False)
            )
            for sheet, typed in zip(results, formulas, strict=True):
                sheet.reset_dimensions()  # some programs misstate them
                typed.reset_dimensions()
                pairs = zip(sheet.iter_rows(), typed.iter_rows(values_only=True), strict=True)
                rows = (_row(line, list(map(_shown, *pair))) for line, pair in enumerate(pairs, 1))
                sheets[sheet.title] = [row for row in rows if row.cells]
    except Exception as error:  # a damaged workbook can raise nearly anything
        raise ModelError(f"{source} is not an xlsx workbook ({error}); save it as CSV") from None
    return sheets


def _shown(cell: Any, typed: object) -> str:
    """A formula that was never calculated shows as itself, and so is refused as a time."""
    value = typed if cell.value is None and cell.data_type == "n" else cell.value
    return "" if value is None else str(value)


def _row(line: int, given: Sequence[str]) -> Row:
    cells = [cell.strip().replace("\u2212", "-") for cell in given]
    while cells and not cells[-1]:
        cells.pop()
    comment = _COMMENT.match(cells[0]) if cells else None
    if not comment:
        return Row(line, cells, False)
    rest = cells[0][comment.end() :]
    return Row(line, [rest.strip(), *cells[1:]], True, rest[:1].isalnum())


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [word.strip('"') for word in _WORD.findall(line)]
    if '"' not in line or len(line) > csv.field_size_limit():
        return line.split(separator or "\n")
    return next(csv.reader([line], delimiter=separator or "\0", skipinitialspace=True))


def _separator(lines: list[str], decimal: str | None) -> str:
    """The one that finds a number in most lines; the earlier of equals."""
    best, most = "", 0
    for separator in ("\t", ";", "|", ",", " "):
        cells = {line: _split(line, separator) for line in lines}
        numeric = [line for line in lines if any(is_number(c.strip()) for c in cells[line])]
        parted = [line for line in numeric if len(cells[line]) > 1 and separator in line.strip()]
        # Spaces also come in titles, so they must part most lines.
        needed = (len(numeric) - 1) / 2 if separator == " " else 0
        if len(numeric) > most and len(parted) > needed and separator != decimal:
            best, most = separator, len(numeric)
            lines = [line for line in lines if len(cells[line]) == 1]
    return best
