"""The density and distribution of the passage time on one truncation, at any times."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from mesolve._chains.space.rows import with_vanishing
from mesolve._linalg.expm import laguerre, squaring
from mesolve._linalg.expm.ledger import Ledger, Outcome
from mesolve._linalg.expm.poisson import log_mixture, ticks
from mesolve._linalg.expm.propagator import UNIFORMIZATION, Propagator
from mesolve._linalg.solve.factor import Factor
from mesolve._linalg.vanishing import Vanishing
from mesolve._linalg.wide import Wide
from mesolve._support.arrays import Bools, Floats, Ints
from mesolve._support.errors import AccuracyError

# The readings at a time: the probabilities of waiting and of the three sinks, and the density.
ALIVE, ARRIVED, NEVER, LEAKED, DENSITY = range(5)
_DEEP = -620.0  # below this log, what has underflowed on the way may matter
_FALL = 4.0  # of the density in a long step, as a log
_LEAD = 2  # steps, or up to one more, by which the terms of a series run ahead of it
_SHORTER = 3  # times, for steps that are made again
_LONGEST = 3e6  # ticks in a sequence that is only a last resort
_WIDE = 25  # times the cost of a tick, for one that cannot underflow
_WORTH = 2e10  # updates that may be spent on the digits that a quicker method has lost
Values = tuple[Floats, Bools]  # logs, and where they have relative accuracy


@dataclass(frozen=True)
class _Piece:
    """A stretch of time that one series covers, from the state of affairs at its origin."""

    origin: float
    before: Outcome
    doubts: Floats  # the logs of the errors that the sinks have by then
    hazard: float
    series: laguerre.Series | None = None  # None for an exponential tail, which has no end


class Curves:
    """Logs of sums of readings, from the weights ``start``, with a column for each sink.

    Early times take uniformization, whose sequence is kept. Late ones take squaring if the chain
    is small, and else Laguerre series, which are kept too.
    """

    def __init__(
        self,
        rates: sparse.csr_array,
        sinks: Floats,
        states: Ints | None,
        start: Floats,
        ledger: Ledger,
        vanishing: Bools,
    ) -> None:
        self._start = start
        if states is not None and len(sinks) > squaring.LARGEST:
            order = with_vanishing(states, 1 * vanishing, widest_first=False)
            rates, sinks, self._start = rates[order][:, order], sinks[order], self._start[order]
            vanishing = vanishing[order]
        passing = Vanishing(rates, sinks, vanishing) if vanishing.any() else None
        self._chain, self._ledger = Propagator(rates, sinks, ledger, passing), ledger
        self._size, self.rate = len(sinks), self._chain.rate
        # For each tick, the logs of the survival before it and of its flows to the sinks.
        self._ticks = {False: np.zeros((0, 4)), True: np.zeros((0, 4))}
        self._weights, self._alive, self._wide = self._start, 0.0, Wide(self._start).packed
        self._pieces: list[_Piece] = []
        self._next: _Piece | None = None
        self._step: Outcome  # the last piece's
        self._short = math.inf, 0.0  # the longest span of a step, up to some time
        self._repeated = 0.0  # work

    def at(self, readings: list[int], times: Floats, floor: float) -> tuple[Floats, Bools, float]:
        """At sorted times: the log of the sum, where it is resolved, and its absolute error.

        A value is resolved if it has relative accuracy, or is surely below exp(floor).
        """
        chosen = np.zeros(DENSITY + 1)
        chosen[readings] = 1
        floor -= chosen[DENSITY] * math.log(self.rate)
        early, error = np.searchsorted(times, self._switch(times[-1]), "right"), 0.0
        values, resolved = np.empty(len(times)), np.ones(len(times), bool)
        with np.errstate(divide="ignore"):
            if early:
                values[:early] = self._uniformized(chosen, times[:early], max(floor, _DEEP - 60))
            if early < len(times) and self._size <= squaring.LARGEST:
                values[early:] = self._squared(chosen, times[early:], floor)
            elif early < len(times):
                values[early:], resolved[early:] = self._expanded(chosen, times[early:], floor)
                error = self._error
            deep = (values < _DEEP) & (floor < _DEEP) & (times > 0)
            deep[early:] &= self._size > squaring.LARGEST
            if deep.any() and self._chain.cost(times[deep][-1]) * _WIDE > self._ledger.cheap:
                deep &= self._underflow(times) > np.maximum(values, floor) - 30
            # Uniformization is slow for these, but has relative accuracy.
            for wide in (False, True):
                again = deep if wide else ~resolved & ~deep
                cost = [self._chain.cost(t) * (_WIDE if wide else 1) for t in times[again]]
                cheap = np.less(cost, min(_WORTH, self._ledger.budget.max_work / 4))
                cheap &= times[again] * self.rate < _LONGEST
                resolved[again] = again[again] = cheap
                if again.any():
                    values[again] = self._uniformized(chosen, times[again], floor, wide)
            while (again := ~resolved & ~deep).any() and self._shorten(times[again][-1]):
                values[again], resolved[again] = self._expanded(chosen, times[again], floor)
                error = max(error, self._error)
        return values + chosen[DENSITY] * math.log(self.rate), resolved, error

    def _shorten(self, time: float) -> bool:
        """Start again with shorter steps up to this time, whose errors stray less far."""
        spans = [p.series.span for p in self._pieces if p.series and p.origin < time]
        if not spans:
            return False
        span, resolvent = max(spans) / _SHORTER, self._chain.resolvent
        assert resolvent
        work = self._repeated + time / span * resolvent.cost(laguerre.STIFF)
        if work > min(_WORTH, self._ledger.budget.max_work / 4):
            return False
        self._pieces, self._next, self._repeated = [], None, work
        self._short = span, 1.1 * time + (_LEAD + 1) * span
        return True

    def _switch(self, latest: float) -> float:
        """The time up to which uniformization is the cheapest."""
        cost, size = self._chain.uniformized.cost, self._size
        if size <= squaring.LARGEST:
            return max(16, size, (squaring.cost(size) - squaring.cost(0)) / cost) / self.rate
        count = max(self._ledger.cheap / cost, 256)
        if latest * self.rate > count:
            resolvent = self._chain.resolvent
            count = max(count, resolvent.cost(laguerre.STIFF) / cost) if resolvent else np.inf
        return count / self.rate

    @cached_property
    def _depth(self) -> float:
        """The most jumps that it takes to reach a state."""
        starts = np.flatnonzero(self._start)
        jumps = csgraph.dijkstra(self._chain.rates, indices=starts, unweighted=True, min_only=True)
        return float(jumps.max(where=np.isfinite(jumps), initial=0))

    def _uniformized(
        self, chosen: Floats, times: Floats, floor: float, wide: bool = False
    ) -> Floats:
        means, count = self.rate * times, ticks(self.rate * times[-1])
        while True:
            logs = self._sequence(count, wide)
            sunk = np.logaddexp.accumulate(np.vstack([np.full(3, -np.inf), logs[:-1, 1:]]))
            table = np.column_stack([logs[:, 0], sunk, logs[:, 1]])
            values = log_mixture(np.logaddexp.reduce(table[:, chosen > 0], axis=1), means)
            # An early arrival may need many more jumps than are likely.
            beyond = count * (1 + np.log(means / count)) - means
            beyond += 0 if chosen[ARRIVED:DENSITY].any() else logs[-1, 0]
            if np.all(beyond <= np.maximum(values, floor) - 30):
                return values
            if np.isinf(values).all() and count > self._depth + 1 and (wide or floor == -math.inf):
                return values
            count += count // 2

    def _sequence(self, count: int, wide: bool) -> Floats:
        if (more := count - len(self._ticks[wide])) > 0:
            uniformized = self._chain.uniformized
            self._ledger.budget.check_memory(250.0 * count, f"a sequence of {count:,} jumps")
            self._ledger.charge(
                more * float(uniformized.cost) * (_WIDE if wide else 1), UNIFORMIZATION
            )
            if wide:
                new = self._chain.direct.wide_tick(self._wide, more)
            else:
                self._weights, _, logs, shares = uniformized.tick(
                    self._weights, self._alive, np.zeros(more)
                )
                new = np.column_stack([np.zeros(more), np.log(shares)]) + logs[:-1, None]
                self._alive = logs[-1]
            self._ticks[wide] = np.concatenate([self._ticks[wide], new])
        return self._ticks[wide][:count]

    def _squared(self, chosen: Floats, times: Floats, floor: float) -> Floats:
        squares, values = self._chain.squares, np.empty(len(times))
        per_state = chosen[ALIVE] + chosen[DENSITY] * self._chain.outlets[:, 0] / self.rate
        readout, least = np.append(per_state, chosen[ARRIVED:DENSITY]), math.log(squaring.UNDERFLOW)
        for part in np.array_split(np.arange(len(times)), 1 + len(times) * self._size // 2**20):
            values[part] = np.log(squares.plain(self._start, times[part]) @ readout)
            if floor < least and len(faint := part[values[part] < least]):
                offset, states, sinks = squares.logs(self._start, times[faint])
                terms = np.hstack([offset[:, None] + states, sinks]) + np.log(readout)
                values[faint] = np.logaddexp.reduce(terms, axis=1)
        return values

    @cached_property
    def _first(self) -> _Piece:
        """It is reached by uniformization alone, which keeps the digits of both tails."""
        ledger, origin, cheap = self._ledger, self._switch(math.inf), self._ledger.cheap
        ledger.reach, ledger.drifting, ledger.cheap = 0.0, False, math.inf
        try:
            before = self._chain.advance(self._start, origin, 1e-280)
        finally:
            ledger.cheap = cheap
        return self._piece(origin, before, np.full(3, -np.inf))

    def _covering(self, time: float, floor: float) -> list[_Piece]:
        """The pieces up to this time at least. The last has no series."""
        if not self._next:
            self._next = self._first
            self._ledger.reach, self._ledger.drifting = 4 * self._first.origin, False
        while self._next.origin < time and self._next.before.log_alive > floor - 40:
            if (alive := self._next.before.log_alive) < 2 * _DEEP:  # steps will not lengthen
                steps = (time / self._next.origin - 1) * -alive / 2
                self._ledger.expect(steps * self._chain.resolvent.cost(laguerre.STIFF))  # type: ignore[union-attr]
            if not self._add_piece():
                break
        return [*self._pieces, self._next]

    def _expanded(self, chosen: Floats, times: Floats, floor: float) -> Values:
        pieces, allowed = self._covering(times[-1], floor), min(100 * self._ledger.budget.tol, 1e-3)
        which = np.searchsorted([piece.origin for piece in pieces], times) - 1
        values, doubts = np.empty((2, len(times)))
        sinks = np.log(chosen[ARRIVED:DENSITY])
        for index in np.unique(which):
            here, piece, so_far = which == index, pieces[index], pieces[: index + 2]
            logs, errors = self._within(piece, chosen, times[here] - piece.origin)
            if chosen[ALIVE] or chosen[DENSITY]:
                errors = np.logaddexp(errors, logs + self._stragglers(so_far, chosen))
            sunk, alive = (
                np.logaddexp.reduce(piece.before.log_sinks + sinks),
                piece.before.log_alive,
            )
            values[here] = np.logaddexp(sunk, alive + logs)
            doubts[here] = np.logaddexp(np.logaddexp.reduce(piece.doubts + sinks), alive + errors)
            few = piece.before.log_sinks[0] < np.log(so_far[-1].before.error / allowed)
            if few and (chosen[ARRIVED] or chosen[DENSITY]):
                ahead = self._forerunners(so_far, chosen, times[here], floor)
                doubts[here] = np.logaddexp(doubts[here], ahead)
        return values, doubts <= np.maximum(values + math.log(allowed), floor)

    def _forerunners(
        self, earlier: list[_Piece], chosen: Floats, times: Floats, floor: float
    ) -> Floats:
        """The log of what the steps to these pieces add in error to the first arrivals.

        A step's error is also like runs that have got some such steps ahead.
        """
        spans, errors = np.diff([(p.origin, p.before.error) for p in earlier], axis=0).T
        leads, doubts = _LEAD * spans[errors > 0], np.full(len(times), -np.inf)
        pieces = self._covering(times[-1] + leads.max(), floor)
        while pieces[-1].before.log_sinks[0] == -np.inf and self._chain.outlets[:, 0].any():
            if len(pieces) == len(pieces := self._covering(1.1 * pieces[-1].origin, floor)):
                break
        # Rounding below 0 wipes out the very front, so only a later value says how small it is.
        pieces = [p for p in pieces[:-1] if p.before.log_sinks[0] > -np.inf] + pieces[-1:]
        origins = np.array([p.origin for p in pieces])
        logs = np.array([p.before.log_sinks[0] for p in pieces])
        if chosen[DENSITY]:
            logs = np.array([p.before.log_alive + np.log(p.hazard / self.rate) for p in pieces])
        for lead, error in zip(leads, errors[errors > 0], strict=True):
            later = logs.take(np.searchsorted(origins, times + lead), mode="clip")
            doubts = np.logaddexp(doubts, math.log(error) + later)
        return doubts

    def _stragglers(self, pieces: list[_Piece], chosen: Floats) -> float:
        """The log of the share that earlier steps' errors have in the value at the last origin."""
        rows = [(p.origin, p.before.error, p.before.log_alive, p.hazard) for p in pieces]
        origins, errors, logs, hazards = np.array(rows).T
        errors = np.diff(errors) * np.exp(np.diff(logs))
        logs = logs + np.log(hazards.clip(1e-300)) * chosen[DENSITY]
        return laguerre.log_stragglers(origins, logs, errors, np.diff(origins))

    def _within(self, piece: _Piece, chosen: Floats, times: Floats) -> tuple[Floats, Floats]:
        """The logs of what a piece adds, beside those alive at its origin, and of its error."""
        if piece.series:
            scales = chosen / np.where(np.arange(DENSITY + 1) == DENSITY, self.rate, 1)
            found, errors = (part[:, : DENSITY + 1] @ scales for part in piece.series.at(times))
            return np.log(found.clip(0)), np.log(errors)
        flows = piece.before.weights @ self._chain.outlets
        decay = flows.sum() * times
        waiting = np.log(chosen[ALIVE] + chosen[DENSITY] * flows[0] / self.rate) - decay
        sunk = np.log(-np.expm1(-decay) * (chosen[ARRIVED:DENSITY] @ flows) / (flows.sum() or 1))
        return np.logaddexp(waiting, sunk), np.full(len(times), -np.inf)

    def _add_piece(self) -> bool:
        """False if the rest is one exponential."""
        last = self._next
        assert last
        if self._pieces and self._chain.exponential_tail(
            self._pieces[-1].before.weights, self._step
        ):
            return False
        if last.origin < self._short[1]:
            self._ledger.reach = min(self._ledger.reach, self._short[0])
        while not (found := self._long_step(last.before.weights)):
            if self._ledger.reach * self.rate < 1:
                raise AccuracyError(
                    f"the passage time of this stiff chain cannot be had to tol="
                    f"{self._ledger.budget.tol:g} beyond t = {last.origin:.3g}; raise tol"
                )
        self._step, series = found
        errors = np.log(series.at(np.array([series.span]))[1][0, ARRIVED:DENSITY])
        doubts = np.logaddexp(last.doubts, last.before.log_alive + errors)
        self._pieces.append(replace(last, series=series))
        self._next = self._piece(last.origin + series.span, last.before.then(self._step), doubts)
        return True

    def _piece(self, origin: float, before: Outcome, doubts: Floats) -> _Piece:
        return _Piece(origin, before, doubts, float(before.weights @ self._chain.outlets[:, 0]))

    def _long_step(self, weights: Floats) -> tuple[Outcome, laguerre.Series] | None:
        """Rounding is absolute, so the density may fall only so far in one step."""
        found, arriving = self._chain.long_step(weights, math.inf), self._chain.outlets[:, 0]
        if found and (before := weights @ arriving) > 1e-250 * self.rate:
            step, series = found
            fall = -step.log_alive - math.log((step.weights @ arriving) / before + 1e-16)
            if fall > 0.5:
                self._ledger.reach = min(self._ledger.reach, series.span * _FALL / fall)
            return None if fall > 2 * _FALL else found
        return found

    @property
    def _error(self) -> float:
        """Each step's error is relative to those who survive it."""
        steps = [piece.before for piece in (*self._pieces, self._next) if piece]
        errors = np.diff([0.0, *(outcome.error for outcome in steps)])
        return float(errors @ np.exp([outcome.log_alive for outcome in steps]))

    def _underflow(self, times: Floats) -> Floats:
        """The log of a bound on what survives of all that has underflowed.

        If A u >= rate * u, the survival from any state is at most exp(-rate * t) max u / min u.
        """
        rate, spread = self._decay
        return _DEEP - 40 + 2 * spread - rate * times

    @cached_property
    def _decay(self) -> tuple[float, float]:
        factor = Factor(self._chain.rates, self._chain.sinks.sum(axis=1), self._ledger.budget)
        before, best = Wide(np.ones(self._size)), (0.0, 0.0)
        for _ in range(60):  # inverse iteration
            now = factor.solve(before, left=False)
            rates, spread = np.exp(before.log - now.log), float(np.ptp(now.log))
            if spread > 100:
                break
            best, before = (float(rates.min()) * (1 - 1e-12), spread), Wide(now.normalized)
            if np.ptp(rates) < 1e-12 * rates.min():
                break
        return best
