"""The one compile policy for kernels."""

import _signal as signal  # type: ignore[import-not-found]  # its wrapper costs 20 us a call
import threading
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
    return cast(Function, _Uninterrupted(compiler(function)))


class _Uninterrupted:
    """A kernel that holds Ctrl-C back until it has returned.

    numba runs Python code to hand an array back, and an interrupt there becomes a SystemError.
    """

    def __init__(self, compiled: Any) -> None:
        self._compiled = compiled

    def __getattr__(self, name: str) -> Any:
        return getattr(self._compiled, name)  # which lets other kernels call this one

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        handler = signal.getsignal(signal.SIGINT)
        if not callable(handler) or threading.current_thread() is not threading.main_thread():
            return self._compiled(*args, **keywords)
        heard: list[tuple[object, ...]] = []
        signal.signal(signal.SIGINT, lambda *interrupt: heard.append(interrupt))
        try:
            return self._compiled(*args, **keywords)
        finally:
            signal.signal(signal.SIGINT, handler)
            if heard:
                handler(*heard[0])
