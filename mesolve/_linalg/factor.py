"""Solves with A = diag(rates @ 1 + exit) - rates, by the factorization that suits the chain."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mesolve._linalg.balance import balance
from mesolve._linalg.gth import Elimination, Plan
from mesolve._support.arrays import Floats
from mesolve._support.budget import Budget

Solve = Callable[[Floats, bool], Floats]

GTH = "GTH elimination"
AFFORDABLE = 1e10  # updates in GTH elimination
_BYTES = 20  # for each entry of fill
_SMALL = 200  # states: below this, any elimination is free


class Factor:
    """Solves for non-negative right-hand sides.

    GTH elimination is exact to rounding. The other factorizations subtract, so each solve is
    checked, and one that fails is done again by GTH. ``error`` is the largest relative error that
    a check has found. With ``exact``, speed alone is no reason to leave GTH.
    """

    def __init__(
        self, rates: sparse.csr_array, exit: Floats, budget: Budget, exact: bool = True
    ) -> None:
        self._rates, self._exit, self._budget = rates, exit, budget
        self._out = rates.sum(axis=1) + exit
        self.method, self.error = GTH, 0.0
        self._quick: Solve | None = None
        banded = np.diff(rates.indptr).max(initial=0) <= 2
        if len(exit) > _SMALL and not banded:
            try:
                if not exact or self._plan.work > AFFORDABLE:
                    self._quick = self._symmetric() or self._general()
            except ArithmeticError:  # singular to rounding
                self.method = GTH

    def solve(self, b: Floats, left: bool = True) -> Floats:
        """The x with x A = b: the time spent in each state, from b. Or else with A x = b."""
        if self._quick and b.any():
            with np.errstate(all="ignore"):
                x = self._quick(b, left)
                error = self._check(self._quick, x, b, left)
            if error <= self._budget.aim() / 4 and x.min() >= 0:
                self.error = max(self.error, error)
                return x
            self._quick, self.method = None, GTH
        return self._elimination.solve(b, left) if b.any() else np.zeros(len(b))

    def _check(self, solve: Solve, x: Floats, b: Floats, left: bool) -> float:
        """What a step of refinement would change, or what is not conserved, if that is more."""
        inflow = x @ self._rates if left else self._rates @ x
        change = np.abs(solve(b + inflow - self._out * x, left)).sum() / x.sum()
        # An exit rate lost in the diagonal leaves no residual, but it shows in what ends.
        lost = (
            x @ self._exit / b.sum() - 1 if left else np.ptp(np.append(solve(self._exit, left), 1))
        )
        return float(np.maximum(change, abs(lost)))

    @cached_property
    def _plan(self) -> Plan:
        return affordable_plan(self._rates, self._budget)

    @cached_property
    def _elimination(self) -> Elimination:
        return Elimination(self._plan, self._rates, self._exit)

    def _matrix(self, rates: sparse.csr_array) -> sparse.csc_array:
        return sparse.csc_array(sparse.diags_array(self._out) - rates)

    def _general(self) -> Solve | None:
        if self._plan.work <= AFFORDABLE:
            return None
        factors, self.method = _superlu(self._matrix(self._rates)), "checked sparse LU"
        return lambda b, left: factors(b, "T" if left else "N")

    def _symmetric(self) -> Solve | None:
        """With balancing weights w, the matrix sqrt(w) A / sqrt(w) is symmetric."""
        if (weights := balance(self._rates)) is None:
            return None
        mantissas, powers = weights
        powers -= (powers.max() + powers.min()) // 2
        if powers.max() > 1800:  # even the square roots would overflow
            return None
        root = np.ldexp(np.sqrt(np.ldexp(mantissas, powers % 2)), powers // 2)
        halves = self._rates.sqrt()
        matrix = self._matrix(halves.multiply(halves.T))
        # On a lattice of two dimensions the fill is known to be modest; otherwise, count it.
        if self._budget.max_memory < 2000 * len(root) or not _flat(self._rates):
            _ = self._plan
        solve, library = symmetric_solver(matrix)
        self.method = f"checked symmetric factorization ({library})"

        def scaled(b: Floats, left: bool) -> Floats:
            scale = root if left else 1 / root
            unit = np.abs(b / scale).max() / np.abs(b).max() if b.any() else 1.0
            return solve(b / (scale * unit)) * (scale * unit)

        return scaled


def symmetric_solver(matrix: sparse.csc_array) -> tuple[Callable[[Floats], Floats], str]:
    """Factor a positive definite matrix by CHOLMOD if it is installed, and else by SciPy."""
    try:
        from sksparse import cholmod
    except ImportError:
        return _superlu(matrix), "SciPy"
    indices = matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32)
    try:
        whole = sparse.csc_matrix((matrix.data, *indices), shape=matrix.shape)
        return cholmod.cholesky(whole, ordering_method="amd"), "CHOLMOD"
    except cholmod.CholmodError as error:
        raise ArithmeticError from error


def _superlu(matrix: sparse.csc_array) -> Callable[..., Floats]:
    try:
        options = {"SymmetricMode": True}
        solve: Callable[..., Floats] = splu(matrix, "MMD_AT_PLUS_A", 0.0, options=options).solve
    except RuntimeError as error:
        raise ArithmeticError from error
    return solve


def _flat(rates: sparse.csr_array) -> bool:
    """Whether the chain has a band as narrow as that of a plane lattice."""
    order = sparse.csgraph.reverse_cuthill_mckee(rates, symmetric_mode=True)
    place = np.empty_like(order)
    place[order] = np.arange(len(order))
    width = np.max(np.repeat(place, np.diff(rates.indptr)) - place[rates.indices])
    return bool(width <= 3 * np.sqrt(len(order)))


def affordable_plan(rates: sparse.csr_array, budget: Budget) -> Plan:
    plan = Plan(rates, budget.max_memory / _BYTES)
    what = f"solving a chain of {rates.shape[0]:,} states"
    budget.check_memory(_BYTES * plan.fill, what)
    budget.check_work(plan.work, what)
    return plan
