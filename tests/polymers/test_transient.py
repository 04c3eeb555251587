import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import mesolve as ms
from tests.polymers.reference import REAL_SCALE, VARIANTS, Box, distance, polymer, short_polymers


@given(short_polymers, st.floats(0, 12), st.floats(-12, -2))
def test_the_true_error_is_within_the_bound(model, time, exponent):
    box, law = Box(model, 70), ms.evolve(model, time, tol=10**exponent)[0]
    exact = box.at(time)
    assert law.certified
    assert law.error <= 10**exponent
    assert law.probabilities.min() >= 0
    assert box.distance(exact, law) <= law.error + 2e-14
    assert abs(law.mass - exact.sum()) <= law.error + 2e-14
    assert distance(np.bincount(box.states[:, 1], exact), law.marginal("cap")) <= law.error + 2e-14


@pytest.mark.parametrize("model", VARIANTS)
def test_moments_over_survivors_at_times_in_any_order(model):
    box, times = Box(model), [30, 0, 2, 30]
    evolution = ms.evolve(model, times)
    laws = np.array([box.at(t) for t in times])
    laws /= laws.sum(axis=1, keepdims=True)
    for name, values in zip(evolution.variables, box.states.T, strict=True):
        mean = laws @ values
        assert_allclose(evolution.mean(name), mean, rtol=1e-9, atol=1e-12)
        assert_allclose(evolution.std(name) ** 2, laws @ values**2 - mean**2, rtol=1e-8, atol=1e-11)
    assert_allclose(evolution[0].mean("log(length)"), laws[0] @ np.log(box.states[:, 0]), atol=1e-9)


@pytest.mark.parametrize("model", VARIANTS)
def test_agrees_with_the_general_path(model):
    one, other = (ms.evolve(model, [3], method=method)[0] for method in ("auto", "sparse"))
    assert distance(one.marginal("length"), other.marginal("length")) <= one.error + other.error


@pytest.mark.parametrize("model", VARIANTS)
def test_a_restart_continues_the_evolution(model):
    whole = ms.evolve(model, [1, 3])
    rest = ms.evolve(model, 2, start=whole[0])[0]
    assert whole[1].error < rest.error <= 1e-10
    assert distance(rest.marginal("length"), whole[1].marginal("length")) < 1e-10
    assert_allclose(rest.mean("length"), whole[1].mean("length"), rtol=1e-9, atol=0)


def test_real_scale_survival_is_the_lifetimes():
    times = [1, 10, 200]
    expected = ms.first_passage(REAL_SCALE).sf(times)
    assert_allclose(ms.evolve(REAL_SCALE, times).survival, expected, rtol=1e-10, atol=0)


def test_pure_growth_is_poisson():
    law = ms.evolve(polymer(1), 5000, start={"length": 9, "cap": 4})[0]
    lengths = law.marginal("length")
    assert distance(lengths[9:], stats.poisson(5000).pmf(np.arange(6000))) < 1e-10


@pytest.mark.parametrize("shrinkage", [None, 1e9])
def test_a_time_long_after_the_end_is_quick(shrinkage):
    law = ms.evolve(polymer(1e9, 2e9, 1e9, 0, shrinkage), 1e3)[0]
    assert law.mass == law.probabilities.sum() == law.marginal("length").sum() == 0
    with pytest.raises(ms.AccuracyError, match="over survivors"):
        law.mean("length")


def test_too_much_work_is_refused():
    with pytest.raises(ms.TooLargeError, match="first_passage"):
        ms.evolve(polymer(1, 1), 1e12)
    law = ms.evolve(polymer(1, 0.5, 0.6), 500, max_memory=1e5)[0]
    with pytest.raises(ms.TooLargeError, match="joint distribution"):
        _ = law.states


def test_a_lazy_result_pickles():
    evolution = ms.evolve(polymer(1, 0.5, 0.9), [1, 2])
    copy = pickle.loads(pickle.dumps(evolution))
    assert_allclose(copy[1].probabilities, evolution[1].probabilities, rtol=0, atol=0)


@pytest.mark.parametrize("length", [16_000, 10**9])
def test_the_variance_of_a_long_polymer_does_not_cancel(length):
    law = ms.evolve(polymer(1, 0.2, 0.3), 0.01, start={"length": length, "cap": 50})[0]
    assert_allclose(law.var("length"), 0.012, rtol=1e-8, atol=0)


def test_the_variance_of_a_length_that_barely_changes():
    # Until the cap is lost, growth is a Poisson process.
    law = ms.evolve(polymer(1e-6, 0, 1, 0, None, 2000), [1000], tol=1e-13)[0]
    assert_allclose(law.var("length"), 1e-3, rtol=1e-9, atol=0)


def test_a_real_scale_washout_needs_no_joint_distribution():
    small = {"max_memory": 1e7}  # the joint distribution takes far more
    grown = ms.evolve(REAL_SCALE, 160, **small)[0]
    washed = ms.evolve(REAL_SCALE.replace(growth=0), [1, 5], start=grown, **small)
    caps = grown.marginal("cap")
    steps = stats.poisson(89.5 * washed.times[:, None])
    assert_allclose(washed.survival, steps.cdf(np.arange(len(caps)) - 1) @ caps, rtol=1e-9, atol=0)
    assert washed.mean("length")[0] == pytest.approx(grown.mean("length"), rel=0.05)


def test_a_shrinking_population_starts_a_polymer_that_ends_with_its_cap():
    model = polymer(1, 1, 1.5, 0.1)
    steady = ms.steady_state(model.replace(shrinkage=2), tol=1e-12)
    one, other = (ms.evolve(model, 1, steady, method=method)[0] for method in ("auto", "sparse"))
    found, expected = ([d.mass, d.mean("length"), d.var("length")] for d in (one, other))
    assert_allclose(found, expected, rtol=1e-8, atol=0)


def test_a_long_chain_of_restarts():
    model = polymer(1, 0.5, 0.9)
    law = ms.evolve(model, 0)[0]
    for stage in range(400):
        law = ms.evolve(model, 0.01, law, tol=1e-11 * (stage + 20))[0]
    copy, whole = pickle.loads(pickle.dumps(law)), ms.evolve(model, 4)[0]
    assert distance(copy.marginal("length"), whole.marginal("length")) <= law.error


@pytest.mark.parametrize("first", ["auto", "sparse"])
@pytest.mark.parametrize("second", ["auto", "sparse"])
def test_the_last_survivors_of_a_washout_come_from_the_far_tail_of_the_start(first, second):
    # The length is 1 + Poisson(9), and the washout takes a Poisson number from the cap.
    grown = ms.evolve(ms.Polymer(growth=3, nucleus=1), 3, method=first)[0]
    washed = ms.evolve(ms.Polymer(growth=0, hydrolysis=2), [1, 60], grown, method=second)[1]
    lengths = np.arange(1, 200)
    alive = stats.poisson(9).pmf(lengths - 1) * stats.poisson(120).cdf(lengths - 1)
    exact = alive.sum(), alive @ lengths / alive.sum()
    assert_allclose([washed.mass, washed.mean("length")], exact, rtol=1e-9, atol=0)
