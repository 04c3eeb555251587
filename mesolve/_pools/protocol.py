"""Assembly and reorganization by integration, each repeated until two runs agree."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np

from mesolve._models.polymer import VARIABLES
from mesolve._polymers.moments import steady_means
from mesolve._pools.bodies import Scales, Series, Sums
from mesolve._pools.history import TIGHTER, History, distance, proves_long
from mesolve._pools.pool import Pool
from mesolve._pools.site import BYTES, Site
from mesolve._pools.system import COUNT, FREE, System
from mesolve._results.distribution import Distribution
from mesolve._results.law import Table
from mesolve._results.result import Accuracy
from mesolve._support.arrays import Floats
from mesolve._support.budget import Budget
from mesolve._support.errors import AccuracyError, MesolveError, ModelError, TooLargeError
from mesolve._support.progress import progress

_FIRST = 3.0  # the tolerance of the first run's steps, in units of tol
_LOOSEST = 1e-4  # of the tol that runs are made for
_BETWEEN = 4  # times the finer tolerance, for a run that has about half the distance of the coarser
_TREND = 1e-2  # an error below this falls with the tolerance, and a larger one may be a jump
_START = 0.01  # of that tolerance, that the steady start may leave at its edges
_ROUNDING = 2e-14  # the least tolerance that steps can meet
_GONE = 1e-12  # of site 0's polymers: too few to have a distribution
_FEWEST = 1e-150  # polymers, well above where the kernels flush them
_NOISE = 1e-20  # a probability that is left out of a distribution
_NEAR = 4  # times the states of a run
_TAIL = 35  # the longest bodies that matter, in units of the mean


class Snapshot(NamedTuple):
    weights: Floats  # of each body and cap
    truncation: float
    work: float


Run = TypeVar("Run", History, Snapshot)


@dataclass(frozen=True)
class Protocol:
    """What is done to a pool: assembly if ``exchange`` is None, and otherwise the switch."""

    pool: Pool
    exchange: float | None
    plain: bool  # whether to keep every length, as it is
    budget: Budget

    def history(self, times: Floats | None) -> tuple[History, Accuracy, bool]:
        """The amounts up to the last time. With infinite exchange, those of site 1 alone.

        The last item is whether the accuracy covers them, as it does if there are ``times``, or
        only the reorganization time.
        """
        half, curves = math.inf if self.exchange is None else self.pool._steady.mass / 2, True

        def start(tol: float) -> History:
            system = self._system(tol, Site(self.pool, self._bodies(tol), tol, nucleates=True))
            return History(system, times, half, self._fastest)

        def apart(coarse: History, fine: History) -> float:
            nonlocal curves
            gap, curves = distance(coarse, fine, max(self.budget.tol, coarse.system.tol / _FIRST))
            return gap + self._steady_error(fine.system)

        history, error = self._converge(start, apart, proves_long)
        method = f"Rosenbrock on {history.system.sites[-1].bodies.name}"
        return history, Accuracy(method, error, False), curves

    def distribution(self, time: float, site: int) -> Distribution:
        """The distribution of a site's polymers: the same integration, with their lengths kept."""
        draining = self.exchange is not None and site == 0
        if time == 0 and not draining:
            raise ModelError(f"site {site} has no polymers at time 0; ask for a later time")

        series = self._series(math.inf if draining else time)

        def run(tol: float) -> Snapshot:
            watched = Site(self.pool, series, tol, nucleates=not draining, watched=True)
            system = self._system(tol, watched)
            i = system.sites.index(watched)
            with progress("distribution", time) as advance:
                self._check_law(series, watched.shape)
                for step in system.steps(time, self._fastest):
                    advance(step.length)
                    self._check_law(series, watched.shape)
                    if draining and system.amounts[COUNT, i] < _GONE * self.pool.count:
                        raise AccuracyError(
                            f"site 0 has under {_GONE:g} of its polymers left by time "
                            f"{step.begin + step.length:.3g}; ask for an earlier time"
                        )
            numbers = series.expand(system.populations[i]).clip(min=0)
            return Snapshot(numbers / numbers.sum(), system.truncation, system.work)

        (weights, *_), error = self._converge(run, _summed_difference)
        body, cap = np.nonzero(weights > _NOISE)
        law = Table(VARIABLES, np.column_stack([body + cap, cap]), weights[body, cap])
        law.budget = self.budget
        parameters = {name: v for name, v in asdict(self.pool).items() if v is not None}
        return Distribution(law, Accuracy(f"Rosenbrock on {series.name}", error, False), parameters)

    def _check_law(self, series: Series, shape: tuple[int, int]) -> None:
        states = series.reach(shape[0]) * shape[1]
        instead = "the mean length is mass / count"
        self.budget.check_memory(64.0 * states, "the distribution of lengths", instead)

    def _series(self, age: float) -> Series:
        """A series for polymers up to this age. A poor guess of their bodies costs only time."""
        pool = self.pool
        if self.plain or not pool._has_body:
            return Series()
        try:
            steady = steady_means(pool.polymer, self.budget)
        except MesolveError:  # assembly needs no steady state
            return Series()
        speed = pool.polymer.growth if pool.random_hydrolysis else pool.hydrolysis
        return Series.reaching(min(_TAIL * (steady.length - steady.cap), speed * age))

    def _bodies(self, tol: float) -> Sums:
        """What the amounts need. Sums will not do for shrinking, which takes each length's time."""
        pool = self.pool
        if self.plain:
            return Series()
        if pool.shrinkage and pool._has_body:
            alike = self.exchange is not None and not pool.random_hydrolysis
            return Scales.within(tol, self._body if alike else None)
        return Sums()

    def _steady_error(self, system: System) -> float:
        """How far a run's `Scales` miss a steady mass: one number, which two runs can share.

        A steady state far larger than anything that the run reached has no bearing on it.
        """
        pool, tol, bodies = self.pool, system.tol, system.sites[0].bodies
        if not isinstance(bodies, Scales):
            return 0.0
        free = float(system.amounts[FREE, 0]) if self.exchange is None else pool.free
        near = Budget(max_memory=_NEAR * BYTES * sum(site.size for site in system.sites))
        site = Site(pool, bodies, tol, nucleates=True)
        try:
            polymer = pool._polymer_at(free)
            polymer._require_steady_state()
            means = steady_means(polymer, near)
            mass = site.mass(site.steady(polymer.growth, _START * tol, near))
        except MesolveError:
            return 0.0
        return abs(mass / (means.lifetime * means.length) - 1)

    def _system(self, tol: float, site: Site) -> System:
        """The system at time 0, with this site and whichever other it feels."""
        pool, budget = self.pool, self.budget
        if self.exchange is None:
            return System([site], [site.empty(budget)], pool.total, tol, budget)
        sites, exchange, instant = [site], self.exchange, 1e30 / self._fastest
        # With infinite exchange the sites add up to the steady state, so neither feels the other.
        if exchange < math.inf:
            exchange = min(exchange, instant)  # more changes nothing, and could overflow
            other = Site(pool, self._bodies(tol), tol, nucleates=not site.nucleates)
            sites.insert(other.nucleates, other)
        start = [site.empty(budget) for site in sites]
        if not sites[0].nucleates:
            # The site's free monomers are what its polymers leave, so make their mass exact.
            steady = sites[0].steady(pool.polymer.growth, _START * tol, budget)
            start[0] = steady * (pool._steady.mass / sites[0].mass(steady))
        return System(sites, start, pool.free / len(sites), tol, budget, exchange)

    @cached_property
    def _body(self) -> float:
        """The mean body in the steady state."""
        steady = steady_means(self.pool.polymer, self.budget)
        return float(steady.length - steady.cap)

    @cached_property
    def _fastest(self) -> float:
        """The time between events at the start."""
        pool = self.pool
        free = pool.total if self.exchange is None else pool.free
        hydrolysis = pool.hydrolysis + pool.random_hydrolysis * pool.nucleus
        nucleation = pool.nucleus**2 * pool._births(free) / free
        time = 1 / (pool.binding * free + pool.unbinding + hydrolysis + nucleation + 1e-300)
        if pool._births(free) * time < _FEWEST:
            raise AccuracyError(
                f"nucleation {pool.nucleation:g} with total {pool.total:g} makes too few polymers "
                "for double precision; raise either"
            )
        return time

    def _converge(
        self,
        run: Callable[[float], Run],
        apart: Callable[[Run, Run], float],
        long: Callable[[Run], bool] = lambda _: False,
    ) -> tuple[Run, float]:
        """The finer of two runs that agree. Their distance measures the error of the coarser.

        If the first run is ``long``, looser ones go before it. They add little, and show its cost.
        """
        wanted, rounding = self.budget.tol, _ROUNDING
        if self.exchange is not None and self.exchange < math.inf:
            rounding *= max(1, self.pool.total / self.pool.free / 20)  # free is a difference
        tol = first = _FIRST * min(wanted, _LOOSEST)
        loose = first * TIGHTER ** int(math.log(_FIRST * _LOOSEST / first, TIGHTER))
        error, coarse, known = math.inf, None, ""
        while tol >= rounding * (TIGHTER if coarse is None else 1):
            try:
                fine = run(tol)
                if coarse is None and tol < loose and long(fine):
                    fine = run(tol := loose)
                if coarse is not None:
                    gap, rest = apart(coarse, fine), max(fine.truncation, _START * tol) + rounding
                    if tol < first and gap / 2 <= wanted - rest < gap:
                        # The finer run may well do, and a closer one shows that at less cost.
                        gap = max(gap / 2, apart(run(_BETWEEN * tol), fine))
                    error = gap + rest
                    if tol < first and error <= wanted:
                        return fine, error
                    known = _known(fine, error)
                    self._check_ahead(coarse.work, fine.work, error, tol / first)
            except TooLargeError as refusal:
                refusal.args = (f"{refusal}{known}",)
                raise
            coarse, tol = fine, tol / TIGHTER
        reached = f"the error estimate stays at {error:.1e}, and " if error < math.inf else ""
        raise AccuracyError(
            f"{reached}tol={wanted:g} is beyond the rounding of the time steps; raise tol"
        )

    def _check_ahead(self, before: float, work: float, error: float, slack: float) -> None:
        """Refuse the runs to come if they cost too much even with the error falling at its best.

        The last two runs took ``before`` and ``work``. The last had ``slack`` times the tolerance
        of the first that counts.
        """
        missed = error / (2 * self.budget.tol) if error < _TREND else 1
        runs = math.ceil(math.log(max(missed, TIGHTER * slack, 2), TIGHTER) - 1e-9)
        ahead = sum(work * max(work / before, 1) ** (i + 1) for i in range(runs))
        self.budget.check_work(ahead, f"by the runs so far, meeting tol={self.budget.tol:g}")


def _known(run: History | Snapshot, error: float) -> str:
    """What a refusal can add from the last run that ended."""
    if not error < 1:
        return ""
    known = f". Coarser runs meet tol={1.1 * error:.2g}"
    if isinstance(run, History) and run.time < math.inf:
        known += f", and give the time {run.time:.{2 - int(math.log10(error))}g}"
    return known


def _summed_difference(coarse: Snapshot, fine: Snapshot) -> float:
    bodies, caps = np.minimum(coarse.weights.shape, fine.weights.shape)
    shared = np.minimum(coarse.weights[:bodies, :caps], fine.weights[:bodies, :caps])
    return abs(2 - 2 * float(shared.sum()))
