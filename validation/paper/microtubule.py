"""The paper's two-site experiment with the rates of a real microtubule."""

import math

import numpy as np
from scipy.optimize import brentq

import mesolve as ms
from validation.paper import study as s

ACTIVE = ms.Polymer(growth=89, unbinding=44, hydrolysis=45.5)
SHRINKAGE = 733
MICROMETRE = 1625  # dimers: 13 protofilaments, with one every 8 nm
UNITS = {"1 minute": 60, "1 hour": 3600, "1 day": 86400, "1 month": 2.63e6, "1 year": 3.156e7}
TITLE = "At the scale of a real microtubule"


def _polymer(kind: str, length: float) -> ms.Polymer:
    """The one with this mean length. Both kinds grow at the same rate."""
    if kind == "equilibrium":
        return ms.Polymer(growth=89, unbinding=89 * s.with_length(kind, length).unbinding)

    def excess(hydrolysis: float) -> float:
        return ms.steady_state(ACTIVE.replace(hydrolysis=hydrolysis)).mean("length") - length

    return ACTIVE.replace(hydrolysis=brentq(excess, 45.001, 500))


def _time(polymer: ms.Polymer, exchange: float) -> float:
    pool = ms.Pool.tuned(polymer, total=s.MANY, polymerized=0.75)
    return ms.reorganize(pool, exchange, times=[0], tol=1e-4).time


def real_scale(study: s.Study) -> None:
    figure, (left, right) = s.panels(2, sharey=True)
    figure.set_size_inches(8.4, 3.9)
    length = ms.steady_state(ACTIVE).mean("length")
    polymers = {kind: _polymer(kind, length) for kind in s.COLOURS}
    exchanges = np.geomspace(1e-4, 100, study.pick(25, 2))
    micrometres = np.geomspace(0.1, 30, study.pick(16, 2))
    for kind, colour in s.COLOURS.items():
        times = [_time(polymers[kind], exchange) for exchange in exchanges]
        left.plot(exchanges, times, color=colour, label=kind)
        times = [_time(_polymer(kind, MICROMETRE * n), 1) for n in micrometres]
        right.plot(micrometres, times, color=colour)
    chosen = study.pick([0.1, 1, 10, 100], [1])
    shrinking = {rate: _time(ACTIVE.replace(shrinkage=SHRINKAGE), rate) for rate in chosen}
    label = f"active, and shrinking at {SHRINKAGE} dimers/s after a catastrophe"
    left.plot(chosen, list(shrinking.values()), "o", color=s.ORANGE, mfc="white", label=label)
    left.set(xscale="log", yscale="log", ylabel="time to reorganize (s)")
    left.set(xlabel="exchange of free dimers between the sites (1/s)")
    left.set(title=f"mean length {length / MICROMETRE:.0f} µm")
    right.set(xscale="log", xlabel="mean length (µm)", title="exchange 1/s")
    right.xaxis.set_major_formatter("{x:g}")
    right.secondary_yaxis("right").set_yticks(list(UNITS.values()), list(UNITS), minor=False)
    right.child_axes[0].minorticks_off()
    for ax in (left, right):
        for seconds in UNITS.values():
            ax.axhline(seconds, color="0.9", linewidth=0.8, zorder=0)
    s.legend(figure, 3)
    study.save(figure, study.docs / "reorganization.png")

    rows = []
    for exchange in (math.inf, 1, 1e-2, 1e-4):
        slow, fast = (
            study.check(f"real-scale {kind} time at exchange {exchange:g}", _time(one, exchange))
            for kind, one in polymers.items()
        )
        rows.append(f"| {exchange:g} | {slow:.3g} | {fast:.3g} | {slow / fast:,.0f} |")
    table = "\n".join(rows).replace("inf", "infinite")
    shrunk = study.check("real-scale time with shrinkage", shrinking[1])
    lifetime = ms.first_passage(ACTIVE)
    median = study.check("real-scale median lifetime", lifetime.median())
    hazard = study.check("real-scale hazard at 60 s", lifetime.pdf(60) / lifetime.sf(60))
    study.sections[TITLE] = f"""![{TITLE}](../docs/reorganization.png)

        Both polymers grow at 89 dimers a second, and have a mean length of {length:,.0f} dimers,
        which is {length / MICROMETRE:.1f} µm. The active one unbinds at 44/s and hydrolyses at
        45.5/s. The equilibrium one only unbinds, at {polymers["equilibrium"].unbinding:.4f}/s.
        Growth, unbinding and shrinkage are commonly quoted rates for a plus end in 10 µM tubulin,
        and we chose hydrolysis to give the length. The pool is 75% polymerized, and the times are
        those of the limit of many polymers.

        | Exchange (1/s) | Equilibrium (s) | Active (s) | Ratio |\n|---|---|---|---|\n{table}

        Shrinking at {SHRINKAGE}/s, in place of vanishing at once, makes the active time at
        exchange 1/s {shrunk:,.0f} s. At slower exchange than is drawn, it also makes the old site
        [oscillate](../docs/pools.md#when-a-pool-oscillates).

        The active polymer's mean lifetime is {lifetime.mean():.0f} s, but its median lifetime is
        {median:.2f} s, because most nuclei lose their cap at once. So 1 / mean is not the
        catastrophe frequency that a microscope sees: a polymer that has lived for a minute has
        catastrophes at {hazard:.4f}/s."""
