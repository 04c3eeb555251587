"""Reproduces published values to their printed digits: ``python -m validation.published FOLDER``.

FOLDER holds ``dsmts/``, with the files of means and standard deviations of the discrete stochastic
models test suite: Evans, Gillespie and Wilkinson, Bioinformatics 24:285 (2008); LGPL;
github.com/darrenjw/dsmts. Without it, only the tandem queue is checked.

The tandem queue is that of Hermanns, Meyer-Kayser and Siegle. Its values are from the Quantitative
Verification Benchmark Set, github.com/ahartmanns/qcomp, CC-BY 4.0.
"""

import csv
import sys
from collections.abc import Iterator, Sequence
from decimal import Decimal
from pathlib import Path

import mesolve as ms

_BIRTH, _DEATH = ({"X": +1}, "0.1 * X"), ({"X": -1}, "0.11 * X")
DSMTS = {
    "001-01": ms.Model(start={"X": 100}, jumps=[_BIRTH, _DEATH]),
    "001-04": ms.Model(start={"X": 10}, jumps=[_BIRTH, _DEATH]),
    "001-07": ms.Model(
        start={"X": 100, "Sink": 0}, jumps=[_BIRTH, ({"X": -1, "Sink": +1}, "0.11 * X")]
    ),
    "002-01": ms.Model(start={"X": 0}, jumps=[({"X": +1}, 1), ({"X": -1}, "0.1 * X")]),
    "002-02": ms.Model(start={"X": 0}, jumps=[({"X": +1}, 10), ({"X": -1}, "0.1 * X")]),
    "003-01": ms.Model(
        start={"P": 100, "P2": 0},
        jumps=[
            ({"P": -2, "P2": +1}, "0.001 * P * (P - 1) / 2"),
            ({"P": +2, "P2": -1}, "0.01 * P2"),
        ],
    ),
    "004-01": ms.Model(start={"X": 0}, jumps=[({"X": +5}, 1), ({"X": -1}, "0.2 * X")]),
}
# These print ten digits of the square root of a rounded variance, so the variance is compared.
ROOTS = {"001-04": ".5f", "002-01": ".7g", "002-02": ".7g"}
# For each capacity: the steady mean of a + b, and the chance that a is full by t = 0.2.
TANDEM = {
    5: ("5.679249959967679", "0.3352605619"),
    7: ("7.7465621853360425", "0.2969271805"),
    15: ("15.798592927169762", "0.2060312414"),
}


def tandem_queue(capacity: int) -> ms.Model:
    return ms.Model(
        start={"a": 0, "phase": 1, "b": 0},
        jumps=[
            ({"a": +1}, "4 * c * (a < c)"),
            ({"a": -1, "b": +1}, "1.8 * (a > 0 and phase == 1 and b < c)"),
            ({"phase": +1}, "0.2 * (a > 0 and phase == 1)"),
            ({"a": -1, "phase": -1, "b": +1}, "2 * (a > 0 and phase == 2 and b < c)"),
            ({"b": -1}, "4 * (b > 0)"),
        ],
        parameters={"c": capacity},
    )


def misfit(found: Sequence[float], printed: Sequence[str]) -> float:
    """The largest difference, in units of the last printed digit; a float holds 15.

    Tables drop trailing zeros, so each entry is held to the digits of the column's longest.
    """
    values = [Decimal(text) for text in printed]
    decimals = min(value.as_tuple().exponent for value in values)
    digits = min(max(len(value.as_tuple().digits) for value in values), 15)
    units = [10.0 ** max(decimals, value.adjusted() + 1 - digits) for value in values]
    return max(abs(x - float(v)) / unit for x, v, unit in zip(found, values, units, strict=True))


def tandem_misfits() -> Iterator[tuple[str, float]]:
    for capacity, (mean, full) in TANDEM.items():
        queue, name = tandem_queue(capacity), f"tandem queue, c = {capacity}"
        yield f"{name}: steady mean", misfit([ms.steady_state(queue).mean("a + b")], [mean])
        yield f"{name}: full by 0.2", misfit(ms.first_passage(queue, "a == c").cdf([0.2]), [full])


def dsmts_misfits(folder: Path) -> Iterator[tuple[str, float]]:
    for case, model in DSMTS.items():
        evolution = ms.evolve(model, range(51))
        for kind, moment in (("mean", evolution.mean), ("sd", evolution.std)):
            with (folder / "dsmts" / f"dsmts-{case}-{kind}.csv").open(newline="") as file:
                rows = list(csv.DictReader(file))
            for name in model.variables:
                found, printed = moment(name), [row[name] for row in rows]
                if kind == "sd" and case in ROOTS:
                    found, printed = found**2, [format(float(s) ** 2, ROOTS[case]) for s in printed]
                yield f"DSMTS {case}: {kind} of {name}", misfit(found, printed)


def main(arguments: list[str]) -> int:
    misfits = list(tandem_misfits())
    if arguments:
        misfits += dsmts_misfits(Path(arguments[0]))
    else:
        print("DSMTS is skipped: give the folder that holds dsmts/")
    for name, units in misfits:
        print(f"{'ok' if units <= 1 else 'MISMATCH':8} {name}: {units:.2f} of the last digit")
    return int(not all(units <= 1 for _, units in misfits))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
