"""Solves the stochastic cases of the SBML Test Suite: ``python -m validation.sbml FOLDER``.

FOLDER holds ``sbml/``, with each of the 39 cases in two levels of SBML, and its means and standard
deviations: Evans, Gillespie and Wilkinson, Bioinformatics 24:285 (2008); LGPL 2.1;
github.com/sbmlteam/sbml-test-suite. Numbers of cases after FOLDER choose only those.
"""

import csv
import sys
import time
from pathlib import Path

import numpy as np

import mesolve as ms

CASES = range(1, 40)
LEVELS = ("l2v4", "l3v1")
# The tables hold five decimals or seven digits, and some are roots of variances so rounded.
ABSOLUTE, RELATIVE = 1e-5, 1e-6


def misfit(model: ms.Model, table: Path) -> float:
    """The largest difference from the table, as a share of what its rounding allows."""
    with table.open(newline="") as file:
        rows = list(csv.DictReader(file))
    columns = {name: np.array([float(row[name]) for row in rows]) for name in rows[0]}
    evolution = ms.evolve(model, columns.pop("time"))
    shares = []
    for column, printed in columns.items():
        name, _, kind = column.rpartition("-")
        found = {"mean": evolution.mean, "sd": evolution.std}[kind](name)
        shares.append(abs(found - printed) / (ABSOLUTE + RELATIVE * printed))
    return float(np.max(shares))


def main(arguments: list[str]) -> int:
    if not arguments:
        print("give the folder that holds sbml/", file=sys.stderr)
        return 2
    folder, passed = Path(arguments[0], "sbml"), []

    def load(case: int, level: str) -> ms.Model:
        return ms.load(folder / f"{case:05}-sbml-{level}.xml")

    print("case  level  misfit  seconds")
    for case in map(int, arguments[1:] or CASES):
        for level in LEVELS:
            began = time.perf_counter()
            try:
                share = misfit(load(case, level), folder / f"{case:05}-results.csv")
                verdict = "ok" if share <= 1 else "MISMATCH"
            except ms.MesolveError as error:
                share, verdict = np.nan, f"REFUSED: {error}"
            passed.append(verdict == "ok")
            seconds = time.perf_counter() - began
            print(f"{case:4}  {level:5} {share:7.2f} {seconds:8.2f}  {verdict}", flush=True)
    print(f"{sum(passed)} of {len(passed)} match")

    wrong = {
        "a death rate that is 0.001% too high": (1, load(1, "l3v1").replace(Mu=0.1100011)),
        "the right means with the wrong noise": (
            1,
            load(1, "l3v1").replace(Lambda=0.101, Mu=0.111),
        ),
        "concentrations read as amounts": (11, load(11, "l3v1").replace(Cell=1)),
    }
    for fault, (case, model) in wrong.items():
        share = misfit(model, folder / f"{case:05}-results.csv")
        passed.append(share > 1)
        print(
            f"{'rejected' if share > 1 else 'NOT REJECTED'}: {fault}, with a misfit of {share:.3g}"
        )
    return int(not all(passed))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
