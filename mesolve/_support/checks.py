"""Checks of users' arguments, which name the value that they refuse."""

import difflib
import math
import numbers
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from mesolve._support.arrays import Floats
from mesolve._support.errors import ModelError


def _as_float(value: object) -> float:
    """NaN for anything but a real number that a float can hold."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return math.nan
    try:
        return float(value)
    except OverflowError:
        return math.nan


def _refusal(name: str, wanted: str, value: object) -> ModelError:
    shown = value.item() if isinstance(value, np.generic) else value
    return ModelError(f"{name} must be {wanted}, not {shown!r:.80}")


def finite(name: str, value: object) -> float:
    number = _as_float(value)
    if not math.isfinite(number):
        raise _refusal(name, "a finite number", value)
    return number


def non_negative(name: str, value: object) -> float:
    number = _as_float(value)
    if not 0 <= number < math.inf:
        raise _refusal(name, "a finite number, 0 or more", value)
    return number


def positive(name: str, value: object, *, allow_inf: bool = False) -> float:
    number = _as_float(value)
    if not number > 0 or (number == math.inf and not allow_inf):
        raise _refusal(name, f"a {'' if allow_inf else 'finite '}number above 0", value)
    return number


def whole(name: str, value: object, least: int | None = 0) -> int:
    """A whole number that a float holds exactly; ``1e6`` counts as one."""
    number = _as_float(value)
    if not (number.is_integer() and abs(number) < 2**53 and (least is None or number >= least)):
        raise _refusal(
            name, "a whole number" + ("" if least is None else f", {least} or more"), value
        )
    return int(number)


def float_array(name: str, values: ArrayLike) -> Floats:
    """A copy as floats, of any shape, with no NaN."""
    try:
        array = np.array(values, dtype=np.float64)
    except (TypeError, ValueError):
        raise _refusal(name, "numbers", values) from None
    if np.isnan(array).any():
        raise _refusal(name, "numbers", math.nan)
    return array


def time_array(values: ArrayLike, name: str = "times") -> Floats:
    """One or more finite times from 0 on, in the order given."""
    times = np.atleast_1d(float_array(name, values))
    if times.ndim != 1 or not times.size:
        raise _refusal(name, "one time or a flat list of them", values)
    bad = times[(times < 0) | np.isinf(times)]
    if bad.size:
        raise _refusal(name, "finite, and 0 or more", bad[0])
    return times


def known(kind: str, name: object, choices: Iterable[str], where: str = "") -> None:
    """Refuse a name that is not among the choices, and suggest the nearest."""
    names = list(choices)
    if name in names:
        return
    folded = {choice.casefold(): choice for choice in names}
    near = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    hint = f"; did you mean {folded[near[0]]!r}?" if near else "."
    listed = f"The choices are {', '.join(names)}" if names else "There are none"
    raise ModelError(f"unknown {kind} {name!r}{where and ' in ' + where}{hint} {listed}")
