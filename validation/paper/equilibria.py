"""Figs. S6 and S7, and Potts chains: equilibrium polymers of several monomer types."""

import numpy as np
from matplotlib.ticker import LogLocator

import mesolve as ms
from validation.paper import study as s

DEGENERATE = s.DIFFERS, "a double eigenvalue makes the slope 2, which is slower still"


def _favoured(length: float) -> ms.TwoSpeciesPolymer:
    """Ten free GDP monomers to each GTP one, and GDP favoured within the polymer too."""
    gtp, gdp = {"growth": 1 / 11, "unbinding": 2 / 11}, 10 / 11
    return ms.TwoSpeciesPolymer(
        **gtp, hydrolysis=1, gdp_growth=gdp, gdp_unbinding=gdp * (1 + 1 / length)
    )


def _equivalent(length: float) -> ms.TwoSpeciesPolymer:
    off = 1 + 2 / length
    return ms.TwoSpeciesPolymer(
        growth=1, unbinding=off, hydrolysis=1, gdp_growth=1, gdp_unbinding=off
    )


def _figure(study: s.Study, family, longest: float, claim: str, otherwise=s.UNEXPLAINED):
    """``family`` gives a polymer of about the mean length asked for."""
    figure, (ax,) = s.panels()
    rough = [*np.geomspace(3, longest / 2, study.pick(7, 2)), longest]
    lengths, lifetimes = np.transpose([s.means(family(n), tol=1e-5) for n in rough])
    s.exact(ax, lengths, lifetimes, s.BLUE, "two species")
    s.dashed(ax, lengths, lengths * lifetimes[0] / lengths[0], "black", "the paper: slope 1")
    averages = [
        ms.gillespie.steady_state(family(n), events=study.pick(1e8, 1e6), seed=1)
        for n in study.pick((3, 6, 12, 25, 50), (3,))
    ]
    s.sampled_lifetimes(ax, averages, s.BLUE, "two species")
    ax.set(xscale="log", yscale="log", xlabel=s.MEAN_LENGTH, ylabel=s.LIFETIME)
    for axis in (ax.xaxis, ax.yaxis):  # they span too little for a label each decade
        axis.set(major_locator=LogLocator(subs=(1, 2, 5)), major_formatter="{x:g}")
    s.legend(figure, 3)
    ours = s.slope(lengths[-2:], lifetimes[-2:])
    where = f"from length {lengths[-2]:.0f} to {lengths[-1]:.0f}"
    study.exponent(claim, 1, ours, where, otherwise)
    return figure


def fig_s6(study: s.Study) -> None:
    figure = _figure(study, _favoured, 200, "Lifetime exponent, two species, GDP favoured (S6)")
    text = """We chose growth 1/11 and gdp_growth 10/11, for the paper's ratio of 10 to 1, with
        unbinding 2/11 and hydrolysis 1, and swept gdp_unbinding. The time unit is 1 over the sum of
        the two growth rates. Both two-species figures are sampled at fixed rates, not in a pool."""
    study.show("Fig. S6: two species, one favoured", "s6", figure, text)


def fig_s7(study: s.Study) -> None:
    claim = "Lifetime exponent, two species, equivalent (S7)"
    figure = _figure(study, _equivalent, 50, claim, DEGENERATE)
    text = """We chose both growth rates and hydrolysis 1, and swept the two unbinding rates together.
        **Here the exact slope tends to 2, not 1**, and sampling agrees with it. The cap must lie in
        front of the body, so a polymer of length L has L + 1 arrangements of equal weight: the
        transfer matrix has a double eigenvalue, where the paper's argument takes the largest to be
        alone. Any difference between the species restores slope 1 at great enough lengths, and the
        paper's simulation may have had one. The departure is towards slower turnover, so its
        conclusion that equilibrium polymers cannot beat linear scaling is untouched."""
    study.show("Fig. S7: two equivalent species", "s7", figure, text)


def potts(study: s.Study) -> None:
    figure, (ax,) = s.panels()
    random = np.random.default_rng(1)
    chains = {
        "2 equivalent types in any order": (np.ones(2), np.ones((2, 2)), 1),
        "5 types, random rates": (random.uniform(0.2, 1, 5), random.uniform(0.2, 5, (5, 5)), 1),
        "bundle of 3, 2 types": (np.array([1, 0.5]), np.array([[1, 3], [2, 0.7]]), 3),
    }
    colours = (s.BLUE, s.GREEN, s.PURPLE)
    for (label, (binding, unbinding, width)), colour in zip(chains.items(), colours, strict=True):
        binding = binding / binding.sum()
        critical = unbinding * np.abs(np.linalg.eigvals(binding / unbinding)).max()
        models = [
            ms.theory.Potts(binding, critical * (1 + 1 / n)) for n in np.geomspace(3, 1e6, 23)
        ]
        models = [model.bundle(width) if width > 1 else model for model in models]
        lengths, lifetimes = np.transpose([(m.mean_length, m.mean_lifetime) for m in models])
        ax.plot(lengths, lifetimes, color=colour, label=label)
        ours, where = s.slope(lengths[-5:], lifetimes[-5:]), f"up to length {lengths[-1]:.0e}"
        study.exponent(f"Lifetime exponent, Potts, {label}", 1, ours, where)
    s.dashed(ax, lengths, 10 * lengths, "black", "the paper: slope 1, at any height")
    ax.set(xscale="log", yscale="log", xlabel=s.MEAN_LENGTH, ylabel=s.LIFETIME)
    s.legend(figure)
    text = """The binding rates sum to 1, and all unbinding rates are swept together. A bundle's length
        is in layers."""
    study.show("Potts chains", "potts", figure, text)
