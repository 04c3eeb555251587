"""How often the 95% intervals of fits to simulated snapshots hold the true values.

Run it as ``python -m validation.coverage [--quick]``. The counts come from closed forms, and owe
nothing to the solvers. It fails if a share is not compatible with 95%, or if that of a model which
is wrong on purpose is.
"""

import sys

import numpy as np
from scipy import stats

import mesolve as ms

CELLS, TIMES = 150, (0.5, 3)
LOSS = ({"x": -1}, "decay * x")
BURSTS = ms.Model(
    start={"x": 0},
    jumps=[({"x": "k"}, "frequency", {"k": "geometric(size)"}), LOSS],
    parameters={"frequency": 2, "size": 3, "decay": 1},
)
STEADY = ms.Model(
    start={"x": 0}, jumps=[({"x": 1}, "make"), LOSS], parameters={"make": 6, "decay": 1}
)


def bursty(rng: np.random.Generator) -> list[ms.Counts]:
    return [ms.Counts({"x": rng.negative_binomial(2, 1 / 4, CELLS)})]


def induced(rng: np.random.Generator) -> list[ms.Counts]:
    return [ms.Counts({"x": rng.poisson(6 * -np.expm1(-t), CELLS)}, t) for t in TIMES]


CASES = {  # the model, its free parameters, the data, and whether that model made them
    "bursts, steady state": (BURSTS, ["frequency", "size"], bursty, True),
    "steady production, two times": (STEADY, ["make", "decay"], induced, True),
    "steady production fitted to bursts": (STEADY, ["make"], bursty, False),
}


def main(runs: int) -> int:
    rng, failed = np.random.default_rng(0), False
    print(f"| Case | Parameter | Covered, of {runs} | p against 95% |\n|---|---|---|---|")
    for case, (model, free, draw, right) in CASES.items():
        inside = dict.fromkeys(free, 0)
        for _ in range(runs):
            result = ms.fit(model, draw(rng), free)
            for name in free:
                low, high = result.interval(name)
                inside[name] += low < model.parameters[name] < high
        for name, count in inside.items():
            p = stats.binomtest(count, runs, 0.95).pvalue
            failed |= (p > 1e-3) != right
            print(f"| {case} | {name} | {count / runs:.1%} | {p:.2g} |")
    return int(failed)


if __name__ == "__main__":
    runs = {(): 200, ("--quick",): 40}.get(tuple(sys.argv[1:]))
    sys.exit(main(runs) if runs else __doc__)
