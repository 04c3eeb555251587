"""Files that we write: whole or not at all, and with no text that a spreadsheet would run."""

import csv
import os
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mesolve._support.errors import ModelError

Columns = Mapping[str, Any]  # sequences or arrays of one length
_BLOCK = 1 << 16  # rows converted at a time


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a path to write to, which takes the place of ``path`` once the block has succeeded."""
    try:
        if path.exists() and not path.is_file():
            yield path  # a device or pipe, which must not be replaced
            return
        target = path.resolve()
        draft = target.with_name(f".{secrets.token_hex(8)}{path.suffix}")
        try:
            yield draft
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise ModelError(f"cannot write {path}: {error.strerror or error}") from None


def write_table(path: Path, columns: Columns) -> None:
    """Write CSV, with every digit of each number, and nothing for None."""
    with replacing(path) as draft, draft.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_inert, columns))
        for first in range(0, max(map(len, columns.values())), _BLOCK):
            parts = (column[first : first + _BLOCK] for column in columns.values())
            cells = (p.tolist() if hasattr(p, "tolist") else map(_inert, p) for p in parts)
            writer.writerows(zip(*cells, strict=True))


def _inert(cell: object) -> object:
    if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")):
        return "'" + cell
    return cell
