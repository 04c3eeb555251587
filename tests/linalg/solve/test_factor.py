import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import splu

from mesolve._linalg.graph import classes
from mesolve._linalg.solve.balance import balance
from mesolve._linalg.solve.factor import GTH, Factor
from mesolve._support.budget import Budget
from mesolve._support.errors import TooLargeError


def lattice(side, dimensions=2, up=1.0, twist=0.0):
    """A walk in a box; a twist breaks detailed balance."""
    line = sparse.diags_array([np.full(side - 1, up), np.ones(side - 1)], offsets=[1, -1])
    rates = line
    for _ in range(dimensions - 1):
        rates = sparse.kronsum(rates, line)
    rates = sparse.csr_array(rates)
    rates.eliminate_zeros()
    rates.data *= 1 + twist * np.random.default_rng(0).random(rates.nnz)
    return rates


@pytest.mark.parametrize(("size", "links"), [(5, 2), (300, 1), (300, 2), (300, 100)])
def test_elimination_solves_from_both_sides(size, links):
    rng = np.random.default_rng(size + links)
    dense = rng.random((size, size)) * (rng.random((size, size)) < links / size)
    dense[:, 0] = 1  # a hub
    np.fill_diagonal(dense, 0)
    rates, (exit, b) = sparse.csr_array(dense), rng.random((2, size))
    matrix, solver = np.diag(dense.sum(axis=1) + exit) - dense, Factor(rates, exit, Budget())
    assert_allclose(solver.solve(b).floats, np.linalg.solve(matrix.T, b), rtol=1e-11)
    assert_allclose(solver.solve(b, left=False).floats, np.linalg.solve(matrix, b), rtol=1e-11)
    # The order of elimination leans on the order of the classes.
    labels, (sources, ends) = classes(rates), rates.nonzero()
    assert np.all(labels[sources] >= labels[ends])


@pytest.mark.parametrize("left", [True, False])
def test_a_long_strip_is_eliminated_in_blocks(left):
    rates = sparse.csr_array(sparse.kronsum(lattice(13, 1, twist=1), lattice(1700, 1, 0.99, 1)))
    rates.eliminate_zeros()
    exit, b = np.random.default_rng(1).random((2, rates.shape[0])) ** 400
    solver = Factor(rates, exit, Budget())
    matrix = sparse.csc_array(sparse.diags_array(rates.sum(axis=1) + exit) - rates)
    assert_allclose(solver.solve(b, left).floats, splu(matrix).solve(b, "NT"[left]), rtol=1e-9)
    assert solver._strip.width == 16


@pytest.mark.parametrize("left", [True, False])
@pytest.mark.parametrize("rates", [lattice(70, twist=1), lattice(11, 3, twist=1)])
def test_elimination_by_panels(rates, left):
    exit, b = np.random.default_rng(1).random((2, rates.shape[0])) ** 40
    solver = Factor(rates, exit, Budget())
    matrix = sparse.csc_array(sparse.diags_array(rates.sum(axis=1) + exit) - rates)
    assert_allclose(solver.solve(b, left).floats, splu(matrix).solve(b, "NT"[left]), rtol=1e-11)
    assert solver.method == GTH
    assert solver._plan.widest > 64


CHOICES = [
    (lattice(80), "symmetric"),
    (lattice(19, 3, twist=1), "BiCGSTAB"),
]


@pytest.mark.parametrize(("rates", "method"), CHOICES)
def test_checked_methods_agree_with_elimination(rates, method):
    start, exit = np.eye(1, rates.shape[0])[0], np.eye(1, rates.shape[0], 77)[0]
    exact = Factor(rates, exit, Budget()).solve(start).floats
    checked = Factor(rates, exit, Budget(), exact=0)
    assert np.abs(checked.solve(start).floats - exact).sum() < 1e-11 * exact.sum()
    assert method in checked.method
    assert 0 < checked.error < 1e-11


@pytest.mark.parametrize("rates", [rates for rates, _ in CHOICES])
def test_an_exit_lost_in_the_diagonal_goes_back_to_elimination(rates):
    solver = Factor(rates, np.full(rates.shape[0], 1e-20), Budget(), exact=0)
    assert_allclose(solver.solve(np.eye(1, rates.shape[0])[0]).floats.sum(), 1e20, rtol=1e-12)
    assert solver.method == GTH


@pytest.mark.parametrize(("up", "method"), [(1e-4, "symmetric"), (1e-30, GTH)])
def test_symmetric_scaling_does_not_overflow(up, method):
    rates, b = lattice(80, up=up), np.eye(1, 6400, 6399)[0]
    solver = Factor(rates, np.full(6400, 0.01), Budget(), exact=0)
    assert_allclose(solver.solve(b).floats.sum(), 100, rtol=1e-11)
    assert method in solver.method


def test_detailed_balance_is_told_from_a_near_miss():
    assert balance(lattice(30, up=0.3)) is not None
    assert balance(lattice(30, up=0.3, twist=1e-11)) is None


@pytest.mark.parametrize("limit", [{"max_memory": 1e6}, {"max_work": 1e4}])
def test_too_much_fill_is_refused(limit):
    with pytest.raises(TooLargeError, match=next(iter(limit))):
        Factor(lattice(60, twist=1), np.ones(3600), Budget(**limit)).solve(np.ones(3600))


@pytest.mark.parametrize("twist", [0, 1])
def test_times_beyond_the_range_of_floats(twist):
    # One of two independent walks has to climb against its drift, which takes 1e585.
    size, other = 40, lattice(5, 1, twist=twist)
    climb = sparse.diags_array([np.full(size - 1, 1e-15), np.ones(size - 1)], offsets=[1, -1])
    rates, exit = sparse.csr_array(sparse.kronsum(other, climb)), np.zeros(5 * size)
    exit[-5:] = 1
    solver, exact = Factor(rates, exit, Budget()), math.log(2) + 15 * 39 * math.log(10)
    assert_allclose(solver.solve(np.eye(1, 5 * size)[0]).log_sum, exact, rtol=1e-14)
    assert_allclose(solver.times.log[0], exact, rtol=1e-14)
    assert_allclose(solver.solve(exit, left=False).floats, 1, rtol=1e-13)
