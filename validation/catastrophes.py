"""How well cap models and multi-step models describe measured times to catastrophe.

Run it as ``python -m validation.catastrophes DATA_FOLDER``. The folder holds gardner2011/, with the
table of Gardner, Zanic, Gell, Bormuth and Howard, Cell 147:1092 (2011). It prints the tables of
docs/fitting.md, and fails if the two-step fit is not the known one.
"""

import math
import sys
import warnings
from pathlib import Path

import numpy as np

import mesolve as ms

COLUMNS = ("7 uM", "9 uM", "10 uM", "12 uM", "14 uM")
FRAME = 5.0  # seconds


def steps(*rates: str) -> ms.Model:
    """Steps in a row. Those with the same name share their rate."""
    return ms.Model(
        start={"step": 0},
        jumps=[({"step": 1}, f"{rate} * (step == {i})") for i, rate in enumerate(rates)],
        parameters={rate: 0.01 * (i + 1) for i, rate in enumerate(rates)},
        until=f"step == {len(rates)}",
    )


CAP = ms.Polymer(growth=0.01, hydrolysis=0.02)
MODELS = {
    "1 step": (steps("k"), ["k"]),
    "2 equal steps": (steps("k", "k"), ["k"]),
    "3 equal steps": (steps("k", "k", "k"), ["k"]),
    "4 equal steps": (steps("k", "k", "k", "k"), ["k"]),
    "2 free steps": (steps("k1", "k2"), ["k1", "k2"]),
    "3 free steps": (steps("k1", "k2", "k3"), ["k1", "k2", "k3"]),
    "cap, nucleus 2": (CAP, ["growth", "hydrolysis"]),
    "FHL cap, nucleus 2": (CAP, ["growth", "hydrolysis", "random_hydrolysis"]),
    "cap, nucleus 4": (CAP.replace(nucleus=4), ["growth", "hydrolysis"]),
    "cap, nucleus 10": (CAP.replace(nucleus=10), ["growth", "hydrolysis"]),
    # Growth at a rate that a microtubule has: tens of dimers a second.
    "cap, growth 50 /s": (ms.Polymer(growth=50, hydrolysis=51), ["hydrolysis"]),
}

POWER = steps("k", "k", "k").replace(parameters={"k": 0.01, "power": 0.5})
# One model for all columns: its free parameters, and its conditions at the concentration c.
JOINT = {
    "3 equal steps, one rate": (POWER, ["k"], {}),
    "3 equal steps, rate k (10 / c)^power": (POWER, ["k", "power"], {"k": "k * (10 / {c})**power"}),
    **{
        f"cap, nucleus {n}, growth in proportion to c": (
            CAP.replace(growth=0.001, nucleus=n),
            ["growth", "hydrolysis"],
            {"growth": "{c} * growth"},
        )
        for n in (2, 4)
    },
}


def print_joint_fits(data: dict[str, np.ndarray], separate: float) -> None:
    """``separate`` is the AIC of three equal steps with a rate for each column."""
    print("\n| Model for all columns | Parameters | AIC - best | Estimates (95% interval) |")
    print("|---|---|---|---|")
    rows = [("3 equal steps, a rate for each c", len(data), separate, "as above")]
    for name, (model, free, conditions) in JOINT.items():
        sets = [
            ms.Lifetimes(
                times,
                resolution=FRAME,
                conditions={p: text.format(c=column.split()[0]) for p, text in conditions.items()},
            )
            for column, times in data.items()
        ]
        result = ms.fit(model, sets, free)
        estimates = (
            "{} {:.3g} ({:.3g} to {:.3g})".format(p, value, *result.interval(p))
            for p, value in result.parameters.items()
        )
        rows.append((name, len(free), result.aic, ", ".join(estimates)))
    for name, count, aic, estimates in rows:
        print(f"| {name} | {count} | {aic - min(row[2] for row in rows):.1f} | {estimates} |")


def distance(result: ms.Fit, times: np.ndarray) -> float:
    """The largest gap between the fitted and the measured distribution, at the measured times."""
    ends, counts = np.unique(times, return_counts=True)
    return abs(ms.first_passage(result.model).cdf(ends) - counts.cumsum() / len(times)).max()


def print_table(corner: str, rows: dict[str, list[str]]) -> None:
    print(f"\n| {corner} | {' | '.join(COLUMNS)} |\n|{'---|' * (len(COLUMNS) + 1)}")
    for name, cells in rows.items():
        print(f"| {name} | {' | '.join(cells)} |")


def main(folder: str) -> int:
    path = Path(folder, "gardner2011", "gardner_mt_catastrophe_only_tubulin.csv")
    data = {column: ms.read_times(path, column) for column in COLUMNS}
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # the table marks them
        fits = {
            name: [ms.fit(model, times, free, resolution=FRAME) for times in data.values()]
            for name, (model, free) in MODELS.items()
        }
    best = np.min([[result.aic for result in row] for row in fits.values()], axis=0)

    def cell(result: ms.Fit, lowest: float, times: np.ndarray) -> str:
        mark = "!" if not result.converged else "†" if result.undetermined else ""
        return f"{result.aic - lowest:.1f}{mark} ({distance(result, times):.2f})"

    print("† a parameter is undetermined; ! not converged")
    rows = {name: list(map(cell, row, best, data.values())) for name, row in fits.items()}
    print_table("AIC - best (distance)", {"times": [str(len(t)) for t in data.values()], **rows})
    print_table(
        "Estimates, per 1000 s",
        {
            f"{name}: {p}": [f"{1000 * result.parameters[p]:.2f}" for result in fits[name]]
            for name in ("3 equal steps", "cap, nucleus 2", "cap, nucleus 4")
            for p in MODELS[name][1]
        },
    )

    with warnings.catch_warnings(action="ignore", category=UserWarning):  # the intervals show it
        print_joint_fits(data, sum(result.aic for result in fits["3 equal steps"]))

    times = data["12 uM"]
    two_steps = ms.fit(steps("k1", "k2"), times, ["k1", "k2"])
    print(f"\nTwo steps, 12 uM, times taken as exact: {two_steps}")
    rates = two_steps.parameters.values()
    if len(times) == 692 and all(math.isclose(k, 0.0052555, rel_tol=1e-3) for k in rates):
        return 0
    print("The two-step fit has moved: it should have 692 times, and both rates 0.0052555")
    return 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]) if len(sys.argv) == 2 else __doc__)
