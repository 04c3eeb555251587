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
from mesolve._chains.transient.march import FOR_TAILS, March, opening
from mesolve._chains.transient.window import Snapshot
from mesolve._linalg.expm.ledger import Ledger
from mesolve._linalg.expm.propagator import UNIFORMIZATION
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

_LEVELS = np.append(1.2 ** np.arange(15), 16 * 4.0 ** np.arange(25))  # in units of the norm


def solve_transient(
    process: Process, initial: Start, times: Floats, budget: Budget
) -> list[Distribution]:
    """If much has ended, run again, so that the loss is small beside the survivors too."""
    runs = Runs(process, initial, times, budget)
    laws = runs.rung(0)
    with suppress(TooLargeError):
        while True:
            needs = [law.needed(100 * (law.missing - law.inherited), 1.0) for law in laws]
            depth = runs.deepest(max(need for need in [0, *needs] if need <= DEPTHS[-1]), True)
            if depth <= laws[0].depth:
                break
            laws = runs.rung(depth)
    return [law.result() for law in laws]


class Moment(Projection):
    """The distribution at one time. Of what is missing, ``inherited`` was so at the start."""

    inherited: float
    snapshot: Snapshot
    foreign: bool  # whether the start lacks something, and cannot say where

    def mean(self, quantity: Expression) -> float:
        self.proven &= not self.foreign
        return super().mean(quantity)


class Runs(Ladder):
    def __init__(self, process: Process, initial: Start, times: Floats, budget: Budget) -> None:
        super().__init__(process.bound(), budget, budget.aim(initial.error))
        self.initial, self.times = initial, times

    def rung(self, depth: int) -> list[Moment]:  # type: ignore[override]
        return super().rung(depth)  # type: ignore[return-value]

    def solve(self, depth: int) -> list[Projection]:
        ledger, start, initial = (
            Ledger(self.budget, "the evolution"),
            self._start(depth),
            self.initial,
        )
        if depth:  # then the tail matters, where only uniformization keeps its digits
            ledger.cheap = FOR_TAILS
        snapshots = list(self.march(Snapshot(*self._joint(start)), ledger, self.allowed(depth)))
        laws = list[Projection]()
        method = ", ".join(["sparse", *(ledger.methods or [UNIFORMIZATION])])
        before = start.missing if isinstance(start, Projection) else 0.0
        for index, now in enumerate(snapshots):
            error = math.exp(now.log_lost) + now.error * math.exp(now.log_alive)
            accuracy = Accuracy(
                method, initial.error + initial.mass * error, initial.certified and now.proven
            )
            inherited = _beside(math.log(before) if before else -math.inf, now)
            missing = _beside(now.log_lost, now) + inherited
            law = Moment(
                self, (depth, index), now.states, now.weights, accuracy, missing, now.error
            )
            law.mass = initial.mass * math.exp(now.log_alive)
            law.inherited = inherited
            law.foreign = initial.error > 0 and not isinstance(start, Projection)
            law.snapshot = replace(now, states=now.states[:0], weights=now.weights[:0])
            laws.append(law)
        if not self._rungs:
            self._largest = snapshots[-1].largest
        return laws

    def tail(self, law: Projection) -> Tail:
        """By Markov's inequality, for the norm that the growth condition bounds."""
        assert isinstance(law, Moment)
        region, growth, largest = self.region, self._growth, law.snapshot.largest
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
        levels = growth.norm(size, float(self.times[law.index])) * _LEVELS - growth.shift
        return Tail(region.lower, region.upper, growth.weights, levels, _LEVELS**-ORDER, proven)

    def confirms(self, law: Projection) -> bool:
        """The passage law looks for wells, and has no underflow: it must have the same survival."""
        assert isinstance(law, Moment)
        process = self.process
        if process.until and not self.initial.error and not (process.varies or process.events):
            with suppress(TooLargeError, AccuracyError):
                lifetime = passage_law(
                    replace(process, returns=False), process.until, self.budget, self.initial
                )
                found = lifetime.log_curve("sf", self.times[law.index : law.index + 1], True)[0]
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
        law = self.initial.law
        return law.at(depth) if isinstance(law, Projection) else law

    def _joint(self, start: Law) -> tuple[Ints, Floats]:
        return start.joint_of(self.process.variables)

    def start_missing(self, depth: int) -> float:
        start = self._start(depth)
        return start.missing * start.mass if isinstance(start, Projection) else self.initial.error

    @cached_property
    def region(self) -> Region:
        start = self._start(0)
        box = None
        if isinstance(start, Projection) and start.missing:
            order = [start.variables.index(name) for name in self.process.variables]
            box = start.tail.lower[order], start.tail.upper[order]
        return Region(self.process, self._joint(start)[0], None, (0.0, float(self.times[-1])), box)

    @cached_property
    def _growth(self) -> Growth | None:
        largest = self.region.starts[0] if self._largest is None else self._largest
        return find_growth(self.region, largest.astype(float)) if self.times[-1] else None

    def march(self, first: Snapshot, ledger: Ledger, allowed: float) -> Iterator[Snapshot]:
        return self.follow(self.process, None, first, ledger, allowed)

    def follow(
        self,
        process: Process,
        target: Expression | None,
        first: Snapshot,
        ledger: Ledger,
        allowed: float,
    ) -> Iterator[Snapshot]:
        first, memory = opening(process, first, not self.initial.earlier, target), 0.0
        march = March(process, first, float(self.times[-1]), ledger, allowed, target)
        with progress("evolving", self.times[-1]) as march.advance:
            for time in self.times:
                now = march.to(float(time))
                memory += 16.0 * len(now.weights) * (1 + len(process.variables))
                self.budget.check_memory(
                    memory, "the distributions at all these times", "fewer can be had"
                )
                yield now
        if not self.work:
            self.work, self.dimension = ledger.work + march.window.overhead, march.window.dimension


def _beside(log_lost: float, now: Snapshot) -> float:
    """A loss, as a share of the survivors."""
    if log_lost == -math.inf:
        return 0.0
    return math.exp(min(max(log_lost - now.log_alive, -700), 700))
