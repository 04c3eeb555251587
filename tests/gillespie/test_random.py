import numba
import numpy as np
from scipy import stats

from mesolve.gillespie import _random


@numba.njit
def exponentials(stream, size):
    return np.array([_random.exponential(stream) for _ in range(size)])


@numba.njit
def first_draws(key, runs):
    stream, draws = np.zeros(4, np.uint64), np.empty(runs)
    for run in range(runs):
        _random.begin(stream, key, run)
        draws[run] = _random.uniform(stream)
    return draws


def test_the_words_are_those_of_numpys_sfc64():
    generator = _random.generator_of(seed=3, run=5)
    stream = _random.stream_of(generator)
    ours = [_random.bits(stream) for _ in range(100)]
    assert ours == generator.bit_generator.random_raw(100).tolist()


def test_the_ziggurat_closes_with_a_top_layer_of_the_same_area():
    areas = _random._WIDTH[1:-1] * np.diff(_random._HEIGHT[1:])
    np.testing.assert_allclose(areas, _random._WIDTH[0] * _random._HEIGHT[1], rtol=1e-9, atol=0)


def test_exponentials_are_right_in_the_wedges_and_the_tail():
    draws = exponentials(_random.stream_of(_random.generator_of(1, 0)), 5_000_000)
    edges = np.r_[np.linspace(0, 7, 500), 7.7, 8.5, 10, 12, np.inf]
    expected = -len(draws) * np.diff(np.exp(-edges))
    assert stats.chisquare(np.histogram(draws, edges)[0], expected).pvalue > 0.001


def test_neighbouring_runs_and_seeds_are_independent():
    one, other = (first_draws(_random.key_of(seed), 200_000) for seed in (1, 2))
    for pair in ((one[::2], one[1::2]), (one, other)):
        cells = np.histogram2d(*pair, bins=30, range=[(0, 1)] * 2)[0]
        assert stats.chisquare(cells.ravel()).pvalue > 0.001
