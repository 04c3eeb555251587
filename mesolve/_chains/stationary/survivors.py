"""The quasi-stationary distribution of any process."""

import math
from dataclasses import replace

import numpy as np

from mesolve._chains.passage.reduction import essential
from mesolve._chains.projection import Ladder, Projection, Tail
from mesolve._chains.proofs.escape import Escape, find_escape
from mesolve._chains.proofs.region import Region
from mesolve._chains.space.states import StateSpace
from mesolve._chains.space.truncation import SMALL
from mesolve._chains.stationary.steady import escaping, first_truncation
from mesolve._chains.wells import Wells
from mesolve._linalg.solve.perron import slowest_mode
from mesolve._models.process import Process
from mesolve._results.distribution import Distribution
from mesolve._results.result import Accuracy
from mesolve._support.arrays import Floats, Ints
from mesolve._support.budget import MOMENT, Budget
from mesolve._support.errors import AccuracyError, ModelError

_MISSING = "no quasi-stationary distribution"
_COST = 20_000  # updates for each state of a solve, roughly


def solve_quasi_stationary(process: Process, budget: Budget) -> Distribution:
    if process.until is None:
        raise ModelError(
            f"{_MISSING}: this model never ends. Give it until, as in until='x == 0', or ask for "
            "the steady state"
        )
    ladder = _Survivors(process.started(), budget, budget.aim())
    result = ladder.rung(0)[0].result()
    result.decay_rate = ladder.decay_rate
    return result


class _Survivors(Ladder):
    """On an infinite chain the error is estimated, from the edge and from the last change."""

    decay_rate = math.nan

    def solve(self, depth: int) -> list[Projection]:
        wells = first_truncation(self.process, self.budget, _MISSING)
        if not wells.truncation.chain.whole:
            if escape := wells.escape or _growing_tally(wells):
                raise escaping(_MISSING, escape.variable)
            wells.anchor()
        weights, method, edge, change = self._converged(wells, self.allowed(depth))
        chain = wells.truncation.chain
        if not depth:
            self.decay_rate = float(weights @ chain.exit)
            self.work, self.dimension = _COST * len(chain), wells.truncation.chain.dimension
            if not chain.whole:
                wells.warn("this quasi-stationary distribution")
        states, weights = chain.tangible(weights)
        method = f"sparse, {len(states):,} state{'s' * (len(states) > 1)}, {method}"
        accuracy = Accuracy(method, edge + change, chain.whole)
        return [Projection(self, (depth, 0), states, weights, accuracy, edge, 0.0)]

    def tail(self, law: Projection) -> Tail:
        return Tail.guessed(law.joint()[0])

    def _converged(self, wells: Wells, aim: float) -> tuple[Floats, str, float, float]:
        truncation, modes = wells.truncation, list[Floats]()
        sizes, last, ids = list[int](), np.zeros(0), truncation.chain.ids[:0]
        while True:
            chain, reached = truncation.chain, truncation.reached
            # A well that is only an anchor has to be reached before it can hold the survivors.
            if wells.reach(~reached):
                continue
            start, mode = int(truncation.start[reached].argmax()), np.zeros(len(chain))
            rates = chain.rates if reached.all() else chain.rates[reached][:, reached]
            leaving = chain.exit + chain.leak
            mode[reached] = slowest_mode(rates, leaving[reached], start, self.budget)
            method = "Noda iteration with GTH elimination"
            if chain.whole:
                return mode, method, 0.0, 0.0
            modes, sizes = (
                [*(chain.carried(ids, m) for m in modes[-3:]), mode],
                [*sizes[-3:], len(chain)],
            )
            with np.errstate(divide="ignore"):
                # A vanishing state's flow comes from jumps at the rate of the others.
                out = np.where(chain.vanishing, mode @ (chain.out * ~chain.vanishing), chain.out)
                edges = chain.log_flux(np.log(mode / np.maximum(out, 1e-300)))
            edge, weights = max(math.exp(np.logaddexp.reduce(edges)), 1e-300), mode
            if len(modes) == 4 and (mix := _extrapolation(modes, sizes, edge)) is not None:
                weights, method = (mix @ modes).clip(0), f"{method}, extrapolated"
            # The pace of vanishing states, and so their weight, differs with the truncation.
            weights, before = chain.filled(weights), chain.filled(chain.carried(ids, last))
            change = _change(chain.states, chain.exit, before, weights)
            if edge <= aim and change <= max(self.aim, 1e-13):
                return weights, method, edge, change
            if edge > math.sqrt(aim):
                wells.require_room()
            last, ids = weights, chain.ids
            if truncation.chain.dimension == 1 or edge <= aim:
                truncation.double()
            else:
                truncation.grow(edges - math.log(aim))


def _growing_tally(wells: Wells) -> Escape | None:
    """A count that only rises, and does so for ever whatever it is that keeps the process alive."""
    process, until = wells.region.process, wells.region.process.until
    assert until
    vital = np.isin(process.variables, essential(process, until.names).variables)
    tallies = ~vital & ~wells.region.bounded & (process.directions >= 0).all(axis=0)
    if not tallies.any():
        return None
    idle = tuple(jump for jump in process.jumps if not np.any(jump.directions * vital))
    # Only the idle jumps count, but the vital variables may have any value.
    alone = replace(process, jumps=idle, until=None)
    corners = np.where(
        vital, [wells.region.lower, np.minimum(wells.region.upper, 2**52)], process.start
    )
    region = Region(alone, np.vstack([process.start, corners]).astype(np.int64))
    return find_escape(region, StateSpace(alone, wells.space.budget), tallies)


def _extrapolation(modes: list[Floats], sizes: list[int], edge: float) -> Floats | None:
    """Where rates stay constant far out, the slowest mode feels any truncation.

    The error then falls as the square of its size. If it does, give Richardson's weights.
    """
    inverses = sizes[-1] / np.array(sizes)
    changes, expected = np.abs(np.diff(modes, axis=0)).sum(axis=1), -np.diff(inverses**2)
    if changes[0] and np.allclose(changes * expected[0], expected * changes[0], 0.1, 0):
        return np.asarray(np.linalg.solve(inverses ** np.c_[[0, 2, 3, 4]], [1, 0, 0, 0]))
    if sizes[-1] > SMALL and changes.min() > 0.01 > 1e6 * edge:
        raise AccuracyError(
            f"{_MISSING} can be resolved: on {sizes[-1]:,} states it still shifts with the "
            "truncation, far as that is. Ask for the evolution in time"
        )
    return None


def _change(states: Ints, exit: Floats, old: Floats, new: Floats) -> float:
    """The summed difference, or else the relative one of the decay rate or a moment, scaled."""
    gaps = new - old
    worst = float(np.abs(gaps).sum())
    for quantity in (exit, *states.T, *np.square(states - new @ states).T):
        if (moment := quantity @ new) > 1e-290:
            worst = max(worst, float(abs(quantity @ gaps) / moment) / MOMENT)
    return worst
