"""Chains that escape, never settle or explode, and ones that only look as if they might."""

import math

from validation.audit.case import (
    certain,
    counter,
    curves,
    evolved,
    passage,
    steady,
    uncertain,
    whole,
)
from validation.audit.draw import short
from validation.audit.oracles import closed, laws
from validation.audit.oracles.line import Line


def _near(draw, side, closest=2e-3):
    """A rate up that is a little above (+1) or below (-1) the rate down."""
    down = draw.scale(1e-3, 1e3)
    return float(f"{down * (1 + side * draw.scale(closest, 0.3)):.9g}"), down


def heavy_queue(draw):
    up, down = _near(draw, -1)
    return steady(
        counter(up, f"{down} * (x > 0)"), whole(laws.product(x=laws.geometric(up / down)))
    )


def unsettled_queue(draw):
    up, down = _near(draw, draw.pick(0, 1), 1e-6)
    return steady(counter(up, f"{down} * (x > 0)"), None)


def busy_period(draw):
    (up, down), start = _near(draw, draw.pick(-1, 0, 1)), draw.size(1, 50)
    if up < down:
        checks = certain(start / (down - up), start * (up + down) / (down - up) ** 3)
    else:
        checks = uncertain((down / up) ** start)
    return passage(counter(up, f"{down} * (x > 0)", start, "x == 0"), checks)


def branching(draw):
    (up, down), start = _near(draw, draw.pick(-1, 0, 1), 0.01), draw.size(1, 20)
    chain, time = counter(f"{up} * x", f"{down} * x", start, "x == 0"), short(10 / down)
    if up < down:
        checks = certain(*Line(chain, 1, int(60 * down / (down - up)), cut=True).lifetime())
    else:
        checks = uncertain((down / up) ** start)
    return passage(chain, checks + curves(time, **closed.branching_curves(up, down, start, time)))


def immigration(draw):
    up, down = _near(draw, draw.pick(-1, -1, 0, 1), 5e-3)
    arrive = short(up * draw.scale(0.1, 10))
    chain = counter(f"{arrive} + {up} * x", f"{down} * x")
    if up >= down:
        return steady(chain, None)
    return steady(chain, whole(laws.product(x=laws.negative_binomial(arrive / up, up / down))))


def late_escape(draw):
    """It looks settled, until the drift turns outwards for good."""
    turn, down = draw.size(10, 3000), draw.real(1.2, 4)
    return steady(counter(f"1 + {short(2 * down)} * (x >= {turn})", f"{down} * (x > 0)"), None)


def late_return(draw):
    """It looks lost, until the drift turns inwards."""
    turn, up = draw.size(50, 20000), draw.real(1.1, 3)
    chain = counter(up, f"(x > 0) + {short(2 * up)} * (x >= {turn})")
    return steady(chain, whole(Line(chain, 0, turn + 100, cut=True).stationary()))


def explosion(draw):
    """The time asked for is at least twice the mean time to infinity."""
    rate, power = draw.scale(0.01, 100), draw.pick(1.5, 2, 2, 3)
    down = draw.pick(None, f"{short(rate * draw.real(0.05, 0.3))} * x * (x > 1)")
    chain = counter(f"{rate} * x**{power}", down, draw.count(1, 10))
    if draw.sometimes(0.3):
        return steady(chain, None)
    return evolved(chain, short(draw.real(8, 20) / rate), None)


def yule(draw):
    """Exponential growth is no explosion."""
    rate, start = draw.scale(0.01, 100), draw.count(1, 5)
    time = short(draw.real(1, 5) / rate)
    weights = laws.negative_binomial(start, -math.expm1(-rate * time))
    law = laws.table(weights, x=range(start, start + len(weights)))
    return evolved(counter(f"{rate} * x", None, start), time, whole(law))


def tamed(draw):
    """Births that would explode, overtaken far out by faster deaths."""
    size, power = draw.size(20, 5000), draw.pick(1, 2, 2, 3)
    chain = counter(f"1 + x**{power}", f"x**{power + 1} / {size}", 1)
    return steady(chain, whole(Line(chain, 0, int(1.5 * size) + 300, cut=True).stationary()))


def fast_descent(draw):
    """Both rates grow as a power, and the mean drift is inward."""
    power, up = draw.pick(2, 3, 4), draw.real(0.3, 0.95)
    chain = counter(f"{up} * x**{power}", f"x**{power}", draw.size(1, 100), "x == 0")
    return passage(chain, certain(*Line(chain, 1, 100 + int(60 / (1 - up)), cut=True).lifetime()))


def fast_escape(draw):
    """The chance of ending is that of the plain walk, however fast the jumps come."""
    power, up, start = draw.pick(1, 2, 3), draw.real(1.1, 4), draw.count(1, 10)
    chain = counter(f"{up} * x**{power}", f"x**{power}", start, "x == 0")
    return passage(chain, uncertain(up**-start))


def driftless(draw):
    """No drift, but so fast far out that the mean time is finite. The sums telescope."""
    scale, start = draw.scale(0.1, 10), draw.count(2, 10)
    if draw.sometimes(0.5):
        rate, mean = "x * (x - 1)", sum(1 / k for k in range(1, start))
    else:
        rate, mean = "x * (x - 1) * (x + 1)", (1 - 1 / start) / 2
    chain = counter(f"{scale} * {rate}", f"{scale} * {rate}", start, "x == 1")
    return passage(chain, certain(mean / scale))


CRITICAL = [heavy_queue, unsettled_queue, busy_period, branching, immigration]
CRITICAL += [late_escape, late_return]
GROWTH = [explosion, yule, tamed, fast_descent, fast_escape, driftless, explosion, tamed]
