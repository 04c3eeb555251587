"""Derivatives of long-run means and mean passage times, by all parameters from one adjoint solve.

If g solves Poisson's equation for a reward, and w is the time spent in each state, a change dQ of
the generator changes the answer by w dQ g.
"""

import math
from collections.abc import Iterator, Mapping
from itertools import compress
from typing import NamedTuple

import numpy as np

from mesolve._chains.response.poisson import Moves, Piece, Poisson
from mesolve._chains.space.store import ENDED
from mesolve._chains.space.truncation import SMALL, Truncation
from mesolve._linalg.graph import leading_to
from mesolve._models.derivatives import NoDerivative, Term, generator_slope
from mesolve._models.jumps import Jump
from mesolve._models.process import Process
from mesolve._results.sensitivity import Slope
from mesolve._support.arrays import Floats, Ints
from mesolve._support.budget import DERIVATIVE
from mesolve._support.errors import ModelError

KINK = "is at a kink, or where the model has no finite slope"
ELSEWHERE = "opens a way to states from which the process does not come back, so try another value"
_ROUNDING = 4e-16
_UNUSUAL = 1e3  # times its weight: a state that takes this share of a flow may be too near the edge


def steepened(missing: float) -> float:
    """A share that is missing from a mean is that much larger in its derivative.

    Both the quantity and the relative change of its probability grow with the depth of the tail.
    """
    return missing * max(1.0, math.log(missing or 1.0) ** 2)


class Adjoint:
    """The sums w dQ g, for weights w on the truncation's present chain, within ``visited``."""

    def __init__(self, truncation: Truncation, names: list[str], visited: Floats) -> None:
        space, chain = truncation.space, truncation.chain
        self._truncation, self._ids, self._visited = truncation, chain.ids, visited
        self._names, self.reasons = names, dict[str, str]()
        self._lost = 0.0  # the share of any parameter's flows that leaves the truncation
        process, slopes = space.process.bound(), dict[Jump, dict[int, Floats]]()
        columns = process.columns(chain.states.astype(float))
        for index, name in enumerate(names):
            try:
                for term in generator_slope(space.process, name, space.target):
                    rates = self._rates(process, term, columns)
                    if rates.any():
                        own = slopes.setdefault(term.jump, {})
                        own[index] = own.get(index, 0.0) + rates
            except NoDerivative as reason:
                self.reasons[name] = str(reason)
        self._jumps = []
        for jump, own in slopes.items():
            table = np.array(list(own.values()))
            rows = np.flatnonzero(table.any(axis=0))
            moves = Moves(space, process, jump, chain.ids[rows])
            self._jumps.append(_Flows(moves, rows, list(own), table[:, rows]))

    def _rates(self, process: Process, term: Term, columns: Mapping[str, Floats]) -> Floats:
        chain = self._truncation.chain
        rates = np.where((self._visited > 0) & ~chain.vanishing, term.weight.evaluate(columns), 0.0)
        if not np.isfinite(rates).all():
            raise NoDerivative(KINK)
        if (idle := (rates != 0) & (term.jump.rate.evaluate(columns) == 0)).any():
            try:
                Moves(chain.space, process, term.jump, chain.ids[idle])
            except ModelError as error:
                raise NoDerivative(f"cannot change, or else {error}") from None
        return rates

    def equation(
        self, pins: Ints, exact: bool, reborn: Floats | None, widen: bool = True
    ) -> Poisson:
        """On a truncation that also holds the way back from wherever a parameter leads.

        The answer's own truncation need not: the parameter may be 0, or act only in rare states.
        """
        truncation, space = self._truncation, self._truncation.space
        allowed, most = space.budget.tol, max(4 * len(self._ids), 10 * SMALL)
        novel = {n: f for n, f in self._novel().items() if f.sum() > allowed} if widen else {}
        while True:
            if novel:
                source = np.sum(list(novel.values()), axis=0)
                ids = np.flatnonzero(source > allowed / len(source) / 10).astype(np.int32)
                truncation.anchor(space.states(ids))
            chain = truncation.chain
            births = None if reborn is None else chain.carried(self._ids, reborn)
            poisson = Poisson(chain, chain.places(self._ids[pins]), exact, births)
            if not novel:
                return poisson
            spent = poisson.factor.solve(chain.carried(ids, source[ids]), rough=True)
            excess = chain.log_flux(spent.log) - math.log(allowed)
            stuck = leading_to(chain.rates, poisson.trapped)
            if len(chain) > most:
                stuck |= poisson.factor.solve(chain.leak, False, rough=True).floats > 1e-3
            if gone := [n for n in novel if np.any(stuck[chain.places(ids)] * novel[n][ids])]:
                self.reasons |= dict.fromkeys(gone, ELSEWHERE)
                novel = {name: flows for name, flows in novel.items() if name not in gone}
            elif (lost := float(np.exp(excess).sum())) <= 1:
                self._lost = lost * allowed
                return poisson
            else:
                truncation.grow(excess)

    def _novel(self) -> dict[str, Floats]:
        """By state, the shares of each parameter's flows that are out of proportion there."""
        size, visited = len(self._truncation.space), self._visited / self._visited.sum()
        landed, totals = np.zeros((len(self._names), size)), np.zeros(len(self._names))
        usual = 1.0 * (self._truncation.space.store.status[:size] >= ENDED)
        usual[self._ids] = visited
        for moves, rows, own, table in self._jumps:
            for index, rates in zip(own, np.abs(table) * visited[rows], strict=True):
                totals[index] += rates.sum()
                back, onward = moves.outcomes.flows(rates)
                landed[index] += np.bincount(moves.ends, onward, size)
                landed[index, moves.sources] += back
        landed /= np.where(totals > 0, totals, 1.0)[:, None]
        landed *= landed > _UNUSUAL * usual
        return {n: row for n, row in zip(self._names, landed, strict=True) if n not in self.reasons}

    def sums(self, weights: Floats, pieces: Iterator[Piece], doubt: float) -> tuple[Floats, Floats]:
        """With their errors, for weights whose own errors add up to the share ``doubt``."""
        values, errors, gross = np.zeros((3, len(self._names)))
        enough = DERIVATIVE * self._truncation.space.budget.tol / 100
        # The least likely states may be all wrong, and the others the more, the rarer they are.
        roots, missing = np.sqrt(weights), doubt * weights.sum()
        unsure = weights * (weights < missing / 10) + missing * roots / roots.sum()
        for count, piece in enumerate(pieces):
            sizes, hidden = np.zeros((2, len(self._names)))
            for moves, rows, own, table in self._jumps:
                effects = table * moves.change(piece)
                values[own] += effects @ weights[rows]
                sizes[own] += np.abs(effects) @ weights[rows]
                hidden[own] += np.abs(table) @ (moves.noise(piece) * weights[rows])
                errors[own] += np.abs(effects) @ unsure[rows] if not count else 0.0
                if not (count or moves.outcomes.plain):  # which takes a mean before the difference
                    levels = np.abs(piece.values[moves.sources]) * weights[rows]
                    errors[own] += _ROUNDING * np.abs(table) @ levels
            if not count:
                gross = sizes
            elif np.all(sizes + hidden <= enough * gross):
                break
            else:
                gross = np.maximum(gross - sizes, np.abs(values))
        errors += sizes + hidden
        return values, errors + (steepened(doubt + self._lost) + 10 * _ROUNDING) * gross

    def acting(self, weights: Floats) -> list[str]:
        """The parameters that change some rate in the states that have these weights."""
        rows = (
            (index, row @ weights[flows.rows])
            for flows in self._jumps
            for index, row in zip(flows.own, np.abs(flows.table), strict=True)
        )
        return [self._names[index] for index, flow in rows if flow]

    def changing(self, weights: Floats, piece: Piece) -> list[str]:
        """The parameters whose jumps change this piece at all."""
        return list(compress(self._names, self.sums(weights, iter([piece]), 0.0)[0]))

    def slopes(self, values: Floats, errors: Floats) -> dict[str, Slope | str]:
        found = dict(zip(self._names, map(Slope, values, errors), strict=True))
        return {**found, **self.reasons}


class _Flows(NamedTuple):
    """For one jump: the places of its sources, and a row of signed rates for some parameters."""

    moves: Moves
    rows: Ints
    own: list[int]
    table: Floats
