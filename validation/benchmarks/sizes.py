"""Jumps of random size, whose cost for each state is not to grow with their range."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

import mesolve as ms
from validation.benchmarks.measure import Row, measure

BURSTS, GROWTH = 3, 100


def bursts(size):
    jumps = [({"x": "k"}, BURSTS, {"k": f"geometric({size})"}), ({"x": -1}, "x")]
    return ms.Model(start={"x": 0}, jumps=jumps)


def burst_tail(size, counts):
    return stats.nbinom(BURSTS, 1 / (1 + size)).sf(counts)


def cut(length):
    """The rate for each bond that gives about this mean length."""
    return np.pi / 2 * GROWTH / length**2


def severing(length):
    jump = {"x": "-k"}, f"{cut(length)} * (x - 1)", {"k": "uniform(1, x - 1)"}
    return ms.Model(start={"x": 1}, jumps=[({"x": 1}, GROWTH), jump])


def severing_tail(length, counts):
    return np.exp(-np.cumsum(np.log1p(cut(length) * counts / GROWTH)))


def steady(model, scale):
    ms.steady_state(model(scale / 10)).mean("x")
    return lambda: ((law := ms.steady_state(model(scale))).marginal("x"), law.mean("x"), law.method)


def run() -> Iterator[Row]:
    for work, model, tail, scale in (
        ("Steady bursts of mean size 500", bursts, burst_tail, 500),
        ("Steady severing at a mean length of 5,000", severing, severing_tail, 5000),
    ):
        found = [measure(steady, model, scale * factor) for factor in (1, 10)]
        errors = []
        for factor, one in zip((1, 10), found, strict=True):
            beyond = tail(scale * factor, np.arange(len(one.value[0])))
            errors.append(np.abs(one.value[0] + np.diff(beyond, prepend=1)).sum() + beyond[-1])
        small, large = found
        cells = small.value[2], str(small), "", f"{errors[0]:.0e}", f"{small.seconds:.2f} s"
        yield Row(work, *cells, "1 s", small.seconds <= 1)
        ratio = large.seconds / small.seconds
        cells = large.value[2], str(large), "", f"{errors[1]:.0e}", f"{ratio:.1f}x the time"
        yield Row("The same with ten times the range", *cells, "at most 15x", ratio <= 15)
