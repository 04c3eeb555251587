"""Kernels that are compiled once for each structure of model, and cached on disk."""

import hashlib
import threading
from collections.abc import Callable
from functools import cache
from types import FunctionType
from typing import Any, cast

import numba
from numba.core import cgutils
from numba.extending import intrinsic

from mesolve._linalg.jit import Function, inline, kernel
from mesolve._models.cascade import as_count
from mesolve._models.program import CODES, operate
from mesolve.gillespie._random import drawn
from mesolve.gillespie._ranges import RULES, point

# What a source may call.
_PARTS = {"operate": operate, "as_count": as_count, "drawn": drawn, "point": point}
_PARTS |= {f"rule{CODES[op]}": rule for op, rule in RULES.items()}
_lock = threading.Lock()

# Why a kernel returned: it has made its steps; it has finished; a rate or a jump is invalid; a run
# needs too many events; no jump is possible; an array must grow. Returning an Enum would run
# Python code inside numba, which turns a pending Ctrl-C into a SystemError.
PAUSED, DONE, FAULT, OVER_LIMIT, STUCK, FULL = range(6)


def _reserve(context: object, size: Any, dtype: Any) -> Any:
    """Zeroed memory on the stack, for ``numba.carray``.

    The compiler keeps a small array of this kind in registers, and no two threads share its
    cache line.
    """
    if not isinstance(size, numba.types.IntegerLiteral):
        return None

    def build(context: Any, builder: Any, signature: object, args: object) -> Any:
        item = context.get_data_type(dtype.dtype)
        pointer = cgutils.alloca_once(builder, item, size.literal_value)
        length = context.get_constant(
            numba.types.intp, size.literal_value * context.get_abi_sizeof(item)
        )
        cgutils.memset(builder, pointer, length, 0)
        return pointer

    return numba.types.CPointer(dtype.dtype)(size, dtype), build


stack = intrinsic(prefer_literal=True)(_reserve)


@inline
def copy(source: Any, target: Any, size: int) -> None:
    for i in range(size):
        target[i] = source[i]


def specialize(template: Function, source: str = "") -> Function:
    """Compile ``template`` with the constants and functions that ``source`` defines."""
    with _lock:
        return cast(Function, _specialize(template, source))


@cache
def _specialize(template: FunctionType, source: str) -> Callable[..., Any]:
    digest = hashlib.sha256(source.encode()).hexdigest()[:24]
    scope, defined = {**template.__globals__, **_PARTS}, dict[str, Any]()
    exec(source, scope, defined)
    for name, value in defined.items():
        if isinstance(value, FunctionType):
            value.__qualname__ += digest  # or two cached kernels could link to the same one
            value = inline(value)
        scope[name] = value
    function = FunctionType(template.__code__, scope)
    function.__qualname__ += digest
    return kernel(function)
