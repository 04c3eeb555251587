"""The derivative of a passage's sum over periods, from the map M of one period.

If u is what a run adds from each state on, and v is the visits to each state, a change dM adds
v dM u. The forward equations give v dM, from one period that starts with all those visits.
"""

import math

import numpy as np

from mesolve._chains.passage.monodromy import ARRIVED, LEAKED, Monodromy
from mesolve._chains.passage.periodic import period_of
from mesolve._chains.passage.stroboscopic import Stroboscopic
from mesolve._chains.response.stretch import Equations, Stretch, Tangent
from mesolve._chains.transient.settling import after
from mesolve._models.derivatives import NoDerivative, Term, nearby, slope, times
from mesolve._models.expression import TIME, ZERO, call, named, number
from mesolve._models.process import Process
from mesolve._results.sensitivity import Slope
from mesolve._support.arrays import Floats


def dilation(process: Process, name: str, near: Process, own: Monodromy) -> float:
    """The derivative of the period's logarithm. The process is ``near`` at the `nearby` value."""
    values, period = process.parameters, period_of(after(near, own.begin))
    if math.isclose(period, own.period, rel_tol=1e-13):
        return 0.0
    chord = math.log(period / own.period) / (nearby(values, name)[name] - values[name])
    for node in (node for jump in process.jumps for node in jump.rate.walk()):
        if node.op in ("sin", "cos") and {name, TIME} <= node.names:
            frequency = slope(node.args[0], TIME, {})
            found = call("/", slope(frequency, name, values), frequency.bind(values))
            if not found.names and math.isclose(-found.evaluate({}), chord, rel_tol=0.02):
                return -float(found.evaluate({}))
    raise NoDerivative("changes the period in a way that cannot be followed")


def over_periods(
    equations: Equations,
    own: Monodromy,
    first: Tangent,
    mean: float,
    dilated: float,
    fails: bool,
    beyond: float,
) -> Slope:
    """Of E[T - mean; arrival after the map begins], where perhaps some run ``fails``.

    Runs that a new jump takes out of the map may last for the time ``beyond``.
    """
    own.resolve(1 + fails)
    period, visits, chances = own.period, own.visits(0), own.chances()
    ends, parts = own.sinks[:, ARRIVED], list[Slope]()
    if dilated:
        # On a clock that slows as the period grows, the rates stay periodic, and all are faster.
        equations = equations._replace(terms=[*equations.terms, *_slowed(own, dilated)])
        parts.append(Slope(dilated * float(visits @ ends) * Stroboscopic(own).moment(1), 0.0))
    # Whole periods, less the mean: that is small wherever runs stay long, so that little cancels.
    later = own.ahead((own.begin - mean) * ends + period * own.matrix @ chances)
    longest = max(np.abs(later).max(), mean, beyond)

    def one_period(weights: Floats, slopes: Floats) -> Stretch:
        start = Tangent(own.begin, own.states, weights, slopes)
        return equations.advance(start, own.begin + period, weights @ ends * mean / longest)

    def weighed(stretch: Stretch, onward: Floats, arriving: float) -> Slope:
        held, outside = own.carried(stretch.last.states, stretch.last.slopes)
        error = own.carried(stretch.last.states, stretch.noise)[0] @ np.abs(onward)
        error += stretch.error * abs(arriving)
        error += (stretch.lost + outside) * max(np.abs(onward).max(), abs(arriving), beyond)
        return Slope(float(held @ onward) + arriving * stretch.arrived, float(error))

    before, change = Stretch(first, 0 * first.slopes), one_period(visits, 0 * visits)
    parts += [
        weighed(before, later, mean),
        weighed(change, later + period * chances, own.begin - mean),
    ]
    if fails:
        parts.append(weighed(one_period(own.visits(1), 0 * visits), period * chances, period))
    # Then there is the part of a period in which each run arrives.
    slopes = [own.carried(s.last.states, s.last.slopes)[0] for s in (before, change)]
    last = one_period(visits, summed := own.summed(np.add(*slopes)))
    parts.append(Slope(0.0, beyond * float(np.abs(summed) @ own.sinks[:, LEAKED])))
    unsure = last.error + last.lost + change.lost + change.noise.sum()
    values, errors = np.array([*parts, Slope(last.moment(own.begin), period * unsure)]).T
    return Slope(
        values.sum(),
        errors.sum() + (own.error + equations.ledger.budget.tol) * np.abs(values).sum(),
    )


def _slowed(own: Monodromy, dilated: float) -> list[Term]:
    terms, since = [], call("-", named(TIME), own.begin)
    for jump in after(own.process, own.begin).jumps:
        weights = jump.rate, times(since, slope(jump.rate, TIME, {}))
        terms += [Term(times(number(dilated), w), jump) for w in weights if w != ZERO]
    return terms
