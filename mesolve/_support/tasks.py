"""Independent tasks, run here or on the user's executor."""

import uuid
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ProcessPoolExecutor
from math import inf
from queue import Empty, SimpleQueue
from typing import Any, TypeVar

from mesolve._support.errors import MesolveError, ModelError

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
    ``lost``, a task that fails on the executor, or is cancelled there, gives ``lost(error)``.

    One dead worker breaks a whole process pool. What is left then runs in as many pools of one
    worker each, where a death costs only the task that caused it.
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
    pending: dict[Future[Value], tuple[int, Executor]] = {}
    finished: SimpleQueue[Future[Value]] = SimpleQueue()
    spares, waiting, again = _Spares(executor), deque(range(len(arguments))), deque[int]()
    # If a worker dies during a submission, Python 3.11's process pool may never answer again.
    # Short bursts make that rare, and what is left unanswered is submitted again, to be refused.
    ahead = 8 * vars(executor)["_max_workers"] if isinstance(executor, ProcessPoolExecutor) else inf

    def submit(index: int, pool: Executor) -> None:
        try:
            future = pool.submit(_apart, uuid.uuid4().hex, function, *arguments[index])
        except BrokenExecutor as error:
            future = Future()
            future.set_exception(error)
        pending[future] = index, pool
        future.add_done_callback(finished.put)

    try:
        while waiting or pending or again:
            while waiting and len(pending) < ahead:
                submit(waiting.popleft(), executor)
            while again and (spare := spares.take()):
                submit(again.popleft(), spare)
            try:
                future = finished.get(timeout=_PATIENCE)
            except Empty:
                for future, (_, pool) in list(pending.items()):
                    if getattr(pool, "_broken", False) and not future.done():
                        submit(*pending.pop(future))
                continue
            if future not in pending:
                continue
            index, pool = pending.pop(future)
            error = CancelledError("it was cancelled") if future.cancelled() else future.exception()
            broken = isinstance(error, BrokenExecutor)
            if pool is not executor:
                spares.give_back(pool, broken)
            elif broken and spares.work():
                again.append(index)
                continue
            if broken:
                error = MesolveError(
                    f"a worker died, perhaps for lack of memory ({type(error).__name__}: {error})"
                )
            if error and not lost:
                raise error
            yield index, lost(error) if lost and error else future.result()
    finally:
        for future in pending:
            future.cancel()
        spares.close()


def _apart(token: str, function: Callable[..., Value], *args: Any) -> Value:
    """Dask runs equal calls only once, which would make random replicates equal. Tokens differ."""
    return function(*args)


class _Spares:
    """Pools of one worker each, set up like those of a process pool that is broken."""

    def __init__(self, model: Any) -> None:
        self._model, self._idle, self._busy = model, list[Executor](), set[Executor]()
        self._work = None if isinstance(model, ProcessPoolExecutor) else False

    def work(self) -> bool:
        """They do not if no worker can even start, and then each task would try in vain."""
        if self._work is None:
            pool = self.take()
            assert pool
            self._work = pool.submit(int).exception() is None
            self.give_back(pool, not self._work)
        return self._work

    def take(self) -> Executor | None:
        like = self._model
        if len(self._busy) == like._max_workers:
            return None
        settings = like._mp_context, like._initializer, like._initargs
        pool = self._idle.pop() if self._idle else ProcessPoolExecutor(1, *settings)
        self._busy.add(pool)
        return pool

    def give_back(self, pool: Executor, broken: bool) -> None:
        self._busy.remove(pool)
        if broken:
            pool.shutdown()
        else:
            self._idle.append(pool)

    def close(self) -> None:
        for pool in (*self._idle, *self._busy):
            pool.shutdown(wait=pool not in self._busy, cancel_futures=True)
