"""Reproduce the paper's figures, and write validation/README.md: ``python -m validation``."""

import argparse
import json
import math
import sys
import tempfile
from pathlib import Path

from tqdm import tqdm

from validation.paper import equilibria, fhl, lengths, lifetimes, microtubule, reorganization
from validation.paper.report import report
from validation.paper.study import Study

HERE = Path(__file__).parent
RECORD = HERE / "paper" / "checked.json"
FIGURES = [
    microtubule.real_scale,
    lifetimes.fig_2a,
    lengths.fig_2b,
    reorganization.fig_2c,
    reorganization.fig_2d,
    lengths.fig_s1,
    lengths.fig_s2,
    lifetimes.fig_s3,
    fhl.fig_s4,
    fhl.fig_s5,
    fhl.slope_map,
    equilibria.fig_s6,
    equilibria.fig_s7,
    equilibria.potts,
]


def moved(found: dict[str, float], recorded: dict[str, float]) -> list[str]:
    return [
        f"{name}: {found.get(name)}, recorded as {recorded.get(name)}"
        for name in found | recorded
        if not math.isclose(found.get(name, math.nan), recorded.get(name, math.nan), rel_tol=1e-4)
    ]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check the exact values")
    parser.add_argument("--record", action="store_true", help="accept the exact values as found")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folders = (Path(scratch),) * 2 if options.quick else (HERE, HERE.parent / "docs")
        study = Study(options.quick, *folders)
        (study.folder / "figures").mkdir(exist_ok=True)
        for figure in (bar := tqdm(FIGURES, disable=None)):
            bar.set_description(figure.__name__)
            figure(study)
        (study.folder / "README.md").write_text(report(study), encoding="utf-8")
    if options.record:
        rounded = {name: float(f"{value:.7g}") for name, value in study.checked.items()}
        RECORD.write_text(json.dumps(rounded, indent=1) + "\n")
    changes = moved(study.checked, json.loads(RECORD.read_text()))
    print(*changes, f"{len(study.checked)} values checked, {len(changes)} moved", sep="\n")
    return bool(changes)


if __name__ == "__main__":
    sys.exit(main())
