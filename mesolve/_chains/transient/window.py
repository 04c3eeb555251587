"""One run in time, on a window of states that follows the probability.

What leaks from the window or is dropped from it is counted, which gives the bound of the finite
state projection.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from mesolve._chains.proofs.growth import ORDER
from mesolve._chains.space.chain import Chain
from mesolve._chains.space.states import NONE, StateSpace
from mesolve._chains.space.store import Ids
from mesolve._chains.space.truncation import Truncation
from mesolve._chains.transient.driven import Driven
from mesolve._chains.transient.forecast import Trend, require_reach
from mesolve._chains.transient.separation import ever
from mesolve._linalg.expm import laguerre, squaring
from mesolve._linalg.expm.ledger import Ledger, Outcome
from mesolve._linalg.expm.propagator import Propagator
from mesolve._models.expression import Expression
from mesolve._models.process import Process
from mesolve._support.arrays import Bools, Floats, Ints

_BOOST = 1e12  # the most by which guesses at the margin are raised, when they prove too modest
_MOVE = 40  # updates for each jump of a window, to choose it and set it up
_PYTHON = 1e6  # and for the window as a whole
_SLOW = 3  # times as long as a tick's: those updates wait for the memory
_WATCHED = 500  # states, from which on it is asked whether the run can be finished


@dataclass(frozen=True)
class Snapshot:
    states: Ints
    weights: Floats  # over survivors
    log_alive: float = 0.0
    log_lost: float = -math.inf
    error: float = 0.0  # estimated, over survivors
    proven: bool = True
    largest: Floats | None = None  # no count was larger, in its norm, where probability was lost
    time: float = 0.0
    log_ended: float = -math.inf
    log_arrived: float = -math.inf
    doubt: float = 0.0  # an estimate of the error in what has arrived

    def after(self, outcome: Outcome) -> "Snapshot":
        """For an outcome whose sinks are the end, the leak, and perhaps the target."""
        ended, leaked, arrived = self.log_alive + np.append(outcome.log_sinks, -np.inf)[:3]
        return replace(
            self,
            weights=outcome.weights,
            log_alive=self.log_alive + outcome.log_alive,
            log_lost=np.logaddexp.reduce([self.log_lost, leaked, self.log_alive + outcome.log_cut]),
            error=self.error + outcome.error,
            log_ended=np.logaddexp(self.log_ended, ended),
            log_arrived=np.logaddexp(self.log_arrived, arrived),
            doubt=self.doubt + math.exp(self.log_alive) * outcome.doubt,
        )


class Window:
    """In a run of this ``length``, about the share ``allowed`` of the survivors may be lost."""

    def __init__(
        self,
        first: Snapshot,
        ledger: Ledger,
        allowed: float,
        length: float,
        target: Expression | None,
    ) -> None:
        self.now, self.dimension, self.overhead = first, 1, 0.0
        self._ledger, self._length, self._target = ledger, length, target
        # The stretches aim at a tenth of this. To lose less spares moments another run, and costs
        # few states where the tails are steep, which is at a small tolerance.
        self._allowed = allowed * min(max(10 * allowed**0.12, 0.5), 3)
        self._process: Process | None = None
        self._stepper: Driven | Propagator | None = None
        self._span, self._boost, self._moves = math.inf, 100.0, 0
        self._saved = 0.0  # of their shares, by earlier stretches
        self._watched, self._checked = _WATCHED, 1e9
        self._trend = Trend(ledger)
        # From the first long step on: the time, the log survival, the error and the step's span.
        self._steps: list[tuple[float, float, float, float]] = []

    @property
    def error(self) -> float:
        """Over survivors. An earlier step's error counts for more once they end ever faster."""
        if not (self._steps and self.now.log_alive > -math.inf):
            return self.now.error
        share = laguerre.log_stragglers(*np.array(self._steps).T)
        return max(self.now.error, math.exp(min(share, 0.0)))

    def step(self, process: Process, stop: float, switch: float) -> None:
        """Try a step towards ``stop``. These rates hold until the time ``switch``."""
        if not self._process or process.jumps != self._process.jumps:
            self._open(process, switch)
        elif self.now.time >= self._until:
            self._move(switch)
        chain, now = self._truncation.chain, self.now
        end = min(stop, max(self._until, np.nextafter(self.now.time, stop)))
        span, work = end - self.now.time, self._ledger.work
        cut = self._share * min(span / self._span, 1) / 100
        cut = max(min(cut, 1e-30) if len(chain) <= squaring.LARGEST else cut, 1e-300)
        if isinstance(self._stepper, Driven):
            outcome = self._stepper.advance(now.weights, self.now.time, end, cut)
        else:
            assert self._stepper
            outcome = self._stepper.advance(now.weights, span, cut)
        self._work += self._ledger.work - work
        # Where many end, the leak has to be small beside those who are left too.
        late = (
            span * float(chain.filled(outcome.weights) @ chain.leak)
            if outcome.log_alive < -1
            else 0.0
        )
        self._leaked += max(math.exp(outcome.log_sinks[1]), late)
        if self._leaked > self._share + min(self._saved, 3 * self._share):
            self._retreat(outcome, span, switch)
            return
        self.now = replace(now.after(outcome), time=end, proven=self._ledger.proven)
        if self._steps or laguerre.METHOD in self._ledger.methods:
            lag = min(span, self._ledger.reach)
            error = outcome.error * math.exp(max(outcome.log_alive, -1e300) * lag / span)
            self._steps = self._steps or [(now.time, now.log_alive, 0.0, 0.0)]
            self._steps.append((end, self.now.log_alive, error, lag))

    def restart(self, now: Snapshot) -> None:
        """Go on from another distribution."""
        self.now, self._process = now, None

    def _open(self, process: Process, switch: float) -> None:
        """Start with other rates. A small finite chain is taken whole."""
        self._process, self._ledger.reach, self._ledger.drifting = process, 0.0, False
        held = self.now.weights > 0
        weights = self._renumber(self.now.states[held], self.now.weights[held])
        small = len(weights) <= squaring.LARGEST or process.matrix is not None
        whole = small and self._truncation.exhaust(squaring.LARGEST + 1)
        self._hold(self._truncation.starts, weights, switch)
        if not whole:
            self._span = min(self._span, 30 / (self._truncation.chain.fastest or 1e-300))
            self._move(switch, adapt=False)

    def _renumber(self, states: Ints, weights: Floats) -> Floats:
        """Start a new state space from these states, and give their weights."""
        process = self._process
        assert process
        exists = [ever(jump.rate) for jump in process.jumps] if process.depends_on_time else None
        space = StateSpace(process, self._ledger.budget, self._target, exists)
        if exists:
            space.set_time(self.now.time)
        self._truncation = Truncation(space, space.add(states), for_solves=False)
        self._truncation.explore(0)
        return weights

    def _move(self, switch: float, adapt: bool = True, presence: Floats | None = None) -> None:
        """Choose the window for the next stretch of time, and how long that is to be."""
        truncation, weights = self._truncation, self.now.weights
        # Implicit steps that no drift holds back cost the same however short they are.
        settling = adapt and laguerre.METHOD in self._ledger.methods and not self._ledger.drifting
        if adapt:
            self._adapt()
        self._moves += 1
        self.overhead += _MOVE * truncation.chain.rates.nnz + _PYTHON
        self._span = min(self._span, switch - self.now.time)
        if len(truncation.space) > 4 * len(weights) + 50_000 and presence is None:
            weights = self._renumber(truncation.space.rows(truncation.chain.ids), weights)
            truncation = self._truncation
            weights = truncation.chain.carried(truncation.starts, weights)
        ids = truncation.chain.ids
        chain = self._at_busiest(weights) if truncation.space.exists else truncation.chain
        presence = chain.filled(weights if presence is None else presence)
        # A state matters by the probability that passes through it.
        passing = presence * (1 + chain.out * self._span)
        kept = _significant(passing, self._share / 2)
        if len(chain) <= squaring.LARGEST / 3:
            kept[:] = True
        new = truncation.follow(kept, presence, self._span, self._share / self._boost)
        # A shorter stretch is cheaper than a margin that dwarfs the window.
        while (
            truncation.capped
            and not settling
            and self._span * chain.out.max(initial=0, where=kept & ~chain.vanishing) > 1
        ):
            self._span /= 2
            new = truncation.follow(kept, presence, self._span, self._share / self._boost)
        self._kept = int(kept.sum())
        unchanged = 0.8 * len(chain) < len(new) <= len(chain) and bool(
            np.all(chain.places(new) >= 0)
        )
        same = unchanged and not chain.space.exists
        if not same:
            del chain, presence, passing  # so that there are never two
            self._stepper = None
        if not unchanged:
            truncation.hold(new)
        self._hold(ids, weights, switch, same)
        self._watch(switch)

    def _adapt(self) -> None:
        """Lengthen the stretches until their margins cost as much as moving more often would."""
        chain, miss = self._truncation.chain, 10 * self._leaked / self._share
        self._saved = max(self._saved + self._share - self._leaked, 0.0)
        moving, margin = _SLOW * (_MOVE * chain.rates.nnz + _PYTHON), len(chain) / self._kept
        if isinstance(self._stepper, Propagator):
            moving += self._work  # over a longer stretch, a series does much less in unit time
        waste = max(1 - 1 / margin, 1e-9) * (moving + self._work) / moving
        self._span *= min(max(waste**-0.7, 0.5), 4)
        # Where the margin is thin, little is saved by a modest guess, and a retreat is dear.
        change = min(max(miss, 0.3 if margin > 1.25 else 1.0), 10)
        self._boost = min(max(self._boost * change, 1e-2), _BOOST)

    def _retreat(self, outcome: Outcome, span: float, switch: float) -> None:
        """Too much has leaked: try again, with more room where it did, or for a shorter time."""
        if (
            self._truncation.capped
            or self._leaked > math.sqrt(self._share)
            or self._boost >= _BOOST
        ):
            self._span, self._boost = span / 2, max(self._boost, 10)
        else:
            self._boost = min(self._boost * min(10 * self._leaked / self._share, 30), _BOOST)
        self._move(switch, False, np.maximum(self.now.weights, outcome.weights))

    def _hold(self, ids: Ids, weights: Floats, switch: float, unchanged: bool = False) -> None:
        """Carry the weights over to the truncation's chain, and count what is dropped."""
        chain, now = self._truncation.chain, self.now
        dropped = float(weights[chain.places(ids) < 0].sum())
        lost = now.log_alive + math.log(dropped) if dropped else -math.inf
        reach = np.maximum(chain.extent[1], chain.space.reach(chain.frontier, ORDER))
        self.now = replace(
            now,
            states=chain.states,
            weights=chain.carried(ids, weights) / (1 - dropped),
            log_alive=now.log_alive + math.log1p(-dropped),
            log_lost=np.logaddexp(now.log_lost, lost),
            largest=reach if now.largest is None else np.maximum(now.largest, reach),
        )
        small = chain.whole and (
            len(chain) <= squaring.LARGEST or chain.space.process.matrix is not None
        )
        self._until, self._leaked, self._work = (
            math.inf if small else self.now.time + self._span,
            0.0,
            0.0,
        )
        if self._until >= switch * (1 - 1e-9):
            self._until = max(self._until, switch)
        if not unchanged:
            self._stepper = None  # so that there are never two
            self._stepper = (
                Driven(chain, self._ledger)
                if chain.space.exists
                else Propagator(chain.rates, chain.sinks, self._ledger, chain.passing)
            )

    @property
    def _share(self) -> float:
        """Of the loss, for this stretch: by its length, or as a term of a slowly growing series."""
        share = max(min(self._span / self._length, 1.0), 0.1 / (20 + self._moves))
        return max(self._allowed * share, 1e-295)

    def _at_busiest(self, weights: Floats) -> Chain:
        """Guess the margin from the rates at the time when most is happening."""
        truncation, space, ids = (
            self._truncation,
            self._truncation.space,
            self._truncation.chain.ids,
        )
        times = self.now.time + self._span * np.linspace(0.02, 0.98, 9)
        likely = space.states(ids[[np.argmax(weights)] * len(times)])
        space.set_time(float(times[np.argmax(space.process.rates(likely, times).sum(axis=1))]))
        self._stepper = None
        del truncation.chain
        truncation.chain = Chain.ordered(space, space.spread(ids, NONE, 0))
        return truncation.chain

    def _watch(self, switch: float) -> None:
        chain = self._truncation.chain
        if self.now.time and (len(chain) > self._watched or self._ledger.work > self._checked):
            self._watched = max(self._watched, 2 * len(chain))
            self._checked = max(self._checked, 4 * self._ledger.work)
            require_reach(
                chain, self.now.weights, self.now.time, switch, self._allowed, self._ledger
            )
        self._trend.require_room(
            self._truncation, self.now.weights, self._kept, self.now.time, switch
        )
        self.dimension = max(self.dimension, self._truncation.chain.dimension)


def _significant(values: Floats, allowed: float) -> Bools:
    """All but the smallest values, which sum to no more than is allowed."""
    powers = np.where(values > 0, np.frexp(values)[1] + 1100, 0)
    return np.asarray(
        powers >= np.searchsorted(np.bincount(powers, values).cumsum(), allowed, "right")
    )
