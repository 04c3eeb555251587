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
from mesolve._linalg.jit import CHUNK, borrowing, inline, kernel
from mesolve._linalg.team import Member, meet, together
from mesolve._support.arrays import Floats, Ints
from mesolve._support.budget import Budget
from mesolve._support.progress import progress

_ITERATIONS = 1000  # a chain that needs more is metastable, and is no job for iteration
# The share of the dropped fill that goes to the diagonal. All of it would conserve the flow, but
# is unstable under drift.
_LUMPED = 0.5
_SHORT = 32  # entries in a row that is searched one by one
Rows = tuple[Indices, Indices, Floats]


class _System(NamedTuple):
    """Rows divided by their pivots: the matrix is excess + 2 - lower - upper - crossing."""

    lower: Rows
    upper: Rows
    crossing: Rows  # between the halves
    excess: Floats


class Krylov:
    """For A = diag(out) - rates. A solve that does not converge raises `ArithmeticError`."""

    def __init__(self, rates: sparse.csr_array, out: Floats, budget: Budget) -> None:
        self._rates, self._out = rates, out
        self._last = dict[bool, _System]()  # one at a time, as it is as large as the chain
        long = np.diff(rates.indptr).max() > _SHORT
        self._pivots = _pivots(arrays(rates.sorted_indices() if long else rates), out)
        self._vectors = np.zeros((8, len(out)))
        # Against a shadow that favours no state, a source in one state cannot break the iteration.
        self._vectors[1] = np.random.default_rng(0).random(len(out)) + 0.5
        self._cost = 3 * rates.nnz + 10 * len(out)  # of an iteration
        self._iterations = int(min(_ITERATIONS, 1 + budget.max_work / (4 * self._cost)))

    def solve(self, b: Floats, left: bool, rtol: float, guess: Floats | None = None) -> Floats:
        if left not in self._last:
            self._last.clear()
            self._last[left] = _system(self._rates, left, self._out, self._pivots)
        system, vectors, scalars = self._last[left], self._vectors, np.zeros(8)
        if not (unit := float(np.abs(np.divide(b, self._pivots, vectors[5]), vectors[3]).sum())):
            return b
        vectors[5] /= unit
        vectors[0], vectors[3] = 0 if guess is None else guess / unit, 0
        block, sums = 1 + 8 * CHUNK // self._cost, np.zeros((2, 2, 8))
        with progress("iterating") as advance:
            for first in range(0, self._iterations, block):
                args = system, vectors, scalars.copy(), scalars, sums, not first, block, rtol
                misfit = together(_iterate, args, self._cost / 8, self._cost * 20)
                advance(block)
                if misfit <= rtol:
                    return np.asarray(unit * vectors[0])
                if not misfit < math.inf:
                    break
        raise ArithmeticError


@kernel
def _pivots(rows: tuple[Ints, Indices, Floats], out: Floats) -> Floats:
    (starts, ends, rates), pivots, half = rows, out.copy(), len(out) // 2
    onward = np.zeros(len(out))
    for i in range(len(out)):
        low, high = (0, half) if i < half else (half, len(out))
        for edge in range(starts[i], starts[i + 1]):
            j = np.int64(ends[edge])
            onward[i] += rates[edge] * (i < j < high)
            if low <= j < i:
                back, first = 0.0, starts[j]
                if starts[j + 1] - first > _SHORT:  # then the row is sorted
                    first += np.searchsorted(ends[first : starts[j + 1]], i)
                for other in range(first, min(first + _SHORT, starts[j + 1])):
                    back += rates[other] * (ends[other] == i)
                pivots[i] -= rates[edge] * ((back + _LUMPED * (onward[j] - back)) / pivots[j])
    return pivots


def _system(rates: sparse.csr_array, left: bool, out: Floats, pivots: Floats) -> _System:
    bounds, rows = np.zeros((3, len(out) + 2), np.uint32), arrays(rates)
    columns, values = np.empty(rates.nnz, np.uint32), np.empty(rates.nnz)
    _sort(rows, left, pivots, (bounds, columns[:0], values))
    np.cumsum(bounds, out=bounds.reshape(-1))
    _sort(rows, left, pivots, (bounds, columns, values))
    lower, upper, crossing = ((starts, columns, values) for starts in bounds)
    return _System(lower, upper, crossing, out / pivots - 2)


@borrowing
def _sort(rows: tuple[Ints, Indices, Floats], left: bool, pivots: Floats, parts: Rows) -> None:
    """Deal the entries of the matrix, or of its transpose, to the parts. With no room, count."""
    (starts, ends, rates), (bounds, columns, values), half = rows, parts, len(pivots) // 2
    for adjacent in range(2):  # last, as a sweep has only just found its value
        for source in range(len(pivots)):
            for edge in range(starts[source], starts[source + 1]):
                end = np.int64(ends[edge])
                i, j = (end, source) if left else (source, end)
                kind = 2 if (i < half) != (j < half) else 0 if j < i else 1
                if not len(columns):
                    bounds[kind, i + 2] += 1
                elif (abs(i - j) == 1) == adjacent:
                    at = bounds[kind, i + 1]
                    columns[at], values[at], bounds[kind, i + 1] = (
                        j,
                        rates[edge] / pivots[i],
                        at + 1,
                    )
        if not len(columns):
            break


@inline
def _row(rows: Rows, i: Any, x: Floats, value: float) -> float:
    starts, columns, values = rows
    for entry in range(starts[i], starts[i + np.uint64(1)]):
        value += values[entry] * x[columns[entry]]
    return value


@inline
def _part(size: int, part: int) -> tuple[Any, Any]:
    return np.uint64(size * part // 2), np.uint64(size * (part + 1) // 2)


@inline
def _summed(sums: Floats, member: Member) -> tuple[float, float]:
    """Both parts' two ``sums``. Calls take turns in where they leave these."""
    meet(member)
    return sums[0, 0] + sums[1, 0], sums[0, 1] + sums[1, 1]


@borrowing
def _product(
    system: _System,
    update: tuple[float, Floats, float, Floats],
    step: tuple[float, Floats],
    made: tuple[Floats, Floats, Floats],
    other: Floats,
    sums: Floats,
    member: Member,
) -> tuple[float, float]:
    """Set v = a v + b u, t = v / (1 - upper), and the result to the preconditioned matrix times v.

    First x gains c times the old t. Gives result @ other and result @ result. A sweep waits for
    each row in turn, so such sums cost nothing within it.
    """
    (a, v, b, u), (c, x), (t, w, result) = update, step, made
    for part in range(member[0], member[1]):
        low, high = _part(len(v), part)
        for back in range(high - low):
            row = high - np.uint64(1) - back
            v[row] = value = a * v[row] + b * u[row]
            if c:
                x[row] += c * t[row]
            t[row] = _row(system.upper, row, t, value)
    meet(member)
    for part in range(member[0], member[1]):
        (low, high), along, length = _part(len(v), part), 0.0, 0.0
        for i in range(low, high):
            value = v[i] + system.excess[i] * t[i] - _row(system.crossing, i, t, 0.0)
            w[i] = value = _row(system.lower, i, w, value)
            result[i] = value = value + t[i]
            along, length = along + value * other[i], length + value * value
        sums[part, 0], sums[part, 1] = along, length
    return _summed(sums, member)


@borrowing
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
    x, shadow, r, p, v = vectors[0], vectors[1], vectors[2], vectors[3], vectors[4]
    t, z, w = vectors[5], vectors[6], vectors[7]
    rho, norm, square, beta = given[0], given[1], given[2], given[3]
    if fresh:  # then t holds the right-hand side
        for part in range(member[0], member[1]):
            low, high = _part(len(x), part)
            for i in range(low, high):
                flow = _row(system.lower, i, x, _row(system.upper, i, x, t[i]))
                flow = _row(system.crossing, i, x, flow) - (system.excess[i] + 2) * x[i]
                r[i], w[i] = _row(system.lower, i, r, flow), _row(system.lower, i, w, t[i])
                sums[0, part, 0] += w[i] * w[i]
                sums[1, part, 0] += shadow[i] * r[i]
                sums[1, part, 1] += r[i] * r[i]
        norm, (rho, square) = _summed(sums[0], member)[0], _summed(sums[1], member)
    for _ in range(count):
        if not square > rtol * rtol * norm:
            break
        along = _product(system, (beta, p, 1.0, r), (0.0, x), (z, w, v), shadow, sums[0], member)[0]
        alpha = rho / along
        along, length = _product(
            system, (1.0, r, -alpha, v), (alpha, x), (z, w, t), r, sums[1], member
        )
        omega = along / length if length else 0.0
        for part in range(member[0], member[1]):
            (low, high), along, length = _part(len(x), part), 0.0, 0.0
            for i in range(low, high):
                x[i] += omega * z[i]
                p[i] -= omega * v[i]
                r[i] = value = r[i] - omega * t[i]
                along, length = along + value * shadow[i], length + value * value
            sums[0, part, 0], sums[0, part, 1] = along, length
        before, (rho, square) = rho, _summed(sums[0], member)
        beta = rho / before * (alpha / omega)
    scalars[0], scalars[1], scalars[2], scalars[3] = rho, norm, square, beta
    return math.sqrt(square / norm)
