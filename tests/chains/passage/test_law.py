import math
import pickle

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose
from scipy import special, stats

import mesolve as ms
from tests.chains.helpers import counter, gene, precise_law, random_rates


@settings(max_examples=12)
@given(random_rates())
def test_a_finite_chain_has_relative_accuracy_at_all_times(rates):
    rates[-1] = 0
    passage = ms.first_passage(ms.Model.from_matrix(rates), f"state == {len(rates) - 1}")
    times = [1e-8, 1e-2, 1e4, 1e10]
    laws = np.array([precise_law(rates, time) for time in times])
    assert_allclose(passage.cdf(times), laws[:, -1], rtol=1e-11, atol=1e-60)
    assert_allclose(passage.sf(times), laws[:, :-1].sum(axis=1), rtol=1e-11, atol=1e-60)
    assert_allclose(passage.pdf(times), laws @ rates[:, -1], rtol=1e-11, atol=1e-60)
    assert_allclose(passage.probability, precise_law(rates, 1e55)[-1], rtol=1e-12, atol=1e-60)
    assert passage.certified


@pytest.mark.parametrize("steps", [1, 3, 100])
def test_logarithms_do_not_underflow_in_either_tail(steps):
    passage, times = ms.first_passage(counter(2), f"x == {steps}"), np.geomspace(1e-9, 1e9, 7)
    assert_allclose(
        passage.logpdf(times), stats.gamma(steps, scale=0.5).logpdf(times), 1e-12, 1e-12
    )
    late = mpmath.log(mpmath.gammainc(steps, 2e4, regularized=True))
    early = mpmath.log(mpmath.gammainc(steps, 0, 2e-4, regularized=True))
    assert_allclose(
        [passage.logsf(1e4), passage.logcdf(1e-4)], np.array([late, early], float), 1e-12
    )
    assert_allclose([passage.mean(), passage.var()], [steps / 2, steps / 4], rtol=1e-11)


@pytest.mark.parametrize("up", [0.5, 1, 2])
def test_a_walk_has_its_bessel_density(up):
    passage, t = ms.first_passage(counter(up, 1, 2, "x == 0")), np.array([1e-3, 1, 100, 10_000])
    z = 2 * t * math.sqrt(up)
    exact = np.log(2 / (t * up) * special.ive(2, z)) + z - (up + 1) * t
    assert_allclose(passage.logpdf(t), exact, rtol=1e-11, atol=1e-8)
    assert passage.probability == (1 if up <= 1 else pytest.approx(0.25, rel=1e-11))
    assert passage.mean() == (pytest.approx(4, rel=1e-9) if up < 1 else math.inf)
    assert passage.error <= 1e-10


@pytest.mark.parametrize("birth", [0.9, 2])
def test_extinction_of_a_branching_process(birth):
    passage, t = (
        ms.first_passage(counter(f"{birth} * x", "x", 1, "x == 0")),
        np.array([0.1, 5, 200]),
    )
    cdf = np.expm1((birth - 1) * t) / (birth * np.exp((birth - 1) * t) - 1)
    sf = (birth - 1) / (birth - np.exp((1 - birth) * t))
    assert_allclose([passage.cdf(t), passage.sf(t)], [cdf, sf], rtol=1e-9)
    assert_allclose(passage.probability, min(1, 1 / birth), rtol=1e-11)


def test_a_far_target_or_a_far_ceiling_is_not_taken_for_escape():
    assert ms.first_passage(counter(2, 1, 1), "x == 0 or x == 50000").probability == 1
    assert_allclose(ms.first_passage(counter(2, "x > 0"), "x >= 50000").mean(), 49_999, rtol=1e-9)
    crowded = ms.first_passage(counter("2 * x", "x + x * x / 1e4", 1, "x == 0"))
    assert crowded.probability == 1
    with pytest.raises(ms.AccuracyError, match="beyond double precision"):
        crowded.mean()


def test_a_well_past_a_small_leak_counts_in_the_mean():
    up, x = "5 * (x < 30) + 150 * (x >= 30)", np.arange(1, 600)
    weights = np.cumprod(np.where(x <= 30, 5, 150) / x)
    assert_allclose(
        ms.first_passage(counter(up, "x", 1), "x == 0").mean(), weights.sum() / 5, 1e-10
    )


def test_an_infinite_class_that_cannot_arrive():
    choice = [({"kind": 1}, "kind == 0"), ({"kind": 2}, "3 * (kind == 0)")]
    jumps = [*choice, ({"x": 1}, "5 * kind"), ({"x": -1}, "x")]
    model = ms.Model(start={"kind": 0, "x": 0}, jumps=jumps)
    passage = ms.first_passage(model, "kind == 1 and x >= 9")
    assert_allclose([passage.probability, passage.cdf(1e6)], 0.25, rtol=1e-12)
    assert ms.first_passage(model, "x < 0").probability == 0


def test_the_start_and_the_end():
    model = counter(1, start=1, until="x == 3")
    at_once, too_late = ms.first_passage(model, "x >= 1"), ms.first_passage(model, "x == 4")
    assert (at_once.cdf(0), at_once.mean(), at_once.median()) == (1, 0, 0)
    assert (too_late.probability, too_late.sf(50), too_late.pdf(1)) == (0, 1, 0)
    assert ms.first_passage(model, "x >= 3").probability == 1
    assert ms.first_passage(model.replace(until="x == 1"), "x == 2").sf(1) == 1


def test_variables_that_do_not_matter_cost_nothing():
    polymer = ms.Polymer(growth=89, unbinding=44, hydrolysis=45.5)
    general, own = (
        ms.first_passage(polymer, method="sparse", max_memory=3e7),
        ms.first_passage(polymer),
    )
    assert_allclose(
        [general.moment(k) for k in (1, 2, 3)], [own.moment(k) for k in (1, 2, 3)], 1e-9
    )


def test_a_mistake_in_a_variable_that_does_not_matter_is_still_refused():
    model = ms.Model(start={"x": 0, "y": 0}, jumps=[({"x": 1}, 1), ({"y": -1}, 1)])
    with pytest.raises(ms.ModelError, match="would make y negative"):
        ms.first_passage(model, "x == 2")


def test_a_large_stiff_chain():
    # Each of 40 molecules flips quickly, and ends slowly in one of its two forms.
    jumps = [({"a": -1, "b": 1}, "1e7 * a"), ({"a": 1, "b": -1}, "1e7 * b"), ({"b": -1}, "b")]
    model = ms.Model(start={"a": 40, "b": 0}, jumps=jumps, until="a + b == 0")
    passage, times = ms.first_passage(model), np.array([4, 10, 30, 100])
    one = np.array([precise_law([[0, 1e7, 0], [1e7, 0, 1], [0, 0, 0]], time) for time in times])
    assert_allclose(passage.cdf(times), one[:, 2] ** 40, rtol=1e-9)
    assert_allclose(passage.pdf(times), 40 * one[:, 2] ** 39 * one[:, 1], rtol=1e-8)
    assert_allclose(passage.logsf(100), math.log(40 * one[-1, :2].sum()), rtol=1e-10)
    assert_allclose(passage.hazard(1e5), 0.5, rtol=1e-7)
    assert "Laguerre" in passage.method
    assert not passage.certified


def test_a_density_that_no_float_can_hold_has_its_logarithm():
    passage = ms.first_passage(counter(1, "99 * (x > 0)"), "x == 200")
    with mpmath.workdps(30):  # by the Taylor series, whose terms alternate but are small
        term, density = [mpmath.mpf(1)] + [0] * 200, 0
        for k in range(1, 260):
            density += term[199]
            term = [
                (term[x - 1] * (x > 0) + 99 * term[x + 1] - (1 + 99 * (x > 0)) * term[x])
                / (100 * k)
                for x in range(200)
            ] + [0]
    assert_allclose(passage.logpdf(0.01), float(mpmath.log(density)), rtol=1e-12)
    assert passage.pdf(0.01) == 0


def test_a_tail_too_long_to_follow_is_refused():
    passage = ms.first_passage(counter(2), "x == 700")
    with pytest.raises(ms.TooLargeError, match="earlier times"):
        passage.logsf(1e12)
    assert passage.sf(1e12) == 0


def test_draws_follow_the_law_and_the_law_pickles():
    passage = ms.first_passage(
        ms.TwoSpeciesPolymer(growth=1, unbinding=3, hydrolysis=1, gdp_growth=1, gdp_unbinding=3)
    )
    draws = passage.rvs(2000, random_state=1)
    assert stats.kstest(draws, pickle.loads(pickle.dumps(passage)).cdf).pvalue > 0.01
    assert stats.kstest(draws, ms.first_passage(gene(), "x == 1").cdf).pvalue < 1e-6


def test_the_far_tail_under_drift_is_not_made_of_rounding_errors():
    steps = 20_000
    found = ms.first_passage(counter(steps, 0), f"x >= {steps}")
    exact = stats.gamma(steps, scale=1 / steps)
    assert_allclose(found.sf(1.13), exact.sf(1.13), rtol=1e-8, atol=0)
    assert_allclose(found.pdf(1.13), exact.pdf(1.13), rtol=1e-8, atol=0)
    assert "Laguerre" in found.method


def test_both_tails_under_drift_beside_a_fast_switch():
    jumps = [({"x": 1}, "400 + 1e-300 * s"), ({"s": 1}, "1e7 * (1 - s)"), ({"s": -1}, "1e7 * s")]
    found = ms.first_passage(ms.Model(start={"x": 0, "s": 0}, jumps=jumps), "x >= 400")
    exact = stats.gamma(400, scale=1 / 400)
    assert_allclose(found.logsf(1.8), exact.logsf(1.8), rtol=0, atol=1e-8)
    assert_allclose(exact.cdf(found.ppf(1e-15)), 1e-15, rtol=1e-7, atol=0)


def test_the_first_arrivals_are_not_rounding_errors_that_ran_ahead():
    jumps = [({"s": 1}, "1e4 * (1 - s)"), ({"s": -1}, "1e4 * s")]
    jumps += [({"x": 1, "s": -1}, "s"), ({"x": 1}, "1 - s")]
    found = ms.first_passage(ms.Model(start={"x": 0, "s": 0}, jumps=jumps), "x == 2000")
    assert_allclose(found.cdf(1353), stats.gamma.cdf(1353, 2000), rtol=1e-8, atol=0)


def test_a_leak_that_rounding_has_wiped_out_is_not_believed():
    jumps = [({"x": 1, "s": -1}, "(x + 1) * s"), ({"s": 1}, "1e7 * (1 - s)")]
    found = ms.first_passage(ms.Model(start={"x": 0, "s": 0}, jumps=jumps), "x >= 1000")
    # A Yule process, delayed by the switches' 1e-4, whose own spread limits this form.
    assert_allclose(found.cdf(2.6), (-np.expm1(-(2.6 - 1e-4))) ** 1000, rtol=1e-6, atol=0)
