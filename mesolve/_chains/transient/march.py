"""One run through a stretch of time, from each switch of the rates, or event, to the next."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mesolve._chains.transient.driven import EXPLICIT
from mesolve._chains.transient.schedule import event_times, frozen, switch_times
from mesolve._chains.transient.window import Snapshot, Window
from mesolve._linalg.expm.ledger import Ledger, Outcome
from mesolve._linalg.expm.propagator import SQUARING, UNIFORMIZATION
from mesolve._models.cascade import after_events
from mesolve._models.expression import Expression
from mesolve._models.process import Process
from mesolve._results.law import merged
from mesolve._support.arrays import Ints

ADDING = {EXPLICIT, SQUARING, UNIFORMIZATION}  # the methods that keep the digits of rare states
FOR_TAILS = 5e9  # updates that may be spent on them, where a tail matters


class March:
    """From the snapshot's time to ``last``, for a process whose parameters are bound.

    About the share ``allowed`` of the survivors may be lost. What meets the ``target`` arrives.
    """

    def __init__(
        self,
        process: Process,
        first: Snapshot,
        last: float,
        ledger: Ledger,
        allowed: float,
        target: Expression | None = None,
    ) -> None:
        self._process, self._target, self._switch = process, target, first.time
        self._events = event_times(process.events, last)
        switches = switch_times([jump.rate for jump in process.jumps], {}, first.time, last)
        self._switches = np.union1d(switches, [t for t in self._events if t > first.time])
        ledger.expect(1e6 * len(self._switches))
        self.window = Window(first, ledger, allowed, last - first.time, target)
        self.advance: Callable[[float], object] = float  # is told of the time that has passed

    def next_switch(self, time: float) -> float:
        return float(self._switches[np.searchsorted(self._switches, time, "right")])

    def to(self, time: float, events: bool = True) -> Snapshot:
        """The distribution then, with or without the ``events`` of that very time."""
        process, window = self._process, self.window
        while (began := window.now.time) < time and window.now.weights.any():
            if began >= self._switch:
                self._switch = self.next_switch(began)
                middle = began + (self._switch - began) / 2
                jumps = tuple(replace(j, rate=frozen(j.rate, middle)) for j in process.jumps)
                watched = tuple(event for event in process.events if not event.timed)
                self._piece = replace(process, jumps=jumps, events=watched)
            window.step(self._piece, min(time, self._switch), self._switch)
            self.advance(window.now.time - began)
            if began < window.now.time < time:
                self._fire()
        if events and window.now.time == time:
            self._fire()
        now, held = window.now, window.now.weights > 0
        states, weights = now.states[held], now.weights[held]
        return replace(now, time=time, states=states, weights=weights, error=window.error)

    def _fire(self) -> None:
        now = self.window.now
        if now.time > self._switches[0] and (timed := self._events.pop(now.time, None)) is not None:
            self.window.restart(fired(self._process, now, self._target, timed))


def opening(
    process: Process, first: Snapshot, starting: bool, target: Expression | None
) -> Snapshot:
    """At time 0, after the events. Those on the state fire if the process is ``starting``."""
    return fired(process, first, target, event_times(process.events, 0.0).get(0.0), starting)


def fired(
    process: Process,
    now: Snapshot,
    target: Expression | None,
    timed: Ints | None,
    starting: bool = False,
) -> Snapshot:
    """After the events, and without the states that have stopped."""
    states, weights = now.states[now.weights > 0], now.weights[now.weights > 0]
    if process.events and len(states):
        states = after_events(process, states, timed, starting=starting, target=target)
        states, weights = merged(states, weights)
    arrived = process.meets(target, states)
    live = ~(arrived | process.meets(process.until, states))
    sinks = np.array([weights[~live & ~arrived].sum(), 0.0, weights[arrived].sum()])
    return replace(now.after(Outcome.of(weights[live], sinks)), states=states[live])
