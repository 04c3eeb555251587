"""Long steps of a large stiff chain: a Chebyshev series in the resolvent R = 1 / (1 - unit Q).

exp(x unit Q) = f(R) with f(z) = exp(x - x / z). The shift is real, so it is one more exit rate in
a GTH elimination. On a real spectrum the series converges at any stiffness. Where drift or
oscillation spoils that, its terms grow, which shows in the error and calls for a shorter step.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, sparse

from mesolve._linalg.gth import Elimination, Plan
from mesolve._support.arrays import Floats

METHOD = "Chebyshev series in the resolvent"
TERMS = 52
SHORTEST, LONGEST = 8.0, 64.0  # the x for which so many terms suffice
_EXPONENTS = -(np.tan(np.pi * (np.arange(2 * TERMS) + 0.5) / (4 * TERMS)) ** 2)  # 1 - 1/z at nodes
# The last terms stand for those left out; all carry rounding.
_DOUBT = np.append(np.full(TERMS - 3, 4e-16), np.ones(3))


@dataclass(frozen=True)
class Series:
    """For each term: its total in the states, in each sink and flowing to each, and its norm."""

    readings: Floats
    norms: Floats

    def at(self, x: Floats) -> tuple[Floats, Floats]:
        """The readings at the times ``x * unit``, a row each, and estimates of their errors."""
        weights = coefficients(x)
        return weights @ self.readings, (np.abs(weights) * _DOUBT) @ np.abs(self.readings)

    def error(self, x: Floats) -> Floats:
        """Estimates of the summed error of the probabilities."""
        return np.asarray((np.abs(coefficients(x)) * _DOUBT) @ self.norms)


class Resolvent:
    """Expansions for one chain. The last factors are kept, so ``unit`` should be a power of 2."""

    def __init__(self, plan: Plan, rates: sparse.csr_array, sinks: Floats) -> None:
        self._plan, self._rates, self._sinks = plan, rates, sinks
        self._factors: dict[float, Elimination] = {}
        self.cost = plan.work + TERMS * (3 * plan.fill + 40 * len(sinks) + 2e4) + 2e6

    def expand(self, weights: Floats, unit: float, x: float) -> tuple[Floats, Series]:
        """The probabilities of the states at the time ``x * unit``, and the series."""
        if unit not in self._factors:
            self._factors.clear()
            exit = self._sinks.sum(axis=1) + 1 / unit
            self._factors[unit] = Elimination(self._plan, self._rates, exit)
        size, solve = len(weights), self._factors[unit].solve
        term = previous = np.append(weights, np.zeros(self._sinks.shape[1]))
        total, readings, norms = np.zeros(size), [], []
        for k, coefficient in enumerate(coefficients(np.array([x]))[0]):
            states, sinks = term[:size], term[size:]
            total += coefficient * states
            readings.append([states.sum(), *sinks, *(states @ self._sinks)])
            norms.append(np.abs(term).sum())
            spent = solve(states)
            mapped = 2 * np.append(spent / unit, sinks + spent @ self._sinks) - term
            term, previous = (2 * mapped - previous if k else mapped), term
        return np.maximum(total, 0.0), Series(np.array(readings), np.array(norms))


def coefficients(x: Floats) -> Floats:
    """Those of f on [0, 1], a row for each x."""
    result: Floats = fft.dct(np.exp(np.outer(x, _EXPONENTS)))[:, :TERMS] / len(_EXPONENTS)
    result[:, 0] /= 2
    return result


def settled(before: Floats, after: Floats) -> bool:
    """Whether a step that lost much has kept the shape, so that the rest is one exponential."""
    alive = after.sum()
    return bool(alive < 0.7 and np.allclose(after / alive, before, rtol=1e-11, atol=1e-290))
