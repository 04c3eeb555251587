"""The polymer written out state by state, sharing nothing with the product."""

import numpy as np
from hypothesis import strategies as st
from scipy import sparse
from scipy.sparse.linalg import expm_multiply, spsolve

import mesolve as ms

FIELDS = ("growth", "unbinding", "hydrolysis", "random_hydrolysis", "shrinkage", "nucleus")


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
            moves = [((n - 1, 0), model.shrinkage)]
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


def distance(a, b):
    size = max(len(a), len(b))
    return np.abs(np.pad(a, (0, size - len(a))) - np.pad(b, (0, size - len(b)))).sum()
