"""Answers that rest on rare events: large jumps, and unlikely paths."""

import math

import numpy as np

from validation.audit.case import (
    Chain,
    certain,
    counter,
    evolved,
    joint,
    moment,
    passage,
    spread,
    steady,
    uncertain,
    whole,
)
from validation.audit.draw import short
from validation.audit.oracles import closed, exact, laws
from validation.audit.oracles.line import Line


def rare_bursts(draw):
    single, burst, size = draw.scale(0.5, 20), draw.scale(1e-13, 1e-4), draw.size(20, 5000)
    jumps = [({"x": 1}, f"{single}"), ({"x": size}, f"{burst}"), ({"x": -1}, "x")]
    checks = spread("x", single + burst * size, single + burst * size * (size + 1) / 2)
    if size <= 1000:
        checks.append(joint(laws.product(x=closed.bursts(single, burst, size, 4 * size + 100))))
    return steady(Chain({"x": 0}, jumps), checks)


def rare_leaps(draw):
    step, leap, size = draw.scale(0.5, 20), draw.scale(1e-15, 1e-3), draw.size(300, 1e6)
    time = draw.real(0.5, 3)
    chain = Chain({"x": 0}, [({"x": 1}, f"{step}"), ({"x": size}, f"{leap}")])
    # The steps never add up to a leap, so each state is reached in one way.
    weights = np.outer(laws.poisson(leap * time), laws.poisson(step * time))
    leaps, steps = np.indices(weights.shape).reshape(2, -1)
    return evolved(chain, time, whole(laws.table(weights.ravel(), x=size * leaps + steps)))


def rare_detour(draw):
    """From 1 it ends at once, or very rarely leaps and crawls back."""
    leap, size, crawl = draw.scale(1e-16, 1e-4), draw.size(10, 10000), draw.scale(1e-8, 1)
    jumps = [({"x": size}, f"{leap} * (x == 1)"), ({"x": -1}, f"(x == 1) + {crawl} * (x > 1)")]
    mean = 1 + leap * size / crawl
    var = mean**2 + leap * size * (size + 1) / crawl**2
    return passage(Chain({"x": 1}, jumps, "x == 0"), certain(mean, var))


def many_jumps(draw):
    count, stride = draw.size(20, 400), draw.size(1, 50)
    sizes, weights = stride * np.arange(1, count + 1), [draw.scale(1e-6, 1) for _ in range(count)]
    jumps = [({"x": int(n)}, f"{w} * (x == 0)") for n, w in zip(sizes, weights, strict=True)]
    return steady(Chain({"x": 0}, jumps), whole(laws.table(weights, x=sizes)))


def rare_founder(draw):
    arrive, time = draw.scale(1e-16, 1e-5), draw.real(1, 6)
    law = laws.product(x=laws.negative_binomial(arrive, -math.expm1(-time)))
    return evolved(counter(f"{arrive} + x", None), time, whole(law))


def rare_indicator(draw):
    """A bounded quantity whose mean is far below the tolerance, on a finite chain."""
    count, time = draw.count(5, 30), draw.scale(0.05, 1)
    weights = laws.binomial(count, math.expm1(time))
    checks = [joint(laws.product(x=weights)), moment("mean", weights[-1], f"x == {count}")]
    return evolved(counter(f"{count} - x", None), time, checks)


def rare_ruin(draw):
    """The far end comes first so rarely that only the infinite mean shows it."""
    top, down = draw.count(5, 120), draw.scale(1.2, 10)
    chain = counter("1", f"{down} * (x > 0)", draw.count(1, 4), f"x == {top}")
    return passage(chain, uncertain(1 - Line(chain, 1, top - 1).ends_above()), "x == 0")


def _tangle(draw):
    """A small irreducible chain whose rates span many orders of magnitude."""
    size, span = draw.count(3, 8), 10.0 ** draw.count(2, 12)
    rates = [[0.0] * size for _ in range(size)]
    for i, j in np.ndindex(size, size):
        if j == (i + 1) % size or (i != j and draw.sometimes(0.3)):
            rates[i][j] = draw.scale(1 / span, span)
    pairs = [(i, j) for i, j in np.ndindex(size, size) if rates[i][j]]
    return Chain({"x": 0}, [({"x": j - i}, f"{rates[i][j]} * (x == {i})") for i, j in pairs]), rates


def tangle_steady(draw):
    chain, rates = _tangle(draw)
    weights = [1, *exact.visits(rates, range(1, len(rates)), rates[0][1:])]
    return steady(chain, whole(laws.product(x=list(map(float, weights)))))


def tangle_passage(draw):
    chain, rates = _tangle(draw)
    inner = range(len(rates) - 1)
    first = exact.visits(rates, inner, [i == 0 for i in inner])
    mean, square = sum(first), 2 * sum(exact.visits(rates, inner, first))
    checks = [*certain(float(mean), float(square - mean**2)), moment("moment", float(square), 2)]
    return passage(chain, checks, f"x == {len(inner)}")


def rare_mode(draw):
    """A switch that is almost never on carries the mean."""
    on, make = draw.scale(1e-18, 1e-8), draw.scale(10, 1000)
    off = short(draw.scale(0.01, 1))
    jumps = [({"g": 1}, f"{on} * (1 - g)"), ({"g": -1}, f"{off} * g")]
    jumps += [({"m": 1}, f"{make} * g"), ({"m": -1}, "m")]
    mean = make * on / (on + off)
    var = mean * (1 + make * off / ((on + off) * (1 + on + off)))
    return steady(Chain({"g": 0, "m": 0}, jumps), spread("m", mean, var))


JUMPS = [rare_bursts, rare_leaps, rare_detour, many_jumps]
RARE = [rare_founder, rare_indicator, rare_ruin, rare_mode, tangle_steady, tangle_passage]
