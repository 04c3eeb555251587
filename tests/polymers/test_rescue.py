"""Rescue, against closed forms, the polymer written out, mpmath, the general path and sampling."""

import math
import pickle

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mesolve as ms
from tests.cli.command import facts, run
from tests.polymers.reference import Box, distance, log_lifetime, polymer

SMALL = polymer(1, 0.5, 0.9, 0, 2, 2, 0.3)
REAL = polymer(89, 44, 45.5, 0, 733, 2, 5)
RANDOM = polymer(1, 0.3, 0.6, 0.5, 3, 3, 0.4)
SHORT = [
    polymer(1, 1, 1.8, 0, 3, 2, 0.5),
    polymer(1, 1, 1.8, 0, 3, 1, 1e-12),
    polymer(0, 1, 1, 0, 1, 3, 0.7),
    polymer(0, 0.5, 1, 0.5, 2, 4, 1),
    polymer(1, 0, 0, 0.8, 6, 1, 0.5),
    polymer(1, 3, 0, 0, 1, 2, 5),
    RANDOM,
]


def close(actual, expected, rtol):
    assert_allclose(actual, expected, rtol=rtol, atol=0)


def transform(model, s):
    """Of the lifetime: the smallest root of a cubic, for each monomer of the nucleus."""
    rates = model.growth, model.unbinding, model.hydrolysis, model.shrinkage, model.rescue
    p, m, h, k, rescue = map(mpmath.mpf, rates)
    capped, bare = p + m + h + s, k + rescue + s
    cubic = [m * bare + h * k, -capped * bare - m * rescue, p * bare + capped * rescue, -p * rescue]
    guess = min(np.roots([complex(c) for c in cubic[::-1]]), key=abs) - 1e-6
    for _ in range(40):
        value = ((cubic[3] * guess + cubic[2]) * guess + cubic[1]) * guess + cubic[0]
        guess -= value / ((3 * cubic[3] * guess + 2 * cubic[2]) * guess + cubic[1])
    return guess**model.nucleus


def critical_rescue(model):
    """Shrinkage over the mean length at the loss of a cap of 1, which Wald's identity gives."""
    box = Box(model.replace(nucleus=1, shrinkage=None, rescue=0), 80, 40)
    return model.shrinkage / (1 + (model.growth - model.unbinding) * box.occupation().sum())


def test_known_values():
    steady = ms.steady_state(SMALL)
    close([steady.mean("length"), steady.mean("cap")], [13.077586, 2.642241], 2e-7)
    close([ms.first_passage(p).mean() for p in (SMALL, REAL)], [10.943396226, 11.201438849], 1e-10)


def test_the_length_law_at_real_scale():
    steady = ms.steady_state(REAL)
    law = steady.marginal("length")
    lengths = np.arange(len(law), dtype=float)
    assert steady.certified
    assert law.min() >= 0
    close(law @ lengths, steady.mean("length"), 1e-10)
    close(law @ lengths**2, steady.mean("length**2"), 1e-9)
    close(steady.probability("cap == 0"), 182 / 278 / 11.201438849, 1e-10)


@pytest.mark.parametrize("model", SHORT)
def test_against_the_polymer_written_out(model):
    box, steady, lifetime = Box(model, 120, 32), ms.steady_state(model), ms.first_passage(model)
    times, (length, cap) = box.occupation(), box.states.T
    law = times / times.sum()
    assert box.distance(law, steady) <= steady.error
    assert distance(np.bincount(length, law), steady.marginal("length")) <= steady.error
    assert distance(np.bincount(cap, law), steady.marginal("cap")) <= steady.error
    close([steady.mean("length"), steady.mean("cap")], law @ box.states, 1e-10)
    close(steady.mean("length**3 * (cap + 1)"), law @ (length**3 * (cap + 1)), 1e-8)
    close(lifetime.mean(), times.sum(), 1e-11)
    close(lifetime.var(), 2 * box.occupation(2).sum() - times.sum() ** 2, 1e-9)
    close(lifetime.moment(3), 6 * box.occupation(3).sum(), 1e-9)
    evolved = ms.evolve(model, 2)[0]
    assert box.distance(box.at(2), evolved) <= evolved.error


@pytest.mark.parametrize("model", [SMALL.replace(rescue=0.8), RANDOM.replace(rescue=1.5)])
def test_a_loose_tolerance_is_still_a_bound(model):
    loose, tight = (ms.steady_state(model, tol=tol) for tol in (1e-2, 1e-10))
    assert 1e-8 < distance(loose.marginal("length"), tight.marginal("length")) <= loose.error
    assert 1e-8 < 1 - loose.probabilities.sum() <= loose.error


@pytest.mark.parametrize(
    "model",
    [
        *SHORT[:5],
        polymer(0, 0, 1, 0, 1, 1, 1e-9),  # all but a pole
        polymer(1, 0, 2, 0, 2, 2, 1),  # critical
        polymer(1, 0, 3, 0, 0.5, 5, 2),  # unbounded, and its density falls faster than shrinkage
        polymer(1, 0.5, 0.5, 0, 2, 2, 1),  # the cap has no drift
        RANDOM.replace(rescue=5),
    ],
)
def test_both_tails_of_the_lifetime(model):
    lifetime, times = ms.first_passage(model), [1e-3, 1, 25]
    exact = log_lifetime(model, times, 22 if model.random_hydrolysis else 50, 85)
    curves = [lifetime.logsf(times), lifetime.logpdf(times), lifetime.logcdf(times)]
    assert_allclose(curves, exact, rtol=0, atol=1e-9)
    levels = lifetime.probability * np.array([1e-6, 0.9])
    close(lifetime.cdf(lifetime.ppf(levels)), levels, 1e-9)


@pytest.mark.parametrize("excess", [-0.4, -1e-10, 1e-10, 1e-3])
def test_the_real_scale_lifetime_on_both_sides_of_critical(excess):
    model = REAL.replace(rescue=733 / 91 * (1 + excess))
    lifetime = ms.first_passage(model)
    with mpmath.workdps(40):
        exact = mpmath.invertlaplace(
            lambda s: (1 - transform(model, s)) / s, 1e4, method="dehoog", degree=14
        )
        never = 1 - transform(model, mpmath.mpf(0)).real
        mean = 2 * 778.5 / (366.5 - 45.5 * mpmath.mpf(model.rescue))
    close(lifetime.sf(1e4), float(exact), 1e-10)
    assert not lifetime.certified
    if excess < 0:
        assert lifetime.probability == 1
        close(lifetime.mean(), float(mean), 1e-14)
        close(lifetime.moment(2), lifetime.var() + lifetime.mean() ** 2, 1e-10)
    else:
        close(lifetime.sf(math.inf), float(never), 1e-10)
        assert lifetime.mean() == lifetime.var() == lifetime.ppf(1 - 1e-13) == math.inf


def test_a_tail_that_underflows():
    # With no growth or unbinding the cubic is a quadratic, (1 + s)(5 + s - f) f = 4, whose
    # discriminant vanishes at the decay rate. A square root there gives a factor t**-1.5.
    decay = -max(np.roots(np.polysub(np.poly([-1, -5, -5]), [16])).real)
    early, late = ms.first_passage(polymer(0, 0, 1, 0, 4, 1, 1)).logpdf([1e6, 2e6])
    assert_allclose(early - late, 1e6 * decay + 1.5 * math.log(2), rtol=0, atol=1e-5)


def test_a_density_that_has_only_absolute_accuracy_says_so():
    lifetime = ms.first_passage(polymer(1, 0, 2, 0, 2, 2, 1))
    with pytest.warns(UserWarning, match="absolutely"):
        assert lifetime.pdf(1e26) < 1e-35
    with pytest.raises(ms.AccuracyError, match="lost in rounding"):
        lifetime.logpdf(1e26)


@pytest.mark.parametrize("model", [SHORT[0], *SHORT[2:5], RANDOM])
def test_the_verdict_turns_exactly_at_the_critical_rescue(model):
    below, above = (model.replace(rescue=critical_rescue(model) * (1 + e)) for e in (-1e-9, 1e-9))
    assert below._process.returns
    assert not above._process.returns
    assert 1e8 < ms.first_passage(below).mean() < math.inf
    assert 1e-11 < 1 - ms.first_passage(above).probability < 1e-7
    for ask in (ms.steady_state, lambda model: ms.gillespie.steady_state(model, seed=1)):
        with pytest.raises(ms.ModelError, match="growth is unbounded"):
            ask(above)
    if model.random_hydrolysis:
        with pytest.raises(ms.AccuracyError, match="so near its critical value"):
            ms.first_passage(below).var()


def test_unbounded_growth_is_refused_with_the_numbers():
    with pytest.raises(ms.ModelError, match=r"adds 91 .* 910 >= shrinkage 733.* below 8\.0549"):
        ms.steady_state(REAL.replace(rescue=10))
    critical = REAL.replace(rescue=733 / 91)
    assert not critical._process.returns
    assert (ms.first_passage(critical).probability, ms.first_passage(critical).mean()) == (
        1,
        np.inf,
    )
    assert not polymer(0, 0, 0, 1, 2, 2, 1)._process.returns  # the new cap is never lost


def test_against_the_general_path():
    for model in (SHORT[0], RANDOM):
        fast, general = (ms.steady_state(model, method=method) for method in ("auto", "sparse"))
        assert distance(fast.marginal("length"), general.marginal("length")) < 1e-10
    for model in (SHORT[0], polymer(1, 0, 2, 0, 2, 2, 3)):
        fast, general = (ms.first_passage(model, method=method) for method in ("auto", "sparse"))
        close(fast.probability, general.probability, 1e-9)
        close(fast.cdf([0.5, 5]), general.cdf([0.5, 5]), 1e-8)


def test_a_condition_on_the_cap_sees_rescue():
    model = SHORT[0]
    first_loss = ms.first_passage(model, "cap == 0")
    assert (first_loss.method, first_loss.mean()) == ("closed form", pytest.approx(2 / 1.8, 1e-14))
    box = Box(model, 120, 3)
    reaches = model.growth * box.occupation()[box.states[:, 1] == 3].sum()
    close(ms.first_passage(model, "cap == 4").probability, reaches, 1e-9)


def test_rescue_acts_on_a_start_with_a_body_even_without_hydrolysis():
    model = polymer(0, 1, 0, 0, 1, 2, 2)
    box = Box(model, 6, 2)
    box.start = 1.0 * (box.states == [4, 0]).all(axis=1)
    assert box.distance(box.at(3), ms.evolve(model, 3, {"length": 4, "cap": 0})[0]) < 1e-11


def test_against_the_sampler():
    times = np.sort(ms.gillespie.first_passage(RANDOM, runs=20_000, seed=1).samples)
    gaps = ms.first_passage(RANDOM).cdf(times[99::200]) - np.arange(100, 20_000, 200) / 20_000
    assert np.abs(gaps).max() < 1.95 / math.sqrt(20_000)  # Kolmogorov's 0.1% point


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: ms.Polymer(growth=1, rescue=1), "rescue 1 needs shrinkage"),
        (lambda: SMALL.replace(rescue=-1), "rescue must be"),
        (lambda: ms.material_age(SMALL), "material_age cannot take rescue"),
        (lambda: ms.quasi_stationary(SMALL), "quasi_stationary cannot take rescue"),
        (lambda: ms.Pool.tuned(SMALL, total=100, polymerized=0.5), "pool cannot take rescue"),
        (lambda: ms.theory.FokkerPlanck(SMALL), "cannot take shrinkage or rescue"),
        (lambda: ms.fit(SMALL.replace(shrinkage=None, rescue=0), [1, 2], "rescue"), "shrinkage"),
    ],
)
def test_what_cannot_take_rescue_says_so(ask, message):
    with pytest.raises(ms.ModelError, match=message):
        ask()


def test_files_flags_and_sweeps(tmp_path):
    flags = "--growth 1 --unbinding 0.5 --hydrolysis 0.9 --shrinkage 2"
    close(facts(f"steady {flags} --rescue 0.3")["mean_lifetime"], 10.943396226, 1e-10)
    assert facts(f"lifetime {flags} --rescue 3")["probability"] < 0.34
    for line in ("reorganize", "steady --total 100", "simulate --total 100"):
        refused = run(f"{line} {flags} --rescue 0.3")
        assert refused.code
        assert "pool cannot take rescue" in refused.err
    path = tmp_path / "model.toml"
    path.write_text("format = 1\ngrowth = 0\nhydrolysis = 1\nshrinkage = 9\nrescue = 5")
    assert ms.load(path) == polymer(0, 0, 1, 0, 9, 2, 5)
    swept = ms.sweep(ms.first_passage, SMALL, {"rescue": [0, 0.3]})
    close([result.mean() for result in swept], [7.25, 10.943396226], 1e-10)


def test_a_pickle_from_before_the_field_has_no_rescue():
    old = polymer(1, 0.5, 0.9, 0, 2)
    del old.__dict__["rescue"]
    loaded = pickle.loads(pickle.dumps(old))
    assert loaded == SMALL.replace(rescue=0)
    close(ms.first_passage(loaded).mean(), 7.25, 1e-14)
