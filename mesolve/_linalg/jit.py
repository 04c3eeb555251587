"""The one compile policy for kernels."""

import _signal as signal  # type: ignore[import-not-found]  # its wrapper costs 20 us a call
import hashlib
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Updates in one call of a kernel: Python, which draws progress and hears Ctrl-C, gets its turn
# a few times a second.
CHUNK = 1 << 25


def kernel(function: Function) -> Function:
    """Compile on first call, and cache on disk.

    The one liberty taken with rounding is the fused multiply-add.
    """
    return _compiled(function, allocates=True)


def borrowing(function: Function) -> Function:
    """A kernel that makes no array, and so need not count references to those that it is given.

    The counts are atomic, and cost more than a small kernel that is called for every state.
    """
    return _compiled(function, allocates=False)


def _compiled(function: Function, allocates: bool) -> Function:
    function.__qualname__ += _fingerprint(function)
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, "_nrt": allocates}
    return cast(Function, _Uninterrupted(numba.njit(cache=True, **options)(function)))


def inline(function: Function) -> Function:
    """A part of a kernel. It rounds as NumPy does, so that a rate of 0 there is 0 here."""
    compiler = numba.njit(forceinline=True, fastmath=False, error_model="numpy", _nrt=False)
    return cast(Function, compiler(function))


def _fingerprint(function: Callable[..., Any]) -> str:
    """A digest of the constants that a kernel can see, and of the files of its compiled parts.

    numba files a kernel under its name, and checks it against the kernel's own file only.
    """
    digest = hashlib.sha256()
    for name, value in function.__globals__.items():
        if isinstance(value, int | float) and not name.startswith("__"):
            digest.update(repr(value).encode())
        elif part := getattr(value, "py_func", None) or getattr(value, "_defn", None):
            digest.update(_source(part.__code__.co_filename))
    return "_" + digest.hexdigest()[:12]


@cache
def _source(path: str) -> bytes:
    return hashlib.sha256(Path(path).read_bytes()).digest() if Path(path).is_file() else b""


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
