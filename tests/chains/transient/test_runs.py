import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

import mesolve as ms
from tests.chains.helpers import counter, distance, precise_law, random_rates


@settings(max_examples=12)
@given(random_rates())
def test_a_finite_chain_at_any_stiffness(rates):
    times = [1e-7, 1e-3, 10, 1e9]
    for time, law in zip(times, ms.evolve(ms.Model.from_matrix(rates), times), strict=True):
        found = np.bincount(law.states[:, 0], law.probabilities, len(rates))
        assert_allclose(found, precise_law(rates, time), rtol=1e-11, atol=1e-19)
        assert law.certified


@given(st.floats(0.1, 500), st.floats(0.01, 5), st.sampled_from([1e-2, 1e-6, 1e-10]))
def test_the_bound_holds(rate, time, tol):
    law = ms.evolve(counter(rate, "x"), [time], tol=tol)[0]
    assert law.certified
    assert law.error <= tol
    exact = stats.poisson(-rate * math.expm1(-time))
    assert distance(law.marginal("x"), exact) <= law.error + 1e-14 * (1 + rate)


def test_the_window_follows_a_law_from_far_away():
    law = ms.evolve(counter(0, "x", 10**6), [0.05], max_memory=3e7)[0]
    assert distance(law.marginal("x"), stats.binom(10**6, math.exp(-0.05))) < 1e-11


def test_a_large_stiff_chain():
    jumps = [({"x": 1}, 20), ({"x": -1}, "x"), ({"y": 1}, 2e10), ({"y": -1}, "1e9 * y")]
    evolution = ms.evolve(ms.Model(start={"x": 0, "y": 0}, jumps=jumps), [1, 1e6])
    for time, law in zip(evolution.times, evolution, strict=True):
        exact = stats.poisson([-20 * math.expm1(-time), 20]).pmf(law.states).prod(axis=1)
        assert np.abs(law.probabilities - exact).sum() < 1e-11
    assert "Laguerre" in evolution.method
    assert not evolution.certified


def test_an_oscillation_is_not_damped_like_a_stiff_mode():
    size, time = 1000, 3e5
    jumps = [({"x": 1}, f"x < {size - 1}"), ({"x": 1 - size}, f"x == {size - 1}")]
    law = ms.evolve(ms.Model(start={"x": 0}, jumps=jumps), [time])[0]
    exact = np.exp(time * np.expm1(2j * np.pi / size)).real
    assert_allclose(law.mean(f"cos({2 * math.pi / size} * x)"), exact, rtol=0, atol=1e-10)


def test_moments_are_over_survivors_however_few():
    times = np.array([1, 50, 600, 5000])
    evolution = ms.evolve(counter("x", "2 * x", 1, "x == 0"), times)
    assert_allclose(evolution.survival, np.exp(-times) / (2 - np.exp(-times)), rtol=1e-9)
    assert_allclose(evolution.mean("x"), 2 - np.exp(-times), rtol=1e-9)


def test_a_mean_may_decay_to_nothing_but_not_rest_on_the_edge():
    jumps = [({"x": 1}, 2), ({"x": -1}, "x"), ({"y": -1}, "y")]
    law = ms.evolve(ms.Model(start={"x": 0, "y": 2}, jumps=jumps), [100])[0]
    assert_allclose(law.mean("y"), 2 * math.exp(-100), rtol=1e-9)
    with pytest.raises(ms.AccuracyError, match="far tail"):
        law.mean("exp(5 * x)")


def test_stages_chain():
    model = counter(3, "x", 1, "x == 0")
    first = ms.evolve(model, [1])[0]
    second, direct = ms.evolve(model, [0, 2], start=first), ms.evolve(model, [1, 3])
    assert_allclose([second.survival, second.std("x")], [direct.survival, direct.std("x")], 1e-10)
    stricter = ms.evolve(model.replace(until="x <= 1"), [0], start=first)
    assert_allclose(stricter.survival, first.probability("x > 1"), rtol=1e-12)
    estimate = ms.evolve(counter("3 + sin(t)", "x"), [1])[0]
    assert not ms.evolve(model, [1], start=estimate).certified
    assert ms.evolve(model, [0, 1], start={"x": 0}).survival.tolist() == [0, 0]
    assert pickle.loads(pickle.dumps(second))[1].mass == second[1].mass


@pytest.mark.parametrize(
    ("text", "rate", "certified"),
    [
        ("8 * (t % 2 < 1)", lambda t: 8 * (t % 2 < 1), True),
        ("t // 2 + (t > 0)", lambda t: t // 2 + 1, True),
        ("9 * (t >= 3) * (x >= 0)", lambda t: 9 * (t >= 3), True),
        ("5 * (1 + sin(3 * t))", lambda t: 5 * (1 + math.sin(3 * t)), False),
        ("t % 2", lambda t: t % 2, False),
        ("sqrt(t) + max(0, t - 4)", lambda t: math.sqrt(t) + max(0, t - 4), False),
        ("(t > 2) * 9 * exp(2 - t)", lambda t: (t > 2) * 9 * math.exp(2 - t), False),
    ],
)
def test_births_that_depend_on_time_leave_a_poisson_law(text, rate, certified):
    evolution = ms.evolve(counter(text, "x"), [2.5, 7])
    for time, law in zip(evolution.times, evolution, strict=True):
        options = {"points": range(1, int(time) + 1), "epsabs": 1e-13, "epsrel": 1e-13}
        mean = integrate.quad(lambda s, t=time: rate(s) * math.exp(s - t), 0, time, **options)[0]
        assert distance(law.marginal("x"), stats.poisson(mean)) < 1e-10
    assert evolution.certified == certified


def test_stiff_rates_that_depend_on_time():
    model = counter("1e7 * (2 + sin(t)) * (1 - x)", "1e7 * x")
    level, slope = 3 + math.sin(3), math.cos(3)
    assert_allclose(ms.evolve(model, [3]).mean("x"), 1 - 1 / level - slope / level**3 / 1e7, 1e-10)


def test_survival_under_a_rising_hazard():
    evolution = ms.evolve(counter("2 * t", until="x == 1"), [1, 10])
    assert_allclose(evolution.survival, np.exp([-1, -100]), rtol=1e-9)


@pytest.mark.parametrize(
    ("up", "down", "message"),
    [
        ("sin(t)", 0, r"jump 1 .* has the rate -.* at x = \d+, t = 3\.[1-9]"),
        (0, "t", r"jump 2 .* would make x negative.* at x = 0, t = "),
        ("1 - 2 * (t > 1)", 0, "has the rate -1 at x = 0"),
    ],
)
def test_a_rate_that_goes_bad_in_time_is_named(up, down, message):
    with pytest.raises(ms.ModelError, match=message):
        ms.evolve(counter(up, down), [5])


def test_a_rate_that_is_bad_only_out_of_reach_is_no_fault():
    model = counter("max(0, 1 - x - t / 10)", "x * (1 - x) + max(0, x - 1 - t)")
    assert_allclose(ms.evolve(model, [2]).mean("x"), -math.expm1(-1.8), rtol=1e-10)


@pytest.mark.parametrize(
    ("rate", "error", "message"),
    [
        ("x * x", ms.ModelError, "explodes: x can reach infinity"),
        ("(1 + t) * x * x", ms.ModelError, "explodes"),
        ("exp(x)", ms.ModelError, "has the rate"),
        ("x", ms.TooLargeError, "following x beyond"),
        ("t % 1e-9 < 5e-10", ms.TooLargeError, "switch or swing too often"),
    ],
)
def test_what_cannot_be_followed_is_refused(rate, error, message):
    with pytest.raises(error, match=message):
        ms.evolve(counter(rate, start=1), [50], max_memory=2e8)


def test_a_pole_in_time_is_refused():
    with pytest.raises(ms.MesolveError, match=r"t = (1|0\.9999)"):
        ms.evolve(ms.Model(start={"x": 0}, jumps=[({"x": 1}, "1 / (1 - t)")]), 2)


def test_drift_does_not_cost_rate_times_time_times_states():
    law = ms.evolve(counter(11, "10 * (x > 0)", 1000), [5e4], max_work=3e9)[0]
    assert 21 * 5e4 * len(law.states) > 1e10
    assert_allclose([law.mean("x"), law.var("x")], [51_000, 21 * 5e4], rtol=1e-9)


def test_rates_that_do_not_split_into_time_and_state():
    law = ms.evolve(counter("(x < 2) * exp(-t * (1 + x))"), [3])[0]
    first = integrate.quad(
        lambda s: math.exp(-s + math.expm1(-s) + (math.exp(-6) - math.exp(-2 * s)) / 2), 0, 3
    )[0]
    assert_allclose(law.marginal("x")[:2], [math.exp(math.expm1(-3)), first], rtol=1e-11)


def test_survivors_that_no_float_can_hold_are_not_drained():
    # The well is entered with probability 1e-400, and by this time holds all who are left.
    model = counter("(1 + 99 * (x >= 400)) * (x < 900)", "10 * (x > 0)", 1, "x == 0")
    with pytest.raises(ms.AccuracyError, match="too few to be resolved"):
        ms.evolve(model, [400]).mean("x")
    assert_allclose(ms.first_passage(model).logsf(400), -399 * math.log(10), rtol=1e-3)


def test_a_settled_window_does_not_cost_in_proportion_to_the_time():
    jumps = [({"x": 1}, 20), ({"x": -1, "y": 1}, "x"), ({"y": -1}, "y")]
    found = ms.evolve(ms.Model(start={"x": 0, "y": 0}, jumps=jumps), [1e6], max_work=5e9)[0]
    exact = stats.poisson(20).pmf(found.states).prod(axis=1)
    assert np.abs(found.probabilities - exact).sum() < 1e-10
