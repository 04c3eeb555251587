"""Figs. 2B, S1 and S2: length distributions."""

import numpy as np

import mesolve as ms
from validation.paper import study as s

TIME_UNIT = s.DIFFERS, "the caption does not fit its stated unit of time"


def _laws(study: s.Study, ax, kind: str, mean: float, longest: int) -> None:
    polymer, colour = s.with_length(kind, mean), s.COLOURS[kind]
    law = ms.steady_state(polymer).marginal("length")[:longest]
    lengths = np.flatnonzero(law > 1e-7)
    s.exact(ax, lengths, law[lengths], colour, kind)
    theory = ms.theory.FokkerPlanck(polymer).length_law(lengths)
    s.dashed(ax, lengths, theory, colour, f"{kind}: Fokker-Planck")
    average = ms.gillespie.steady_state(study.pool(polymer), events=study.pick(1e9, 1e6), seed=1)
    found, errors = average.marginal("length"), average.marginal_stderr("length")
    at = np.rint(np.linspace(2, np.flatnonzero(law > 1e-6)[-1], 13)).astype(int)
    at = at[at < len(found)]
    s.sampled(ax, at, found[at], errors[at], colour, kind)
    ax.set(xlabel=s.LENGTH, ylabel="probability", yscale="log", ylim=(1e-7, 0.1))


def fig_2b(study: s.Study) -> None:
    figure, axes = s.panels(2)
    lifetimes = []
    for ax, kind, mean in zip(axes, s.COLOURS, (30, 600), strict=True):
        _laws(study, ax, kind, mean, 12 * mean)
        lifetime = s.means(s.with_length(kind, mean))[1]
        lifetimes.append(study.check(f"lifetime at length {mean}", lifetime))
        ax.set_title(f"mean length {mean}, mean lifetime {lifetime:.1f}")
    s.legend(figure)
    ours = f"{lifetimes[0]:.1f} and {lifetimes[1]:.1f}"
    claim = "Lifetime at equilibrium length 30 and active length 600 (2B)"
    study.claim(claim, "about 10", ours, "within a factor of 2", max(lifetimes) < 20, TIME_UNIT)
    at_ten = [
        s.means(ms.Polymer(growth=1, **{rate: 1.2}))[0] for rate in ("unbinding", "hydrolysis")
    ]
    text = f"""**The caption's lifetime does not fit its stated time unit.** With growth 1, mean lengths
        30 and 600 have lifetimes {ours}, while lifetime 10 belongs to lengths {at_ten[0]:.1f} and
        {at_ten[1]:.1f}. We drew the caption's lengths. Their lifetimes are within a factor of
        {lifetimes[0] / lifetimes[1]:.2f} of each other, so the figure's point stands; a time unit
        about {np.mean(lifetimes) / 10:.0f} times longer would reconcile the numbers."""
    study.show("Fig. 2B: length distributions at a similar lifetime", "2b", figure, text)


def fig_s1(study: s.Study) -> None:
    polymer = s.with_length("active", 132)
    law, theory = ms.steady_state(polymer).marginal("length"), ms.theory.FokkerPlanck(polymer)
    lengths = np.arange(1, 5000)
    full, delta = (theory.length_law(lengths, form) for form in ("full", "delta"))
    figure, axes = s.panels(2)
    for ax, scale, longest in zip(axes, ("linear", "log"), (60, 2000), strict=True):
        shown = lengths[:longest]
        s.exact(ax, shown[1:], law[shown[1:]], s.ORANGE, "active")
        s.dashed(ax, shown, full[:longest], "black", "Fokker-Planck: full joint law")
        s.dashed(ax, shown, delta[:longest], s.GREEN, "Fokker-Planck: delta approximation", "-.")
        ax.set(xlabel=s.LENGTH, ylabel="probability", yscale=scale)
    s.legend(figure, 3)
    pairs = {"delta to full": (delta, full), "full to exact": (full, law[lengths])}
    apart, off = (study.check(name, np.abs(a - b).sum() / 2) for name, (a, b) in pairs.items())
    claim, ours = (
        "Full and delta length distributions agree (S1)",
        f"total variation distance {apart:.3f}",
    )
    study.claim(claim, "nearly identical", ours, "below 0.1", apart < 0.1)
    text = f"""At exact mean length 132 the two forms are {apart:.3f} apart in total variation, and
        the full form is {off:.3f} from the exact one. They differ most in the first few monomers."""
    study.show("Fig. S1: the delta approximation", "s1", figure, text)


def fig_s2(study: s.Study) -> None:
    figure, (ax,) = s.panels()
    tails = []
    for kind in s.COLOURS:
        _laws(study, ax, kind, 90, 1500)
        tail = ms.steady_state(s.with_length(kind, 90)).probability("length > 900")
        tails.append(study.check(f"{kind} share beyond 900", tail))
    s.legend(figure)
    ours = f"{tails[1] / tails[0]:.0f} times as many beyond ten mean lengths"
    study.claim("Very long active polymers (S2)", "more", ours, "more", tails[1] > tails[0])
    text = f"""Both have mean length 90. Beyond length 900 lie {tails[1]:.1e} of the active polymers
        and {tails[0]:.1e} of the equilibrium ones."""
    study.show("Fig. S2: length distributions at the same mean", "s2", figure, text)
