"""Laws with two peaks, of which the start sees one."""

import math

from validation.audit.case import Chain, certain, counter, moment, passage, steady, whole
from validation.audit.draw import short
from validation.audit.oracles.box import Box
from validation.audit.oracles.line import Line


def _schlogl(draw):
    """Rates whose mean drift vanishes at low, at high and once between."""
    high = draw.size(40, 8000)
    low = high * draw.real(0.03, 0.25)
    middle = low + (high - low) * draw.real(0.3, 0.6)
    c = draw.scale(0.1, 10) / high**2
    pairs = low * middle + low * high + middle * high
    up = f"{c * low * middle * high:.6g} + {c * (low + middle + high):.6g} * x * (x - 1)"
    return up, f"{c * pairs:.6g} * x + {c:.6g} * x * (x - 1) * (x - 2)", round(low), high


def schlogl(draw):
    up, down, low, high = _schlogl(draw)
    chain = counter(up, down, draw.pick(0, low, high))
    return steady(chain, whole(Line(chain, 0, 2 * high + 300, cut=True).stationary()))


def schlogl_switching(draw):
    up, down, low, high = _schlogl(draw)
    if draw.sometimes(0.5):
        chain = counter(up, down, low)
        return passage(chain, certain(*Line(chain, 0, high - 1).lifetime()), f"x >= {high}")
    chain = counter(up, down, high)
    line = Line(chain, low + 1, 2 * high + 300, cut=True)
    return passage(chain, certain(*line.lifetime()), f"x <= {low}")


def stepped(draw):
    low = draw.scale(1, 500)
    high = short(low * draw.scale(5, 40))
    # The peaks weigh about the same when the step is at the logarithmic mean of the two rates.
    ratio = high / low
    step = round(low * (ratio - 1) / math.log(ratio) + draw.real(-8, 8)) + 1
    chain = counter(f"{low} * (x < {step}) + {high} * (x >= {step})", "x")
    return steady(chain, whole(Line(chain, 0, int(1.5 * high) + 200, cut=True).stationary()))


def self_activation(draw):
    top, power = draw.scale(30, 10000), draw.count(2, 8)
    basal, half = short(top * draw.real(0.01, 0.1)), short(top * draw.real(0.35, 0.6))
    hill = f"(x / {half})**{power}"
    chain = counter(f"{basal} + {top} * {hill} / (1 + {hill})", "x", draw.pick(0, round(top)))
    return steady(chain, whole(Line(chain, 0, int(1.6 * top) + 200, cut=True).stationary()))


def toggle_chain(make_x, make_y, half, power, bound=None):
    jumps = []
    for own, other, make in (("x", "y", make_x), ("y", "x", make_y)):
        rate = f"{make} / (1 + ({other} / {half})**{power})"
        jumps += [({own: 1}, f"{rate} * ({own} < {bound})" if bound else rate), ({own: -1}, own)]
    return Chain({"x": round(make_x), "y": 0}, jumps)


def toggle(draw):
    make = draw.scale(15, 110)
    other = short(make * draw.real(0.85, 1))
    chain = toggle_chain(make, other, short(make * draw.real(0.1, 0.35)), draw.count(2, 4))
    top = int(make + 10 * make**0.5 + 15)
    return steady(chain, whole(Box(chain, x=top, y=top).stationary()))


def symmetric_toggle(draw):
    """Too large for a quick box, but each side must hold half."""
    make = draw.real(90, 160)
    half = short(make * draw.real(0.2, 0.35))
    chain = toggle_chain(make, make, half, draw.count(4, 5), draw.pick(None, 1000))
    return steady(chain, [moment("mean", 0.5, "(x > y) + 0.5 * (x == y)")])


BISTABLE = [schlogl, stepped, schlogl_switching, self_activation]
TOGGLE = [toggle, symmetric_toggle, toggle]
