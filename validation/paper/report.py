"""The text of validation/README.md: the paper's conclusions first, and then every claim."""

import textwrap

from validation.paper.microtubule import TITLE
from validation.paper.study import DIFFERS, HOLDS, LIMITED, TOTAL, Study

# Each conclusion, and the beginnings of the names of the claims that test it.
CONCLUSIONS = {
    "An equilibrium polymer's lifetime grows in proportion to its length": [
        "Lifetime exponent, equilibrium"
    ],
    "An active polymer's lifetime grows only as the square root": ["Lifetime exponent, active"],
    "Equilibrium polymers reorganize in a time that grows as the length squared": [
        "Reorganization exponent, equilibrium"
    ],
    "Active polymers reorganize in a time that grows as the length": [
        "Reorganization exponent, active"
    ],
    "Active polymers stay faster when monomers move slowly": ["Active polymers stay faster"],
    "More kinds of monomer do not speed up an equilibrium polymer": [
        "Lifetime exponent, Potts",
        "Lifetime exponent, two species, GDP",
    ],
}
INTRODUCTION = """# The paper, recomputed

Douglas Swanson and Ned S. Wingreen argue, in "Active Biopolymers Confer Fast Reorganization
Kinetics", that polymers which consume energy move to a new site much faster than equilibrium
polymers of the same mean length. This page sets the paper and its supplement beside the solutions
of their master equations.

## The paper's conclusions

{verdict} The exponents are slopes against the mean length, on logarithmic axes.

| Conclusion | Paper | mesolve | Holds? |
|---|---|---|---|
{rows}

The paper also finds that a polymer with random hydrolysis, the Flyvbjerg-Holy-Leibler (FHL) model,
has an exponent of 0.7. We find that slope only [in a crossover](#where-the-fhl-slope-is-07)."""
GROUPS = {
    HOLDS: "The paper gives few tolerances, so most of the tests in these three tables are ours.",
    LIMITED: "These are estimates, or formulas for long polymers, taken at or beyond their limits.",
    DIFFERS: "None of these changes a conclusion in the first table.",
}
FIGURES = f"""## The figures

Solid lines are the master equation, and dashed ones the paper's theory. Points are Gillespie runs
with one standard error, often smaller than the point. They follow the paper's protocol: {TOTAL:,}
monomers, 75% of them polymerized. Growth is 1 and the nucleus is 2. The equilibrium polymer has
only unbinding and the active one only hydrolysis, set to give each exact mean length. The paper lists
no other rates, so each section states those that we chose."""
COMMANDS = """## Running the checks

`python -m validation` writes this page, and computes its pictures and numbers. With `--quick` it
does the same coarsely, in a temporary folder. Both fail if an exact value has moved from
`paper/checked.json`, which `--record` rewrites.

| Command | Checks |
|---|---|
| `python -m validation.sampling` | Gillespie samples against exact results, for every model |
| `python -m validation.published FOLDER` | the published DSMTS and tandem-queue values |
| `python -m validation.sbml FOLDER` | the 39 stochastic cases of the SBML Test Suite |
| `python -m validation.catastrophes FOLDER` | fits to the catastrophe times of Gardner et al. (2011) |
| `python -m validation.cells FOLDER` | fits to the mRNA counts of Singer et al. (2014) |
| `python -m validation.coverage` | how often the intervals of a fit hold the truth |
| `python -m validation.benchmarks` | [speed](../docs/performance.md) |

`FOLDER` holds `dsmts/`, `sbml/`, `gardner2011/` and `singer2014/`. Those data are their authors',
and are not shipped.
"""


def report(study: Study) -> str:
    parts = [_introduction(study), f"## {TITLE}", _wrapped(study.sections[TITLE])]
    for verdict, remark in GROUPS.items():
        heads = ["Claim", "Paper", "mesolve", "Test"] + ["Why it misses"] * (verdict != HOLDS)
        rows = [claim[: len(heads)] for claim in study.claims if claim.verdict == verdict]
        lines = [_row(heads), "|---" * len(heads) + "|", *map(_row, rows)]
        parts += [f"## {verdict}", remark, "\n".join(lines)]
    parts.append(FIGURES)
    for title, section in study.sections.items():
        parts += [f"### {title}", _wrapped(section)] * (title != TITLE)
    return "\n\n".join([*parts, COMMANDS])


def _introduction(study: Study) -> str:
    rows = []
    for conclusion, names in CONCLUSIONS.items():
        claims = [claim for name in names for claim in study.claims if claim.name.startswith(name)]
        holds = all(claim.verdict == HOLDS for claim in claims)
        ours = claims[0].ours + f", and alike for {len(claims) - 1} more models" * (len(claims) > 1)
        rows.append([conclusion, claims[0].paper, ours, "yes" if holds else "**no**"])
    verdict = (
        "**The main ones hold.**" if all(row[-1] == "yes" for row in rows) else "**Not all hold.**"
    )
    return INTRODUCTION.format(verdict=verdict, rows="\n".join(map(_row, rows)))


def _row(cells) -> str:
    return f"| {' | '.join(cells)} |"


def _wrapped(text: str) -> str:
    """Paragraphs filled, and tables and pictures as they are."""
    blocks = [block.strip() for block in text.split("\n\n")]
    return "\n\n".join(
        block
        if block[0] in "|!"
        else textwrap.fill(" ".join(block.split()), 100, break_on_hyphens=False)
        for block in blocks
    )
