from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import mesolve as ms
from mesolve import gillespie
from tests.gillespie.test_runs import POLYMER, counter
from tests.gillespie.test_sizes import MIXED

DECAY = counter(0, "1 * x")


def test_decay_keeps_a_poisson_start_poisson():
    counts = gillespie.evolve(DECAY, [1], {"x": stats.poisson(9)}, seed=1).samples["x"][:, 0]
    for mean, agrees in [(9 / np.e, True), (9.5 / np.e, False)]:
        pvalue = ms.compare(ms.evolve(DECAY, [0], {"x": stats.poisson(mean)})[0], counts).pvalue
        assert pvalue > 1e-3 if agrees else pvalue < 1e-6


def test_a_start_at_the_target_takes_no_time():
    times = gillespie.first_passage(
        DECAY.replace(until="x < 1"), start={"x": [0.3, 0, 0.7]}, seed=1
    ).samples
    assert stats.binomtest(np.sum(times == 0), len(times), 0.3).pvalue > 1e-3
    assert stats.kstest(times[times > 0], lambda t: np.expm1(-t) ** 2).pvalue > 1e-3
    assert stats.kstest(times[times > 0], "expon").pvalue < 1e-6


def test_an_earlier_mass_carries_over_but_only_survivors_are_timed():
    earlier, later = ms.evolve(POLYMER, [3, 5])
    runs = gillespie.evolve(POLYMER, [0, 2], earlier, runs=20_000, seed=1)
    for alive, exact in zip(runs.alive.T, (earlier, later), strict=True):
        assert stats.binomtest(alive.sum(), 20_000, exact.mass).pvalue > 1e-3
    assert (runs.samples["cap"][~runs.alive[:, 0]] == -1).all()
    lengths = runs.samples["length"][runs.alive[:, 1], 1]
    assert ms.compare(later, lengths, "length").pvalue > 1e-3
    assert ms.compare(earlier, lengths, "length").pvalue < 1e-6

    times = gillespie.first_passage(POLYMER, start=earlier, runs=5000, seed=1).samples
    lifetime = ms.first_passage(POLYMER)
    assert stats.kstest(times, lambda t: 1 - lifetime.sf(3 + t) / earlier.mass).pvalue > 1e-3
    assert ms.compare(lifetime, times).pvalue < 1e-6


def test_a_start_without_survivors():
    ended = ms.evolve(POLYMER, [0], {"cap": 0})[0]
    assert not gillespie.evolve(POLYMER, [0, 1], ended, runs=5).alive.any()
    with pytest.raises(ms.ModelError, match="no survivors"):
        gillespie.first_passage(POLYMER, start=ended)


def test_a_runs_start_depends_only_on_the_seed_and_its_number():
    start = {"x": stats.poisson(9)}
    many = gillespie.evolve(DECAY, [0, 1], start, runs=300, seed=4).samples["x"]
    with ThreadPoolExecutor(2) as executor:
        few = gillespie.evolve(DECAY, [0, 1], start, runs=200, seed=4, executor=executor)
    assert (few.samples["x"] == many[:200]).all()
    assert (gillespie.evolve(DECAY, [0, 1], start, runs=300, seed=5).samples["x"] != many).any()


def test_events_on_the_state_do_not_fire_again_after_an_earlier_result():
    system, earlier = MIXED.replace(top=20, dose=0), ms.evolve(DECAY, [0], {"x": 30})[0]
    for start, value in [({"x": 30}, (30 + 7) // 2), (earlier, 30 + 7)]:
        assert (gillespie.evolve(system, [0], start, runs=3).samples["x"] == value).all()


def test_the_state_on_arrival():
    top = gillespie.first_passage(ms.Polymer(growth=1, unbinding=1), "length == 10", seed=1)
    assert top.final["cap"].tolist() == [10] * np.isfinite(top.samples).sum()
    # Without growth, each monomer of the cap either leaves or stays behind, hydrolysed.
    washed = POLYMER.replace(growth=0, nucleus=12)
    lengths = gillespie.first_passage(washed, seed=1).final["length"]
    assert stats.binomtest(lengths.sum(), 120_000, 0.9 / 1.4).pvalue > 1e-3
    assert stats.binomtest(lengths.sum(), 120_000, 0.9 / 1.36).pvalue < 1e-6
    assert (gillespie.evolve(washed, [1e3], seed=1).samples["length"][:, 0] == lengths).all()
