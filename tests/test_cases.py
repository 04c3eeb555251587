"""Kinds of input on which solvers of master equations go wrong."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mesolve as ms
from tests.chains.helpers import counter

from_matrix = ms.Model.from_matrix
FORK = [[0, 1, 3], [0, 0, 0], [0, 0, 0]]


def close(found, exact, rtol=1e-12):
    assert_allclose(found, exact, rtol=rtol, atol=0)


@pytest.mark.parametrize("times", [[50, 50.5, 51], [51, 0.1, 50, 0.1, 0], [1e9]])
def test_times_that_start_late_repeat_or_are_unsorted(times):
    evolution = ms.evolve(from_matrix([[0, 2], [1, 0]]), times)
    close(evolution.mean("state"), -2 / 3 * np.expm1(-3 * np.array(times)))


@pytest.mark.parametrize("steps", [100, 5000])
def test_drift_does_not_defeat_the_passage_law(steps):
    times = steps * np.array([0.9, 1, 1.1])
    passage = ms.first_passage(counter(1), f"x >= {steps}")
    close(passage.cdf(times), stats.gamma(steps).cdf(times), 1e-10)


@pytest.mark.parametrize(("end", "start"), [(101, 1), (101, 100), (1500, 1)])
def test_drift_does_not_defeat_the_slowest_mode(end, start):
    law = ms.quasi_stationary(counter(1, 4, start, f"x == 0 or x == {end}"))
    close(law.decay_rate, 5 - 4 * math.cos(math.pi / end))
    x = np.arange(1, 100)
    shape = 0.5**x * np.sin(np.pi * x / end)
    close(law.marginal("x")[x], shape / shape.sum(), 1e-9)


@pytest.mark.parametrize("unit", [1e-30, 1e-9, 1, 1e9, 1e30])
def test_the_time_unit_changes_nothing(unit):
    close(ms.steady_state(from_matrix([[0, unit], [unit, 0]])).marginal("state"), [0.5, 0.5])
    model = counter(3 * unit, f"{unit} * x")
    close(ms.steady_state(model).mean("x"), 3)
    close(ms.evolve(model, [1 / unit]).mean("x"), -3 * math.expm1(-1), 1e-10)
    passage = ms.first_passage(model, "x == 1")
    close([passage.mean() * unit, passage.sf(1 / unit)], [1 / 3, math.exp(-3)])
    ending = counter(unit, f"{2 * unit} * x", 1, "x == 0 or x == 2")
    close(ms.quasi_stationary(ending).decay_rate, 3 * unit)


def test_several_closed_classes():
    close(ms.steady_state(from_matrix(FORK)).marginal("state"), [0, 0.25, 0.75])


def test_several_closed_classes_that_are_infinite():
    choice = [({"kind": 1}, "kind == 0"), ({"kind": 2}, "3 * (kind == 0)")]
    jumps = [*choice, ({"x": 1}, "10 * kind ** 2"), ({"x": -1}, "x")]
    steady = ms.steady_state(ms.Model(start={"kind": 0, "x": 0}, jumps=jumps))
    close(steady.marginal("kind"), [0, 0.25, 0.75])
    close(steady.mean("x"), 10 / 4 + 40 * 3 / 4)


def test_arrival_that_is_not_certain():
    passage = ms.first_passage(from_matrix(FORK), "state == 1")
    close([passage.probability, passage.cdf(1e9), passage.sf(1e9)], [0.25, 0.25, 0.75])
    assert passage.mean() == passage.median() == math.inf


@pytest.mark.parametrize("top", [40, 300])
def test_small_probabilities_keep_their_digits(top):
    model = counter(f"x < {top}", "10 * (x > 0)")
    exact = 0.9 * 0.1 ** np.arange(top + 1)
    close(ms.steady_state(model).marginal("x"), exact, 1e-10)
    close(ms.evolve(model, [1e4])[0].marginal("x")[:200], exact[:200], 1e-10)


def test_rare_passages_suffer_no_cancellation():
    passage, mean = ms.first_passage(counter(1, "10 * (x > 0)"), "x == 20"), 12345679012345679010
    close([passage.mean(), passage.std()], [float(mean)] * 2)
    close([passage.sf(1e19), passage.median()], [math.exp(-1e19 / mean), mean * math.log(2)], 1e-10)


@pytest.mark.parametrize("rate", [1e-20, 1e-100])
def test_exit_rates_are_not_lost_in_the_diagonal(rate):
    model = from_matrix([[0, 1, rate, 0], [1, 0, 0, 3 * rate], [0] * 4, [0] * 4])
    close(ms.first_passage(model, "state == 2").probability, 0.25)
    close(ms.steady_state(model).marginal("state"), [0, 0, 0.25, 0.75])
    close(ms.evolve(model, [1 / rate])[0].probability("state == 2"), -math.expm1(-2) / 4)
    close(ms.quasi_stationary(model.replace(until="state > 1")).decay_rate, 2 * rate)


def test_a_tolerance_beyond_reach_is_refused():
    model = from_matrix([[0, 5], [0, 0]])
    with pytest.raises(ms.AccuracyError, match="beyond double precision"):
        ms.evolve(model, [2], tol=1e-30)
    close(ms.evolve(model, [2], tol=1e-14)[0].probability("state == 0"), math.exp(-10), 1e-13)


@pytest.mark.parametrize(
    "pulse",
    [
        "100 * (5 <= t < 5.01)",
        "1000 * (abs(t - 5) < 0.0005)",
        "20 * (t % 2 < 0.01)",
        "100 * (t // 0.01 == 500)",
        f"(sin(t) > 0.999) / {4 * math.acos(0.999)}",
        f"exp(-((t - 5.3) / 1e-3) ** 2) / {1e-3 * math.sqrt(math.pi)}",
        "100 * max(0, 1 - 100 * abs(t - 7))",
        "100 * (5 + x <= t < 5.01 + x)",
    ],
)
def test_a_short_pulse_is_not_stepped_over(pulse):
    final = ms.evolve(counter(f"({pulse}) * (x == 0)"), [10])[0]
    close(final.probability("x == 0"), math.exp(-1), 2e-10)


@pytest.mark.parametrize(
    "ask", [ms.steady_state, ms.generator, lambda model: ms.evolve(model, [1])]
)
def test_counts_do_not_go_negative(ask):
    with pytest.raises(ms.ModelError, match=r"jump 2 \(x -1 at 3.0\).*negative.* at x = 0"):
        ask(counter(0, 3, start=2))
    final = ms.evolve(counter(0, "3 * (x > 0)", start=2), [1])[0]
    close(final.probability("x == 0"), 1 - 4 * math.exp(-3))


def test_there_is_no_hidden_factor_of_two():
    model = ms.Model(start={"x": 2}, jumps=[({"x": -2}, "x * (x - 1)")], until="x == 0")
    close(ms.first_passage(model).mean(), 0.5)


@pytest.mark.parametrize(("gap", "high"), [(30, 80), (300, 1600)])
def test_a_small_leak_is_not_taken_for_convergence(gap, high):
    steady = ms.steady_state(counter(f"5 * (x < {gap}) + {high} * (x >= {gap})", "x"))
    x = np.arange(1, 4000)
    logs = np.append(0, np.cumsum(np.log(np.where(x <= gap, 5, high) / x)))
    weights = np.exp(logs - logs.max())
    beyond = weights[gap:].sum() / weights.sum()
    close(steady.probability(f"x >= {gap}"), beyond, 1e-9)
    assert steady.certified
    assert gap != 30 or round(beyond, 6) == 2.81e-4


@pytest.mark.parametrize(("up", "down"), [(2, "x > 0"), (1, "x > 0"), (1, 0), ("1 + 2 * x", "x")])
def test_mass_that_escapes_is_refused(up, down):
    with pytest.raises(ms.ModelError, match="no steady state: the mass escapes"):
        ms.steady_state(counter(up, down), max_memory=1e8)


@pytest.mark.parametrize("fast", [1e6, 1e15])
def test_stiffness_costs_no_work(fast):
    model = from_matrix([[0, fast, 0], [fast, 0, 1e-3], [0, 0, 0]], until="state == 2")
    close(ms.evolve(model, [2000], max_work=1e7).survival, math.exp(-1), 1e-8)
    close(ms.first_passage(model, max_work=1e7).sf(2000), math.exp(-1), 1e-8)


@pytest.mark.parametrize("name", ["lambda", "gamma", "E", "μ"])
def test_names_that_clash_elsewhere_work(name):
    close(ms.steady_state(counter(name, "x", **{name: 3})).mean("x"), 3)


def test_a_name_that_cannot_be_read_is_refused():
    with pytest.raises(ms.ModelError, match=r"'k_\+'.*cannot be a name"):
        counter("k_+", "x", **{"k_+": 3})
