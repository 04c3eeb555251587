"""Sharing runs among threads, or the workers of an executor."""

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError, Executor, ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import partial
from itertools import pairwise
from typing import Any, TypeVar

import numba

from mesolve._support.errors import TooLargeError
from mesolve._support.progress import progress
from mesolve._support.tasks import completed

Value = TypeVar("Value")

# A task calls this between kernels, with the fraction that it has done. It raises to stop the task.
Watch = Callable[[float], None]


def threads() -> int:
    allowed = int(numba.config.NUMBA_NUM_THREADS)
    if hasattr(os, "sched_getaffinity"):
        return min(allowed, len(os.sched_getaffinity(0)))
    return allowed


def batches(runs: int, executor: Executor | None) -> list[range]:
    """Enough batches to even out the load."""
    count = min(runs, 16 * threads() if executor is None else 128)
    return [range(*ends) for ends in pairwise(runs * i // count for i in range(count + 1))]


def spread(
    task: Callable[[Any, Watch], Value], shares: Sequence[object], executor: Executor | None
) -> list[Value]:
    """``task(share, watch)`` for each share. The first error, or Ctrl-C, stops them all."""
    stopped, lock = threading.Event(), threading.Lock()
    done, results = [0.0] * len(shares), {}

    def watch(index: int, fraction: float) -> None:
        if stopped.is_set():
            raise CancelledError
        with lock:
            step = max(min(fraction, 1.0) - done[index], 0.0)
            done[index] += step
            advance(step)

    with ExitStack() as stack:
        advance = stack.enter_context(progress("sampling", len(shares)))
        if executor is None and min(threads(), len(shares)) > 1:
            executor = stack.enter_context(ThreadPoolExecutor(threads()))
        stack.callback(stopped.set)
        here = executor is None or type(executor) is ThreadPoolExecutor
        arguments = [(s, partial(watch, i) if here else _unwatched) for i, s in enumerate(shares)]
        for index, result in stack.enter_context(closing(completed(task, arguments, executor))):
            results[index] = result
            watch(index, 1.0)
    return [results[index] for index in range(len(shares))]


def _unwatched(fraction: float) -> None:
    """Another process can neither draw the bar nor be stopped from here."""


def unfinished(max_events: int, where: str, instead: str) -> TooLargeError:
    return TooLargeError(
        f"a run is unfinished at the limit max_events={max_events:g}, at {where}. "
        f"Raise max_events, or {instead}",
        limit="max_events",
    )
