import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import pytest

import mesolve as ms
from mesolve import gillespie
from mesolve._support.tasks import completed
from mesolve.gillespie import _spread

POLYMER = ms.Polymer(growth=1, unbinding=0.5, hydrolysis=0.9)
POOL = ms.Pool(total=80, binding=0.03, nucleation=0.005, unbinding=0.3, hydrolysis=0.8)


def answers(executor):
    options = {"seed": 5, "executor": executor}
    moved = gillespie.reorganize(POOL, times=[1, 2], runs=7, **options)
    return [
        gillespie.first_passage(POLYMER, runs=301, **options).samples.tolist(),
        gillespie.evolve(POLYMER, [1, 3], runs=41, **options).samples["cap"].tolist(),
        gillespie.steady_state(POLYMER, events=1e4, **options).marginal("cap").tolist(),
        gillespie.steady_state(POOL, events=1e4, **options).stderr("lifetime"),
        moved.samples.tolist(),
        moved.free.tolist(),
    ]


@pytest.mark.parametrize("threads", [1, 5])
def test_the_thread_count_changes_nothing(threads, monkeypatch):
    wanted = answers(None)
    monkeypatch.setattr(_spread, "threads", lambda: threads)
    assert answers(None) == wanted


def test_processes_give_the_same_answers_and_errors():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        assert answers(None) == answers(executor)
        with pytest.raises(ms.TooLargeError, match="max_events"):
            gillespie.first_passage(POLYMER, executor=executor, max_events=3)


def test_a_second_process_loads_the_kernel_from_disk():
    gillespie.first_passage(POLYMER, runs=1)
    script = """
import mesolve as ms
from numba.core import event
with event.install_recorder("numba:compile") as recorder:
    ms.gillespie.first_passage(ms.Polymer(growth=2, hydrolysis=7), runs=1)
print(len(recorder.buffer))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "0"


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
@pytest.mark.parametrize("runs", [1, 4])
def test_ctrl_c_stops_endless_runs(runs):
    endless = POLYMER.replace(growth=9, nucleus=100)
    gillespie.first_passage(POLYMER, runs=1)  # compiles
    before = set(threading.enumerate())
    timer = threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT))
    timer.start()
    with pytest.raises(KeyboardInterrupt):
        gillespie.first_passage(endless, runs=runs, max_events=float("inf"))
    timer.join()
    assert set(threading.enumerate()) <= before


def test_tasks_are_numbered_and_a_failure_cancels_the_rest():
    assert list(completed(pow, [(2, 3), (3, 2)], None)) == [(0, 8), (1, 9)]
    begun, gate = [], threading.Event()

    def task(number):
        begun.append(number)
        return gate.wait() if number else 1 / 0

    with ThreadPoolExecutor(1) as executor:
        assert dict(completed(pow, [(2, 3), (3, 2)], executor)) == {0: 8, 1: 9}
        with pytest.raises(ZeroDivisionError):
            list(completed(task, [(number,) for number in range(50)], executor))
        gate.set()
    assert len(begun) <= 2
