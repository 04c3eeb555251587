"""How a benchmark is timed and reported.

A benchmark module has a function ``run()`` that yields a `Row` for each comparison.
"""

import multiprocessing
import os
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Measurement:
    seconds: float
    megabytes: float  # peak resident memory, above that of the warmed-up process
    value: Any

    def __str__(self) -> str:
        memory = f"{self.megabytes:.0f}" if self.megabytes >= 1 else "under 1"
        return f"{self.seconds:.3g} s, {memory} MB"


@dataclass(frozen=True)
class Row:
    work: str
    method: str
    ours: str  # time and memory
    peer: str  # its name, time and memory
    accuracy: str  # of both, measured against a reference
    result: str  # the ratio, or the figure that the target is about
    target: str = ""
    met: bool | None = None


def measure(
    prepare: Callable[..., Callable[[], Any]],
    *args: Any,
    repeats: int = 3,
    cores: int | None = None,
) -> Measurement:
    """Time the work that ``prepare(*args)`` returns, in a new process: the best of ``repeats``.

    ``prepare`` is a module-level function. It imports, compiles on a small case and builds
    ready-made inputs, none of which is timed. With ``cores``, the process may use only so many.
    """
    allowed = os.sched_getaffinity(0)
    # The new process inherits this. Pinning it later would miss the threads that imports start.
    os.sched_setaffinity(0, sorted(allowed, reverse=True)[:cores])
    try:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            return process.submit(_measure, prepare, args, repeats).result()
    finally:
        os.sched_setaffinity(0, allowed)


def _measure(prepare: Callable[..., Callable[[], Any]], args: tuple, repeats: int) -> Measurement:
    work = prepare(*args)
    Path("/proc/self/clear_refs").write_text("5")  # resets the peak
    before, seconds = _megabytes("VmRSS"), []
    for _ in range(repeats):
        value = None  # frees the last one
        began = time.perf_counter()
        value = work()
        seconds.append(time.perf_counter() - began)
    return Measurement(min(seconds), _megabytes("VmHWM") - before, value)


def _megabytes(field: str) -> float:
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text().splitlines())
    return int(status[field].split()[0]) * 1024 / 1e6
