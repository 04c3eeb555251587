"""What other libraries leave unpromised, or have changed."""

import sys
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse import csgraph
from threadpoolctl import threadpool_info, threadpool_limits

import mesolve as ms
from mesolve._fitting.objective import Objective
from mesolve._linalg.graph import classes
from mesolve._linalg.solve.direct import superlu, symmetric_solver
from mesolve._pools.protocol import Protocol


def test_classes_are_in_order_however_scipy_labels_them(monkeypatch):
    rng = np.random.default_rng(0)
    rates = sparse.csr_array(1.0 * (rng.random((60, 60)) < 0.025))
    count, found = csgraph.connected_components(rates, connection="strong")
    shuffled = rng.permutation(count)[found]
    monkeypatch.setattr(csgraph, "connected_components", lambda *_, **__: (count, shuffled))
    labels, (sources, ends) = classes(rates), rates.nonzero()
    assert 1 < count < 60
    assert np.all(labels[sources] >= labels[ends])
    assert np.all((labels[:, None] == labels) == (found[:, None] == found))


def test_the_interface_of_scikit_sparse_0_5(monkeypatch):
    """There a solve, and not only the factoring, warns of a poor condition or raises."""

    def cho_factor(matrix, beta=0.0, *, lower=False, order="default"):
        def solve(b):
            if not b.any():
                raise cholmod.CholmodError
            warnings.warn("nearly singular", cholmod.CholmodWarning, stacklevel=1)
            return superlu(matrix)(b)

        return SimpleNamespace(solve=solve)

    cholmod = SimpleNamespace(
        __file__="absent", cho_factor=cho_factor, CholmodError=KeyError, CholmodWarning=UserWarning
    )
    monkeypatch.setitem(sys.modules, "sksparse", SimpleNamespace(cholmod=cholmod))
    solve, library = symmetric_solver(sparse.csc_array([[2.0, -1], [-1, 2]]))
    assert library == "CHOLMOD"
    assert_allclose(solve(np.array([0.0, 3])), [1, 2], rtol=1e-14)
    with pytest.raises(ArithmeticError):
        solve(np.zeros(2))


@pytest.mark.parametrize("question", ["assemble", "reorganize", "fit"])
def test_small_loops_have_one_blas_thread(question, monkeypatch):
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    def stop(*_):
        raise InterruptedError(threads())

    monkeypatch.setattr(Protocol, "__init__", stop)
    monkeypatch.setattr(Objective, "__call__", stop)
    pool = ms.Pool(total=800, binding=0.01, nucleation=0.014, unbinding=2)
    given = (
        (ms.Polymer(growth=1, hydrolysis=2), [1, 2], "growth") if question == "fit" else (pool, 1)
    )
    with threadpool_limits(2, "blas"):
        before = threads()
        with pytest.raises(InterruptedError, match=r"^\{1\}$"):
            getattr(ms, question)(*given)
        assert threads() == before
