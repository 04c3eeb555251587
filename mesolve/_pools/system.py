"""Sites coupled through their free monomers: the choice of time steps, and of ranges."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mesolve._linalg.integrate import POWERS, STAGES, step_factor
from mesolve._pools import kernels
from mesolve._pools.site import Site
from mesolve._support.arrays import Floats
from mesolve._support.budget import Budget
from mesolve._support.errors import AccuracyError

COUNT, MASS, FREE = range(3)  # the amounts, which are arrays [..., amount, site]

_EDGE_SHARE = 0.1  # of a step's tolerance, that the edge of a range may hold
_DELAYED = 0.02  # makes steps ten times as accurate at the loosest tolerance, and fades by 1e-9
_SWINGS = 0.01, 0.2  # and by this much more, before and after an oscillation has grown
_STATE_WORK = 8 * STAGES  # a step's cost in state updates, for each state
_STEP_WORK = 1e5  # and besides
_STEPS_AHEAD = 250  # that must be affordable, since the runs together take about as many
_INSTEAD = "the curves for infinite exchange can be had at any size"
_TINY = 1e-200


class Step(NamedTuple):
    begin: float
    length: float
    powers: Floats  # the amounts, as a polynomial in the fraction of the step, lowest power first
    work: float  # up to its end


class System:
    """Sites that start from ``populations`` and have ``free`` monomers each.

    Infinite ``exchange`` keeps the free monomers fixed. Each step keeps its error, and the edge of
    every range, below ``tol``: relative to the largest amounts so far, and to the present count of
    a site that is watched.
    """

    def __init__(
        self,
        sites: Sequence[Site],
        populations: Sequence[Floats],
        free: float,
        tol: float,
        budget: Budget,
        exchange: float = 0.0,
    ) -> None:
        self.sites, self.tol, self.budget = sites, tol, budget
        self._exchange, self._depletion = (0.0, 0.0) if exchange == math.inf else (exchange, 1.0)
        held = np.array(
            [np.tensordot(s.weights, y) for s, y in zip(sites, populations, strict=True)]
        ).T
        self.amounts = np.vstack([held, np.full(len(sites), free)])
        self._stock = free + self._depletion * held[MASS]
        self._scales = [largest + _TINY for largest in self.amounts.max(axis=1).tolist()]
        self._free, self._swing = free, 0.0  # the most that site 0 has strayed from it, relative
        self._lay_out(populations, 0.0)
        self.truncation = 0.0  # the most that an edge has held
        self.work = 0.0

    def _lay_out(self, populations: Sequence[Floats], moved: float) -> None:
        sites, pool = self.sites, self.sites[0].pool
        self._y = np.concatenate([*(y.ravel() for y in populations), [moved]])
        self._stages = np.zeros((STAGES + 2, len(self._y)))
        ends = np.cumsum([site.size for site in sites]).tolist()
        layout = [
            (end - s.size, end, s.shape[1], int(np.flatnonzero(s.weights[MASS])[-1]) + 1)
            for s, end in zip(sites, ends, strict=True)
        ]
        grids, slots = _stacked([site.grid for site in sites]), max(site.slots for site in sites)
        self._equations = kernels.Equations(
            np.array(layout),
            _stacked([site.basis for site in sites]),
            grids,
            np.empty((len(sites), slots, sites[0].rates.factor_rows, grids.shape[2])),
            np.concatenate([site.weights[MASS].ravel() for site in sites]),
            self._stock,
            self._depletion,
            self._exchange,
            sites[0].rates,
            pool.binding,
            np.array([math.log(pool.nucleation) if site.nucleates else -np.inf for site in sites]),
            pool.nucleus,
            np.zeros((len(sites), 2)),
        )
        self.populations = [self._y[a:b].reshape(-1, width) for a, b, width, _ in layout]
        self._parts = [self._stages[: STAGES + 1, a:b] for a, b, *_ in layout]

    def steps(self, end: float, scale: float) -> Iterator[Step]:
        """Advance from time 0 to ``end``, which may be inf. ``scale`` is the fastest time."""
        # Runs at two tolerances must share no step, or their difference would miss its error.
        time, step = 0.0, min(end, scale / 10) * self.tol**0.2
        while time < end:
            step = min(step, end - time)
            self.work += (cost := _STEP_WORK + _STATE_WORK * len(self._y))
            what = f"integrating {len(self._y)} states past time {time:g}"
            self.budget.check_work(self.work + _STEPS_AHEAD * cost, what, _INSTEAD)
            if not time < time + step < math.inf:
                raise AccuracyError(
                    f"the time step is lost in rounding at time {time:g}; raise tol"
                )
            changes = self._attempt(step)
            scales = list(map(max, self._scales, map(max, changes[STAGES].tolist())))
            verdicts = [self._judge(i, changes, scales) for i in range(len(self.sites))]
            errors, edges = zip(*verdicts, strict=True)
            misfit, edge = sum(errors) / self._allowed(), max(map(max, edges))
            if misfit <= 1 and edge <= _EDGE_SHARE * self.tol:
                powers = (POWERS @ changes[:STAGES].reshape(STAGES, -1)).reshape(4, 3, -1)
                done = Step(time, step, np.concatenate([self.amounts[None], powers]), self.work)
                time = end if step == end - time else time + step
                self._y[:] = self._stages[STAGES]
                self.amounts, self._scales = changes[STAGES], scales
                self._swing = max(self._swing, abs(self.amounts[FREE, 0] / self._free - 1))
                self.truncation = max(self.truncation, edge)
                yield done
            # Growing well before an edge is full spares most repeated steps.
            if misfit <= 1 and edge > (early := 0.1 * _EDGE_SHARE * self.tol):
                self._widen([[held > early for held in site] for site in edges])
                misfit = misfit if edge <= _EDGE_SHARE * self.tol else 1.0
            step *= step_factor(misfit)

    def _allowed(self) -> float:
        """The error of a step. Shrinking returns monomers late, and that delay can amplify it."""
        tol, site = self.tol, self.sites[0]
        if site.rates.shrinkage == math.inf:
            return tol
        allowed = _DELAYED * tol**0.8
        if site.moves:
            # An oscillation grows from the first small swings, errors and all.
            least, most = _SWINGS
            allowed *= max(least, most * min(self._swing, 1))
        return min(tol, max(allowed, 1e-6 * math.sqrt(tol)))  # which stays clear of rounding

    def _attempt(self, step: float) -> Floats:
        """What each stage of a step adds to the amounts, and last the amounts at its end."""
        old, growth = (
            self.sites[0],
            self._equations.binding * len(self.sites) * self.amounts[FREE, 0],
        )
        self._equations.frames[0] = old.frame(self.populations[0], growth, step)
        kernels.take_step(self._equations, self._y, step, self._stages)
        changes, moved = np.empty((STAGES + 1, 3, len(self.sites))), self._stages[: STAGES + 1, -1]
        with np.errstate(all="ignore"):  # a step that overflows is rejected
            for i, (site, part) in enumerate(zip(self.sites, self._parts, strict=True)):
                changes[:, :FREE, i] = site.amounts(part)
                changes[:, FREE, i] = self._depletion * ((2 * i - 1) * moved - changes[:, MASS, i])
        changes[STAGES, FREE] += self._stock
        return changes

    def _judge(self, i: int, changes: Floats, scales: list[float]) -> tuple[float, list[float]]:
        """A site's error in the step, and what lies at the edges of its two ranges."""
        site = self.sites[i]
        error = site.error(self._parts[i][STAGES - 1])
        (count, mass), *edges = site.extent(self._parts[i][STAGES])
        # A few long polymers can hold most of the mass, so their number must be as good as it.
        unit = min(scales[COUNT], scales[MASS] * ((count + _TINY) / (mass + _TINY)))
        unit = max(min(unit, count) if site.watched else unit, _TINY)
        stepping, *held = (
            max(size[MASS] / scales[MASS], size[COUNT] / unit) for size in (error, *edges)
        )
        # The free monomers come first: any NaN in the step reaches them, and max then keeps it.
        return max(abs(float(changes[STAGES - 1, FREE, i])) / scales[FREE], stepping), held

    def _widen(self, crowded: list[list[bool]]) -> None:
        populations = []
        for site, old, ranges in zip(self.sites, self.populations, crowded, strict=True):
            if site.widen(ranges):
                others = sum(other.size for other in self.sites) - site.size
                populations.append(site.empty(self.budget, others))
                populations[-1][: len(old), : old.shape[1]] = old
            else:
                populations.append(old)
        del self._stages, self._parts  # before their successors are allocated
        self._lay_out(populations, self._y[-1])


def _stacked(tables: list[Floats]) -> Floats:
    stack = np.zeros((len(tables), *map(max, zip(*(t.shape for t in tables), strict=True))))
    for padded, table in zip(stack, tables, strict=True):
        padded[: len(table), : table.shape[1]] = table
    return stack
