"""Figs. 2A and S3: the mean lifetime against the mean length."""

import numpy as np

import mesolve as ms
from validation.paper import study as s

ASYMPTOTIC = s.LIMITED, "a continuum limit, which is approached as polymers get longer"
SAMPLED = {"equilibrium": (5, 10, 20, 40), "active": (5, 10, 30, 90, 300, 1000)}


def _figure(study: s.Study, polymerized: float):
    figure, (ax,) = s.panels()
    worst = 0.0
    for kind, colour in s.COLOURS.items():
        pools = [study.pool(s.with_length(kind, n), polymerized) for n in np.geomspace(3, 1e6, 60)]
        s.exact(ax, *np.transpose([s.means(pool.polymer) for pool in pools]), colour, kind)
        theories = [ms.theory.FokkerPlanck(pool) for pool in pools]
        lengths, lifetimes = np.transpose([(t.mean_length, t.mean_lifetime) for t in theories])
        s.dashed(ax, lengths, lifetimes, colour, f"{kind}: Fokker-Planck")
        polymers = [s.with_length(kind, n) for n in study.pick(SAMPLED[kind], (5,))]
        averages = [
            ms.gillespie.steady_state(
                study.pool(polymer, polymerized), events=study.pick(1e8, 1e6), seed=seed
            )
            for seed, polymer in enumerate(polymers, round(100 * polymerized))
        ]
        s.sampled_lifetimes(ax, averages, colour, kind)
        for polymer, average in zip(polymers, averages, strict=True):
            worst = max(worst, abs(average.mean("lifetime") / s.means(polymer)[1] - 1))
    title = f"{polymerized:.0%} polymerized"
    ax.set(xscale="log", yscale="log", xlabel=s.MEAN_LENGTH, ylabel=s.LIFETIME, title=title)
    s.legend(figure)
    return figure, worst


def fig_2a(study: s.Study) -> None:
    for kind, exponent in (("equilibrium", 1), ("active", 0.5)):
        ours = s.slope(*np.transpose([s.means(s.with_length(kind, n)) for n in (1e5, 1e6)]))
        study.exponent(f"Lifetime exponent, {kind} (2A)", exponent, ours, "from length 1e5 to 1e6")
    gaps = []
    for hydrolysis in (1.1, 1.01, 1.001):
        polymer = ms.Polymer(growth=1, hydrolysis=hydrolysis)
        ours = study.check(f"mean length at hydrolysis {hydrolysis}", s.means(polymer)[0])
        gaps.append((ms.theory.FokkerPlanck(polymer).mean_length, ours))
    (theory, ours), errors = gaps[0], [f"{1 - a / b:.1%}" for a, b in gaps]
    claim, close = "Active mean length g (D - a) / a², hydrolysis 1.1", theory / ours > 0.95
    study.claim(claim, f"{theory:.0f}", f"{ours:.0f}", "within 5%", close, ASYMPTOTIC)
    figure, worst = _figure(study, 0.75)
    text = f"""The sampled lifetimes are within {worst:.1%} of the exact ones.
        **The Fokker-Planck mean length is asymptotic**, as befits a continuum limit. It is
        {errors[0]} short at hydrolysis 1.1, {errors[1]} at 1.01 and {errors[2]} at 1.001, so the
        exponents are unaffected."""
    study.show("Fig. 2A: lifetime against length", "2a", figure, text)


def fig_s3(study: s.Study) -> None:
    figure, worst = _figure(study, 0.95)
    ours = f"sampled lifetimes within {worst:.1%} of the curves of 2A"
    study.claim(
        "95% polymerized changes nothing (S3)", "same trends", ours, "within 5%", worst < 0.05
    )
    text = """In units of 1 / growth, the exact curves do not depend on the polymerized fraction.
        Only the finite pool, which is sampled, could."""
    study.show("Fig. S3: the same at 95% polymerized", "s3", figure, text)
