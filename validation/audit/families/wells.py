"""Wells that are rarely entered and long held."""

import math

from validation.audit.case import certain, counter, curves, passage, steady, whole
from validation.audit.draw import short
from validation.audit.oracles.box import Box
from validation.audit.oracles.line import Line


def allee_chain(draw, smallest, largest, least_boost=1.5):
    """A population that dwindles when small and thrives when large, and a limit beyond its well."""
    size, birth = draw.size(smallest, largest), draw.real(0.4, 0.7)
    up = f"x * ({birth} + x / {short(size / draw.real(least_boost, 2.3))})"
    top = 4 * size + 150
    if draw.sometimes(0.4):
        top = round(size * draw.real(2.3, 4))
        up += f" * (x < {top})"
    return counter(up, f"x * (1 + x * x / {size**2})", draw.count(1, 8), "x == 0"), top


def allee_lifetime(draw):
    chain, top = allee_chain(draw, 20, 3000)
    return passage(chain, certain(*Line(chain, 1, top, cut=True).lifetime()))


def allee_population(draw):
    chain, top = allee_chain(draw, 20, 3000)
    return steady(chain, whole(Line(chain, 1, top, cut=True).occupation()))


def allee_settled(draw):
    """A chain, a time by which only its slowest mode is left, and that mode."""
    chain, top = allee_chain(draw, 60, 700, 1.9)
    rate, law, share = Line(chain, 1, top, cut=True).slowest_mode()
    # Each other mode, at extinction, on the barrier or in the well, decays faster than 0.2.
    # They must fall below the slowest one's density, which is far less than its survival.
    time = short((45 - float((share * rate).ln())) / 0.2 * draw.scale(1, 3))
    return chain, time, rate, law, float(share.ln()) - float(rate) * time


def allee_plateau(draw):
    """The survival stops falling at the chance of reaching the well."""
    chain, time, rate, _, log = allee_settled(draw)
    return passage(chain, curves(time, sf=log, pdf=log + float(rate.ln())))


def _trap(draw, barrier, depth, gentlest):
    """A walk that drifts down to an edge and up beyond it; heights are in powers of ten."""
    fall, rise = draw.scale(gentlest, 10), draw.scale(1.5, 10)
    edge = 3 + round(barrier / math.log10(fall))
    top = edge + 1 + round(depth / math.log10(rise))
    up = f"(x < {edge}) + {short(fall * rise)} * (x >= {edge}) * (x < {top})"
    if draw.sometimes(0.5):
        return up, f"{fall} * (x > 0)", top, False
    return f"{up} + (x >= {top})", f"{fall} * (x > 0)", top + round(30 / math.log10(fall)), True


def _ending_trap(draw, barrier, excess, gentlest=1.5):
    up, down, top, cut = _trap(draw, barrier, max(barrier + excess, 2), gentlest)
    chain = counter(up, down, draw.count(1, 3), "x == 0")
    return chain, Line(chain, 1, top, cut)


def trap_lifetime(draw):
    chain, line = _ending_trap(draw, draw.scale(5, 280), draw.real(-15, 40))
    return passage(chain, certain(*line.lifetime()))


def trap_population(draw):
    chain, line = _ending_trap(draw, draw.scale(5, 280), draw.real(-10, 10))
    return steady(chain, whole(line.occupation()))


def trap_steady(draw):
    barrier = draw.scale(5, 900)
    up, down, top, cut = _trap(draw, barrier, max(barrier + draw.real(-8, 8), 2), 1.5)
    chain = counter(up, down)
    return steady(chain, whole(Line(chain, 0, top, cut).stationary()))


def trap_escape(draw):
    """Long after all else has relaxed, the survival is one exponential."""
    chain, line = _ending_trap(draw, draw.real(12, 60), draw.real(0, 40))
    rate, _, share = line.slowest_mode()
    time = short(draw.scale(0.01, 30) / float(rate))
    log = float(share.ln()) - float(rate) * time
    return passage(chain, curves(time, sf=log, pdf=log + float(rate.ln())))


def trap_crossover(draw):
    """A chain, a time near which the well takes over the survival, and the truth then."""
    barrier = draw.real(4, 40)
    chain, line = _ending_trap(draw, barrier, draw.real(0, 20), 3)
    time = short(
        draw.scale(0.5, 3) * barrier * math.log(10) / (float(line.down[0]) ** 0.5 - 1) ** 2
    )
    return chain, time, *Box(chain, x=int(line.x[-1])).at(time)


def trap_tail(draw):
    chain, time, _, logs = trap_crossover(draw)
    return passage(chain, curves(time, **logs))


def beyond_floats(draw):
    """The chance of entering the well underflows, and the time in it overflows."""
    chain, line = _ending_trap(draw, draw.real(320, 900), draw.pick(draw.real(-5, 60), 400))
    if draw.sometimes(0.5):
        return steady(chain, whole(line.occupation()))
    return passage(chain, certain(line.lifetime()[0]))


ALLEE = [allee_lifetime, allee_population, allee_lifetime, allee_population, allee_plateau]
WELLS = [trap_lifetime, trap_population, trap_steady, trap_escape, trap_tail, beyond_floats]
