"""Solves with A = diag(rates @ 1 + exit) - rates, by the method that suits the chain."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy import sparse

from mesolve._linalg.graph import Rows, arrays, row_sums
from mesolve._linalg.jit import kernel
from mesolve._linalg.solve.balance import balance, square_roots, symmetrized
from mesolve._linalg.solve.block_gth import WIDEST, BlockElimination, Blocks
from mesolve._linalg.solve.direct import symmetric_solver
from mesolve._linalg.solve.gth import Elimination
from mesolve._linalg.solve.krylov import Krylov
from mesolve._linalg.solve.plan import BYTES, Levels, Plan
from mesolve._linalg.solve.wide_gth import SLOWDOWN, WideElimination
from mesolve._linalg.wide import Wide
from mesolve._support.arrays import Bools, Floats, Ints
from mesolve._support.budget import Budget
from mesolve._support.errors import TooLargeError

# Takes b, whether to solve from the left, a tolerance and a guess.
Solve = Callable[[Floats, bool, float, Floats | None], Floats]
Candidate = tuple[str, Solve]

GTH = "GTH elimination"
AFFORDABLE = 1e10  # updates in GTH elimination
_FREE = 3e7  # updates: so few that no other method is worth trying
# States, and a width: a shorter or thinner strip gains little from dense blocks.
_LONG, _THIN = 20_000, 8
_SWEEPS = 80  # updates for each jump and each width along the band, with the risk of failing
_ROUGH = 1e-5  # by which a rough solve lowers the residual of its guess
_EPSILON = 4e-16
_MOST_JUMPS = 1e10  # before the end; with more, rounding could hide an error from a check
_IN_RANGE = 1e200  # up to this many jumps, or units of time, no underflow can matter


class Factor:
    """Solves for non-negative right-hand sides, on a chain whose every state leads to an exit.

    GTH elimination is exact to rounding. The other methods subtract, so each solve is refined and
    checked, and one that fails is passed on, in the end to GTH. ``error`` is the largest relative
    error that a check has left. GTH is taken first if it needs no more than ``exact`` updates.
    """

    def __init__(
        self,
        rates: sparse.csr_array,
        exit: Floats,
        budget: Budget,
        exact: float = AFFORDABLE,
        labels: Ints | None = None,
        vanishing: Bools | None = None,
    ) -> None:
        self._paces = None
        if vanishing is not None and vanishing.any():  # which are slowed, for methods that subtract
            out = row_sums(rates) + exit
            self._paces = np.where(vanishing, out / (np.median(out[~vanishing]) or 1.0), 1.0)
            slowed = rates.data / np.repeat(self._paces, np.diff(rates.indptr))
            rates = sparse.csr_array((slowed, rates.indices, rates.indptr), rates.shape)
            exit = exit / self._paces
        self._rates, self._exit, self._budget = rates, exit, budget
        self._out, self._labels = row_sums(rates) + exit, labels
        self.method, self.error = GTH, 0.0
        self._untried = [Factor._thick, Factor._symmetric, Factor._slab]
        if self._strip or self._cheap or (exact and self._affordable(exact)):
            self._untried.clear()
        self._next()

    def solve(
        self, b: Floats | Wide, left: bool = True, guess: Floats | None = None, rough: bool = False
    ) -> Wide:
        """The x with x A = b: the time spent in each state, from b. Or else with A x = b.

        A ``rough`` solution is not checked, and serves only to choose a truncation.
        """
        if self._paces is None:
            return self._solve(Wide.of(b), left, guess, rough)
        if left:
            guess = None if guess is None else guess * self._paces
            return self._solve(Wide.of(b), left, guess, rough) / self._paces
        return self._solve(Wide.of(b) / self._paces, left, guess, rough)

    def _solve(self, given: Wide, left: bool, guess: Floats | None, rough: bool) -> Wide:
        rtol = np.clip(self._budget.aim() / 5, 1e-12, 1e-7)
        if rough and self._quick:
            rtol = max(rtol, _ROUGH * self._misfit(given.floats, left, guess))
        while self._quick:
            with np.errstate(all="ignore"), suppress(ArithmeticError):
                x = self._quick(given.floats, left, rtol, guess)
                if rough and x[x < 0].sum() >= -1e-3 * x.sum() and np.isfinite(x.sum()):
                    return Wide(np.abs(x))
                self._refine(self._quick, x, given.floats, left)
                self._checked_times()
                return Wide(x)
            self._next()
        elimination = self._elimination
        if not isinstance(elimination, WideElimination):
            x = elimination.solve(given.floats, left)
            if 1 / _IN_RANGE < x.max() < _IN_RANGE or not given.mantissas.any():
                return Wide(x)
        return self._wide.solve(given, left)

    def _misfit(self, b: Floats, left: bool, guess: Floats | None) -> float:
        """A guess from a smaller truncation errs only in the tails, which are what is sought."""
        if guess is None:
            return 1.0
        with np.errstate(all="ignore"):
            residual = _residual(arrays(self._rates), self._exit, guess, b, left)
            return float(np.fmin(np.linalg.norm(residual) / np.linalg.norm(b), 1.0))

    def signed(self, b: Floats, rtol: float) -> tuple[Floats, Floats]:
        """About the x with A x = b for a b of any sign, and its rounding. The caller refines it."""
        while self._quick:
            with np.errstate(all="ignore"), suppress(ArithmeticError):
                self._checked_times()
                x = self._quick(b if self._paces is None else b / self._paces, False, rtol, None)
                if np.isfinite(x).all():
                    return x, _EPSILON * np.abs(x)
            self._next()
        gains, losses = (self.solve(part.clip(0), left=False).floats for part in (b, -b))
        with np.errstate(invalid="ignore"):
            return gains - losses, _EPSILON * (gains + losses)

    def remainder(self, b: Floats, x: Floats, exit: Floats | None = None) -> Floats:
        """b - A x, from differences of x; perhaps with only some of the rates of ``exit``."""
        paces = 1.0 if self._paces is None else self._paces
        exit = self._exit if exit is None else exit / paces
        return paces * _residual(arrays(self._rates), exit, x, b / paces, False)

    @property
    def times(self) -> Wide:
        """The mean time to an exit from each state: exactly by GTH, else within a factor of 2."""
        while self._quick:
            with np.errstate(all="ignore"), suppress(ArithmeticError):
                return Wide(self._checked_times())
            self._next()
        if self._paces is None and not isinstance(self._elimination, WideElimination):
            return Wide(self._plain_times)
        return self.solve(np.ones(len(self._out)), left=False)

    def _checked_times(self) -> Floats:
        """A small residual proves a bound on the times, as A is an M-matrix."""
        if self._times is None:
            assert self._quick
            ones = np.ones(len(self._out))
            times = self._quick(ones, False, 1e-2, None)
            for _ in range(3):
                residual = _residual(arrays(self._rates), self._exit, times, ones, False)
                if np.abs(residual).max() < 0.5:
                    break
                times = times + self._quick(residual, False, 1e-3, None)
            else:
                raise ArithmeticError
            if np.median(self._out) * times.max() > _MOST_JUMPS:
                self._untried.clear()  # rounding would defeat the others as well
                raise ArithmeticError
            self._times: Floats | None = times
        return self._times

    def _refine(self, solve: Solve, x: Floats, b: Floats, left: bool) -> None:
        """Correct a solution in place while that helps; the last correction estimates its error."""
        error, aim = math.inf, self._budget.aim()
        for _ in range(5):
            change = solve(_residual(arrays(self._rates), self._exit, x, b, left), left, 1e-2, None)
            x += change
            size = np.abs(change).sum() - x[x < 0].sum()
            del change
            before, error = error, size / abs(x.sum()) if size else 0.0
            if error <= aim:
                self.error = max(self.error, error, 1e-16)
                np.abs(x, x)
                return
            if not error < before / 4:
                break
        raise ArithmeticError

    def _next(self) -> None:
        """Take up the next method that applies."""
        self._times, self._quick, self.method = None, None, GTH
        while self._untried and not self._quick:
            with np.errstate(all="ignore"), suppress(ArithmeticError):
                if candidate := self._untried.pop(0)(self):
                    self.method, self._quick = candidate

    @cached_property
    def _strip(self) -> Blocks | None:
        if len(self._out) <= _LONG:
            return None
        blocks = Blocks(self._rates)
        fits = 24 * blocks.offsets[-1] < self._budget.max_memory
        return blocks if fits and _THIN < blocks.width <= WIDEST else None

    @cached_property
    def _levels(self) -> Levels:
        return Levels(self._rates, self._labels)

    @property
    def _cheap(self) -> bool:
        return self._levels.width <= _THIN / 2 or len(self._out) * self._levels.width**2 <= _FREE

    @cached_property
    def _plan(self) -> Plan:
        return Plan.within(self._levels, self._budget)

    def _affordable(self, work: float) -> bool:
        # Whatever the order, a class thicker than a plane has a dense block as wide as its band.
        # A walk through vanishing states widens the band too, but adds few links.
        walks = self._paces is not None and self._rates.nnz < 8 * len(self._out)
        if self._levels.flat or self._levels.width**3 <= work or walks:
            with suppress(TooLargeError):
                return self._plan.work <= work
        return False

    @cached_property
    def _elimination(self) -> Elimination | BlockElimination | WideElimination:
        """In plain floats, unless the chain lasts so long that what underflows could matter."""
        plain: Elimination | BlockElimination
        if self._strip:
            what = f"solving a chain of {len(self._out):,} states"
            self._budget.check_work(self._strip.work, what)
            plain = BlockElimination(self._strip, self._exit)
        else:
            plain = Elimination(self._plan, self._rates, self._exit)
        self._plain_times = plain.solve(np.ones(len(self._out)), left=False)
        longest = float(self._plain_times.max()) * max(float(self._out.max()), 1.0)
        return plain if longest < _IN_RANGE else self._wide

    @cached_property
    def _wide(self) -> WideElimination:
        what = f"solving a chain of {len(self._out):,} states beyond the range of floats"
        self._budget.check_memory(4 * BYTES * self._plan.fill, what)
        self._budget.check_work(SLOWDOWN * self._plan.work, what)
        return WideElimination(self._plan, self._rates, self._exit)

    def _thick(self) -> Candidate | None:
        return None if self._levels.flat else self._iterative()

    def _slab(self) -> Candidate | None:
        """A band as narrow as a plane's can have far more fill, and be short enough to iterate."""
        size, levels = len(self._out), self._levels
        sweeping = _SWEEPS * size / max(levels.width, 1) * (self._rates.nnz + size)
        return self._iterative() if levels.flat and not self._affordable(sweeping) else None

    def _iterative(self) -> Candidate:
        return "checked BiCGSTAB", Krylov(self._rates, self._out, self._budget).solve

    def _symmetric(self) -> Candidate | None:
        """With balancing weights w, the matrix sqrt(w) A / sqrt(w) is symmetric."""
        if (weights := balance(self._rates)) is None:
            return None
        mantissas, powers = weights
        powers -= (powers.max() + powers.min()) // 2
        if powers.max() > 1800:  # even the square roots would overflow
            return None
        if not (self._levels.flat and 1500 * len(powers) < self._budget.max_memory):
            _ = self._plan  # refuses what would not fit
        root, unit = np.ldexp(*square_roots(mantissas, powers)), self._out.max()
        matrix = sparse.csc_array(sparse.diags_array(self._out) - symmetrized(self._rates))
        solve, library = symmetric_solver(matrix / unit)

        def scaled(b: Floats, left: bool, *_: object) -> Floats:
            scale, size = root if left else 1 / root, np.abs(b).max() or 1.0
            return np.asarray(solve(b / size / scale) * scale * (size / unit))

        return f"checked symmetric factorization ({library})", scaled


@kernel
def _residual(rows: Rows, exit: Floats, x: Floats, b: Floats, left: bool) -> Floats:
    """b - x A or b - A x, with no rounding but that of each flow, which is a change of a rate.

    A diagonal would hide a slow exit, and plain sums would make or lose probability.
    """
    starts, ends, rates = rows
    sums, errors = b.copy(), np.zeros(len(x))
    for i in range(len(x)):
        errors[i] -= exit[i] * x[i]
        for edge in range(starts[i], starts[i + 1]):
            j = np.int64(ends[edge])
            if not left:
                sums[i] += rates[edge] * (x[j] - x[i])
                continue
            flow = rates[edge] * x[i]
            for k, term in ((i, -flow), (j, flow)):
                new = sums[k] + term
                taken = new - sums[k]
                errors[k] += (sums[k] - (new - taken)) + (term - taken)
                sums[k] = new
    return sums + errors
