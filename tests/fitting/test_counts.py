"""Fits to snapshots, to several conditions, and to both kinds of data at once."""

import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import mesolve as ms


def gene(rate="k", **more):
    jumps = [({"x": 1}, rate), ({"x": -1}, "d * x")]
    return ms.Model(start={"x": 0}, jumps=jumps, parameters={"k": 5, "d": 1}, **more)


def poisson(mean, count, seed=0):
    return np.random.default_rng(seed).poisson(mean, count)


@pytest.mark.parametrize("start", [0.01, 1000])
def test_poisson_with_a_far_outlier(start):
    counts = np.append(poisson(10, 400), 900)
    result, mean = ms.fit(gene().replace(k=start), ms.Counts({"x": counts}), "k"), counts.mean()
    assert_allclose(result.parameters["k"], mean, rtol=1e-8)
    assert_allclose(result.stderr["k"], math.sqrt(mean / 401), rtol=1e-5)
    assert_allclose(result.loglik, stats.poisson(mean).logpmf(counts).sum(), rtol=1e-12)
    for end in result.interval("k"):
        loss = result.loglik - stats.poisson(end).logpmf(counts).sum()
        assert_allclose(2 * loss, 3.841459, rtol=1e-3)


def test_the_steady_state_does_not_set_the_time_scale_but_a_second_time_does():
    late, early = poisson(10, 200), poisson(4, 200, seed=1)
    with pytest.warns(UserWarning, match="do not determine k, d"):
        ms.fit(gene(), ms.Counts({"x": late}), ["k", "d"])
    result = ms.fit(gene(), [ms.Counts({"x": late}), ms.Counts({"x": early}, 2)], ["k", "d"])
    d = -math.log1p(-early.mean() / late.mean()) / 2
    assert_allclose(list(result.parameters.values()), [d * late.mean(), d], rtol=1e-6)


@pytest.mark.parametrize(
    ("model", "exposure"),
    [
        (gene("k * exp(-t)"), 2 * math.exp(-2)),
        (gene(events=[("t >= 1", {"x": 0})]), 1 - math.exp(-1)),
    ],
)
def test_rates_and_events_in_time(model, exposure):
    counts = np.append(poisson(2, 200), 30)  # whose probability is below the solver's error
    result = ms.fit(model, ms.Counts({"x": counts}, 2), "k")
    assert_allclose(result.parameters["k"], counts.mean() / exposure, rtol=1e-6)
    assert_allclose(result.loglik, stats.poisson(counts.mean()).logpmf(counts).sum(), rtol=1e-9)


def test_lifetimes_under_a_rate_that_rises():
    times = np.random.default_rng(0).rayleigh(2, 20).round(1)
    aging = ms.Model(start={"x": 1}, jumps=[({"x": -1}, "k * t")], parameters={"k": 0.3})
    result = ms.fit(aging, times=times, free="k", until="x == 0")
    assert_allclose(result.parameters["k"], 2 / np.mean(times**2), rtol=1e-6)


def test_counts_and_lifetimes_under_different_conditions():
    counts, times = poisson(6, 50), np.random.default_rng(1).exponential(1 / 2, 40)
    sets = [
        ms.Counts({"x": counts}, conditions={"k": "3 * k"}),
        ms.Lifetimes(times, conditions={"d": 0}),
    ]
    result = ms.fit(gene(), sets, "k", until="x == 1")
    exposure, events = 3 * 50 + times.sum(), counts.sum() + 40
    assert_allclose(result.parameters["k"], events / exposure, rtol=1e-7)
    assert_allclose(result.stderr["k"], math.sqrt(events) / exposure, rtol=1e-5)
    assert result.model.parameters["d"] == 1
    copy = pickle.loads(pickle.dumps(result))
    (line,), (bars,) = (ax := copy.plot()).lines, ax.patches
    fitted = stats.poisson(3 * events / exposure).pmf(line.get_xdata())
    assert_allclose(line.get_ydata(), fitted, rtol=1e-5)
    assert_allclose(bars.get_data().values, np.bincount(counts)[counts.min() :] / 50, rtol=1e-14)
    assert copy.plot(data=1).get_ylabel() == "survival"


def test_a_parameter_for_each_strain():
    model, wild, mutant = gene().replace(parameters={"k": 1, "d": 1, "m": 1}), [3, 5], [9, 12]
    sets = [ms.Counts({"x": wild}), ms.Counts({"x": mutant}, conditions={"k": "m"})]
    assert_allclose(list(ms.fit(model, sets, ["k", "m"]).parameters.values()), [4, 10.5], rtol=1e-6)


def test_a_polymer_that_grows_in_proportion_to_concentration():
    def polymer(growth):
        return ms.Polymer(growth=growth, hydrolysis=2)

    times = {c: ms.first_passage(polymer(0.1 * c)).rvs(60, random_state=c) for c in (5, 12)}
    sets = [ms.Lifetimes(t, conditions={"growth": f"{c} * growth"}) for c, t in times.items()]
    direct = optimize.minimize_scalar(
        lambda g: -sum(ms.first_passage(polymer(g * c)).logpdf(t).sum() for c, t in times.items()),
        bounds=(0.01, 0.3),
        options={"xatol": 1e-9},
    )
    assert_allclose(ms.fit(polymer(0.05), sets, "growth").parameters["growth"], direct.x, rtol=1e-5)


def test_filament_lengths_far_beyond_those_of_the_start():
    def chances(hydrolysis):
        return ms.steady_state(ms.Polymer(growth=1, hydrolysis=hydrolysis)).marginal("length")

    lengths = np.searchsorted(chances(1.1).cumsum(), np.random.default_rng(0).random(200))
    result = ms.fit(
        ms.Polymer(growth=1, hydrolysis=2), ms.Counts({"length": lengths}), "hydrolysis"
    )
    direct = optimize.minimize_scalar(
        lambda h: -np.log(chances(h)[lengths]).sum(), bounds=(1.07, 1.13), options={"xatol": 1e-9}
    )
    assert_allclose(result.parameters["hydrolysis"], direct.x, rtol=1e-6)


def test_a_well_beyond_the_kept_truncation_is_not_missed():
    # Unless k is small, most of the probability lies near 300, behind a deep valley.
    model = gene("k * (x < 60) + 300 * (x >= 60)")
    counts, sizes = poisson(5, 30), np.arange(1, 700)

    def loss(k):
        logs = np.append(0, np.log(np.where(sizes <= 60, k, 300) / sizes).cumsum())
        return 30 * np.logaddexp.reduce(logs) - logs[counts].sum()

    direct = optimize.minimize_scalar(loss, bounds=(0.1, 6), options={"xatol": 1e-9})
    result = ms.fit(model, ms.Counts({"x": counts}), "k")
    assert direct.x < 0.8 * counts.mean()
    assert_allclose([result.parameters["k"], result.loglik], [direct.x, -direct.fun], rtol=1e-5)


def test_nor_is_one_that_only_the_end_of_an_interval_feels():
    counts, sizes = [1, 3], np.arange(1, 700)
    result = ms.fit(gene("k * (x < 60) + 253 * (x >= 60)"), ms.Counts({"x": counts}), "k")
    high = result.interval("k")[1]
    logs = np.append(0, np.log(np.where(sizes <= 60, high, 253) / sizes).cumsum())
    assert_allclose(result.parameters["k"], 2, rtol=1e-6)
    assert high < 4.6  # where it would end without the well
    loss = result.loglik - logs[counts].sum() + 2 * np.logaddexp.reduce(logs)
    assert_allclose(2 * loss, 3.841459, rtol=1e-2)


def test_late_entry():
    decay = ms.Model(start={"x": 1}, jumps=[({"x": -1}, "k")], parameters={"k": 1}, until="x == 0")
    times, ages = np.array([2, 3, 5, 6, 9.0]), np.array([1, 1, 4, 2.5, 4])
    result = ms.fit(decay, ms.Lifetimes(times, times == 6, entered=ages), "k")
    assert_allclose(result.parameters["k"], 4 / (times - ages).sum(), rtol=1e-7)
    measured, _, fitted = result.plot().lines
    assert_allclose(measured.get_ydata(), [1, 1 / 2, 1 / 4, 1 / 6, 1 / 6, 0], rtol=1e-14, atol=0)
    assert_allclose(fitted.get_ydata(), np.exp(-0.32 * (fitted.get_xdata() - 1)), rtol=1e-6)


def test_intervals_cover_the_truth_of_snapshots_and_not_that_of_a_wrong_model():
    def pvalue(samples):
        fits = (ms.fit(gene(), ms.Counts({"x": counts}), "k") for counts in samples)
        inside = sum(low < 5 < high for low, high in (result.interval("k") for result in fits))
        return stats.binomtest(int(inside), len(samples), 0.95).pvalue

    rng = np.random.default_rng(0)
    assert pvalue(rng.poisson(5, (30, 40))) > 0.01
    assert pvalue(rng.negative_binomial(0.1, 0.1 / 5.1, (10, 40))) < 1e-4


PAIRS = gene().replace(jumps=[({"x": 2}, "k"), ({"x": -2}, "x")])
SWITCH = gene("k * (x == 0)")
ONE = ms.Counts({"x": [1, 2]})


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ms.Counts([1, 2]), "must map each measured variable"),
        (lambda: ms.Counts({"x": [1, -2]}), "index 1 is -2"),
        (lambda: ms.Counts({"x": [1.5]}), "whole numbers"),
        (lambda: ms.Counts({"x": []}), "flat list"),
        (lambda: ms.Counts({"x": [1], "y": [1, 2]}), "x has 1, y has 2"),
        (lambda: ms.Counts({"x": [1]}, -1), "time"),
        (lambda: ms.Counts({"x": [1]}, conditions={"k": math.nan}), "the condition k"),
        (lambda: ms.Lifetimes([1, 2], entered=[0, 2]), "time 2 is not after the age 2"),
        (lambda: ms.Lifetimes([4, 5, 6], entered=[1, 2]), "2 ages"),
        (lambda: ms.fit(gene(), [3, 0, 7], "k"), "never ends.*give them as Counts"),
        (lambda: ms.fit(gene(), {"x": [3]}, "k"), "give them as Counts"),
        (lambda: ms.fit(gene(), [ONE, [1]], "k"), "must be Lifetimes or Counts"),
        (lambda: ms.fit(gene(), ONE, "k", resolution=5), "to each Lifetimes"),
        (lambda: ms.fit(gene(), ONE, "k", until="x == 3"), "all counts"),
        (lambda: ms.fit(gene(), ms.Counts({"X": [1]}), "k"), "did you mean 'x'"),
        (lambda: ms.fit(gene("k * t"), ONE, "k"), "without a time needs constant rates"),
        (lambda: ms.fit(gene(), ms.Counts({"x": [1]}, conditions={"c": 1}), "k"), "parameter 'c'"),
        (lambda: ms.fit(gene(), ms.Counts({"x": [1]}, conditions={"k": 1}), "k"), "fix it"),
        (lambda: ms.fit(PAIRS, ONE, "k"), "to x = 1, since"),
        (lambda: ms.fit(SWITCH, ONE, "k"), "gives x = 2 no probability"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ms.ModelError, match=message):
        make()


def test_a_condition_reads_the_numbers_that_its_own_set_gives():
    jumps = [({"m": 1}, "k"), ({"m": -1}, "m")]
    model = ms.Model(start={"m": 0}, jumps=jumps, parameters={"k": 1, "dose": 1})
    cells = ms.Counts({"m": [7, 9, 8]}, conditions={"dose": 4, "k": "k * dose"})
    assert ms.fit(model, cells, ["k"]).parameters["k"] == pytest.approx(2, rel=1e-6)
