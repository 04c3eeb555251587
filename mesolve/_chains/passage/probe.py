"""Finding states that hold runs for long, under rates that vary in time.

The decay of the survivors cannot show a trap that few of them are in. So a probe puts as much into
each of their states, and into those one jump further on, and follows that under the true rates.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from mesolve._chains.passage.timetable import GONE
from mesolve._chains.proofs.invariants import out_of_reach
from mesolve._chains.space.outcomes import completed
from mesolve._chains.space.states import StateSpace
from mesolve._chains.transient.march import FOR_TAILS, March
from mesolve._chains.transient.separation import ever
from mesolve._chains.transient.window import Snapshot
from mesolve._linalg.expm.ledger import Ledger
from mesolve._models.expression import Expression
from mesolve._models.process import Process
from mesolve._results.law import merged
from mesolve._support.arrays import Floats, Ints
from mesolve._support.budget import Budget
from mesolve._support.errors import AccuracyError, TooLargeError

Masses = tuple[Ints, Floats]
_CLEAR = 1e-3  # of what one state was given, which may be left in the end
_LEAST = 1e-100  # of the losses in a run
_STEPS = 16  # of a run, which stops once none are left, as the rates may soar
_LEGS = 2.0 ** np.arange(-2, 4)  # in units of the time so far


@dataclass(frozen=True)
class Trap:
    """States that hold runs for this ``time`` or longer, and the ``share`` seen to be in them."""

    states: Ints
    time: float
    share: float
    evident: bool = False  # that they change the answer, or that their time cannot be measured


class Probe:
    """Of the runs that can reach the ``goal``.

    It takes in the states of the survivors ``now`` down to a share of ``floor`` at least.
    """

    def __init__(
        self,
        process: Process,
        target: Expression | None,
        goal: Expression,
        now: Snapshot,
        budget: Budget,
        floor: float = 1.0,
    ) -> None:
        self._process, self._target, self._goal, self._now = process, target, goal, now
        states = now.states[now.weights > min(faintest(budget), floor)]
        states = states[self._hopeful(states)]
        beyond = next_states(process, target, states, budget)
        self._seeds = np.vstack([states, beyond[self._hopeful(beyond)]])
        self._closed = len(self._seeds) == len(states)
        self._budget = replace(budget, tol=_CLEAR / 10 / len(self._seeds))

    def covers(self, states: Ints) -> bool:
        """Whether it has every state that runs from these can come to."""
        both = np.vstack([self._seeds, states[self._hopeful(states)]])
        return self._closed and len(np.unique(both, axis=0)) == len(self._seeds)

    def trap(
        self, period: float = 0.0, known: Masses | None = None, measure: bool = False
    ) -> Trap | None:
        """Where some are still left after many times the time so far.

        The ``known`` runs may stay: up to these shares of the survivors in these states, as seen
        after whole periods. Unless it is to ``measure`` it, the time may be far too short.
        """
        now, ledger = self._now, Ledger(self._budget, "the probe")
        deep = Ledger(
            replace(self._budget, max_work=self._budget.max_work / 20), "a trap", FOR_TAILS
        )
        left = states, masses = self._seeds, np.ones(len(self._seeds))
        time, life, seen, unknown = now.time, now.time, False, False
        with suppress(TooLargeError, AccuracyError):
            for span in (now.time * _LEGS).tolist():
                span = math.ceil(span / period) * period if period else span
                end, life, seen = self._run(
                    (states, masses), time, span, ledger, self._budget.aim()
                )
                time, kept, before = end.time, self._hopeful(end.states), left
                masses = end.weights[kept] * masses.sum() * math.exp(end.log_alive)
                left = states, masses = end.states[kept], masses
                if known:
                    left = excess(left, (known[0], known[1] * masses.sum()))
                if left[1].sum() <= _CLEAR:
                    return None
                if span >= now.time and excess(before, left)[1].sum() < left[1].sum() / 10:
                    break  # they have hardly moved, and will not be gone in time
            if measure:  # without the last of the fast runs, and with next to no loss
                held, unknown = left[1] > _CLEAR / len(left[1]), True
                end, longer, _ = self._run((left[0][held], left[1][held]), time, span, deep, _LEAST)
                seen, unknown = max(end.log_arrived, end.log_ended) > -math.inf, False
                life = max(life, longer * seen)
        states, masses = left
        likeliest = (now.states == states[masses.argmax()]).all(axis=1)
        share = min(now.weights[likeliest].sum() * masses.sum() / masses.max(), 1.0)
        # Runs that are never seen to leave may have no way to the goal at all.
        share *= math.exp(now.log_alive) * seen
        return Trap(states[masses > _CLEAR / len(masses)], life, share, unknown)

    def _run(
        self, runs: Masses, time: float, span: float, ledger: Ledger, loss: float
    ) -> tuple[Snapshot, float, bool]:
        """Also how long they last at that pace, and whether more leave than are lost."""
        first, last = Snapshot(runs[0], runs[1] / runs[1].sum(), time=time), time + span
        march = March(self._process, first, last, ledger, loss, self._target)
        for step in np.linspace(time, last, _STEPS + 1)[1:].tolist():
            if (end := march.to(step)).log_alive < GONE:
                break
        gone, lost = np.exp([np.logaddexp(end.log_arrived, end.log_ended), end.log_lost])
        pace = -end.log_alive if gone > 0.5 else gone + lost
        return end, span / max(pace, _LEAST), gone > lost

    def _hopeful(self, states: Ints) -> Ints:
        rows = states.astype(float)
        if not len(rows):
            return np.zeros(0, np.int64)
        return np.flatnonzero(~out_of_reach(self._process, rows, rows, self._goal))


def faintest(budget: Budget) -> float:
    """The share of a state that is probed. From fainter ones it may merely be a long way back."""
    return budget.aim() ** 3


def next_states(process: Process, target: Expression | None, states: Ints, budget: Budget) -> Ints:
    """The others to which one jump leads at any time, unless the process stops there."""
    space = StateSpace(process, budget, target, [ever(jump.rate) for jump in process.jumps])
    frontier = completed(space, space.add(states)).frontier
    return space.states(frontier[space.phase(frontier) == 0])


def excess(first: Masses, second: Masses) -> Masses:
    """By which the first exceed the second in each state."""
    states, masses = merged(np.vstack([first[0], second[0]]), np.append(first[1], -second[1]))
    return states, masses.clip(0)
