import math

import mpmath as mp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import expm

import mesolve as ms
from tests.polymers.reference import REAL_SCALE, VARIANTS, Box, log_lifetime, polymer


def bessel_density(model):
    p, q, n = mp.mpf(model.growth), mp.mpf(model.unbinding) + model.hydrolysis, model.nucleus
    return lambda t: (
        (n / mp.mpf(t) * (q / p) ** (mp.mpf(n) / 2) * mp.exp(-(p + q) * t))
        * mp.besseli(n, 2 * t * mp.sqrt(p * q), maxterms=10**6)
    )


@pytest.mark.parametrize(
    "model", [polymer(1, 0, 1.1), REAL_SCALE, polymer(2, 1), polymer(1, 3, 0, 0, None, 400)]
)
def test_log_density_far_into_both_tails(model):
    times = [1e-30, 1e-3, 1, 30, 200, 1e3, 1e5, 1e8, 1e13]
    with mp.workdps(40):
        expected = [float(mp.log(bessel_density(model)(t))) for t in times]
    assert_allclose(ms.first_passage(model).logpdf(times), expected, rtol=1e-13, atol=1e-12)


@settings(max_examples=8)
@given(st.floats(0.2, 3), st.integers(1, 12), st.floats(-2, 3.5))
def test_tails_are_within_the_bound(down, nucleus, exponent):
    model, t = polymer(1, down, 0, 0, None, nucleus), 10**exponent
    lifetime = ms.first_passage(model, tol=1e-12)
    with mp.workdps(20):
        cdf = mp.quad(
            bessel_density(model), [0, *np.geomspace(t / 4096, t, 13)], method="gauss-legendre"
        )
    assert lifetime.certified
    assert abs(lifetime.cdf(t) - cdf) <= lifetime.error
    assert abs(lifetime.sf(t) - (1 - cdf)) <= lifetime.error
    assert_allclose(lifetime.cdf(t), float(cdf), rtol=1e-10, atol=0)


@pytest.mark.parametrize("t", [5e3, 2e4, 1e6])
def test_log_survival_where_the_survival_underflows(t):
    density = bessel_density(model := polymer(1, 0, 1.1))
    with mp.workdps(25):
        ratio = mp.quad(lambda u: density(t + u) / density(t), np.linspace(0, 16000, 9))
        expected = float(mp.log(ratio * density(t)))
    assert_allclose(ms.first_passage(model).logsf(t), expected, rtol=1e-12, atol=0)


@pytest.mark.parametrize("model", VARIANTS)
def test_every_variant_against_the_box(model):
    box, lifetime = Box(model), ms.first_passage(model)
    times = [0, 0.01, 1, 5, 20]
    laws = np.array([box.at(t) for t in times])
    assert_allclose(lifetime.pdf(times), laws @ box.exit, rtol=1e-9, atol=1e-15)
    assert_allclose(lifetime.sf(times), laws.sum(axis=1), rtol=1e-9, atol=0)
    assert_allclose(lifetime.cdf(times), 1 - laws.sum(axis=1), rtol=0, atol=1e-12)
    moments = [math.factorial(k) * box.occupation(k).sum() for k in (1, 2, 3)]
    assert_allclose([lifetime.moment(k) for k in (1, 2, 3)], moments, rtol=1e-9, atol=0)


def test_the_far_tail_with_shrinkage_against_an_inversion_in_high_precision():
    def transform(s):
        total, z = 2.4 + s, 2 / (2 + s)
        return ((total - total * mp.sqrt(1 - 4 * (0.5 + 0.9 * z) / total**2)) / 2) ** 2

    lifetime = ms.first_passage(polymer(1, 0.5, 0.9, 0, 2))
    with mp.workdps(60):
        expected = [
            float(mp.log(mp.invertlaplace(transform, t, method="cohen"))) for t in (50, 3e3)
        ]
    assert_allclose(lifetime.logpdf([50, 3e3]), expected, rtol=1e-10, atol=0)


def test_the_far_tail_with_random_hydrolysis_is_the_slowest_mode():
    size, lifetime = 80, ms.first_passage(polymer(1, 0.3, 0.4, 0.02))
    rates = np.eye(size, k=1) + 0.7 * np.eye(size, k=-1) + 0.02 * np.tri(size, k=-2)
    decay = -np.linalg.eigvals(rates - np.diag(1.7 + 0.02 * np.arange(size))).real.max()
    assert_allclose(lifetime.hazard([2e3, 1e5]), decay, rtol=1e-8, atol=0)
    assert_allclose(np.diff(lifetime.logsf([1e5, 2e5])), -1e5 * decay, rtol=1e-9, atol=0)


def test_a_far_tail_that_rests_on_caps_that_are_rarely_reached():
    lifetime = ms.first_passage(polymer(10, 44, 45.5, 0.003))
    assert_allclose(lifetime.logsf(25), -1001.90728154, rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("rates", "latest", "box"),
    [
        ((10, 44, 45.5, 0.003), 60, [250]),
        ((0.004, 0, 1, 3e-5), 6000, [200]),
        ((0.04, 0.3, 0.7, 1e-7), 6000, [400]),
        ((0.45, 0.6, 0.4, 1e-6, None, 1), 6000, [500]),
        ((0.017, 0, 1, 1e-3, None, 40), 3000, [150]),
        ((1.5, 0.3, 0.7, 0.01), 1000, [200]),
        ((0.017, 0, 1, 5e-6, 4, 1), 500, [60, 250]),
        ((0.09, 0, 1, 1e-3, 4, 1), 500, [70, 400]),
        ((0.1, 0.95, 0.05, 1e-4, 5, 5), 1000, [100, 250]),
        ((0.3, 0.6, 0.4, 0.05, 0.3), 300, [70, 200]),
    ],
)
def test_both_tails_with_random_hydrolysis_against_uniformization(rates, latest, box):
    model, times = polymer(*rates), latest * np.array([1e-5, 1e-3, 0.03, 0.3, 1])
    lifetime = ms.first_passage(model)
    curves = lifetime.logsf, lifetime.logpdf, lifetime.logcdf
    for curve, expected in zip(curves, log_lifetime(model, times, *box), strict=True):
        assert_allclose(curve(times), expected, rtol=1e-10, atol=1e-9)
        assert_allclose([curve(t) for t in times], expected, rtol=1e-10, atol=1e-9)


def test_only_a_logarithm_pays_for_the_caps_of_a_tail_that_underflows():
    lifetime = ms.first_passage(polymer(1, 0, 2, 1e-15), max_work=1e9)
    assert lifetime.sf(1e6) == 0
    with pytest.raises(ms.TooLargeError, match="max_work"):
        lifetime.logsf(1e6)


@pytest.mark.parametrize("model", VARIANTS)
def test_the_variance_against_the_box(model):
    first, second = (Box(model).occupation(k).sum() for k in (1, 2))
    assert_allclose(ms.first_passage(model)._law.variance(), 2 * second - first**2, rtol=1e-9)


@pytest.mark.parametrize("rates", [(1,), (1, 1), (2, 0.5, 0.5, 0, 3)])
def test_an_infinite_variance(rates):
    assert ms.first_passage(polymer(*rates))._law.variance() == math.inf


@pytest.mark.parametrize(
    "rates",
    [
        (0, 0, 1.7, 0, None, 10**9),
        (1, 0.5, 0.9, 0, 2, 10**8),
        (0, 0.3, 1.7, 1e-3, 1e-3, 30_000),
        (0, 0.3, 1.7, 1e-13, None, 30_000),
    ],
)
def test_the_variance_of_a_nearly_certain_lifetime(rates):
    growth, unbinding, hydrolysis, random, shrinkage, nucleus = rates

    def cumulants(s):
        z = shrinkage / (shrinkage + s) if shrinkage else 1
        down, total = unbinding + hydrolysis * mp.mpf(z), s + growth + unbinding + hydrolysis
        if not random:
            return nucleus * mp.log(2 * down / (total + mp.sqrt(total**2 - 4 * growth * down)))
        own, lower = 1, 0  # without growth, each cap leads only to those below
        for x in range(nucleus):
            own, lower = (
                (down * own + random * (z * lower)) / (total + mp.mpf(random) * x),
                z * (own + lower),
            )
        return mp.log(own)

    with mp.workdps(60):
        step = mp.mpf("1e-18")
        expected = float((cumulants(step) + cumulants(-step)) / step**2)
    law = ms.first_passage(polymer(*rates), tol=1e-4)._law
    assert_allclose(law.variance(), expected, rtol=1e-10, atol=0)


@pytest.mark.parametrize("nucleus", [1, 3, 1000])
def test_zero_growth_is_erlang(nucleus):
    times = nucleus * np.array([0.01, 0.4, 0.5, 0.6, 1.2])
    for model, steps in [
        (polymer(0, 0, 2, 0, None, nucleus), 1),
        (polymer(0, 0, 4, 0, 4, nucleus), 2),
    ]:
        lifetime, erlang = ms.first_passage(model), stats.gamma(steps * nucleus, scale=0.5 / steps)
        assert_allclose(lifetime.logpdf(times), erlang.logpdf(times), rtol=1e-9, atol=1e-9)
        assert_allclose(lifetime.cdf(times), erlang.cdf(times), rtol=1e-8, atol=1e-300)
        assert_allclose(lifetime.sf(times), erlang.sf(times), rtol=1e-8, atol=1e-300)
        assert_allclose(lifetime.var(), erlang.var(), rtol=1e-8, atol=0)


@pytest.mark.parametrize("shrinkage", [None, 3])
@pytest.mark.parametrize(("growth", "probability"), [(2, 0.25), (1, 1)])
def test_without_a_steady_state(growth, probability, shrinkage):
    lifetime = ms.first_passage(polymer(growth, 0.5, 0.5, 0, shrinkage))
    assert_allclose(lifetime.probability, probability, rtol=1e-15, atol=0)
    assert lifetime.mean() == lifetime.std() == math.inf
    assert_allclose(lifetime.sf(1e14), 1 - probability, rtol=0, atol=2e-7)
    assert_allclose(
        lifetime.cdf(lifetime.ppf(0.999 * probability)), 0.999 * probability, rtol=1e-10
    )


def test_a_polymer_that_never_ends():
    lifetime = ms.first_passage(polymer(1))
    assert (lifetime.probability, lifetime.pdf(1), lifetime.sf(5), lifetime.median()) == (
        0,
        0,
        1,
        math.inf,
    )


@given(
    *[st.sampled_from([1e-9, 1e-3, 1, 1e9])] * 2,
    st.sampled_from([0, 1e-3, 1e9]),
    st.sampled_from([None, 1e-9, 1, 1e9]),
)
def test_extreme_rates(growth, hydrolysis, random, shrinkage):
    model = polymer(growth, 2 * growth, hydrolysis, random * growth, shrinkage)
    lifetime = ms.first_passage(model)
    assert lifetime.mean() ** 2 < lifetime.moment(2) < math.inf
    assert_allclose(lifetime.cdf(lifetime.ppf([0.1, 0.9])), [0.1, 0.9], rtol=1e-9, atol=0)


@pytest.mark.parametrize("model", [polymer(89, 44, 45.5, 0, 733), polymer(89, 44, 30, 0.003, 733)])
def test_real_scale_densities_integrate_to_their_mean(model):
    lifetime, times = ms.first_passage(model), np.geomspace(1e-7, 1e5, 300)
    weights = lifetime.pdf(times) * times * np.log(times[1] / times[0])
    assert_allclose([weights.sum(), weights @ times], [1, lifetime.mean()], rtol=1e-8, atol=0)
    assert np.isfinite(lifetime.logpdf(1e7))


def test_slow_shrinkage_sets_the_far_tail():
    model = polymer(0.02, 1.6, 0, 0.001, 0.006)
    box, lifetime = Box(model, 60, 16), ms.first_passage(model)
    survival = (expm(box.matrix.toarray() * 3e4) @ box.start).sum()
    assert_allclose(lifetime.logsf(3e4), np.log(survival), rtol=1e-10, atol=0)


def test_high_moments():
    erlang = ms.first_passage(polymer(0, 0, 1))
    assert_allclose(erlang.moment(40), float(math.factorial(41)), rtol=1e-11, atol=0)
    walks = [ms.first_passage(polymer(1, 0, 1.1), method=m).moment(15) for m in ("auto", "sparse")]
    assert_allclose(*walks, rtol=1e-8, atol=0)


def test_the_error_allows_for_the_rounding_of_a_large_nucleus():
    model = polymer(0, 0, 1, 0, None, 1000)
    lifetime = ms.first_passage(model, tol=2e-12)
    assert abs(lifetime.cdf(1000) - mp.gammainc(1000, 0, 1000, regularized=True)) <= lifetime.error
    with pytest.raises(ms.AccuracyError, match="rounding"):
        ms.first_passage(model, tol=1e-13)


def test_the_time_to_catastrophe_does_not_depend_on_shrinkage():
    catastrophe = ms.first_passage(REAL_SCALE.replace(shrinkage=733), until="cap == 0")
    assert (catastrophe.mean(), catastrophe.method) == (4, "closed form")
