"""A table's columns, and their numbers. It does not know what they measure."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

from mesolve._files.cells import Stored, folded, is_missing, is_number, number, readings, same
from mesolve._files.rows import Row
from mesolve._support.checks import known
from mesolve._support.errors import ModelError


@dataclass(frozen=True)
class Table:
    source: str  # names the file in messages
    names: list[str]
    rows: list[Row]
    decimal: str | None  # the mark, if it is known
    usual: str  # the mark that goes with the file's separator

    def error(self, row: Row, cause: str) -> ModelError:
        return ModelError(f"{self.source}, line {row.line}: {cause}")

    def cell_error(self, row: Row, index: int, cause: str) -> ModelError:
        return self.error(row, f"{row.cell(index)!r:.80} in {self.label(index)!r} {cause}")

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

    def where(self, wanted: Mapping[int, object]) -> list[Row]:
        """The rows that have these values in these columns."""
        rows = list(self.rows)
        for index, value in wanted.items():
            label, mark = self.label(index), self.mark(index)
            if empty := next((row for row in rows if not row.cell(index)), None):
                raise self.error(empty, f"{label!r} is empty, so the row's group is unknown")
            present = ", ".join(dict.fromkeys(row.cell(index) for row in rows))
            if not (rows := [row for row in rows if same(row.cell(index), value, mark)]):
                raise ModelError(
                    f"no row of {self.source} has {label} = {value}, only {present:.400}"
                )
        return rows

    def numbers(self, index: int, rows: Iterable[Row]) -> list[float]:
        """A column's number in each of the rows, which know their lines. Other cells raise."""
        mark, values = self.mark(index), []
        for row in rows:
            if (value := number(cell := row.cell(index), mark)) is None:
                cause = "is not a number; correct it, or put # first on the line"
                if is_missing(cell):
                    cause = "is missing; fill it in, or pass over such cells with skip_missing"
                elif is_number(cell):
                    cause = f"does not have the decimal mark {mark!r} of the other values"
                if row is self.rows[0] and cell:
                    cause += "; if this line names the columns, give header as its number"
                raise self.cell_error(row, index, cause)
            if row is self.rows[0] and self._is_titled():
                cause = "may be a title or a name; put '# ' first, or give header as this line"
                raise self.cell_error(row, 0, cause)
            values.append(value)
        return values

    def _is_titled(self) -> bool:
        """Whether it has no names, and begins with a word above a column of numbers."""
        first, *rest = (row.cell(0) for row in self.rows)
        word = not (any(self.names) or is_missing(first) or is_number(first))
        return word and bool(rest) and all(map(is_number, rest))

    def mark(self, index: int) -> str:
        """The decimal mark of a column. Cells like 12,5 show it; 1.234 and 1,234 are in doubt."""
        if self.decimal:
            return self.decimal
        own = [cell for row in self.rows if not isinstance(cell := row.cell(index), Stored)]
        cells = [cell for row in self.rows for cell in row.cells]
        shown = next(_marks(own + cells), None)
        mark = shown or self.usual
        other = "," if mark == "." else "."
        grouped = [cell for cell in own if other in cell and len(readings(cell)) == 2]
        # A stray 0,5 must not make thousands of 1.234 and 12.125. It takes a cell like 1.234,5,
        # or as many cells that show the mark as are in doubt, and at least two.
        if (
            not grouped
            or mark in _marks(cell for cell in cells if other in cell)
            or list(_marks(cells)).count(mark) >= max(len(grouped), 2)
        ):
            return mark
        if not shown and mark not in "".join(own) and any(re.match(r"\d{4}", c) for c in own):
            return other  # 1234 shows that thousands are not marked
        row = next(row for row in self.rows if row.cell(index) is grouped[0])
        raise self.error(
            row, f"{grouped[0]!r} may be a fraction or thousands; give decimal as '.' or ','"
        )


def _marks(cells: Iterable[str]) -> Iterator[str]:
    """The decimal mark of each cell that can be read with only one."""
    return (mark for found in map(readings, cells) if len(found) == 1 for mark in found)
