import math
import pickle

import numpy as np
import pytest
from scipy import stats

import mesolve as ms

POLYMER = ms.Polymer(growth=1, unbinding=0.5, hydrolysis=0.9)
DECAY = ms.first_passage(ms.Polymer(growth=0, unbinding=1, nucleus=1))
GEOMETRIC = ms.steady_state(ms.Polymer(growth=0.8, unbinding=1, nucleus=1))  # on 1, 2, ...
COIN = ms.Model.from_matrix([[0, 1], [999, 0]])


def fork(chance):
    """An exponential time of mean 1, with this chance; otherwise never."""
    model = ms.Model.from_matrix([[0, chance, 1 - chance], [0, 0, 0], [0, 0, 0]])
    return ms.first_passage(model, "state == 1")


def forked(rng, size, chance, scale=1):
    return np.where(rng.random(size) < chance, rng.exponential(scale, size), np.inf)


@pytest.mark.parametrize("size", [30, 20_000])
def test_times_get_scipys_kolmogorov_smirnov_test(size):
    times = np.random.default_rng(1).exponential(size=size)
    ours, theirs = ms.compare(DECAY, times), stats.kstest(times, "expon")
    assert ours.distance == pytest.approx(theirs.statistic, rel=0, abs=1e-9)
    assert ours.pvalue == pytest.approx(theirs.pvalue, rel=1e-6)


@pytest.mark.parametrize("kind", ["times", "times that may be inf", "counts", "few counts"])
def test_p_values_are_uniform_under_the_true_model(kind):
    rng = np.random.default_rng(1)
    exact, draw, variable = {
        "times": (lambda: DECAY, lambda: rng.exponential(size=100), None),
        # With fewer, the binomial test's steps would show: it errs on the side of large p.
        "times that may be inf": (lambda: fork(0.2), lambda: forked(rng, 20_000, 0.2), None),
        "counts": (lambda: GEOMETRIC, lambda: rng.geometric(0.2, 5000), "length"),
        "few counts": (lambda: GEOMETRIC, lambda: rng.geometric(0.2, 100), "length"),
    }[kind]
    law = exact()
    pvalues = [ms.compare(law, draw(), variable).pvalue for _ in range(200)]
    assert stats.kstest(pvalues, "uniform").pvalue > 0.01


@pytest.mark.parametrize(("factor", "agrees"), [(1, True), (1.03, False)])
def test_a_rate_three_percent_off_is_rejected(factor, agrees):
    simulated = POLYMER.replace(hydrolysis=0.9 * factor)
    lifetimes = ms.gillespie.first_passage(simulated, runs=200_000, seed=1)
    states = ms.gillespie.evolve(simulated, [5], runs=400_000, seed=1)
    for result in (
        ms.compare(ms.first_passage(POLYMER), lifetimes),
        ms.compare(ms.evolve(POLYMER, [5])[0], states, "length"),
    ):
        assert result.pvalue > 0.01 if agrees else result.pvalue < 1e-4


def test_rare_arrivals_are_tested_for_their_number_and_their_times():
    rng, law = np.random.default_rng(1), fork(0.01)
    assert ms.compare(law, forked(rng, 50_000, 0.01)).pvalue > 0.01
    assert ms.compare(law, forked(rng, 50_000, 0.013)).pvalue < 1e-4
    assert ms.compare(law, forked(rng, 50_000, 0.01, scale=1.5)).pvalue < 1e-4


def atom(chance):
    """No wait with the chance 0.3; otherwise an exponential one, or never."""
    later = (chance - 0.3) / 0.7
    model = ms.Model.from_matrix([[0, later, 1 - later], [0, 0, 0], [0, 0, 0]])
    return ms.first_passage(model, "state == 1", start={"state": [0.7, 0.3]})


@pytest.mark.parametrize("chance", [0.3, 0.8, 1])
def test_an_atom_at_zero_is_tested_beside_the_rest(chance):
    rng, exact = np.random.default_rng(2), atom(chance)

    def compared(atom=0.3, chance=chance, scale=1):
        later = forked(rng, 5000, (chance - atom) / (1 - atom), scale)
        return ms.compare(exact, np.where(rng.random(5000) < atom, 0, later))

    results = [compared() for _ in range(60)]
    assert stats.kstest([result.pvalue for result in results], "uniform").pvalue > 0.01
    assert max(result.distance for result in results) < 2.5 / math.sqrt(5000)
    assert compared(atom=0.25).pvalue < 1e-6
    assert compared(atom=0.1).distance == pytest.approx(0.2, abs=0.02)
    assert compared(chance=0.72).pvalue < 1e-6
    assert chance == 0.3 or compared(scale=1.3).pvalue < 1e-6


def test_a_rare_state_keeps_a_cell_of_its_own():
    law = ms.steady_state(COIN)
    assert ms.compare(law, np.arange(100_000) < 100).pvalue > 0.99
    assert ms.compare(law, np.arange(100_000) < 150).pvalue < 1e-4
    with pytest.raises(ms.ModelError, match="too few"):
        ms.compare(law, np.zeros(1000))


@pytest.mark.parametrize("value", [-1, 0, 1e18])
def test_one_impossible_count_rejects(value):
    counts = np.random.default_rng(1).geometric(0.2, 1000)
    assert ms.compare(GEOMETRIC, counts, "length").pvalue > 0.01
    assert ms.compare(GEOMETRIC, [*counts, value], "length").pvalue < 1e-6


@pytest.mark.parametrize("value", [-1, -math.inf, math.inf])
def test_one_impossible_time_rejects(value):
    assert ms.compare(DECAY, [*np.random.default_rng(1).exponential(size=99), value]).pvalue == 0


def test_certain_outcomes():
    start = ms.evolve(POLYMER, [0])[0]
    for law, right, variable in [
        (start, 2, "cap"),
        (ms.first_passage(COIN, "state == 0"), 0, None),
        (ms.first_passage(COIN, "state == 7"), math.inf, None),
    ]:
        agreed = ms.compare(law, [right] * 20, variable)
        assert (agreed.pvalue, agreed.distance) == (1, 0)
        assert ms.compare(law, [right] * 19 + [1], variable).pvalue < 1e-6
        assert agreed.plot().get_title() == "p = 1"


@pytest.mark.parametrize(
    ("exact", "samples", "variable", "message"),
    [
        (DECAY, [1.0] * 9, None, "10 samples or more"),
        (DECAY, [math.nan] * 20, None, "nan"),
        (DECAY, np.ones((20, 2)), None, "shape"),
        (DECAY, "times", None, "numbers"),
        (DECAY, [1.0] * 20, "length", "no variable"),
        (DECAY, {"x": [1] * 20}, None, "with times"),
        (GEOMETRIC, [1.5] * 20, "length", "whole numbers, not 1.5"),
        (GEOMETRIC, [math.inf] * 20, "length", "whole numbers"),
        (GEOMETRIC, [1] * 20, None, "which variable"),
        (GEOMETRIC, [1] * 20, "lenght", "did you mean"),
        (GEOMETRIC, GEOMETRIC, "length", "no independent samples"),
        (POLYMER, [1] * 20, None, "not Polymer"),
    ],
)
def test_what_cannot_be_tested_is_refused(exact, samples, variable, message):
    with pytest.raises(ms.ModelError, match=message):
        ms.compare(exact, samples, variable)


def test_samples_at_several_times_are_refused():
    with pytest.raises(ms.ModelError, match="pick the survivors"):
        ms.compare(GEOMETRIC, ms.gillespie.evolve(POLYMER, [1, 2], runs=20), "cap")


def test_a_comparison_pickles_and_draws_both():
    result = ms.compare(DECAY, np.random.default_rng(1).exponential(size=500))
    exact, sampled = pickle.loads(pickle.dumps(result)).plot().lines
    np.testing.assert_allclose(exact.get_ydata(), np.exp(-exact.get_xdata()), rtol=1e-6, atol=0)
    assert abs(exact.get_ydata() - sampled.get_ydata()).max() <= result.distance + 1e-9
