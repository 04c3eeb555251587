"""Sampled against exact results, for every model: ``python -m validation.sampling [--quick]``.

The seeds are fixed. A check fails if its p-value is below 1e-4.
"""

import argparse
import itertools
import math
import sys

from scipy import stats

import mesolve as ms
from mesolve import gillespie

LEVEL = 1e-4
POLYMERS = {
    "equilibrium": ms.Polymer(growth=1, unbinding=1.3),
    "active": ms.Polymer(growth=1, hydrolysis=1.1),
    "mixed": ms.Polymer(growth=1, unbinding=0.5, hydrolysis=0.9, nucleus=3),
    "shrinking": ms.Polymer(growth=1, unbinding=0.5, hydrolysis=0.9, shrinkage=2),
    "random hydrolysis": ms.Polymer(
        growth=1, unbinding=0.3, hydrolysis=0.4, random_hydrolysis=0.02
    ),
    "random and shrinking": ms.Polymer(
        growth=1, hydrolysis=0.8, random_hydrolysis=0.08, shrinkage=2
    ),
}
TWO_SPECIES = ms.TwoSpeciesPolymer(
    growth=1, unbinding=1.25, hydrolysis=0.5, gdp_growth=0.9, gdp_unbinding=1
)
GENE = ms.Model(
    start={"on": 0, "rna": 0},
    jumps=[
        ({"on": 1}, "0.3 * (1 - on) / (1 + (rna / 10)^2)"),
        ({"on": -1}, "0.5 * on"),
        ({"rna": 2}, "6 * on"),
        ({"rna": -1}, "rna"),
    ],
)
RING = ms.Model.from_matrix([[0, 2, 0, 0.1], [1, 0, 3, 0], [0, 0.5, 0, 1], [4, 0, 0.2, 0]])
# A model, and what its first passage waits for.
MODELS = {
    **{name: (polymer, None) for name, polymer in POLYMERS.items()},
    "two species": (TWO_SPECIES, None),
    "gene": (GENE, "rna >= 12"),
    "matrix": (RING, "state == 3"),
}
# Growth 1, hydrolysis 1.1, 75% polymerized: (exchange, total), and the mean time that a separate
# simulator gave. It made 2 to 6 runs, so the error of 2 is allowed for.
FINITE_POOLS = {
    (1e-2, 20_000): 2100,
    (1e-3, 20_000): 10_700,
    (1e-5, 20_000): 7.5e4,
    (1e-2, 400_000): 2530,
    (1e-3, 400_000): 20_750,
    (1e-5, 400_000): 3.3e5,
}


def mean_check(what, sampled, stderr, exact, freedom):
    pvalue = 2 * stats.t.sf(abs(sampled - exact) / stderr, freedom)
    return what, f"{sampled:.6g} +- {stderr:.2g} against {exact:.6g}", pvalue


def law_check(what, exact, samples, variable=None):
    result = ms.compare(exact, samples, variable)
    return what, f"distance {result.distance:.2g}, {result.method}", result.pvalue


def models(effort, seeds):
    runs, times = int(1e5 * effort), [2, 15]
    for name, (model, until) in MODELS.items():
        sampled = gillespie.first_passage(model, until, runs=runs, seed=next(seeds))
        yield law_check(f"{name}: first passage", ms.first_passage(model, until), sampled)

        sampled = gillespie.evolve(model, times, runs=runs, seed=next(seeds))
        for i, exact in enumerate(ms.evolve(model, times)):
            alive, when = sampled.alive[:, i], f"at t = {times[i]}"
            if until is None:
                pvalue = stats.binomtest(alive.sum(), runs, exact.mass).pvalue
                yield f"{name}: survival {when}", f"{alive.mean():.5f}, {exact.mass:.5f}", pvalue
            for variable, values in sampled.samples.items():
                yield law_check(f"{name}: {variable} {when}", exact, values[alive, i], variable)

        exact = ms.steady_state(model)
        sampled = gillespie.steady_state(model, events=1e7 * effort, seed=next(seeds))
        for variable in model.variables:
            found = sampled.mean(variable), sampled.stderr(variable)
            yield mean_check(f"{name}: steady {variable}", *found, exact.mean(variable), 31)

    polymer, until = POLYMERS["mixed"], "length >= 12"
    sampled = gillespie.first_passage(polymer, until, runs=runs, seed=next(seeds))
    yield law_check("mixed: length 12, or never", ms.first_passage(polymer, until), sampled)


def large_pools(effort, seeds, names):
    for name in names:
        polymer = POLYMERS[name]
        pool = ms.Pool.tuned(polymer, total=400_000, polymerized=0.75)
        exact = {
            "length": ms.steady_state(polymer).mean("length"),
            "cap": ms.steady_state(polymer).mean("cap"),
            "lifetime": ms.first_passage(polymer).mean(),
            "free": pool.free,
        }
        sampled = gillespie.steady_state(pool, events=1e7 * effort, seed=next(seeds))
        for quantity, value in exact.items():
            found = sampled.mean(quantity), sampled.stderr(quantity)
            yield mean_check(f"{name} pool: steady {quantity}", *found, value, 15)
        for exchange in (math.inf, 0.1):
            sampled = gillespie.reorganize(pool, exchange, runs=8, seed=next(seeds))
            time = ms.reorganize(pool, exchange).time
            what = f"{name} pool: reorganization at exchange {exchange:g}"
            yield mean_check(what, sampled.time, sampled.stderr, time, 7)


def finite_pools(seeds, largest):
    for (exchange, total), reference in FINITE_POOLS.items():
        if total <= largest:
            pool = ms.Pool.tuned(POLYMERS["active"], total=total, polymerized=0.75)
            runs = 8 if total == 400_000 else 24
            sampled = gillespie.reorganize(pool, exchange, runs=runs, seed=next(seeds))
            stderr = sampled.stderr * math.sqrt(1 + runs / 2)
            what, text, pvalue = mean_check(
                f"{total} monomers, exchange {exchange:g}",
                sampled.time,
                stderr,
                reference,
                runs - 1,
            )
            yield what, f"{text} (our own error {sampled.stderr:.2g})", pvalue


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer runs, and fewer pools")
    quick, seeds = parser.parse_args().quick, itertools.count(1)
    effort, failures = 1 if quick else 10, 0
    for what, found, pvalue in itertools.chain(
        models(effort, seeds),
        large_pools(effort, seeds, ["random and shrinking"] if quick else POLYMERS),
        finite_pools(seeds, 20_000 if quick else 400_000),
    ):
        passed = pvalue >= LEVEL
        failures += not passed
        print(f"{'ok  ' if passed else 'FAIL'} p = {pvalue:<7.2g} {what}: {found}", flush=True)
    print(f"{failures} checks failed" if failures else "All checks passed")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
