"""A workbook as rows of cells, in which a number stays a number."""

import io
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from mesolve._files.cells import Stored
from mesolve._files.rows import Row, check_cells
from mesolve._files.text import check_bytes
from mesolve._support.errors import ModelError


def workbook_rows(raw: bytes, source: str) -> dict[str, list[Row]]:
    """The rows of each sheet that are not empty."""
    try:
        from openpyxl import load_workbook
    except ImportError:
        raise ModelError(
            f"reading {source} needs openpyxl, the extra 'xlsx'; install it, or save it as CSV"
        ) from None
    sheets, count = dict[str, list[Row]](), 0
    try:
        parts = zipfile.ZipFile(io.BytesIO(raw)).infolist()
        check_bytes(sum(part.file_size for part in parts), f"{source}, once unpacked,")
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
            for sheet in load_workbook(io.BytesIO(raw), read_only=True).worksheets:
                sheets[sheet.title] = []
                for line, filled in _filled(sheet):
                    width = max(filled, default=0)
                    check_cells(count := count + width, source)
                    row = Row.of(line, [filled.get(i + 1, "") for i in range(width)])
                    sheets[sheet.title] += [row] if row.cells else []
    except ModelError:
        raise
    except Exception as error:  # a damaged workbook can raise nearly anything
        raise ModelError(f"{source} is not an xlsx workbook ({error}); save it as CSV") from None
    return sheets


def _filled(sheet: Any) -> Iterator[tuple[int, dict[int, str]]]:
    """Each row's values by column. openpyxl would pad a row out to its last formatted cell."""
    from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

    class Parser(WorkSheetParser):
        def parse_cell(self, element: Any) -> Any:
            cell = super().parse_cell(element)
            value, formula = cell["value"], element.findtext(FORMULA_TAG)
            if value is None and cell["data_type"] == "n" and formula is not None:
                value = f"={formula}"  # never calculated, so it must not pass for an empty cell
            text = Stored if type(value) in (int, float) else str
            return cell["column"], "" if value is None else text(value)

    book = sheet.parent
    with sheet._get_source() as xml:
        parser: Any = Parser(xml, sheet._shared_strings, True, book.epoch, book._date_formats)
        for line, cells in parser.parse():
            yield line, {column: text for column, text in cells if text}
