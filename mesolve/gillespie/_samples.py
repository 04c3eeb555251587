"""The results of independent runs."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from mesolve._results import plots
from mesolve._support.arrays import Bools, Floats, Ints
from mesolve._support.checks import known

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False)
class _Runs:
    seed: int
    events: int

    def _repr(self, runs: int, summary: str) -> str:
        cost = f"{self.events:.3g} events, seed {self.seed}"
        return f"<{type(self).__name__}: {runs} run{'s' * (runs > 1)}, {summary}; {cost}>"


@dataclass(frozen=True, eq=False, repr=False)
class PassageSamples(_Runs):
    """Sampled lifetimes or first-passage times.

    Attributes
    ----------
    samples : ndarray
        A time for each run; inf if it ended first, or got stuck.
    final : dict of ndarray
        For each variable, its value on arrival in each run that arrived, in the order of the runs.
    seed, events : int

    Examples
    --------
    >>> polymer = ms.Polymer(growth=1, hydrolysis=2)
    >>> lifetimes = ms.gillespie.first_passage(polymer, runs=10_000, seed=1)
    >>> abs(lifetimes.time - 2) < 3 * lifetimes.stderr
    True
    """

    samples: Floats
    _last: dict[str, list[Ints]] = field(default_factory=dict, kw_only=True)  # in batches

    @cached_property
    def final(self) -> dict[str, Ints]:
        arrived = self.samples < np.inf
        return {name: np.concatenate(batches)[arrived] for name, batches in self._last.items()}

    @property
    def time(self) -> float:
        """The mean of the samples."""
        return float(self.samples.mean())

    @property
    def stderr(self) -> float:
        """The standard error of ``time``; inf if that is, or if there is one run."""
        if len(self.samples) < 2 or math.isinf(self.time):
            return math.inf
        return float(self.samples.std(ddof=1) / math.sqrt(len(self.samples)))

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the fraction of runs that have not yet arrived."""
        times = np.r_[0, np.sort(self.samples[np.isfinite(self.samples)])]
        ax = plots.axes(ax)
        ax.step(times, 1 - np.arange(len(times)) / len(self.samples), where="post")
        ax.set(xlabel="time", ylabel="survival", yscale="log")
        return ax

    def __repr__(self) -> str:
        never = np.count_nonzero(np.isinf(self.samples))
        summary = f"{never} never arrive" if never else f"mean {self.time:.6g} +- {self.stderr:.2g}"
        return self._repr(len(self.samples), summary)


@dataclass(frozen=True, eq=False, repr=False)
class EvolutionSamples(_Runs):
    """Sampled states over time.

    Attributes
    ----------
    times : ndarray
    samples : dict of ndarray
        For each variable, its values, of shape (runs, times). A run that has ended keeps the
        state in which it did; one that had ended before the ``start`` has -1.
    alive : ndarray
        Of the same shape: whether the run has not ended.
    seed, events : int

    Examples
    --------
    >>> runs = ms.gillespie.evolve(ms.Polymer(growth=1, hydrolysis=1.1), [0, 10], runs=100)
    >>> runs.samples["length"].shape, bool(runs.alive[:, 0].all())
    ((100, 2), True)
    """

    times: Floats
    samples: dict[str, Ints]
    alive: Bools

    def plot(self, ax: "Axes | None" = None, variable: str | None = None) -> "Axes":
        """Draw the mean and standard deviation over survivors; by default of each variable."""
        survival = self.alive.mean(axis=0)
        shown, curves = survival >= plots.RARE, {}
        for name in self.samples if variable is None else [variable]:
            known("variable", name, self.samples)
            values, alive = self.samples[name][:, shown], self.alive[:, shown]
            curves[name] = values.mean(axis=0, where=alive), values.std(axis=0, where=alive)
        return plots.bands(ax, self.times, survival, curves)

    def __repr__(self) -> str:
        last = self.times.argmax()
        alive = f"{self.alive[:, last].sum()} alive at time {self.times[last]:g}"
        return self._repr(len(self.alive), alive)


@dataclass(frozen=True, eq=False, repr=False)
class ReorganizationSamples(PassageSamples):
    """Sampled reorganization times, and the mean amounts at each site after the switch.

    Attributes
    ----------
    samples : ndarray
        For each run, when site 1 first holds half of the steady polymerized amount.
    times : ndarray
        Those asked for. By default they reach three times ``time``, and the runs are then repeated
        that far, on this machine, when an amount is first read.
    seed, events : int

    Examples
    --------
    >>> pool = ms.Pool.tuned(ms.Polymer(growth=1, hydrolysis=2), total=1000, polymerized=0.75)
    >>> runs = ms.gillespie.reorganize(pool, runs=10, times=[0, 100], seed=1)
    >>> runs.count[0, 1], runs.count[1, 0]
    (np.float64(0.0), np.float64(0.0))
    """

    times: Floats
    _curves: Floats | Callable[[], Floats]

    @cached_property
    def _amounts(self) -> Floats:
        return self._curves() if callable(self._curves) else self._curves

    @property
    def free(self) -> Floats:
        """The mean number of free monomers, of shape (times, sites)."""
        return self._amounts[:, 0]

    @property
    def count(self) -> Floats:
        """The mean number of polymers, of shape (times, sites)."""
        return self._amounts[:, 1]

    @property
    def mass(self) -> Floats:
        """The mean number of monomers in polymers, of shape (times, sites)."""
        return self._amounts[:, 2]

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the mass at each site, and mark the mean reorganization time."""
        ax, order = plots.axes(ax), np.argsort(self.times)
        ax.plot(self.times[order], self.mass[order], label=["site 0", "site 1"])
        if math.isfinite(self.time):
            ax.axvline(self.time, color="gray", linestyle=":", label="reorganization time")
        ax.set(xlabel="time", ylabel="monomers in polymers")
        ax.legend()
        return ax
