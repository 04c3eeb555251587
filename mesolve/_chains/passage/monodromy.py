"""What one period does to each state, under periodic rates: the monodromy matrix M.

Seen once in each period, the process is a chain with constant chances. Sums over all periods are
then solves with I - M, which GTH elimination makes without subtraction, however slow a state is.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.special import binom

from mesolve._chains.proofs.invariants import out_of_reach
from mesolve._chains.transient.march import ADDING, FOR_TAILS, March
from mesolve._chains.transient.window import Snapshot
from mesolve._linalg.expm.ledger import Ledger
from mesolve._linalg.solve.factor import Factor
from mesolve._models.expression import Expression
from mesolve._models.process import Process
from mesolve._support.arrays import Floats, Ints
from mesolve._support.budget import MOMENT, Budget
from mesolve._support.errors import AccuracyError, TooLargeError

LARGEST = 2000  # states, since the matrix is dense and each row takes a run
_LOSS = 1e-40  # in a run; a state that is left more seldom than this is not resolved
ARRIVED, FAILED, LEAKED = range(3)


class Monodromy:
    """From the time ``begin`` on, for runs that set out as ``first``.

    A run fails once the ``goal`` is out of reach. The matrix holds up to ``most`` states, which
    it takes in as they are needed, and what goes to others leaks.
    """

    def __init__(
        self,
        process: Process,
        target: Expression | None,
        goal: Expression,
        first: Snapshot,
        times: tuple[float, float],
        budget: Budget,
    ) -> None:
        self.process, self.target, self._goal, self._budget = process, target, goal, budget
        (self.begin, self.period), self.most = times, float(LARGEST)
        self.ledger = Ledger(budget.tighter(), "the map of one period", FOR_TAILS)
        self._places: dict[tuple[int, ...], int] = {}
        self._known = np.zeros((0, len(process.variables)), np.int64)
        self._hopeful, self._held = np.zeros(0, bool), np.zeros(0, np.int64)
        self._rows: list[tuple[Ints, Floats, Floats]] = []
        self.onset = self._run(first, self.begin)
        self._source = self._row(replace(self.onset, log_arrived=-math.inf))
        self._solved, self.error = False, 0.0

    @property
    def states(self) -> Ints:
        return self._known[self._held]

    def hold(self, states: Ints) -> bool:
        """Take these states in. True if any is new."""
        places = self._numbered(states)
        new = np.setdiff1d(places[self._hopeful[places]], self._held)
        if len(self._held) + len(new) > self.most:
            raise TooLargeError(
                f"rare, slow runs need the map of one period on more than {self.most:,.0f} "
                "states; the curves and quantiles can be had"
            )
        for place in new:
            unit = Snapshot(self._known[[place]], np.ones(1), time=self.begin)
            self._rows.append(self._row(self._run(unit, self.begin + self.period)))
            self._held, self._solved = np.append(self._held, place), False
        return bool(len(new))

    def resolve(self, order: int, share: float = 1.0) -> None:
        """Grow until a leak cannot change this moment, even if it lasts as long as any state does.

        The question may be about only a ``share`` of the moment.
        """
        if not len(self._held):
            self.hold(self.onset.states[self.onset.weights > self._budget.aim()])
        while True:
            self._solve()
            visits, longest = self.visits(0), self.longest(order).max()
            ends = self.sinks[:, ARRIVED] if self.target else self.sinks[:, :LEAKED].sum(axis=1)
            size = (visits + self.visits(order)) @ ends / 2
            allowed = self._budget.aim() * share * size / longest
            self.leak = float(visits @ self.sinks[:, LEAKED] + self.first_sinks[LEAKED])
            if self.leak <= allowed:
                break
            flux = np.append(1.0, visits) @ self._outside
            if not self.hold(self._known[flux > allowed / (2 * np.count_nonzero(flux) or 1)]):
                raise AccuracyError(
                    "some runs stay in their states for more periods than can be resolved, and "
                    "perhaps for ever; the curves and quantiles can be had"
                )
        # A step's error falls on the states in proportion, unless it subtracts.
        self.error = self.onset.error + float(self._errors.sum())
        if not self.ledger.methods.keys() <= ADDING:
            adding_up = self._factor.solve(self._errors, left=False).floats
            self.error += max(self.start @ adding_up, adding_up.max() * bool(order) / MOMENT)
        if not self.error <= self._budget.tol / 2:
            raise AccuracyError(
                f"the errors of stiff steps add up to {self.error:.2g} over all periods, which "
                f"is too much for tol={self._budget.tol:g}; raise tol"
            )

    def visits(self, power: int) -> Floats:
        """The sum over n of n**power times the probability of each state after n periods."""
        sums = [self._factor.solve(self.start).floats]
        for k in range(1, power + 1):
            lower = binom(k, np.arange(k)) @ np.array(sums)
            sums.append(self._factor.solve(lower @ self.matrix).floats)
        return sums[power]

    def longest(self, order: int) -> Floats:
        """From each state, a bound on this moment of the number of periods."""
        moments = np.ones(len(self._held))
        for k in range(1, order + 1):
            moments = k * self._factor.solve(moments, left=False).floats
        return moments

    def chances(self) -> Floats:
        """Of ever arriving, from each state."""
        return self._factor.solve(self.sinks[:, ARRIVED], left=False).floats

    def _solve(self) -> None:
        if self._solved:
            return
        if not len(self._held):
            raise AccuracyError("next to no runs are left for a map of one period")
        places, masses, sinks = zip(self._source, *self._rows, strict=True)
        starts, outside = np.cumsum([0, *map(len, places)]), self._hopeful * 1.0
        outside[self._held] = 0.0
        rows = sparse.csr_array(
            (np.concatenate(masses), np.concatenate(places), starts), (len(places), len(outside))
        )
        inner, stops = rows[:, self._held].toarray(), np.array(sinks)
        self._outside = rows @ sparse.diags_array(outside)
        stops[:, FAILED] += rows @ (1.0 - self._hopeful)
        stops[:, LEAKED] += rows @ outside + _LOSS**2  # so that every state is left in the end
        self.start, self.matrix, self._errors = inner[0], inner[1:], stops[1:, -1]
        self.first_sinks, self.sinks = stops[0, :-1], stops[1:, :-1]
        moves = sparse.csr_array(self.matrix - np.diag(np.diag(self.matrix)))
        self._factor, self._solved = Factor(moves, self.sinks.sum(axis=1), self._budget), True

    def _run(self, first: Snapshot, last: float) -> Snapshot:
        return March(self.process, first, last, self.ledger, _LOSS, self.target).to(last)

    def _row(self, end: Snapshot) -> tuple[Ints, Floats, Floats]:
        """The places and the probabilities of its states; and its sinks and error."""
        alive, *sinks = np.exp([end.log_alive, end.log_arrived, end.log_ended, end.log_lost])
        return self._numbered(end.states), alive * end.weights, np.array([*sinks, end.error])

    def _numbered(self, states: Ints) -> Ints:
        known, rows = self._places, map(tuple, states.tolist())
        places = np.array([known.setdefault(row, len(known)) for row in rows], np.int64)
        if len(new := states[places >= len(self._known)]):
            hopeless = out_of_reach(self.process, new * 1.0, new * 1.0, self._goal)
            self._known = np.vstack([self._known, new])
            self._hopeful = np.append(self._hopeful, ~hopeless)
        return places
