"""The one compile policy for kernels."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Updates in one call of a kernel: Python, which draws progress and hears Ctrl-C, gets its turn
# a few times a second.
CHUNK = 1 << 25


def kernel(function: Function) -> Function:
    """Compile on first call, and cache on disk.

    numba checks a cache against the kernel's own file only, so a kernel calls no kernel of
    another file. The one liberty taken with rounding is the fused multiply-add.
    """
    compiler = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"contract"})
    return cast(Function, compiler(function))
