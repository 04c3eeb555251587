"""Approximate solves for chains whose exact factors would fill too much.

BiCGSTAB, preconditioned by the incomplete LU factors that keep the matrix's own off-diagonal.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, bicgstab

from mesolve._linalg.graph import Indices, arrays
from mesolve._linalg.jit import kernel
from mesolve._support.arrays import Floats, Ints
from mesolve._support.budget import Budget
from mesolve._support.progress import progress

_ITERATIONS = 1000


class Krylov:
    """For A = diag(out) - rates. A solve that does not converge gives what it has reached."""

    def __init__(self, rates: sparse.csr_array, out: Floats, budget: Budget) -> None:
        # The chain of jumps has no time unit.
        self._out, jumps = out, sparse.csr_array(sparse.diags_array(1 / out) @ rates)
        self._matrices = jumps.sorted_indices(), jumps.T.tocsr()
        self._rows = [arrays(matrix) for matrix in self._matrices]
        self._pivots = _pivots(arrays(jumps.multiply(jumps.T)))
        self._iterations = int(min(_ITERATIONS, 1 + budget.max_work / (100 * rates.nnz)))

    def solve(self, b: Floats, left: bool, rtol: float) -> Floats:
        matrix, rows, pivots = self._matrices[left], self._rows[left], self._pivots
        b = b if left else b / self._out
        if not (unit := float(np.abs(b).sum())):
            return b
        system = LinearOperator(matrix.shape, lambda x: x - matrix @ x, dtype=float)
        sweeps = LinearOperator(matrix.shape, lambda x: _sweeps(rows, pivots, x), dtype=float)
        with progress("iterating") as advance:
            x: Floats = bicgstab(
                system,
                b / unit,
                _sweeps(rows, pivots, b / unit) + 1 / len(b),  # a sparse residual would break it
                rtol=rtol,
                maxiter=self._iterations,
                M=sweeps,
                callback=lambda _: advance(1),
            )[0]
        return unit * (x / self._out if left else x)


@kernel
def _pivots(returns: tuple[Ints, Indices, Floats]) -> Floats:
    starts, indices, values = returns
    pivots = np.ones(len(starts) - 1)
    for i in range(len(pivots)):
        for entry in range(starts[i], starts[i + 1]):
            if indices[entry] < i:
                pivots[i] -= values[entry] / pivots[indices[entry]]
    return pivots


@kernel
def _sweeps(rows: tuple[Ints, Indices, Floats], pivots: Floats, b: Floats) -> Floats:
    """Solve with the lower factor and then the upper; the indices of each row are sorted."""
    starts, indices, values = rows
    x = np.empty(len(b))
    for i in range(len(b)):
        total, entry = b[i], starts[i]
        while entry < starts[i + 1] and indices[entry] < i:
            total += values[entry] * x[indices[entry]]
            entry += 1
        x[i] = total / pivots[i]
    for i in range(len(b) - 1, -1, -1):
        total, entry = 0.0, starts[i + 1] - 1
        while entry >= starts[i] and indices[entry] > i:
            total += values[entry] * x[indices[entry]]
            entry -= 1
        x[i] += total / pivots[i]
    return x
