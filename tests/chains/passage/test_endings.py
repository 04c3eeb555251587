"""Where a passage starts and ends, and the passage of those that arrive."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mesolve as ms
from tests.chains.helpers import counter, distance


def test_the_final_size_of_an_epidemic():
    jumps = [({"S": -1, "I": 1}, "2 * S * I / 30"), ({"I": -1}, "I")]
    final = ms.first_passage(ms.Model(start={"S": 29, "I": 1}, jumps=jumps), "I == 0").final
    visits = np.zeros((31, 32))
    visits[29, 1] = 1
    for s in range(29, -1, -1):
        for i in range(30, 0, -1):
            visits[s - 1, i + 1] += visits[s, i] * s / (s + 15)
            visits[s, i - 1] += visits[s, i] * 15 / (s + 15)
    assert_allclose(final.marginal("S"), visits[:30, 0], rtol=1e-12, atol=0)
    assert final.certified


def test_the_overshoot_of_a_burst_is_geometric_and_a_tally_is_kept():
    jumps = [({"x": "k", "bursts": 1}, 1, {"k": "geometric(4)"})]
    final = ms.first_passage(ms.Model(start={"x": 0, "bursts": 0}, jumps=jumps), "x >= 10").final
    assert distance(final.marginal("x"), stats.geom(0.2, loc=9)) <= final.error + 1e-14
    assert_allclose([final.mean("bursts"), final.var("x")], [14 / 4, 20], rtol=1e-8, atol=0)


@pytest.mark.parametrize("start", [1, 100])
def test_a_growing_population_that_dies_out_is_a_shrinking_one(start):
    whole = ms.first_passage(counter("2 * x", "x", start=start, until="x == 0"))
    given, times = whole.given_arrival(), np.array([0.5, 3, 40])
    log_cdf = start * np.log1p(-1 / (2 * np.exp(times) - 1))
    assert_allclose(whole.probability, 0.5**start, rtol=1e-9, atol=0)
    assert_allclose(given.logcdf(times[:2]), log_cdf[:2], rtol=1e-9, atol=0)
    assert_allclose(given.sf(times), -np.expm1(log_cdf), rtol=1e-8, atol=0)
    mirror = ms.first_passage(counter("x", "2 * x", start=start, until="x == 0"))
    assert_allclose([given.mean(), given.var()], [mirror.mean(), mirror.var()], rtol=1e-8, atol=0)
    assert (given.probability, given.final.mean("x")) == (1, 0)


def test_a_polymer_given_arrival_and_its_length_then():
    polymer = ms.Polymer(growth=2, unbinding=0.5, hydrolysis=1)
    lifetime, mirror = ms.first_passage(polymer), ms.Polymer(growth=1.5, unbinding=2)
    found = lifetime.given_arrival().pdf([1, 9])
    assert_allclose(found, ms.first_passage(mirror).pdf([1, 9]), rtol=1e-9, atol=0)
    assert_allclose(lifetime.final.mean("length"), 2 / 1.5 * 2 / 0.5, rtol=1e-9, atol=0)
    short = ms.Polymer(growth=1, hydrolysis=3, shrinkage=2)
    fast, general = (
        ms.first_passage(short, "cap == 0", method=m).final for m in ("auto", "sparse")
    )
    assert_allclose(fast.marginal("length")[:30], general.marginal("length")[:30], 0, 1e-11)
    assert ms.first_passage(short).final.mean("length") == 0


def test_none_arrive():
    never = ms.first_passage(counter(0, "x", start=3), "x == 5")
    for ask in (lambda: never.final, never.given_arrival):
        with pytest.raises(ms.ModelError, match="none do"):
            ask()


def test_those_who_start_at_the_target_are_an_atom():
    law = ms.first_passage(counter(0, "x"), "x == 0", start={"x": stats.poisson(3)})
    times = np.array([0, 1, 5])
    assert_allclose(law.cdf(times), np.exp(-3 * np.exp(-times)), rtol=1e-10, atol=0)
    assert_allclose(law.ppf([0.01, 0.5]), [0, -math.log(math.log(2) / 3)], rtol=1e-10, atol=0)
    counts = np.arange(1, 60)
    first, second, chances = (
        np.cumsum(1 / counts),
        np.cumsum(counts**-2.0),
        stats.poisson(3).pmf(counts),
    )
    exact = chances @ first, chances @ (second + first**2) - (chances @ first) ** 2
    assert_allclose([law.mean(), law.var()], exact, rtol=1e-10, atol=0)
    assert (
        ms.compare(
            law,
            ms.gillespie.first_passage(
                counter(0, "x"), "x == 0", {"x": stats.poisson(3)}, runs=3000, seed=1
            ),
        ).pvalue
        > 1e-3
    )


def test_starts_that_have_ended_are_stuck_or_have_another_parity():
    jumps = [({"x": 2}, "x > 1"), ({"x": -2}, "3 * (x > 1)")]
    model = ms.Model(start={"x": 2}, jumps=jumps, until="x == 7")
    law = ms.first_passage(model, "x == 0", start={"x": [0.1, 0.2, 0.3, 0.1, 0, 0, 0, 0.3]})
    assert_allclose(law.probability, 0.4, rtol=1e-10, atol=0)
    assert_allclose(law.given_arrival().mean(), 0.75 * 0.5, rtol=1e-9, atol=0)
    assert law.mean() == math.inf


def test_the_clock_starts_for_the_survivors_of_an_evolution():
    polymer = ms.Polymer(growth=1, hydrolysis=1.1)
    grown, lifetime = ms.evolve(polymer, [20])[0], ms.first_passage(polymer)
    found = ms.first_passage(polymer, start=grown).sf([0, 5, 50])
    assert_allclose(found, lifetime.sf([20, 25, 70]) / lifetime.sf(20), rtol=1e-9, atol=0)
    delay = ms.first_passage(polymer.replace(growth=0), start=grown)
    assert_allclose(delay.mean(), grown.mean("cap") / 1.1, rtol=1e-8, atol=0)
    assert_allclose(delay.final.mean("length"), grown.mean("length"), rtol=1e-8, atol=0)
