"""Files that we write: whole or not at all, and with no text that a spreadsheet would run."""

import csv
import io
import os
import secrets
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

from mesolve._support.errors import ModelError

Columns = Mapping[str, Any]  # sequences or arrays of one length
_BLOCK = 1 << 16  # rows converted at a time


def is_stream(path: Path) -> bool:
    """Whether it is a device, a pipe or an open descriptor, which is added to and not replaced."""
    return _descriptor(path) is not None or (path.exists() and not path.is_file())


def _descriptor(path: Path) -> int | None:
    """The open descriptor that a path stands for, as /dev/stdout does after ``>> job.log``."""
    if path.name.isdecimal() and path.parent.resolve() == Path("/dev/fd").resolve():
        return int(path.name)
    for number in (1, 2):
        with suppress(OSError):
            if path.is_file() and os.path.samestat(path.stat(), os.fstat(number)):
                return number
    return None


@contextmanager
def writing(path: Path) -> Iterator[BinaryIO]:
    """Yield a file, which takes the place of ``path`` once the block has succeeded."""
    try:
        if is_stream(path):
            number = _descriptor(path)
            with open(path if number is None else os.dup(number), "wb") as file:
                yield file
            return
        target = path.resolve()
        draft = target.with_name(f".{secrets.token_hex(8)}{path.suffix}")
        try:
            with draft.open("xb") as file:
                if target.exists():
                    _copy_permissions(target, draft)
                yield file
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise ModelError(f"cannot write {path}: {error.strerror or error}") from None


def _copy_permissions(old: Path, new: Path) -> None:
    """As far as the system allows: anyone may keep a group of theirs, but only root an owner."""
    for owner in (-1, old.stat().st_uid):
        with suppress(OSError, AttributeError):
            os.chown(new, owner, old.stat().st_gid)
    with suppress(OSError):
        shutil.copystat(old, new)  # with access lists; writing then renews the date


def write_table(path: Path, columns: Columns) -> None:
    """Write CSV, with every digit of each number, and nothing for None."""
    with writing(path) as raw, io.TextIOWrapper(raw, "utf-8", newline="") as file:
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
