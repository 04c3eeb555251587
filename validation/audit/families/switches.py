"""A counter driven by a slow switch, whose drift in either position misleads."""

from validation.audit.case import Chain, certain, evolved, passage, steady, uncertain, whole
from validation.audit.draw import short
from validation.audit.oracles import closed
from validation.audit.oracles.box import Box


def microtubule_chain(grow, shrink, catastrophe, rescue, renucleate, length=0):
    jumps = [
        ({"L": 1}, f"{grow} * (1 - s)"),
        ({"L": -1}, f"{shrink} * s * (L > 0)"),
        ({"s": 1}, f"{catastrophe} * (1 - s)"),
        ({"s": -1}, f"s * ({rescue} + {renucleate} * (L == 0))"),
    ]
    return Chain({"L": length, "s": int(length > 0)}, jumps)


def _rates(draw, balance):
    """``balance`` is the mean growth in a cycle over the mean shrinkage."""
    grow = draw.scale(1, 100)
    shrink, catastrophe = short(grow * draw.scale(1, 20)), short(grow / draw.scale(5, 2000))
    return grow, shrink, catastrophe, short(balance * catastrophe * shrink / grow), shrink


def bounded_growth(draw):
    rates = _rates(draw, draw.real(0.05, 0.7))
    return steady(microtubule_chain(*rates), whole(closed.microtubule(*rates)), rounding=5e-12)


def unbounded_growth(draw):
    return steady(microtubule_chain(*_rates(draw, draw.scale(1.05, 10))), None)


def collapse(draw):
    """The time to shrink away, from a martingale in the length."""
    balance = draw.pick(draw.real(0.05, 0.7), draw.scale(1.5, 10))
    grow, shrink, catastrophe, rescue, _ = rates = _rates(draw, balance)
    length = draw.size(1, 200)
    if balance < 1:
        checks = certain(length * (rescue + catastrophe) / (shrink * catastrophe - grow * rescue))
    else:
        checks = uncertain((shrink * (grow + catastrophe) / (grow * (shrink + rescue))) ** length)
    return passage(microtubule_chain(*rates, length), checks, "L == 0", rounding=5e-12)


def _gene(draw, slowest, most):
    on, make = draw.scale(slowest, 3), draw.scale(5, most)
    jumps = [
        ({"g": 1}, f"{on} * (1 - g)"),
        ({"g": -1}, f"{short(on * draw.scale(0.03, 30))} * g"),
        ({"m": 1}, f"{make} * g + {draw.pick(0, draw.real(0.1, 3))}"),
        ({"m": -1}, "m"),
    ]
    return Chain({"m": 0, "g": 0}, jumps), make, int(make + 11 * make**0.5 + 40)


def gene(draw):
    chain, _, top = _gene(draw, 1e-12, 2000)
    return steady(chain, whole(Box(chain, m=top, g=1).stationary()))


def gene_threshold(draw):
    chain, make, top = _gene(draw, 1e-9, 500)
    until = f"m >= {round(make * draw.real(0.5, 1.5))}"
    return passage(chain, certain(*Box(chain, until, m=2 * top, g=1).lifetime()), until)


def gene_in_time(draw):
    chain, _, top = _gene(draw, 1e-9, 200)
    time = draw.scale(0.3, 15)
    return evolved(chain, time, whole(Box(chain, m=top, g=1).at(time)[0]))


SWITCHES = [bounded_growth, unbounded_growth, collapse, gene, gene_threshold, gene_in_time]
