"""A pool of monomers and its polymers, over time."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from mesolve._results import plots
from mesolve._results.distribution import Distribution
from mesolve._results.result import Accuracy, Result
from mesolve._support.arrays import Floats
from mesolve._support.checks import non_negative, whole
from mesolve._support.errors import ModelError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_RESOLVED = 20  # a count this many times its error gives a mean length worth drawing

Curves = tuple[Floats, Floats, Floats]  # count, mass and free


class Kinetics(Result):
    """Expected numbers at each site over time: one site in assembly, two in a reorganization.

    Site 0 nucleates before the switch and site 1 after it: the paper's sites 1 and 2.

    Attributes
    ----------
    times : ndarray
        In the order asked for.
    time : float or None
        The reorganization time; None for assembly.

    Examples
    --------
    >>> polymer = ms.Polymer(growth=1, hydrolysis=1.1)
    >>> pool = ms.Pool.tuned(polymer, total=400_000, polymerized=0.75)
    >>> kinetics = ms.reorganize(pool, exchange=0.1, times=[0, 1000])
    >>> round(kinetics.time, 2), kinetics.mass.round(-2).tolist()
    (548.59, [[300000.0, 0.0], [78700.0, 220500.0]])
    """

    def __init__(
        self,
        times: Floats,
        curves: Curves | Callable[[], Curves],
        time: float | None,
        accuracy: Accuracy,
        distribution: Callable[[float, int], Distribution],
    ) -> None:
        self.times, self.time = times, time
        self._curves = curves
        self._accuracy, self._distribution = accuracy, distribution

    def _computed(self) -> Curves:
        if callable(self._curves):
            self._curves = self._curves()
        return self._curves

    @property
    def count(self) -> Floats:
        """The polymers, of shape (times, sites)."""
        return self._computed()[0]

    @property
    def mass(self) -> Floats:
        """The monomers in polymers, of shape (times, sites)."""
        return self._computed()[1]

    @property
    def free(self) -> Floats:
        """The free monomers, of shape (times, sites)."""
        return self._computed()[2]

    @property
    def error(self) -> float:
        """An estimate, at most ``tol``, of the error from stepping and truncation together.

        It covers the relative error of ``time``, and the error of each of ``free``, ``count``
        and ``mass`` relative to the largest value that it takes from time 0 on. Where
        those are computed only when first read, it is ``tol`` itself.
        """
        return super().error

    def distribution(self, time: float, site: int = 0) -> Distribution:
        """The distribution of length and cap among a site's polymers, at any time.

        It is computed when asked for, to the same ``tol``, and costs far more than the curves.

        Examples
        --------
        >>> pool = ms.Pool(total=800, binding=0.01, nucleation=0.014, unbinding=2)
        >>> round(ms.assemble(pool, [1]).distribution(1000).mean("length"), 4)
        2.5
        """
        sites = 1 if self.time is None else 2
        if whole("site", site) >= sites:
            raise ModelError(f"site must be {'0' if sites == 1 else '0 or 1'}, not {site}")
        return self._distribution(non_negative("time", time), int(site))

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the mass and free monomers of each site, and site 0's count and mean length inset.

        Examples
        --------
        >>> pool = ms.Pool(total=800, binding=0.01, nucleation=0.014, unbinding=2)
        >>> [inset.get_title() for inset in ms.reorganize(pool).plot().child_axes]
        ['polymers at site 0', 'their mean length']
        """
        ax = plots.axes(ax)
        order = np.argsort(self.times)
        times, count, mass = self.times[order], self.count[order, 0], self.mass[order, 0]
        marker = "o" if len(times) <= 20 else ""
        for site in range(self.mass.shape[1]):
            where = "" if self.time is None else f", site {site}"
            for values, name, line in ((self.mass, "in polymers", "-"), (self.free, "free", "--")):
                style = f"C{site}{line}{marker}"
                ax.plot(times, values[order, site], style, markersize=3, label=name + where)
        # The curves keep to the lower part, under the insets.
        top = max(self.mass.max(), self.free.max())
        ax.set(xlabel="time", ylabel="monomers", ylim=(0, 1.75 * top))
        if self.time is not None and times[0] <= self.time <= times[-1]:
            ax.axvline(self.time, ymax=0.57, color="gray", linestyle=":", label="reorganized")
        ax.legend(loc="upper right", fontsize="x-small", frameon=False)

        resolved = count > _RESOLVED * self.error * self.count.max()
        count = np.where(resolved, count, np.nan)
        insets = {
            "polymers" + ("" if self.time is None else " at site 0"): count,
            "their mean length": mass / count,
        }
        for left, (title, values) in zip((0.1, 0.45), insets.items(), strict=True):
            inset = ax.inset_axes((left, 0.68, 0.25, 0.25))
            inset.plot(times, values, f"C0-{marker}", markersize=3)
            inset.set_title(title, fontsize="x-small", pad=3)
            if values is count and self.time is not None and resolved.any():
                inset.set_yscale("log")  # most are gone long before their mass is
            inset.tick_params(which="both", labelsize="xx-small")
        return ax

    def __repr__(self) -> str:
        if self.time is not None:
            return self._repr(f"reorganization time {self.time:.6g}")
        last = self.times.argmax()
        share = self.mass[last, 0] / (self.mass[last, 0] + self.free[last, 0])
        return self._repr(
            f"{self.count[last, 0]:.6g} polymers hold {share:.2%} at time {self.times[last]:g}"
        )
