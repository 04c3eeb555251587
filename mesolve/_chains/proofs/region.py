"""The states that a proof is about, and the check of an inequality on all of them.

`Region.proves` is the one step that has to be trusted. Whatever else looks for a proof may guess.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from itertools import combinations, product

import numpy as np

from mesolve._chains.proofs.invariants import box_of, find_invariants
from mesolve._chains.proofs.lattice import Lattice
from mesolve._models.expression import TIME, Expression, call
from mesolve._models.intervals import Box, certain, possible
from mesolve._models.polynomials import (
    Cell,
    Polynomial,
    add,
    at_most_zero,
    constant,
    enclosure,
    multiply,
)
from mesolve._models.process import Process
from mesolve._support.arrays import Bools, Floats, Ints

FAR = 2.0**30  # where the search looks for how the rates behave in the limit
_SWITCH, _MODES = 8, 64  # the most values of a switch, and of all switches together
_CUTS = 12  # for each mode and variable, after which a search for a proof is given up
_LEAST_TILT = 2.0**-300  # which stands in for none
Claim = Callable[[int, Cell], bool]  # takes a mode, and a cell within it


def tilted(steps: Floats, tilt: float) -> Floats:
    """At least (exp(tilt * steps) - 1) / tilt, which tends to the steps as the tilt vanishes."""
    if not tilt:
        return steps.copy()
    with np.errstate(over="ignore"):
        values = np.expm1(np.minimum(tilt * steps, 600)) / tilt
    return np.where(tilt * steps > 600, np.inf, values + 1e-15 * np.abs(values))


@dataclass(frozen=True)
class WeightedSum:
    """V = weights @ x + offsets[mode]. All are whole, so each step of V is exact."""

    region: "Region"
    weights: Floats
    offsets: Floats  # the last is for states that have stopped, and are in no mode

    def __call__(self, states: Ints | Floats) -> Floats:
        values: Floats = self.offsets[self.region.mode_of(states)]
        for column in np.flatnonzero(self.weights):  # which spares a copy of all as floats
            values += states[:, column] * self.weights[column]
        return values

    @cached_property
    def steps(self) -> Floats:
        """The fixed part of the change of V, by mode and jump."""
        switched = self.offsets[self.region.next_modes] - self.offsets[:-1, None]
        return np.asarray(self.region.changes @ self.weights + switched)

    @cached_property
    def varies(self) -> Bools:
        """The jumps that change V by more than their fixed part."""
        return np.array([self.weights[jump.varies].any() for jump in self.region.jumps], bool)

    def factors(self, tilt: float, mode: int | Ints, box: Box, sign: int = 1) -> Floats:
        """For each jump, at least the mean of `tilted` for its change of ``sign * V``, in a box."""
        factors = tilted(sign * self.steps, tilt)[mode]
        for j in np.flatnonzero(self.varies):
            gentle = tilt or _LEAST_TILT
            logs = self.region.jumps[j].log_mean(sign * self.weights, gentle, box)
            factors[..., j] = tilted(sign * self.steps[mode, j] + logs / gentle, gentle)
        return factors

    def drifts(self, tilt: float, states: Ints | Floats, sign: int = 1) -> Floats:
        """By state and jump, the rate times that factor."""
        region = self.region
        rates, box = region.rates(states), box_of(region.process, states, states)
        factors = self.factors(tilt, region.mode_of(states), box, sign)
        return np.asarray(rates * np.where(rates > 0, factors.clip(-1e190, 1e190), 0.0))

    def range(self, high: Floats) -> tuple[float, float]:
        """Over the live states up to ``high``."""
        used = self.weights != 0
        ends = np.array([self.region.lower, high])[:, used] * self.weights[used]
        offsets = self.offsets[:-1]
        return ends.min(axis=0).sum() + offsets.min(), ends.max(axis=0).sum() + offsets.max()


class Region:
    """The live states that the invariants allow: in each mode of the switches, a box of counts."""

    def __init__(
        self,
        process: Process,
        starts: Ints,
        target: Expression | None = None,
        times: tuple[float, float] = (0.0, 0.0),
        anywhere: tuple[Floats, Floats] | None = None,
    ) -> None:
        self.process, self.starts, self.times = process.bound(), starts, times
        stops = [stop.bind(process.parameters) for stop in (target, process.until) if stop]
        self.stop = call("or", *stops) if len(stops) == 2 else stops[0] if stops else None
        self.invariants = found = find_invariants(self.process, starts, self.stop, anywhere)
        self._cuts = 0
        self._one_start = len(starts) == 1 and not anywhere
        self.lower, self.upper, self.bounded = found.lower, found.upper, np.isfinite(found.upper)
        self.jumps = [j for j, on in zip(self.process.jumps, found.active, strict=True) if on]
        self.changes = self.process.changes[found.active]
        self.moves = [*self.jumps, *self.process.moves[len(process.jumps) :]]
        varying = np.any([np.zeros(len(self.lower)), *(move.varies for move in self.moves)], axis=0)
        spans = self.upper - self.lower + 1
        switches = np.zeros(len(spans), bool)
        for i in np.argsort(spans, kind="stable"):
            fits = spans[i] <= _SWITCH and spans[i] * spans[switches].prod() <= _MODES
            switches[i] = fits and not varying[i]
        self.switches, self.counts, self._order = (
            switches,
            ~switches,
            np.lexsort((spans, ~switches)),
        )

    @cached_property
    def lattice(self) -> Lattice:
        strides = np.vstack([self.changes, *(move.strides for move in self.moves)])
        while True:  # other starts may have other totals or parities
            lattice = Lattice(self.starts[0], strides.astype(np.int64), self._order)
            if not len(others := self.starts[~lattice.holds(self.starts)]):
                return lattice
            strides = np.vstack([strides, others[0] - self.starts[0]])

    @cached_property
    def modes(self) -> Floats:
        """A row for each setting of the switches, with the counts at their least."""
        ranges = zip(self.lower, np.where(self.switches, self.upper, self.lower), strict=True)
        rows = np.array(list(product(*(np.arange(low, high + 1) for low, high in ranges))))
        own = ~self.invariants.forms[:, self.counts].any(axis=1)
        fits = (rows @ self.invariants.forms[own].T <= self.invariants.limits[own]).all(axis=1)
        if self._one_start:  # the switches have the first pivots, so they decide alone
            fits &= (self.lattice.nearest(rows) == rows)[:, self.switches].all(axis=1)
        return np.asarray(rows[fits])

    def mode_of(self, states: Ints | Floats) -> Ints:
        """Or the number of modes, for a state that is in none."""
        modes = np.full(len(states), len(self.modes))
        columns = np.ascontiguousarray(states[:, self.switches].T)
        for index, mode in enumerate(self.modes[:, self.switches]):
            np.copyto(modes, index, where=(columns == mode[:, None]).all(axis=0))
        return modes

    @cached_property
    def next_modes(self) -> Ints:
        after = self.modes[:, None] + self.changes
        return self.mode_of(after.reshape(-1, len(self.lower))).reshape(after.shape[:2])

    def live(self, states: Ints | Floats) -> Bools:
        return self.invariants.allow(states) & ~self.process.meets(self.stop, states)

    def rates(self, states: Ints | Floats) -> Floats:
        return self.process.rates(states, self.times[0])[:, self.invariants.active]

    def mean_changes(self, states: Ints | Floats) -> Floats:
        return self.process.mean_changes(states)[:, self.invariants.active]

    def samples(self, axes: Iterable[Iterable[float]]) -> Floats:
        """The live states, in every mode, with these rows of values for the counts."""
        rows = np.array(list(axes), float).reshape(-1, int(self.counts.sum()) or 1)
        states = np.repeat(self.modes, len(rows), axis=0)
        if self.counts.any():
            states[:, self.counts] = np.tile(rows, (len(self.modes), 1))
        states = states.clip(self.lower, self.upper)
        return np.asarray(states[self.live(states)])

    @cached_property
    def far_samples(self) -> Floats:
        """States in which some counts are as large as can be, and the others small."""
        size, low = int(self.counts.sum()), self.lower[self.counts]
        sizes = range(1, size + 1) if size <= 4 else (1, 2, size)
        groups = [list(group) for n in sizes for group in combinations(range(size), n)]
        # Counts that share a limit cannot all be at their largest.
        spans, bounded = (self.upper - self.lower)[self.counts], self.bounded[self.counts]
        tops = [np.where(bounded, np.floor(spans * share), FAR) for share in (1, 0.9, 0.3)]
        rows = [
            low + np.where(np.isin(range(size), group), top, small)
            for group, top, small in product(groups, tops[: 1 + 2 * bounded.any()], (0, 2))
        ]
        return np.unique(self.samples(rows), axis=0)

    def outside(self, radius: Floats) -> Iterator[tuple[int, Floats, Floats]]:
        """Boxes, each with its mode, that cover the states with a count at its radius or beyond."""
        for index, mode in enumerate(self.modes):
            high = np.where(self.switches, mode, self.upper)
            for i in np.flatnonzero(self.counts & (radius <= self.upper) & np.isfinite(radius)):
                low = mode.copy()
                low[i] = max(radius[i], low[i])
                if (low <= high).all():
                    yield index, low, high.copy()
                high[i] = radius[i] - 1

    def begin_search(self) -> None:
        """The checks from here on share one allowance of cuts, so that failing is prompt."""
        self._cuts = 0

    def proves(self, claim: Claim, radius: Floats | None = None) -> bool:
        """Whether a claim holds in all live states, or in those from a radius on.

        A box on which it cannot be shown is cut in two, a limited number of times. Nothing is
        proven of jumps that events may follow.
        """
        if self.process.events:
            return False
        everywhere = (
            (i, mode, np.where(self.switches, mode, self.upper))
            for i, mode in enumerate(self.modes)
        )
        for mode, *box in everywhere if radius is None else self.outside(radius):
            pending = [box]
            while pending:
                low, high = pending.pop()
                if self._settled(claim, mode, low, high):
                    continue
                self._cuts += 1
                if self._cuts > _CUTS * (len(self.modes) + 2) * len(low) or not self._settled(
                    claim, mode, low, low
                ):
                    return False
                # A guard such as x > 0 switches at once; beyond that, ranges are geometric.
                widths = (np.minimum(high, FAR * FAR) + 1) / (low + 1)
                i = np.argmax(np.where((low == self.lower) & (high > low), np.inf, widths))
                cut = min(math.isqrt(int((low[i] + 1) * min(high[i], FAR * FAR))), 16 * low[i])
                cut = low[i] if low[i] == self.lower[i] else min(max(cut, low[i]), high[i] - 1)
                beyond, within = low.copy(), high.copy()
                beyond[i], within[i] = cut + 1, cut
                pending += [[beyond, high], [low, within]]
        return True

    def at_most_zero(self, factors: Floats, rest: Polynomial, cell: Cell) -> bool:
        """Whether ``rest``, plus each jump's rate times its factor, is nowhere positive."""
        total = rest
        for jump, factor in zip(self.jumps, factors, strict=True):
            if factor and (rate := enclosure(jump.rate, cell)):
                term = multiply(constant(factor), rate)
                # No rate is negative, so a term that only helps may be left out.
                if factor > 0 or all(high < math.inf for _, high in term.values()):
                    total = add(total, term)
        return at_most_zero(total, cell)

    def powers(self, chosen: Bools, factors: Floats | float, power: Fraction | int) -> Polynomial:
        """The sum of some counts' powers, each times its factor."""
        names, factors = self.process.variables, np.broadcast_to(factors, len(chosen))
        return {((names[i], power),): constant(factors[i])[()] for i in np.flatnonzero(chosen)}

    def may_stop(self, cell: Cell) -> bool:
        """Whether a jump from the cell may stop the process."""
        for jump in self.jumps:
            if (
                self.stop
                and possible(jump.rate, cell)
                and possible(self.stop, jump.reach(cell, self.process.variables))
            ):
                return True
        return False

    def _settled(self, claim: Claim, mode: int, low: Floats, high: Floats) -> bool:
        forms, limits = self.invariants.forms, self.invariants.limits
        least = np.where(forms > 0, low, np.where(forms < 0, high, 0.0)) * forms
        ranges = zip(low.tolist(), high.tolist(), strict=True)
        cell = {TIME: self.times, **dict(zip(self.process.variables, ranges, strict=True))}
        empty = np.any(least.sum(axis=1) > limits)
        return bool(empty or certain(self.stop, cell) or claim(mode, cell))
