"""Where a command's tasks run: here, on local processes, or on a Dask cluster."""

import signal
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import click

from mesolve._cli.options import gathered
from mesolve._cli.report import show_warning

if TYPE_CHECKING:
    from concurrent.futures import Executor

_CONNECT_SECONDS = 5


@contextmanager
def _executor(jobs: int | None = None, scheduler: str | None = None) -> Iterator["Executor | None"]:
    if jobs and scheduler:
        raise click.UsageError("give --jobs or --scheduler, not both")
    if scheduler:
        yield from _cluster(scheduler)
    elif jobs:
        yield from _processes(jobs)
    else:
        yield None


def _processes(jobs: int) -> Iterator["Executor"]:
    import multiprocessing
    from concurrent.futures import ProcessPoolExecutor

    others = set(multiprocessing.active_children())
    with ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _start_worker) as pool:
        try:
            yield pool
        except BaseException:
            for worker in set(multiprocessing.active_children()) - others:
                worker.terminate()  # or shutting down would wait for their tasks
            raise


def _start_worker() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    warnings.showwarning = show_warning


def _cluster(address: str) -> Iterator["Executor"]:
    try:
        from distributed import Client
    except ImportError:
        raise click.UsageError("--scheduler needs Dask: install the extra 'cluster'") from None
    try:
        client = Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise click.UsageError(f"cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        if not client.nthreads():
            show_warning(f"the scheduler at {address} has no workers yet; waiting for one")
        yield client.get_executor()


worker_flags = gathered(
    "workers",
    _executor,
    {
        "jobs": click.option("--jobs", type=click.IntRange(1), help="Run on this many processes."),
        "scheduler": click.option("--scheduler", metavar="ADDRESS", help="Run on a Dask cluster."),
    },
)
