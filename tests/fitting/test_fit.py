"""Estimates match closed forms, intervals cover the truth, and doubt is told."""

import math
import pickle
from functools import partial

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mesolve as ms
from mesolve._fitting import search
from mesolve._fitting.waits import Waits, read_off
from mesolve._support.budget import Budget
from validation.catastrophes import steps

CAP = ms.Polymer(growth=1, hydrolysis=1.3)
RATES = ["growth", "hydrolysis"]
DECAY = ms.Polymer(growth=0, hydrolysis=1, nucleus=1)  # an exponential lifetime, in closed form


def gamma(shape, rate, count, seed=0):
    return np.random.default_rng(seed).gamma(shape, 1 / rate, count)


def decay(rate, **parameters):
    jumps = [({"x": -1}, rate)]
    return ms.Model(start={"x": 1}, jumps=jumps, parameters=parameters, until="x == 0")


@pytest.fixture(scope="module")
def cap_times():
    return ms.first_passage(CAP).rvs(500, random_state=1)


@pytest.fixture(scope="module")
def cap_fit(cap_times):
    return ms.fit(CAP, cap_times, RATES)


@pytest.mark.parametrize("unit", [1, 1e-6, 1e6])
def test_censored_exponential(unit):
    raw = gamma(1, 0.02, 300)
    times, censored = raw.clip(max=80) * unit, raw > 80
    ends, exposure = (~censored).sum(), times.sum()
    result, rate = ms.fit(steps("k"), times, "k", censored), ends / exposure
    assert_allclose(result.parameters["k"], rate, rtol=1e-6)
    assert_allclose(result.stderr["k"], rate / math.sqrt(ends), rtol=1e-5)
    assert_allclose(result.loglik, ends * math.log(rate) - ends, rtol=1e-10)
    assert result.aic == 2 - 2 * result.loglik
    assert result.model == steps("k").replace(**result.parameters)
    for level in (0.5, 0.95, 0.9999):
        ratios = np.array(result.interval("k", level)) / rate
        assert ratios[0] < 1 < ratios[1]
        deviance = 2 * ends * (ratios - 1 - np.log(ratios))
        assert_allclose(deviance, stats.chi2.ppf(level, 1), rtol=1e-3)


@pytest.mark.parametrize("off", [0.01, 100])
def test_erlang(off):
    times = gamma(3, 0.01, 200)
    result = ms.fit(steps("k", "k", "k").replace(k=0.01 * off), times, ["k"])
    assert_allclose(result.parameters["k"], 3 / times.mean(), rtol=1e-6)
    assert_allclose(result.stderr["k"], 3 / times.mean() / math.sqrt(600), rtol=1e-5)


def test_frames_give_the_geometric_estimate():
    frames = np.ceil(gamma(1, 0.1, 300) / 5)
    result = ms.fit(steps("k"), 5 * frames, ["k"], resolution=5)
    assert_allclose(result.parameters["k"], -math.log1p(-1 / frames.mean()) / 5, rtol=1e-6)


@pytest.mark.parametrize("resolution", [1e-12, 1e-3, 0.5, 30])
def test_frame_probabilities_are_accurate_in_both_tails(resolution):
    ends = np.array([1e-6, 0.2, 2, 40, 900])
    model = DECAY.replace(nucleus=2)
    part = Waits(model, ms.Lifetimes(ends, None, resolution), None, Budget())
    terms = part.log_ends(partial(read_off, ms.first_passage(model)))[0]
    with mpmath.workdps(50):
        frames = [(max(t - resolution, 0), t) for t in map(mpmath.mpf, ends)]
        exact = [(1 + a) * mpmath.exp(-a) - (1 + b) * mpmath.exp(-b) for a, b in frames]
        assert_allclose(terms, [float(mpmath.log(p)) for p in exact], rtol=0, atol=1e-9)


@pytest.mark.parametrize("growth", [0.01, 100])
@pytest.mark.parametrize("hydrolysis", [0.013, 130])
def test_starts_that_are_100_times_off(cap_times, cap_fit, growth, hydrolysis):
    result = ms.fit(CAP.replace(growth=growth, hydrolysis=hydrolysis), cap_times, RATES)
    assert_allclose(list(result.parameters.values()), list(cap_fit.parameters.values()), rtol=1e-4)


def test_profile_against_a_direct_search(cap_times, cap_fit):
    for growth in cap_fit.interval("growth"):

        def loss(rate, growth=growth):
            law = ms.first_passage(CAP.replace(growth=growth, hydrolysis=rate))
            return -law.logpdf(cap_times).sum()

        held = optimize.minimize_scalar(loss, bounds=(0.5, 3)).fun
        assert_allclose(2 * (held + cap_fit.loglik), 3.841459, rtol=1e-3)


@pytest.mark.parametrize("start", [(0.01, 0.01), (1, 1e-4)])
def test_equal_rates_are_survived(start):
    times = gamma(3, 0.01, 300)  # narrower than any two steps can be
    result = ms.fit(steps("a", "b").replace(a=start[0], b=start[1]), times, ["a", "b"])
    assert_allclose(list(result.parameters.values()), 2 / times.mean(), rtol=1e-4)
    low, high = result.interval("a")
    assert low < 2 / times.mean() < high < math.inf
    assert_allclose(result.stderr["a"], (high - low) / 3.92, rtol=0.25)


def test_an_equal_start_is_not_taken_for_the_optimum():
    times = gamma(1, 0.01, 500) + gamma(1, 0.05, 500, seed=1)
    result = ms.fit(steps("a", "b").replace(a=0.02, b=0.02), times, ["a", "b"])
    assert_allclose(sorted(result.parameters.values()), [0.01, 0.05], rtol=0.3)


def test_a_sum_is_not_separated(cap_times, cap_fit):
    with pytest.warns(UserWarning, match="do not determine hydrolysis, unbinding"):
        result = ms.fit(CAP, cap_times, [*RATES, "unbinding"])
    assert result.converged
    assert result.stderr["hydrolysis"] == result.stderr["unbinding"] == math.inf
    assert_allclose(result.loglik, cap_fit.loglik, rtol=0, atol=1e-5)
    assert_allclose(result.stderr["growth"], cap_fit.stderr["growth"], rtol=1e-2)
    assert_allclose(result.interval("unbinding"), [0, cap_fit.interval("hydrolysis")[1]], rtol=1e-3)


def test_a_product_is_not_separated():
    with pytest.warns(UserWarning, match="do not determine a, b"):
        result = ms.fit(decay("a * b", a=1, b=1), gamma(1, 0.1, 50), ["a", "b"])
    assert result.interval("a") == (0, math.inf)


def test_a_ridge_with_ends_is_not_separated():
    # The lifetime has two time scales, for three rates; off >= 0 limits the other two.
    jumps = [({"s": 1}, "on * (s == 0) + go * (s == 1)"), ({"s": -1}, "off * (s == 1)")]
    rates = {"on": 1, "off": 1, "go": 1}
    model = ms.Model(start={"s": 0}, jumps=jumps, parameters=rates, until="s == 2")
    with pytest.warns(UserWarning, match="do not determine on, off, go"):
        ms.fit(model, gamma(1, 0.4, 500) + gamma(1, 2.6, 500, seed=1), list(rates))


def test_a_rate_that_goes_to_zero():
    times = gamma(3, 0.01, 300)
    with pytest.warns(UserWarning, match="do not determine growth:"):
        result = ms.fit(CAP, times, RATES)
    assert_allclose(result.parameters["hydrolysis"], 2 / times.mean(), rtol=1e-5)
    assert_allclose(result.stderr["hydrolysis"], 2 / times.mean() / math.sqrt(600), rtol=1e-2)
    low, high = result.interval("growth")
    assert low == 0 < high < 1e-3


def test_a_rate_that_goes_to_infinity():
    times = 5 * np.ceil(gamma(0.7, 0.01, 200) / 5)  # broader than one step
    with pytest.warns(UserWarning, match="do not determine b:"):
        result = ms.fit(steps("a", "b"), times, ["a", "b"], resolution=5)
    single = ms.fit(steps("a"), times, ["a"], resolution=5)
    assert_allclose(result.parameters["a"], single.parameters["a"], rtol=1e-4)
    assert_allclose(result.stderr["a"], single.stderr["a"], rtol=0.05)
    assert result.interval("b")[1] == math.inf


def test_nothing_but_censored_times_gives_an_upper_limit():
    with pytest.warns(UserWarning, match="do not determine"):
        result = ms.fit(DECAY, [10, 30], ["hydrolysis"], [True, True])
    assert_allclose(result.interval("hydrolysis"), [0, 3.841459 / 2 / 40], rtol=1e-3)


def test_bounds_and_signed_parameters():
    times = gamma(1, 0.1, 100)
    rate = 1 / times.mean()
    signed = ms.fit(decay("exp(e)", e=2), times, ["e"], bounds={"e": (-math.inf, math.inf)})
    assert_allclose([signed.parameters["e"], signed.stderr["e"]], [math.log(rate), 0.1], rtol=1e-4)
    fraction = ms.fit(decay("1 - p", p=0), times, ["p"], bounds={"p": (0, 1)})
    assert_allclose([1 - fraction.parameters["p"], fraction.stderr["p"]], [rate, rate / 10], 1e-4)


def test_intervals_cover_the_truth_at_their_level():
    runs, inside = 30, []
    for times in gamma(3, 1, (runs, 30)):
        result = ms.fit(steps("k", "k", "k"), times.clip(max=4), ["k"], times > 4)
        intervals = [result.interval("k", level) for level in (0.95, 0.5)]
        inside.append([low < 1 < high for low, high in intervals])
    wide, narrow = (int(count) for count in np.sum(inside, axis=0))
    assert stats.binomtest(wide, runs, 0.95).pvalue > 0.01
    assert stats.binomtest(narrow, runs, 0.5).pvalue > 0.01
    assert stats.binomtest(narrow, runs, 0.95).pvalue < 1e-6


def test_failure_to_converge_is_told(cap_times, monkeypatch):
    monkeypatch.setattr(search, "_ITERATIONS", 1)
    with pytest.warns(UserWarning, match="did not converge"):
        result = ms.fit(CAP.replace(nucleus=30), cap_times, RATES)
    assert not result.converged
    assert (result.stderr["growth"], result.interval("growth")) == (math.inf, (0, math.inf))
    assert "NOT CONVERGED" in repr(result)


def test_an_endless_likelihood_is_not_taken_for_a_fit():
    jumps = [({"s": 1}, "a * (s == 0) + (s == 1)"), ({"s": 2}, "b * (s == 0)")]
    model = ms.Model(start={"s": 0}, jumps=jumps, parameters={"a": 1, "b": 2}, until="s == 2")
    with pytest.warns(UserWarning, match=r"did not converge.* a time of 0"):
        ms.fit(model, [0, 0, 1, 2, 3], ["a", "b"])


@pytest.mark.parametrize("start", [(100, 0.02, 10), (0.01, 0.02, 10)])
def test_three_rates_of_a_branched_model_from_far_off(start):
    jumps = [({"s": 1}, "a * (s == 0) + c * (s == 1)"), ({"s": 2}, "b * (s == 0)")]
    rates = {"a": 1, "b": 2, "c": 0.1}
    model = ms.Model(start={"s": 0}, jumps=jumps, parameters=rates, until="s == 2")
    times = gamma(1, 3, 600) + gamma(1, 0.1, 600, seed=1) * (np.arange(600) < 200)
    result = ms.fit(model.replace(**dict(zip(rates, start, strict=True))), times, list(rates))
    for name, rate in rates.items():
        assert abs(result.parameters[name] - rate) < 3 * result.stderr[name] < rate / 2


def test_result_pickles_and_plots_kaplan_meier():
    times, censored = np.array([1, 2, 2, 3, 5, 8.0]), np.array([0, 0, 1, 0, 1, 0], bool)
    result = ms.fit(DECAY, times, ["hydrolysis"], censored)
    copy = pickle.loads(pickle.dumps(result))
    assert copy.interval("hydrolysis") == result.interval("hydrolysis")
    assert "hydrolysis = 0.19048 +- 0.095" in repr(copy)
    measured, _, fitted = copy.plot().lines
    reference = stats.ecdf(stats.CensoredData.right_censored(times, censored)).sf
    assert_allclose(measured.get_ydata(), reference.evaluate(measured.get_xdata()), rtol=1e-14)
    assert_allclose(fitted.get_ydata(), np.exp(-4 / 21 * fitted.get_xdata()), rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"free": ["grwth"]}, "did you mean 'growth'"),
        ({"free": []}, "free must name"),
        ({"free": ["growth", "growth"]}, "once"),
        ({"free": ["nucleus"]}, "in no rate"),
        ({"times": [1, -2]}, "0 or more"),
        ({"times": [0, 0]}, "every time is 0"),
        ({"times": [0, 1]}, "time 0 no probability"),
        ({"times": [0, 1], "resolution": 1}, "time 0 no probability"),
        ({"censored": [True]}, "each of the 2 times"),
        ({"censored": [0, 2]}, "true or false"),
        ({"resolution": -1}, "resolution"),
        ({"bounds": {"growth": (2, 3)}}, "outside its bounds"),
        ({"bounds": {"growth": (3, 2)}}, r"\(low, high\)"),
        ({"bounds": {"k": (0, 1)}}, "unknown free parameter"),
        ({"model": decay("k", k=1).replace(until=None), "free": "k"}, "never ends"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ms.ModelError, match=message):
        ms.fit(**{"model": CAP, "times": [1, 2], "free": RATES, **options})


def test_published_two_step_fit(data):
    (path,) = (data / "gardner2011").glob("*.csv")
    result = ms.fit(steps("a", "b"), ms.read_times(path, "12 uM"), ["a", "b"])
    assert_allclose(list(result.parameters.values()), 0.0052555, rtol=1e-4)
