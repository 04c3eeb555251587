"""Rates with features in time that a solver may step over."""

import math

from validation.audit.case import Chain, counter, evolved, joint, whole
from validation.audit.draw import short
from validation.audit.oracles import laws, timed


def _arrivals(draw, rate, end, features, height):
    """Arrivals at any rate in time, each lost at a constant rate, leave a Poisson law."""
    loss = draw.pick(0, short(draw.scale(0.1, 3) / end))
    mean = timed.integral(f"({rate}) * exp({loss} * (t - {end}))", end, features)
    chain = counter(rate, f"{loss} * x" if loss else None)
    # A tall pulse magnifies the last digit of t.
    rounding = 1e-12 + 8 * height * math.ulp(end)
    return evolved(chain, end, whole(laws.product(x=laws.poisson(mean))), rounding=rounding)


def _feature(draw, narrowest):
    end = draw.scale(1, 200)
    return end, short(end * draw.real(0.1, 0.9)), short(end * draw.scale(narrowest, 1e-2))


def square_pulse(draw):
    end, begin, width = _feature(draw, 1e-5)
    height, stop = short(draw.scale(0.01, 10) / width), round(begin + width, 10)
    rate = f"{draw.pick(0, short(1 / end))} + {height} * (t >= {begin}) * (t < {stop})"
    return _arrivals(draw, rate, end, [(begin, 0), (stop, 0)], height)


def smooth_pulse(draw):
    end, centre, width = _feature(draw, 1e-5)
    height = short(draw.scale(1e-5, 5) / width)
    rate = f"{draw.pick(0, short(2 / end))} + {height} * exp(-((t - {centre}) / {width})**2)"
    return _arrivals(draw, rate, end, [(centre, width)], height)


def fading_train(draw):
    pace, sharpness, periods = draw.scale(0.2, 5), draw.scale(100, 30000), draw.count(2, 8)
    period = 2 * math.pi / pace
    end = short((periods + 0.5) * period)
    rate = f"exp(-{short(draw.real(1, 8) / end)} * t + {sharpness} * (cos({pace} * t) - 1))"
    peaks = [(k * period, 1 / (pace * sharpness**0.5)) for k in range(periods + 1)]
    return _arrivals(draw, rate, end, peaks, 10)


def notch(draw):
    end, centre, width = _feature(draw, 1e-4)
    floor, count = draw.real(0, 0.95), draw.size(1, 30)
    rate = f"{short(draw.real(0.3, 2) / end)} * min(1, {floor} + abs(t - {centre}) / {width})"
    hazard = timed.integral(rate, end, [(centre, width * (1 - floor))])
    law = laws.product(x=laws.binomial(count, 1 / math.expm1(hazard)))
    return evolved(counter(None, f"x * {rate}", count), end, whole(law))


def stiff_ramp(draw):
    slope, count = draw.scale(1e2, 1e7), draw.size(1, 20)
    chain = counter(None, f"{slope} * x * t", count)
    return evolved(chain, draw.real(1, 3), [joint(laws.product(x=[1]))])


def stiff_exchange(draw):
    """A slow pulse beside a fast switch."""
    end, centre, width = _feature(draw, 1e-3)
    fast, bias = short(draw.scale(1e3, 1e7) / end), draw.scale(0.2, 5)
    rate = f"{short(draw.real(0.1, 1) / width)} * exp(-((t - {centre}) / {width})**2)"
    jumps = [({"s": 1}, f"{fast} * {bias} * (1 - s)"), ({"s": -1}, f"{fast} * s")]
    chain = Chain({"s": 0, "x": 1}, [*jumps, ({"x": -1}, f"x * {rate}")])
    hazard = timed.integral(rate, end, [(centre, width)])
    return evolved(chain, end, whole(laws.product(s=[1, bias], x=[math.expm1(hazard), 1])))


def staggered_gates(draw):
    """Each state has its own short window, so the rate is no product of time and state."""
    top, gap = draw.count(2, 6), draw.real(0.5, 5)
    width = short(gap * draw.scale(1e-3, 0.3))
    height = short(draw.real(0.5, 3) / width)
    up = f"{height} * (x < {top}) * (abs(t - {gap} * (x + 1)) < {width})"
    chain, end = counter(up, f"{short(draw.real(0.01, 0.1) / gap)} * x"), short(gap * (top + 1))
    edges = [gap * (x + 1) + side * width for x in range(top) for side in (-1, 1)]
    law = timed.stepped(chain, top, [0, *edges, end])
    return evolved(chain, end, whole(law), rounding=1e-12 + 8 * top * height * math.ulp(end))


def travelling_wave(draw):
    top, end = draw.count(3, 12), draw.real(1, 4)
    wave = f"sin({draw.real(0.5, 4)} * t - {draw.real(0.3, 2)} * x)"
    chain = counter(f"{draw.real(1, 4)} * (x < {top}) * (1 + {wave})", "x / (1 + t * x)")
    return evolved(chain, end, whole(timed.smooth(chain, top, end)), rounding=5e-12)


PULSES = [square_pulse, smooth_pulse, fading_train, notch]
PULSES += [stiff_ramp, stiff_exchange, staggered_gates, travelling_wave]
