"""How a mean at some time depends on a parameter, by the forward equations."""

import math
from contextlib import suppress

import numpy as np

from mesolve._chains.passage.reduction import essential
from mesolve._chains.projection import DEPTHS, Tail
from mesolve._chains.response.adjoint import KINK
from mesolve._chains.response.copies import (
    COPY,
    GAIN,
    LOSS,
    PLAIN,
    ROUNDING,
    Feed,
    copies,
    safe_factor,
)
from mesolve._chains.response.steady import with_own
from mesolve._chains.transient.runs import Moment, Runs
from mesolve._models.derivatives import NoDerivative, Term, generator_slope
from mesolve._models.expression import Expression, call, named
from mesolve._models.process import Process
from mesolve._results.law import Table
from mesolve._results.sensitivity import Slope, Slopes
from mesolve._results.start import Start
from mesolve._support.budget import DERIVATIVE
from mesolve._support.errors import AccuracyError, ModelError, TooLargeError

_SPREAD = 100  # times that are within this factor share a run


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
            variables, first = (*process.variables, COPY), np.pad(states, ((0, 0), (0, 1)))
            start = Start(variables, Table(variables, first, weights), earlier=base.initial.earlier)
            seen = np.vstack([states, law.joint_of(process.variables)[0]])
            feeds = [Feed.of(term) for term in terms]
            factor = safe_factor(process, [term.weight for term in terms], seen, 0.0, times[-1])
            # If the feeding outruns the dying somewhere, a rate is negative, and that is refused.
            for attempt in range(4):
                copied = copies(process.bound(), feeds, factor, 1 / times[-1])
                self._runs[key] = Runs(copied, start, times, base.budget), factor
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
    copy = named(COPY)
    signed = call("*", centred, call("-", call("==", copy, GAIN), call("==", copy, LOSS)))
    law = runs.rung(DEPTHS[1])[int(np.searchsorted(runs.times, time))]
    with suppress(TooLargeError, AccuracyError):
        while True:
            states, weights = law.joint()
            values, unit = law.values(signed)[0], factor * weights[states[:, -1] == PLAIN].sum()
            top = min(Tail.guessed(states).mean(centred, law.variables), 1e3 * np.abs(values).max())
            doubt, roots = law.missing * top / unit, np.sqrt(weights)
            noise = law.noise * (np.abs(values) @ roots) / roots.sum()
            noise += ROUNDING * np.abs(values) @ weights
            found = Slope(values @ weights / unit, doubt + noise / unit)
            allowed = DERIVATIVE * runs.budget.tol * (max(abs(found.value), scale) or 1.0) / 100
            if doubt <= allowed:
                break
            depth = runs.deepest(law.reached + math.log10(doubt / allowed), promised=True)
            if depth <= law.depth:
                break
            law = runs.rung(depth)[law.index]
    return found
