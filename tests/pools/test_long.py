"""Pools whose lengths and caps are not all followed."""

import pytest

import mesolve as ms
from mesolve._pools.bodies import Scales
from mesolve._pools.history import History, distance
from mesolve._pools.protocol import Protocol
from mesolve._pools.site import Site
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
