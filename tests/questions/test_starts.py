import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mesolve as ms
from tests.chains.helpers import counter, distance, gene


def test_thinning_keeps_a_poisson_start_poisson():
    law = ms.evolve(counter(0, "x"), [1], start={"x": stats.poisson(300)})[0]
    assert distance(law.marginal("x"), stats.poisson(300 / np.e)) <= law.error + 1e-12


def test_variables_are_independent_and_a_rare_count_keeps_its_mean():
    law = ms.evolve(gene(), [0], start={"g": np.array([0.25, 0.75]), "x": stats.nbinom(2, 0.1)})[0]
    assert_allclose(law.mean("g * x"), 0.75 * 18, rtol=1e-10, atol=0)
    rare = ms.evolve(counter(0, "x"), [1], start={"x": stats.poisson(1e-40)})
    assert_allclose(rare.mean("x"), 1e-40 / np.e, rtol=1e-10, atol=0)


@pytest.mark.parametrize(
    "given",
    [[3, 1], [1.5, -0.5], [[1.0]], [], 1.5, stats.norm(), stats.poisson, stats.skellam(1, 2)],
)
def test_what_is_no_distribution_of_a_count_is_refused(given):
    with pytest.raises(ms.ModelError, match="the start of x"):
        ms.first_passage(counter(0, "x"), "x == 0", start={"x": given})


def test_a_tail_too_long_to_list():
    with pytest.raises(ms.TooLargeError, match="the start of x"):
        ms.evolve(counter(0, "x"), [1], start={"x": stats.geom(1e-9)}, max_memory=1e6)


@pytest.mark.parametrize("earlier", [False, True])
def test_answers_about_few_runs_come_from_the_far_tail_of_the_start(earlier):
    start = ms.evolve(counter(4), [1])[0] if earlier else {"x": stats.poisson(4)}
    counts, chances = np.arange(200), stats.poisson(4).pmf(np.arange(200))
    falling = counter(0, "x > 0", until="x == 0")
    alive = chances @ stats.poisson(300).cdf(counts - 1)
    hazard = chances @ stats.poisson(300).pmf(counts - 1) / alive
    assert_allclose(ms.evolve(falling, [300], start).survival, alive, rtol=1e-9, atol=0)
    assert_allclose(ms.first_passage(falling, start=start).hazard(300), hazard, rtol=1e-9, atol=0)
    risky = ms.Model(start={"x": 0}, jumps=[({"x": 1}, 0.02), ({"x": "-x"}, 0.98)], until="x == 0")
    steps = (60 - counts).clip(0)
    arriving = chances * 0.02**steps * (counts > 0)
    mean = ms.first_passage(risky, "x >= 60", start).given_arrival().mean()
    assert_allclose(mean, arriving @ steps / arriving.sum(), rtol=1e-9, atol=0)


def test_a_start_that_cannot_be_solved_again_says_so():
    polymer = ms.Polymer(growth=1, unbinding=4)
    washed = ms.evolve(polymer.replace(growth=0), [40], ms.quasi_stationary(polymer))
    with pytest.warns(UserWarning, match="what the start left out"):
        washed.mean("length")
