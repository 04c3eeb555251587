"""What the figures share: the protocol, the style, and the record of what they find."""

import io
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

import mesolve as ms

TOTAL = 400_000
MANY = 1e18  # monomers. The deterministic time is the same for any total, and this one has no few.
# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, PURPLE = "#0072B2", "#D55E00", "#009E73", "#CC79A7"
COLOURS = {"equilibrium": BLUE, "active": ORANGE}
MEAN_LENGTH, LENGTH = "mean length (monomers)", "length (monomers)"
LIFETIME, REORGANIZATION = "mean lifetime (1 / growth)", "reorganization time (1 / growth)"
HOLDS, DIFFERS = "What holds", "What differs"
LIMITED = "What holds only asymptotically, or in its own regime"
UNEXPLAINED = DIFFERS, "unexplained"


class Claim(NamedTuple):
    name: str
    paper: str
    ours: str
    test: str
    why: str
    verdict: str


@dataclass
class Study:
    quick: bool
    folder: Path
    docs: Path
    claims: list[Claim] = field(default_factory=list)
    sections: dict[str, str] = field(default_factory=dict)
    checked: dict[str, float] = field(default_factory=dict)

    def pick(self, full, quick):
        return quick if self.quick else full

    @property
    def total(self) -> int:
        return self.pick(TOTAL, 4000)

    def pool(self, polymer: ms.Polymer, polymerized: float = 0.75) -> ms.Pool:
        return ms.Pool.tuned(polymer, total=self.total, polymerized=polymerized)

    def check(self, name: str, value: float) -> float:
        """Note an exact value, which both forms of the run must give as recorded."""
        self.checked[name] = float(value)
        return float(value)

    def claim(
        self, name: str, paper: str, ours: str, test: str, agrees: bool, otherwise=UNEXPLAINED
    ) -> None:
        """``otherwise`` is the verdict if the test fails, and the reason for it."""
        verdict, why = (HOLDS, "") if agrees else otherwise
        self.claims.append(Claim(name, paper, ours, test, why, verdict))

    def exponent(
        self, name: str, paper: float, ours: float, where: str, otherwise=UNEXPLAINED
    ) -> None:
        agrees = abs(self.check(name, ours) - paper) < 0.05
        self.claim(name, f"{paper:g}", f"{ours:.3f} {where}", "within 0.05", agrees, otherwise)

    def show(self, title: str, name: str, figure: Figure, text: str) -> None:
        """Give a picture a section of the report."""
        self.save(figure, self.folder / "figures" / f"{name}.png")
        self.sections[title] = f"![{title}](figures/{name}.png)\n\n{text}"

    @staticmethod
    def save(figure: Figure, path: Path) -> None:
        """In few colours, to keep it small."""
        for ax in figure.axes:
            ax.tick_params(which="minor", labelbottom=False, labelleft=False)
        buffer = io.BytesIO()
        figure.savefig(buffer, dpi=100)
        picture = Image.open(buffer).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
        picture.save(path, optimize=True)


def panels(columns: int = 1, rows: int = 1, **options) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(2 + 4.2 * columns, 1.6 + 3.2 * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False, **options).flat)


def legend(figure: Figure, columns: int = 2) -> None:
    """One legend under the panels, where it covers no data."""
    entries = {}
    for ax in figure.axes:
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    place = {"loc": "outside lower center", "ncols": columns, "frameon": False, "fontsize": "small"}
    groups = list(dict.fromkeys(label.split(":")[0] for label in entries))
    labels = sorted(entries, key=lambda label: groups.index(label.split(":")[0]))
    figure.legend([entries[label] for label in labels], labels, **place)


def exact(ax: Axes, x, y, colour: str, name: str) -> None:
    ax.plot(x, y, color=colour, linewidth=1.6, label=f"{name}: master equation")


def dashed(ax: Axes, x, y, colour: str, label: str, style: str = "--") -> None:
    ax.plot(x, y, style, color=colour, linewidth=1.1, label=label)


def sampled(ax: Axes, x, y, dy, colour: str, name: str, dx=None) -> None:
    marks = {"fmt": "o", "markersize": 5, "markerfacecolor": "white", "capsize": 2, "zorder": 3}
    ax.errorbar(x, y, dy, dx, color=colour, label=f"{name}: Gillespie", **marks)


def sampled_lifetimes(ax: Axes, averages: list, colour: str, name: str) -> None:
    x, dx, y, dy = np.transpose(
        [[f(q) for q in ("length", "lifetime") for f in (a.mean, a.stderr)] for a in averages]
    )
    sampled(ax, x, y, dy, colour, name, dx)


def with_length(kind: str, length: float) -> ms.Polymer:
    """The paper's polymer with this exact mean length, which is a quadratic in 1 / drift."""
    if kind == "equilibrium":
        return ms.Polymer(growth=1, unbinding=1 + 1 / (length - 1.5))
    return ms.Polymer(growth=1, hydrolysis=1 + 1 / (math.sqrt(length - 0.4375) - 1.25))


def means(polymer, **options) -> tuple[float, float]:
    """The exact mean length and mean lifetime."""
    steady, lifetime = ms.steady_state(polymer, **options), ms.first_passage(polymer, **options)
    return steady.mean("length"), lifetime.mean()


def slope(x, y) -> float:
    """Of the least-squares line on logarithmic axes."""
    return float(np.polyfit(np.log(x), np.log(y), 1)[0])
