"""Numbers and tables as a person reads them."""

from collections.abc import Mapping
from typing import Any


def aligned(columns: Mapping[str, Any], most: int = 24) -> str:
    """A table as text, with its middle rows left out beyond ``most``."""
    texts = []
    for name, values in columns.items():
        shown = values if len(values) <= most else [*values[: most - 4], "...", *values[-3:]]
        cells = [name, *map(as_text, shown)]
        texts.append([cell.rjust(max(map(len, cells))) for cell in cells])
    return "\n".join("  ".join(row) for row in zip(*texts, strict=True))


def as_text(value: object) -> str:
    return f"{value:.7g}" if isinstance(value, float) else "-" if value is None else str(value)
