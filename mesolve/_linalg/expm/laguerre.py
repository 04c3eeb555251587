"""Long steps of a stiff or drifting chain: a Laguerre series in the resolvent.

With W = (1 + u Q) / (1 - u Q), exp(x u Q) is the power series of exp(x (W - 1) / (W + 1)). The
shift 1 / u is real, so it is one more exit rate in a GTH elimination. W maps the left half plane
onto the unit disc, so no term grows, whatever the drift. The series converges slowly, but a smooth
window sums it for every mode except those that oscillate quickly. Two windows show the error.

A step follows the distribution over many of its widths, however many jumps that takes.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from mesolve._linalg.jit import CHUNK, kernel
from mesolve._linalg.solve.gth import Elimination, Factors, substitute
from mesolve._linalg.solve.plan import Plan
from mesolve._support.arrays import Floats

METHOD = "Laguerre series in the resolvent"
_ROUNDING = 4e-16  # of each term
# Both windows wipe out the fastest modes, which is wrong for one that oscillates. So a step must
# start with none: the power ((1 - W) / 2)**_FAST picks them out, and they count as error.
_FAST = 40


@dataclass(frozen=True)
class Scheme:
    """A step of ``length`` units u. The window is an error function of the term's number."""

    length: float
    terms: int
    centre: float
    width: float

    def coefficients(self, fractions: Floats) -> tuple[Floats, Floats]:
        """At fractions of the step, a row each: those of the sum, and those of its error."""
        plain, counts = _coefficients(self.length * fractions, self.terms), np.arange(self.terms)
        wide, narrow = (
            special.ndtr((centre - counts) / self.width)
            for centre in (self.centre, self.centre - self.width)
        )
        return plain * wide, plain * (wide - narrow)


# The shortest that sums all stiff modes to rounding, and one that follows drift at half the cost.
STIFF, DRIFTING = Scheme(64, 152, 95, 7), Scheme(256, 412, 322, 11)


@dataclass(frozen=True)
class Series:
    """For each term of a step: its total in the states, in each sink, and flowing to each."""

    scheme: Scheme
    span: float
    readings: Floats

    def at(self, times: Floats) -> tuple[Floats, Floats]:
        """The readings at these times into the step, a row each, and estimates of their errors."""
        weights, doubts = self.scheme.coefficients(times / self.span)
        rounding = _ROUNDING * np.abs(weights) @ np.abs(self.readings)
        return weights @ self.readings, np.abs(doubts @ self.readings) + rounding


def log_stragglers(times: Floats, logs: Floats, errors: Floats, spans: Floats) -> float:
    """The share that the errors of some steps have in the last of these values, given as logs.

    Each error is relative to those alive before its step, and is like runs that stood still for
    that span. Under drift they can outlast all the real ones.
    """
    with np.errstate(divide="ignore"):
        terms = np.log(errors) + np.interp(times[-1] - spans, times, logs)
    return float(np.logaddexp.reduce(terms) - logs[-1])


class Resolvent:
    """Expansions for one chain."""

    def __init__(self, plan: Plan, rates: sparse.csr_array, sinks: Floats) -> None:
        self._plan, self._rates, self._sinks = plan, rates, sinks
        self._solve = 2 * plan.fill + 10 * len(sinks)
        self._last: tuple[float, Elimination] | None = None

    def cost(self, scheme: Scheme) -> float:
        return self._plan.work + scheme.terms * self._solve + 3e5

    def expand(self, weights: Floats, span: float, scheme: Scheme) -> tuple[Floats, float, Series]:
        """The probabilities of the states after the span, their summed error, and the series."""
        unit, place, count = span / scheme.length, self._plan.place, self._sinks.shape[1]
        if not self._last or self._last[0] != unit:
            exit = self._sinks.sum(axis=1) + 1 / unit
            self._last = unit, Elimination(self._plan, self._rates, exit)
        mix = np.concatenate(scheme.coefficients(np.ones(1))).T.copy()
        mix[: _FAST + 1, 1] += (
            special.binom(_FAST, np.arange(_FAST + 1))
            * (-0.5) ** np.arange(_FAST + 1)
            * 0.5 ** np.arange(_FAST, -1, -1)
        )
        vectors, readings = np.zeros((4, len(weights))), np.zeros((scheme.terms, 2 + 2 * count))
        vectors[0, place], leavers = -weights, np.flatnonzero(self._sinks.any(axis=1))
        sinks, sunk = (place[leavers], self._sinks[leavers]), np.zeros(count)
        block = 1 + int(8 * CHUNK / self._solve)
        for first in range(0, scheme.terms, block):
            part = slice(first, first + block)
            _terms(self._last[1].factors, sinks, unit, mix[part], vectors, sunk, readings[part])
        states = vectors[2].take(place)
        error = np.abs(vectors[3]).sum() + _ROUNDING * np.abs(mix[:, 0]) @ readings[:, -1]
        return np.maximum(states, 0.0), float(error), Series(scheme, span, readings[:, :-1])


@kernel
def _coefficients(x: Floats, count: int) -> Floats:
    """Of exp(x (w - 1) / (w + 1)) in powers of w, by the recurrence of Laguerre's polynomials."""
    result = np.empty((len(x), count))
    for i in range(len(x)):
        now, before = np.exp(-x[i]), 0.0
        for k in range(count):
            result[i, k] = now
            now, before = (2 * (x[i] - k) * now - (k - 1) * before) / (k + 1), now
    return result


@kernel
def _terms(
    factors: Factors,
    sinks: tuple[np.ndarray, Floats],
    unit: float,
    mix: Floats,
    vectors: Floats,
    sunk: Floats,
    readings: Floats,
) -> None:
    """Go on from a term and its solve, in two vectors. The others take the sum and its error."""
    (leavers, rates), count = sinks, len(sunk)
    term, spent, summed, doubt = vectors[0], vectors[1], vectors[2], vectors[3]
    for k in range(len(mix)):
        alive = norm = 0.0
        for i in range(len(term)):
            value = 2 / unit * spent[i] - term[i]
            term[i] = spent[i] = value = value if abs(value) > 1e-300 else 0.0  # no subnormals
            summed[i] += mix[k, 0] * value
            doubt[i] += mix[k, 1] * value
            alive, norm = alive + value, norm + abs(value)
        substitute(factors, spent, True)
        readings[k, 0], readings[k, -1] = alive, norm
        for sink in range(count):
            readings[k, 1 + sink] = sunk[sink]
            for row, state in enumerate(leavers):
                readings[k, 1 + count + sink] += term[state] * rates[row, sink]
                sunk[sink] += 2 * spent[state] * rates[row, sink]
