"""Bursts or a two-state gene: which describes mRNA counts in single cells?

Run it as ``python -m validation.cells DATA_FOLDER``. The folder holds singer2014/, with the counts
of Singer et al., Molecular Cell 55:319 (2014). It prints the table of docs/fitting.md, and fails
if a likelihood differs from its closed form, or a burst fit from the known one.
"""

import sys
import warnings
from pathlib import Path

import mpmath
import numpy as np
from scipy import stats

import mesolve as ms

EXAMPLES = Path(__file__).parents[1] / "examples"
GENES = ("Nanog", "Rest", "Rex1", "Prdm14")
KNOWN = {"Nanog": (1.263433, 69.44439, -1524.928436), "Rest": (4.529541, 16.54293, -1376.748377)}


def negative_binomial(counts: np.ndarray, frequency: float, size: float) -> float:
    return stats.nbinom.logpmf(counts, frequency, 1 / (1 + size)).sum()


def beta_poisson(counts: np.ndarray, on: float, off: float, make: float) -> float:
    def chance(n: int) -> mpmath.mpf:
        factor = mpmath.mpf(make) ** n / mpmath.factorial(n) * mpmath.rf(on, n)
        return factor / mpmath.rf(on + off, n) * mpmath.hyp1f1(on + n, on + off + n, -make)

    return float(sum(mpmath.log(chance(int(n))) for n in counts))


def main(folder: str) -> int:
    (path,), wrong = Path(folder, "singer2014").glob("*.csv"), []
    print(
        "| Gene | Bursts: frequency | size | Two states: on | off | make | AIC - that of bursts |"
    )
    print("|---" * 7 + "|")
    for gene in GENES:
        counts, fits = ms.read_times(path, gene), []
        for name, exact in (("bursts", negative_binomial), ("two_states", beta_poisson)):
            model = ms.load(EXAMPLES / f"{name}.toml")
            with warnings.catch_warnings(action="ignore", category=UserWarning):  # marked by †
                result = ms.fit(model, ms.Counts({"mrna": counts}), list(model.parameters))
            fits.append(result)
            if (
                not result.converged
                or abs(result.loglik - exact(counts, **result.parameters)) > 1e-7
            ):
                wrong.append(f"{gene}, {name}: {result}")
        found = (*fits[0].parameters.values(), fits[0].loglik)
        if not np.allclose(found, KNOWN.get(gene, found), rtol=1e-6, atol=0):
            wrong.append(f"{gene}: {found} should be {KNOWN[gene]}")
        cells = (
            f"{value:.3g}" + ("†" if p in result.undetermined else f" ± {result.stderr[p]:.2g}")
            for result in fits
            for p, value in result.parameters.items()
        )
        print(f"| {gene} | {' | '.join(cells)} | {fits[1].aic - fits[0].aic:+.1f} |")
    print(*wrong, sep="\n")
    return int(bool(wrong))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]) if len(sys.argv) == 2 else __doc__)
