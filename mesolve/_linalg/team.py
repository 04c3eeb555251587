"""One kernel on two cores.

The work is always cut into the same two parts, whose sums are added in the same order, so the
answer does not depend on how many threads there were.
"""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, TypeVar

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from mesolve._linalg.jit import inline
from mesolve._support.arrays import Ints

Value = TypeVar("Value")
# A thread's first part, the end of its parts, and the counters by which threads keep step.
Member = tuple[int, int, Ints]

_LINE = 16  # counters stand this far apart, on cache lines of their own
_GONE = 2**62  # the count of a thread that has left
_WORTHWHILE = 1e4  # updates between meetings, each of which costs a few hundred
_LONG = 1e6  # updates in a call, to pay for starting a thread


def together(
    kernel: Callable[..., Value], args: tuple[Any, ...], stage: float, work: float
) -> Value:
    """Call ``kernel(*args, member)``, which does ``work`` updates and meets every ``stage``."""
    counters = np.zeros(2 * _LINE, np.int64)
    if stage < _WORTHWHILE or work < _LONG or not _spare_core():
        return kernel(*args, (0, 2, counters))
    return _at_once(partial(_take_part, kernel, args, counters), counters)[0]


def both(job: Callable[[int], Value], work: float) -> list[Value]:
    """The results of the parts 0 and 1, which never meet, and do ``work`` updates in all."""
    if work < _LONG or not _spare_core():
        return [job(0), job(1)]
    return _at_once(job, np.zeros(1, np.int64))


def _at_once(job: Callable[[int], Value], counters: Ints) -> list[Value]:
    with ThreadPoolExecutor(1) as helper:
        try:
            second = helper.submit(job, 1)
            return [job(0), second.result()]
        finally:
            counters[0] = _GONE


def _take_part(
    kernel: Callable[..., Value], args: tuple[Any, ...], counters: Ints, part: int
) -> Value:
    try:
        return kernel(*args, (part, part + 1, counters))
    finally:  # nobody may wait for a thread that has left
        counters[part * _LINE] = _GONE


def _spare_core() -> bool:
    """Work in other threads is parallel already. OMP_NUM_THREADS=1 is the usual way to say no."""
    if not hasattr(os, "sched_yield") or os.environ.get("OMP_NUM_THREADS") == "1":
        return False
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return (cores or 1) > 1 and threading.current_thread() is threading.main_thread()


@inline
def meet(member: Member) -> None:
    """Wait until the other thread, if there is one, has come this far."""
    first, last, counters = member
    if last - first == 1:
        count = _advance(counters, first * _LINE, 1) + 1
        while _advance(counters, (1 - first) * _LINE, 0) < count:
            _give_way()


def _atomic_add(context: Any, array: Any, place: Any, amount: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        return builder.atomic_rmw("add", builder.gep(data, [args[1]]), args[2], "seq_cst")

    return types.int64(array, types.int64, types.int64), generate


def _sched_yield(context: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if hasattr(os, "sched_yield"):
            kind = ir.FunctionType(ir.IntType(32), [])
            builder.call(cgutils.get_or_insert_function(builder.module, kind, "sched_yield"), [])
        return context.get_dummy_value()

    return types.void(), generate


_advance, _give_way = intrinsic(_atomic_add), intrinsic(_sched_yield)
