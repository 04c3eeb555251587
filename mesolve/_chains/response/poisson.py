"""Poisson's equation on a truncation: what a reward adds up to, from each state on.

Only differences of its solution matter. They can be far below its size, so the solution comes as a
sum of ever smaller pieces, each of which is differenced apart.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mesolve._chains.space.chain import Chain
from mesolve._chains.space.outcomes import Outcomes, completed
from mesolve._chains.space.states import NONE, StateSpace
from mesolve._chains.space.store import ARRIVED, ENDED, Ids
from mesolve._chains.space.truncation import Truncation
from mesolve._linalg.graph import classes, closed, greatest, leading_to, reachable
from mesolve._linalg.solve.factor import AFFORDABLE, Factor
from mesolve._models.jumps import Jump
from mesolve._models.process import Process
from mesolve._support.arrays import Floats, Ints

_PIECES = 8


class Piece(NamedTuple):
    """Values by the number of a state in its space. Outside the truncation they are 0."""

    values: Floats
    ended: float
    arrived: float
    noise: Floats  # the rounding of each value, which hides any smaller difference


class Poisson:
    """Rewards are summed until the chain stops, leaks, or leaves by way of one of the ``pins``.

    With ``reborn``, a stop is followed by a new start from that distribution.
    """

    def __init__(self, chain: Chain, pins: Ints, exact: bool, reborn: Floats | None = None) -> None:
        self.chain, self._stops, labels = chain, chain.exit + chain.arrive, classes(chain.rates)
        self.home = np.zeros(len(chain))
        self.home[pins] = np.where(chain.out[pins] > 0, chain.out[pins], chain.fastest or 1.0)
        leak = chain.leak
        if phases := chain.space.phases:  # a draw's far tail is no way out, if its rest is none
            listed = chain.crossings @ ~phases.tails[chain.space.phase(chain.frontier)]
            leak = np.where((np.bincount(labels, ~chain.vanishing) > 0)[labels], listed, leak)
        self.trapped = closed(chain.rates, labels, self._stops + leak + self.home)
        last = chain.leak + self.home + self.trapped * ~chain.vanishing * (chain.fastest or 1.0)
        self._last, leaving = last, last + self._stops
        self.factor = Factor(
            chain.rates, leaving, chain.space.budget, AFFORDABLE * exact, labels, chain.vanishing
        )
        # Rebirth would spoil the chain's levels, so it is added as a correction of rank one.
        self._lives = None
        if reborn is not None:
            spent = self.factor.solve(reborn).floats
            stopping = self.factor.solve(self._stops, left=False).floats
            self._lives = spent / (spent @ last), stopping, reborn

    def pieces(self, reward: Floats, arrival: float = 0.0) -> Iterator[Piece]:
        """For a reward in unit time, and one for arriving. Each is a correction to those before."""
        chain, rtol = self.chain, np.clip(100 * self.chain.space.budget.tol, 1e-12, 1e-5)
        rebirth = 0.0  # the reward for that, which only makes up for rounding
        for _ in range(_PIECES):
            whole = reward + arrival * chain.arrive + rebirth * self._stops
            (values, noise), ended = self.factor.signed(whole, rtol), 0.0
            if self._lives:
                spent, stopping, reborn = self._lives
                values = values + float(spent @ whole) * stopping
                ended = float(reborn @ values) + rebirth
                rebirth += float(reborn @ (values - ended))
            yield self.piece(values, ended, arrived := ended + arrival, noise)
            # What is left comes from differences alone, as the values may be far larger.
            stops = chain.exit * (ended - values) + chain.arrive * (arrived - values)
            reward = self.factor.remainder(reward + stops, values, self._last)
            rtol, arrival = 1e-2, arrival - (arrived - ended)

    def piece(
        self, values: Floats, ended: float, arrived: float, noise: Floats | float = 0.0
    ) -> Piece:
        status = self.chain.space.store.status[: len(self.chain.space)]
        everywhere = np.select([status == ENDED, status == ARRIVED], [ended, arrived], 0.0)
        noises = np.zeros(len(everywhere))
        everywhere[self.chain.ids], noises[self.chain.ids] = values, noise
        return Piece(everywhere, ended, arrived, noises)


def pins_of(chain: Chain, weights: Floats) -> tuple[Ints, Ints]:
    """The likeliest state of each class that lasts, and the labels of the classes.

    What a truncation has cut off a class has weight too, but less, and is linked with it.
    """
    labels, rates = classes(chain.rates), chain.rates
    ends = closed(rates, labels, chain.exit + chain.leak) & (weights > 0)
    tops = np.flatnonzero(ends & (weights == greatest(weights, labels)))
    pins = tops[np.unique(labels[tops], return_index=True)[1]].tolist()
    left = weights * ~(ends if ends.all() or not ends.any() else leading_to(rates, ends))
    while left.any():
        pins.append(pin := int(np.argmax(left)))
        left[labels == labels[pin]] = 0
        if left.any():
            left[reachable(rates, np.array([pin])) | leading_to(rates, labels == labels[pin])] = 0
    return np.array(pins), labels


class Moves:
    """One jump, from some states of a space.

    The process may have more variables than the space, which then start from the values ``extra``.
    """

    def __init__(
        self, space: StateSpace, process: Process, jump: Jump, ids: Ids, extra: tuple[int, ...] = ()
    ) -> None:
        states = space.states(ids)
        width = states.shape[1]
        if extra:
            states = np.column_stack([states, np.tile(extra, (len(states), 1))])
        self.outcomes = Outcomes(process, jump, states, space.budget, space.target)
        self.sources, self.ends = ids, space.add(self.outcomes.landings[:, :width])

    def change(self, piece: Piece) -> Floats:
        """The mean change of a piece in this jump, from each source."""
        return self.outcomes.change(
            piece.values[self.sources], piece.values[self.ends], piece.ended, piece.arrived
        )

    def noise(self, piece: Piece) -> Floats:
        """The rounding of that change."""
        before = piece.noise[self.sources]
        return before + self.outcomes.change(0 * before, piece.noise[self.ends])


def truncation_on(space: StateSpace, states: Ints, weights: Floats) -> tuple[Truncation, Floats]:
    """Hold the states of an earlier answer again, and give its weights on that chain."""
    ids = space.add(states)
    truncation = Truncation(space, ids[[np.argmax(weights)]])
    chain = truncation.hold(
        completed(space, ids).ids if space.phases else space.spread(ids, NONE, 0)
    )
    return truncation, chain.carried(ids, weights)
