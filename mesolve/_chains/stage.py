"""One truncation of a first passage: its fates, moments and curves."""

from functools import cached_property

import numpy as np

from mesolve._chains.chain import Chain
from mesolve._chains.curves import ARRIVED, DENSITY, Curves
from mesolve._linalg.factor import Factor
from mesolve._linalg.graph import reachable
from mesolve._linalg.gth import FLOOR
from mesolve._linalg.propagator import Ledger
from mesolve._support.arrays import Bools, Floats
from mesolve._support.errors import AccuracyError


class Stage:
    """One truncation, cut down to the states from which arrival is still possible."""

    def __init__(self, chain: Chain, hopeless: Bools, ledger: Ledger) -> None:
        self.chain, self.hopeful, self._ledger = chain, ~hopeless, ledger
        sources, ends, rates = chain.crossings
        never, leak = (
            np.bincount(sources, rates * m[ends], len(chain)) for m in (hopeless, ~hopeless)
        )
        self.live = reachable(chain.rates.T, np.flatnonzero(chain.arrive + leak))
        self.live[0] = True
        self.rates, failing = chain.rates, never + chain.exit
        if not self.live.all():
            failing += chain.rates @ (1.0 - self.live)
            self.rates = chain.rates[self.live][:, self.live]
        self.sinks = np.column_stack([chain.arrive, failing, leak])[self.live]
        self.arrives, self.fails, self.leaks = (bool(column.any()) for column in self.sinks.T)
        self._times: list[Floats] = []

    def __getstate__(self) -> dict[str, object]:
        """Without the factors, which other libraries hold and which can be made again."""
        return {name: value for name, value in vars(self).items() if name != "factor"}

    @cached_property
    def curves(self) -> Curves:
        return Curves(self.rates, self.sinks, self.chain.states[self.live], self._ledger)

    def curve(self, readings: list[int], times: Floats, sharp: bool) -> tuple[Floats, Bools]:
        if readings[0] in (ARRIVED, DENSITY) and not self.arrives:
            return np.full(len(times), -np.inf), np.ones(len(times), bool)
        return self.curves.at(readings, times, sharp)

    @cached_property
    def factor(self) -> Factor:
        return Factor(self.rates, self.sinks.sum(axis=1), self._ledger.budget, not self.leaks)

    @cached_property
    def fates(self) -> Floats:
        """The chances of arriving, of failing to and of leaking."""
        return np.asarray(self.times(1) @ self.sinks)

    @property
    def resolved(self) -> bool:
        """Whether the fates come before the floor that keeps elimination from overflowing."""
        return bool(self.fates.sum() > 1 - 1e-9)

    def require_resolved(self) -> None:
        if not self.resolved:
            raise AccuracyError(
                f"the passage takes over {1 / FLOOR:g} jumps, which is beyond double precision; "
                "ask for a nearer target"
            )

    def release(self) -> None:
        """Free the factors, which are large, and seldom needed once a larger stage exists."""
        vars(self).pop("factor", None)

    def times(self, order: int) -> Floats:
        """For each state, the integral of order * t**(order - 1) times its probability."""
        while len(self._times) < order:
            last = self._times[-1] if self._times else np.eye(1, len(self.sinks))[0]
            with np.errstate(over="ignore"):
                self._times.append(self.factor.solve(last) * (len(self._times) + 1))
            self._ledger.methods[self.factor.method] = None
        return self._times[order - 1]

    def moment(self, order: int) -> float:
        self.require_resolved()
        if not self.times(order).max() < 1e300:
            raise AccuracyError(f"moment {order} is too large for a float; use a longer time unit")
        return float(self.times(order).sum())

    def flow(self, order: int) -> tuple[Floats, Floats]:
        """The visits to each state and the flux to the frontier, weighted as in a moment."""
        chain, times = self.chain, np.zeros(len(self.chain))
        times[self.live] = self.times(order) / (
            order * self.times(order - 1).sum() if order > 1 else 1
        )
        visits = times * (chain.rates.sum(axis=1) + chain.exit + chain.arrive + chain.leak)
        return visits, chain.flux(times) * self.hopeful
