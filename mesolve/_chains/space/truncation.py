"""The one policy of truncation: which states a chain holds, and how that changes.

A question says how much each state of the frontier adds to its error, and how much each state of
the chain would add if it were left out. The truncation grows where the first is too much, and
sheds the states where the second is negligible, so it follows the shape of the probability.
"""

import math
from contextlib import nullcontext
from functools import cached_property

import numpy as np

from mesolve._chains.space.chain import Chain
from mesolve._chains.space.slopes import slopes_of
from mesolve._chains.space.states import NONE, StateSpace
from mesolve._chains.space.store import EXPANDED, FAULTY, Ids
from mesolve._linalg.graph import reachable
from mesolve._support.arrays import Bools, Floats, Ints

SMALL = 20_000  # states: below this a solve costs less than any care in choosing them
EVIDENCE = 1 / 80  # of a limit, that a question has used before a forecast can refuse it
_HUGE = 500_000  # states: from here on, memory is dearer than finding their jumps again
_MARGIN = 10.0  # by which a growth aims below what is allowed, since its guesses are rough
_HIDDEN = 0.2  # of the way that the log of the error has to fall
_FIRST_FALL = 3.0  # of the level, as a log, at the first try
_SHEDDINGS = 4  # in a long-run question; then it only grows, and so must finish


class Truncation:
    """It always holds the ``starts`` that can be expanded, and the ``anchors``."""

    def __init__(
        self, space: StateSpace, starts: Ids, weights: Floats | None = None, for_solves: bool = True
    ) -> None:
        self.space, self.starts, self.anchors = space, starts, NONE
        self.weights = np.ones(len(starts)) if weights is None else weights
        self._for_solves, self._sheddings = for_solves, 0
        self.capped = False  # whether the last window was cut short of its guess
        self._trend: list[tuple[int, float]] = []
        self._ids = NONE

    @cached_property
    def chain(self) -> Chain:
        """It is deleted while the next is made, and so comes back if that fails."""
        return Chain.of(self.space, self._ids, self._for_solves)

    def explore(self, count: float) -> Chain:
        """Hold the starts and the ``count`` states nearest to them; of a matrix, all."""
        count = count if self.space.process.matrix is None else math.inf
        return self.hold(self.space.spread(NONE, self.starts, count, tails=False))

    def exhaust(self, most: float, jumps: float = math.inf) -> bool:
        """Hold all that can be reached, if it fits and is within ``most`` states and ``jumps``."""
        most = min(most, self.room)
        if not self.chain.whole and most > len(self.chain):
            # A draw can give the later states far more jumps than those that are known.
            jumps = (
                min(jumps, self.space.budget.max_memory / 100) if self.space.phases else math.inf
            )
            ids = self.space.spread(NONE, self.starts, most, jumps=jumps)
            if 0 < len(ids) < most:
                self.hold(ids)
        return self.chain.whole

    def anchor(self, states: Ints) -> None:
        """Hold these states from now on, whether or not the starts are known to reach them."""
        ids = self.space.spread(np.unique(self.space.add(states)), NONE, 0)
        self.anchors = np.union1d(self.anchors, ids)
        self.include(ids)
        if self.space.phases:  # and the ways between them
            chain, upper = self.chain, np.tile(self.chain.extent[1], (2, 1))
            phases = self.space.phase(chain.frontier)
            seeds = chain.frontier[(phases > 0) & ~self.space.phases.tails[phases]]
            self.hold(self.space.spread(chain.ids, seeds, 4 * len(chain), upper=upper, tails=False))

    def include(self, ids: Ids) -> None:
        if len(new := ids[self.chain.places(ids) < 0]):
            self._sheddings += _SHEDDINGS * bool(self._trend)  # a way between wells is to stay
            self.hold(np.concatenate([self.chain.ids, new]))

    def double(self) -> Chain:
        """Grow evenly to twice the size, as extrapolation needs."""
        chain = self.chain
        seeds = chain.frontier[: len(chain)]
        self.require_room(2 * len(chain))
        return self._grown(self.space.spread(chain.ids, seeds, len(chain) - len(seeds)), seeds)

    def grow(
        self, excess: Floats, importance: Floats | None = None, reflects: bool = False
    ) -> Chain:
        """For a question with no horizon. Both are logs, in units of the error that is allowed.

        ``excess`` is what each state of the frontier adds to the error, and ``importance`` what
        each of the chain would.
        """
        chain, error = self.chain, float(np.logaddexp.reduce(excess))
        level = math.log(_MARGIN * len(excess))
        kept, logs = chain.ids, excess + level
        dimension, depth = self.chain.dimension, math.log(1e3 / self.space.budget.aim())
        # Probability that is piled against a reflecting edge says nothing of the rest.
        telling = not reflects or error < depth - math.log(1e3)
        if (
            importance is not None
            and telling
            and len(chain) > SMALL
            and self._sheddings < _SHEDDINGS
        ):
            needless = importance + level < 0
            needless &= ~self.anchored
            if needless.mean() > 1 / _MARGIN:
                kept, self._sheddings = kept[~needless], self._sheddings + 1
        factor, last = max(dimension + 1.0, 2.0 * dimension - 1), False
        if len(chain) > SMALL and error < depth / 1.5:
            # Widths grow with the logarithm of the error, or with its root in a Gaussian bulk.
            power = min(dimension, dimension / 2 + 1)
            reach = ((depth + math.log(_MARGIN)) / (depth - error)) ** power
            last = reach < 1.2 * factor
            # A solve that cannot be the last is to cost little beside the last.
            factor = 1.3 * reach if last else min(factor, max(reach / factor, 2))
        if not reflects:  # an edge that absorbs makes the tails look lighter than they are
            logs += _HIDDEN * max(error, 0)
        size = min(max(factor * len(kept), len(kept) + 200), self.room)
        self.require_room(max(size, 1.1 * len(kept)))
        edge = -math.inf if reflects else excess.max()
        real = ~chain.vanishing if chain.vanishing.any() else slice(None)
        slopes = slopes_of(
            self.space.states(chain.ids[real]),
            None if importance is None else importance[real],
            edge,
            trusted=last,
        )
        self._trend.append((len(chain), error))
        frontier = chain.frontier
        del self.chain, chain, importance
        ids, seeds = self._extended(kept, frontier, logs, int(size) - len(kept), slopes, last)
        with self.space.sparing() if last or len(ids) > _HUGE else nullcontext():
            return self._grown(ids, seeds)

    def follow(self, kept: Bools, rates: Floats, horizon: float, allowed: float) -> Ids:
        """For a step in time: the kept states, and those that they may reach within ``horizon``.

        ``rates`` are the chain's probabilities now, or at their largest. In all, about
        ``allowed`` may get further.
        """
        chain, space = self.chain, self.space
        inflow = rates * kept
        flux = np.concatenate([(inflow @ chain.rates)[~kept], chain.flux(inflow)])
        seeds = np.concatenate([chain.ids[~kept], chain.frontier])
        weights = np.minimum(flux * horizon * (_MARGIN * np.count_nonzero(flux)), 1e300 * allowed)
        hot, size = weights >= allowed, int(kept.sum())
        count = min(2 * size + SMALL // 10 * self.chain.dimension**2, self.room - size)
        self.require_room(1.1 * size)
        ids = space.spread(chain.ids[kept], seeds[hot], count, weights[hot] / allowed, horizon)
        self.capped = len(ids) >= size + count
        self.space.require_sound(seeds[hot][weights[hot] > _MARGIN**3 * allowed * len(weights)])
        return ids

    def require_progress(self) -> None:
        """Refuse an error that falls as a steady power of the number of states, too slowly."""
        if len(self._trend) < 5 or self._trend[-1][0] < SMALL:
            return
        sizes, errors = np.array(self._trend[-5:]).T
        powers = -np.diff(errors) / np.maximum(np.diff(np.log(sizes)), 1e-9)
        steady = np.all(sizes[1:] > 1.5 * sizes[:-1]) and self.chain.dimension == 1
        if steady and powers.min() > 0.3 and powers[-1] < 1.05 * powers.min() and powers.max() < 4:
            states = sizes[-1] * math.exp(min(errors[-1] / powers[-1], 300))
            what = (
                f"an error that falls only as the power -{powers[-1]:.1f} of the number of states"
            )
            self.space.budget.check_memory(self._bytes * states, what)

    def held(self, ids: Ids) -> Ints:
        """The places of those of these states that the chain holds."""
        places = self.chain.places(ids)
        return places[places >= 0]

    @property
    def start(self) -> Floats:
        """The weights of the starts, on the chain."""
        return self.chain.carried(self.starts, self.weights)

    @property
    def anchored(self) -> Bools:
        """The anchors and the starts."""
        anchored = np.zeros(len(self.chain), bool)
        anchored[self.held(np.append(self.anchors, self.starts))] = True
        return anchored

    @property
    def reached(self) -> Bools:
        """The states that the starts reach within the chain."""
        return reachable(self.chain.rates, self.held(self.starts))

    def _extended(
        self, kept: Ids, frontier: Ids, logs: Floats, count: int, slopes: Floats, last: bool
    ) -> tuple[Ids, Ids]:
        """With about ``count`` more states, beyond the frontier's hot parts; and those parts.

        The level falls from the hottest until it takes in enough. It falls below what the error
        asks for if the guesses take in implausibly few. The ``last`` growth tries that level first.
        """
        needed = max(logs.max(), 1.0)
        fall, before = needed if last else min(_FIRST_FALL, needed), (0.0, 0.0)
        while True:
            hot = logs >= logs.max() - fall
            weights = np.exp(np.minimum(logs[hot] - logs.max() + fall, 690))
            ids = self.space.spread(kept, frontier[hot], count, weights, slopes=slopes)
            share = (len(ids) - len(kept)) / count
            if last and share >= 1 and fall > _FIRST_FALL:
                return self._extended(kept, frontier, logs, count, slopes, False)
            if share > (0.6 if fall < needed else 0.25 * min(len(kept) / count, 1)):
                break
            if fall > 690:
                return self.space.spread(kept, frontier[hot], count / 4), frontier[hot]
            stride = 1.5
            if share > before[1] > 0 and fall < needed:  # the count grows as a power of the fall
                power = math.log(share / before[1]) / math.log(fall / before[0])
                stride = min((0.8 / share) ** (1 / max(power, 1)), 6)
            near = fall < needed < 1.1 * stride * fall
            before, fall = (fall, share), needed if near else stride * fall
        if share >= 1 and np.any((logs >= 0) & ~hot):  # no guess falls: leave half for the rest
            ids, hot = ids[: len(kept) + count // 2], logs >= 0
            rest = hot & ~np.isin(frontier, ids[len(kept) :])
            weights = np.exp(np.minimum(logs[rest], 690))
            ids = self.space.spread(ids, frontier[rest], count / 2, weights, slopes=slopes)
        return ids, frontier[hot]

    def _grown(self, ids: Ids, seeds: Ids) -> Chain:
        if not np.any(self.space.status(seeds) == EXPANDED):
            self.space.require_sound(seeds)
        return self.hold(ids)

    def hold(self, ids: Ids) -> Chain:
        """Hold these states."""
        self.space.require_sound(self.starts)
        vars(self).pop("chain", None)
        self.chain = chain = Chain.of(self.space, ids, self._for_solves)
        self._ids = chain.ids
        self.space.remember()
        faulty = self.space.status(chain.frontier) == FAULTY
        if faulty.any() and len(self.anchors):  # a state that is out of reach has no fault
            faulty &= chain.flux(self.reached.astype(float)) > 0
        self.space.require_sound(chain.frontier[faulty])
        return chain

    @property
    def _bytes(self) -> float:
        """For each state, while it is solved for; as measured."""
        chain = self.chain
        return float(
            160 + 32 * len(self.space.process.variables) + 70 * chain.rates.nnz / max(len(chain), 1)
        )

    @property
    def room(self) -> float:
        """The most states that fit in memory."""
        return min(self.space.budget.max_memory / self._bytes, 2**30)

    def is_large(self, states: float) -> bool:
        """Whether so many states are enough of the room for a forecast to be believed."""
        return states > EVIDENCE * self.room

    def require_room(self, states: float) -> None:
        """Refuse a truncation that is going to need so many states."""
        what = f"a chain of more than {len(self.chain):,} states"
        hint = "or limit the variables, if they grow without bound"
        self.space.budget.check_memory(self._bytes * int(states), what, hint)
