"""A test of anyone's samples against an exact result."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import stats

from mesolve._results import plots
from mesolve._results.distribution import Distribution
from mesolve._results.evolution import Evolution
from mesolve._results.passage import PassageTime
from mesolve._support.arrays import Floats
from mesolve._support.checks import float_array, known
from mesolve._support.errors import AccuracyError, ModelError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEWEST = 10  # samples in all, and expected in a cell of the chi-square test


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """How well samples agree with an exact distribution.

    Attributes
    ----------
    pvalue : float
        The chance that samples of the exact distribution would disagree as much.
    distance : float
        The largest gap between the sampled and the exact cumulative probabilities.
    method : str
        The test.
    size : int
        The number of samples.

    Examples
    --------
    >>> coin = ms.steady_state(ms.Model.from_matrix([[0, 1], [1, 0]]))
    >>> ms.compare(coin, [0] * 60 + [1] * 40)
    <Comparison: p = 0.0455, distance 0.1; chi-square on 2 cells, 100 samples>
    """

    pvalue: float
    distance: float
    method: str
    size: int
    _labels: tuple[str, str]
    _curves: tuple[Floats, Floats, Floats]  # where, exact, sampled

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw both: the survival for times; for counts, a probability in each cell."""
        ax, (where, exact, sampled) = plots.axes(ax), self._curves
        ax.plot(where, exact, label="exact")
        ax.plot(where, sampled, "o", markersize=3, label=f"{self.size} samples")
        ax.set(xlabel=self._labels[0], ylabel=self._labels[1], title=f"p = {self.pvalue:.2g}")
        if exact.max(initial=0) > 0:
            ax.set_yscale("log", nonpositive="mask")
        ax.legend()
        return ax

    def __repr__(self) -> str:
        verdict = f"p = {self.pvalue:.3g}, distance {self.distance:.3g}"
        return f"<Comparison: {verdict}; {self.method}, {self.size} samples>"


def compare(
    exact: PassageTime | Distribution, samples: Any, variable: str | None = None
) -> Comparison:
    """Test independent samples, from any simulator, against an exact result.

    Times take the Kolmogorov-Smirnov test, joined with binomial tests of how many arrive at once
    and how many ever do, where the distribution has such parts. Counts take Pearson's chi-square
    test, with neighbouring values pooled.

    Parameters
    ----------
    exact
        A `PassageTime`, or a `Distribution`; that of an evolution is compared over survivors.
    samples
        One value for each independent run: a time (inf for never), or the count of a survivor.
        Or the result of ``gillespie.first_passage``, or of ``gillespie.evolve`` at one time.
    variable
        Which variable the counts are of, if there are several.

    Examples
    --------
    >>> decay = ms.first_passage(ms.Polymer(growth=0, unbinding=1, nucleus=1))
    >>> times = np.random.default_rng(1).exponential(size=100_000)
    >>> ms.compare(decay, times).pvalue > 0.01, ms.compare(decay, 1.03 * times).pvalue > 0.01
    (True, False)
    """
    if isinstance(exact, PassageTime):
        if variable is not None:
            raise ModelError(f"a PassageTime has no variable {variable!r}; leave it out")
        return _compare_times(exact, _values(samples, None, exact.error))
    if not isinstance(exact, Distribution):
        hint = "; pick one time of it, as in evolution[-1]" * isinstance(exact, Evolution)
        raise ModelError(
            f"exact must be a PassageTime or a Distribution, not {type(exact).__name__}{hint}"
        )
    if variable is None and len(exact.variables) > 1:
        raise ModelError(f"say which variable the samples are of: {', '.join(exact.variables)}")
    variable = exact.variables[0] if variable is None else variable
    known("variable", variable, exact.variables)
    if not exact.mass > 0:
        raise ModelError("counts are compared over survivors, and there are none; ask earlier")
    return _compare_counts(exact, variable, _values(samples, variable, exact.error / exact.mass))


def _values(given: Any, variable: str | None, error: float) -> Floats:
    """The samples, sorted."""
    if hasattr(given, "marginal"):
        raise ModelError(
            f"a {type(given).__name__} holds no independent samples; use those of gillespie.evolve "
            "at a late time, or compare the means by their standard errors"
        )
    samples = getattr(given, "samples", given)
    if isinstance(samples, Mapping):
        if variable is None:
            raise ModelError("a PassageTime is compared with times, not with values of variables")
        known("variable", variable, samples, "the samples")
        samples = samples[variable]
        if hasattr(given, "alive"):
            if len(given.times) > 1:
                raise ModelError(
                    f"the samples are of {len(given.times)} times; pick the survivors at one, as "
                    f"in runs.samples[{variable!r}][runs.alive[:, -1], -1]"
                )
            samples = samples[given.alive]
    values = float_array("samples", samples.compressed() if np.ma.isMA(samples) else samples)
    if values.size not in values.shape:
        raise ModelError(f"samples must hold one value for each run, not have shape {values.shape}")
    if values.size < _FEWEST:
        raise ModelError(f"a test needs {_FEWEST} samples or more, not {values.size}")
    if error > 0.1 / math.sqrt(values.size):
        raise AccuracyError(
            f"the exact result's error, {error:.2g}, would show in {values.size} samples; lower tol"
        )
    return np.sort(values, axis=None)


def _compare_times(exact: PassageTime, times: Floats) -> Comparison:
    size, chance = len(times), exact.probability
    atom = min(float(exact.cdf(0.0)), chance)  # what starts at the target; the rest is continuous
    instant = int(np.count_nonzero(times <= 0)) if atom else 0
    arrived = times[instant : np.count_nonzero(times < np.inf)]
    count, method = len(arrived), "Kolmogorov-Smirnov"
    gaps = float(np.mean(times < 0)), instant / size - atom, (instant + count) / size - chance
    distance = max(_gap(lambda t: exact.cdf(t) - instant / size, arrived, size), *map(abs, gaps))
    if times[0] < 0 or atom == 1 or chance == 0:
        pvalue = float(distance == 0)
    elif chance == 1 and not atom:
        pvalue = stats.kstwo.sf(distance, size) if count == size else 0.0
    else:
        # How many arrive at once, how many of the others arrive, and when those do, are independent
        # tests: Sidak's rule joins them.
        method, tests, later = method + " and binomial", [], chance - atom
        if atom:
            tests.append(stats.binomtest(instant, size, atom).pvalue)
        # An outcome that was certain is no test, and would only weaken the others.
        if not atom or abs(count - (size - instant) * later / (1 - atom)) > 1e-6:
            tests.append(stats.binomtest(count, size - instant, later / (1 - atom)).pvalue)
        if count and later:
            gap = _gap(lambda t: (exact.cdf(t) - atom) / later, arrived, count)
            tests.append(stats.kstwo.sf(gap, count))
        least = min(tests)
        pvalue = least * sum((1 - least) ** k for k in range(len(tests)))
    # Evenly spaced ranks, and more of them in the tail, which a log axis spreads out.
    left = np.r_[np.linspace(1, count, 40), np.geomspace(1, count, 40)] if count else []
    ranks = np.unique(count - np.rint(left).astype(np.int64))
    curves = arrived[ranks], exact.sf(arrived[ranks]), 1 - (instant + ranks) / size
    return Comparison(float(pvalue), float(distance), method, size, ("time", "survival"), curves)


def _gap(cdf: Callable[[Floats], Floats], times: Floats, size: int) -> float:
    """The Kolmogorov distance of sorted times, of ``size`` in all, from a continuous cdf.

    The cdf is dear, but monotone: it is evaluated only between ranks that may hide a larger gap.
    """
    ranks = np.unique(np.linspace(0, len(times) - 1, min(len(times), 1000)).astype(np.int64))
    values = cdf(times[ranks])
    while True:
        gap = float(np.maximum((ranks + 1) / size - values, values - ranks / size).max(initial=0))
        hidden = np.maximum(ranks[1:] / size - values[:-1], values[1:] - (ranks[:-1] + 1) / size)
        split = np.flatnonzero((hidden > gap) & (np.diff(ranks) > 1)) + 1
        if not len(split):
            return gap
        middles = (ranks[split - 1] + ranks[split]) // 2
        values = np.insert(values, split, cdf(times[middles]))
        ranks = np.insert(ranks, split, middles)


def _compare_counts(exact: Distribution, variable: str, values: Floats) -> Comparison:
    for bad in values[np.isinf(values) | (values != np.floor(values))][:1]:
        raise ModelError(f"samples of {variable} must be whole numbers, not {bad}")
    size, law = len(values), exact.marginal(variable)
    law = law / law.sum()
    cdf = np.cumsum(law)
    below = np.searchsorted(values, np.arange(len(law) + 1))  # samples below each value
    distance = float(np.abs(below / size - np.r_[0, cdf]).max())
    impossible = size - int(np.diff(below)[law > 0].sum())

    starts = _cells(size * cdf)
    expected = size * np.add.reduceat(law, starts)
    observed = np.diff([0, *below[starts[1:]], size])
    if len(starts) > 1:
        pvalue = stats.chi2.sf(np.sum((observed - expected) ** 2 / expected), len(starts) - 1)
    elif impossible or law.max() == 1:
        pvalue = 1.0
    else:
        raise ModelError(
            f"{size} samples are too few to test {variable}: they must fill two cells with "
            f"{_FEWEST} expected in each, and one value has probability {law.max():.6g}"
        )
    if impossible:  # such values have, all together, at most the result's error as probability
        chance = exact.error / exact.mass if values[0] >= 0 else 0.0
        pvalue = min(pvalue, stats.binom.sf(impossible - 1, size, chance))

    # Each cell is drawn at its likeliest value, scaled by how much of its share it was given.
    peaks = np.array([a + law[a:b].argmax() for a, b in pairwise([*starts, len(law)])])
    curves = peaks, law[peaks], law[peaks] * observed / expected
    method = f"chi-square on {len(starts)} cells" + f", {impossible} impossible" * (impossible > 0)
    return Comparison(float(pvalue), distance, method, size, (variable, "probability"), curves)


def _cells(expected: Floats) -> list[int]:
    """The first value of each cell, from the cumulative expected counts.

    Cells in the bulk are large, for power against a small shift. They halve towards each tail,
    for power against rare faults.
    """
    size, starts, done = expected[-1], [0], 0.0
    while True:
        wanted = max(min(done, (size - done) / 2, size**0.7), _FEWEST)
        last = int(np.searchsorted(expected, done + wanted * (1 - 1e-9)))
        if last >= len(expected) or size - expected[last] < _FEWEST * (1 - 1e-9):
            return starts
        starts.append(last + 1)
        done = expected[last]
