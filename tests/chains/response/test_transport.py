import math

import pytest
from numpy.testing import assert_allclose

import mesolve as ms
from tests.chains.helpers import counter, gene


def motion(*jumps, events=(), **start):
    found = ms.transport(ms.Model(start={"x": 0, **start}, jumps=jumps, events=events), "x")
    assert found.error < 1e-6
    return found.velocity, found.diffusion


def test_a_motor_that_steps_both_ways():
    found = motion(
        ({"s": 1}, "200 * (1 - s)"),
        ({"s": -1}, "50 * s"),
        ({"s": -1, "x": 1}, "100 * s"),
        ({"s": 1, "x": -1}, "2 * (1 - s)"),
        s=0,
    )
    assert_allclose(found, [56.53409091, 19.47129706], rtol=0, atol=5e-9)


def test_a_count_of_events_driven_by_an_unbounded_variable():
    found = motion(({"m": 1}, 20), ({"m": -1}, "0.1 * m"), ({"x": 1}, "3 * m"), m=0)
    assert_allclose(found, [600, 300 + 9 * 200 / 0.1], rtol=1e-9, atol=0)


def test_switching_that_is_1e12_times_slower_than_the_steps():
    found = motion(({"s": 1}, "1e-12 * (1 - s)"), ({"s": -1}, "1e-12 * s"), ({"x": 1}, "s"), s=0)
    assert_allclose(found, [0.5, 0.25 + 0.25 / 2e-12], rtol=1e-12, atol=0)


def test_steps_of_random_size_and_steps_by_events():
    assert_allclose(motion(({"x": "-k"}, 2, {"k": "poisson(3)"})), [-6, 12], rtol=1e-12, atol=0)
    # All that bursts bring in is counted as it decays, so in the long run it is a compound Poisson.
    found = motion(({"m": "k"}, 2, {"k": "geometric(3)"}), ({"m": -1, "x": 1}, "m"), m=0)
    assert_allclose(found, [6, 21], rtol=1e-8, atol=0)
    found = motion(({"age": 1}, 8), events=[("age == 4", {"age": 0, "x": "x + 1"})], age=0)
    assert_allclose(found, [2, 1 / 4], rtol=1e-12, atol=0)


def test_runs_that_settle_at_different_velocities_spread_faster_than_diffusion():
    found = motion(({"s": 1}, "s == 1"), ({"s": -1}, "3 * (s == 1)"), ({"x": 1}, "s"), s=1)
    assert found == (pytest.approx(0.5, rel=1e-14), math.inf)


def test_a_rescued_polymer_against_its_cycles():
    polymer = ms.Polymer(growth=89, unbinding=44, hydrolysis=45.5, shrinkage=733, rescue=10)
    found = ms.transport(polymer, "length")
    assert_allclose(found.velocity, (91 - 73.3) / 2.1, rtol=1e-8, atol=0)
    # A cycle is a life from a cap of 1, and then a wait for rescue.
    life = ms.Polymer(growth=89, unbinding=44, hydrolysis=45.5, nucleus=1)
    time, gain, v = ms.first_passage(life), ms.first_passage(life).final, found.velocity
    covariance = 45.5 * (time.var() - time.mean() / 0.5)  # by Wald
    growing = gain.var("length") - 2 * v * covariance + v**2 * time.var()
    assert_allclose(found.diffusion, (growing + 73.3 + (733 + v) ** 2 / 100) / 4.2, rtol=1e-7)
    capped = ms.transport(polymer.replace(growth=100), "length")
    assert (capped.velocity, capped.diffusion) == (56, 72)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (gene(), "nothing reads"),
        (counter("1 + sin(t)"), "constant rates"),
        (ms.Model(start={"x": 0, "s": 1}, jumps=[({"s": -1}, 1)], until="s == 0"), "ends"),
    ],
)
def test_refusals(model, message):
    with pytest.raises(ms.ModelError, match=message):
        ms.transport(model, "x")
    with pytest.raises(ms.ModelError, match="rescue"):
        ms.transport(ms.Polymer(growth=1, hydrolysis=2), "length")
