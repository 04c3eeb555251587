"""Pools whose lengths and caps are not all followed."""

import pickle
import re
from types import SimpleNamespace

import numpy as np
import pytest

import mesolve as ms
from mesolve._pools.bodies import Scales
from mesolve._pools.history import History, distance
from mesolve._pools.protocol import Protocol, Snapshot
from mesolve._pools.site import Site
from mesolve._pools.system import MASS, Step
from mesolve._support.budget import Budget
from tests.pools.helpers import gap, tuned


def assert_within_error(found, reference):
    assert gap(found, reference.count, reference.mass, reference.free) <= found.error
    assert found.time is None or found.time == pytest.approx(reference.time, rel=found.error)


def test_a_short_microtubule_tends_to_infinite_exchange():
    pool = tuned(total=1e9, growth=89, unbinding=44, hydrolysis=47, shrinkage=733)
    limit = ms.reorganize(pool)
    assert_within_error(ms.reorganize(pool, 1e12, limit.times, tol=1e-4, max_memory=3e8), limit)


def test_fast_shrinkage_tends_to_none():
    limit = ms.reorganize(tuned(hydrolysis=1.1), 0.1, tol=1e-7)
    near = ms.reorganize(tuned(hydrolysis=1.1, shrinkage=1e9), 0.1, limit.times, tol=1e-4)
    assert_within_error(near, limit)


@pytest.mark.parametrize(
    "rates",
    [
        {"unbinding": 0.6, "hydrolysis": 0.6, "random_hydrolysis": 0.85, "shrinkage": 0.16},
        {"hydrolysis": 2.1, "random_hydrolysis": 0.9, "shrinkage": 3.9},
    ],
)
def test_bodies_of_nearly_one_length_agree_with_every_length(rates):
    pool = tuned(0.05, nucleus=12, **rates)
    every = ms.reorganize(pool, 0.6, method="sparse")
    assert_within_error(ms.reorganize(pool, 0.6, every.times, tol=1e-4), every)


def test_a_front_of_long_caps_agrees_with_every_cap():
    pool = ms.Pool(total=5, binding=11.6, unbinding=1.4, nucleation=2e-6, nucleus=3)
    times = [5, 20, 40, 120, 1e4]
    every = ms.assemble(pool, times, method="sparse")
    assert every.mass[-1] / every.count[-1] > 1000
    assert_within_error(ms.assemble(pool, times, tol=1e-4), every)


def test_a_travelling_peak_of_caps_agrees_with_a_fixed_grid():
    """The caps go out to 3,000 and back, and a burst of shrinking carries site 1 past half."""
    pool = tuned(0.9, 1e9, hydrolysis=1.5, shrinkage=8)
    protocol = Protocol(pool, 1e-3, False, Budget())
    system = protocol._system(4e-5, Site(pool, protocol._bodies(4e-5), 4e-5, nucleates=True))
    run, beneath = History(system, np.zeros(1), pool._steady.mass / 2, 1), 0
    while run.advance():
        old = system.populations[0][0]
        beneath = max(beneath, old[0] / old[1:].sum())
    assert beneath > 2000
    # Central differences on thousands of fixed caps, extrapolated in their spacing.
    assert run.time == pytest.approx(7901.5, rel=5e-4)


def test_costly_curves_are_computed_when_read(monkeypatch):
    pool = tuned(0.9, 1e9, hydrolysis=2, shrinkage=8)
    monkeypatch.setattr("mesolve._pools.history._CHEAP", 0)
    found = pickle.loads(pickle.dumps(ms.reorganize(pool, 0.01, tol=1e-4)))
    assert callable(found._curves)
    assert found.error == 1e-4
    assert found.mass[100, 1] == pytest.approx(0.45e9, rel=2e-4)
    assert found.mass is found.mass
    assert found.mass.shape == (301, 2)


@pytest.mark.parametrize(
    ("peak", "time", "error"), [(0.9, 2.5, 0), (1 - 1e-6, 2.5, 0.8), (1.21, 0.291701, 0)]
)
def test_a_peak_within_one_step_counts_if_it_may_reach_half(peak, time, error):
    def run(scale):
        powers = np.zeros((3, 5, 3, 2))
        powers[0, 1:3, MASS, 1], powers[2, 1, MASS, 1] = (4 * peak * scale, -4 * peak * scale), 2
        steps = iter(Step(begin, 1, p, 1) for begin, p in enumerate(powers))
        system = SimpleNamespace(steps=lambda *_: steps, budget=Budget())
        return History(system, np.zeros(1), 1, 1)

    fine = run(1)
    assert distance(run(1 - 1e-5), fine, 1e-4)[0] == pytest.approx(error, abs=1e-4)
    assert fine.time == pytest.approx(time, rel=1e-5)


def test_runs_too_far_apart_are_refused_before_they_end():
    pool = tuned(hydrolysis=1.2, shrinkage=2)
    protocol = Protocol(pool, 0.1, False, Budget(1e-13, max_work=2e9))
    coarse, fine = (
        History(protocol._system(tol, Site(pool, Scales(n), tol, nucleates=True)), None, 1.5e5, 1)
        for tol, n in ((1e-2, 1), (1e-4, 8))
    )
    with pytest.raises(ms.TooLargeError, match="two runs differ"):
        distance(coarse, fine, 1e-13)
    assert fine.now < 3 * fine.time


@pytest.mark.parametrize(
    ("errors", "tols", "error"),
    [
        ([1.5, 0.3, 0.8], [3, 3 / 8, 3 / 2], 0.6),  # never under half of the first distance
        ([1.5, 0.3, 1.4, 0.1], [3, 3 / 8, 3 / 2, 3 / 64], 0.2),
        ([3.0, 0.5, 0.1], [3, 3 / 8, 3 / 64], 0.4),
    ],
)
def test_a_narrow_miss_is_settled_by_a_run_between(errors, tols, error):
    asked = []

    def run(tol):
        asked.append(tol / 1e-4)
        return Snapshot(1e-4 * errors[len(asked) - 1], 0, 1)

    protocol = Protocol(tuned(hydrolysis=2), None, False, Budget(1e-4))
    _, stated = protocol._converge(run, lambda a, b: abs(a.weights - b.weights))
    assert asked == pytest.approx(tols)
    assert stated / 1e-4 == pytest.approx(error, abs=0.01)


def test_a_foreseen_cost_is_refused_with_what_is_known():
    pool = tuned(hydrolysis=1.2, shrinkage=2)
    with pytest.raises(ms.TooLargeError, match="by the runs so far") as refusal:
        ms.reorganize(pool, 0.1, tol=1e-9, max_work=7e8)
    tol, time = map(float, re.findall(r"meet tol=(.*), .* time (.*)", str(refusal.value))[0])
    assert ms.reorganize(pool, 0.1, tol=tol, max_work=7e8).time == pytest.approx(time, rel=tol)
