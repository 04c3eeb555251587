"""Drift conditions that show a chain to leave, for good or for an infinite mean time.

Above some level, let the process be unable to stop, and V be unable to stay as it is.

- If exp(-tilt V) drifts down there, it bounds the chance of ever coming back.
- If V drifts up faster than V**(9/8), the chain also explodes.
- If V does not drift down, and its variance grows no faster than V, then coming back takes an
  infinite mean time.

Each is a verdict only once a state above that level is shown to be reached.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from mesolve._chains.proofs.candidates import gentle_tilt, radii, weighted_sums
from mesolve._chains.proofs.invariants import box_of
from mesolve._chains.proofs.recurrence import TINY
from mesolve._chains.proofs.region import FAR, Region, WeightedSum
from mesolve._chains.space.states import StateSpace
from mesolve._chains.space.store import Ids
from mesolve._models.intervals import possible
from mesolve._models.polynomials import Cell, add, constant
from mesolve._support.arrays import Bools, Floats, Ints

_WITNESS = 2_000_000  # states that are searched for one above the level


@dataclass(frozen=True)
class Escape:
    function: WeightedSum
    tilt: float  # 0 if the chain may come back
    radius: Floats

    @property
    def variable(self) -> str:
        """One of those that grow."""
        region = self.function.region
        weights = np.where(region.bounded, 0.0, self.function.weights)
        falls = (np.vstack([move.directions for move in region.moves]) < 0).any(axis=0)
        return region.process.variables[np.argmax((weights > 0) * (weights + FAR**2 * ~falls))]

    def height(self, states: Ints) -> Floats:
        """V, less the level."""
        high = np.minimum(self.radius - 1, self.function.region.upper)
        return self.function(states) - self.function.range(high)[1]

    def log_return(self, space: StateSpace, ids: Ids) -> Floats:
        """The log of a bound on the chance of ever stopping."""
        rest = space.log_rest(ids, -self.function.weights, self.tilt) if self.tilt else 0.0
        return np.minimum(rest - self.tilt * self.height(space.states(ids)), 0.0)

    def rises_everywhere(self) -> bool:
        """Whether every state can raise V, so that no class of states lies below the level."""
        region = self.function.region

        def claim(mode: int, cell: Cell) -> bool:
            rises = self.function.factors(0.0, mode, cell, -1) < 0
            return region.at_most_zero(np.where(rises, -1.0, 0.0), constant(TINY), cell)

        return region.proves(claim)

    def explodes(self) -> bool:
        function, region = self.function, self.function.region
        least = region.powers(np.isfinite(self.radius), TINY, Fraction(9, 8))

        def claim(mode: int, cell: Cell) -> bool:
            return region.at_most_zero(function.factors(self.tilt, mode, cell, -1), least, cell)

        return bool(self.tilt) and region.proves(claim, self.radius + FAR)


def find_escape(region: Region, space: StateSpace, among: Bools | None = None) -> Escape | None:
    """A condition that holds, in counts ``among`` these, with its level reached from the start."""
    for escape in _conditions(region, ~region.bounded if among is None else among):
        start = int(space.add(region.starts[:1])[0])
        if space.toward(start, lambda x, e=escape: 1 - e.height(x), _WITNESS) is not None:  # type: ignore[misc]
            return escape
    return None


def _conditions(region: Region, among: Bools) -> Iterator[Escape]:
    samples, weaker = region.far_samples, []
    far = samples >= FAR
    region.begin_search()
    # A count is no use if the process can stop, or stand still, however large that count is.
    stuck = _may_stop(region, samples) | ~region.rates(samples).any(axis=1)
    among = (
        among
        & (not region.process.events)
        & ~(far & (stuck & (far.sum(axis=1) == 1))[:, None]).any(axis=0)
    )
    singles = np.diag(among)[among] if among.sum() > 1 else []
    for chosen in [among, *singles] if among.any() else []:
        helpers = region.counts & region.bounded
        rows = samples[far[:, chosen].any(axis=1)]
        for function in weighted_sums(region, rows, +1, chosen | helpers):
            used = (function.weights > 0) & ~region.bounded
            rows = samples[far[:, used].any(axis=1)]
            if len(rows) and np.all(function.drifts(0.0, rows, -1).sum(axis=1) <= 0):
                tilt = gentle_tilt(function, rows, -1, 0.25)
                yield from _verified(function, used, tilt) if tilt else ()
                weaker += [(function, used)] * (not function.varies.any())
    for function, used in weaker:
        yield from _verified(function, used, 0.0)


def _verified(function: WeightedSum, used: Bools, tilt: float) -> Iterator[Escape]:
    region, squares = function.region, np.square(function.steps)
    most = add(constant(-1 / TINY), region.powers(used, -1 / TINY, 1))

    def fails(states: Floats) -> Bools:
        terms = function.drifts(tilt, states, -1)
        return np.asarray((terms.sum(axis=1) > 0) | ~terms.any(axis=1) | _may_stop(region, states))

    def claim(mode: int, cell: Cell) -> bool:
        factors = function.factors(tilt, mode, cell, -1)
        moves = np.where(function.varies, factors < 0, squares[mode])
        return (
            region.at_most_zero(factors, {}, cell)
            and region.at_most_zero(-moves, constant(TINY), cell)
            and (bool(tilt) or region.at_most_zero(squares[mode], most, cell))
            and not region.may_stop(cell)
        )

    for radius in radii(region, fails, used):
        if region.proves(claim, radius):
            yield Escape(function, tilt, radius)
            return


def _may_stop(region: Region, states: Floats) -> Bools:
    stops, box = np.zeros(len(states), bool), box_of(region.process, states, states)
    for rates, jump in zip(region.rates(states).T, region.jumps, strict=True):
        stops |= (rates > 0) & possible(region.stop, jump.reach(box, region.process.variables))
    return stops
