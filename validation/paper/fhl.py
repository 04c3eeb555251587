"""Figs. S4 and S5: the Flyvbjerg-Holy-Leibler polymer, and where its exponent is 0.7."""

import math

import numpy as np
from scipy.optimize import brentq

import mesolve as ms
from validation.paper import study as s

# How the logarithms of (hydrolysis, random hydrolysis) move together in a sweep.
DIRECTIONS = {"both in proportion": (1, 1), "hydrolysis": (1, 0), "random hydrolysis": (0, 1)}
RATIO = s.DIFFERS, "at this ratio the slope is never below 1; the paper does not say what it swept"
CROSSOVER = s.LIMITED, "0.7 is a crossover between the slopes 1/2 and 1"
SHRINKAGES = {"S4": None, "S5": 2.0}


def _polymer(hydrolysis: float, random: float, shrinkage: float | None) -> ms.Polymer:
    return ms.Polymer(
        growth=1, hydrolysis=hydrolysis, random_hydrolysis=random, shrinkage=shrinkage
    )


def _with_length(length: float, family) -> ms.Polymer:
    def excess(log_rate: float) -> float:
        return s.means(family(math.exp(log_rate)))[0] - length

    return family(math.exp(brentq(excess, -14, 3, xtol=1e-12)))


def _figure(study: s.Study, name: str) -> None:
    shrinkage = SHRINKAGES[name]
    families = {
        "random = hydrolysis / 10": (s.ORANGE, lambda h: _polymer(h, h / 10, shrinkage)),
        "random = hydrolysis / 80": (s.PURPLE, lambda h: _polymer(h, h / 80, shrinkage)),
        "hydrolysis = growth": (s.GREEN, lambda r: _polymer(1, r, shrinkage)),
    }
    figure, (ax,) = s.panels()
    slopes = {}
    for label, (colour, family) in families.items():
        lengths, lifetimes = np.transpose(
            [s.means(_with_length(n, family)) for n in np.geomspace(4, 1000, study.pick(30, 3))]
        )
        s.exact(ax, lengths, lifetimes, colour, label)
        fitted = [s.means(_with_length(n, family)) for n in np.geomspace(10, 100, 5)]
        slopes[label] = s.slope(*np.transpose(fitted))
        pools = [study.pool(_with_length(n, family)) for n in study.pick((5, 10, 30, 100), (5,))]
        events = study.pick(5e7, 1e6)
        averages = [ms.gillespie.steady_state(pool, events=events, seed=1) for pool in pools]
        s.sampled_lifetimes(ax, averages, colour, label)
    guide = np.array([10, 1000])
    s.dashed(ax, guide, 0.5 * guide**0.7, "black", "the paper: slope 0.7, at any height")
    title = "no shrinkage" if shrinkage is None else f"shrinkage {shrinkage:g}"
    ax.set(xscale="log", yscale="log", xlabel=s.MEAN_LENGTH, ylabel=s.LIFETIME, title=title)
    s.legend(figure)
    for label, ours in slopes.items():
        claim, why = (
            f"FHL exponent, {title}, {label} ({name})",
            RATIO if "/" in label else CROSSOVER,
        )
        study.exponent(claim, 0.7, ours, "from length 10 to 100", why)
    text = """The paper gives the ratio of the two hydrolysis rates as 10, or 80 if it is per nanometre,
        but does not say what it swept. We swept both rates at each ratio, and also random hydrolysis
        alone."""
    if shrinkage:
        text = "The same, with shrinkage at twice the growth rate."
    study.show(f"Fig. {name}: the FHL polymer, {title}", name.lower(), figure, text)


def fig_s4(study: s.Study) -> None:
    _figure(study, "S4")


def fig_s5(study: s.Study) -> None:
    _figure(study, "S5")


def _local_slopes(hydrolysis: float, random: float, shrinkage: float | None) -> list[float]:
    """d log(lifetime) / d log(length), in each of the directions."""
    here, *moved = (
        np.log(s.means(_polymer(hydrolysis * h, random * r, shrinkage)))
        for h, r in ((1, 1), (1 + 1e-5, 1), (1, 1 + 1e-5))
    )
    changes = np.array(list(DIRECTIONS.values())) @ (moved - here)
    return list(changes[:, 1] / changes[:, 0])


def slope_map(study: s.Study) -> None:
    figure, axes = s.panels(3, 2, sharex=True, sharey=True)
    hydrolyses = np.linspace(0.1, 2, study.pick(58, 5))
    randoms = np.geomspace(1e-6, 0.3, study.pick(34, 5))
    for row, shrinkage in enumerate(SHRINKAGES.values()):
        slopes = np.array([[_local_slopes(h, r, shrinkage) for h in hydrolyses] for r in randoms])
        for ax, swept, values in zip(
            axes[3 * row :], DIRECTIONS, slopes.transpose(2, 0, 1), strict=False
        ):
            levels = np.arange(0.35, 1.36, 0.1)
            bands = ax.contourf(hydrolyses, randoms, values, levels, cmap="cividis", extend="both")
            ax.contour(hydrolyses, randoms, values, [0.7], colors=[s.ORANGE], linewidths=2)
            ax.plot([], [], color=s.ORANGE, linewidth=2, label="slope 0.7")
            for ratio, style in ((10, "--"), (80, ":")):
                label = f"random = hydrolysis / {ratio}"
                s.dashed(ax, hydrolyses, hydrolyses / ratio, "black", label, style)
            ax.set(yscale="log", title=f"sweeping {swept}" + f"; shrinkage {shrinkage}" * row)
            ax.set(xlabel="hydrolysis / growth", ylabel="random hydrolysis / growth")
            ax.label_outer()
    figure.colorbar(bands, ax=axes, label="d log(mean lifetime) / d log(mean length)")
    s.legend(figure, 3)
    along = {
        ratio: [_local_slopes(h, h / ratio, None)[0] for h in np.geomspace(0.01, 2, 12)]
        for ratio in (10, 80)
    }
    least = [study.check(f"least slope at ratio {r}", min(slopes)) for r, slopes in along.items()]
    rare = study.check("slope at ratio 1e4", _local_slopes(1.2, 1.2e-4, None)[0])
    text = f"""**We find 0.7 as a crossover, not as an exponent.** Along the paper's ratio of 10 the
        local slope is never below {least[0]:.2f} for hydrolysis from 0.01 to 2, and along 80 never
        below {least[1]:.2f}. Slopes near 0.7 lie between the vectorial limit of 1/2 and the random
        limit of 1: for instance, {rare:.2f} at hydrolysis 1.2 and a ratio of 10,000, or where random
        hydrolysis alone is swept at hydrolysis near growth. The paper's wider claim, that a more
        realistic polymer can scale sublinearly, holds there."""
    study.show("Where the FHL slope is 0.7", "fhl-slope", figure, text)
