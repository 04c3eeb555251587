"""Each verdict, beside a model that differs from it only just."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mesolve as ms
from tests.chains.helpers import counter, distance, gene, occupation


@pytest.mark.parametrize("tol", [1e-3, 1e-10])
def test_steady_states_on_infinite_chains_are_certified(tol):
    steady = ms.steady_state(counter("0.999 * x + 2", "x"), tol=tol)
    assert (
        0 < distance(steady.marginal("x"), stats.nbinom(2 / 0.999, 0.001)) <= steady.error + 1e-12
    )
    assert_allclose([steady.mean("x"), steady.var("x")], [2e3, 2e6], rtol=100 * tol)
    assert steady.certified


def test_so_are_a_gene_and_schloegls_model():
    steady = ms.steady_state(gene(0.5, 1.5, 6000))
    assert_allclose(steady.mean("x"), 1500, rtol=1e-10)
    up, down = "0.015 * x * (x - 1) + 200", "1e-4 / 6 * x * (x - 1) * (x - 2) + 3.5 * x"
    weights = occupation(
        lambda n: 0.015 * (n - 1) * (n - 2) + 200,
        lambda n: 1e-4 / 6 * (n - 1) * (n - 2) * (n - 3) + 3.5 * (n - 1) or 1,
        1500,
    )
    schloegl = ms.steady_state(counter(up, down))
    assert_allclose(
        schloegl.probability("x >= 250"), float(sum(weights[250:]) / sum(weights)), 1e-10
    )
    assert steady.certified
    assert schloegl.certified


def test_so_is_a_mean_passage_time():
    passage = ms.first_passage(counter(1, 1.01, 3), "x == 0")
    assert_allclose([passage.mean(), passage.var()], [300, 3 * 2.01 / 0.01**3], rtol=1e-9)
    assert passage.certified


def test_a_drift_that_turns_far_out_decides():
    with pytest.raises(ms.ModelError, match="the mass escapes"):
        ms.steady_state(counter("1 + 2 * (x > 30000)", "2 * (x > 0)"))
    steady = ms.steady_state(counter("2 - 1.5 * (x >= 30000)", "x > 0"))
    assert_allclose(steady.mean("x"), 30_000, rtol=1e-10)


def test_a_critical_process_that_can_die_out_does_not_escape():
    assert ms.first_passage(counter("x", "x", 1), "x == 0").mean() == math.inf
    with pytest.raises(ms.TooLargeError):
        ms.steady_state(counter("x", "x", 1), max_memory=1e8)
    steady = ms.steady_state(counter("x", "x", 1), tol=1e-3)
    assert steady.probability("x == 0") == pytest.approx(1, abs=1e-3)


def test_a_rare_escape_makes_the_mean_infinite():
    passage = ms.first_passage(counter("1 + 9 * (x >= 100)", 3, 1), "x == 0")
    assert (passage.probability, passage.mean()) == (1, math.inf)
    assert 1e-50 < passage.sf(math.inf) < 1e-45


def test_an_extinction_probability_is_certified():
    jumps = [({"a": 1, "b": 1}, "a"), ({"a": -1}, "0.5 * a"), ({"b": -1}, "b")]
    passage = ms.first_passage(ms.Model(start={"a": 3, "b": 0}, jumps=jumps), "a + b == 0")
    assert abs(passage.probability - 0.125) <= passage.error + 1e-15 < 1e-10
    assert passage.certified


def test_without_a_proof_the_estimate_names_its_assumption():
    # Two queues in a row are stable, but no weighted sum of them falls everywhere.
    jumps = [({"a": 1}, 1), ({"a": -1, "b": 1}, "1.8 * (a > 0)"), ({"b": -1}, "1.8 * (b > 0)")]
    with pytest.warns(UserWarning, match="assumes that the process comes back"):
        steady = ms.steady_state(ms.Model(start={"a": 0, "b": 0}, jumps=jumps))
    assert_allclose([steady.mean("a"), steady.mean("b")], 1.25, rtol=1e-9)
    assert not steady.certified


def test_a_well_is_found_where_the_core_is_too_large():
    jumps = [({"x": 1}, "5 + 75 * (x >= 30)"), ({"x": -1}, "x"), ({"y": 1}, 2e4), ({"y": -1}, "y")]
    steady = ms.steady_state(ms.Model(start={"x": 0, "y": 0}, jumps=jumps), tol=1e-7)
    x = np.arange(1, 300)
    weights = np.cumprod(np.where(x <= 30, 5, 80) / x)
    assert_allclose(steady.probability("x >= 30"), weights[29:].sum() / (1 + weights.sum()), 1e-5)
    assert not steady.certified


def test_a_target_that_compares_two_growing_counts_is_within_reach():
    chase = ms.Model(start={"x": 5, "y": 0}, jumps=[({"x": 1}, 1), ({"y": 1}, 2)])
    assert_allclose(ms.first_passage(chase, "x == y").cdf(10), 0.9052255, rtol=1e-7)
    with pytest.warns(UserWarning, match="estimate"):
        assert_allclose(ms.first_passage(chase, "x == y").mean(), 5, rtol=1e-9)


def test_a_closed_class_on_which_the_drift_vanishes_is_not_overlooked():
    moves = "(x != 5100) * (x > 0)"
    jumps = [
        ({"x": 1}, f"{moves} * (1 + 0.001 * (x < 5000))"),
        ({"x": -1}, moves),
        *(({"x": step}, "x == 5099") for step in (2, -2)),
        ({"s": 1}, "(s == 0) * (x == 5100)"),
        ({"s": -1}, "(s == 1) * (x == 5100)"),
    ]
    passage = ms.first_passage(
        ms.Model(start={"x": 10, "s": 0}, jumps=jumps), "x + s == 0", tol=1e-4
    )
    assert passage.probability == pytest.approx(1.001**-10, abs=1e-3)


def test_a_condition_can_hold_where_a_root_is_undefined():
    walk = counter(1, "2 * (x > 0)", 500)
    assert ms.first_passage(walk, "not (sqrt(x - 5) >= 0)").probability == 1


def test_what_an_earlier_result_lacks_is_bound_by_no_invariant():
    jumps = [({"x": 1}, 1), ({"x": -1}, "2 * (x > 0)"), ({"y": 1}, 1), ({"y": -1}, "y")]
    start = {"x": 0, "y": 0, "z": 0}
    steady = ms.steady_state(ms.Model(start=start, jumps=jumps))
    marking = ms.Model(start=start, jumps=[({"z": 1}, "(x - y > 100) * (z == 0)")])
    marked = ms.evolve(marking, [1], start=steady).mean("1e35 * z")
    assert_allclose(marked, 1e35 * 0.5**101 * math.exp(-0.5) * -math.expm1(-1), rtol=1e-8)


def test_a_rare_way_into_a_trap_makes_the_mean_infinite():
    jumps = [
        ({"x": 1}, "(x < 3000) * (s == 0)"),
        ({"x": -1}, "1.03 * (x > 0)"),
        ({"s": 1, "x": -3000}, "(x == 3000) * (s == 0)"),
        ({"y": 1}, "s"),
        ({"y": -1}, "y"),
    ]
    passage = ms.first_passage(
        ms.Model(start={"x": 1, "s": 0, "y": 0}, jumps=jumps), "x + y + s == 0"
    )
    assert passage.mean() == passage.var() == math.inf
