"""Where a chain can linger, and what that means for the error of a long-run answer.

A truncation can lose little probability and still miss a well that holds most of the time. So it
is made to hold every well: the core of a drift condition, or else the attractors of the mean
drift. Then the time that follows a jump out of it can be bounded, or at least estimated.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mesolve._chains.proofs.escape import Escape, find_escape
from mesolve._chains.proofs.invariants import endless
from mesolve._chains.proofs.recurrence import Recurrence, find_recurrence
from mesolve._chains.proofs.region import Region
from mesolve._chains.space.linear_noise import states_needed
from mesolve._chains.space.mean_drift import attractors
from mesolve._chains.space.store import Ids
from mesolve._chains.space.truncation import Truncation
from mesolve._linalg.solve.factor import AFFORDABLE, GTH, Factor
from mesolve._support.arrays import Bools, Floats, Ints
from mesolve._support.errors import warn_unproven

FIRST_LOOK = 2000  # states: small chains are cheap, so even a tiny leak is looked past
# By the number of counts that range widely: the most states that are worth holding for a proof.
_WHOLE, _CORE = (2**21, 2**21, 2**18, 2**18), (2**21, 2**21, 300_000, 20_000)
_CHEAP_CORE = (100_000, 1000)  # the same in two, and in more, if there seems to be only one well
_WAY = 300_000  # states that are searched for a way from one well to another
_REST = 50.0  # the most, as a log, by which W may rise in the rest of a jump
_HELD = 0.25  # the least chance with which an anchor gets home before it leaks


@dataclass(frozen=True)
class Excursions:
    """After a jump to the frontier, the time until the chain regenerates is at most cost * W.

    That also holds for the time weighted by W. All but ``proven`` are logs.
    """

    cost: float
    weights: Floats  # W on the frontier
    proven: bool
    # While some anchors leak too often for this to hold, the excess of each frontier state.
    excess: Floats | None = None


class Wells:
    """The proofs about one process from its start, each sought when it is first needed."""

    def __init__(self, truncation: Truncation) -> None:
        self.truncation, self.space = truncation, truncation.space
        self.process = self.space.process
        self._starts = self.space.states(truncation.starts)
        self.assumed = False  # that some well cannot be reached
        self._anchored = self._core = False
        self.tilt = 0.0  # of W, in the last bound on excursions

    @cached_property
    def region(self) -> Region:
        return Region(self.process, self._starts, self.space.target)

    @cached_property
    def recurrence(self) -> Recurrence | None:
        return find_recurrence(self.region)

    @cached_property
    def escape(self) -> Escape | None:
        return None if self.returns else find_escape(self.region, self.space)

    @property
    def returns(self) -> bool:
        """Whether it is proven to stop, or be back in a finite set, in a finite mean time."""
        return self.process.returns or bool(self.recurrence and self.recurrence.finite_mean)

    @property
    def complete(self) -> bool:
        """Whether the truncation is proven to hold every well."""
        return self._core and not self.assumed

    @property
    def worth(self) -> float:
        """The updates of exact elimination that are worth spending for a proof."""
        if self.truncation.chain.whole:
            return AFFORDABLE
        return self.complete * AFFORDABLE / (1 if self._dimension < 3 else 20)

    @property
    def stalls(self) -> bool:
        """Whether the chain may come to rest outside the core, in a state that has no jumps."""
        return bool(self.recurrence and self.recurrence.stalls)

    def exhaust(self) -> bool:
        """Hold the whole chain, if it is finite and small enough."""
        chain = self.truncation.chain
        if chain.whole:
            return True
        most, region = _WHOLE[self._dimension], self.region
        if any(draw.high is None for jump in region.jumps for draw in jump.draws):
            return False  # its tail has no end, even if all of that stops
        if region.invariants.finite:  # a sum can cut a box down to a simplex
            worthwhile = (
                region.lattice.count(region.lower, region.upper) <= 4 * self._dimension * most
            )
        else:
            unlimited = np.zeros(len(region.lower), bool)
            worthwhile = not self.recurrence and not endless(
                region.process, chain.states, unlimited
            )
        # Listed draws cost more with each state, which is too dear where the end may never come.
        # The states between two draws of a jump add dimensions too.
        nested = any(len(jump.draws) > 1 for jump in region.jumps)
        jumps: float = _WHOLE[-1] if nested else most * (len(region.jumps) + 1)
        jumps = math.inf if region.invariants.finite else jumps
        return worthwhile and self.truncation.exhaust(most, jumps)

    def anchor(self) -> None:
        """Make the truncation hold the wells."""
        if not self._anchored and not self.truncation.chain.whole:
            core = self._affordable_core
            self._anchored, self._core = True, core is not None
            self.truncation.anchor(self._attractors[0] if core is None else core)

    def anchor_stalls(self) -> bool:
        """Also hold states of rest that the core leaves out. True if that is new."""
        if not (self._core and self.stalls):
            return False
        self._core = False
        self.truncation.anchor(self._attractors[0])
        return True

    def centre(self) -> bool:
        """Start from the one well, if a proof is too dear. True if the edge is to reflect.

        The well, the start and the other attractors must lead to each other. The long run is then
        the same from all, and the truncation need not follow the way there.
        """
        truncation, start = self.truncation, np.array(self.process.start)
        # A reflecting edge disturbs more than its surroundings if jumps are long.
        reflects = self._dimension >= 3 and self.process.fixed
        if truncation.chain.whole or self.process.until or self._dimension < 2:
            return False
        core = self._core_within(_CHEAP_CORE[1]) if reflects else self._affordable_core
        if (core is not None and len(core) <= _CHEAP_CORE[0]) or not self._attractors[1]:
            return False
        well, *others = self._attractors[0]
        if not reflects and core is None and len(truncation.held(self.space.add(well[None]))):
            return False
        ways = [self._way(*ends) for x in (start, *others) for ends in ((x, well), (well, x))]
        if any(way is None for way in ways):
            return False
        truncation.starts = self.space.add(well[None])
        truncation.explore(FIRST_LOOK)
        truncation.include(np.unique(np.concatenate([truncation.starts, *ways[2:]])))
        if not reflects:
            self._affordable_core = None
        return reflects

    def reach(self, chosen: Bools) -> bool:
        """`connect` the start to some states of the chain."""
        states = self.truncation.chain.states[chosen & ~self.truncation.chain.vanishing]
        if not len(states) or self.assumed:
            return False
        found = self.connect(self._starts[0], states)
        self.assumed |= not found and len(self._starts) > 1  # the others are not tried
        return found

    def connect(self, source: Ints, goals: Ints) -> bool:
        """Hold a way from a state to one of the goals, if there is one that the truncation lacks.

        It is assumed that there is none where neither a way nor an invariant is found.
        """
        region = Region(self.process, source[None], self.space.target)
        goals = goals[region.invariants.allow(goals) & region.lattice.holds(goals)]
        size = len(self.truncation.chain)
        for goal in goals[np.argsort(np.abs(goals - source).sum(axis=1))[:2]]:
            if (way := self._way(source, goal)) is not None:
                self.truncation.include(way)
                if len(self.truncation.chain) > size:
                    return True
        self.assumed |= bool(len(goals))
        return False

    def require_room(self) -> None:
        """For a truncation that still lacks much: refuse early, if no well is going to fit."""
        if self.truncation.is_large(len(self.truncation.chain)):
            self.truncation.require_room(self._smallest)

    def warn(self, what: str) -> None:
        """Name what an answer assumes, if anything."""
        if self.assumed:
            warn_unproven(
                f"{what} is an estimate. It assumes that a region in which the process could stay "
                "is out of reach: no way there was found, and no proof that there is none"
            )
        elif not self.returns:
            warn_unproven(
                f"{what} is an estimate. It assumes that the process comes back from all states "
                "beyond those that were solved for, for which no proof was found"
            )

    def log_weights(self, ids: Ids) -> Floats:
        """log W, at a tilt that keeps it far from overflow within the truncation."""
        if not (self.tilt and self.recurrence):
            return np.zeros(len(ids))
        chain = self.truncation.chain
        states = chain.states if ids is chain.ids else self.space.states(ids)
        logs = self.tilt * self.recurrence.height(states)
        return logs + np.minimum(self._rest(ids), _REST) if self.space.phases else logs

    def _rest(self, ids: Ids) -> Floats:
        """By which W rises on average, as a log, in what is left of a jump."""
        assert self.recurrence
        return self.space.log_rest(ids, self.recurrence.function.weights, self.tilt)

    def excursions(self, factor: Factor, home: Floats, places: Ints | None = None) -> Excursions:
        """For a factor of the chain that ends at the frontier, and at the rates ``home``.

        Outside the core the drift condition bounds the time until the core is reached. From each
        anchor there, the chain gets home with some chance, in a time that the factor gives.
        ``places`` are those of the factor's states in the chain, if it lacks some.
        """
        truncation, chain, drift = self.truncation, self.truncation.chain, self.recurrence
        own = slice(None) if places is None else places
        anchored, outside = truncation.anchored[own], self.space.states(chain.frontier)
        # Iteration is too slow to be run to the precision that a proof needs.
        times = factor.times
        proven = self.complete and drift is not None and drift.tilt > 0 and factor.method == GTH
        self.tilt, weights, least = 0.0, np.zeros(len(outside)), times.log.max()
        if proven and drift:
            top = max(drift.height(outside).max(), drift.height(chain.states).max(), 1.0)
            self.tilt = min(drift.tilt, 50 / top)
            while proven and self._rest(chain.frontier).max() > _REST:
                self.tilt /= 4
                proven = self.tilt * top > 1e-9
            weights, rate = self.log_weights(chain.frontier), self.tilt * drift.margin
            costs = np.exp(self.log_weights(chain.ids)) + chain.crossings @ np.exp(weights) / rate
            times, least = factor.solve(costs[own], left=False), -math.log(rate)
        homing, leaving = home[anchored], chain.out[own][anchored]
        chances = np.log(np.maximum(homing / np.maximum(leaving + homing, 1e-300), 1e-300))
        if proven or chances.min() < math.log(_HELD):  # an anchor that is a pin needs no solve
            chances = factor.solve(home, left=False, rough=True).log[anchored]
        held = chances >= math.log(_HELD)
        cost = np.logaddexp(
            least, np.max(times.log[anchored][held] - chances[held], initial=-np.inf)
        )
        if held.all():
            return Excursions(cost, weights, proven)
        # The smaller an anchor's chance is, the further its leak has to fall.
        loose, logs = np.zeros(len(home)), np.full(len(chain), -np.inf)
        loose[anchored] = ~held * np.exp(-chances.clip(-70))
        logs[own] = factor.solve(loose / np.count_nonzero(loose), rough=True).log
        return Excursions(cost, weights, proven, chain.log_flux(logs) + 3)

    @cached_property
    def _affordable_core(self) -> Ints | None:
        return self._core_within(_CORE[self._dimension])

    def _core_within(self, most: float) -> Ints | None:
        most = min(most, self.space.budget.max_memory / 2000)
        return self.recurrence.core(most) if self.recurrence else None

    @cached_property
    def _attractors(self) -> tuple[Ints, bool]:
        radius = self.recurrence.radius if self.recurrence and not self.stalls else np.inf
        return attractors(self.region, np.minimum(self.region.upper, radius))

    @cached_property
    def _smallest(self) -> float:
        starts = np.concatenate([self._starts[:1], self._attractors[0]])
        return states_needed(self.region, starts, self.space.budget.tol)

    def _way(self, source: Ints, goal: Ints) -> Ids | None:
        first = int(self.space.add(source[None])[0])
        return self.space.toward(first, lambda x: np.linalg.norm(x - goal, axis=1), _WAY)

    @cached_property
    def _dimension(self) -> int:
        counts = self.region.counts
        return min(sum(int(counts[column]) for column, _ in self.region.lattice.basis), 3)
