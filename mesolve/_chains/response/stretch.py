"""The forward equations of a passage, over one stretch of time.

Gains and losses that arrive stay where they are, so that one run counts both. They are netted at
its end, and only those of one stretch have to cancel.
"""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mesolve._chains.response import copies
from mesolve._chains.response.copies import COPY, GAIN, LOSS, PLAIN, ROUNDING, WAITED, Feed
from mesolve._chains.transient.march import ADDING, March
from mesolve._chains.transient.window import Snapshot
from mesolve._linalg.expm.ledger import Ledger
from mesolve._models.derivatives import Term, plus, times
from mesolve._models.expression import ZERO, Expression, call, named, number
from mesolve._models.process import Process
from mesolve._results.law import merged
from mesolve._support.arrays import Floats, Ints
from mesolve._support.errors import ModelError

_RETREATS = (1, 0.1, 0.01)  # of the feeding, if it outruns the dying somewhere


class Tangent(NamedTuple):
    """The probabilities of some states at one time, and their derivatives."""

    time: float
    states: Ints
    weights: Floats
    slopes: Floats


class Stretch(NamedTuple):
    last: Tangent
    noise: Floats  # in each of its slopes
    arrived: float = 0.0  # the derivative of the chance of arriving within the stretch
    waited: float = 0.0  # and that of the mean time from then to its end
    error: float = 0.0  # of that chance
    lost: float = 0.0  # of the slopes, in any states

    def moment(self, centre: float) -> float:
        """The derivative of E[T - centre; arrival within the stretch]."""
        return (self.last.time - centre) * self.arrived - self.waited


class Equations(NamedTuple):
    """For one parameter, whose size is about ``unit``, of a process whose parameters are bound."""

    process: Process
    target: Expression
    terms: list[Term]
    unit: float
    ledger: Ledger

    def advance(self, first: Tangent, end: float, arrivals: float) -> Stretch:
        """Errors are small beside so many ``arrivals``."""
        seen, mass = first.states, first.weights.sum()
        if not (mass or first.slopes.any()):
            return Stretch(first._replace(time=end), first.slopes)
        if mass:
            now = Snapshot(first.states, first.weights / mass, time=first.time)
            loss = self.ledger.budget.aim() * min(arrivals / mass, 1.0)
            march = March(self.process, now, end, self.ledger, loss, self.target)
            seen = np.vstack([seen, march.to((first.time + end) / 2).states, march.to(end).states])
        feeds = copies.level_feeds(self.terms, first.time, end)
        factor = copies.safe_factor(self.process, [f.total for f in feeds], seen, first.time, end)
        factor = min(factor, 1e30 * self.unit)  # rates that fade would make it overflow
        for retreat in _RETREATS[:-1]:
            with suppress(ModelError):
                return self._copied(first, end, arrivals, feeds, factor * retreat)
        return self._copied(first, end, arrivals, feeds, factor * _RETREATS[-1])

    def _copied(
        self, first: Tangent, end: float, arrivals: float, feeds: list[Feed], factor: float
    ) -> Stretch:
        span, ledger, target = end - first.time, self.ledger, call("!=", self.target, 0)
        process = _resting(self.process, feeds, target, span, factor, first.states[0])
        weights = np.concatenate([first.weights, factor * first.slopes, -factor * first.slopes])
        labels, held = np.repeat([PLAIN, GAIN, LOSS], len(first.states)), weights > 0
        states, mass = np.column_stack([np.tile(first.states, (3, 1)), labels]), weights[held].sum()
        now = Snapshot(states[held], weights[held] / mass, time=first.time)
        loss = ledger.budget.aim() * min(arrivals / mass, 1.0) * min(factor / self.unit, 1.0)
        ledger.methods.clear()
        now = March(process, now, end, ledger, loss).to(end)
        # All copies have been dying at one rate, which is undone here.
        scale, states, copy = math.e * mass / factor, now.states[:, :-1], now.states[:, -1]
        sizes, share = scale * math.exp(now.log_alive) * now.weights, now.error + ROUNDING
        slopes = sizes * np.select([copy % WAITED == GAIN, copy % WAITED == LOSS], [1, -1])
        live, waits = ~self.process.meets(target, states), copy >= WAITED
        columns = np.column_stack([factor * sizes * (copy == PLAIN), slopes, np.abs(slopes)])
        states, sums = merged(states[live], columns[live])
        # A step's error falls on the states in proportion, unless it subtracts.
        lost = 0.0 if ledger.methods.keys() <= ADDING else share * sizes.sum()
        error, lost = share * sizes[~live].sum(), lost + scale * math.exp(now.log_lost)
        arrived, waited = slopes[~live & ~waits].sum(), span * slopes[waits].sum()
        last = Tangent(end, states, sums[:, 0], sums[:, 1])
        return Stretch(last, share * sums[:, 2], arrived, waited, error, lost)


def _resting(
    process: Process, feeds: list[Feed], target: Expression, span: float, factor: float, live: Ints
) -> Process:
    """The copies, of which the plain one ends on arrival, and the others rest."""
    away = call("not", target)

    def chosen(running: Expression, arrived: Expression) -> Expression:
        return plus(times(running, away), times(arrived, target))

    # A rate like 1 / x may have no value at the target, so there it reads a live state instead.
    safe = {n: chosen(named(n), number(x)) for n, x in zip(process.variables, live, strict=True)}
    feeds = [Feed(jump, *(rate.bind(safe) for rate in rates)) for jump, *rates in feeds]
    jumps = (replace(jump, rate=chosen(jump.rate.bind(safe), ZERO)) for jump in process.jumps)
    events = (
        replace(e, values=tuple((n, chosen(value.bind(safe), named(n))) for n, value in e.values))
        for e in process.events
    )
    until = chosen(process.until or ZERO, call("==", named(COPY), PLAIN))
    process = replace(process, jumps=tuple(jumps), events=tuple(events), until=until)
    return copies.copies(process, feeds, factor, 1 / span, target)
