"""The families of random models, and their shares of a run."""

from validation.audit.draw import Draw
from validation.audit.families import (
    bistable,
    counts,
    epidemics,
    growth,
    large,
    passages,
    pulses,
    rare,
    survivors,
    switches,
    wells,
)

# Each family's models in a full run, and its kinds, which take turns. Costly families get few.
FAMILIES = {
    "bistable": (450, bistable.BISTABLE),
    "toggle": (30, bistable.TOGGLE),
    "allee": (300, wells.ALLEE),
    "wells": (350, wells.WELLS),
    "switches": (240, switches.SWITCHES),
    "epidemics": (200, epidemics.EPIDEMICS),
    "tallies": (240, counts.TALLIES),
    "conserved": (300, counts.CONSERVED),
    "critical": (350, growth.CRITICAL),
    "growth": (280, growth.GROWTH),
    "pulses": (320, pulses.PULSES),
    "jumps": (200, rare.JUMPS),
    "rare": (300, rare.RARE),
    "tails": (300, passages.TAILS),
    "sharp": (120, passages.SHARP),
    "survivors": (200, survivors.SURVIVORS),
    "quasi": (240, survivors.QUASI),
    "iterative": (40, large.ITERATIVE),
    "cholmod": (20, large.CHOLMOD),
    # A loose tolerance stops a search soonest, so it goes to the models that hide the most.
    "loose": (
        520,
        [
            *bistable.BISTABLE,
            *wells.ALLEE,
            *wells.WELLS,
            *switches.SWITCHES,
            *growth.CRITICAL,
            *pulses.PULSES,
            *rare.JUMPS,
            *rare.RARE,
            *survivors.SURVIVORS,
            *survivors.QUASI,
        ],
    ),
}
QUICK_FRACTION = 0.04


def build(seed, family, index):
    draw, kinds = Draw(f"{seed}/{family}/{index}"), FAMILIES[family][1]
    kind = draw.pick(*kinds) if family == "loose" else kinds[index % len(kinds)]
    case = kind(draw)
    if family == "loose" or draw.sometimes(0.1):
        case.tol = float(f"1e-{draw.count(3, 8)}")
    return case


def plan(names, models, quick):
    """The (family, index) of each model. A smaller run is part of a larger one."""
    shares = {name: FAMILIES[name][0] for name in names or FAMILIES}
    total = sum(shares.values())
    models = models or round(total * (QUICK_FRACTION if quick else 1))
    # Sorting by the fraction of its family interleaves them, so any first part is in proportion.
    places = sorted(
        (index / share, name, index)
        for name, share in shares.items()
        for index in range(share * models // total + 1)
    )
    tasks = [(name, index) for _, name, index in places[:models]]
    if quick:
        tasks += [(n, i) for n in shares if n != "loose" for i in range(len(FAMILIES[n][1]))]
    return list(dict.fromkeys(tasks))
