"""One truncation of a first passage: how it ends, and the moments of its time."""

import copy
import math
from functools import cached_property

import numpy as np
from scipy import sparse

from mesolve._chains.passage.curves import LEAKED, Curves
from mesolve._chains.space.chain import Chain
from mesolve._linalg.expm.ledger import Ledger
from mesolve._linalg.graph import leading_to, reachable, row_sums
from mesolve._linalg.solve.factor import GTH, Factor
from mesolve._linalg.wide import Wide
from mesolve._support.arrays import Floats

FAINT = -300.0  # the log of the least hope that is counted


class Stage:
    """The chain, cut down to the ``places`` from which arrival is still possible.

    ``hopes`` has, for each state of the frontier, the log of a bound on the chance of arriving
    from it, and ``source`` is the distribution at the start. The columns of ``sinks`` are the
    rates of arriving, of failing to, and of leaking.
    """

    def __init__(
        self, chain: Chain, source: Floats, hopes: Floats, ledger: Ledger, exact: float
    ) -> None:
        self.chain, self.hopes, self._ledger, self._exact = chain, hopes, ledger, exact
        # However small a hope is, it is not none. The leak is then too large by the slack.
        self._slack = min(hopes.max(initial=-np.inf) - FAINT, 0.0)
        leak = chain.crossings @ np.where(hopes > -np.inf, np.exp(hopes.clip(FAINT)), 0.0)
        failing = chain.exit + chain.crossings @ -np.expm1(hopes)
        self.hopeful = leading_to(chain.rates, chain.arrive + leak > 0)
        self.source, self.reached = source, reachable(chain.rates, np.flatnonzero(source))
        self.rates, live = chain.rates, self.hopeful | (source > 0)
        if not self.hopeful.all():  # a start with no hope fails, even if it stays for ever
            failing = np.where(self.hopeful, failing + chain.rates @ (1.0 - self.hopeful), 1.0)
            kept = chain.rates[live][:, live] @ sparse.diags_array(1.0 * self.hopeful[live])
            self.rates = sparse.csr_array(kept)
            self.rates.sort_indices()
        self.places, self.start = np.flatnonzero(live), source[live]
        self.sinks = np.column_stack([chain.arrive, failing, leak])[live]
        self.arrives, self.fails, self.leaks = (
            bool(column.any()) for column in self.sinks[self.reached[live]].T
        )
        self._vanishing = chain.vanishing[live]
        self._times: list[Wide] = []
        self.plain, self.defect = self, 0.0  # these differ once it is conditioned
        self._log_chances: Floats | float = 0.0

    def conditioned(self) -> "Stage":
        """For those that do not fail, by Doob's transform, which weights each jump."""
        chances = self.factor.solve(self.sinks[:, 0] + self.sinks[:, 2], left=False)
        kept = self.hopeful[self.places] & (chances.mantissas > 0)
        new, chances, rates = copy.copy(self), chances[kept], self.rates[kept][:, kept]
        vars(new).pop("curves", None)
        vars(new).pop("log_fates", None)
        sources = np.repeat(np.arange(len(chances.mantissas)), np.diff(rates.indptr))
        rates.data = rates.data * chances[rates.indices].over(chances[sources])
        rates.eliminate_zeros()
        columns = [Wide(column).over(chances) for column in (self.sinks[kept] * [1, 0, 1]).T]
        new.rates, new.sinks, new.places = rates, np.column_stack(columns), self.places[kept]
        new.start, new._vanishing = (chances * self.start[kept]).normalized, self._vanishing[kept]
        new.fails, new._times, new.plain = False, [], self
        new._log_chances = np.zeros(len(self.chain))
        new._log_chances[new.places] = chances.log
        if self.factor.method != GTH:  # exact chances would leave each state's total rate as it was
            total, before = row_sums(rates) + new.sinks.sum(axis=1), self.chain.out[new.places]
            new.defect = float(new.times(1).floats @ np.abs(total - before))
        return new

    def __getstate__(self) -> dict[str, object]:
        """Without the factors, which other libraries hold and which can be made again."""
        return {name: value for name, value in vars(self).items() if name != "factor"}

    @cached_property
    def curves(self) -> Curves:
        own = self.reached[self.places]
        rates = self.rates if own.all() else self.rates[own][:, own]
        states = (
            self.chain.states[self.places[own]] if self.chain.space.process.matrix is None else None
        )
        return Curves(
            rates,
            self.sinks[own],
            states,
            self.start[own],
            self._ledger,
            self._vanishing[own],
        )

    @cached_property
    def factor(self) -> Factor:
        return Factor(
            self.rates,
            self.sinks.sum(axis=1),
            self._ledger.budget,
            self._exact,
            vanishing=self._vanishing,
        )

    @cached_property
    def log_fates(self) -> Floats:
        """The chances of arriving, of failing to and of leaking."""
        return np.array([(self.times(1) * column).log_sum for column in self.sinks.T])

    def times(self, order: int) -> Wide:
        """For each state, the integral of order * t**(order - 1) times its probability."""
        while len(self._times) < order:
            last = self._times[-1] if self._times else self.start
            self._times.append(self.factor.solve(last) * (len(self._times) + 1.0))
            self._ledger.methods[self.factor.method] = None
            self._ledger.proven &= self.factor.method == GTH
        return self._times[order - 1]

    def moment(self, order: int) -> float:
        return float(self.times(order).floats.sum())

    def variance(self) -> float:
        """With no difference of moments: each jump adds the square of what it does to the mean."""
        means = self.factor.solve(np.ones(len(self.sinks)), left=False).floats
        rates, sources = self.rates, np.repeat(means, np.diff(self.rates.indptr))
        squares = rates.data * np.square(means[rates.indices] - sources)
        spent = self.times(1).floats
        inner = np.repeat(spent, np.diff(rates.indptr)) @ squares
        between = self.start @ np.square(means - self.start @ means)
        return float(between + inner + spent @ (self.sinks.sum(axis=1) * np.square(means)))

    def occupation(self, order: int) -> Floats:
        """`times` on the whole chain."""
        values = np.zeros(len(self.chain))
        values[self.places] = self.times(order).floats
        return values

    def leaked(self, times: Floats, floor: float) -> Floats:
        """The log of a bound on what has leaked by each time and may yet arrive."""
        if not self.leaks:
            return np.full(len(times), -np.inf)
        return self.curves.at([LEAKED], times, floor - self._slack)[0] + self._slack

    def log_flux(self, times: Wide) -> Floats:
        """To each state of the frontier, weighted by its hope."""
        return self.chain.log_flux(self._spread(times) - self._log_chances) + self.hopes

    def log_visits(self, times: Wide) -> Floats:
        with np.errstate(divide="ignore"):
            return self._spread(times) + np.log(self.chain.out)

    def discounted(self, time: float) -> Wide:
        """The time spent in each state until about then."""
        exit, budget = self.sinks.sum(axis=1) + 1 / time, self._ledger.budget
        return Factor(self.rates, exit, budget, exact=0, vanishing=self._vanishing).solve(
            self.start, rough=True
        )

    def _spread(self, times: Wide) -> Floats:
        logs = np.full(len(self.chain), -math.inf)
        logs[self.places] = times.log
        return logs
