"""Text as rows of cells, each with its line number."""

import csv
import re
from collections.abc import Iterable
from typing import NamedTuple

from mesolve._files.cells import UNIT, cleaned, folded, is_number
from mesolve._support.errors import ModelError

MAX_CELLS = 10_000_000

# A spreadsheet's error values, such as #N/A and #DIV/0!, are not comments.
_COMMENT = re.compile(r"\s*(#(?!N/A|[A-Z/0]+[!?])|%|//)")
_WORD = re.compile(rf'"[^"]*"|[^ \t]+(?: (?:{UNIT}|[mµμun]M|[(\[]\S*)(?!\S))?')
_SEPARATORS = "\t;|,"
_SAMPLE = 2000  # lines from which the separator is told


class Row(NamedTuple):
    line: int
    cells: list[str]  # stripped, and with no empty ones at the end
    given: int = 0  # the number of cells, with the empty ones
    comment: bool = False
    attached: bool = False  # the comment's mark has no space after it, like an ID such as #1

    @classmethod
    def of(cls, line: int, given: Iterable[str]) -> "Row":
        cells = list(map(cleaned, given))
        count = len(cells)
        while cells and not cells[-1]:
            cells.pop()
        if not (cells and (comment := _COMMENT.match(cells[0]))):
            return cls(line, cells, count)
        rest = cells[0][comment.end() :]
        return cls(line, [rest.strip(), *cells[1:]], count, True, rest[:1].isalnum())

    def cell(self, index: int) -> str:
        return self.cells[index] if index < len(self.cells) else ""

    def places(self, name: str | None) -> set[int]:
        """Where it has this folded name."""
        return {i for i, c in enumerate(self.cells) if folded(c) == name and not is_number(c)}

    @property
    def has_number(self) -> bool:
        return any(map(is_number, self.cells))


def check_cells(count: int, source: str) -> None:
    if count > MAX_CELLS:
        raise ModelError(f"{source} has over {MAX_CELLS:,} cells; save the columns you need apart")


def text_rows(text: str, source: str, decimal: str | None) -> tuple[list[Row], str]:
    """The rows that are not empty, and the separator: "" if there is one column."""
    check_cells(text.count("\n") + max(map(text.count, _SEPARATORS)), source)
    lines = text.split("\n")
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0], re.IGNORECASE):
        separator, lines[0] = declared[1], ""
    else:
        separator = _separator([s for s in lines if not _COMMENT.match(s)][:_SAMPLE], decimal)
    rows, numbered = [], enumerate(lines, 1)
    quoted = re.compile(f'(?:^|[{re.escape(separator or ",")}]) *"(?:[^"]|"")*+("?)')
    for first, record in numbered:
        # A quoted cell may hold newlines; its closing mark is then still to come.
        while '"' in record and "" in quoted.findall(record) and not _COMMENT.match(record):
            last, more = next(numbered, (0, ""))
            if not first < last <= first + 51:
                raise ModelError(f"{source}, line {first}: a quotation mark is never closed")
            record += " " + more
        rows.append(Row.of(first, _split(record, separator)))
    return [row for row in rows if row.cells], separator


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        return [word.strip('"') for word in _WORD.findall(line)]
    if '"' not in line or len(line) > csv.field_size_limit():
        return line.split(separator or "\n")
    return next(csv.reader([line], delimiter=separator or "\0", skipinitialspace=True))


def _separator(lines: list[str], decimal: str | None) -> str:
    """The one that finds a number in most lines; the earlier of equals."""
    best, most = "", 0
    for separator in _SEPARATORS + " ":
        cells = {line: _split(line, separator) for line in lines}
        numeric = [line for line in lines if any(is_number(c.strip()) for c in cells[line])]
        parted = [line for line in numeric if separator in line.strip()]
        # Spaces also come in titles, so they must part most lines.
        needed = (len(numeric) - 1) / 2 if separator == " " else 0
        if len(numeric) > most and len(parted) > needed and separator != decimal:
            best, most = separator, len(numeric)
            lines = [line for line in lines if len(cells[line]) == 1]
    return best
