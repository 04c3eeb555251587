"""Direct solvers from other libraries. They subtract, so `Factor` checks what they give."""

import ctypes
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mesolve._support.arrays import Floats


def symmetric_solver(matrix: sparse.csc_array) -> tuple[Callable[[Floats], Floats], str]:
    """Factor a positive definite matrix by CHOLMOD if it is installed, and else by SciPy."""
    try:
        from sksparse import cholmod
    except ImportError:
        return superlu(matrix), "SciPy"
    indices = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    whole = sparse.csc_matrix((matrix.data, *indices), shape=matrix.shape)
    with _arithmetic(cholmod), _one_thread(cholmod.__file__):
        if hasattr(cholmod, "cho_factor"):  # scikit-sparse 0.5 and later
            factors = cholmod.cho_factor(sparse.csc_array(whole), order="amd").solve
        else:
            factors = cholmod.cholesky(whole, ordering_method="amd")

    def solve(b: Floats) -> Floats:
        with _arithmetic(cholmod):
            return np.asarray(factors(b))

    return solve, "CHOLMOD"


@contextmanager
def _arithmetic(cholmod: Any) -> Iterator[None]:
    """A failure leads to another method, and the checks decide about a nearly singular matrix."""
    try:
        with warnings.catch_warnings(action="ignore", category=cholmod.CholmodWarning):
            yield
    except cholmod.CholmodError as error:
        raise ArithmeticError from error


@contextmanager
def _one_thread(library: str) -> Iterator[None]:
    """CHOLMOD starts four OpenMP threads for each small copy, which costs more than it gains."""
    with ExitStack() as stack:
        with suppress(OSError, AttributeError):  # built without OpenMP
            openmp = ctypes.CDLL(library)
            stack.callback(openmp.omp_set_max_active_levels, openmp.omp_get_max_active_levels())
            openmp.omp_set_max_active_levels(0)
        yield


def superlu(matrix: sparse.csc_array) -> Callable[[Floats], Floats]:
    try:
        options = {"SymmetricMode": True}
        factors = splu(matrix, "MMD_AT_PLUS_A", 0.0, options=options)
    except RuntimeError as error:
        raise ArithmeticError from error
    return factors.solve  # type: ignore[no-any-return]
