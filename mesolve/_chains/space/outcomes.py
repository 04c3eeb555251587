"""Where one jump leads from given states, whatever its size and whichever events follow it."""

import math
from dataclasses import replace

import numpy as np

from mesolve._chains.space.chain import Chain
from mesolve._chains.space.states import NONE, StateSpace
from mesolve._chains.space.store import Ids
from mesolve._linalg.vanishing import Vanishing
from mesolve._models.draws import LARGEST
from mesolve._models.expression import ONE, Expression
from mesolve._models.faults import fault
from mesolve._models.jumps import Jump
from mesolve._models.process import Process
from mesolve._support.arrays import Floats, Ints
from mesolve._support.budget import Budget


def completed(space: StateSpace, ids: Ids) -> Chain:
    """The chain on these states, in their order, and then on all that their jumps pass through."""
    space.spread(ids, NONE, 0)
    space.require_sound(ids)
    if not space.phases:
        return Chain.ordered(space, ids)
    top, margin = space.states(ids).max(axis=0, initial=0), 64
    while True:
        limits = np.array([[*(0 * top - 1), 0, 0, 0], [*(top + margin), LARGEST, LARGEST, margin]])
        chain = Chain.ordered(space, space.spread(NONE, ids, math.inf, upper=limits))
        space.require_sound(chain.frontier[space.phase(chain.frontier) > 0])
        if not unfinished(chain):
            return chain
        margin *= 4


def unfinished(chain: Chain) -> bool:
    """Whether more than rounding of some state's rate goes to jumps that are still under way."""
    unknown = chain.crossings @ (chain.space.phase(chain.frontier) > 0)
    if chain.passing:
        others = (chain.exit + chain.arrive + chain.leak - unknown).clip(0)
        sinks = np.column_stack([unknown, others])
        passing = Vanishing(chain.rates, sinks, chain.vanishing)
        unknown = passing.tangible(chain.rates, sinks)[1][:, 0]
    return bool(np.any(unknown > 1e-17 * chain.out))


class Outcomes:
    """The jump leads from the ``states`` to each other, to a stop, or to the ``landings``.

    If it is ``plain``, each state has its own landing, which may be any of those.
    """

    def __init__(
        self, process: Process, jump: Jump, states: Ints, budget: Budget, target: Expression | None
    ) -> None:
        alone = replace(process, jumps=(replace(jump, rate=ONE),))
        self.plain = alone.fixed
        if self.plain:
            self.landings = states + np.array(jump.change)
            if self.landings.min(initial=0) < 0:
                raise fault(alone, states[self.landings.min(axis=1).argmin()].tolist())
            return
        space = StateSpace(alone, budget, target)
        self._chain = completed(space, space.add(states))
        self._landed = space.phase(self._chain.frontier) == 0
        self.landings = space.states(self._chain.frontier[self._landed])

    def flows(self, rates: Floats) -> tuple[Floats, Floats]:
        """If the jump is made at these rates: what flows to the states, and to the landings."""
        if self.plain:
            return 0 * rates, rates
        filled = self._chain.filled(np.pad(rates, (0, len(self._chain) - len(rates))))
        return (filled @ self._chain.rates)[: len(rates)], self._chain.flux(filled)[self._landed]

    def change(self, before: Floats, after: Floats, ended: float = 0, arrived: float = 0) -> Floats:
        """The mean change of a function that has these values at the states and the landings."""
        if self.plain:
            return after - before
        chain, outside, size = self._chain, np.zeros(len(self._landed)), len(before)
        outside[self._landed] = after
        direct = chain.crossings @ outside + chain.exit * ended + chain.arrive * arrived
        values = np.append(before, direct[size:] / chain.out[size:])
        if chain.passing:
            values = chain.passing.pulled(values)
        return np.asarray((chain.rates @ values + direct - chain.out * values)[:size])
