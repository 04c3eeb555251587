import numpy as np
import pytest
from scipy import stats

import mesolve as ms
from mesolve import gillespie

POLYMER = ms.Polymer(growth=1, unbinding=0.5, hydrolysis=0.9)


def queue(up, down, start=0):
    return ms.Model(start={"x": start}, jumps=[({"x": 1}, up), ({"x": -1}, down)])


def test_a_polymers_population():
    steady = gillespie.steady_state(POLYMER, events=4e6, seed=1)
    for name, exact in {"length": 10.75, "cap": 4, "lifetime": 5}.items():
        assert abs(steady.mean(name) - exact) < 4 * steady.stderr(name) < 0.03 * exact
    lengths = steady.marginal("length")
    assert lengths[0] == 0
    assert lengths.sum() == pytest.approx(1, rel=1e-12)
    np.testing.assert_allclose(lengths[[2, 10]], [0.14931038, 0.03361863], rtol=0.02, atol=0)


@pytest.mark.parametrize(
    ("model", "name", "exact"),
    [(POLYMER, "length", 10.75), (queue(2, "0.1 * x", start=3000), "x", 20)],
)
def test_errors_are_honest_and_the_start_leaves_no_bias(model, name, exact):
    results = [gillespie.steady_state(model, events=2e5, seed=seed) for seed in range(80)]
    scores = np.array([(r.mean(name) - exact) / r.stderr(name) for r in results])
    assert abs(scores.mean()) < 0.45
    assert 0.75 < scores.std() < 1.35


def test_states_count_for_their_time_not_their_visits():
    steady = gillespie.steady_state(ms.Model.from_matrix([[0, 1], [99, 0]]), events=1e6, seed=1)
    np.testing.assert_allclose(steady.marginal("state"), [0.99, 0.01], rtol=0.01, atol=0)


def test_closed_classes_count_by_their_chance_not_their_speed():
    rates = np.zeros((5, 5))
    rates[0, [1, 3]], rates[[1, 2], [2, 1]], rates[[3, 4], [4, 3]] = 1, 1e3, 1e-3
    law = gillespie.steady_state(ms.Model.from_matrix(rates), events=1e5, seed=1).marginal("state")
    assert stats.binomtest(round(32 * law[1:3].sum()), 32).pvalue > 0.001


def test_a_model_that_gets_stuck_stays_there():
    steady = gillespie.steady_state(queue(0, "1 * x", start=50), seed=1)
    assert steady.marginal("x").tolist() == [1]


def test_a_distant_start_gets_a_longer_warm_up():
    steady = gillespie.steady_state(queue(1, "0.1 * x", start=100_000), events=1e5, seed=1)
    assert abs(steady.mean("x") - 10) < 4 * steady.stderr("x") < 0.2


def test_large_counts_need_no_large_histogram():
    pinned = queue("1 * (x < 1e12 + 1)", "1 * (x > 1e12)", start=10**12)
    steady = gillespie.steady_state(pinned, events=1e5, seed=1)
    assert steady.mean("x") - 1e12 == pytest.approx(0.5, abs=0.01)
    with pytest.raises(ms.TooLargeError, match="its mean can be had"):
        steady.marginal("x")


@pytest.mark.parametrize(
    ("model", "error", "message"),
    [
        (POLYMER.replace(growth=2), ms.ModelError, "no steady state"),
        (queue("1 * (x < 9)", "1 * (x > 9)").replace(until="x == 0"), ms.ModelError, "already"),
        (queue("1 * (x < 9)", "1 * (x > 9)").replace(until="x == 20"), ms.ModelError, "stuck"),
        (
            queue("1 * (x < 9)", "1 * (x > 0)").replace(until="x == 20"),
            ms.TooLargeError,
            "max_events",
        ),
        (queue("1 * (x < 1e9)", "1 * (x > 0)"), ms.AccuracyError, "not settled"),
        (queue("1 * (x < 1e9)", "0.5 * (x > 0)"), ms.MesolveError, "steady state"),
        (queue(1, "-1 * x"), ms.ModelError, "jump 2"),
    ],
)
def test_what_has_no_average_is_refused(model, error, message):
    with pytest.raises(error, match=message):
        gillespie.steady_state(model, events=1e5, seed=1, max_events=5e6, max_memory=1e8)
