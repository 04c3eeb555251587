import math
import multiprocessing
import os
from concurrent.futures import (
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
)
from functools import partial

import pytest
from numpy.testing import assert_allclose

import mesolve as ms
from mesolve._support.tasks import completed

POLYMER = ms.Polymer(growth=1, hydrolysis=2)


def test_points_are_in_order_with_the_last_name_fastest():
    swept = ms.sweep(ms.first_passage, POLYMER, {"hydrolysis": [3, 2], "nucleus": range(1, 3)})
    assert swept.points[1] == {"hydrolysis": 3, "nucleus": 2}
    assert_allclose([law.mean() for law in swept], [0.5, 1, 1, 2], rtol=1e-12, atol=0)
    lines = {line.get_label(): line.get_ydata() for line in swept.plot().lines}
    assert_allclose(lines["nucleus 2"], [2, 1], rtol=1e-12, atol=0)


def test_a_failure_is_reported_with_its_parameters_and_loses_no_other():
    with pytest.warns(UserWarning, match="2 of 3 points failed"):
        swept = ms.sweep(ms.steady_state, POLYMER, {"hydrolysis": [0.5, 2, -1]})
    assert swept.table["mean_cap"] == [None, 2.5, None]
    assert swept.failures == [swept[0], swept[2]]
    assert isinstance(swept[0], ms.ModelError)
    assert "at hydrolysis=0.5: no steady state" in repr(swept)


def test_a_users_own_question_and_its_own_error():
    with pytest.warns(UserWarning, match="at growth=0: ZeroDivisionError"):
        swept = ms.sweep(lambda p: {"growth": 1 / p.growth}, POLYMER, {"growth": [0, 4]})
    assert swept.table["result_growth"] == [None, 0.25]


def test_every_kind_of_result_has_a_row():
    pool = ms.Pool.tuned(POLYMER, total=4000, polymerized=0.5)
    decay = ms.Model(start={"x": 3}, jumps=[({"x": -1}, "k * x")], parameters={"k": 1})
    for question, model, grid, column, expected in [
        (ms.reorganize, pool, {"exchange": [math.inf]}, "time", ms.reorganize(pool).time),
        (partial(ms.assemble, times=0), pool, {"total": [10]}, "free", 10),
        (partial(ms.evolve, times=[1, 0]), decay, {"k": [2]}, "mean_x", 3 * math.exp(-2)),
        (ms.evolve, POLYMER, {"times": [1e6]}, "survival", 0),
        (ms.material_age, POLYMER, {"growth": [1]}, "value", ms.material_age(POLYMER)),
        (partial(ms.gillespie.first_passage, seed=1), POLYMER, {"growth": [1]}, "time", 2),
        (partial(ms.gillespie.steady_state, seed=1), POLYMER, {"events": [1e6]}, "mean_cap", 2.5),
    ]:
        assert_allclose(ms.sweep(question, model, grid).table[column], expected, rtol=0.03, atol=0)


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({}, "must map names"),
        ({"growht": [1]}, "did you mean 'growth'"),
        ({"growth": []}, "one or more"),
        ({"growth": 1}, "one or more"),
    ],
)
def test_a_bad_grid(grid, message):
    with pytest.raises(ms.ModelError, match=message):
        ms.sweep(ms.steady_state, POLYMER, grid)


def processes(count):
    return ProcessPoolExecutor(count, multiprocessing.get_context("spawn"))


@pytest.mark.parametrize("make", [ThreadPoolExecutor, processes])
def test_any_executor_gives_the_serial_results(make):
    grid = {"hydrolysis": [1.1, 1.5, 2, 3]}
    serial = ms.sweep(ms.steady_state, POLYMER, grid)  # compiles for the workers too
    with make(2) as executor:
        assert ms.sweep(ms.steady_state, POLYMER, grid, executor).table == serial.table


def crash_at_growth_zero(polymer):
    return polymer.growth or os._exit(1)


def test_a_dead_worker_costs_only_its_point():
    with processes(1) as executor, pytest.warns(UserWarning, match="growth=0: a worker died"):
        swept = ms.sweep(crash_at_growth_zero, POLYMER, {"growth": [1, 0, 2, 3]}, executor)
    assert swept.table["value"] == [1, None, 2, 3]


def test_a_broken_pool_that_never_answers_is_not_waited_for():
    class Silent(Executor):
        _broken = False

        def submit(self, *_):
            if self._broken:
                raise BrokenExecutor
            self._broken = True
            return Future()

    ((_, message),) = completed(abs, [(1,)], Silent(), str)
    assert "a worker died" in message


def test_workers_that_cannot_start_are_not_tried_for_each_task():
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, os._exit, (1,)) as executor:
        results = dict(completed(abs, [(1,)] * 1000, executor, str))
    assert len(results) == 1000
    assert all("a worker died" in message for message in results.values())
