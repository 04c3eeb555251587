"""The distribution of any process over time."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from mesolve._chains.passage.law import passage_law
from mesolve._chains.projection import DEPTHS, Ladder, Projection, Tail
from mesolve._chains.proofs.growth import ORDER, Growth, find_growth
from mesolve._chains.proofs.region import Region
from mesolve._chains.space.rows import keys
from mesolve._chains.transient.schedule import event_times, frozen, switch_times
from mesolve._chains.transient.window import Snapshot, Window
from mesolve._linalg.expm.ledger import Ledger, Outcome
from mesolve._linalg.expm.propagator import UNIFORMIZATION
from mesolve._models.cascade import after_events
from mesolve._models.expression import Expression, call, named
from mesolve._models.process import Process
from mesolve._results.distribution import Distribution
from mesolve._results.law import Law
from mesolve._results.result import Accuracy
from mesolve._results.start import Start
from mesolve._support.arrays import Floats, Ints
from mesolve._support.budget import Budget
from mesolve._support.errors import AccuracyError, TooLargeError, warn_unproven
from mesolve._support.progress import progress

_FOR_TAILS = 5e9  # updates
_LEVELS = np.append(1.2 ** np.arange(15), 16 * 4.0 ** np.arange(25))  # in units of the norm


def solve_transient(
    process: Process, initial: Start, times: Floats, budget: Budget
) -> list[Distribution]:
    """If much has ended, run again, so that the loss is small beside the survivors too."""
    runs = _Runs(process, initial, times, budget)
    laws = runs.rung(0)
    with suppress(TooLargeError):
        while True:
            needs = [law.needed(100 * (law.missing - law.inherited), 1.0) for law in laws]
            depth = runs.deepest(max(need for need in [0, *needs] if need <= DEPTHS[-1]), True)
            if depth <= laws[0].depth:
                break
            laws = runs.rung(depth)
    return [law.result() for law in laws]


class _Moment(Projection):
    """The distribution at one time. Of what is missing, ``inherited`` was so at the start."""

    inherited: float
    snapshot: Snapshot
    foreign: bool  # whether the start lacks something, and cannot say where

    def mean(self, quantity: Expression) -> float:
        self.proven &= not self.foreign
        return super().mean(quantity)


class _Runs(Ladder):
    def __init__(self, process: Process, initial: Start, times: Floats, budget: Budget) -> None:
        super().__init__(process.bound(), budget, budget.aim(initial.error))
        self._initial, self._times = initial, times
        self._events = event_times(self.process.events, float(times[-1]))

    def rung(self, depth: int) -> list[_Moment]:  # type: ignore[override]
        return super().rung(depth)  # type: ignore[return-value]

    def solve(self, depth: int) -> list[Projection]:
        ledger, start, initial = (
            Ledger(self.budget, "the evolution"),
            self._start(depth),
            self._initial,
        )
        if depth:  # then the tail matters, where only uniformization keeps its digits
            ledger.cheap = _FOR_TAILS
        window = Window(self._first(start), ledger, self.allowed(depth), float(self._times[-1]))
        snapshots, laws = list(self._run(window, ledger)), list[Projection]()
        method = ", ".join(["sparse", *(ledger.methods or [UNIFORMIZATION])])
        before = start.missing if isinstance(start, Projection) else 0.0
        for index, now in enumerate(snapshots):
            error = math.exp(now.log_lost) + now.error * math.exp(now.log_alive)
            accuracy = Accuracy(
                method, initial.error + initial.mass * error, initial.certified and now.proven
            )
            inherited = _beside(math.log(before) if before else -math.inf, now)
            missing = _beside(now.log_lost, now) + inherited
            law = _Moment(
                self, (depth, index), now.states, now.weights, accuracy, missing, now.error
            )
            law.mass = initial.mass * math.exp(now.log_alive)
            law.inherited = inherited
            law.foreign = initial.error > 0 and not isinstance(start, Projection)
            law.snapshot = replace(now, states=now.states[:0], weights=now.weights[:0])
            laws.append(law)
        if not depth:
            self.work, self.dimension = ledger.work + window.overhead, window.dimension
            self._largest = snapshots[-1].largest
        return laws

    def tail(self, law: Projection) -> Tail:
        """By Markov's inequality, for the norm that the growth condition bounds."""
        assert isinstance(law, _Moment)
        region, growth, largest = self._region, self._growth, law.snapshot.largest
        if not growth:
            return Tail.guessed(law.joint()[0])
        size, proven = (
            np.zeros(len(region.lower)) + (0 if largest is None else largest),
            growth.proven,
        )
        if isinstance(start := self._start(law.depth), Projection) and start.missing:
            # By Minkowski's inequality, the norms of the counts bound that of their sum.
            powers = (call("**", named(name), ORDER) for name in self.process.variables)
            norms = [start.tail.mean(power, start.variables) ** (1 / ORDER) for power in powers]
            size, proven = np.maximum(size, norms), proven and start.tail.proven
        levels = growth.norm(size, float(self._times[law.index])) * _LEVELS - growth.shift
        return Tail(region.lower, region.upper, growth.weights, levels, _LEVELS**-ORDER, proven)

    def confirms(self, law: Projection) -> bool:
        """The passage law looks for wells, and has no underflow: it must have the same survival."""
        assert isinstance(law, _Moment)
        process, (states, _) = self.process, self._initial.joint()
        if process.until and len(states) == 1 and not (process.depends_on_time or process.events):
            with suppress(TooLargeError, AccuracyError):
                lifetime = passage_law(
                    replace(process, start=tuple(states[0].tolist()), returns=False),
                    process.until,
                    self.budget,
                )
                found = lifetime.log_curve("sf", self._times[law.index : law.index + 1], True)[0]
                return bool(
                    abs(found - law.snapshot.log_alive)
                    <= 1e4 * self.budget.tol * max(1, -found / 100)
                )
        warn_unproven(
            "this moment over survivors is an estimate. They are fewer than what the truncation "
            "has lost, and it assumes that the lost ones die no more slowly"
        )
        return True

    def _start(self, depth: int) -> Law:
        """The start, which is solved again too if it is an earlier result."""
        law = self._initial.law
        return law.at(depth) if isinstance(law, Projection) else law

    def _joint(self, start: Law) -> tuple[Ints, Floats]:
        return start.joint_of(self.process.variables)

    def _first(self, start: Law) -> Snapshot:
        return self._after_events(Snapshot(*self._joint(start)), 0.0, not self._initial.earlier)

    def _after_events(self, now: Snapshot, time: float, starting: bool = False) -> Snapshot:
        """Also without the states that have ended."""
        states, weights = now.states[now.weights > 0], now.weights[now.weights > 0]
        if self.process.events and len(states):
            states = after_events(self.process, states, self._events.get(time), starting=starting)
            _, firsts, places = np.unique(keys(states), return_index=True, return_inverse=True)
            states, weights = states[firsts], np.bincount(places, weights).astype(float)
        ended = self.process.meets(self.process.until, states)
        left = Outcome.of(weights[~ended], weights[ended])
        alive = now.log_alive + left.log_alive
        return replace(now, states=states[~ended], weights=left.weights, log_alive=alive)

    @cached_property
    def _region(self) -> Region:
        start = self._start(0)
        box = None
        if isinstance(start, Projection) and start.missing:
            order = [start.variables.index(name) for name in self.process.variables]
            box = start.tail.lower[order], start.tail.upper[order]
        return Region(self.process, self._joint(start)[0], None, (0.0, float(self._times[-1])), box)

    @cached_property
    def _growth(self) -> Growth | None:
        largest = self._region.starts[0] if self._largest is None else self._largest
        return find_growth(self._region, largest.astype(float)) if self._times[-1] else None

    def _run(self, window: Window, ledger: Ledger) -> Iterator[Snapshot]:
        process, times = self.process, self._times
        switches = switch_times([jump.rate for jump in process.jumps], {}, 0.0, float(times[-1]))
        switches = np.union1d(switches, list(self._events))
        ledger.expect(1e6 * len(switches))
        watched = tuple(event for event in process.events if not event.timed)
        memory, switch = 0.0, 0.0
        with progress("evolving", times[-1]) as advance:
            for time in times:
                while (began := window.time) < time and window.now.weights.any():
                    if began >= switch:
                        switch = switches[np.searchsorted(switches, began, "right")]
                        middle = began + (switch - began) / 2
                        jumps = tuple(
                            replace(j, rate=frozen(j.rate, middle)) for j in process.jumps
                        )
                        piece = replace(process, jumps=jumps, events=watched)
                    window.step(piece, min(time, switch), switch)
                    advance(window.time - began)
                    if window.time > began and window.time in self._events:
                        window.restart(self._after_events(window.now, window.time))
                now, held = window.now, window.now.weights > 0
                memory += 16.0 * held.sum() * (1 + len(process.variables))
                self.budget.check_memory(memory, "the laws at all these times", "fewer can be had")
                yield replace(now, states=now.states[held], weights=now.weights[held])


def _beside(log_lost: float, now: Snapshot) -> float:
    """A loss, as a share of the survivors."""
    if log_lost == -math.inf:
        return 0.0
    return math.exp(min(max(log_lost - now.log_alive, -700), 700))
