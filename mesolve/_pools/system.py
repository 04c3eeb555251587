"""Sites coupled through their free monomers, and their integration in time.

The state is each site's population, and last the monomers that have moved from site 0 to site 1.
Free monomers are whatever these leave over, so that no error of stepping can lose any. The
Jacobian is then banded but for one term of rank 1 for each site, and one border.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mesolve._linalg.integrate import POWERS, STAGES, Solver, rosenbrock_step, step_factor
from mesolve._pools.site import Site
from mesolve._support.arrays import Bools, Floats
from mesolve._support.budget import Budget
from mesolve._support.errors import AccuracyError

COUNT, MASS, FREE = range(3)  # the amounts, which are arrays [..., amount, site]

_EDGE_SHARE = 0.1  # of a step's tolerance, that the edge of a range may hold
_STATE_WORK = 8 * STAGES  # a step's cost in state updates, for each state
_STEP_WORK = 4e5  # and besides
_TINY = 1e-200


class Step(NamedTuple):
    begin: float
    length: float
    powers: Floats  # the amounts, as a polynomial in the fraction of the step, lowest power first


class System:
    """Sites that start from ``populations`` and have ``free`` monomers each.

    Infinite ``exchange`` keeps the free monomers fixed. Each step keeps its error, and the edge
    of every range, below ``tol`` relative to the largest amounts so far, and to the present
    count of a site that is watched.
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
        self.exchange, self.depletion = (0.0, 0.0) if exchange == np.inf else (exchange, 1.0)
        self._lay_out(populations, 0.0)
        # What each site would have free with no polymers and no exchange.
        self._stock = [free - float(change) for change in self._observe(self.y)[FREE]]
        self.amounts = self._observe(self.y)
        self.amounts[FREE] = free
        self.scales = self.amounts.max(axis=1) + _TINY
        # The most that an edge has held.
        self.truncation = float(self._edges(self.y, self._units(self.y, self.scales)).max())

    def _lay_out(self, populations: Sequence[Floats], moved: float) -> None:
        self.y = np.concatenate([*populations, [moved]])
        ends = np.cumsum([len(population) for population in populations]).tolist()
        self.parts = [slice(a, b) for a, b in zip([0, *ends], ends, strict=False)]
        self._members = list(zip(self.sites, self.parts, (-1.0, 1.0), strict=False))

    def _observe(self, y: Floats) -> Floats:
        """The change in the amounts that goes with a change ``y``, or with each of its rows."""
        amounts = np.empty((*y.shape[:-1], 3, len(self.sites)))
        for i, (site, part, gain) in enumerate(self._members):
            amounts[..., :FREE, i] = y[..., part] @ site.weights.T
            amounts[..., FREE, i] = self.depletion * (gain * y[..., -1] - amounts[..., MASS, i])
        return amounts

    def _free(self, y: Floats) -> list[float]:
        return [
            stock + self.depletion * float(gain * y[-1] - site.lengths.dot(y[part]))
            for stock, (site, part, gain) in zip(self._stock, self._members, strict=True)
        ]

    def add_rate(self, y: Floats, out: Floats) -> None:
        free = self._free(y)
        for amount, (site, part, _) in zip(free, self._members, strict=True):
            site.add_rate(y[part], len(free) * amount, out[part])
        out[-1] += self.exchange * (free[0] - free[-1])

    def solver(self, y: Floats, shift: float) -> Solver:
        """Solve each site's banded part, then correct for the change in its free monomers."""
        blocks, pivot, share = [], shift, len(self.sites)
        for free, (site, part, gain) in zip(self._free(y), self._members, strict=True):
            banded = site.solver(share * free, shift)
            # The population's answer to one more free monomer, and what then stays free of it.
            response = share * site.response(y[part], share * free)
            banded(response)
            left = self.depletion / (1 + float(site.lengths.dot(response)))
            pivot += self.exchange * left
            blocks.append((banded, response, left, site.lengths, part, gain))

        def solve(b: Floats) -> None:
            moved, bound = float(b[-1]), []
            for banded, _, left, lengths, part, gain in blocks:
                banded(b[part])
                bound.append(float(lengths.dot(b[part])))
                moved += self.exchange * gain * left * bound[-1]
            b[-1] = moved = moved / pivot
            for mass, (_, response, left, _, part, gain) in zip(bound, blocks, strict=True):
                b[part] += left * (gain * moved - mass) * response

        return solve

    def steps(self, end: float, scale: float) -> Iterator[Step]:
        """Advance ``y`` from time 0 to ``end``, which may be inf. ``scale`` is the fastest time."""
        # Runs at two tolerances must share no step, or their difference would miss its error.
        time, step, work = 0.0, min(end, scale / 10) * self.tol**0.2, 0.0
        while time < end:
            step = min(step, end - time)
            work += _STEP_WORK + _STATE_WORK * len(self.y)
            self.budget.check_work(work, f"integrating {len(self.y)} states past time {time:g}")
            if not time < time + step < np.inf:
                raise AccuracyError(
                    f"the time step is lost in rounding at time {time:g}; raise tol"
                )
            with np.errstate(all="ignore"):  # a step that overflows is rejected
                new, stages = rosenbrock_step(self.add_rate, self.solver, self.y, step)
                changes = self._observe(stages)
                powers = np.tensordot(POWERS, changes, 1)
                amounts = self._observe(new)
                amounts[FREE] += self._stock
                scales = np.maximum(self.scales, amounts.max(axis=1))
                units = self._units(new, scales)
                error = (self._norms(stages[-1]) / units).max()
                misfit = (
                    np.maximum(error, np.abs(changes[-1, FREE]).max() / scales[FREE]) / self.tol
                )
            del stages
            if misfit <= 1:
                edges = self._edges(new, units)
                if (edge := float(edges.max())) <= _EDGE_SHARE * self.tol:
                    done = Step(time, step, np.concatenate([[self.amounts], powers]))
                    time = end if step == end - time else time + step
                    self.y, self.amounts, self.scales = new, amounts, scales
                    self.truncation = max(self.truncation, edge)
                    yield done
                else:
                    misfit = 1.0
                # Growing well before an edge is full spares most repeated steps.
                self._widen(edges > 0.1 * _EDGE_SHARE * self.tol)
            step *= step_factor(misfit)

    def _norms(self, y: Floats) -> Floats:
        return np.array([site.norms(y[part]) for site, part, _ in self._members]).T

    def _units(self, y: Floats, scales: Floats) -> Floats:
        """The count and the mass against which each site's errors are measured."""
        held = self._norms(y) + _TINY
        units = np.empty((2, len(self.sites)))
        # A few long polymers can hold most of the mass, so their number must be as good as it.
        units[COUNT] = np.minimum(scales[COUNT], scales[MASS] * (held[COUNT] / held[MASS]))
        units[MASS] = scales[MASS]
        for i, site in enumerate(self.sites):
            if site.watched:
                units[COUNT, i] = min(units[COUNT, i], held[COUNT, i])
        return units

    def _edges(self, y: Floats, units: Floats) -> Floats:
        members = zip(self.sites, self.parts, units.T, strict=True)
        return np.array([site.edges(y[part], unit) for site, part, unit in members])

    def _widen(self, crowded: Bools) -> None:
        if not crowded.any():
            return
        populations = []
        for site, part, ranges in zip(self.sites, self.parts, crowded, strict=True):
            old = self.y[part].reshape(site.shape)
            others = sum(other.size for other in self.sites) - site.size
            site.widen(ranges)
            populations.append(site.empty(self.budget, others))
            populations[-1].reshape(site.shape)[: len(old), : old.shape[1]] = old
        self._lay_out(populations, self.y[-1])
