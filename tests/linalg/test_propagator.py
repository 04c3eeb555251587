"""The three ways of carrying a law forward, each against a dense exponential."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse, special, stats

from mesolve._linalg.chebyshev import Resolvent
from mesolve._linalg.gth import Plan
from mesolve._linalg.squaring import Squares, log_product
from mesolve._linalg.uniformization import Uniformized, ticks

SIZE = 60
START = np.eye(SIZE)[0]


def chain(back):
    rates = sparse.diags_array([np.ones(SIZE - 1), np.full(SIZE - 1, back)], offsets=[1, -1])
    return sparse.csr_array(rates), 0.01 * np.random.default_rng(0).random((SIZE, 2))


def exponential(rates, sinks, time):
    whole = np.zeros((SIZE + 2, SIZE + 2))
    whole[:SIZE] = np.hstack([rates.toarray(), sinks])
    return linalg.expm(time * (whole - np.diag(whole.sum(axis=1))))[0]


@pytest.mark.parametrize("time", [0.01, 3.3, 170])
@pytest.mark.parametrize("layout", [np.arange(SIZE), np.random.default_rng(1).permutation(SIZE)])
def test_uniformization_and_squaring(time, layout):
    rates, sinks = chain(0.3)
    exact, squares = exponential(rates, sinks, time), Squares(rates, sinks)
    offset, states, sunk = squares.logs(START, np.array([time]))
    for found in (
        np.concatenate(Uniformized(rates, sinks, layout).advance(START, time)),
        squares.plain(START, np.array([time]))[0],
        np.exp(np.append(offset + states, sunk)),
    ):
        assert_allclose(found, exact, rtol=1e-11, atol=1e-16)


@pytest.mark.parametrize(("back", "converges"), [(1, True), (1e-3, False)])
def test_the_chebyshev_series_knows_when_drift_defeats_it(back, converges):
    rates, sinks = chain(back)
    states, series = Resolvent(Plan(rates, 1e9), rates, sinks).expand(START, 1.0, 32.0)
    error = np.abs(states - exponential(rates, sinks, 32)[:SIZE]).sum()
    estimate = series.error(np.array([32.0]))[0]
    assert error <= estimate + 1e-14
    assert (estimate < 1e-13) == converges


def test_the_poisson_tail_that_is_left_out_is_negligible():
    for mean in np.geomspace(1e-30, 1e7, 200):
        assert stats.poisson.sf(ticks(mean), mean) < 1e-20


def test_products_of_logarithms_do_not_underflow():
    left, right = -3000 * np.random.default_rng(2).random((2, 6, 6))
    left[0, :3] = right[3:, 0] = -np.inf
    exact = special.logsumexp(left[:, :, None] + right, axis=1)
    assert_allclose(log_product(left, right), exact, rtol=1e-13)
