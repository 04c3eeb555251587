"""Small models, and dense references that share nothing with the solvers."""

import mpmath
import numpy as np
from hypothesis import strategies as st

import mesolve as ms


def counter(up, down=0, start=0, until=None, **parameters):
    jumps = [({"x": +1}, up), ({"x": -1}, down)]
    return ms.Model(start={"x": start}, jumps=jumps, until=until, parameters=parameters)


def gene(on=1.0, off=1.0, make=10.0, decay=1.0, until=None):
    jumps = [
        ({"g": +1}, f"{on} * (1 - g)"),
        ({"g": -1}, f"{off} * g"),
        ({"x": +1}, f"{make} * g"),
        ({"x": -1}, f"{decay} * x"),
    ]
    return ms.Model(start={"g": 0, "x": 0}, jumps=jumps, until=until)


def microtubule(growth, shrinkage, catastrophe, rescue):
    """Two states, and a new start at the seed."""
    jumps = [
        ({"L": +1}, f"{growth} * (1 - s)"),
        ({"L": -1}, f"{shrinkage} * s * (L > 0)"),
        ({"s": +1}, f"{catastrophe} * (1 - s)"),
        ({"s": -1}, f"s * ({rescue} + {shrinkage} * (L == 0))"),
    ]
    return ms.Model(start={"L": 0, "s": 0}, jumps=jumps)


def toggle(height, ceiling=None):
    jumps = []
    for own, other in ("xy", "yx"):
        room = f" * ({own} < {ceiling})" if ceiling else ""
        rate = f"{height} / (1 + ({other} / {0.3 * height}) ** 4){room}"
        jumps += [({own: 1}, rate), ({own: -1}, own)]
    return ms.Model(start={"x": height, "y": 0}, jumps=jumps)


def occupation(up, down, top):
    """The time that a birth-death chain from 1 spends at 1, ..., top before it reaches 0."""
    times = [1 / mpmath.mpf(down(1))]
    for x in range(1, top):
        times.append(times[-1] * up(x) / down(x + 1))
    return times


def descent(up, down, start, top):
    """The mean time that a birth-death chain takes from the start to 0."""
    step = total = mpmath.mpf(0)
    for x in range(top, 0, -1):
        step = (1 + up(x) * step) / down(x)
        total += step * (x <= start)
    return total


def distance(found, exact):
    """The summed difference between a marginal and a frozen SciPy law."""
    return np.abs(found - exact.pmf(np.arange(len(found)))).sum() + exact.sf(len(found) - 1)


def precise_generator(rates):
    matrix = mpmath.matrix(np.asarray(rates, dtype=float).tolist())
    for i in range(matrix.rows):
        matrix[i, i] = -sum(matrix[i, :])
    return matrix


def precise_law(rates, time):
    """The law at a time, from state 0, in 80 digits."""
    with mpmath.workdps(80):
        return np.array([float(p) for p in mpmath.expm(precise_generator(rates) * time)[0, :]])


@st.composite
def random_rates(draw, decades=6):
    """A few states with sparse rates of very different sizes, so often in several classes."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    size = rng.integers(2, 7)
    rates = 10 ** rng.uniform(-decades, decades, (size, size)) * (rng.random((size, size)) < 0.5)
    np.fill_diagonal(rates, 0)
    return rates
