"""A data set under its fit."""

import math
from typing import TYPE_CHECKING

import numpy as np

from mesolve._fitting.data import Counts, DataSet, Lifetimes, described
from mesolve._support.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BINS = 60  # at most


def draw(
    ax: "Axes", data: DataSet, variable: str | None, curve: tuple[Floats, Floats], label: str | None
) -> None:
    """A fit with a ``label`` is drawn over grey data. Without, both have the colour of the set."""
    name = f"Kaplan-Meier, {described(data)}" if label and not variable else described(data)
    colour = "0.4" if label else f"C{len(ax.get_legend_handles_labels()[1])}"
    # Several fits to the same data can share the axes.
    if not label or name not in ax.get_legend_handles_labels()[1]:
        if isinstance(data, Counts):
            counts = data.counts[str(variable)]
            width = int(np.ptp(counts)) // min(_BINS, 2 * math.isqrt(len(counts)) + 10) + 1
            edges = np.arange(counts.min(), counts.max() + width + 1, width) - 0.5
            heights = np.histogram(counts, edges, density=True)[0]
            ax.stairs(heights, edges, fill=True, color=colour, alpha=0.3, label=name)
        else:
            times, survival = kaplan_meier(data)
            steps = np.r_[data.entered.min(), times], np.r_[1, survival]
            ax.step(*steps, where="post", color=colour, linewidth=1, label=name)
            cut = np.isin(times, data.times[data.censored])
            ax.plot(times[cut], survival[cut], "|", color=colour)
    ax.plot(*curve, label=label, color=None if label else colour)
    if variable:
        ax.set(xlabel=variable, ylabel="probability")
    else:
        ax.set(xlabel="time", ylabel="survival", ylim=(0, 1.02))


def kaplan_meier(data: Lifetimes) -> tuple[Floats, Floats]:
    """The distinct times, and the estimated survival just after each."""
    times, places = np.unique(data.times, return_inverse=True)
    ended, ages = np.bincount(places, ~data.censored), np.sort(data.entered[data.entered > 0])
    at_risk = np.cumsum(np.bincount(places)[::-1])[::-1] - (len(ages) - ages.searchsorted(times))
    return times, np.cumprod(1 - ended / at_risk.clip(1))
