"""The law of any process over time, on a window of states that follows the probability.

What leaks from the window or is dropped from it is counted, which gives the bound of the finite
state projection.
"""

import dataclasses
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from mesolve._chains.driven import Driven, envelope
from mesolve._chains.rows import find
from mesolve._chains.outlook import DISTANCES, horizon
from mesolve._chains.region import Region
from mesolve._chains.schedule import frozen, switch_times
from mesolve._chains.settle import VERDICT, difference, distribution
from mesolve._linalg import squaring
from mesolve._linalg.propagator import UNIFORMIZATION, Ledger, Outcome, Propagator
from mesolve._models.process import Process
from mesolve._results.distribution import Distribution
from mesolve._results.result import Accuracy
from mesolve._support.arrays import Floats, Ints
from mesolve._support.budget import Budget
from mesolve._support.errors import ModelError
from mesolve._support.progress import progress

_FAINTEST = 1e-280


@dataclass(frozen=True)
class _Snapshot:
    states: Ints
    weights: Floats  # over survivors
    log_alive: float = 0.0
    log_lost: float = -math.inf
    error: float = 0.0  # estimated, over survivors
    proven: bool = True


def solve_transient(
    process: Process, initial: Distribution, times: Floats, budget: Budget
) -> list[Distribution]:
    """Run with ever less loss until it is small beside the survivors, or changes nothing."""
    aim, ledger = budget.aim(initial.error), Ledger(budget, "the evolution")
    states, weights = initial._law.joint()
    first = _Snapshot(states[weights > 0], weights[weights > 0])
    faint, rtol, before = aim / 1e4, max(min(aim, 1e-6) * 3, 3e-13), None
    while True:
        window = _Window(process, first, ledger, faint, rtol)
        with progress("evolving", times[-1]) as advance:
            run = list(window.run(times, advance))
        shares = np.array([s.log_lost - s.log_alive for s in run if s.log_lost > -math.inf])
        lost, excess = max(s.log_lost for s in run), shares.max(initial=-np.inf) - math.log(aim)
        errors = [0.0] * len(run)
        if excess <= 0 and not window.driven:
            break
        if before and lost <= math.log(aim):
            gaps = [_gap(old, new) for old, new in zip(before, run, strict=True)]
            errors = [
                gap * math.exp(s.log_alive) * window.driven
                for gap, s in zip(gaps, run, strict=True)
            ]
            if max(gaps) <= 10 * aim or (excess <= 0 and rtol <= 3e-14):
                break
            if faint == _FAINTEST and excess > 0:  # the survival is known, but not the survivors
                run = [
                    _blank(s) if gap > 100 * aim else s for gap, s in zip(gaps, run, strict=True)
                ]
                break
        if excess > 0:
            faint = max(faint * max(math.exp(-excess) / 100, faint), _FAINTEST)
        before, rtol = run, max(rtol / 10, 3e-14)
    method, results = ", ".join(["sparse", *(ledger.methods or [UNIFORMIZATION])]), []
    for snapshot, error in zip(run, errors, strict=True):
        alive = math.exp(snapshot.log_alive)
        error += math.exp(snapshot.log_lost) + snapshot.error * alive
        accuracy = Accuracy(
            method, initial.error + initial.mass * error, initial.certified and snapshot.proven
        )
        law = snapshot.states, snapshot.weights
        results.append(distribution(process, *law, accuracy, budget, initial.mass * alive))
    return results


def _gap(old: _Snapshot, new: _Snapshot) -> float:
    """How far two runs differ in their survivors, and relatively in their survival."""
    if old.log_alive == -math.inf or new.log_alive == -math.inf:
        return float(old.log_alive != new.log_alive)
    places = find(old.states, new.states)
    weights = np.bincount(places + 1, old.weights, len(new.states) + 1).astype(np.float64)
    survival = abs(old.log_alive - new.log_alive) / max(1, -new.log_alive)
    return difference(new.states, weights[1:], new.weights) + weights[0] + survival


def _blank(snapshot: _Snapshot) -> _Snapshot:
    return dataclasses.replace(snapshot, weights=0 * snapshot.weights)


class _Window:
    """One run, in which a step may lose the share ``faint`` of the survivors."""

    def __init__(
        self, process: Process, first: _Snapshot, ledger: Ledger, faint: float, rtol: float
    ) -> None:
        jumps = [
            dataclasses.replace(j, rate=j.rate.bind(process.parameters)) for j in process.jumps
        ]
        until = process.until and process.until.bind(process.parameters)
        self._process = self._piece = dataclasses.replace(process, jumps=tuple(jumps), until=until)
        self._now, self._ledger, self._faint, self._rtol = first, ledger, faint, rtol
        self._region: Region | None = None
        self._stepper: Propagator | Driven | None = None
        self._time, self._span, self._moved, self.driven = 0.0, math.inf, False, False
        ended = np.broadcast_to(
            until is not None
            and until.evaluate(dict(zip(process.variables, first.states.T, strict=True))) != 0,
            len(first.weights),
        )
        total = first.weights.sum() or 1.0
        start = Outcome.of(first.weights[~ended] / total, first.weights[ended] / total)
        self._now = _Snapshot(first.states[~ended], start.weights, start.log_alive)

    def run(self, times: Floats, advance: Callable[[float], object]) -> Iterator[_Snapshot]:
        rates, memory = [jump.rate for jump in self._process.jumps], 0.0
        switches = switch_times(rates, 0.0, float(times[-1]))
        self._ledger.expect(1e6 * len(switches))
        for time in times:
            while self._time < time and self._now.weights.any():
                after = np.searchsorted(switches, self._time, "right")
                self._enter(switches[after - 1] + (switches[after] - switches[after - 1]) / 2)
                began = self._time
                self._step(min(time, switches[after]), switches[after])
                advance(self._time - began)
            now, held = self._now, self._now.weights > 0
            memory += 16.0 * held.sum() * (1 + now.states.shape[1])
            self._ledger.budget.check_memory(
                memory, "the laws at all these times", "fewer can be had"
            )
            yield dataclasses.replace(now, states=now.states[held], weights=now.weights[held])

    def _enter(self, time: float) -> None:
        """Take up the rates that hold around this time."""
        if self._process.depends_on_time:
            jumps = tuple(
                dataclasses.replace(j, rate=frozen(j.rate, time)) for j in self._process.jumps
            )
            if jumps != self._piece.jumps or self._piece is self._process:
                self._piece, self._region = dataclasses.replace(self._process, jumps=jumps), None

    def _step(self, stop: float, switch: float) -> None:
        """Try a step towards ``stop``. If too much leaks, widen the window instead."""
        region = self._region or self._open()
        chain, now = region.chain, self._now
        weights = np.pad(now.weights, (0, len(chain) - len(now.weights)))
        if not self._stepper:
            self._stepper = (
                Driven(self._piece, chain, self._ledger, self._rtol)
                if self._piece.depends_on_time
                else Propagator(
                    chain.rates, np.column_stack([chain.exit, chain.leak]), self._ledger
                )
            )
        end = (
            stop
            if chain.whole
            else min(stop, max(self._time + self._span, np.nextafter(self._time, stop)))
        )
        if isinstance(self._stepper, Driven):
            outcome, self.driven = self._stepper.advance(weights, self._time, end), True
        else:
            outcome = self._stepper.advance(weights, end - self._time)
        span, leak = end - self._time, outcome.log_sinks[1]
        if leak <= math.log(self._faint) + max(outcome.log_alive, math.log(self._faint)):
            self._now = _Snapshot(
                chain.states,
                outcome.weights,
                now.log_alive + outcome.log_alive,
                np.logaddexp(now.log_lost, now.log_alive + leak),
                now.error + outcome.error,
                self._ledger.proven,
            )
            self._span = max(self._span, span * (4 if self._moved else 1.5))
            self._time, self._moved = end, True
            return
        crowded = len(chain) > 3 * np.count_nonzero(weights > self._faint) + 2000
        if crowded and self._moved:
            self._span = span / 2
        if (
            len(chain) > 2 * np.count_nonzero(weights > self._faint / len(chain)) + 4000
            and self._moved
        ):
            self._region = None
            return
        presence = np.maximum(weights, outcome.weights)
        heat = chain.pressure(presence)
        if leak > -5:  # so much is lost that what is left does not show the way
            self._span = span / 4
        if not self._piece.depends_on_time and len(chain) > VERDICT:
            self._require_reach(region, presence, heat, switch - self._time)
        region.grow(presence, heat, self._faint / 100)
        self._stepper, self._moved = None, False

    def _open(self) -> Region:
        """A new window around the states that hold probability."""
        now, budget = self._now, self._ledger.budget
        kept = now.weights > self._faint / len(now.weights) * (len(now.weights) > squaring.LARGEST)
        if (dropped := now.weights[~kept].sum()) > 0:
            now = dataclasses.replace(
                now, log_lost=np.logaddexp(now.log_lost, now.log_alive + math.log(dropped))
            )
        self._now = now = dataclasses.replace(
            now, states=now.states[kept], weights=now.weights[kept]
        )
        process = envelope(self._piece) if self._piece.depends_on_time else self._piece
        region = Region(process, now.states, budget)
        if not region.explore(squaring.LARGEST).whole:
            region = Region(process, now.states, budget)
            region.explore(len(now.states) / 4 + 40)
        if self._span == math.inf and not region.chain.whole:
            chain = region.chain
            self._span = 64 / (chain.rates.sum(axis=1) + chain.exit + chain.leak).max()
        self._region, self._stepper, self._moved = region, None, False
        return region

    def _require_reach(self, region: Region, presence: Floats, heat: Floats, left: float) -> None:
        """Refuse a run whose drift would carry it too far in the time that is left."""
        ahead = horizon(region, presence, heat)
        if not ahead or ahead.speeds.min() <= 0:
            return
        arrivals = np.cumsum(np.diff(DISTANCES) / np.minimum(ahead.speeds[1:], ahead.speeds[:-1]))
        if arrivals[-1] < left and arrivals[-1] < 1.01 * arrivals[-5]:
            raise ModelError(
                f"the process explodes: {ahead.variable} can reach infinity in a finite time, from "
                f"about t = {self._time:.3g} on. Slow its growth, or end it with until"
            )
        distance = DISTANCES[np.searchsorted(arrivals, left)]
        what = f"following {ahead.variable} beyond {distance:.0e}"
        self._ledger.budget.check_work(
            distance * len(region.chain), what, "earlier times can be had"
        )
