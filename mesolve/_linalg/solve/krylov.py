"""Approximate solves for chains whose exact factors would fill too much.

BiCGSTAB, preconditioned by the incomplete LU factors that keep the matrix's own off-diagonal. By
Eisenstat's trick, the two triangular sweeps give the product with the matrix as well. The states
are cut into two halves, each with its own factors, so that two cores can sweep at once.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from mesolve._linalg.graph import Indices, arrays
from mesolve._linalg.jit import CHUNK, inline, kernel
from mesolve._linalg.team import Member, meet, together
from mesolve._support.arrays import Floats, Ints
from mesolve._support.budget import Budget
from mesolve._support.progress import progress

_ITERATIONS = 1000  # a chain that needs more is metastable, and is no job for iteration
Rows = tuple[Indices, Indices, Floats]


class _System(NamedTuple):
    """Rows divided by their pivots: the matrix is excess + 2 - lower - upper - crossing."""

    lower: Rows
    upper: Rows
    crossing: Rows  # between the halves
    excess: Floats
    pivots: Floats


class Krylov:
    """For A = diag(out) - rates. A solve that does not converge raises `ArithmeticError`."""

    def __init__(self, rates: sparse.csr_array, out: Floats, budget: Budget) -> None:
        self._rates, self._out, self._systems = rates, out, dict[bool, _System]()
        self._cost = 3 * rates.nnz + 10 * len(out)  # of an iteration
        self._iterations = int(min(_ITERATIONS, 1 + budget.max_work / (4 * self._cost)))

    def solve(self, b: Floats, left: bool, rtol: float, guess: Floats | None = None) -> Floats:
        if left not in self._systems:
            rows = self._rates.T.tocsr() if left else self._rates
            self._systems[left] = _System(*_split(arrays(rows), self._out))
        system, size = self._systems[left], len(b)
        if not (unit := float(np.abs(b / system.pivots).sum())):
            return b
        vectors, scalars = np.zeros((10, size)), np.zeros(8)
        vectors[0], vectors[1] = b / system.pivots / unit, 0 if guess is None else guess / unit
        # Against a shadow that favours no state, a source in one state cannot break the iteration.
        vectors[2] = np.random.default_rng(0).random(size) + 0.5
        block, sums = 1 + 8 * CHUNK // self._cost, np.zeros((2, 2, 8))
        with progress("iterating") as advance:
            for first in range(0, self._iterations, block):
                args = system, vectors, scalars.copy(), scalars, sums, not first, block, rtol
                misfit = together(_iterate, args, self._cost / 8, self._cost * 20)
                advance(block)
                if misfit <= rtol:
                    return np.asarray(unit * vectors[1])
                if not misfit < math.inf:
                    break
        raise ArithmeticError


@kernel
def _split(
    rows: tuple[Ints, Indices, Floats], out: Floats
) -> tuple[Rows, Rows, Rows, Floats, Floats]:
    (starts, columns, values), size = rows, len(out)
    bounds, pivots = np.zeros((3, size + 1), np.uint32), out.copy()
    for i in range(size):
        for kind in range(3):
            bounds[kind, i + 1] = bounds[kind, i]
        for entry in range(starts[i], starts[i + 1]):
            j = np.int64(columns[entry])
            kind = 2 if (i < size // 2) != (j < size // 2) else 0 if j < i else 1
            bounds[kind, i + 1] += 1
            for other in range(starts[j], starts[j + 1] if kind == 0 else starts[j]):
                if columns[other] == i:
                    pivots[i] -= values[entry] * (values[other] / pivots[j])
    kept, scaled = np.empty(len(values), np.uint32), np.empty(len(values))
    for i in range(size + 1):
        bounds[1, i] += bounds[0, size]
    for i in range(size + 1):
        bounds[2, i] += bounds[1, size]
    free = np.array([bounds[0, 0], bounds[1, 0], bounds[2, 0]])
    for i in range(size):
        for entry in range(starts[i], starts[i + 1]):
            j = np.int64(columns[entry])
            kind = 2 if (i < size // 2) != (j < size // 2) else 0 if j < i else 1
            kept[free[kind]], scaled[free[kind]] = j, values[entry] / pivots[i]
            free[kind] += 1
    lower, upper = (bounds[0], kept, scaled), (bounds[1], kept, scaled)
    return lower, upper, (bounds[2], kept, scaled), out / pivots - 2, pivots


@inline
def _row(rows: Rows, i: Any, x: Floats, value: float) -> float:
    starts, columns, values = rows
    for entry in range(starts[i], starts[i + np.uint64(1)]):
        value += values[entry] * x[columns[entry]]
    return value


@kernel
def _product(
    system: _System, v: Floats, t: Floats, w: Floats, result: Floats, member: Member
) -> None:
    """t = v / (1 - upper), and the preconditioned matrix times v; w is room to work in."""
    low, high = np.uint64(len(v) * member[0] // 2), np.uint64(len(v) * member[1] // 2)
    for back in range(high - low):
        row = high - np.uint64(1) - back
        t[row] = _row(system.upper, row, t, v[row])
    meet(member)
    for i in range(low, high):
        value = v[i] + system.excess[i] * t[i] - _row(system.crossing, i, t, 0.0)
        w[i] = _row(system.lower, i, w, value)
        result[i] = t[i] + w[i]


@kernel
def _dots(
    a: Floats, b: Floats, c: Floats, d: Floats, sums: Floats, member: Member
) -> tuple[float, float]:
    """a @ b and c @ d. Calls take turns in where they leave their ``sums``."""
    for part in range(member[0], member[1]):
        first = second = 0.0
        for i in range(np.uint64(len(a) * part // 2), np.uint64(len(a) * (part + 1) // 2)):
            first, second = first + a[i] * b[i], second + c[i] * d[i]
        sums[part, 0], sums[part, 1] = first, second
    meet(member)
    return sums[0, 0] + sums[1, 0], sums[0, 1] + sums[1, 1]


@kernel
def _iterate(
    system: _System,
    vectors: Floats,
    given: Floats,
    scalars: Floats,
    sums: Floats,
    fresh: bool,
    count: int,
    rtol: float,
    member: Member,
) -> float:
    """Make up to ``count`` iterations, and give the residual beside the right-hand side."""
    b, x, shadow, r, p = vectors[0], vectors[1], vectors[2], vectors[3], vectors[4]
    v, t, tp, ts, w = vectors[5], vectors[6], vectors[7], vectors[8], vectors[9]
    low, high = np.uint64(len(b) * member[0] // 2), np.uint64(len(b) * member[1] // 2)
    rho, norm, square = given[0], given[1], given[2]
    if fresh:
        for i in range(low, high):
            flow = _row(system.lower, i, x, _row(system.upper, i, x, b[i]))
            flow = _row(system.crossing, i, x, flow) - (system.excess[i] + 2) * x[i]
            p[i] = r[i] = _row(system.lower, i, r, flow)
            w[i] = _row(system.lower, i, w, b[i])
        norm, _ = _dots(w, w, w, w, sums[1], member)
        rho, square = _dots(shadow, r, r, r, sums[0], member)
    for _ in range(count):
        if not square > rtol * rtol * norm:
            break
        _product(system, p, tp, w, v, member)
        alpha = rho / _dots(shadow, v, shadow, v, sums[0], member)[0]
        for i in range(low, high):
            r[i] -= alpha * v[i]
        _product(system, r, ts, w, t, member)
        along, length = _dots(t, r, t, t, sums[1], member)
        omega = along / length if length else 0.0
        for i in range(low, high):
            x[i] += alpha * tp[i] + omega * ts[i]
            r[i] -= omega * t[i]
        before, (rho, square) = rho, _dots(shadow, r, r, r, sums[0], member)
        beta = rho / before * (alpha / omega)
        for i in range(low, high):
            p[i] = r[i] + beta * (p[i] - omega * v[i])
    scalars[0], scalars[1], scalars[2] = rho, norm, square
    return math.sqrt(square / norm)
