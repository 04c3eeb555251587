import itertools
import math
import pickle
import tracemalloc
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mesolve as ms
from tests.polymers.reference import REAL_SCALE, VARIANTS, Box, distance, polymer, short_polymers

# Rates; mean lifetime, length and cap; P(L = 2) and P(L = 10).
TABLE = [
    ((1, 0, 1.1), 20, 127, 11.5, 3.6281179138e-2, 1.4614724760e-2),
    ((1, 0.5, 0.9), 5, 10.75, 4, 1.4931038051e-1, 3.3618630900e-2),
    ((1, 0.5, 0.9, 0, 2), 7.25, 9.8189655172, 2.7586206897, 1.5352104764e-1, 3.0634023082e-2),
    ((1, 0, 0.8, 0.08), 5.2586030917, 8.2541142703, 3.167252161, 1.4610753076e-1, 4.1190323611e-2),
    (
        (1, 0.3, 0.4, 0.02),
        15.090974454,
        17.53795512,
        5.3584010843,
        6.4038961817e-2,
        3.5609654012e-2,
    ),
    ((1, 0, 0.8, 0.08, 2), 8.8879046376, 7.7900214506, 1.8739312229, 0.14270197136, 0.038470705957),
]


@pytest.mark.parametrize("method", ["auto", "sparse"])
@pytest.mark.parametrize(("rates", "lifetime", "length", "cap", "two", "ten"), TABLE[1:])
def test_reference_values(rates, lifetime, length, cap, two, ten, method):
    steady = ms.steady_state(polymer(*rates), method=method)
    found = [ms.first_passage(polymer(*rates), method=method).mean(), steady.mean("length")]
    found += [steady.mean("cap"), *steady.marginal("length")[[2, 10]]]
    assert_allclose(found, [lifetime, length, cap, two, ten], rtol=1e-8, atol=0)


def test_the_papers_active_polymer():
    rates, _, length, cap, two, ten = TABLE[0]
    steady = ms.steady_state(polymer(*rates))
    found = [steady.mean("length"), steady.mean("cap"), *steady.marginal("length")[[2, 10]]]
    assert_allclose(found, [length, cap, two, ten], rtol=1e-10, atol=0)


def test_real_scale():
    steady = ms.steady_state(REAL_SCALE)
    lengths = steady.marginal("length")
    expected = [2.5916836654e-3, 2.0411443741e-5, 5.6642970750e-7]
    assert_allclose(lengths[[2, 10_000, 100_000]], expected, rtol=1e-9, atol=0)
    assert lengths.min() >= 0
    assert_allclose(lengths @ np.arange(len(lengths)), 16423, rtol=1e-9, atol=0)
    assert_allclose([steady.mean("1 * length"), steady.mean("1 * cap")], [16423, 179.5], rtol=1e-11)
    assert steady.certified


@pytest.mark.parametrize("model", [polymer(89, 44, 45.5, 0, 733), polymer(89, 44, 30, 0.003)])
def test_large_variants_agree_with_their_moments(model):
    steady = ms.steady_state(model)
    lengths = steady.marginal("length")
    assert abs(1 - lengths.sum()) <= steady.error
    assert_allclose(lengths @ np.arange(len(lengths)), steady.mean("length"), rtol=1e-8, atol=0)


@given(short_polymers, st.floats(-12, -2))
def test_the_true_error_is_within_the_bound(model, exponent):
    box, steady = Box(model), ms.steady_state(model, tol=10**exponent)
    exact = box.occupation() / box.occupation().sum()
    assert steady.certified
    assert steady.error <= 10**exponent
    assert steady.probabilities.min() >= 0
    assert box.distance(exact, steady) <= steady.error + 2e-14
    for name, values in zip(steady.variables, box.states.T, strict=True):
        assert distance(np.bincount(values, exact), steady.marginal(name)) <= steady.error + 2e-14


@pytest.mark.parametrize("model", VARIANTS)
def test_moments_are_exact_at_any_tolerance(model):
    box, steady = Box(model), ms.steady_state(model, tol=1e-2)
    exact = box.occupation() / box.occupation().sum()
    length, cap = box.states.T
    for quantity, values in {
        "length": length,
        "-(length - 2.5)^2 / (1 + cap)": -((length - 2.5) ** 2) / (1 + cap),
        "length * length * (cap > 1) + growth": length**2 * (cap > 1) + model.growth,
    }.items():
        assert_allclose(steady.mean(quantity), exact @ values, rtol=1e-10, atol=0)
        assert_allclose(steady.var(quantity), exact @ (values - exact @ values) ** 2, rtol=1e-8)


@pytest.mark.parametrize("model", VARIANTS)
def test_other_quantities_and_the_material_age(model):
    box, steady = Box(model), ms.steady_state(model)
    times, (length, cap) = box.occupation(), box.states.T
    exact = times / times.sum()
    assert_allclose(steady.mean("sqrt(length)"), exact @ np.sqrt(length), rtol=1e-9, atol=0)
    assert_allclose(steady.mean("cap / length"), exact @ (cap / length), rtol=1e-9, atol=0)
    assert_allclose(steady.probability("length > 2 * cap"), exact @ (length > 2 * cap), atol=1e-10)
    age = box.occupation(2) @ length / (times @ length)
    assert_allclose(ms.material_age(model), age, rtol=1e-10, atol=0)


def test_material_age_of_the_papers_polymers():
    ages = [ms.material_age(polymer(1, 0, 1.1)), ms.material_age(polymer(1, 1.1))]
    assert_allclose(ages, [409.68504, 210.43478], rtol=0, atol=1e-5)


def test_a_divergent_mean_is_refused():
    with pytest.raises(ms.AccuracyError, match="far tail"):
        ms.steady_state(polymer(1, 0, 1.1)).mean("exp(length / 100)")


@pytest.mark.parametrize("unit", [1e-99, 1e-9, 1e9, 1e99])
@pytest.mark.parametrize("rates", [(1, 0.5, 0.9, 0, 2), (1, 0.3, 0.4, 0.02, 2)])
def test_the_time_unit_changes_nothing(rates, unit):
    one, other = (ms.steady_state(polymer(*np.multiply(rates, u))) for u in (1, unit))
    assert distance(one.marginal("length"), other.marginal("length")) < 1e-10
    assert distance(one.probabilities, other.probabilities) < 1e-10


def extents(growth, unbinding, hydrolysis, random):
    """About how many caps and bodies hold all but 1e-11; None if the mean lifetime is infinite."""
    drift = float(Fraction(unbinding) + Fraction(hydrolysis) - Fraction(growth))
    # A cap is lost by its drift, or by random hydrolysis if it can keep two monomers.
    limits = [(growth / drift, (growth + drift) / drift**2)] if drift > 0 else []
    if growth and random:
        limits.append((math.sqrt(growth / random), 1 / random))
    if not limits:
        return None
    cap, age = np.min(limits, axis=0)
    body = age * (hydrolysis + random * cap**2)
    return 25 * (1 + cap), 25 * (1 + body) if hydrolysis or random else 1


EXTREMES = [0, 1e-9, 1e-3, 1, 1e9]


@pytest.mark.parametrize("growth", EXTREMES)
def test_extreme_rates_are_refused_only_with_cause(growth):
    shrinkages = itertools.cycle([None, 1e-9, 1, 1e9])
    for others in itertools.product(EXTREMES, repeat=3):
        model, sizes = polymer(growth, *others, next(shrinkages)), extents(growth, *others)
        if sizes is None:
            with pytest.raises(ms.ModelError, match="no steady state"):
                ms.steady_state(model)
            continue
        caps, bodies = sizes
        # Random hydrolysis leaves no way to the length law but through every state.
        lengths = caps * bodies if model.random_hydrolysis else caps + bodies
        for name, size in {"cap": caps, "length": lengths, None: caps * bodies}.items():
            try:
                steady = ms.steady_state(model, max_memory=5e7, max_work=1e8)
                law = steady.marginal(name) if name else steady.probabilities
            except ms.TooLargeError:
                # The memory allowed would hold it at 100 bytes a state.
                if size < 5e5:
                    raise
            else:
                assert law.min() >= 0, model
                assert abs(law.sum() - 1) <= 1e-10, model


def test_large_nucleus():
    steady = ms.steady_state(polymer(1, 0.5, 1.5, 0, 2, 301))
    swept = np.bincount(steady.states[:, 0], steady.probabilities)
    assert distance(swept, steady.marginal("length")) < 1e-10


@pytest.mark.parametrize(("nucleus", "tol"), [(150, 1e-14), (2, 1e-4)])
def test_the_variance_of_a_length_that_barely_changes(nucleus, tol):
    model = polymer(1e-7, 0, 1, 0, None, nucleus)
    box = Box(model, nucleus + 5, nucleus + 5)
    exact, gained = box.occupation() / box.occupation().sum(), box.states[:, 0] - nucleus
    expected = exact @ (gained - exact @ gained) ** 2
    assert_allclose(ms.steady_state(model, tol=tol).var("length"), expected, rtol=1e-8, atol=0)


def test_a_drift_near_zero_has_means_but_no_law():
    steady = ms.steady_state(polymer(1, 0, 1 + 2**-30))
    assert_allclose(steady.mean("cap"), 2**30 + 1.5, rtol=1e-14, atol=0)
    for name in steady.variables:
        with pytest.raises(ms.TooLargeError, match="max_memory"):
            steady.marginal(name)


def test_the_real_scale_joint_law_is_refused_before_it_is_allocated():
    steady = ms.steady_state(REAL_SCALE)
    steady.var("length")
    tracemalloc.start()
    with pytest.raises(ms.TooLargeError, match="both marginals"):
        _ = steady.states
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e7


@pytest.mark.parametrize("method", ["auto", "sparse"])
def test_no_steady_state(method):
    with pytest.raises(ms.ModelError, match=r"growth 2 >= unbinding 0\.5 \+ hydrolysis 1\.5"):
        ms.steady_state(polymer(2, 0.5, 1.5), method=method)


def test_a_lazy_result_pickles():
    copy = pickle.loads(pickle.dumps(ms.steady_state(polymer(1, 0.5, 0.9))))
    assert_allclose(copy.marginal("length")[2], 1.4931038051e-1, rtol=1e-9, atol=0)


def test_rates_typed_as_critical_are_critical():
    with pytest.raises(ms.ModelError, match="no steady state"):
        ms.steady_state(polymer(0.3, 0.1, 0.2))
    assert ms.first_passage(polymer(0.8, 0.1, 0.7)).probability == 1
    assert_allclose(ms.first_passage(polymer(1e9, 1e9, 1e-9)).mean(), 2e9, rtol=1e-15, atol=0)


@pytest.mark.parametrize("unit", [1e-170, 1e160])
def test_rates_whose_squares_leave_the_floats_are_refused(unit):
    with pytest.raises(ms.ModelError, match="unit of time"):
        polymer(unit, 0, 2 * unit)
