"""Time averages, with errors from the scatter of independent replicas."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from mesolve._results import plots
from mesolve._support.arrays import Floats
from mesolve._support.checks import known
from mesolve._support.errors import AccuracyError, TooLargeError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DRIFT = 6.0  # standard errors; a settled model passes them about once in a million times


class Histogram(NamedTuple):
    lowest: int
    weights: Floats

    @classmethod
    def trimmed(cls, lowest: int, weights: Floats) -> Self:
        held = np.flatnonzero(weights)
        first, end = (held[0], held[-1] + 1) if len(held) else (0, 0)
        return cls(lowest + int(first), weights[first:end].copy())

    def ratio(self) -> tuple[float, float]:
        """The numerator and denominator of the mean."""
        values = self.lowest + np.arange(len(self.weights))
        return float(np.sum(values * self.weights)), float(self.weights.sum())

    def moments(self) -> tuple[float, float]:
        """The mean and variance, if the weights sum to 1."""
        steps = np.arange(len(self.weights))
        mean = np.sum(steps * self.weights)
        return self.lowest + mean, np.sum((steps - mean) ** 2 * self.weights)


class Replica(NamedTuple):
    histograms: Sequence[Histogram]  # of each variable
    ratios: Mapping[str, tuple[float, float]]  # the numerators and denominators of other means
    events: int
    early: Sequence[Histogram] = ()  # of the end of the warm-up


def unsettled(variables: Sequence[str], replicas: Sequence[Replica]) -> str:
    """Say which variable, if any, still remembers the start after the warm-up."""
    for i, name in enumerate(variables if replicas[0].early else ()):
        moments = [(r.early[i].moments(), r.histograms[i].moments()) for r in replicas]
        means, variances = np.transpose(moments)
        change, rounding = means[1] - means[0], 1e-12 * means.max()
        drifts = abs(change.mean()) > _DRIFT * change.std() / math.sqrt(len(change)) + rounding
        # Means over stretches of many correlation times differ by less than single values do.
        if drifts or np.mean(change**2) > variances.mean() / 2 + rounding**2:
            return (
                f"{name} has not settled (mean {means[0].mean():.6g}, then {means[1].mean():.6g})"
            )
    return ""


class TimeAverage:
    """A sampled steady state: each state counts for the time spent in it.

    Besides the variables, `mean` and `stderr` know "lifetime" for a model that ends, and for a
    pool also "free", "count" and "polymerized".

    Attributes
    ----------
    variables : tuple of str
    seed : int
    events : int
        All that were simulated, with the warm-up.

    Examples
    --------
    >>> polymer = ms.Polymer(growth=1, unbinding=0.5, hydrolysis=0.9)
    >>> steady = ms.gillespie.steady_state(polymer, events=1e6, seed=1)
    >>> abs(steady.mean("lifetime") - 5) < 3 * steady.stderr("lifetime")
    True
    """

    def __init__(
        self, variables: tuple[str, ...], replicas: Sequence[Replica], seed: int, max_memory: float
    ) -> None:
        self.variables, self.seed, self._max_memory = variables, seed, max_memory
        self.events = sum(replica.events for replica in replicas)
        self._histograms = {n: [r.histograms[i] for r in replicas] for i, n in enumerate(variables)}
        self._ratios = {n: np.array([r.ratios[n] for r in replicas]) for n in replicas[0].ratios}
        for name, histograms in self._histograms.items():
            self._ratios[name] = np.array([histogram.ratio() for histogram in histograms])

    def marginal(self, name: str) -> Floats:
        """The probabilities of one variable, indexed by its value."""
        known("variable", name, self.variables)
        weight = self._parts(name)[1].sum()
        size = max(lowest + len(weights) for lowest, weights in self._histograms[name])
        if 8 * size > self._max_memory:
            raise TooLargeError(
                f"the marginal of {name} needs {8 * size:.2g} bytes, over the limit "
                f"max_memory={self._max_memory:g}. Raise max_memory; its mean can be had",
                limit="max_memory",
            )
        probabilities = np.zeros(size)
        for lowest, weights in self._histograms[name]:
            probabilities[lowest : lowest + len(weights)] += weights / weight
        return probabilities

    def marginal_stderr(self, name: str) -> Floats:
        """The standard error of each probability in `marginal`; 0 for a value never seen."""
        probabilities, times = self.marginal(name), self._parts(name)[1]
        squares = np.zeros_like(probabilities)
        for (lowest, weights), time in zip(self._histograms[name], times, strict=True):
            residuals = -time * probabilities
            residuals[lowest : lowest + len(weights)] += weights
            squares += (residuals / times.mean()) ** 2
        errors: Floats = np.sqrt(squares / (len(times) * (len(times) - 1)))
        return errors

    def mean(self, name: str) -> float:
        """The mean of a variable, or of another quantity named above."""
        above, below = self._parts(name)
        return float(above.sum() / below.sum())

    def stderr(self, name: str) -> float:
        """The standard error of `mean`, from the scatter of independent replicas."""
        above, below = self._parts(name)
        residuals = (above - self.mean(name) * below) / below.mean()
        return float(np.std(residuals, ddof=1) / math.sqrt(len(residuals)))

    def plot(self, ax: "Axes | None" = None, variable: str | None = None) -> "Axes":
        """Draw a marginal on a log axis; the first, by default."""
        variable = self.variables[0] if variable is None else variable
        return plots.marginal(ax, variable, self.marginal(variable))

    def _parts(self, name: str) -> tuple[Floats, Floats]:
        known("quantity", name, self._ratios)
        above, below = self._ratios[name].T
        if np.count_nonzero(below) < 2:
            raise AccuracyError(f"too few polymers were seen to give a mean {name}; raise events")
        return above, below

    def __repr__(self) -> str:
        try:
            means = (f"{n} {self.mean(n):.6g} +- {self.stderr(n):.2g}" for n in self.variables[:4])
            summary = "mean " + ", ".join(means)
        except AccuracyError:
            summary = "too few polymers"
        return f"<TimeAverage: {summary}; {self.events:.3g} events, seed {self.seed}>"
