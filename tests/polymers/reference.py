"""The polymer written out state by state, sharing nothing with the product."""

import numpy as np
from hypothesis import strategies as st
from scipy import sparse, stats
from scipy.sparse.linalg import expm_multiply, spsolve
from scipy.special import logsumexp

import mesolve as ms

FIELDS = (
    "growth",
    "unbinding",
    "hydrolysis",
    "random_hydrolysis",
    "shrinkage",
    "nucleus",
    "rescue",
)


def polymer(*values):
    return ms.Polymer(**dict(zip(FIELDS, values, strict=False)))


REAL_SCALE = polymer(89, 44, 45.5)
VARIANTS = [
    polymer(1, 0, 2.5),
    polymer(1, 2.5, 0),
    polymer(1, 1, 1.5, 0, 2, 3),
    polymer(1, 0.3, 0.6, 0.3, None, 1),
    polymer(1, 0.5, 0.4, 0.3, 0.7, 4),
    polymer(1, 0, 0, 0.8, 3),
    polymer(0, 1, 2, 0.5, 1, 5),
]
# Short polymers, which a small box holds to rounding.
short_polymers = st.builds(
    lambda unbinding, hydrolysis, random, shrinkage, nucleus: polymer(
        1, unbinding, max(hydrolysis, 2.8 - unbinding), random, shrinkage, nucleus
    ),
    st.sampled_from([0, 0.4, 1.5, 3]),
    st.sampled_from([0, 0.3, 2]),
    st.one_of(st.just(0), st.floats(0.01, 1)),
    st.one_of(st.none(), st.floats(0.3, 5)),
    st.integers(1, 5),
)


class Box:
    def __init__(self, model, longest=130, top=45):
        lowest = 0 if model.shrinkage else 1
        states = [(n, x) for n in range(1, longest + 1) for x in range(lowest, min(n, top) + 1)]
        index = {state: i for i, state in enumerate(states)}
        entries, self.exit = [], np.zeros(len(states))
        for (n, x), i in index.items():
            moves = [((n - 1, 0), model.shrinkage), ((n + 1, 1), model.rescue)]
            if x:
                moves = [((n + 1, x + 1), model.growth), ((n - 1, x - 1), model.unbinding)]
                moves += [((n, x - 1), model.hydrolysis)]
                moves += [((n, y), model.random_hydrolysis) for y in range(x - 1)]
            moves = [move for move in moves if move[1]]
            entries.append((-sum(rate for _, rate in moves), i, i))
            entries += [(rate, index[to], i) for to, rate in moves if to in index]
            self.exit[i] = sum(rate for to, rate in moves if to[0] == 0 or to[1] < lowest)
        rates, rows, columns = zip(*entries, strict=True)
        self.matrix = sparse.csc_array((rates, (rows, columns)), dtype=float)
        self.states, self.start = np.array(states), np.zeros(len(states))
        self.start[index[model.nucleus, model.nucleus]] = 1

    def occupation(self, power=1):
        times = self.start
        for _ in range(power):
            times = spsolve(-self.matrix, times)
        return times

    def at(self, time):
        return expm_multiply(self.matrix * time, self.start)

    def distance(self, probabilities, result):
        """The summed absolute difference between a law on the box and a result's joint law."""
        gaps = dict(zip(map(tuple, self.states), probabilities, strict=True))
        for state, probability in zip(map(tuple, result.states), result.probabilities, strict=True):
            gaps[state] = gaps.get(state, 0) - probability
        return sum(map(abs, gaps.values()))


def log_lifetime(model, times, top, longest=None):
    """logsf, logpdf and logcdf by uniformization, with the scale of each step in a logarithm.

    No term is negative, so far tails keep their digits. Only shrinkage needs the length.
    """
    growth, unbinding, hydrolysis, random, shrinkage, nucleus, rescue = (
        getattr(model, f) for f in FIELDS
    )
    out = growth + unbinding + hydrolysis + random * np.arange(-1.0, top)
    out[0] = (shrinkage or 0) + rescue
    speed, step = 1.05 * out.max(), int(bool(shrinkage))
    state = np.zeros((longest + 1 if shrinkage else 1, top + 1))  # [length, cap]
    state[step * nucleus, nucleus] = 1
    ticks = np.arange(int(speed * max(times) + 12 * np.sqrt(speed * max(times))) + 60 + 2 * nucleus)
    scale, alive, ending = 0.0, [], []
    for _ in ticks:
        new = (speed - out) * state
        new[step:, 2:] += growth * state[: len(state) - step, 1:-1]
        new[: len(state) - step, :-1] += unbinding * state[step:, 1:]
        new[:, :-1] += hydrolysis * state[:, 1:]
        new[:, :-2] += random * np.cumsum(state[:, :1:-1], axis=1)[:, ::-1]
        new[:-1, 0] += (shrinkage or 0) * state[1:, 0]
        new[1:, 1] += rescue * state[:-1, 0]
        with np.errstate(divide="ignore"):
            alive.append(scale)
            ending.append(scale + np.log(new[0, 0]))
        new[0, 0] = 0
        scale += np.log(new.sum() / speed)
        state = new / new.sum()
    ended = np.append(-np.inf, np.logaddexp.accumulate(ending)[:-1] - np.log(speed))
    weights = stats.poisson.logpmf(ticks, speed * np.array(times)[:, None])
    return [logsumexp(weights + logs, axis=1) for logs in (alive, ending, ended)]


def distance(a, b):
    size = max(len(a), len(b))
    return np.abs(np.pad(a, (0, size - len(a))) - np.pad(b, (0, size - len(b)))).sum()
