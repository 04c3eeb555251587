"""Rates that vary smoothly in time: the master equation as an ODE with error control."""

import dataclasses
from functools import reduce
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.integrate import DOP853, Radau

from mesolve._chains.chain import Chain
from mesolve._chains.region import ONE, fault
from mesolve._chains.rows import find
from mesolve._chains.schedule import landmarks
from mesolve._linalg.propagator import Ledger, Outcome
from mesolve._models.expression import TIME, Expression
from mesolve._models.process import Process
from mesolve._support.arrays import Floats
from mesolve._support.errors import AccuracyError

_STIFF = 1500  # jumps between landmarks, from which on implicit steps are cheaper


def envelope(process: Process) -> Process:
    """A process with constant rates that makes every jump that this one ever might."""
    jumps = []
    for jump in process.jumps:
        guards = [
            Expression(">=", (Expression("name", name=name), Expression("number", number=-step)))
            for name, step in zip(process.variables, jump.change, strict=True)
            if step < 0
        ]
        rate = reduce(lambda a, b: Expression("and", (a, b)), [*guards, ONE], _ever(jump.rate))
        jumps.append(dataclasses.replace(jump, rate=rate))
    return dataclasses.replace(process, jumps=tuple(jumps))


def _ever(node: Expression) -> Expression:
    """Zero only in states where the node is zero at all times."""
    if TIME not in node.names:
        return node
    if node.op in ("/", "neg", "abs", "sqrt"):
        return _ever(node.args[0])
    joins = {"*": "and", "and": "and", "+": "or", "-": "or", "or": "or", "min": "or", "max": "or"}
    return Expression(joins[node.op], tuple(map(_ever, node.args))) if node.op in joins else ONE


class Driven:
    """Steps on a truncation of the envelope. Two more entries count what ends and what leaks."""

    def __init__(self, process: Process, chain: Chain, ledger: Ledger, rtol: float) -> None:
        self._process, self._states, self._ledger, self._rtol = process, chain.states, ledger, rtol
        size = len(chain)
        self._values = dict(zip(process.variables, chain.states.T.astype(np.float64), strict=True))
        self._rates = np.zeros((len(process.jumps), size))
        ends, allowed = [], []
        for jump in process.jumps:
            after = chain.states + jump.change
            columns = dict(zip(process.variables, after.T, strict=True))
            ended = process.until is not None and process.until.evaluate(columns) != 0
            found = find(after, chain.states)
            ends.append(np.where(found >= 0, found, np.where(ended, size, size + 1)))
            allowed.append((after >= 0).all(axis=1))
        self._ends, self._ceiling = np.ravel(ends), np.where(allowed, 1e100, 0.0)
        self._inside = 0.0, np.inf
        self._varying = [j for j, jump in enumerate(process.jumps) if TIME in jump.rate.names]
        for j in set(range(len(process.jumps))) - set(self._varying):
            self._rates[j] = process.jumps[j].rate.evaluate(self._values)

    def fastest(self, time: float) -> float:
        """The largest rate of leaving a state."""
        return float(self._at(time, np.zeros(len(self._states) + 2)).sum(axis=0).max())

    def advance(self, weights: Floats, begin: float, end: float) -> Outcome:
        rates = [self._process.jumps[j].rate for j in self._varying]
        outcome, step = Outcome.of(weights, np.zeros(2)), None
        for left, right in pairwise(landmarks(rates, self._values, begin, end)):
            # Rates are read just inside the stretch, on its own side of any switch.
            self._inside = np.nextafter(left, right), np.nextafter(right, left)
            while left < right and outcome.weights.any():
                piece, left, step = self._integrate(outcome.weights, left, right, step)
                outcome = outcome.then(piece)
        return outcome

    def _integrate(
        self, weights: Floats, begin: float, end: float, step: float | None
    ) -> tuple[Outcome, float, float]:
        """Go to the end, or until few survive; also give the time reached, and the last step."""
        y = np.append(weights, [0.0, 0.0])
        fastest = max(map(self.fastest, np.linspace(begin, end, 3)))
        stiff, size = fastest * (end - begin) > _STIFF, len(weights)
        first = min(end - begin, 4 * step if step else 1 / (fastest or 1 / (end - begin)))
        options = {"rtol": self._rtol, "atol": self._rtol / size / 10, "first_step": first}
        if stiff:
            solver = Radau(self._slope, begin, y, end, jac=self._jacobian, **options)
        else:
            solver = DOP853(self._slope, begin, y, end, **options)
        longest, stalls = step or 0.0, 0
        while solver.status == "running" and solver.y[:size].sum() > 0.01:
            cost = (10 if stiff else 1) * (100.0 * self._rates.size + 5e5)
            self._ledger.charge(cost, f"{'implicit' if stiff else 'explicit'} Runge-Kutta steps")
            # Near a pole of a rate, rounding in the time keeps the steps short for ever.
            if solver.step() or (stalls := stalls + (solver.step_size < 1e-8 * solver.t)) > 300:
                raise AccuracyError(
                    f"the rates change too abruptly near t = {solver.t:g} to be followed; check "
                    "that they stay finite there"
                )
            longest = max(solver.step_size, longest / 2)
        return Outcome.of(solver.y[:size].clip(0), solver.y[size:]), solver.t, longest

    def _at(self, time: float, y: Floats) -> Floats:
        """The rate of each jump in each state. One at fault counts only if the state is reached."""
        values, rates = (
            {**self._values, TIME: min(max(time, self._inside[0]), self._inside[1])},
            self._rates,
        )
        for j in self._varying:
            rates[j] = self._process.jumps[j].rate.evaluate(values)
        if (valid := (rates >= 0) & (rates <= self._ceiling)).all():
            return rates
        # 1 + sin(t) may touch zero from below in rounding.
        noise = -1e-14 * np.abs(rates[valid]).max(initial=0)
        wrong = (~valid & ~((rates < 0) & (rates >= noise))).any(axis=0)
        for i in np.flatnonzero(wrong & (y[:-2] > self._rtol))[:1]:
            raise fault(self._process, self._states[i], list(rates[:, i]), f", t = {time:.6g}")
        return np.where(valid, rates, 0.0)

    def _slope(self, time: float, y: Floats) -> Floats:
        flows = self._at(time, y) * y[:-2]
        slope: Floats = np.bincount(self._ends, flows.ravel(), len(y)).astype(
            np.float64, copy=False
        )
        slope[:-2] -= flows.sum(axis=0)
        return slope

    def _jacobian(self, time: float, y: Floats) -> sparse.csc_array:
        rates = self._at(time, y)
        sources = np.tile(np.arange(rates.shape[1]), len(rates))
        gains = sparse.csc_array((rates.ravel(), (self._ends, sources)), shape=(len(y), len(y)))
        return sparse.csc_array(gains - sparse.diags_array(gains.sum(axis=0)))
