"""The classes of a truncated chain in which the process stays for good, and a state in each."""

import numpy as np
from scipy import sparse

from mesolve._chains.space.rows import keys
from mesolve._linalg.graph import classes, closed, greatest, leads_on, row_sums
from mesolve._linalg.solve.balance import balance, normalized
from mesolve._linalg.wide import Wide
from mesolve._support.arrays import Bools, Floats, Ints

_POOR = 300  # a state that is this much likelier than its class's pin takes over


class Classes:
    """Each ``lasting`` class has a pin, a likely state where it regenerates at the rate ``home``.

    Ending at the pin, and starting there, changes no ratio of times. Truncation also cuts slivers
    off a class, with no way back. They must not pass for classes, so one that leaks counts only if
    it has an anchor. Where the anchors may be missing a well, ``tallies`` has the variables that
    move only one way. The likeliest class counts then too, and the largest at each of their values.
    """

    def __init__(
        self,
        rates: sparse.csr_array,
        leak: Floats,
        anchored: Bools,
        guess: Floats,
        tallies: Ints | None,
        vanishing: Bools,
    ) -> None:
        self._rates, out = rates, row_sums(rates) + leak
        self.labels = labels = classes(rates)
        self.closed, sizes = closed(rates, labels, leak), np.bincount(labels)
        self.guess = guess if guess.any() else _relaxed(rates, out) * ~vanishing
        self.lasting = self.closed if not leak.any() else np.ones(len(out), bool)
        if len(sizes) > 1 and leak.any():
            solid = anchored | self.closed
            if tallies is not None:
                solid[np.argmax(guess)] |= guess.any()
            if tallies is not None and tallies.size:
                levels = np.unique(keys(tallies), return_inverse=True)[1]
                solid |= sizes[labels] == np.maximum(greatest(sizes[labels], levels), 2)
            solid = (np.bincount(labels, solid) > 0)[labels]
            self.lasting = solid & ~leads_on(rates, labels, solid)
        visits = self.guess
        if guess.any():  # of the likely states the busiest is back soonest, which tightens bounds
            visits = guess * out * (guess >= greatest(guess, labels) * (10 / _POOR))
        tops = np.flatnonzero(self.lasting & (visits == greatest(visits, labels)))
        self.pins = tops[np.unique(labels[tops], return_index=True)[1]]
        self.guess[self.pins] = np.maximum(self.guess[self.pins], 1e-100)
        self.home = np.zeros(len(out))
        self.home[self.pins] = np.where(
            out[self.pins] > 0, out[self.pins], out[~vanishing].max() or 1.0
        )

    def balanced(self) -> Floats | None:
        """The distribution within each class, if all have detailed balance."""
        lasting, weights = self.lasting, np.zeros(len(self.lasting))
        found = balance(self._rates if lasting.all() else self._rates[lasting][:, lasting])
        if found is None:
            return None
        weights[lasting] = normalized(*found, self.labels[lasting])
        return weights

    def within(self, times: Wide) -> Floats:
        """The distribution within each class, from the times between its regenerations."""
        values = times.mantissas
        if times.powers is not None:
            powers = np.where(values > 0, times.powers, -(2**40))
            values = np.ldexp(values, (powers - greatest(powers, self.labels)).clip(-2000))
        totals = np.bincount(self.labels, values)[self.labels]
        return np.asarray(np.where(self.lasting, values, 0.0) / (totals + (totals == 0)))

    def poorly_pinned(self, times: Wide) -> bool:
        weights = self.within(times)
        return bool(np.any(greatest(weights, self.labels)[self.pins] > _POOR * weights[self.pins]))


def with_rebirth(rates: sparse.csr_array, exit: Floats, starts: Bools) -> sparse.csr_array:
    """The chain in which each end is followed by a new start."""
    if not (ending := np.flatnonzero(exit * ~starts)).size:
        return rates
    births = exit[ending], (ending, np.full(len(ending), np.argmax(starts)))
    return sparse.csr_array(rates + sparse.csr_array(births, shape=rates.shape))


def _relaxed(rates: sparse.csr_array, out: Floats) -> Floats:
    """Where some jumps take an even distribution, which is towards the likely states."""
    guess, inverse, flows = np.ones(len(out)), 1 / np.where(out > 1e-200, out, 1.0), rates.T
    for _ in range(min(len(out) // 30, 50)):
        guess = 0.1 * guess + 0.9 * (flows @ (guess * inverse))
    return guess
