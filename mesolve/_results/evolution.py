"""The distribution of the state over time."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, overload

import numpy as np

from mesolve._results import plots
from mesolve._results.distribution import Distribution
from mesolve._results.result import Accuracy, Result
from mesolve._support.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Evolution(Result, Sequence[Distribution]):
    """A `Distribution` for each time, in the order asked for. ``error`` is their largest.

    Attributes
    ----------
    times : ndarray

    Examples
    --------
    >>> evolution = ms.evolve(ms.Polymer(growth=0, unbinding=1, nucleus=1), [0, 1])
    >>> evolution.survival.round(6), evolution[-1].mean("length")
    (array([1.      , 0.367879]), 1.0)
    """

    def __init__(self, times: Floats, distributions: Sequence[Distribution]) -> None:
        self.times, self._distributions = times, tuple(distributions)
        self._accuracy = Accuracy(
            " and ".join(dict.fromkeys(d.method for d in distributions)),
            max(d.error for d in distributions),
            all(d.certified for d in distributions),
        )

    @overload
    def __getitem__(self, index: int) -> Distribution: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Distribution]: ...
    def __getitem__(self, index: int | slice) -> Distribution | Sequence[Distribution]:
        return self._distributions[index]

    def __len__(self) -> int:
        return len(self._distributions)

    @property
    def variables(self) -> tuple[str, ...]:
        """The model's variables."""
        return self[0].variables

    @property
    def certified(self) -> bool:
        """Whether each of the distributions is."""
        return all(distribution.certified for distribution in self)

    @property
    def survival(self) -> Floats:
        """The probability of not having ended, at each time."""
        return np.array([distribution.mass for distribution in self])

    def mean(self, quantity: str) -> Floats:
        """The mean of a quantity over survivors, at each time."""
        return np.array([distribution.mean(quantity) for distribution in self])

    def std(self, quantity: str) -> Floats:
        """The standard deviation of a quantity over survivors, at each time."""
        return np.array([distribution.std(quantity) for distribution in self])

    def plot(self, ax: "Axes | None" = None, variable: str | None = None) -> "Axes":
        """Draw the mean and standard deviation over time; by default of each variable.

        If the process ends, a second axis shows the survival, and the moments stop where it falls
        below 0.001.

        Examples
        --------
        >>> ms.evolve(ms.Polymer(growth=1, hydrolysis=1.1), [0, 5, 10]).plot().get_xlabel()
        'time'
        """
        names = self.variables if variable is None else (variable,)
        shown = [distribution for distribution in self if distribution.mass >= plots.RARE]
        moments = {
            n: np.array([[d.mean(n) for d in shown], [d.std(n) for d in shown]]) for n in names
        }
        return plots.bands(ax, self.times, self.survival, moments)

    def _moments(self, quantity: str, moment: str) -> list[float | None]:
        """The "mean" or "std" at each time, or None where there are no survivors."""
        return [getattr(d, moment)(quantity) if d._has_survivors else None for d in self]

    def __repr__(self) -> str:
        first, last = self.times.min(), self.times.max()
        span = (
            f"{len(self)} times from {first:g} to {last:g}" if len(self) > 1 else f"time {last:g}"
        )
        return self._repr(f"{span}, survival {self.survival.min():.6g}")
