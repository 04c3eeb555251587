"""A real Dask cluster of two worker processes, on loopback."""

import itertools
import json
import logging
import os
import random
import signal
from concurrent.futures import Executor

import pytest
from numpy.testing import assert_array_equal

import mesolve as ms
from tests.cli.command import run

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.xdist_group("cluster")
POLYMER = ms.Polymer(growth=1, hydrolysis=1.5)


@pytest.fixture(scope="module")
def client():
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        silence_logs=logging.CRITICAL,
    )
    with cluster, distributed.Client(cluster) as client:
        yield client


class Sabotaged(Executor):
    """The worker that gets the third task is killed during it, the first time."""

    def __init__(self, client, mark):
        self.inner, self.mark, self.count = client.get_executor(), mark, 0

    def submit(self, function, *args):
        self.count += 1
        mark, doomed = self.mark, self.count == 3

        def task():
            if doomed and not mark.exists():
                mark.touch()
                os.kill(os.getpid(), signal.SIGKILL)
            return function(*args)

        return self.inner.submit(task)


def test_a_sweep_outlives_a_worker(client, tmp_path):
    client.wait_for_workers(2)
    grid = {"hydrolysis": [1.1, 1.2, 1.5, 2, 3, 4]}
    serial = ms.sweep(ms.steady_state, POLYMER, grid)  # compiles for the workers too
    swept = ms.sweep(ms.steady_state, POLYMER, grid, Sabotaged(client, tmp_path / "killed"))
    assert (tmp_path / "killed").exists()
    assert swept.table == serial.table
    assert_array_equal(swept[2].marginal("length"), serial[2].marginal("length"))


def test_samples_outlive_a_worker(client, tmp_path):
    client.wait_for_workers(2)
    serial = ms.gillespie.first_passage(POLYMER, runs=5000, seed=1)  # compiles for the workers too
    executor = Sabotaged(client, tmp_path / "killed")
    sampled = ms.gillespie.first_passage(POLYMER, runs=5000, seed=1, executor=executor)
    assert (tmp_path / "killed").exists()
    assert_array_equal(sampled.samples, serial.samples)
    with pytest.raises(ms.ModelError, match="get_executor"):
        ms.gillespie.first_passage(POLYMER, executor=client)


@pytest.mark.parametrize(
    "line",
    ["sweep --growth 1 --vary hydrolysis=1.5:3:4", "simulate --growth 1 --hydrolysis 2 --seed 1"],
)
def test_the_commands_take_a_scheduler(client, line):
    local = run(f"{line} --json")
    remote = run(f"{line} --json --scheduler {client.scheduler.address}")
    assert json.loads(remote.out) == json.loads(local.out)


def test_replicates_are_not_merged(client):
    def draw(model):
        return random.SystemRandom().random()

    swept = ms.sweep(draw, POLYMER, {"growth": [1] * 4}, client.get_executor())
    assert len(set(swept)) == 4


def test_a_cancelled_task_loses_no_other(client):
    executor, count = client.get_executor(), itertools.count()
    submit, nowhere = executor.submit, {"resources": {"absent": 1}}

    def submit_and_cancel(*args):
        if next(count) != 1:
            return submit(*args)
        future = submit(*args, key="doomed", **nowhere)
        client.cancel([distributed.Future("doomed", client)])
        return future

    executor.submit = submit_and_cancel
    with pytest.warns(UserWarning, match="1 of 3 points failed.*Cancelled"):
        swept = ms.sweep(lambda model: model.growth, POLYMER, {"growth": [1, 2, 3]}, executor)
    assert swept.table["value"] == [1, None, 3]
