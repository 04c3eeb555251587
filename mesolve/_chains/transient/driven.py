"""Steps on one window, under rates that vary smoothly in time.

Nearly every such rate is a function of the time multiplied by one of the state. The generator is
then a sum of fixed matrices with scalar factors, and a step only samples the factors.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, chebyshev

from mesolve._chains.space.chain import Chain
from mesolve._chains.space.store import ARRIVED
from mesolve._chains.transient.schedule import NODES, smooth_pieces, switch_times
from mesolve._chains.transient.separation import split
from mesolve._linalg.expm.ledger import Ledger, Outcome
from mesolve._linalg.expm.poisson import ticks
from mesolve._linalg.expm.varying import SUBSTEPS, Expansion, Generator, extrapolated
from mesolve._linalg.solve.plan import BYTES, Levels, Plan
from mesolve._linalg.vanishing import PACE
from mesolve._models.expression import ONE, TIME, Expression
from mesolve._models.faults import fault
from mesolve._models.intervals import bounds
from mesolve._models.process import FASTEST
from mesolve._support.arrays import Bools, Floats

EXPLICIT, IMPLICIT = "uniformization in Taylor series", "extrapolated implicit Euler steps"

_CHANGE = 4.0  # expected jumps by which a step's rates may stray from their first values
_TICKS = 40  # in a step at the least, so that its series has room for those of the rates
_OVERHEAD = 1e5  # updates that a step is worth before it has done anything
_FRACTIONS = (1 - np.cos(np.pi * (np.arange(NODES) + 0.5) / NODES)) / 2
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(2 * _FRACTIONS - 1, NODES - 1))
_TO_POWERS = np.transpose(
    [
        np.pad(Chebyshev.basis(n, [0, 1]).convert(kind=Polynomial).coef, (0, NODES - 1 - n))
        for n in range(NODES)
    ]
)


class _Unsplit(Exception):
    """A fixed matrix would not be a valid generator."""


class Driven:
    """The sinks are the chain's. Rates that are invalid in unreached states count as 0."""

    def __init__(self, chain: Chain, ledger: Ledger) -> None:
        self._chain, self._ledger, self._process = chain, ledger, chain.space.process
        self._shape, self._span = (len(self._process.jumps), len(chain)), math.inf
        fates = chain.with_rates(np.ones(self._shape))[2]
        self._blocked = (fates < 0) & ~chain.vanishing  # the jumps that cannot be made
        self._arriving = np.nonzero(fates == ARRIVED)  # jumps, and their states
        self._expansion: Expansion | None = None  # if the rates can be split
        self._split()

    def advance(self, weights: Floats, begin: float, end: float, loss: float) -> Outcome:
        outcome = Outcome.of(weights, np.zeros(2 + bool(self._chain.space.target)))
        self._ledger.proven, self._emphasis = False, self._emphasized(begin, end)
        for time, stop in pairwise(self._pieces(begin, end).tolist()):
            while time < stop and outcome.log_alive > -math.inf:
                step, span = self._step(outcome.weights, time, stop - time, loss / (end - begin))
                outcome, time = outcome.then(step), stop if span == stop - time else time + span
        return outcome

    def _emphasized(self, begin: float, end: float) -> Floats:
        """A column of weights for errors in the rates. Slow arrival is resolved beside itself."""
        (jumps, states), emphasis = self._arriving, np.ones((self._shape[0], 1))
        for j in np.unique(jumps):
            box = {name: (x[states[jumps == j]],) * 2 for name, x in self._columns.items()}
            most = bounds(self._process.jumps[j].rate, {**box, TIME: (begin, end)})[1].max()
            emphasis[j] = np.clip(1 / max(most * (end - begin), 1e-200), 1, None) if most > 0 else 1
        return emphasis

    def _split(self) -> None:
        """Find the fixed matrices. Unless all are valid generators, rates go state by state."""
        terms = [split(jump.rate) or () for jump in self._process.jumps]
        if not all(terms):
            return
        self._factors = list(dict.fromkeys(f for own in terms for f, _ in own if f != ONE))
        columns, ranges = self._process.columns(self._chain.states), []

        def part(factor: Expression) -> Generator:
            table = np.zeros(self._shape)
            for row, own in zip(table, terms, strict=True):
                for _, node in filter(lambda term: term[0] == factor, own):
                    row += node.evaluate(columns)
            table[:, self._chain.vanishing] = 0.0
            ranges.append((table.min(axis=1), table.max(axis=1)))
            if not np.abs(ranges[-1]).max() <= FASTEST or table[self._blocked].any():
                raise _Unsplit
            return self._generator(table, prune=True)

        with suppress(_Unsplit):
            self._expansion = Expansion(map(part, [ONE, *self._factors]), self._chain.passing)
            self._largest, self._signed = np.abs(ranges).max(axis=1), bool(np.min(ranges) < 0)

    def _pieces(self, begin: float, end: float) -> Floats:
        rates = [jump.rate for jump in self._process.jumps]
        # An error in a rate is one in the probabilities, for as long as it lasts.
        least = self._ledger.step_error * 1e-4 / (end - begin)
        if not self._expansion:
            cuts = switch_times(rates, self._columns, begin, end)
            for rate, (emphasis,) in zip(rates, self._emphasis, strict=True):
                if TIME in rate.names:
                    cuts = smooth_pieces(rate, self._columns, cuts, least / emphasis)
            return cuts
        cuts = np.array([begin, end])
        self._sizes = self._largest[1:] @ self._emphasis[:, 0]
        for factor, size in zip(self._factors, self._sizes, strict=True):
            cuts = smooth_pieces(factor, {}, cuts, least / (size or 1.0))
        return cuts

    def _step(
        self, weights: Floats, time: float, left: float, losing: float
    ) -> tuple[Outcome, float]:
        ledger = self._ledger
        while True:
            span = min(left, self._span)
            samples, suspect = self._samples(weights, time, span)
            expansion, factors, misfit = self._polynomials(samples, losing)
            sizes = np.abs(expansion.outs[1:]).max(axis=1)
            change = span * float(sizes @ np.abs(factors[:, 1:]).sum(axis=1))
            values = np.polynomial.polynomial.polyval(_FRACTIONS[:: NODES // 2], factors.T)
            fastest = float((expansion.outs[0] + values.T @ expansion.outs[1:]).max())
            clock = max(fastest, _TICKS / span)
            ledger.reach = max(ledger.reach, 256 / max(clock, _TICKS / left))
            share = min(math.sqrt(_CHANGE / (change or 1e-300)), 20_000 / (clock * span))
            pace = (ticks(clock * span * share) * expansion.cost + _OVERHEAD) / (span * share)
            if found := self._implicit(weights, time, left, pace):
                return found
            self._span = span * min(0.9 * share, 4) if share < 1 or span < left else self._span
            if share < 1 and time + self._span > time:
                continue
            loss = max(losing * span, 1e-300)
            ledger.charge(ticks(clock * span, loss) * expansion.cost + _OVERHEAD, EXPLICIT)
            states, sinks, error = expansion.advance(weights, span, clock, factors, loss)
            if (alive := float(states.sum())) < 1e-3 and clock * span > 1:
                self._span = span * min(5 / -math.log(alive or 1e-300), 0.7)
                continue
            if error > max(loss, 1e-16) and time + span / 4 > time:
                self._span = span / 2
                continue
            if suspect:
                self._samples(states, time, span)
            ledger.reach += span / (16 if ledger.drifting else 1)
            error += span * float(misfit @ np.abs(expansion.outs[1:]) @ weights)
            return Outcome.of(states, sinks, error / (alive or 1.0), loss), span

    def _implicit(
        self, weights: Floats, time: float, left: float, pace: float
    ) -> tuple[Outcome, float] | None:
        """A step, if it is cheaper than explicit ones, which cost ``pace`` in unit time."""
        ledger, substeps = self._ledger, sum(SUBSTEPS[:-1])
        emphasis, setup = float(self._emphasis.max()), _OVERHEAD + 50 * self._chain.rates.nnz
        while True:
            span = min(left, ledger.reach)
            if pace * span < substeps * setup or not self._plan:
                return None
            cost = setup + self._plan.work + 10 * self._plan.fill
            if pace * span < substeps * cost:
                return None
            suspect = self._samples(weights, time, span)[1]
            states, sinks, error, used = extrapolated(
                self._plan, self._at, weights, (time, span), ledger.step_error, emphasis
            )
            ledger.charge(cost * sum(SUBSTEPS[:used]), IMPLICIT)
            alive = float(states.sum())
            if not (error <= ledger.step_error and alive > 0.03):
                ledger.reach, ledger.drifting = span / 3, True
                continue
            if suspect:
                self._samples(states, time, span)
            if span == ledger.reach:
                ledger.reach *= (
                    4 if used < len(SUBSTEPS) - 2 else 1.3 if used < len(SUBSTEPS) else 1
                )
            outcome = Outcome.of(states * ~self._chain.vanishing, sinks, error / alive)
            return replace(outcome, doubt=error / emphasis), span

    @cached_property
    def _plan(self) -> Plan | None:
        most = self._ledger.budget.max_memory / (2 * BYTES)
        rates = self._generator(np.ones(self._shape))[0]
        rates.sum_duplicates()
        plan = Plan(Levels(rates), most)
        return plan if plan.fill <= most else None

    @cached_property
    def _columns(self) -> dict[str, Floats]:
        return dict(zip(self._process.variables, self._chain.states.T * 1.0, strict=True))

    def _samples(self, weights: Floats, time: float, span: float) -> tuple[Floats, bool]:
        """The factors at the nodes, or else the table of rates; and whether any rate is invalid."""
        times = time + span * _FRACTIONS
        if self._expansion:
            factors = np.array([factor.evaluate({TIME: times}) for factor in self._factors])
            # 1 + sin(t) may touch zero from below in rounding.
            valid = np.all((factors >= -1e-14) & (factors <= FASTEST))
            if valid and not self._signed:
                return factors.reshape(-1, NODES).T, False
        tables = np.array([self._table(t) for t in times])
        wrong = self._invalid(tables)
        for node, _, state in np.argwhere(wrong & (weights > self._ledger.step_error))[:1]:
            raise fault(self._process, self._chain.states[state].tolist(), times[node])
        if self._expansion and not wrong.any():
            return factors.T, False
        return np.where(wrong.any(axis=0), 0.0, tables), bool(wrong.any())

    def _polynomials(self, samples: Floats, losing: float) -> tuple[Expansion, Floats, Floats]:
        """The matrices, their factors in powers of the share of the step, and their misfits."""
        flat = samples.reshape(NODES, -1)
        series = _TO_SERIES @ (flat - flat[0])
        series[0] += flat[0]
        # The last terms can be only rounding, since the piece was shown to need none of them.
        noise = np.maximum(np.abs(series[-3:]).max(axis=0), 2e-16 * np.abs(flat).max(axis=0))
        # An error in a rate moves probability at that rate.
        sizes = (
            self._sizes
            if samples.ndim == 2
            else self._emphasis.repeat(len(self._chain)) * len(samples[0])
        )
        noise = np.maximum(noise, losing / (sizes + 1e-300) / 3)
        needed = np.logical_or.accumulate((np.abs(series) > 3 * noise)[::-1])[::-1]
        needed[0] = True
        powers = (_TO_POWERS @ (series * needed))[: needed.any(axis=1).sum()]
        if self._expansion and samples.ndim == 2:
            return (
                self._expansion,
                np.ascontiguousarray(powers.T),
                np.abs(series * ~needed).sum(axis=0),
            )
        tables = [*powers.reshape(-1, *self._shape), 0 * samples[0]]
        parts = (self._generator(table, prune=True) for table in tables)
        return (
            Expansion(parts, self._chain.passing),
            np.eye(len(tables))[1:],
            np.zeros(len(tables) - 1),
        )

    def _table(self, time: float) -> Floats:
        values, size = {**self._columns, TIME: np.array(time)}, len(self._chain)
        rates = [np.broadcast_to(j.rate.evaluate(values), size) for j in self._process.jumps]
        return np.where(self._chain.vanishing, 0.0, rates)

    def _invalid(self, tables: Floats) -> Bools:
        noise = 1e-14 * np.abs(tables[np.isfinite(tables)]).max(initial=0)
        return np.asarray(~((tables >= -noise) & (tables <= FASTEST * ~self._blocked)))

    def _at(self, time: float) -> Generator:
        table = self._table(time)
        table = np.where((table > 0) & (table <= FASTEST), table, 0.0)
        return self._generator(np.where(self._chain.vanishing, PACE * max(table.max(), 1), table))

    def _generator(self, table: Floats, prune: bool = False) -> Generator:
        rates, sinks, _ = self._chain.with_rates(table)
        if prune:
            rates.eliminate_zeros()
        return rates, sinks
