"""Independent tasks, run here or on the user's executor."""

from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Executor, Future
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from mesolve._support.errors import ModelError

Value = TypeVar("Value")

_PATIENCE = 0.2  # seconds: on Windows, an endless wait would not hear Ctrl-C


def check_executor(executor: object) -> None:
    if executor is not None and not isinstance(executor, Executor):
        hint = "; for Dask, pass client.get_executor()" * hasattr(executor, "get_executor")
        raise ModelError(
            f"executor must be a concurrent.futures.Executor or None, not {executor!r:.80}{hint}"
        )


def completed(
    function: Callable[..., Value],
    arguments: Sequence[tuple[Any, ...]],
    executor: Executor | None,
    lost: Callable[[BaseException], Value] | None = None,
) -> Generator[tuple[int, Value], None, None]:
    """Yield ``(i, function(*arguments[i]))`` as each finishes; in order if there is no executor.

    An exception, Ctrl-C or ``close()`` cancels the tasks that have not begun. A caller whose own
    loop may raise wraps this in ``contextlib.closing``, since a traceback keeps it alive. With
    ``lost``, a task that fails on the executor, as when its worker dies, gives ``lost(error)``.
    """
    check_executor(executor)
    if executor is None:
        return ((index, function(*args)) for index, args in enumerate(arguments))
    return _submitted(function, arguments, executor, lost)


def _submitted(
    function: Callable[..., Value],
    arguments: Sequence[tuple[Any, ...]],
    executor: Executor,
    lost: Callable[[BaseException], Value] | None,
) -> Generator[tuple[int, Value], None, None]:
    pending: dict[Future[Value], int] = {}
    finished: SimpleQueue[Future[Value]] = SimpleQueue()
    try:
        for index, args in enumerate(arguments):
            future = executor.submit(function, *args)
            pending[future] = index
            future.add_done_callback(finished.put)
        while pending:
            try:
                future = finished.get(timeout=_PATIENCE)
            except Empty:
                continue
            error = future.exception()
            yield pending.pop(future), lost(error) if lost and error else future.result()
    finally:
        for future in pending:
            future.cancel()
