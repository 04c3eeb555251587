"""Chains large enough for the iterative solver, and for the Cholesky factorization."""

import numpy as np

from validation.audit.case import Chain, certain, passage, steady, whole
from validation.audit.draw import short
from validation.audit.oracles import closed, laws
from validation.audit.oracles.box import Box


def _network(draw, names, queues, most):
    """Stations in a row, with feedback from the last. Jackson's theorem gives the product form."""
    arrive, again = draw.scale(0.5, 5), draw.real(0, 0.5)
    flow, jumps, marginals = arrive / (1 - again), [({names[0]: 1}, f"{arrive}")], {}
    for i, name in enumerate(names):
        single = i < queues
        speed = short(flow / (draw.real(0.2, 0.55) if single else draw.real(most / 4, most)))
        rate = f"{speed} * ({name} > 0)" if single else f"{speed} * {name}"
        marginals[name] = (laws.geometric if single else laws.poisson)(flow / speed)
        if name != names[-1]:
            jumps.append(({name: -1, names[i + 1]: 1}, rate))
        else:
            jumps.append(({name: -1, names[0]: 1}, f"{again} * {rate}"))
            jumps.append(({name: -1}, f"(1 - {again}) * {rate}"))
    return steady(Chain(dict.fromkeys(names, 0), jumps), whole(laws.product(**marginals)))


def three_stations(draw):
    return _network(draw, "xyz", draw.count(0, 3), 12)


def four_stations(draw):
    return _network(draw, "wxyz", draw.count(0, 1), 2)


def binding_cycle(draw):
    """0 -> x + y -> z -> 0 and each species' own turnover: complex balanced, so Poisson."""
    x, y, z = (draw.count(2, 12) for _ in range(3))
    flux = draw.scale(0.5, 10)
    jumps = [
        ({"x": 1, "y": 1}, f"{flux}"),
        ({"x": -1, "y": -1, "z": 1}, f"{flux} * x * y / {x * y}"),
        ({"z": -1}, f"{flux} * z / {z}"),
    ]
    jumps += [({"x": 1}, f"{x}"), ({"x": -1}, "x"), ({"y": 1}, f"{y}"), ({"y": -1}, "y")]
    law = laws.product(x=laws.poisson(x), y=laws.poisson(y), z=laws.poisson(z))
    return steady(Chain(dict.fromkeys("xyz", 0), jumps), whole(law))


def rectangle_chain(axes):
    start, jumps, inside = {}, [], []
    for name, (up, down, width, begin) in zip("xy", axes, strict=True):
        start[name] = begin
        jumps += [({name: 1}, f"{up}"), ({name: -1}, f"{down} * ({name} > 0)")]
        inside.append(f"{name} * ({width} - {name})")
    return Chain(start, jumps, " * ".join(inside) + " == 0")


def rectangle(draw):
    axes = []
    for _ in range(2):
        width, down = draw.count(200, 480), draw.scale(0.3, 3)
        up = short(down * (1 + draw.real(-4, 4) / width))
        axes.append((up, down, width, round(width * draw.real(0.2, 0.8))))
    chain, times = rectangle_chain(axes), closed.rectangle(axes)
    if draw.sometimes(0.5):
        return passage(chain, certain(times.sum()))
    x, y = np.indices(times.shape).reshape(2, -1) + 1
    return steady(chain, whole(laws.table(times.ravel(), x=x, y=y)), rounding=1e-11)


def crowding(draw):
    """Two exchanging species in detailed balance, until a weighted sum is unusually high."""
    x, y, swap = draw.count(30, 70), draw.count(30, 70), draw.scale(0.1, 10)
    jumps = [({"x": 1}, f"{x}"), ({"x": -1}, "x"), ({"y": 1}, f"{y}"), ({"y": -1}, "y")]
    jumps += [({"x": -1, "y": 1}, f"{swap} * x / {x}"), ({"x": 1, "y": -1}, f"{swap} * y / {y}")]
    goal = round(x + 2 * y + draw.real(1, 7) * (x + 4 * y) ** 0.5)
    chain = Chain({"x": x, "y": y}, jumps, f"x + 2 * y >= {goal}")
    box = Box(chain, x=goal, y=goal // 2 + 1)
    if draw.sometimes(0.5):
        return passage(chain, certain(*box.lifetime()))
    return steady(chain, whole(box.occupation()))


ITERATIVE = [three_stations, four_stations, binding_cycle]
CHOLMOD = [rectangle, crowding]
