"""A digest of all that is compiled into a kernel.

numba freezes constants and parts into the machine code, but checks a cached kernel against its own
file only. This follows the names that the code uses, as they stand in memory, wherever they lead.
"""

import hashlib
import sys
from collections.abc import Iterator
from enum import EnumType
from types import CodeType, FunctionType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np

# What comes from these is known by their versions.
_LIBRARIES = {"llvmlite", "numba", "numpy", *sys.stdlib_module_names}
_VERSIONS = (sys.version, llvmlite.__version__, numba.__version__, np.__version__)


def fingerprint(*values: object) -> str:
    words = _words((_VERSIONS, values), (), {})
    return hashlib.sha256("\0".join(words).encode()).hexdigest()[:32]


def _words(value: Any, names: tuple[str, ...], seen: dict[object, int]) -> Iterator[str]:
    """``names`` are those in the code that holds the value; they may be a module's attributes."""
    if isinstance(value, ModuleType | FunctionType):
        key = (value, names) if isinstance(value, ModuleType) else value
        if key in seen:
            yield f"again {seen[key]}"
            return
        seen[key] = len(seen)
        names = names if isinstance(value, ModuleType) else tuple(_names(value.__code__))
    if (parts := _parts(value, names)) is None:
        yield repr(value).partition(" at 0x")[0]
        return
    yield f"{type(value).__name__} of {len(parts)}"
    for part in parts:
        yield from _words(part, names, seen)


def _parts(value: Any, names: tuple[str, ...]) -> list[Any] | None:
    """What a value is made of, or None if its repr says all."""
    if isinstance(value, ModuleType):
        own = value.__name__.partition(".")[0] not in _LIBRARIES
        return [value.__name__, *(vars(value).get(name) for name in names if own)]
    if isinstance(value, FunctionType):
        if (value.__module__ or "").partition(".")[0] in _LIBRARIES:
            return [value.__module__, value.__qualname__]
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        used = [value.__globals__.get(name) for name in names]
        return [value.__qualname__, value.__code__, value.__defaults__, *cells, *used]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names, value.co_varnames]
    if isinstance(value, np.ndarray):
        return [value.dtype, value.shape, value.tobytes()]
    if isinstance(value, type):
        members = value if isinstance(value, EnumType) else getattr(value, "_fields", ())
        return [repr(value), *members]
    if isinstance(value, tuple | list):
        return [type(value), *value]
    if isinstance(value, dict):
        return list(value.items())
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    if isinstance(value, numba.types.BaseTuple):  # the type of an argument
        return [getattr(value, "instance_class", None), *value]
    if function := getattr(value, "py_func", None) or getattr(value, "_defn", None):
        return [function, getattr(value, "targetoptions", None)]  # a compiled part, or an intrinsic
    return None


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
