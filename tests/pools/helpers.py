"""Pools for the tests, and the two-site master equation written out state by state."""

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import spsolve

import mesolve as ms

# Short polymers of every kind, which a small box holds.
VARIANTS = {
    "equilibrium": {"unbinding": 3, "nucleus": 1},
    "active": {"unbinding": 1.5, "hydrolysis": 2.5},
    "shrinking": {"unbinding": 1, "hydrolysis": 3, "shrinkage": 2, "nucleus": 3},
    "random": {"hydrolysis": 1, "random_hydrolysis": 1, "nucleus": 4},
    "everything": {"unbinding": 1, "hydrolysis": 0.5, "random_hydrolysis": 0.8, "shrinkage": 1.5},
}


def tuned(polymerized=0.75, total=400_000, growth=1, **rates):
    return ms.Pool.tuned(ms.Polymer(growth=growth, **rates), total=total, polymerized=polymerized)


class BruteForce:
    """Every (length, cap) in a box, with free monomers as unknowns that each jump changes."""

    def __init__(self, pool, longest=50):
        self.pool, lowest = pool, 0 if pool.shrinkage else 1
        self.states = [(n, x) for n in range(1, longest + 1) for x in range(lowest, n + 1)]
        self.lengths = np.array([n for n, _ in self.states], float)
        self.born = np.array([state == (pool.nucleus,) * 2 for state in self.states], float)
        self.growing = self._generator(lambda n, x: [((n + 1, x + 1), float(0 < x <= n < longest))])
        self.rest = self._generator(self._other_jumps)

    def _other_jumps(self, n, x):
        if x == 0:
            return [((n - 1, 0), self.pool.shrinkage)]
        jumps = [((n - 1, x - 1), self.pool.unbinding), ((n, x - 1), self.pool.hydrolysis)]
        return jumps + [((n, y), self.pool.random_hydrolysis) for y in range(x - 1)]

    def _generator(self, jumps):
        index = {state: i for i, state in enumerate(self.states)}
        entries = []
        for state, i in index.items():
            for target, rate in jumps(*state):
                entries.append((-rate, i, i))
                if rate and target in index:
                    entries.append((rate, index[target], i))
        rates, rows, columns = zip(*entries, strict=True)
        matrix = sparse.csr_array((rates, (rows, columns)), (len(index),) * 2)
        matrix.eliminate_zeros()
        return matrix

    def steady(self):
        pool = self.pool
        generator = pool.binding * pool.free * self.growing + self.rest
        return spsolve(-generator.tocsc(), pool.nucleation * pool.free**pool.nucleus * self.born)

    def integrate(self, times, exchange=None):
        """Populations [time, site, state] and free monomers [time, site]; None is assembly."""
        pool, empty = self.pool, 0 * self.born
        if exchange is None:
            start = np.array([[*empty, pool.total]])
        else:
            start = np.array([[*self.steady(), pool.free / 2], [*empty, pool.free / 2]])

        def rate(_, y):
            y = y.reshape(start.shape)
            change, density = np.zeros_like(y), len(y) * y[:, -1]
            for site, numbers in enumerate(y[:, :-1]):
                growing = pool.binding * density[site] * (self.growing @ numbers)
                change[site, :-1] = growing + self.rest @ numbers
            change[-1, :-1] += pool.nucleation * density[-1] ** pool.nucleus * self.born
            change[:, -1] = (exchange or 0) * (y[::-1, -1] - y[:, -1])
            change[:, -1] -= change[:, :-1] @ self.lengths
            return change.ravel()

        # Explicit steps at the limit of their stability interpolate poorly.
        accuracy = {"rtol": 1e-10, "atol": 1e-13 * pool.total, "max_step": 0.02}
        found = solve_ivp(rate, (0, times[-1]), start.ravel(), "DOP853", times, **accuracy)
        y = found.y.T.reshape(len(times), *start.shape)
        return y[..., :-1], y[..., -1]


def gap(kinetics, count, mass, free):
    """What `Kinetics.error` is an estimate of."""
    pairs = (kinetics.count, count), (kinetics.mass, mass), (kinetics.free, free)
    return max(np.abs(ours - theirs).max() / theirs.max() for ours, theirs in pairs)
