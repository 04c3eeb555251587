import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from mesolve._linalg.solve.krylov import Krylov
from mesolve._support.budget import Budget


@pytest.mark.parametrize("left", [True, False])
@pytest.mark.parametrize(("size", "links"), [(2, 2), (301, 3), (300, 100)])
def test_iteration_solves_from_both_sides_and_leaves_the_rates_alone(size, links, left):
    rng = np.random.default_rng(size)
    dense = rng.random((size, size)) * (rng.random((size, size)) < links / size)
    np.fill_diagonal(dense, 0)
    order, (exit, b, guess) = rng.permutation(size), rng.random((3, size))
    rates, dense = sparse.csr_array(dense)[order][:, order], dense[np.ix_(order, order)]
    matrix, unsorted = np.diag(dense.sum(axis=1) + exit) - dense, rates.indices.copy()
    solver = Krylov(rates, matrix.diagonal().copy(), Budget())
    exact = np.linalg.solve(matrix.T if left else matrix, b)
    for start in (None, guess, exact):
        assert_allclose(solver.solve(b, left, 1e-12, start), exact, rtol=1e-9, atol=0)
    assert_array_equal(rates.indices, unsorted)
