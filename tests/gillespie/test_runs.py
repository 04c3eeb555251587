import math
import pickle

import numpy as np
import pytest
from scipy import stats

import mesolve as ms
from mesolve import gillespie
from mesolve._models.expression import OPERATIONS, Expression
from mesolve._models.jumps import Jump
from mesolve._models.process import Process
from mesolve.gillespie import _compile, _source

POLYMER = ms.Polymer(growth=1, unbinding=0.5, hydrolysis=0.9)
FORK = ms.Model.from_matrix([[0, 1, 3], [0, 0, 0], [0, 0, 0]])


def counter(up, down, start=0, until="x < 0"):
    return ms.Model(start={"x": start}, jumps=[({"x": 1}, up), ({"x": -1}, down)], until=until)


def ratio(a, b, c, d, down=0):
    """One structure, and so one compilation, for several rates that misbehave."""
    return counter(f"({a} - {b} * x) / ({c} + {d} * x)", f"{down} + 0 * x")


@pytest.mark.parametrize(
    ("polymer", "mean"),
    [
        (POLYMER, 5),
        (POLYMER.replace(shrinkage=2), 7.25),
        (ms.Polymer(growth=1, hydrolysis=0.8, random_hydrolysis=0.08), 5.2586030917),
    ],
)
def test_mean_lifetimes(polymer, mean):
    result = gillespie.first_passage(polymer, runs=200_000, seed=1)
    assert abs(result.time - mean) < 4 * result.stderr < 0.03 * mean


def test_steps_in_a_row_take_a_gamma_time():
    result = gillespie.first_passage(counter(2, "0 * x", until="x == 7"), runs=20_000, seed=1)
    assert stats.kstest(result.samples, stats.gamma(7, scale=0.5).cdf).pvalue > 0.001
    assert result.events == 7 * 20_000


def test_immigration_and_death_stay_poisson():
    result = gillespie.evolve(counter(10, "0.1 * x"), [5, 0, 5, 1], runs=20_000, seed=1)
    counts, means = result.samples["x"], 100 * -np.expm1(-0.1 * result.times)
    assert result.alive.all()
    assert (counts[:, 0] == counts[:, 2]).all()
    assert (abs(counts.mean(axis=0) - means) <= 4 * np.sqrt(means / 20_000)).all()
    np.testing.assert_allclose(counts.var(axis=0), means, rtol=0.04, atol=0)


def test_an_end_that_comes_first_means_never():
    result = gillespie.first_passage(ms.Polymer(growth=1, unbinding=1), "length == 10", seed=1)
    assert stats.binomtest(np.isfinite(result.samples).sum(), 10_000, 0.2).pvalue > 0.001
    assert result.time == result.stderr == math.inf
    assert "never" in repr(result)


def test_a_stuck_run_never_arrives_but_stays_alive():
    samples = gillespie.first_passage(FORK, "state == 1", seed=1).samples
    assert stats.binomtest(np.isfinite(samples).sum(), 10_000, 0.25).pvalue > 0.001
    assert stats.kstest(4 * samples[np.isfinite(samples)], "expon").pvalue > 0.001
    assert gillespie.evolve(FORK, [1e300], runs=10, seed=1).alive.all()


def test_a_start_that_has_arrived_takes_no_time():
    assert not gillespie.first_passage(FORK, "state == 0", runs=5).samples.any()


def test_a_seed_gives_the_same_runs_to_every_question_and_grid():
    lifetimes = gillespie.first_passage(POLYMER, runs=500, seed=7).samples
    fine = gillespie.evolve(POLYMER, np.arange(20), runs=500, seed=7)
    coarse = gillespie.evolve(POLYMER, [4], runs=90, seed=7)
    assert (fine.alive == (lifetimes[:, None] > fine.times)).all()
    assert (coarse.samples["length"][:, 0] == fine.samples["length"][:90, 4]).all()
    assert not fine.samples["cap"][~fine.alive].any()


def test_pauses_do_not_change_the_runs(monkeypatch):
    whole = gillespie.evolve(POLYMER, [1, 9], runs=200, seed=1)
    monkeypatch.setattr(_source, "CHUNK", 1)
    paused = gillespie.evolve(POLYMER, [1, 9], runs=200, seed=1)
    assert (whole.samples["length"] == paused.samples["length"]).all()
    assert whole.events == paused.events


def test_a_drawn_seed_is_reported():
    one, other = (gillespie.first_passage(POLYMER, runs=5) for _ in range(2))
    assert one.seed != other.seed
    assert (gillespie.first_passage(POLYMER, runs=5, seed=one.seed).samples == one.samples).all()


def test_every_operation_has_the_meaning_that_numpy_gives_it():
    x, y = Expression("name", name="x"), Expression("name", name="y")
    trees = [
        Expression(op, (x, y)[: getattr(function, "nin", 2)]) for op, function in OPERATIONS.items()
    ] + [Expression("**", (x, Expression("number", number=3.0)))]  # fmt: skip
    jumps = tuple(Jump((1, 0), tree, "") for tree in trees)
    program = _source.translate(Process(("x", "y"), (0, 0), jumps, {}))
    # Keep each rate, where the kernel keeps their running sum.
    probe = _compile.specialize(_rates, program.source.replace("total +=", "total ="))
    values = [-2.5, -1.0, 0.0, 0.1, 1.0, 3.0, math.inf, math.nan]
    for a in values:
        for b in values:
            got = np.empty(len(trees))
            probe(np.array([a, b]), program.arrays[0], got)
            wanted = [tree.evaluate({"x": a, "y": b}) for tree in trees]
            np.testing.assert_allclose(got, wanted, rtol=1e-15, atol=0, err_msg=f"{a}, {b}")


rates = ARRIVED = _fire_jump = None  # for the generated source


def _rates(x, p, out):
    rates(x, p, None, out, 0.0)


def test_a_rate_that_rounds_to_zero_is_not_fused_into_a_negative_one():
    model = ratio(1, 0.1, 1, 0)
    assert (gillespie.evolve(model, [1e4], runs=5, seed=1).samples["x"] == 10).all()


def test_names_and_numbers_do_not_reach_the_source():
    odd = ms.Model(
        start={"lambda": 3},
        jumps=[({"lambda": 2}, "exp(μ)"), ({"lambda": -1}, "np * lambda")],
        parameters={"μ": 1, "np": 2},
        until="lambda < 1",
    )
    assert _source.translate(odd._process).source == _source.translate(
        counter(10, "0.1 * x")._process
    ).source  # fmt: skip


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (ratio(0, 0, 1, 0, down=3).replace(start={"x": 2}), r"jump 2 .* x negative at x = 0"),
        (ratio(2.5, 1, 1, 0), r"jump 1 .* has the rate -0.5 at x = 3"),
        (ratio(1, 0, 0, 1), r"jump 1 .* has the rate inf at x = 0"),
        (ratio(0, -1, 0, 1), r"jump 1 .* has the rate nan at x = 0"),
    ],
)
def test_invalid_jumps_are_named(model, message):
    with pytest.raises(ms.ModelError, match=message):
        gillespie.evolve(model, [100], runs=3, seed=1)


def test_counts_beyond_double_precision_are_refused():
    model = ms.Model(start={"x": 0}, jumps=[({"x": 2**52}, 1), ({"x": -1}, "0 * x")], until="x < 0")
    with pytest.raises(ms.TooLargeError, match="double precision"):
        gillespie.evolve(model, [100], runs=1, seed=1)


def test_the_event_limit_is_exact_and_stops_all_runs():
    steps = counter(2, "0 * x", until="x == 7")
    assert gillespie.first_passage(steps, runs=3, max_events=7).events == 21
    with pytest.raises(ms.TooLargeError, match=r"max_events=6, .* x = 6"):
        gillespie.first_passage(steps, runs=3, max_events=6)
    # A million escaping runs would take hours if each had to reach the limit.
    with pytest.raises(ms.TooLargeError, match="may never end"):
        gillespie.first_passage(POLYMER.replace(growth=3), runs=1e6, seed=1, max_events=1e6)


@pytest.mark.parametrize(
    "bad",
    [{"runs": 0}, {"runs": 2.5}, {"seed": -1}, {"seed": 1.5}, {"max_events": 0}, {"executor": 4}],
)
def test_bad_arguments_are_named(bad):
    with pytest.raises(ms.ModelError, match=next(iter(bad))):
        gillespie.first_passage(POLYMER, **bad)


def test_samples_beyond_memory_are_refused():
    with pytest.raises(ms.TooLargeError, match="max_memory"):
        gillespie.evolve(POLYMER, np.arange(1000), runs=1e9)


def test_results_pickle_and_plot():
    for result in (
        gillespie.first_passage(POLYMER, runs=50, seed=1),
        gillespie.first_passage(FORK, "state == 5", runs=5, seed=1),
        gillespie.evolve(POLYMER, [0, 1, 1e6], runs=50, seed=1),
        gillespie.steady_state(POLYMER, events=1000, seed=1),
    ):
        copy = pickle.loads(pickle.dumps(result))
        assert repr(copy) == repr(result)
        assert copy.plot().lines
