"""How a mean passage time depends on the parameters, under rates that vary in time.

With the mean held as it is, its derivative is that of E[T - mean; arrival], over the chance of
arrival. The forward equations give that until the runs are gone, or the rates are constant or
periodic. The rest then comes from the adjoint, or from the map of one period.
"""

import math
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mesolve._chains.passage.law import passage_law
from mesolve._chains.passage.lingering import Lingering
from mesolve._chains.passage.monodromy import Monodromy
from mesolve._chains.passage.omitted import longest_moment
from mesolve._chains.passage.periodic import period_of
from mesolve._chains.passage.probe import Probe, next_states
from mesolve._chains.passage.reduction import essential
from mesolve._chains.passage.stroboscopic import Stroboscopic
from mesolve._chains.passage.varying import Varying
from mesolve._chains.response.passage import passage_slopes
from mesolve._chains.response.periods import dilation, over_periods
from mesolve._chains.response.stretch import Equations, Tangent
from mesolve._chains.transient.march import FOR_TAILS
from mesolve._chains.transient.prospect import averaged
from mesolve._chains.transient.settling import after, settling_time
from mesolve._chains.transient.window import Snapshot
from mesolve._linalg.expm.ledger import Ledger
from mesolve._models.derivatives import NoDerivative, Term, generator_slope, idle, neighbours
from mesolve._models.expression import TIME, call
from mesolve._models.process import Process
from mesolve._results.law import Table
from mesolve._results.passage import PassageLaw
from mesolve._results.sensitivity import Slope, Slopes
from mesolve._results.start import Start
from mesolve._support.arrays import Floats, Ints
from mesolve._support.budget import DERIVATIVE
from mesolve._support.errors import MesolveError

_LIVES = 25  # mean lifetimes, after which about no runs are left
_PATIENCE = 10  # times the passage's own table, for which a derivative may be followed


def varying_slopes(law: Varying, process: Process, names: list[str]) -> Slopes:
    """Without the parameters for which the equations cannot meet the tolerance."""
    response, found = _Response(law, process, names), dict[str, Slope | str]()
    for name in names:
        with suppress(MesolveError, NoDerivative):
            found[name] = response.slope(name)
    slopes = Slopes(found, response.mean, "forward equations")
    return slopes.accurate(process.parameters, law.budget.tol)


class _Response:
    def __init__(self, law: Varying, process: Process, names: list[str]) -> None:
        self.mean, self._law, self._runs, self._names = law.moment(1), law, law.runs, names
        self._process, self._budget = essential(process, law.target.names), law.budget
        self._arrival, self._end = law.runs.arrival, law.runs.table.now.time
        # How long the runs that are left at the end of the table would have to be followed.
        self._longer = _LIVES * law.runs.later.moment(1) if law.runs.fate.arriving else 0.0
        self._settled: dict[float, tuple[Slopes, float]] = {}
        self._maps: dict[tuple[float, float], Monodromy | None] = {}
        if isinstance(rest := law.runs.fate.law, Stroboscopic):
            self._maps[rest.monodromy.begin, rest.monodromy.period] = rest.monodromy

    def scale(self, name: str) -> float:
        return self.mean / (abs(self._process.parameters[name]) or 1.0)

    def slope(self, name: str) -> Slope:
        runs, mean, arrival, first = self._runs, self.mean, self._arrival, self._runs.first
        if not (mean and (terms := generator_slope(self._process, name))):
            return Slope(0.0, 0.0)
        ledger = Ledger(self._budget.tighter(), "a derivative", FOR_TAILS)
        unit = mean / self.scale(name)
        equations = Equations(runs.process, self._law.target, terms, unit, ledger)
        near, *other = (
            replace(self._process, parameters=values).bound()
            for values in neighbours(self._process.parameters, name)
        )
        stop = max(settling_time(process, runs.scale) for process in (runs.process, near, *other))
        own = self._map(near) if self._longer and stop > self._end else None
        stop, weights = own.begin if own else stop, math.exp(first.log_alive) * first.weights
        now, value, error = Tangent(0.0, first.states, weights, 0 * weights), 0.0, 0.0
        allowed = DERIVATIVE * self._budget.tol * self.scale(name) * arrival / 10
        opens, lost = idle(self._process, name), 0.0
        while now.time < stop:
            left = self._left(now, unit) if now.time >= self._end else math.inf
            late = now.time > _PATIENCE * (self._end + self._longer)
            if opens and (left <= allowed or late):
                longest = self._longest(terms, now)
                left = self._left(now, min(unit, 1 / mean), longest) + lost * longest
            if left <= allowed or late:
                return Slope(value / arrival, (error + left) / arrival)
            end = min(max(3 * now.time, mean), stop)
            end = min(end, self._end) if now.time < self._end else end
            stretch = equations.advance(now, end, arrival * min((end - now.time) / mean, 1.0))
            now, value, lost = stretch.last, value + stretch.moment(mean), lost + stretch.lost
            noise = stretch.noise.sum() * min(arrival / (now.weights.sum() or 1e-300), 1.0)
            error += (stretch.error + stretch.lost + noise) * (mean + end)
            error += self._budget.tol * mean * abs(stretch.arrived)  # from that of the mean itself
        longest = self._longest(terms, now) if opens and (lost or own) else 0.0
        error += lost * longest
        if own:
            if opens:
                own.hold(self._opened(terms, own.states))
            dilated = dilation(self._process, name, near, own)
            rest = over_periods(equations, own, now, mean, dilated, bool(runs.fate.never), longest)
        else:
            rest = self._at_constant_rates(name, now)
        return Slope((value + rest.value) / arrival, (error + rest.error) / arrival)

    def _left(self, now: Tangent, unit: float, longest: float = 0.0) -> float:
        """About the most that later times can add."""
        alive, size = now.weights.sum(), np.abs(now.slopes).sum()
        size += alive / unit
        if not self._longer:  # then the passage has found that next to none of them arrive
            size *= min(100 * self._budget.aim() * self._arrival / (alive or 1e-300), 1.0)
        return float(3 * size * (self.mean + now.time + max(self._longer / _LIVES, longest)))

    def _opened(self, terms: list[Term], states: Ints) -> Ints:
        """The other states that the parameter's jumps lead to."""
        jumps = tuple(replace(term.jump, rate=call("abs", term.weight)) for term in terms)
        process = replace(self._runs.process, jumps=jumps)
        return next_states(process, self._law.target, states, self._budget)

    def _longest(self, terms: list[Term], now: Tangent) -> float:
        """How long runs last from where new jumps lead. The passage itself has not looked there."""
        process, target, budget = self._runs.process, self._law.target, self._budget
        states = np.vstack([self._runs.first.states, now.states])
        states = np.unique(np.vstack([states, self._opened(terms, states)]), axis=0)
        even = Snapshot(states, np.ones(len(states)) / len(states), time=now.time)
        trap = Probe(process, target, target, even, budget).trap(measure=True)
        start = Start(process.variables, Table(process.variables, states, even.weights))
        in_wells = longest_moment(averaged(process, now.time), target, start, None, 1, budget)
        return max(in_wells, trap.time if trap else 0.0)

    def _map(self, near: Process) -> Monodromy | None:
        """Of a period that nearby rates have too, if it is cheaper than following the runs."""
        runs, law = self._runs, self._law
        late = self._end + self._longer
        period, other = (period_of(after(process, late)) for process in (runs.process, near))
        if math.isinf(other):
            return None
        time = _PATIENCE * max(self._end, min(period, other))
        rates = [j.rate for j in near.jumps] if period in (other, math.inf) else []
        search = Lingering(runs.process, law.target, law.start, runs.scale, law.budget, *rates)
        if (key := search.onset(time)) not in self._maps:
            count = len(self._names)
            self._maps[key] = search.monodromy(count * time, False, count * _PATIENCE * late)
        if (own := self._maps[key]) and period_of(after(near, own.begin)) < math.inf:
            return own
        if late > _PATIENCE * time or isinstance(runs.fate.law, Stroboscopic):
            raise NoDerivative("would have to be followed for too many periods")
        return None

    def _at_constant_rates(self, name: str, now: Tangent) -> Slope:
        """The parameter changes how long the rest take, and also where they set out."""
        centre, tol = self.mean - now.time, self._budget.tol
        if now.time not in self._settled:
            law, share = self._rest(now.time, now.states, now.weights)
            slopes = Slopes(dict.fromkeys(self._names, Slope(0.0, 0.0)), 0.0, "")
            if share:
                slopes = passage_slopes(law, self._names, self._process.parameters, tol, centre)
            self._settled[now.time] = slopes, share
        slopes, share = self._settled[now.time]
        if isinstance(found := slopes.found[name], str):
            raise NoDerivative(found)
        value, error = share * found.value, share * (found.error + 10 * tol * abs(found.value))
        for sign in (1, -1):
            law, share = self._rest(now.time, now.states, sign * now.slopes)
            if share:
                value += sign * share * (law.moment(1) - centre)
                error += 10 * tol * share * (law.moment(1) + abs(centre))
        return Slope(value, error)

    def _rest(self, time: float, states: Ints, weights: Floats) -> tuple[PassageLaw, float]:
        """Of the positive weights: the passage of those who arrive, and how many do."""
        process, held = self._process, weights > 0
        if not (mass := float(weights[held].sum())):
            return self._law, 0.0
        # Well after the rates have settled, so that a min or max is not at its tie.
        jumps = tuple(jump.bind({TIME: 2 * time}) for jump in process.jumps)
        events = tuple(event for event in process.events if not event.timed)
        table = Table(process.variables, states[held], weights[held] / mass)
        start = Start(process.variables, table, earlier=True)
        process = replace(process, jumps=jumps, events=events)
        law = passage_law(process, self._law.target, self._budget, start)
        return law.given_arrival() if law.never and law.probability else law, mass * law.probability
