"""What the text of one cell can mean."""

import re
import unicodedata

MARKS = (".", ",")
UNIT = r"(?:[mµμun]?s|secs?|seconds?|mins?|minutes?|h|hrs?|hours?|days?|frames?)"

_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?"
        rf"|[1-9]\d?\d?(?:[{group}'\u2019\xa0\u202f\u2009]\d\d\d)+(?:[{mark}]\d*)?)"
    )
    for mark, group in (MARKS, MARKS[::-1])
}
_MISSING = re.compile(r"|nan?|n/a|#n/a|null|none|[-.\u2013\u2014]+", re.IGNORECASE)
_NEAR_NUMBER = re.compile(rf"(?=\D*\d)[-+<>~≤≥=(\d\s.,:*?)]+{UNIT}?")
_FAILED = re.compile(r"[+-]?inf(inity)?|#.*[!?]|\?+|n\.d\.")
_FLAGS = {
    **dict.fromkeys(("1", "true", "t", "yes", "y", "censored"), True),
    **dict.fromkeys(("0", "false", "f", "no", "n", "uncensored", "observed"), False),
}


class Stored(str):
    """A cell that a workbook holds as a number. It has no decimal mark to doubt."""


def cleaned(cell: str) -> str:
    return cell if isinstance(cell, Stored) else cell.strip().replace("\u2212", "-")


def number(cell: str, mark: str) -> float | None:
    """The value when ``mark`` is the decimal mark, and the other one may group thousands."""
    if isinstance(cell, Stored):
        return float(cell)
    if not _NUMBER[mark].fullmatch(cell):
        return None
    return float(re.sub(rf"[^\deE+{mark}-]", "", cell).replace(",", "."))


def readings(cell: str) -> list[str]:
    """The decimal marks with which it is a number."""
    return [mark for mark in MARKS if isinstance(cell, Stored) or _NUMBER[mark].fullmatch(cell)]


def is_number(cell: str) -> bool:
    return bool(readings(cell))


def is_missing(cell: str) -> bool:
    return bool(_MISSING.fullmatch(cell))


def is_value(cell: str) -> bool:
    """Whether it stands for a measurement, however badly, and so cannot name a column."""
    spoilt = any(kind.fullmatch(cell.lower()) for kind in (_MISSING, _NEAR_NUMBER, _FAILED))
    return cell not in ("", "Na") and (spoilt or is_number(cell))  # Na is sodium


def flag(cell: str) -> bool | None:
    return _FLAGS.get(re.sub(r"[.,]0*$", "", cell.lower()))


def folded(name: str) -> str:
    """A name without what people vary: case, spacing, and the way to write micro."""
    return re.sub(r"[\s_]", "", unicodedata.normalize("NFKC", name).casefold()).replace("μ", "u")


def same(cell: str, value: object, mark: str) -> bool:
    """Whether a cell holds the value, as a name or as a number."""
    text = str(value).strip()
    amount = number(cell, mark)
    return folded(cell) == folded(text) or (amount is not None and amount == number(text, "."))
