"""Sweeps in many small tiles, on one thread and on two, against SciPy's exponential."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import expm_multiply

from mesolve._linalg import team
from mesolve._linalg.expm import faber, slices, sweep
from mesolve._linalg.expm.uniformization import Uniformized
from mesolve._linalg.expm.varying import Expansion
from tests.linalg.solve.test_factor import lattice

SPAN = 4.0


def uniformized(rates, sinks, start):
    return Uniformized(rates, sinks).advance(start, SPAN, 1e-20)


def by_faber(rates, sinks, start):
    return faber.expand(Uniformized(rates, sinks), start, SPAN, 0.6, 1e-13)[:2]


def driven(rates, sinks, start):
    """Half of every rate is fixed, and half rises from 0 to twice that, for the same integral."""
    expansion = Expansion([(rates / 2, sinks / 2)] * 2, None)
    return expansion.advance(start, SPAN, 3 * expansion.outs.max(), np.array([[0, 2.0]]), 1e-20)[:2]


@pytest.mark.parametrize("series", [uniformized, by_faber, driven])
@pytest.mark.parametrize(("side", "tile", "cache"), [(61, 4, 400), (50, 1, 100), (45, 7, 1000)])
def test_tiles_and_threads_do_not_change_a_series(series, side, tile, cache, monkeypatch):
    rates, rng = lattice(side, twist=1), np.random.default_rng(side)
    size = rates.shape[0]
    sinks, start = rng.random((size, 2)) * (rng.random((size, 2)) < 0.1), rng.dirichlet([1] * size)
    whole = sparse.vstack([sparse.hstack([rates, sinks]), sparse.csr_array((2, size + 2))])
    generator = whole - sparse.diags_array(np.ravel(whole.sum(axis=1)))
    exact = expm_multiply(SPAN * generator.T.tocsr(), np.append(start, [0, 0]))
    for module, name, value in [
        (sweep, "_TILE", tile),
        (sweep, "_CACHE", cache),
        (slices, "_RUN", 500),
        (team, "_WORTHWHILE", 1),
        (team, "_LONG", 1),
    ]:
        monkeypatch.setattr(module, name, value)
    assert sweep.sweep_of(slices.sliced([(rates, None)]), 1, size // 8, 4).fronts > 10
    found = []
    for spare in (False, True):
        monkeypatch.setattr(team, "_spare_core", lambda spare=spare: spare)
        found.append(np.concatenate(series(rates, sinks, start)))
    assert np.array_equal(*found)
    assert_allclose(found[0], exact, rtol=1e-10, atol=1e-15)
