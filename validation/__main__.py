"""Reproduce the paper's figures, and write validation/README.md: ``python -m validation``."""

import argparse
import json
import math
import sys
import tempfile
import textwrap
from pathlib import Path

from tqdm import tqdm

from validation.paper import equilibria, fhl, lengths, lifetimes, reorganization
from validation.paper.study import TOTAL, Study

HERE = Path(__file__).parent
RECORD = HERE / "paper" / "checked.json"
FIGURES = [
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
INTRODUCTION = f"""# The paper, recomputed

Douglas Swanson and Ned S. Wingreen, "Active Biopolymers Confer Fast Reorganization Kinetics", and its
supplement. `python -m validation` writes this page, and computes its pictures and numbers. With
`--quick` it does the same coarsely, in a temporary folder. Both fail if an exact value has moved from
`paper/checked.json`, which `--record` rewrites.

Solid lines are the master equation, and dashed ones the paper's theory. Points are Gillespie runs
with one standard error, often smaller than the point. They follow the paper's protocol: {TOTAL:,}
monomers, 75% of them polymerized. Growth is 1 and the nucleus is 2. The equilibrium polymer has
only unbinding and the active one only hydrolysis, set to give each exact mean length. The paper lists
no other rates, so each section states those that we chose. The tests of agreement are ours too.

| Claim | Paper | mesolve | Test | Agree? |
|---|---|---|---|---|"""
OTHER_CHECKS = """## Other checks

| Command | Checks |
|---|---|
| `python -m validation.sampling` | Gillespie samples against exact results, for every model |
| `python -m validation.published FOLDER` | the published DSMTS and tandem-queue values |
| `python -m validation.catastrophes FOLDER` | fits to the catastrophe times of Gardner et al. (2011) |
| `python -m validation.benchmarks` | [speed](../docs/performance.md) |

`FOLDER` holds `dsmts/` and `gardner2011/`. Those data are their authors', and are not shipped.
"""


def report(study: Study) -> str:
    lines = [INTRODUCTION]
    for *cells, agrees in study.claims:
        lines.append(f"| {' | '.join(cells)} | {'yes' if agrees else '**no**'} |")
    for title, section in study.sections.items():
        picture, text = section.split("\n\n")
        wrapped = textwrap.fill(text, 100, break_on_hyphens=False)
        lines += ["", f"## {title}", "", picture, "", wrapped]
    return "\n".join([*lines, "", OTHER_CHECKS])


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
        study = Study(options.quick, Path(scratch) if options.quick else HERE)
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
