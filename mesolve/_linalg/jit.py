"""The one compile policy for kernels."""

import _signal as signal  # type: ignore[import-not-found]  # its wrapper costs 20 us a call
import gc
import hashlib
import pickle
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import CompileResultCacheImpl, NullCache
from numba.core.serialize import dumps

from mesolve._linalg.fingerprint import fingerprint
from mesolve._linalg.pipeline import Pipeline
from mesolve._support.progress import notice

Function = TypeVar("Function", bound=Callable[..., Any])

# Updates in one call of a kernel: Python, which draws progress and hears Ctrl-C, gets its turn
# a few times a second.
CHUNK = 1 << 25

_COMPILING = "mesolve is compiling its kernels, which takes some seconds. "
_KEPT = "They are kept for later runs."
_NOT_KEPT = "To keep them for later runs, set NUMBA_CACHE_DIR to a folder that you can write to."

_njit = partial(numba.njit, no_cfunc_wrapper=True, pipeline_class=Pipeline)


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
    options = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, "_nrt": allocates}
    compiled = _njit(**options)(function)
    compiled._cache, compiled.compile = _Cache(compiled), _uncollected()(compiled.compile)
    return cast(Function, _Uninterrupted(compiled))


@contextmanager
def _uncollected() -> Iterator[None]:
    """The compiler makes so many objects that looking for garbage takes a tenth of its time."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def inline(function: Function) -> Function:
    """A part of a kernel. It rounds as NumPy does, so that a rate of 0 there is 0 here."""
    return cast(Function, _Part(function))


class _Part:
    """Kernels get it without an entry from Python, which can take longer to compile than it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        options = {"forceinline": True, "fastmath": False, "error_model": "numpy", "_nrt": False}
        self._compiler = partial(_njit, function, **options)
        self._inner = self._compiler(no_cpython_wrapper=True)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._inner, name)

    @cached_property
    def _outer(self) -> Any:
        return self._compiler()

    def __call__(self, *args: Any) -> Any:
        return self._outer(*args)


class _Cache(NullCache):  # type: ignore[misc]
    """Machine code on disk: a file for each fingerprint, under a checksum, in numba's folders.

    It only saves time. A kernel that cannot be loaded is compiled, and one that cannot be saved
    still runs.
    """

    def __init__(self, compiled: Any) -> None:
        self._compiled = compiled

    @cached_property
    def _store(self) -> Any:
        try:
            return CompileResultCacheImpl(self._compiled.py_func)
        except RuntimeError:  # no folder can be written
            return None

    def _path(self, signature: object, codegen: Any) -> Path:
        machine = codegen.magic_tuple(), numba.config.BOUNDSCHECK
        name = f"{self._compiled.__name__}-{fingerprint(self._compiled, signature, machine)}.nbc"
        return Path(self._store.locator.get_cache_path(), name)

    def load_overload(self, signature: object, context: Any) -> Any:
        context.refresh()
        with suppress(Exception):
            saved = self._path(signature, context.codegen()).read_bytes()
            if saved[:32] == hashlib.sha256(saved[32:]).digest():
                return self._store.rebuild(context, pickle.loads(saved[32:]))
        notice(_COMPILING + (_KEPT if self._store else _NOT_KEPT))
        return None

    def save_overload(self, signature: object, result: Any) -> None:
        # Writers that collide, or are cut short, leave a file that fails its checksum.
        if self._store and self._store.check_cachable(result):
            code = dumps(self._store.reduce(result))
            with suppress(OSError):
                path = self._path(signature, result.codegen)
                path.write_bytes(hashlib.sha256(code).digest() + code)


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
