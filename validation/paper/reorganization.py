"""Figs. 2C and 2D: reorganization between two sites."""

import math
from functools import cache

import numpy as np

import mesolve as ms
from validation.paper import study as s

BETWEEN = s.LIMITED, "a scaling estimate; the exact constant lies between its two readings"
NARROWLY = s.LIMITED, "its own regime, and just outside the paper's margin"
TOO_FAST = s.LIMITED, "it describes a site's last polymer, and here several remain"
LONGEST = 1e8
SAMPLED_LENGTHS = {"equilibrium": (5, 10, 30, 90), "active": (5, 10, 30, 90, 300, 1000)}
# Exchange rates and their runs. At 1e-6 an active run takes 3e9 events, and the other 1e12.
SAMPLED_EXCHANGES = {
    "equilibrium": {1e-3: 2, 1e-2: 4, 0.1: 4, 1.0: 2},
    "active": {1e-6: 2, 1e-5: 6, 3e-5: 4, 1e-4: 8, 3e-4: 4, 1e-3: 8, 1e-2: 4, 0.1: 4, 1.0: 4},
}


def _many(kind: str, length: float) -> ms.Pool:
    return ms.Pool.tuned(s.with_length(kind, length), total=s.MANY, polymerized=0.75)


@cache
def _time(kind: str, length: float, exchange: float = math.inf) -> float:
    return ms.reorganize(
        _many(kind, length), exchange, times=[0], tol=1e-6 if exchange == math.inf else 1e-5
    ).time


def fig_2c(study: s.Study) -> None:
    figure, (ax,) = s.panels()
    notes = []
    for (kind, colour), exponent in zip(s.COLOURS.items(), (2, 1), strict=True):
        lengths = np.geomspace(3, LONGEST, study.pick(50, 5))
        s.exact(ax, lengths, [_time(kind, n) for n in lengths], colour, kind)
        theories = [ms.theory.FokkerPlanck(s.with_length(kind, n)) for n in lengths]
        estimates = np.transpose([(t.mean_length, t.reorganization_time()) for t in theories])
        s.dashed(ax, *estimates, colour, f"{kind}: the paper's closed form")
        chosen = study.pick(SAMPLED_LENGTHS[kind], (5,))
        pools = [study.pool(s.with_length(kind, n)) for n in chosen]
        runs = [ms.gillespie.reorganize(pool, runs=study.pick(8, 2), seed=1) for pool in pools]
        s.sampled(ax, chosen, [r.time for r in runs], [r.stderr for r in runs], colour, kind)

        ends = [LONGEST / 10, LONGEST]
        times, far = [_time(kind, n) for n in ends], theories[-1]
        where = f"from length {ends[0]:.0e} to {ends[1]:.0e}"
        study.exponent(
            f"Reorganization exponent, {kind} (2C)", exponent, s.slope(ends, times), where
        )
        unit = far.cap_diffusion / far.cap_drift**2
        ours, printed = (
            study.check(f"{kind} time", times[1] / unit),
            far.reorganization_time() / unit,
        )
        claim = f"Fast-exchange time, {kind}, in D / a² (2C)"
        paper = f"{printed:.0f} as printed, {printed / 2:.0f} as defined"
        near = min(abs(ours / printed - 1), abs(2 * ours / printed - 1)) < 0.05
        study.claim(claim, paper, f"{ours:.3f}", "within 5% of either", near, BETWEEN)
        polymer = s.with_length(kind, 1e4)
        share = ms.theory.FokkerPlanck(polymer).reorganization_time() / ms.material_age(polymer)
        notes.append(f"{study.check(f'{kind} printed over age', share):.3f} ({kind})")
    ax.set(xscale="log", yscale="log", xlabel=s.MEAN_LENGTH, ylabel=s.REORGANIZATION)
    s.legend(figure)
    text = f"""**The estimate is defined as half the mean material age, but printed as the whole.** At
        mean length 10,000 the printed forms are {" and ".join(notes)} times the exact mean age.
        With fast exchange the reorganization time is the *median* age of the material, which lies
        between the two readings. It is a matter of a constant: the exponents hold."""
    study.show("Fig. 2C: reorganization time against length", "2c", figure, text)


def _insets(study: s.Study, axes, kind: str, pool: ms.Pool) -> None:
    """Site 1 of the paper, which is site 0 here, until the reorganization time."""
    exchange = 0.01
    times = np.geomspace(1, _time(kind, 90, exchange), 100)
    kinetics = ms.reorganize(_many(kind, 90), exchange, times, tol=1e-5)
    count, mass = kinetics.count[:, 0], kinetics.mass[:, 0]
    colour, at = s.COLOURS[kind], times[::9]
    s.exact(axes[0], times, count * study.total / s.MANY, colour, kind)
    s.exact(axes[1], times, mass / count, colour, kind)
    seeds = range(study.pick(6, 2))
    runs = [ms.gillespie.reorganize(pool, exchange, at, runs=1, seed=seed) for seed in seeds]
    values = [(r.count[:, 0], r.mass[:, 0] / r.count[:, 0].clip(1)) for r in runs]
    for i, (ax, name) in enumerate(zip(axes, ("polymers at site 1", s.MEAN_LENGTH), strict=True)):
        errors = np.std(values, axis=0, ddof=1)[i] / math.sqrt(len(runs))
        s.sampled(ax, at, np.mean(values, axis=0)[i], errors, colour, kind)
        title = f"Inset: site 1 at exchange {exchange:g}"
        ax.set(xscale="log", yscale="log", xlabel="time (1 / growth)", ylabel=name, title=title)


def fig_2d(study: s.Study) -> None:
    figure, axes = s.panels(2, 2)
    pools = {kind: study.pool(s.with_length(kind, 90)) for kind in s.COLOURS}
    estimate = {
        kind: ms.theory.FokkerPlanck(pool).reorganization_time for kind, pool in pools.items()
    }
    exchanges = np.array(
        [float(f"{x:.2g}") for x in study.pick(np.geomspace(1e-6, 10, 15), [1e-2])]
    )
    curves, samples = {}, {}
    for ax, (kind, colour) in zip(axes, s.COLOURS.items(), strict=False):
        curves[kind] = np.array([_time(kind, 90, exchange) for exchange in exchanges])
        s.exact(ax, exchanges, curves[kind], colour, kind)
        slow = np.geomspace(1e-6, 0.1 if kind == "equilibrium" else 1e-3, 30)
        s.dashed(ax, slow, list(map(estimate[kind], slow)), colour, f"{kind}: the paper's estimate")
        ax.axhline(_time(kind, 90), color=colour, linestyle=":", label=f"{kind}: infinite exchange")
        plan = study.pick(SAMPLED_EXCHANGES[kind], {1e-2: 2})
        samples[kind] = runs = {
            rate: ms.gillespie.reorganize(pools[kind], rate, runs=count, seed=1)
            for rate, count in plan.items()
        }
        times, errors = np.transpose([(r.time, r.stderr) for r in runs.values()])
        s.sampled(ax, list(runs), times, errors, colour, kind)
        ax.set(
            xscale="log",
            yscale="log",
            xlabel="exchange (in units of growth)",
            ylabel=s.REORGANIZATION,
        )
        ax.set(title=f"{kind}, mean length 90", xlim=(5e-7, 20), ylim=(100, 5e8))
        _insets(study, axes[2:], kind, pools[kind])
        study.check(f"{kind} time at exchange 0.01", _time(kind, 90, 0.01))
    s.legend(figure)

    gain = curves["equilibrium"] / curves["active"]
    ours = f"{gain.min():.0f} to {gain.max():.0f} times faster"
    study.claim(
        "Active polymers stay faster (2D)", "much faster", ours, "3 times or more", gain.min() > 3
    )
    slow = exchanges <= 0.0101
    ratios = (
        np.array(list(map(estimate["equilibrium"], exchanges[slow]))) / curves["equilibrium"][slow]
    )
    ours = f"{ratios.min():.2f} to {ratios.max():.2f} times the exact, for exchange 0.01 or less"
    within = bool(np.all(np.abs(np.log2(ratios)) < 1))
    claim = "Slow-exchange estimate, equilibrium"
    study.claim(claim, "a factor of 2", ours, "the same", within, NARROWLY)
    active = samples["active"]
    off = {rate: estimate["active"](rate) / runs.time for rate, runs in active.items()}
    for rate in [rate for rate in (1e-6, 1e-5, 1e-3) if rate in off]:
        error = off[rate] * active[rate].stderr / active[rate].time
        ours = f"{off[rate]:.2f} ± {error:.2f} times the sampled time"
        claim = f"Slow-exchange estimate, active, exchange {rate:g}"
        why = TOO_FAST if rate > 1e-4 else NARROWLY
        study.claim(claim, "within 10%", ours, "the same", abs(off[rate] - 1) < 0.1, why)
    shares = ", ".join(
        f"{active[rate].time / _time('active', 90, rate):.2f} at exchange {rate:g}"
        for rate in (1e-3, 1e-4, 1e-5)
        if rate in active
    )
    text = f"""The master equation is the limit of infinitely many monomers. The active pool of
        {s.TOTAL:,} parts from it once site 1 is down to its last few polymers: the sampled time over
        the deterministic one is {shares}. The paper's active estimate describes that regime, in which
        a last polymer uses up the site, and applies only there. The equilibrium pool keeps many
        polymers at every rate that we could sample. Both estimates come close to what the paper says
        of them: in their own regimes they overstep its margins only narrowly, and our parameters need
        not be its own."""
    study.show("Fig. 2D: reorganization time against exchange", "2d", figure, text)
