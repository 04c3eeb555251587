"""A distribution on a truncation, whose moments allow for what lies outside it.

A probability is right to the error. A moment need not be: the mean of a count can rest on paths
that are rarer than any tolerance. So each one is held against a bound on the missing tail, and
where that is too wide the question is solved again, with less left out.
"""

import math
from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from mesolve._chains.space.rows import lexicographic
from mesolve._chains.transient.march import ADDING
from mesolve._linalg.blas import one_blas_thread
from mesolve._models.draws import LARGEST
from mesolve._models.expression import COMPARISONS, TIME, Expression
from mesolve._models.intervals import magnitude
from mesolve._models.process import Process
from mesolve._results.distribution import Distribution
from mesolve._results.law import Table, survivors
from mesolve._results.result import Accuracy
from mesolve._support.arrays import Floats, Ints
from mesolve._support.budget import MOMENT, Budget
from mesolve._support.errors import AccuracyError, MesolveError, TooLargeError, warn_unproven

DEPTHS = (0, 3, 6, 12, 24, 48, 96, 192, 270)  # decades below the aim, to which a solve may be taken
SOLVE_COST = 2000  # updates for each state of a linear solve, roughly
_CONDITIONS = (*COMPARISONS, "and", "or", "not")
_SPARE = 1e9  # updates that may be spent on a digit or a proof that was not promised


@dataclass(frozen=True)
class Tail:
    """Where the missing probability can be.

    It is in a box, and at most the share ``shares[k]`` has weights @ (x - lower) > levels[k].
    """

    lower: Floats
    upper: Floats
    weights: Floats
    levels: Floats
    shares: Floats
    proven: bool

    @staticmethod
    def guessed(states: Ints) -> "Tail":
        """Not far beyond the states that were solved for."""
        top = 1.5 * states.max(axis=0, initial=0)
        return Tail.within(0 * top, top, proven=False)

    @staticmethod
    def within(lower: Floats, upper: Floats, proven: bool) -> "Tail":
        return Tail(lower, upper, 0 * lower, np.zeros(0), np.zeros(0), proven)

    def mean(
        self, quantity: Expression, variables: tuple[str, ...], times: tuple[float, float] = (0, 0)
    ) -> float:
        """At least the mean size of a quantity on the missing probability."""
        with np.errstate(divide="ignore", invalid="ignore"):
            reach = np.where(
                self.weights > 0, np.append(self.levels, np.inf)[:, None] / self.weights, np.inf
            )
        high = np.minimum(np.floor(self.lower + reach), np.minimum(self.upper, LARGEST))
        box = {name: (self.lower[i], high[:, i]) for i, name in enumerate(variables)}
        sizes = np.broadcast_to(magnitude(quantity, {TIME: times, **box}), len(high))
        if not np.isfinite(sizes).all():
            return math.inf
        rises = np.diff(np.maximum.accumulate(sizes), prepend=0)
        with np.errstate(over="ignore"):
            return float(rises @ np.append(1.0, np.clip(self.shares, 1e-300, 1)))


class Ladder(ABC):
    """The answers to one question, solved to each of the ``DEPTHS`` as they are needed."""

    def __init__(self, process: Process, budget: Budget, aim: float) -> None:
        self.process, self.budget, self.aim = process, budget, aim
        self.work, self.dimension = 0.0, 1  # of the first solve
        self.noisy = False  # whether a solver's own error has kept a moment from its tolerance
        self._rungs: dict[int, list[Projection]] = {}

    @abstractmethod
    def solve(self, depth: int) -> list["Projection"]: ...

    @abstractmethod
    def tail(self, law: "Projection") -> Tail: ...

    def confirms(self, law: "Projection") -> bool:
        """Whether a distribution that may be missing more than it holds is the right one."""
        return False

    def rung(self, depth: int) -> list["Projection"]:
        if depth not in self._rungs:
            with one_blas_thread():
                self._rungs[depth] = self.solve(depth)
        return self._rungs[depth]

    def allowed(self, depth: int) -> float:
        return max(self.aim * 10.0**-depth, 1e-285)

    def deepest(self, wanted: float, promised: bool) -> int:
        """The first depth of at least ``wanted``, or else the last that costs little enough."""
        first, spare = 3 - math.log10(self.aim), max(_SPARE, 8 * self.work * promised)
        for depth, following in pairwise(DEPTHS):
            if depth >= wanted or self.work * (1 + following / first) ** self.dimension > spare:
                return depth
        return DEPTHS[-1]


class Projection(Table):
    """Relative to its survivors, ``missing`` is left out, and ``noise`` is the solver's error."""

    def __init__(
        self,
        ladder: Ladder,
        place: tuple[int, int],
        states: Ints,
        weights: Floats,
        accuracy: Accuracy,
        missing: float,
        noise: float,
    ) -> None:
        order = lexicographic(states)
        super().__init__(ladder.process.variables, states.take(order, 0), weights.take(order))
        self.ladder, (self.depth, self.index), self.budget = ladder, place, ladder.budget
        self.accuracy, self.missing, self.noise = accuracy, missing, noise

    def result(self) -> Distribution:
        if not self.accuracy.error <= self.budget.tol:
            raise AccuracyError(
                f"the error is {self.accuracy.error:.2g} ({self.accuracy.method}), which is more "
                f"than tol={self.budget.tol:g}; raise tol"
            )
        found = Distribution(self, self.accuracy, self.ladder.process.definitions)
        found._deepen = self.deepened
        return found

    def deepened(self, loss: float) -> Distribution:
        """With no more than this left out, as far as that is affordable."""
        # Past the first depth, steps in time do not subtract.
        law = self.at(DEPTHS[1] * (self.lacking > loss))
        while law.missing > loss:
            wanted = law.reached + math.log10(law.missing) - math.log10(loss)
            if (depth := self.ladder.deepest(wanted, promised=True)) <= law.depth:
                break
            law = self.at(depth)
        return law.result()

    @property
    def stray(self) -> float:
        """The solver's error, unless it falls on the states in proportion to their weights."""
        return 0.0 if ADDING.issuperset(self.accuracy.method.split(", ")[1:]) else self.noise

    @property
    def lacking(self) -> float:
        return super().lacking + self.stray

    @cached_property
    def tail(self) -> Tail:
        return self.ladder.tail(self)

    def at(self, depth: int) -> "Projection":
        return self.ladder.rung(depth)[self.index] if depth > self.depth else self

    def probability(self, condition: Expression) -> float:
        """To the error, and to relative accuracy as far as that is cheap."""
        law = self
        with suppress(TooLargeError, AccuracyError):
            while True:
                value = Table.probability(law, condition)
                depth = self.ladder.deepest(law.needed(law.missing, value), promised=False)
                if depth <= law.depth:
                    break
                law = self.at(depth)
        return value

    def mean(self, quantity: Expression) -> float:
        total = survivors(self.joint()[1])
        self.vouch()
        if quantity.op in _CONDITIONS and self.missing < self.budget.tol:
            return self.probability(quantity) / total
        value, proven = self._settled(quantity, patient=True)
        self.proven &= proven
        return value

    def _quick_mean(self, quantity: Expression) -> float:
        return self._settled(quantity, patient=False)[0]

    def _settled(self, quantity: Expression, patient: bool) -> tuple[float, bool]:
        """The mean from the first solve that is good enough, and whether that is proven."""
        law, before, tol = self, math.nan, self.budget.tol
        value, size, doubt, noise = self.moment(quantity)
        while doubt + noise > MOMENT * tol * size / 2:
            self.ladder.noisy |= noise > MOMENT * tol * size / 2
            needed = law.needed(doubt, size)
            depth = self.ladder.deepest(
                needed if needed <= DEPTHS[-1] else 0, promised=patient and size > 0
            )
            if depth <= law.depth:  # no proof is in reach
                if not size and doubt <= MOMENT * tol:
                    break
                if not patient:
                    raise AccuracyError("this mean takes another solve")
                if abs(value - before) <= MOMENT / 10 * tol * size:
                    return self._confirmed(law, value), False
                others = [d for d in DEPTHS if d >= law.needed(1.0, 0.0)]
                others = others or [DEPTHS[-2]] * (law is self and law.missing > 1)
                # Depth does not lessen the solver's own error: it gives only a second opinion.
                useful = law.missing and (doubt > noise or law is self)
                depth = others[0] if others and useful else -1
            try:
                if depth < 0:
                    raise AccuracyError
                other = self.ladder.rung(depth)[self.index]
                before, (value, size, doubt, noise) = value, other.moment(quantity)
                law = other
            except MesolveError:  # also from a quantity that overflows further out
                tail = Tail.guessed(law.joint()[0]).mean(quantity, self.variables)
                doubt = np.fmax(law.missing * tail + noise * (law is self), abs(value - before))
                return self._confirmed(law, self._absolute(value, size, doubt)), False
        return value, law.accuracy.certified and (not law.missing or law.tail.proven)

    def moment(self, quantity: Expression) -> tuple[float, float, float, float]:
        """The mean, that of the size, and the doubts from the truncation and from the solver."""
        values, weights = self.values(quantity)
        total, doubt, noise = survivors(weights), 0.0, 0.0
        size = float(np.abs(values) @ weights)
        if self.missing:  # which changes both the sum and the total that it is divided by
            doubt = self.missing * (self.tail.mean(quantity, self.variables) + size)
        if self.noise:  # a solver that subtracts has its error mostly in the likely states
            roots = np.sqrt(weights)
            noise = self.noise * float(np.abs(values) @ roots / roots.sum())
        return float(values @ weights / total), size, doubt, noise

    @property
    def reached(self) -> float:
        """The depth that it has, since a solve may lose much less than it was allowed to."""
        return max(self.depth, math.log10(self.ladder.aim) - math.log10(self.missing or 1e-300))

    def needed(self, doubt: float, size: float) -> float:
        """The depth at which a doubt about a value of this size would be small enough."""
        allowed = MOMENT * self.budget.tol * size / 4
        if doubt <= allowed:
            return self.depth
        if not allowed:  # then only a deeper look can tell how deep to look
            return self.reached + 2
        return self.reached + math.log10(doubt) - math.log10(allowed)

    def _confirmed(self, law: "Projection", value: float) -> float:
        if law.missing > 1 and not self.ladder.confirms(law):
            raise AccuracyError(
                "moments are over survivors, and these are too few to be resolved at this time; "
                "ask for an earlier time, or for the quasi-stationary distribution"
            )
        return value

    def _absolute(self, value: float, size: float, doubt: float) -> float:
        """A value for which there is no other solve, and so only an estimate of the doubt."""
        if not doubt <= MOMENT * self.budget.tol * size:
            if not doubt <= self.budget.tol:
                raise AccuracyError(
                    "this mean rests on the far tail, beyond what could be computed, and may be "
                    "infinite; ask for a probability, or raise max_memory and max_work"
                ) from None
            warn_unproven(
                f"the mean {value:.3g} is too near 0 to have relative accuracy; it is right to "
                f"about {doubt:.1g}"
            )
        return value
