"""Both tails of a passage time, and the variance of one that is nearly deterministic."""

import math

from validation.audit.case import Chain, certain, counter, curves, moment, passage
from validation.audit.draw import short
from validation.audit.oracles import closed
from validation.audit.oracles.box import Box
from validation.audit.oracles.line import Line


def _at(times, logs):
    return [check for time in map(short, times) for check in curves(time, **logs(time))]


def erlang(draw):
    steps, rate = draw.size(2, 400), draw.scale(1e-3, 1e3)
    times = [steps / rate * f for f in (draw.scale(0.01, 0.6), 1, draw.scale(2, 10))]
    checks = _at(times, lambda time: closed.erlang_curves(steps, rate, time))
    return passage(counter(rate, None), checks, f"x == {steps}")


def extinction(draw):
    birth, start = draw.pick(0, draw.real(0.1, 0.8)), draw.size(1, 100)
    chain = counter(f"{birth} * x" if birth else None, "x", start, "x == 0")
    times = [draw.scale(1e-3, 0.5), draw.scale(20, 1000)]
    return passage(chain, _at(times, lambda time: closed.branching_curves(birth, 1, start, time)))


def overflow(draw):
    arrive = draw.scale(1, 50)
    goal = round(arrive + draw.real(1, 10) * arrive**0.5)
    chain, until = counter(arrive, "x"), f"x >= {goal}"
    box = Box(chain, until, x=goal)
    times = [draw.scale(0.02, 0.5), draw.scale(3, 100)]
    return passage(chain, _at(times, lambda time: box.at(time)[1]), until)


def draining(draw):
    """Late survivors have wandered far against the drift."""
    down, start, late = draw.real(1.5, 6), draw.size(1, 40), draw.scale(30, 300)
    chain = counter("1", f"{down} * (x > 0)", start, "x == 0")
    box = Box(chain, x=start + 40 + int(12 * (2 * down**0.5 * late) ** 0.5))
    return passage(chain, _at([draw.scale(0.02, 1), late], lambda time: box.at(time)[1]))


def tandem_chain(room):
    """The tandem queue of Hermanns, Meyer-Kayser and Siegle."""
    jumps = [
        ({"a": 1}, f"{4 * room} * (a < {room})"),
        ({"a": -1, "b": 1}, f"1.8 * (a > 0) * (phase == 1) * (b < {room})"),
        ({"phase": 1}, "0.2 * (a > 0) * (phase == 1)"),
        ({"a": -1, "phase": -1, "b": 1}, f"2 * (a > 0) * (phase == 2) * (b < {room})"),
        ({"b": -1}, "4 * (b > 0)"),
    ]
    return Chain({"a": 0, "phase": 1, "b": 0}, jumps)


def tandem(draw):
    room, time = draw.size(4, 35), draw.scale(1, 40)
    chain, until = tandem_chain(room), f"a + b + phase == {2 * room + 2}"
    box = Box(chain, until, a=room, b=room, phase=2)
    return passage(chain, curves(time, **box.at(time)[1]), until)


def many_steps(draw):
    steps = draw.size(1e5, 1e6) if draw.sometimes(0.15) else draw.size(1e3, 1e5)
    rate = draw.scale(0.01, 100)
    checks = [*certain(steps / rate, steps / rate**2), moment("std", math.sqrt(steps) / rate)]
    return passage(counter(rate, None), checks, f"x == {steps}")


def slipping_steps(draw):
    steps, rate = draw.size(500, 30000), draw.scale(0.01, 100)
    up = draw.pick(f"{rate}", f"{rate} * (1 + x / {steps})")
    chain = counter(up, f"{short(rate * draw.scale(1e-3, 0.5))} * (x > 0)")
    return passage(chain, certain(*Line(chain, 0, steps - 1).lifetime()), f"x == {steps}")


def long_descent(draw):
    start, up = draw.size(1e3, 1e5), draw.real(0.05, 0.6)
    checks = certain(start / (1 - up), start * (1 + up) / (1 - up) ** 3)
    return passage(counter(up, "x > 0", start, "x == 0"), checks)


TAILS = [erlang, extinction, overflow, draining, tandem]
SHARP = [many_steps, slipping_steps, long_descent]
