"""The pictures that results draw. matplotlib is loaded by the first of them."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING

import numpy as np

from mesolve._support.arrays import Floats, Ints

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DEPTH = 1e-10  # the range of a log axis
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


def marginal(ax: "Axes | None", name: str, probabilities: Floats) -> "Axes":
    ax = axes(ax)
    values = np.flatnonzero(probabilities > _DEPTH * probabilities.max())
    if len(values) > 10 * _PIXELS:
        # Evenly and geometrically spaced points keep the curve on either kind of x axis.
        spread = [space(1, len(values), 5 * _PIXELS) for space in (np.linspace, np.geomspace)]
        values = values[np.unique(np.rint(spread).astype(np.int64)) - 1]
    ax.plot(values, probabilities[values], marker="o" if len(values) <= 60 else "", markersize=3)
    ax.set(xlabel=name, ylabel="probability", yscale="log" if len(values) else "linear")
    return ax


def joint(
    ax: "Axes | None", names: tuple[str, str], across: Ints, up: Ints, probabilities: Floats
) -> "Axes":
    from matplotlib.colors import LogNorm

    ax = axes(ax)
    ax.set(xlabel=names[0], ylabel=names[1])
    shown = probabilities > _DEPTH * probabilities.max(initial=0)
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


def bands(ax: "Axes | None", times: Floats, curves: Mapping[str, Iterable[Floats]]) -> "Axes":
    ax = axes(ax)
    order = np.argsort(times)
    for name, (mean, std) in curves.items():
        marker = "o" if len(times) <= 20 else ""
        (line,) = ax.plot(times[order], mean[order], marker=marker, markersize=3, label=name)
        low, high = (mean - std)[order], (mean + std)[order]
        ax.fill_between(times[order], low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    ax.set(xlabel="time", ylabel="mean and standard deviation over survivors")
    ax.legend()
    return ax
