"""What one period does to each state, under periodic rates: the monodromy matrix M.

Seen once in each period, the process is a chain with constant chances. Sums over all periods are
then solves with I - M, which GTH elimination makes without subtraction, however slow a state is.
"""

from typing import NamedTuple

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
_LEAST = 1e-100  # of the losses in a run; a state that is left more seldom is not resolved
_ROUNDS = 4  # of inverse iteration, which only has to find roughly where runs stay longest
_ENDLESS = (
    "some runs last for more periods than can be resolved, and perhaps for ever; the curves and "
    "quantiles can be had"
)
ARRIVED, FAILED, LEAKED = range(3)


class _Row(NamedTuple):
    """Where one run ends."""

    places: Ints
    masses: Floats
    sinks: Floats
    error: float
    loss: float  # that it was allowed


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
        self._first, self._solved, self.error = first, False, 0.0
        self._rows = [self._row(first, self.begin, budget.aim() ** 2)]  # then one for each state

    @property
    def states(self) -> Ints:
        return self._known[self._held]

    @property
    def seen(self) -> Ints:
        """Those states, and the ones that are known to take some of the leak."""
        return self._known[self._hopeful]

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
            self._rows.append(self._from(place, self._budget.aim() / 1e4))
            self._held, self._solved = np.append(self._held, place), False
        return bool(len(new))

    def resolve(self, order: int, leak: float = 1.0) -> None:
        """Grow until no more leaks than that, nor than this moment allows.

        What leaks is taken to last as long as the runs from the slowest state do.
        """
        if not len(self._held):
            places, masses = self._rows[0][:2]
            masses = masses * self._hopeful[places]
            self.hold(self._known[places[masses > self._budget.aim() * masses.sum()]])
        while True:
            self._solve()
            visits, leaks = (
                self.visits(0),
                np.append(self.first_sinks[LEAKED], self.sinks[:, LEAKED]),
            )
            ends = self.sinks[:, ARRIVED if self.target else FAILED]
            with np.errstate(over="ignore", invalid="ignore"):
                longest = self.longest(order).max()
                size = (visits + self.visits(order)) @ ends / 2
            if not longest + size < 1e290:
                raise AccuracyError(_ENDLESS)
            allowed = max(min(self._budget.aim() * size / longest, leak), _LEAST)
            self.leak = float(np.append(1.0, visits) @ leaks)
            # Nor may the leak be what limits how long the slowest runs last.
            weights = np.append(1 / allowed, visits / allowed + 4 * self._slowest())
            if weights @ leaks <= 1:
                break
            flux = weights @ self._outside
            if not self.hold(self._known[2 * np.count_nonzero(flux) * flux > 1]):
                self._deepen(1 / (2 * len(weights) * weights.clip(1e-300)))
        # A step's error falls on the states in proportion, unless it subtracts.
        self.error = self._rows[0].error + float(self._errors.sum())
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

    def ahead(self, rewards: Floats) -> Floats:
        """From each state, the sum over all periods of rewards of either sign."""
        values = self._factor.signed(rewards, self._budget.aim())[0]
        return values + self._factor.signed(self._factor.remainder(rewards, values), 1e-2)[0]

    def summed(self, weights: Floats) -> Floats:
        """The visits to each state, from a start with weights of either sign."""
        gains, losses = (self._factor.solve(part.clip(0)).floats for part in (weights, -weights))
        return gains - losses

    def carried(self, states: Ints, weights: Floats) -> tuple[Floats, float]:
        """The weights on the map's states, and the size of those on others that may yet arrive."""
        places = self._numbered(states)
        known = np.bincount(places, weights, len(self._known)).astype(float) * self._hopeful
        return known[self._held], float(np.abs(np.delete(known, self._held)).sum())

    def _slowest(self) -> Floats:
        """The visits to each state in one life, from the quasi-stationary distribution."""
        visits = np.ones(len(self._held))
        for _ in range(_ROUNDS):
            visits = self._factor.solve(visits / visits.sum()).floats
        return visits

    def _deepen(self, allowed: Floats) -> None:
        """Make those runs again that have lost more than this."""
        losses = np.array([row.sinks[LEAKED] for row in self._rows])
        chosen = [i for i in np.flatnonzero(losses > allowed) if self._rows[i].loss > _LEAST]
        if not chosen:
            raise AccuracyError(_ENDLESS)
        self._solved = False
        for i in chosen:
            loss = min(allowed[i], self._rows[i].loss) / 1e4
            self._rows[i] = (
                self._from(self._held[i - 1], loss)
                if i
                else self._row(self._first, self.begin, loss)
            )

    def _solve(self) -> None:
        if self._solved:
            return
        if not len(self._held):
            raise AccuracyError("next to no runs are left for a map of one period")
        places, masses, sinks, errors, _ = zip(*self._rows, strict=True)
        starts, outside = np.cumsum([0, *map(len, places)]), self._hopeful * 1.0
        outside[self._held] = 0.0
        rows = sparse.csr_array(
            (np.concatenate(masses), np.concatenate(places), starts), (len(places), len(outside))
        )
        inner, stops = rows[:, self._held].toarray(), np.array(sinks)
        self._outside = rows @ sparse.diags_array(outside)
        stops[:, FAILED] += rows @ (1.0 - self._hopeful)
        stops[:, LEAKED] += rows @ outside + _LEAST**1.25  # so that every state is left in the end
        self.start, self.matrix, self._errors = inner[0], inner[1:], np.array(errors[1:])
        self.first_sinks, self.sinks = stops[0], stops[1:]
        moves = sparse.csr_array(self.matrix - np.diag(np.diag(self.matrix)))
        self._factor, self._solved = Factor(moves, self.sinks.sum(axis=1), self._budget), True

    def _from(self, place: int, loss: float) -> _Row:
        first = Snapshot(self._known[[place]], np.ones(1), time=self.begin)
        return self._row(first, self.begin + self.period, loss)

    def _row(self, first: Snapshot, last: float, loss: float) -> _Row:
        end = March(self.process, first, last, self.ledger, loss, self.target).to(last)
        alive, *sinks = np.exp([end.log_alive, end.log_arrived, end.log_ended, end.log_lost])
        return _Row(
            self._numbered(end.states), alive * end.weights, np.array(sinks), end.error, loss
        )

    def _numbered(self, states: Ints) -> Ints:
        known, rows = self._places, map(tuple, states.tolist())
        places = np.array([known.setdefault(row, len(known)) for row in rows], np.int64)
        if len(new := states[places >= len(self._known)]):
            hopeless = out_of_reach(self.process, new.astype(float), new.astype(float), self._goal)
            self._known = np.vstack([self._known, new])
            self._hopeful = np.append(self._hopeful, ~hopeless)
        return places
