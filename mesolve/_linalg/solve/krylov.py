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
from mesolve._linalg.jit import CHUNK, borrowing, inline
from mesolve._linalg.team import Member, meet, together
from mesolve._support.arrays import Floats
from mesolve._support.budget import Budget
from mesolve._support.progress import progress

_ITERATIONS = 1000  # a chain that needs more is metastable, and is no job for iteration
# The share of the dropped fill that goes to the diagonal. All of it would conserve the flow, but
# is unstable under drift.
_LUMPED = 0.5
_SHORT = 16  # entries in a row that is searched one by one
_ONE = np.uint64(1)


class _System(NamedTuple):
    """The chain's own rows, sorted. A solve from the left pushes along them, and else it pulls."""

    starts: Indices
    ends: Indices
    rates: Floats
    out: Floats
    splits: Indices  # where each row passes the diagonal
    inverses: Floats  # of the pivots
    crossing: Indices  # the rows with a jump into the other half


class Krylov:
    """For A = diag(out) - rates. A solve that does not converge raises `ArithmeticError`."""

    def __init__(self, rates: sparse.csr_array, out: Floats, budget: Budget) -> None:
        rates = rates if rates.has_sorted_indices else rates.sorted_indices()
        size, self._rates, self._out = len(out), rates, out
        splits, crosses = np.empty(size, np.uint32), np.zeros(size, np.uint32)
        system = _System(*arrays(rates), out, splits, np.empty(size), crosses)
        self._cost = 3 * rates.nnz + 10 * size  # of an iteration
        together(_factor, (system, np.empty(size)), self._cost, self._cost)
        self._system = system._replace(crossing=np.flatnonzero(crosses).astype(np.uint32))
        self._iterations = int(min(_ITERATIONS, 1 + budget.max_work / (4 * self._cost)))

    def solve(self, b: Floats, left: bool, rtol: float, guess: Floats | None = None) -> Floats:
        r = b * self._system.inverses
        if not (unit := max(r.max(), -r.min())):
            return r
        r /= unit
        goal = rtol**2 * (r @ r)
        if guess is not None:
            flows = guess @ self._rates if left else self._rates @ guess
            r += (flows - self._out * guess) * self._system.inverses / unit
            del flows
        if r @ r <= goal:
            return 0 * b if guess is None else guess.copy()
        goal /= r @ r
        vectors = r, *(np.zeros(len(b)) for _ in range(5))
        block, sums, scalars = 1 + 8 * CHUNK // self._cost, np.zeros((2, 2, 8)), np.zeros(4)
        with progress("iterating") as advance:
            for _ in range(0, self._iterations, block):
                args = self._system, left, vectors, scalars, sums, block, goal
                scalars = np.array(together(_iterate, args, self._cost / 8, self._cost * 20))
                advance(block)
                if scalars[2] <= goal * scalars[1]:
                    r *= unit
                    return r if guess is None else np.add(r, guess, r)
                if not scalars[2] < math.inf:
                    break
        raise ArithmeticError


@inline
def _half(size: int, part: int) -> tuple[Any, Any]:
    return np.uint64(size * part // 2), np.uint64(size * (part + 1) // 2)


@borrowing
def _factor(system: _System, onward: Floats, member: Member) -> None:
    """Find the splits and the pivots, and mark the rows that cross."""
    starts, ends, rates, out, splits, inverses, crosses = system
    for part in range(member[0], member[1]):
        low, high = _half(len(out), part)
        for i in range(low, high):
            pivot, splits[i], onward[i] = out[i], starts[i], 0.0
            for edge in range(starts[i], starts[i + _ONE]):
                j = np.uint64(ends[edge])
                splits[i] += j < i
                if not low <= j < high:
                    crosses[i] = 1
                elif j > i:
                    onward[i] += rates[edge]
                else:
                    back, first, last = 0.0, np.int64(splits[j]), np.int64(starts[j + _ONE])
                    while last - first > _SHORT:
                        middle = (first + last) // 2
                        first, last = (middle, last) if ends[middle] <= i else (first, middle)
                    for other in range(np.uint64(first), np.uint64(last)):
                        back += rates[other] * (ends[other] == i)
                    pivot -= rates[edge] * ((back + _LUMPED * (onward[j] - back)) * inverses[j])
            inverses[i] = 1 / pivot


@inline
def _relaxed(
    system: _System, left: bool, rising: bool, i: Any, value: float, x: Floats, flows: Floats
) -> float:
    """The ``value``, and what flows in from earlier in the sweep, over the pivot.

    A pull reads the earlier results in ``x``. A push leaves its share for later rows in ``flows``.
    """
    starts, ends, rates, _, splits, inverses, _ = system
    first, last = (splits[i], starts[i + _ONE]) if left == rising else (starts[i], splits[i])
    flow, flows[i], half = flows[i] if left or rising else 0.0, 0.0, np.uint64(len(x) // 2)
    if left:
        value += flow * inverses[i]
        for edge in range(first, last):
            if (ends[edge] < half) == (i < half):
                flows[ends[edge]] += rates[edge] * value
        return float(value)
    for edge in range(first, last):
        if (ends[edge] < half) == (i < half):
            flow += rates[edge] * x[ends[edge]]
    x[i] = value = value + flow * inverses[i]
    return float(value)


@inline
def _shadow(i: Any) -> float:
    """Against one that favours no state, a source in one state cannot break the iteration."""
    key = i * np.uint64(0x9E3779B97F4A7C15)
    key = (key ^ key >> np.uint64(32)) * np.uint64(0x9E3779B97F4A7C15)
    return 0.5 + float(np.int64(key >> np.uint64(40))) * 2.0**-24


@inline
def _summed(sums: Floats, member: Member) -> tuple[float, float]:
    """Both parts' two ``sums``. Calls take turns in where they leave these."""
    meet(member)
    return sums[0, 0] + sums[1, 0], sums[0, 1] + sums[1, 1]


@borrowing
def _product(
    system: _System,
    left: bool,
    update: tuple[float, Floats, float, Floats],
    made: tuple[Floats, Floats],
    shadowed: float,
    sums: Floats,
    member: Member,
) -> tuple[float, float]:
    """Set v = a v + b u, and t to the preconditioned matrix times v.

    Gives t @ t, after t @ shadow if ``shadowed`` is 1 and else t @ v. A sweep waits for each row in
    turn, so such sums cost nothing within it.
    """
    (a, v, b, u), (t, w), half = update, made, len(system.out) // 2
    for part in range(member[0], member[1]):
        low, high = _half(len(v), part)
        for back in range(high - low):
            row = high - _ONE - back
            v[row] = value = a * v[row] + b * u[row]
            t[row] = _relaxed(system, left, False, row, value, t, w)
    meet(member)
    for source in system.crossing:
        if member[0] <= ((source >= half) != left) < member[1]:
            for edge in range(system.starts[source], system.starts[source + _ONE]):
                end = system.ends[edge]
                if (end < half) != (source < half):
                    w[end if left else source] -= system.rates[edge] * t[source if left else end]
    meet(member)
    for part in range(member[0], member[1]):
        (low, high), along, length = _half(len(v), part), 0.0, 0.0
        for i in range(low, high):
            value = v[i] + (system.out[i] * system.inverses[i] - 2) * t[i]
            t[i] = value = t[i] + _relaxed(system, left, True, i, value, w, w)
            along += value * (_shadow(i) if shadowed else v[i])
            length += value * value
        sums[part, 0], sums[part, 1] = along, length
    return _summed(sums, member)


@borrowing
def _iterate(
    system: _System,
    left: bool,
    vectors: tuple[Floats, ...],
    scalars: Floats,
    sums: Floats,
    count: int,
    goal: float,
    member: Member,
) -> tuple[float, float, float, float]:
    """Make up to ``count`` iterations. Once the ``goal`` is met, r turns into the solution.

    That is for the square of the residual r, beside its first value.
    """
    r, y, p, v, t, w = vectors
    rho, first, square, beta = scalars[0], scalars[1], scalars[2], scalars[3]
    if not first:
        for part in range(member[0], member[1]):
            (low, high), along, length = _half(len(r), part), 0.0, 0.0
            for i in range(low, high):
                r[i] = value = _relaxed(system, left, True, i, r[i], w, w)
                along, length = along + value * _shadow(i), length + value * value
            sums[0, part, 0], sums[0, part, 1] = along, length
        rho, square = _summed(sums[0], member)
        first = square
    for _ in range(count):
        alpha = rho / _product(system, left, (beta, p, 1.0, r), (v, w), 1.0, sums[0], member)[0]
        along, length = _product(system, left, (1.0, r, -alpha, v), (t, w), 0.0, sums[1], member)
        omega = along / length if length else 0.0
        for part in range(member[0], member[1]):
            (low, high), along, length = _half(len(r), part), 0.0, 0.0
            for i in range(low, high):
                y[i] += alpha * p[i] + omega * r[i]
                p[i] -= omega * v[i]
                r[i] = value = r[i] - omega * t[i]
                along, length = along + value * _shadow(i), length + value * value
            sums[0, part, 0], sums[0, part, 1] = along, length
        before, (rho, square) = rho, _summed(sums[0], member)
        beta = rho / before * (alpha / omega)
        if not square > goal * first:
            for part in range(member[0], member[1]):
                low, high = _half(len(r), part)
                for back in range(high - low):
                    row = high - _ONE - back
                    r[row] = _relaxed(system, left, False, row, y[row], r, w)
            break
    return rho, first, square, beta
