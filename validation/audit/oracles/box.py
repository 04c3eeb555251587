"""Any chain on a plain box of states: banded elimination, and uniformization."""

import math

import numba
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order
from scipy.special import logsumexp

from validation.audit.oracles.laws import logs_from_ratios, table
from validation.audit.oracles.rates import evaluate

NEGLIGIBLE = 1e-17


class Box:
    """The states that the start can reach with each variable up to its limit.

    A limit that is text gives a conserved variable in terms of the others. Jumps out of the box
    are dropped, and each answer shows that their states carry no weight. List the widest variable
    first, which keeps the band narrow.
    """

    def __init__(self, chain, until=None, **limits):
        free = {name: top + 1 for name, top in limits.items() if not isinstance(top, str)}
        shape = list(free.values())
        grid = dict(zip(free, np.indices(shape).reshape(len(free), -1), strict=True))
        grid |= {name: evaluate(limits[name], **grid) for name in limits if name not in free}
        size, until = math.prod(shape), until or chain.until or "0"
        alive = (evaluate(until, **grid) == 0) & np.all([c >= 0 for c in grid.values()], axis=0)
        rates, exits, edge = sparse.csr_array((size, size)), np.zeros(size), np.zeros(size, bool)
        for change, text in chain.jumps:
            rate = evaluate(text, **grid) * alive
            to = {name: column + change.get(name, 0) for name, column in grid.items()}
            ends = evaluate(until, **to) != 0
            inside = np.all([to[name] < top for name, top in free.items()], axis=0)
            exits += rate * ends
            edge |= (rate > 0) & ~ends & ~inside
            rows = np.flatnonzero((rate > 0) & ~ends & inside)
            targets = np.ravel_multi_index([to[name][rows] for name in free], shape)
            rates += sparse.csr_array((rate[rows], (rows, targets)), shape=rates.shape)
        start = np.ravel_multi_index([chain.start[name] for name in free], shape)
        kept = np.sort(breadth_first_order(rates, start, return_predecessors=False))
        self.rates, self.exits, self.edge = rates[kept][:, kept], exits[kept], edge[kept]
        self.columns = {name: column[kept] for name, column in grid.items()}
        self.initial = (kept == start).astype(float)

    def _checked(self, weights):
        assert weights[self.edge].sum() <= NEGLIGIBLE * weights.sum(), "the box is too small"
        return weights

    def _solver(self, exits):
        entries = self.rates.tocoo()
        offsets = entries.col - entries.row
        below, above = -offsets.min(initial=0), offsets.max(initial=0)
        band = np.zeros((len(exits), below + above + 1))
        band[entries.row, below + offsets] = entries.data
        _eliminate(band, exits.copy(), below, above)
        return lambda source: self._checked(_substitute(band, source.copy(), below, above))

    def stationary(self):
        """For an irreducible chain. Ending at the start, to be born there, changes nothing."""
        return table(self._solver(self.initial)(self.initial), **self.columns)

    def occupation(self):
        return table(self._solver(self.exits)(self.initial), **self.columns)

    def lifetime(self):
        """The mean and variance, for a time that is not nearly deterministic."""
        solve = self._solver(self.exits)
        first = solve(self.initial)
        return first.sum(), 2 * solve(first).sum() - first.sum() ** 2

    @property
    def fastest(self):
        return float((self.rates.sum(axis=1) + self.exits).max())

    def at(self, time):
        """The law, and the logarithms of the passage curves. All sums are of positive terms."""
        pace = 1.05 * self.fastest
        stay = sparse.diags_array(pace - self.rates.sum(axis=1) - self.exits)
        step = ((self.rates + stay).T / pace).tocsr()
        # An early arrival takes at least as many steps as the way is long.
        way = sum(int(np.ptp(column)) for column in self.columns.values())
        count = int(pace * time + 14 * (pace * time) ** 0.5 + 60 + 2 * way)
        log_weights = logs_from_ratios(pace * time / np.arange(1, count))
        law, log_alive, flux = _walk(
            step.indptr, step.indices, step.data, self.initial, self.exits, pace, log_weights
        )
        logs = {"sf": logsumexp(log_weights + log_alive)}
        if flux.any():
            with np.errstate(divide="ignore"):
                log_flux = log_alive + np.log(flux)
            ended = np.logaddexp.accumulate(log_flux[:-1]) - math.log(pace)
            logs["cdf"] = logsumexp(log_weights[1:] + ended)
            logs["pdf"] = logsumexp(log_weights + log_flux)
        return table(self._checked(law), math.exp(logs["sf"]), **self.columns), logs


@numba.njit(cache=True)
def _eliminate(band, exits, below, above):
    """Grassmann, Taksar and Heyman's elimination; band[i, below + j - i] is the rate i to j."""
    for k in range(len(exits)):
        onward = band[k, below + 1 :]
        band[k, below] = pivot = exits[k] + onward.sum()
        for i in range(k + 1, min(k + below + 1, len(exits))):
            share = band[i, below + k - i] / pivot
            if share:
                exits[i] += share * exits[k]
                row = band[i, below + k - i + 1 :]
                for j in range(above):
                    row[j] += share * onward[j]


@numba.njit(cache=True)
def _substitute(band, x, below, above):
    """The mean time spent in each state, from the source x."""
    for k in range(len(x)):
        x[k] /= band[k, below]
        for j in range(1, min(above + 1, len(x) - k)):
            x[k + j] += x[k] * band[k, below + j]
    for k in range(len(x) - 1, -1, -1):
        for j in range(1, min(below + 1, len(x) - k)):
            x[k] += x[k + j] * band[k + j, below - j] / band[k, below]
    return x


@numba.njit(cache=True)
def _walk(starts, sources, chances, p, exits, pace, log_weights):
    """Steps of the jump chain, rescaled each time so that the survival cannot underflow."""
    log_alive, flux = np.zeros(len(log_weights)), np.zeros(len(log_weights))
    law, log_scale, level, lost = np.zeros(len(p)), -np.inf, 0.0, 0.0
    for k in range(len(log_weights)):
        log_alive[k], flux[k] = level, (p * exits).sum()
        term = log_weights[k] + level
        if term > log_scale:
            law *= math.exp(log_scale - term)
            log_scale = term
        law += math.exp(term - log_scale) * p
        following = np.zeros(len(p))
        for i in range(len(p)):
            for entry in range(starts[i], starts[i + 1]):
                following[i] += chances[entry] * p[sources[entry]]
        total = following.sum()
        p = following / total
        # Taken from the flux, a small loss keeps its digits, and no loss is exactly none.
        # The sum is Kahan's, since equal terms would all round the same way.
        change = math.log1p(-flux[k] / pace) - lost
        level, lost = level + change, (level + change) - level - change
    return law, log_alive, flux
