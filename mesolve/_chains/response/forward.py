"""How a mean at some time depends on a parameter, by the forward equations.

The derivative s of the distribution p obeys ds/dt = s Q + p dQ. Its gains and its losses are two
more copies of the chain, which p feeds. If all three also die at one constant rate, the whole is
again a jump process, so its truncation and its steps need nothing new.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import reduce

import numpy as np

from mesolve._chains.passage.reduction import essential
from mesolve._chains.projection import DEPTHS, Tail
from mesolve._chains.response.adjoint import KINK
from mesolve._chains.response.steady import with_own
from mesolve._chains.transient.runs import Moment, Runs
from mesolve._models.derivatives import NoDerivative, Term, generator_slope, signed_parts, times
from mesolve._models.expression import TIME, ZERO, Expression, call, named, number
from mesolve._models.intervals import bounds
from mesolve._models.jumps import Jump
from mesolve._models.process import Process
from mesolve._results.law import Table
from mesolve._results.sensitivity import Slope, Slopes
from mesolve._results.start import Start
from mesolve._support.arrays import Floats
from mesolve._support.budget import DERIVATIVE
from mesolve._support.errors import AccuracyError, ModelError, TooLargeError

_COPY = "#copy"
_PLAIN, _GAIN, _LOSS, _DEAD = range(4)
_SPREAD = 100  # times that are within this factor share a run
_ROUNDING = 1e-14  # of the gains and of the losses, over a whole run


class Forward:
    """The runs that the times and quantities of one evolution share."""

    def __init__(self, process: Process) -> None:
        self._process = process
        self._runs: dict[object, tuple[Runs, float]] = {}

    def slopes(self, law: Moment, quantity: Expression, names: list[str]) -> Slopes:
        process, bound = self._process, quantity.bind(self._process.parameters)
        mean, size = law.mean(bound), law.moment(bound)[1]
        found, reduced = dict[str, Slope | str](), essential(process, quantity.names)
        for name in names:
            try:
                terms, found[name] = generator_slope(reduced, name), Slope(0.0, 0.0)
                if terms and law.snapshot.time:
                    scale = size / (abs(process.parameters[name]) or 1.0)
                    runs = self._solved(reduced, name, terms, law)
                    found[name] = _slope(*runs, law.snapshot.time, call("-", bound, mean), scale)
            except NoDerivative as reason:
                found[name] = str(reason)
        return Slopes(with_own(found, process, law, quantity), size, "forward equations")

    def _solved(
        self, process: Process, name: str, terms: list[Term], law: Moment
    ) -> tuple[Runs, float]:
        """The runs of the three copies, and the factor at which the first feeds the others."""
        base = law.ladder
        assert isinstance(base, Runs)
        groups = np.log(base.times[-1] / base.times.clip(1e-300)) // math.log(_SPREAD)
        times = base.times[groups == groups[law.index]]
        if (key := (name, process.variables, times[-1])) not in self._runs:
            states, weights = base.initial.joint(process.variables)
            variables, first = (*process.variables, _COPY), np.pad(states, ((0, 0), (0, 1)))
            start = Start(variables, Table(variables, first, weights), earlier=base.initial.earlier)
            seen = np.vstack([states, law.joint_of(process.variables)[0]])
            factor = 1 / (8 * times[-1] * _largest(process, terms, seen, times[-1]))
            # If the feeding outruns the dying somewhere, a rate is negative, and that is refused.
            for attempt in range(4):
                copies = _copies(process.bound(), terms, factor, 1 / times[-1])
                self._runs[key] = Runs(copies, start, times, base.budget), factor
                try:
                    self._runs[key][0].rung(DEPTHS[1])
                    break
                except ModelError:
                    del self._runs[key]
                    if attempt == 3:
                        raise NoDerivative(KINK) from None
                    factor /= 100
        return self._runs[key]


def _slope(runs: Runs, factor: float, time: float, centred: Expression, scale: float) -> Slope:
    copy = named(_COPY)
    signed = call("*", centred, call("-", call("==", copy, _GAIN), call("==", copy, _LOSS)))
    law = runs.rung(DEPTHS[1])[int(np.searchsorted(runs.times, time))]
    with suppress(TooLargeError, AccuracyError):
        while True:
            states, weights = law.joint()
            values, unit = law.values(signed)[0], factor * weights[states[:, -1] == _PLAIN].sum()
            top = min(Tail.guessed(states).mean(centred, law.variables), 1e3 * np.abs(values).max())
            doubt, roots = law.missing * top / unit, np.sqrt(weights)
            noise = law.noise * (np.abs(values) @ roots) / roots.sum()
            noise += _ROUNDING * np.abs(values) @ weights
            found = Slope(values @ weights / unit, doubt + noise / unit)
            allowed = DERIVATIVE * runs.budget.tol * (max(abs(found.value), scale) or 1.0) / 100
            if doubt <= allowed:
                break
            depth = runs.deepest(law.reached + math.log10(doubt / allowed), promised=True)
            if depth <= law.depth:
                break
            law = runs.rung(depth)[law.index]
    return found


def _largest(process: Process, terms: list[Term], states: np.ndarray, last: float) -> float:
    """About the largest total of the terms' sizes, in and somewhat beyond these states."""
    total: Floats = np.zeros(2 * len(states))
    points = np.vstack([states, 2 * states + 10]).T * 1.0
    likely = {
        name: x[: len(states) : 1 + len(states) // 2000]
        for name, x in zip(process.variables, points, strict=True)
    }
    during = last * (np.arange(1, 50)[:, None] * math.pi % 1)
    if not all(np.isfinite(term.weight.evaluate({**likely, TIME: during})).all() for term in terms):
        raise NoDerivative(KINK)
    box = {TIME: (0.0, last), **{n: (x, x) for n, x in zip(process.variables, points, strict=True)}}
    for term in terms:
        total += np.abs(np.broadcast_arrays(*bounds(term.weight, box), total)[:2]).max(axis=0)
    own, beyond = np.split(np.where(np.isfinite(total), total, 0.0), 2)
    return float(max(own.max(), min(beyond.max(), 30 * own.max())) or beyond.max() or 1.0)


def _copies(process: Process, terms: list[Term], factor: float, dying: float) -> Process:
    stay, jumps, sizes = Jump((0,) * len(process.variables), ZERO, ""), [], []

    def add(jump: Jump, source: int, end: int, rate: Expression) -> None:
        rate = times(rate, call("==", named(_COPY), source))
        jumps.append(replace(jump.extended(end - source), rate=rate))

    for term in terms:
        for part, (to, away) in zip(
            signed_parts(term.weight), ((_GAIN, _LOSS), (_LOSS, _GAIN)), strict=True
        ):
            if part != ZERO:
                sizes.append(times(number(factor), part))
                add(term.jump, _PLAIN, to, sizes[-1])
                add(stay, _PLAIN, away, sizes[-1])
    feeding = times(number(2), reduce(lambda a, b: call("+", a, b), sizes))
    add(stay, _PLAIN, _DEAD, call("-", dying, feeding))
    for copy in (_GAIN, _LOSS):
        add(stay, copy, _DEAD, number(dying))
    copies = process.with_variable(_COPY)
    until = call("or", process.until or ZERO, call("==", named(_COPY), _DEAD))
    return replace(copies, jumps=(*copies.jumps, *jumps), until=until, returns=False)
