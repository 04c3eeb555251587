import sys

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from numpy.testing import assert_allclose
from scipy import stats

import mesolve as ms
from mesolve._chains import wells
from tests.chains.helpers import counter, distance, precise_law, random_rates


def two_species(*rates):
    names = ("growth", "unbinding", "hydrolysis", "gdp_growth", "gdp_unbinding")
    return ms.TwoSpeciesPolymer(**dict(zip(names, rates, strict=True)))


@settings(max_examples=15)
@given(random_rates())
def test_a_finite_chain_has_its_long_run_law(rates):
    steady = ms.steady_state(ms.Model.from_matrix(rates))
    found = np.bincount(steady.states[:, 0], steady.probabilities, len(rates))
    assert_allclose(found, precise_law(rates, 1e55), rtol=1e-12, atol=1e-60)
    assert steady.certified


@pytest.mark.parametrize(("mean", "start"), [(1e-9, 0), (100, 0), (1e5, 0), (100, 50_000)])
@pytest.mark.parametrize("tol", [1e-5, 1e-10])
def test_the_truncation_goes_where_the_law_is(mean, start, tol):
    steady = ms.steady_state(counter(mean, "x", start), tol=tol)
    assert distance(steady.marginal("x"), stats.poisson(mean)) < max(tol, mean * 1e-14)
    assert_allclose([steady.mean("x"), steady.var("x")], mean, rtol=100 * tol)


def test_a_long_geometric_tail_keeps_its_moments():
    steady = ms.steady_state(counter(0.999, "x > 0"))
    assert_allclose([steady.mean("x"), steady.var("x")], [999, 999_000], rtol=1e-9)


def test_a_mean_that_rests_on_the_tail_is_refused():
    with pytest.raises(ms.AccuracyError, match="far tail"):
        ms.steady_state(counter(0.99, "x > 0")).mean("1.02 ** x")


def test_a_narrow_ridge_grows_as_a_ridge():
    jumps = [
        ({"x": 1}, "3000 * (x <= y + 3)"),
        ({"y": 1}, "3000 * (y <= x + 3)"),
        ({"x": -1}, "x * (x >= y - 3)"),
        ({"y": -1}, "y * (y >= x - 3)"),
    ]
    with pytest.warns(UserWarning, match="no proof"):
        steady = ms.steady_state(ms.Model(start={"x": 0, "y": 0}, jumps=jumps), max_memory=1e8)
    exact = stats.poisson(3000).pmf(steady.states).prod(axis=1)
    assert_allclose(steady.probabilities, exact / exact.sum(), rtol=0, atol=1e-12)


def test_three_variables_are_solved_by_checked_iteration():
    jumps = [({"a": 1}, 8), ({"a": -1, "b": 1}, "a"), ({"b": -1, "c": 1}, "b"), ({"c": -1}, "c")]
    steady = ms.steady_state(ms.Model(start=dict.fromkeys("abc", 0), jumps=jumps))
    exact = stats.poisson(8).pmf(steady.states).prod(axis=1)
    assert "BiCGSTAB" in steady.method
    assert np.abs(steady.probabilities - exact).sum() + 1 - exact.sum() < steady.error < 1e-10
    assert steady.probabilities.min() >= 0


def test_with_no_cheap_proof_the_truncation_stays_near_the_one_well():
    jumps = [({"x": 1}, 900), ({"x": -1, "y": 1}, "x"), ({"y": -1}, "10 * y")]
    steady = ms.steady_state(ms.Model(start={"x": 0, "y": 0}, jumps=jumps), tol=1e-2)
    exact = stats.poisson([900, 90]).pmf(steady.states).prod(axis=1)
    assert np.abs(steady.probabilities - exact).sum() + 1 - exact.sum() < steady.error
    assert steady.states[:, 0].min() > 500


def test_a_count_that_has_died_out_and_seldom_returns_is_a_well(monkeypatch):
    monkeypatch.setattr(wells.Wells, "_core_within", lambda *_: None)  # as in a larger model
    jumps = [({"x": 1}, "1e-25 + 2 * x"), ({"x": -1}, "x * x / 30")]
    model = ms.Model(start={"x": 60, "y": 0}, jumps=[*jumps, ({"y": 1}, "x / 3"), ({"y": -1}, "y")])
    x = np.arange(200.0)
    exact = np.cumprod(np.append(1, (1e-25 + 2 * x[:-1]) / (x[1:] ** 2 / 30)))
    assert_allclose(ms.steady_state(model, tol=1e-4).mean("x"), x @ exact / exact.sum(), rtol=1e-3)


def test_wells_beyond_the_range_of_floats_are_weighed():
    down = "(x > 0) * (1 + 9 * (x <= 400) - 0.9 * (x > 400))"
    steady = ms.steady_state(counter("x < 801", down))
    assert_allclose(steady.probability("x > 400"), 10 / 11, rtol=1e-12)


def test_so_are_those_of_a_chain_without_detailed_balance():
    jumps = [
        ({"x": 1}, "x < 800"),
        ({"x": -1}, "(x > 0) * (1 + 9 * (x <= 400) - 0.9 * (x > 400))"),
        ({"x": 2}, "x == 0"),
    ]
    # The flow up through each bond equals that down through it.
    weights = [mpmath.mpf(1)]
    for x in range(800):
        weights.append((weights[-1] + (x < 2)) / (10 if x < 400 else 1 - 0.9))
    steady = ms.steady_state(ms.Model(start={"x": 0}, jumps=jumps))
    assert_allclose(steady.probability("x > 400"), float(sum(weights[401:]) / sum(weights)), 1e-11)


def test_an_end_too_rare_for_a_float_leaves_the_population():
    steady = ms.steady_state(counter("2000 * (x > 0)", "x", 2000, "x == 0"))
    assert_allclose(steady.mean("x"), 2000, rtol=1e-10)


def test_rates_that_overflow_far_out_do_no_harm():
    steady = ms.steady_state(counter(5, "exp(x) - 1"))
    assert_allclose(steady.mean("exp(min(x, 100)) - 1"), 5, rtol=1e-10)


@pytest.mark.parametrize(
    ("rates", "table"),
    [
        ((1, 1.25, 0.5, 0.9, 1), [35.950994445, 13.116863922, 4.1412005805]),
        ((1, 1.2, 1, 1, 1.2), [27.878494271, 10.346016382, 5.223851959]),
    ],
)
@pytest.mark.parametrize("library", ["CHOLMOD", "SciPy"])
def test_two_species_polymers(rates, table, library, monkeypatch):
    if library == "CHOLMOD":
        pytest.importorskip("sksparse.cholmod")
    else:
        monkeypatch.setitem(sys.modules, "sksparse", None)
    polymer = two_species(*rates)
    steady, lifetime = ms.steady_state(polymer), ms.first_passage(polymer)
    assert_allclose([lifetime.mean(), steady.mean("length"), steady.mean("cap")], table, rtol=1e-9)
    assert library in steady.method
    assert library in lifetime.method


@pytest.mark.parametrize(
    "more", [{"unbinding": 0.5}, {"random_hydrolysis": 0.08}, {"unbinding": 0.5, "shrinkage": 2}]
)
def test_the_general_path_agrees_with_a_polymers_own(more):
    polymer = ms.Polymer(growth=1, hydrolysis=0.9, **more)
    general, own = ms.steady_state(polymer, method="sparse"), ms.steady_state(polymer)
    assert_allclose(general.marginal("length")[:80], own.marginal("length")[:80], 0, 1e-11)
    assert_allclose(general.var("length"), own.var("length"), rtol=1e-8)


def test_a_polymer_with_a_long_tail_is_not_said_to_escape():
    with pytest.raises(ms.TooLargeError):
        ms.steady_state(ms.Polymer(growth=1, hydrolysis=1.1), method="sparse", max_memory=4e8)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (counter(1, until="x == 0"), "already meets until"),
        (counter("x < 2", "x == 1", 1, "x == 0"), "from x = 2 the model never ends"),
        (counter(5, "x * (x != 3)", 1, "x == 0"), "never ends"),
        (counter("2 * x", "x", 1), "the mass escapes"),
        (counter("x", "x", 1, "x == 0"), "the mass escapes"),
        (
            ms.Model(start={"x": 0, "y": 0}, jumps=[({"x": 1}, 1), ({"x": -1, "y": 1}, "x")]),
            "nothing pulls y back",
        ),
    ],
)
def test_no_steady_state(model, message):
    with pytest.raises(ms.ModelError, match=message):
        ms.steady_state(model, max_memory=1e8)


def test_a_power_law_tail_is_refused_early():
    with pytest.raises(ms.TooLargeError, match="falls only as the power"):
        ms.steady_state(counter("x + 1", "x + 2 * (x > 0)"))


def test_a_variance_that_rests_on_rare_long_jumps_gets_a_finer_iteration():
    jumps = [({"x": 1}, 1.611), ({"x": 4924}, 5.171e-5), ({"x": -1}, "x")]
    steady = ms.steady_state(ms.Model(start={"x": 0}, jumps=jumps))
    assert_allclose(steady.var("x"), 1.611 + 5.171e-5 * 4924 * 4925 / 2, rtol=1e-8, atol=0)
