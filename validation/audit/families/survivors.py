"""The few that have not ended: at a given time, and in the long run."""

import math

import numpy as np

from validation.audit.case import Chain, counter, evolved, quasi, whole
from validation.audit.draw import short
from validation.audit.families.wells import allee_chain, allee_settled, trap_crossover
from validation.audit.oracles import laws
from validation.audit.oracles.box import Box
from validation.audit.oracles.line import Line


def _from_one(weights, mass=1.0):
    return laws.table(weights, mass, x=np.arange(1, len(weights) + 1))


def last_lineage(draw):
    birth = draw.real(0.1, 0.9)
    time = short(draw.scale(1, 100) / (1 - birth))
    decay = math.exp((birth - 1) * time)
    ratio, alive = birth * (1 - decay) / (1 - birth * decay), (1 - birth) / (1 / decay - birth)
    law = _from_one(laws.geometric(ratio), alive)
    return evolved(counter(f"{birth} * x", "x", 1, "x == 0"), time, whole(law))


def last_walkers(draw):
    down, start, time = draw.real(1.5, 5), draw.size(1, 20), draw.scale(5, 150)
    chain = counter("1", f"{down} * (x > 0)", start, "x == 0")
    box = Box(chain, x=start + 40 + int(12 * (2 * down**0.5 * time) ** 0.5))
    return evolved(chain, time, whole(box.at(time)[0]))


def survivors_in_a_well(draw):
    if draw.sometimes(0.6):
        chain, time, law, _ = trap_crossover(draw)
        return evolved(chain, time, whole(law))
    chain, time, _, law, log = allee_settled(draw)
    return evolved(chain, time, whole(laws.thinned(law, math.exp(log))))


def culled(draw):
    """Each arrival may prove fatal, so survivors have fewer than the rest."""
    arrive, risk, time = draw.scale(2, 50), draw.scale(0.05, 2), draw.scale(0.5, 10)
    jumps = [({"x": 1}, f"{arrive}"), ({"x": -1}, "x"), ({"dead": 1}, f"{risk} * x")]
    mean = -arrive * math.expm1(-(1 + risk) * time) / (1 + risk)
    alive = math.exp(-risk * (arrive * time - mean) / (1 + risk))
    weights = laws.poisson(mean)
    x = np.arange(len(weights))
    law = laws.table(weights, alive, x=x, dead=0 * x)
    return evolved(Chain({"x": 0, "dead": 0}, jumps, "dead == 1"), time, whole(law))


def yaglom(draw):
    death = draw.scale(0.01, 100)
    birth = short(death * draw.real(0.1, 0.95))
    chain = counter(f"{birth} * x", f"{death} * x", draw.size(1, 30), "x == 0")
    return quasi(chain, death - birth, _from_one(laws.geometric(birth / death)))


def corridor(draw):
    """Drift makes the generator far from normal."""
    width, down = draw.size(5, 300), draw.scale(0.2, 5)
    chain = counter("1", f"{down} * (x > 0)", width // 2, f"x * ({width} - x) == 0")
    x = np.arange(1, width)
    rate = (1 - down**0.5) ** 2 + 4 * down**0.5 * math.sin(math.pi / (2 * width)) ** 2
    law = _from_one(down ** (-x / 2) * np.sin(np.pi * x / width))
    # The gap to the next mode falls as the square of the width, and magnifies rounding.
    return quasi(chain, rate, law, rounding=1e-12 + 1e-16 * width**2)


def logistic(draw):
    size, birth = draw.size(20, 600), draw.real(1.3, 3)
    chain = counter(f"{birth} * x", f"x * (1 + x / {size})", draw.count(1, 5), "x == 0")
    return quasi(chain, *Line(chain, 1, int(1.5 * birth * size) + 100, cut=True).slowest_mode()[:2])


def hidden_mode(draw):
    """The slowest mode lives in a well that the start hardly reaches."""
    chain, top = allee_chain(draw, 40, 500, 1.9)
    return quasi(chain, *Line(chain, 1, top, cut=True).slowest_mode()[:2])


SURVIVORS = [last_lineage, last_walkers, survivors_in_a_well, culled]
QUASI = [yaglom, corridor, logistic, hidden_mode]
