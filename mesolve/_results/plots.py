"""The pictures that results draw. matplotlib is loaded by the first of them."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from mesolve._support.arrays import Floats, Ints

if TYPE_CHECKING:
    from matplotlib.axes import Axes

RARE = 1e-3  # of the probability is left out of a picture; so are survivors rarer than this
_PIXELS = 400


def axes(ax: "Axes | None") -> "Axes":
    """The axes given, or those of a new figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def scale(values: Floats) -> str:
    """A log axis for positive values that span decades."""
    finite = values[np.isfinite(values)]
    return "log" if len(finite) and 0 < 100 * finite.min() <= finite.max() else "linear"


def _floor(probabilities: Floats) -> float:
    """The probability of the least likely state that is needed to hold all but `RARE`."""
    rising = np.sort(probabilities[probabilities > 0])
    sums = rising.cumsum()
    return float(rising[np.searchsorted(sums, RARE * sums[-1])]) if len(rising) else np.inf


def marginal(ax: "Axes | None", name: str, probabilities: Floats) -> "Axes":
    ax, floor = axes(ax), _floor(probabilities)
    values, likely = np.flatnonzero(probabilities > 0), np.flatnonzero(probabilities >= floor)
    if len(values):  # one more on either side shows how it falls
        first, last = np.searchsorted(values, likely[[0, -1]])
        values = values[max(first - 1, 0) : last + 2]
    if len(values) > 10 * _PIXELS:
        # Evenly and geometrically spaced points keep the curve on either kind of x axis.
        spread = [space(1, len(values), 5 * _PIXELS) for space in (np.linspace, np.geomspace)]
        values = values[np.unique(np.rint(spread).astype(np.int64)) - 1]
    ax.plot(values, probabilities[values], marker="o" if len(values) <= 60 else "", markersize=3)
    ax.set(xlabel=name, ylabel="probability", yscale="log" if len(values) else "linear")
    if np.any(probabilities[values] < RARE * floor):  # a deep valley would flatten the peaks
        ax.set_ylim(RARE * floor, 2 * probabilities.max())
    return ax


def joint(
    ax: "Axes | None", names: tuple[str, str], across: Ints, up: Ints, probabilities: Floats
) -> "Axes":
    from matplotlib.colors import LogNorm

    ax = axes(ax)
    ax.set(xlabel=names[0], ylabel=names[1])
    shown = probabilities >= _floor(probabilities)
    if not shown.any():
        return ax
    edges, area = [], 1
    for values in (across[shown], up[shown]):
        width = int(np.ptp(values)) // _PIXELS + 1
        edges.append(np.arange(values.min(), values.max() + width + 1, width) - 0.5)
        area *= width
    cells = np.histogram2d(across[shown], up[shown], edges, weights=probabilities[shown])[0] / area
    cells = np.ma.masked_equal(cells.T, 0)
    mesh = ax.pcolormesh(edges[0], edges[1], cells, norm=LogNorm(), rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label="probability")
    return ax


def bands(
    ax: "Axes | None", times: Floats, survival: Floats, curves: Mapping[str, Iterable[Floats]]
) -> "Axes":
    """``curves`` has a mean and a deviation for each time at which ``survival >= RARE``."""
    ax, shown = axes(ax), times[survival >= RARE]
    order = np.argsort(shown)
    style: dict[str, Any] = {"marker": "o" if len(times) <= 20 else "", "markersize": 3}
    for name, (mean, std) in curves.items():
        (line,) = ax.plot(shown[order], mean[order], label=name, **style)
        low, high, color = (mean - std)[order], (mean + std)[order], line.get_color()
        ax.fill_between(shown[order], low, high, color=color, alpha=0.2, linewidth=0)
    ax.set(xlabel="time", ylabel="mean and standard deviation")
    lines = ax.get_legend_handles_labels()[0]
    if survival.min() < 1 - RARE:
        ax.set_ylabel("mean and standard deviation over survivors")
        right, order = ax.twinx(), np.argsort(times)
        lines += right.plot(times[order], survival[order], "k--", label="survival", **style)
        if survival.min() < 10 * RARE and len(shown):
            right.set_ylim(RARE / 2, 1.2)
            right.set(ylabel="survival", yscale="log")
        else:
            right.set(ylabel="survival", ylim=(0, 1.02))
    ax.legend(handles=lines, loc="upper center")
    return ax
