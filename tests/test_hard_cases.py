"""Kinds of model that fool a solver which extrapolates from a truncation.

Each test has the input that showed the fault, and others of its kind.
"""

import math

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import mesolve as ms
from mesolve import gillespie
from mesolve._models.parser import parse
from tests.chains.helpers import counter, descent, distance, microtubule, occupation, toggle


def close(found, exact, rtol=1e-8):
    assert_allclose(found, exact, rtol=rtol, atol=0)


def epidemic(size, spread=2):
    jumps = [({"S": -1, "I": 1}, f"{spread} * S * I / {size}"), ({"I": -1}, "I")]
    return ms.Model(start={"S": size - 1, "I": 1}, jumps=jumps)


def test_a_finite_chain_does_not_escape():
    passage = ms.first_passage(epidemic(2000), "I == 0")
    assert passage.probability == 1
    close(passage.mean(), 9.733864332, 1e-9)
    steady = ms.steady_state(epidemic(2000))
    close(steady.mean("S"), 1204.506715, 1e-9)
    assert passage.certified
    assert steady.certified


def test_an_epidemic_too_large_to_hold_is_still_proven_to_end():
    passage = ms.first_passage(epidemic(10**9), "I == 0", max_memory=1e7)
    assert (passage.probability, passage.error, passage.certified) == (1, 0, True)


def test_a_slow_switch_is_not_taken_for_escape():
    steady = ms.steady_state(microtubule(40, 400, 0.02, 0.1))
    close(steady.mean("L"), 4001)
    assert steady.certified


def test_growth_with_rescue_can_be_unbounded():
    with pytest.raises(ms.ModelError, match="the mass escapes, as nothing pulls L back"):
        ms.steady_state(microtubule(40, 400, 0.02, 0.21), max_memory=1e7)


@pytest.mark.parametrize("birth", [0.5, 0.9])
def test_a_tally_is_not_taken_for_escape(birth):
    jumps = [({"I": 1}, f"{birth} * I"), ({"I": -1, "R": 1}, "I")]
    steady = ms.steady_state(ms.Model(start={"I": 1, "R": 0}, jumps=jumps))
    close(steady.mean("R"), 1 / (1 - birth))
    assert steady.certified


def test_a_conserved_total_does_not_explode():
    jumps = [({"A": -1, "X": 1}, "A * X * (X - 1) / 9e8")]
    law = ms.evolve(ms.Model(start={"A": 27_000, "X": 3000}, jumps=jumps), [30])[0]
    assert law.probability("A == 0") > 0.999
    close(law.mean("A + X"), 30_000)


@pytest.mark.parametrize(("rate", "mean"), [("x * (x - 1)", 1), ("x ** 3", special.zeta(3) - 1)])
def test_no_drift_is_not_taken_for_an_infinite_mean(rate, mean):
    passage = ms.first_passage(counter(rate, rate, 2), "x == 1")
    assert passage.probability == 1
    close(passage.mean(), mean)


@pytest.mark.parametrize("gap", [260, 500])
def test_a_deep_well_is_not_drained(gap):
    top = 2 * gap + 40
    model = counter(f"(1 + 99 * (x >= {gap})) * (x < {top})", "10 * (x > 0)", 1, "x == 0")
    times = occupation(lambda x: 1 + 99 * (x >= gap), lambda x: 10, top)
    lifetime, steady = ms.first_passage(model), ms.steady_state(model)
    close(lifetime.mean(), float(sum(times)))
    close(steady.mean("x"), float(mpmath.fdot(range(1, top + 1), times) / sum(times)))
    assert lifetime.certified
    assert steady.certified


@pytest.mark.parametrize("ceiling", ["(x < 20000)", "1"])
def test_nor_is_one_with_smooth_rates(ceiling):
    model = counter(f"x * (0.5 + x / 2000) * {ceiling}", "x * (1 + x * x / 16e6)", 5, "x == 0")
    rates = lambda x: x * (0.5 + x / 2000), lambda x: x * (1 + x * x / 16e6)
    passage = ms.first_passage(model)
    close(passage.mean(), float(descent(*rates, 5, 20_000)))
    assert passage.certified


@pytest.mark.parametrize("ceiling", ["(x < 1400)", "1"])
def test_a_tail_does_not_miss_a_well(ceiling):
    model = counter(f"x * (0.5 + x / 300) * {ceiling}", "x * (1 + x * x / 360000)", 5, "x == 0")
    early, late = ms.first_passage(model).logsf([120, 900])
    assert_allclose([early, late], -50.109, rtol=0, atol=1e-3)
    close(ms.evolve(model, [900]).survival, math.exp(late), 1e-6)


@pytest.mark.parametrize("ceiling", [None, 1000])
def test_half_of_a_bistable_law_is_not_missed(ceiling):
    steady = ms.steady_state(toggle(100, ceiling))
    close([steady.mean("x"), steady.mean("y")], 50.44371369)
    assert steady.certified


@pytest.mark.parametrize(("depth", "centre", "width"), [(0.4, 37, 1), (1e-3, 81.3, 1e-2)])
def test_a_shallow_notch_is_not_stepped_over(depth, centre, width):
    rate = f"0.01 * x * min(1, {1 - depth} + abs(t - {centre}) / {width})"
    law = ms.evolve(counter(0, rate, 1), [100])[0]
    close(law.mean("x"), math.exp(-1 + 0.01 * depth**2 * width), 1e-11)


def test_nor_is_a_smooth_one():
    law = ms.evolve(counter(0, "0.01 * x * (1 - 1e-3 * exp(-((t - 61) / 0.01) ** 2))", 1), [100])[0]
    close(law.mean("x"), math.exp(-1 + 1e-7 * math.sqrt(math.pi)), 1e-11)


def test_nor_are_later_and_lower_pulses():
    def rate(t):
        return math.exp(-0.05 * t + 20000 * (math.cos(t / 2) - 1))

    peaks = 4 * math.pi * np.arange(8)
    mean = sum(integrate.quad(rate, max(p - 0.3, 0), p + 0.3, epsabs=1e-13)[0] for p in peaks)
    law = ms.evolve(counter("exp(-0.05 * t + 20000 * (cos(t / 2) - 1))"), [100])[0]
    close(law.mean("x"), mean)


@pytest.mark.parametrize("seeding", [1e-9, 1e-30])
def test_a_mean_that_rests_on_rare_paths(seeding):
    law = ms.evolve(counter(f"{seeding} + x"), [6])[0]
    close([law.mean("x"), law.var("x")], seeding * math.expm1(6) * np.array([1, math.exp(6)]))
    assert law.certified


def test_rare_paths_count_across_stages():
    model = counter("1e-12 + x")
    close(ms.evolve(model, [3], start=ms.evolve(model, [2])[0]).mean("x"), 1e-12 * math.expm1(5))


def test_a_variance_is_not_found_by_subtraction():
    close(ms.first_passage(counter(1.7), "x == 1000000").var(), 1e6 / 1.7**2)


def test_a_rare_cdf_is_not_zero():
    c = 127
    jumps = [
        ({"a": 1}, f"{4 * c} * (a < {c})"),
        ({"a": -1, "b": 1}, f"1.8 * (a > 0) * (phase == 1) * (b < {c})"),
        ({"phase": 1}, "0.2 * (a > 0) * (phase == 1)"),
        ({"a": -1, "phase": -1, "b": 1}, f"2 * (a > 0) * (phase == 2) * (b < {c})"),
        ({"b": -1}, "4 * (b > 0)"),
    ]
    queue = ms.Model(start={"a": 0, "phase": 1, "b": 0}, jumps=jumps)
    passage = ms.first_passage(queue, f"a == {c} and b == {c} and phase == 2")
    close(passage.cdf(1000), 1.635474636e-42)


@pytest.mark.parametrize("quantity", ["x >= 800", "1 * (x >= 800)", "min(x // 800, 1)"])
def test_a_bounded_mean_is_a_probability(quantity):
    law = ms.evolve(counter("2000 - x", "x"), [0.5])[0]
    exact = stats.binom(2000, -math.expm1(-1) / 2).sf(799)
    assert 1e-16 < exact < 1e-14
    close([law.mean(quantity), law.probability(quantity)], exact)


@pytest.mark.parametrize("count", [257, 1000])
def test_many_jumps(count):
    model = ms.Model(start={"x": 0}, jumps=[({"x": n}, "x == 0") for n in range(1, count + 1)])
    close(ms.steady_state(model, max_memory=1e7).mean("x"), (count + 1) / 2)
    close(ms.evolve(model, [1]).mean("x"), (count + 1) / 2)


def test_an_operator_has_one_meaning():
    model = counter(0, "x // 0.1", 1, "x == 0")
    assert parse("x // 0.1", ["x"], "rate").evaluate({"x": 1}) == 9
    close(ms.first_passage(model).mean(), 1 / 9, 1e-14)
    samples = gillespie.first_passage(model, runs=20_000, seed=1).samples
    assert (
        stats.kstest(9 * samples, "expon").pvalue
        > 1e-3
        > stats.kstest(10 * samples, "expon").pvalue
    )


@pytest.mark.parametrize("slope", [4e5, 1e12])
def test_a_rate_that_rises_steeply_is_not_refused(slope):
    law = ms.evolve(counter(0, f"{slope} * x * t", 1), [1.5])[0]
    assert distance(law.marginal("x"), stats.bernoulli(0)) < 1e-10
