"""Solves with A = diag(rates @ 1 + exit) - rates, by the method that suits the chain."""

import ctypes
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mesolve._linalg.balance import balance, square_roots, symmetrized
from mesolve._linalg.graph import band_order
from mesolve._linalg.gth import Elimination, Plan
from mesolve._linalg.krylov import Krylov
from mesolve._support.arrays import Floats
from mesolve._support.budget import Budget
from mesolve._support.errors import TooLargeError

Solve = Callable[[Floats, bool, float], Floats]  # b, whether from the left, and a tolerance
Candidate = tuple[str, Solve]

GTH = "GTH elimination"
AFFORDABLE = 1e10  # updates in GTH elimination
_BYTES = 20  # for each entry of fill
_SMALL = 200  # states: below this, any elimination is free
_MOST_JUMPS = 1e8  # before the end; with more, rounding could hide an error from a check


class Factor:
    """Solves for non-negative right-hand sides.

    GTH elimination is exact to rounding. The other methods subtract, so each solve is refined and
    checked, and one that fails is passed on, in the end to GTH. ``error`` is the largest relative
    error that a check has left. With ``exact``, GTH is taken whenever it is affordable.
    """

    def __init__(
        self, rates: sparse.csr_array, exit: Floats, budget: Budget, exact: bool = True
    ) -> None:
        self._rates, self._exit, self._budget = rates, exit, budget
        self._out = rates.sum(axis=1) + exit
        self.method, self.error = GTH, 0.0
        self._untried = [Factor._iterative, Factor._symmetric, Factor._general]
        if len(exit) <= _SMALL or np.diff(rates.indptr).max() <= 2 or (exact and self._affordable):
            self._untried.clear()
        self._quick = self._next()

    def solve(self, b: Floats, left: bool = True, shape_only: bool = False) -> Floats:
        """The x with x A = b: the time spent in each state, from b. Or else with A x = b.

        With ``shape_only``, an error in the scale of x does not count.
        """
        if not b.any():
            return np.zeros(len(b))
        while self._quick:
            with np.errstate(all="ignore"):
                x, error = self._refine(self._quick, b, left, shape_only)
            if error <= self._budget.aim() / 4:
                self.error = max(self.error, error, 1e-16)
                return x
            self._quick = self._next()
        return self._elimination.solve(b, left)

    def _residual(self, x: Floats, b: Floats, left: bool) -> Floats:
        residual: Floats = b + (x @ self._rates if left else self._rates @ x) - self._out * x
        return residual

    def _refine(
        self, solve: Solve, b: Floats, left: bool, shape_only: bool
    ) -> tuple[Floats, float]:
        """Correct a solution while that helps; the last correction estimates its error."""
        x, error = solve(b, left, 1e-9), math.inf
        for _ in range(4):
            change = solve(self._residual(x, b, left), left, 1e-4)
            x = x + change
            change -= shape_only * x * (change.sum() / x.sum())
            before, error = error, (np.abs(change).sum() - x[x < 0].sum()) / abs(x.sum())
            if not self._budget.aim() / 4 < error < before / 2:
                break
        return x.clip(0), error

    def _next(self) -> Solve | None:
        """The next method that applies, and shows that the chain is well conditioned."""
        while self._untried:
            with np.errstate(all="ignore"), suppress(ArithmeticError):
                if candidate := self._untried.pop(0)(self):
                    # A rough solve proves a bound on the jumps to the end, as A is an M-matrix.
                    method, solve = candidate
                    jumps = solve(self._out, False, 0.1 / math.sqrt(len(self._out)))
                    misfit = np.abs(self._residual(jumps, self._out, False) / self._out).max()
                    if misfit < 0.5 and jumps.max() * 1e-16 > self._budget.aim():
                        self._untried.clear()  # rounding would defeat the others as well
                    if misfit < 0.5 and jumps.max() < _MOST_JUMPS:
                        self.method = method
                        return solve
        self.method = GTH
        return None

    @cached_property
    def _plan(self) -> Plan:
        return affordable_plan(self._rates, self._budget)

    @cached_property
    def _affordable(self) -> bool:
        with suppress(TooLargeError):
            return self._plan.work <= AFFORDABLE
        return False

    @cached_property
    def _flat(self) -> bool:
        """Whether the band is as narrow as that of a plane lattice, which keeps the fill modest."""
        return band_order(self._rates + self._rates.T)[1] <= 3 * math.sqrt(len(self._out))

    @cached_property
    def _elimination(self) -> Elimination:
        return Elimination(self._plan, self._rates, self._exit)

    def _matrix(self, rates: sparse.csr_array) -> sparse.csc_array:
        return sparse.csc_array(sparse.diags_array(self._out) - rates)

    def _iterative(self) -> Candidate | None:
        if len(self._out) < 6000 or self._flat:
            return None
        return "checked BiCGSTAB", Krylov(self._rates, self._out, self._budget).solve

    def _general(self) -> Candidate | None:
        if self._plan.work <= AFFORDABLE:
            return None
        factors = _superlu(self._matrix(self._rates))
        return "checked sparse LU", lambda b, left, _: factors(b, "T" if left else "N")

    def _symmetric(self) -> Candidate | None:
        """With balancing weights w, the matrix sqrt(w) A / sqrt(w) is symmetric."""
        if (weights := balance(self._rates)) is None:
            return None
        mantissas, powers = weights
        powers -= (powers.max() + powers.min()) // 2
        if powers.max() > 1800:  # even the square roots would overflow
            return None
        if not (self._flat and 1500 * len(powers) < self._budget.max_memory):
            _ = self._plan  # refuses what would not fit
        root, unit = np.ldexp(*square_roots(mantissas, powers)), self._out.max()
        solve, library = symmetric_solver(self._matrix(symmetrized(self._rates)) / unit)

        def scaled(b: Floats, left: bool, _: float) -> Floats:
            scale, size = root if left else 1 / root, np.abs(b).max() or 1.0
            return np.asarray(solve(b / size / scale) * scale * (size / unit))

        return f"checked symmetric factorization ({library})", scaled


def affordable_plan(rates: sparse.csr_array, budget: Budget) -> Plan:
    plan = Plan(rates, budget.max_memory / _BYTES)
    what = f"solving a chain of {rates.shape[0]:,} states"
    budget.check_memory(_BYTES * plan.fill + 400.0 * rates.shape[0] + 100.0 * rates.nnz, what)
    budget.check_work(plan.work, what)
    return plan


def symmetric_solver(matrix: sparse.csc_array) -> tuple[Callable[[Floats], Floats], str]:
    """Factor a positive definite matrix by CHOLMOD if it is installed, and else by SciPy."""
    try:
        from sksparse import cholmod
    except ImportError:
        return _superlu(matrix), "SciPy"
    indices = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    try:
        whole = sparse.csc_matrix((matrix.data, *indices), shape=matrix.shape)
        with _one_thread(cholmod.__file__):
            return cholmod.cholesky(whole, ordering_method="amd"), "CHOLMOD"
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


def _superlu(matrix: sparse.csc_array) -> Callable[..., Floats]:
    try:
        options = {"SymmetricMode": True}
        solve: Callable[..., Floats] = splu(matrix, "MMD_AT_PLUS_A", 0.0, options=options).solve
    except RuntimeError as error:
        raise ArithmeticError from error
    return solve
