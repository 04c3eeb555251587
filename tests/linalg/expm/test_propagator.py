"""Ways of carrying a distribution forward, each against a dense exponential."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse, special, stats

from mesolve._linalg import team
from mesolve._linalg.expm.laguerre import DRIFTING, STIFF, Resolvent
from mesolve._linalg.expm.poisson import ticks
from mesolve._linalg.expm.squaring import Squares, log_product
from mesolve._linalg.expm.uniformization import Uniformized
from mesolve._linalg.solve.krylov import Krylov
from mesolve._linalg.solve.plan import Levels, Plan
from mesolve._support.budget import Budget
from tests.linalg.solve.test_factor import lattice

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
    rates = rates[layout][:, layout]
    exact, squares = exponential(rates, sinks, time), Squares(rates, sinks)
    offset, states, sunk = squares.logs(START, np.array([time]))
    for found in (
        np.concatenate(Uniformized(rates, sinks).advance(START, time, 1e-30)),
        squares.plain(START, np.array([time]))[0],
        np.exp(np.append(offset + states, sunk)),
    ):
        assert_allclose(found, exact, rtol=1e-11, atol=1e-16)


@pytest.mark.parametrize("scheme", [STIFF, DRIFTING])
@pytest.mark.parametrize(("span", "converges"), [(100, True), (3e3, False), (1e5, False)])
def test_the_laguerre_series_knows_when_drift_defeats_it(scheme, span, converges):
    # On a ring, the slowest wave outlives thousands of turns.
    size = 1000
    rates = sparse.csr_array(sparse.eye_array(size, k=1) + sparse.eye_array(size, k=1 - size))
    waves = np.expm1(-2j * np.pi * np.arange(size) / size)
    start, exact = (np.fft.ifft(np.exp(time * waves)).real for time in (3000, 3000 + span))
    resolvent = Resolvent(Plan(Levels(rates), 1e9), rates, np.zeros((size, 1)))
    states, estimate, _ = resolvent.expand(start, span, scheme)
    assert (estimate < 1e-11) == converges
    assert not converges or np.abs(states - exact).sum() <= estimate + 1e-12


def test_two_threads_give_the_answer_of_one(monkeypatch):
    rates, found = lattice(40, 3, twist=1), []
    size = rates.shape[0]
    for spare in (False, True):
        monkeypatch.setattr(team, "_spare_core", lambda spare=spare: spare)
        start, exit = np.eye(1, size)[0], np.full(size, 0.01)
        later = Uniformized(rates, exit[:, None]).advance(start, 20, 1e-20)[0]
        spent = Krylov(rates, rates.sum(axis=1) + exit, Budget()).solve(start, True, 1e-10)
        found.append([later, spent])
    assert np.array_equal(*found)
    assert_allclose(np.sum(found[0], axis=1), [np.exp(-0.2), 100], rtol=1e-8)


def test_the_poisson_tail_that_is_left_out_is_negligible():
    for mean in np.geomspace(1e-30, 1e7, 200):
        assert stats.poisson.sf(ticks(mean), mean) < 1e-20


def test_products_of_logarithms_do_not_underflow():
    left, right = -3000 * np.random.default_rng(2).random((2, 6, 6))
    left[0, :3] = right[3:, 0] = -np.inf
    exact = special.logsumexp(left[:, :, None] + right, axis=1)
    assert_allclose(log_product(left, right), exact, rtol=1e-13)
