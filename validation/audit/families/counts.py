"""Variables that only count events, and totals that are conserved."""

import math

import numpy as np
from scipy.linalg import expm

from validation.audit.case import (
    Chain,
    certain,
    counter,
    evolved,
    joint,
    passage,
    spread,
    steady,
    whole,
)
from validation.audit.draw import short
from validation.audit.oracles import closed, laws
from validation.audit.oracles.box import Box
from validation.audit.oracles.line import Line


def progeny(draw):
    birth, founders = draw.real(0.2, 0.9 if draw.sometimes(0.2) else 0.7), draw.count(1, 4)
    chain = Chain({"I": founders, "R": 0}, [({"I": 1}, f"{birth} * I"), ({"I": -1, "R": 1}, "I")])
    law = closed.progeny(birth, founders)
    return steady(chain, [joint(law), *spread("R", *law.moments["R"])])


def _served(arrive):
    return Chain({"x": 0, "R": 0}, [({"x": 1}, f"{arrive}"), ({"x": -1, "R": 1}, "x")])


def endless_tally(draw):
    return steady(_served(draw.scale(1e-6, 50)), None)


def tally_in_time(draw):
    arrive, time = draw.scale(0.5, 30), draw.scale(0.2, 10)
    present = -arrive * math.expm1(-time)
    law = laws.product(x=laws.poisson(present), R=laws.poisson(arrive * time - present))
    return evolved(_served(arrive), time, whole(law))


def idle_tally(draw):
    """The tally grows without end, and has no bearing on the passage."""
    arrive = draw.scale(1, 100)
    goal = round(arrive + draw.real(1, 8) * arrive**0.5)
    line = Line(counter(arrive, "x"), 0, goal - 1)
    return passage(_served(arrive), certain(*line.lifetime()), f"x >= {goal}")


def tally_reached(draw):
    arrive, goal = draw.scale(0.5, 10), draw.size(3, 60)
    chain, until = _served(arrive), f"R >= {goal}"
    return passage(chain, certain(*Box(chain, until, R=goal, x=70).lifetime()), until)


def autocatalysis(draw):
    """Growth as fast as an explosion's, until the stock runs out."""
    total = draw.size(100, 30000)
    seed = max(2, round(total * draw.real(0.05, 0.3)))
    jump = ({"A": -1, "X": 1}, f"A * X * (X - 1) / {total**2}")
    chain = Chain({"A": total - seed, "X": seed}, [jump])
    x = np.arange(seed, total, dtype=float)
    waits = total**2 / ((total - x) * x * (x - 1))
    if total > 1500 and draw.sometimes(0.8):
        return passage(chain, certain(waits.sum(), np.sum(waits**2)), "A == 0")
    if total > 1500:
        # By Chernoff's bound, less than exp(-40) is then unfinished.
        time = short(2 * waits.sum() + 80 * waits.max())
        return evolved(chain, time, [joint(laws.table([1], A=[0], X=[total]))])
    time = short(waits.sum() * draw.real(0.2, 1))
    return evolved(chain, time, whole(Box(chain, X=total, A=f"{total} - X").at(time)[0]))


def dimers(draw):
    total = draw.size(20, 20000)
    bind = short(draw.scale(0.01, 100) / total)
    jumps = [({"P": -2, "D": 1}, f"{bind} * P * (P - 1)"), ({"P": 2, "D": -1}, "D")]
    d = np.arange(total // 2 + 1)
    free = total - 2 * d
    weights = np.exp(laws.logs_from_ratios(bind * free[:-1] * (free[:-1] - 1) / d[1:]))
    return steady(Chain({"P": total, "D": 0}, jumps), whole(laws.table(weights, P=free, D=d)))


def cycle(draw):
    """Molecules go round three forms independently, so the law is multinomial."""
    total, rates = draw.size(5, 150), np.array([draw.scale(0.2, 5) for _ in range(3)])
    jumps = [({a: -1, b: 1}, f"{k} * {a}") for a, b, k in zip("ABC", "BCA", rates, strict=True)]
    chain, time = Chain({"A": total, "B": 0, "C": 0}, jumps), draw.pick(None, draw.scale(0.1, 5))
    one = (
        expm(time * (np.roll(np.diag(rates), 1, axis=1) - np.diag(rates)))[0] if time else 1 / rates
    )
    first = laws.binomial(total, one[0] / (one[1] + one[2]))
    weights = np.concatenate(
        [p * laws.binomial(total - a, one[1] / one[2]) for a, p in enumerate(first)]
    )
    a, upto = np.triu_indices(total + 1)
    checks = whole(laws.table(weights, A=a, B=upto - a, C=total - upto))
    return evolved(chain, time, checks) if time else steady(chain, checks)


def enzyme(draw):
    substrate, enzymes = draw.size(10, 400), draw.size(1, 25)
    jumps = [
        ({"S": -1, "E": -1, "C": 1}, f"{draw.scale(1e-3, 1e3)} * S * E"),
        ({"S": 1, "E": 1, "C": -1}, f"{draw.scale(1e-2, 1e5)} * C"),
        ({"P": 1, "E": 1, "C": -1}, "C"),
    ]
    chain, until = Chain({"S": substrate, "E": enzymes, "C": 0, "P": 0}, jumps), "S + C == 0"
    box = Box(chain, until, P=substrate, C=enzymes, S=f"{substrate} - P - C", E=f"{enzymes} - C")
    return passage(chain, certain(*box.lifetime()), until)


TALLIES = [progeny, endless_tally, tally_in_time, idle_tally, tally_reached]
CONSERVED = [autocatalysis, dimers, cycle, enzyme]
