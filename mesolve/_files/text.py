"""The one place where a user's file is opened and decoded."""

import os
import re
from pathlib import Path

from mesolve._support.errors import ModelError

FilePath = str | os.PathLike[str]

MAX_BYTES = 100_000_000

# The mark of UTF-32-LE begins with that of UTF-16-LE, so it comes first.
_WIDE = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")


def read_bytes(path: FilePath) -> bytes:
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"expected the path of a file, not {path!r:.80}")
    try:
        with Path(path).expanduser().open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
    except (OSError, ValueError, RuntimeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ModelError(f"cannot read {path}: {cause}") from None
    check_bytes(len(raw), path)
    return raw


def check_bytes(size: int, source: object) -> None:
    if size > MAX_BYTES:
        raise ModelError(f"{source} is over {MAX_BYTES / 1e6:g} MB; save the part you need apart")


def read_text(path: FilePath, encoding: str | None = None) -> str:
    r"""The text of a file, with no byte-order mark and with ``\n`` for every newline."""
    return decode(read_bytes(path), path, encoding)


def decode(raw: bytes, path: FilePath, encoding: str | None = None) -> str:
    encoding = _marked(raw) or encoding or _unmarked(raw)
    try:
        text = raw.decode(encoding)
    except LookupError:
        raise ModelError(f"unknown encoding {encoding!r}; try 'utf-8' or 'cp1252'") from None
    except UnicodeError as error:
        raise ModelError(f"{path} is not {encoding} text ({error}); save it as UTF-8") from None
    if control := _CONTROL.search(text):
        raise ModelError(f"{path} holds the control code {control[0]!r}; save it as plain text")
    # Ctrl-Z ends the files of some DOS-era instruments.
    return re.sub("\r*\n|\r", "\n", text.replace("\ufeff", "").rstrip("\x1a"))


def _marked(raw: bytes) -> str | None:
    return next((name for name in ("utf-8", *_WIDE) if raw.startswith("\ufeff".encode(name))), None)


def _unmarked(raw: bytes) -> str:
    """The likeliest encoding. Code pages agree on digits, so a wrong one can spoil only names."""
    if raw.count(0) > len(raw) / 8:
        # In the wrong width or byte order, next to nothing comes out as ASCII.
        return max(_WIDE, key=lambda name: len(re.findall("[ -~]", raw.decode(name, "replace"))))
    for name in ("utf-8", "cp1252"):
        try:
            raw.decode(name)
        except UnicodeError:
            continue
        return name
    return "latin-1"
