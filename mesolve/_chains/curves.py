"""The density and distribution of the passage time on one truncation, at any times."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from mesolve._chains.rows import lines
from mesolve._linalg import chebyshev, squaring
from mesolve._linalg.propagator import CHEAP, UNIFORMIZATION, Ledger, Outcome, Propagator
from mesolve._linalg.uniformization import log_mixture, ticks
from mesolve._support.arrays import Bools, Floats, Ints
from mesolve._support.errors import AccuracyError

# The readings at a time: the probabilities of waiting and of the three sinks, and the density.
ALIVE, ARRIVED, NEVER, LEAKED, DENSITY = range(5)


@dataclass(frozen=True)
class _Piece:
    """A stretch of time that one series covers, from the state of affairs at its origin."""

    origin: float
    unit: float
    before: Outcome
    series: chebyshev.Series

    @property
    def end(self) -> float:
        return self.origin + chebyshev.LONGEST * self.unit


class Curves:
    """Logs of sums of readings, for a chain from its first state, with a column for each sink.

    Early times take uniformization, whose sequence is kept. Late ones take squaring if the chain
    is small, and else Chebyshev series, which are kept too.
    """

    def __init__(
        self, rates: sparse.csr_array, sinks: Floats, states: Ints, ledger: Ledger
    ) -> None:
        self._chain = Propagator(rates, sinks, lines(states), ledger)
        self._size, self._ledger, self.rate = len(sinks), ledger, self._chain.uniformized.rate
        self._start = np.eye(1, self._size)[0]
        self._weights, self._logs, self._shares = self._start.copy(), np.zeros(1), np.zeros((0, 3))
        self._pieces: list[_Piece] = []
        self._next: tuple[float, float, Outcome] | None = None  # origin, unit, state of affairs
        self._settled = False

    def at(self, readings: list[int], times: Floats, sharp: bool) -> tuple[Floats, Bools]:
        """At sorted times: the log of the sum, and where it has relative accuracy.

        Unless ``sharp``, values too small for a float need not have it.
        """
        chosen = np.zeros(DENSITY + 1)
        chosen[readings] = 1
        early = np.searchsorted(times, self._switch(times[-1]), "right")
        late = self._squared if self._size <= squaring.LARGEST else self._expanded
        parts = ((self._uniformized, times[:early]), (late, times[early:]))
        with np.errstate(divide="ignore"):
            found = [method(chosen, part, sharp) for method, part in parts if len(part)]
        return np.concatenate([f[0] for f in found]), np.concatenate([f[1] for f in found])

    def _switch(self, latest: float) -> float:
        """The time up to which uniformization is the cheapest."""
        cost, size = self._chain.uniformized.cost, self._size
        if size <= squaring.LARGEST:
            return max(16, size, (squaring.cost(size) - squaring.cost(0)) / cost) / self.rate
        count = max(CHEAP / cost, 256)
        if latest * self.rate > count:
            resolvent = self._chain.resolvent
            count = max(count, 10 * resolvent.cost / cost, 4 * self._depth) if resolvent else np.inf
        return count / self.rate

    @cached_property
    def _depth(self) -> float:
        """The fewest jumps to the target, or else to the furthest state."""
        jumps = csgraph.dijkstra(self._chain.rates, indices=0, unweighted=True)
        return float(jumps[self._chain.sinks[:, 0] > 0].min(initial=jumps.max()))

    def _uniformized(self, chosen: Floats, times: Floats, sharp: bool) -> tuple[Floats, Bools]:
        means = self.rate * times
        needed, aimed = ticks(means[-1]), chosen[ARRIVED] or chosen[DENSITY]
        while True:
            self._extend(needed)
            count = min(len(self._shares), 2 * needed)
            alive, flows = self._logs[:count], np.log(self._shares[:count])
            flows += alive[:, None]
            sunk = np.logaddexp.accumulate(np.concatenate([np.full((1, 3), -np.inf), flows[:-1]]))
            table = np.column_stack([alive, sunk, flows[:, 0]])
            values = log_mixture(np.logaddexp.reduce(table[:, chosen > 0], axis=1), means)
            # An early arrival may need many more jumps than are likely.
            beyond = count * (1 + np.log(means / count)) - means + alive[-1]
            if not aimed or np.all(beyond <= np.maximum(values, -np.inf if sharp else -760) - 30):
                break
            if count > 2 * (self._size + ticks(means[-1])) and np.isinf(values).all():
                break
            needed = 2 * count
        resolved = np.ones(len(times), bool)
        if sharp and aimed and (faint := values < -550).any():
            lost = (self._shares[:count, 0] < 1e-280) & (np.arange(count) >= self._depth)
            doubt = log_mixture(np.where(lost, alive, -np.inf), means[faint]) + math.log(1e-280)
            resolved[faint] = doubt <= values[faint]
        return values + chosen[DENSITY] * math.log(self.rate), resolved

    def _extend(self, count: int) -> None:
        if (more := count - len(self._shares)) > 0:
            uniformized = self._chain.uniformized
            self._ledger.budget.check_memory(200.0 * count, f"a sequence of {count:,} jumps")
            self._ledger.charge(more * float(uniformized.cost), UNIFORMIZATION)
            self._weights, _, logs, shares = uniformized.jump(
                self._weights, self._logs[-1], np.zeros(more)
            )
            self._logs = np.append(self._logs, logs[1:])
            self._shares = np.concatenate([self._shares, shares])

    def _squared(self, chosen: Floats, times: Floats, sharp: bool) -> tuple[Floats, Bools]:
        squares, values = self._chain.squares, np.empty(len(times))
        per_state = chosen[ALIVE] + chosen[DENSITY] * self._chain.sinks[:, 0] / self.rate
        readout = np.append(per_state, chosen[ARRIVED:DENSITY])
        for part in np.array_split(np.arange(len(times)), 1 + len(times) * self._size // 2**20):
            values[part] = np.log(squares.plain(self._start, times[part]) @ readout)
            faint = part[values[part] < math.log(squaring.UNDERFLOW)]
            if sharp and len(faint):
                offset, states, sinks = squares.logs(self._start, times[faint])
                terms = np.hstack([offset[:, None] + states, sinks]) + np.log(readout)
                values[faint] = np.logaddexp.reduce(terms, axis=1)
        return values + chosen[DENSITY] * math.log(self.rate), np.ones(len(times), bool)

    def _expanded(self, chosen: Floats, times: Floats, sharp: bool) -> tuple[Floats, Bools]:
        while not (self._pieces and (self._settled or self._pieces[-1].end >= times[-1])):
            if self._pieces and (last := self._pieces[-1]).before.log_alive < -800:
                if not sharp:
                    break
                self._ledger.expect((times[-1] - last.end) / (last.end - last.origin) * 1e7)
            self._add_piece()
        ends = np.maximum.accumulate([piece.end for piece in self._pieces])
        which, values, doubts = np.searchsorted(ends, times), *np.empty((2, len(times)))
        for index in np.unique(which):
            here = which == index
            if index < len(ends):
                piece = self._pieces[index]
                before, x = piece.before, (times[here] - piece.origin) / piece.unit
                found, errors = (a[:, : DENSITY + 1] @ chosen for a in piece.series.at(x))
                logs = np.log(found.clip(0))
            else:
                before, logs, errors = self._tail(chosen, times[here])
            sunk = np.logaddexp.reduce(before.log_sinks + np.log(chosen[ARRIVED:DENSITY]))
            values[here] = np.logaddexp(sunk, before.log_alive + logs)
            doubts[here] = before.log_alive + np.log(errors)
        return values, doubts <= values + math.log(1e3 * self._ledger.budget.tol)

    def _tail(self, chosen: Floats, times: Floats) -> tuple[Outcome, Floats, Floats]:
        """After the last piece, one exponential is left."""
        assert self._next
        origin, _, before = self._next
        flows = before.weights @ self._chain.sinks
        decay = flows.sum() * (times - origin)
        waiting = np.log(chosen[ALIVE] + chosen[DENSITY] * flows[0]) - decay
        sunk = np.log(-np.expm1(-decay) * (chosen[ARRIVED:DENSITY] @ flows) / (flows.sum() or 1))
        return before, np.logaddexp(waiting, sunk), np.zeros(len(times))

    def _add_piece(self) -> None:
        """A series holds from SHORTEST to LONGEST units, so the next one starts half way."""
        resolvent, half = self._chain.resolvent, chebyshev.LONGEST / 2
        assert resolvent
        if not self._next:
            origin = self._switch(math.inf) / 2
            unit = 2.0 ** math.floor(math.log2(origin / half))
            self._ledger.reach = 256 / self.rate
            self._next = origin, unit, self._chain.advance(self._start, origin)
        origin, unit, before = self._next
        x = np.array([chebyshev.SHORTEST, half, chebyshev.LONGEST])
        while True:
            self._ledger.charge(resolvent.cost, chebyshev.METHOD)
            states, series = resolvent.expand(before.weights, unit, half)
            error = series.error(x).max() / (states.sum() or 1e-100)
            if error <= self._ledger.step_error:
                break
            unit /= 2
        after = before.then(Outcome.of(states, series.at(x)[0][1, ARRIVED:DENSITY], error))
        self._ledger.error += error * math.exp(after.log_alive)
        if self._ledger.error > self._ledger.budget.tol / 2:
            raise AccuracyError(
                f"the passage law of this stiff chain cannot be had to tol="
                f"{self._ledger.budget.tol:g} beyond t = {origin:.3g}; raise tol"
            )
        self._pieces.append(_Piece(origin, unit, before, series))
        self._next = origin + half * unit, unit * (4 if error < 3e-15 else 1), after
        self._settled = chebyshev.settled(before.weights, states)
