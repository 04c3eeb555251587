"""The tasks that drive the pool's kernel, each run from its own draw of the steady state."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from mesolve._linalg.jit import CHUNK
from mesolve._models.polymer import VARIABLES
from mesolve._pools.pool import Pool
from mesolve._questions.exact import material_age, steady_state
from mesolve._support.arrays import Floats, Ints
from mesolve._support.checks import whole
from mesolve._support.errors import TooLargeError
from mesolve.gillespie._averages import Histogram, Replica
from mesolve.gillespie._compile import DONE, FAULT, FULL, PAUSED, specialize
from mesolve.gillespie._pool_walk import (
    AMOUNTS,
    CAPPED,
    DEATHS,
    FREE,
    INNER,
    MASS,
    POLYMER,
    SHRINKING,
    WIDEST,
    react,
)
from mesolve.gillespie._random import generator_of, stream_of
from mesolve.gillespie._spread import Watch, unfinished

_TYPICAL = 1 << 14  # polymers that stand for the steady law


@dataclass(frozen=True)
class Plan:
    """What all runs on a pool share."""

    pool: Pool
    exchange: float
    seed: int
    max_events: int
    typical: Ints  # (length, cap) of equally likely polymers; none if runs start empty
    warm_up: float
    pace: float  # events in a unit of time, on one site

    @classmethod
    def make(cls, pool: Pool, exchange: float, seed: int, max_events: int, room: float) -> Self:
        """Start near the steady state of infinitely many monomers, and let the finite pool relax.

        That start is off by about 1 / count, and the memory of it fades with the material age.
        """
        whole("total, to be sampled,", pool.total, 1)
        if (size := 4 * 4 * 24 * pool.count) > room:  # four lists, which double and are copied
            raise TooLargeError(
                f"{pool.count:.3g} polymers need about {size:.2g} bytes a run, over what "
                f"max_memory leaves for each ({room:.2g}). Raise max_memory, or lower total",
                limit="max_memory",
            )
        polymer = pool.polymer
        try:
            law = steady_state(polymer, tol=1e-5, max_memory=min(room, 5e8))
            sums = np.cumsum(law.probabilities)
            picks = np.searchsorted(sums, sums[-1] * (np.arange(_TYPICAL) + 0.5) / _TYPICAL)
            typical, ages = law.states[picks], min(max(10 - math.log(pool.count), 2), 20)
        except TooLargeError:
            typical, ages = np.zeros((0, 2), np.int64), 20
        bare = float(np.mean(typical[:, 1] == 0)) if len(typical) else 0.0
        each = (1 - bare) * (polymer.growth + polymer._cap_loss) + bare * (polymer.shrinkage or 0)
        pace = pool.count * each + 2 * pool._births(pool.free)
        # Few monomers need a floor. Slow exchange shapes only the noise, so it gets what is cheap.
        warm_up = max(ages * material_age(polymer), 500 / pace, min(10 / exchange, 1e6 / pace))
        return cls(pool, exchange, seed, max_events, typical, warm_up, pace)


def run_replica(plan: Plan, quota: int, run: int, watch: Watch) -> Replica:
    """One of the independent time averages of a steady state, over about ``quota`` events."""
    span = quota / plan.pace
    vessel = _Vessel(plan, run, plan.max_events + quota)
    vessel.follow(0, np.array([plan.warm_up]), lambda t: watch(t / (plan.warm_up + span)))
    vessel.begin_tally()
    vessel.follow(0, np.array([span]), lambda t: watch((plan.warm_up + t) / (plan.warm_up + span)))
    histograms = vessel.end_tally(span)
    mass, count = histograms[0].ratio()  # both integrated over time
    ratios = {
        "lifetime": (count, vessel.amounts[DEATHS]),  # Little's law, so no life is cut short
        "free": (plan.pool.total * span - mass, span),
        "count": (count, span),
        "polymerized": (mass / plan.pool.total, span),
    }
    return Replica(histograms, ratios, vessel.events)


def run_batch(plan: Plan, times: Floats, runs: range, watch: Watch) -> tuple[Floats, Floats, int]:
    """The reorganization times, the summed (free, count, mass) by time and site, and the events."""
    # Rounding must not turn a goal of 3 monomers into 4.
    goal = plan.pool.polymerized * plan.pool.total / 2 * (1 - 1e-12)
    arrivals, seen, events = np.empty(len(runs)), np.zeros((len(times), AMOUNTS)), 0
    for i, run in enumerate(runs):
        vessel = _Vessel(plan, run, plan.max_events)

        def report(t: float, i: int = i, amounts: Floats = vessel.amounts) -> None:
            watch((i + min(amounts[MASS + 1] / goal, t / times.max(initial=t or 1))) / len(runs))

        vessel.follow(0, np.array([plan.warm_up]), report)
        arrivals[i], amounts = vessel.follow(1, times, report, goal)
        seen, events = seen + amounts, events + vessel.events
    free, capped, shrinking, mass = (seen[:, i : i + 2] for i in (FREE, CAPPED, SHRINKING, MASS))
    if math.isinf(plan.exchange):
        free = free[:, [0, 0]] / 2
    return arrivals, np.stack([free, capped + shrinking, mass], axis=1), events


class _Vessel:
    """The monomers and polymers of one run."""

    def __init__(self, plan: Plan, run: int, limit: int) -> None:
        self.plan, self.limit, self.events = plan, limit, 0
        pool, generator, drawn = plan.pool, generator_of(plan.seed, run), plan.typical
        if len(drawn):  # as many as hold the steady mass
            drawn = drawn[generator.integers(len(drawn), size=int(1.5 * pool.count) + 20)]
            drawn = drawn[np.cumsum(drawn[:, 0]) <= pool.polymerized * pool.total]
        self.polymers, self.tally = np.zeros((4, len(drawn) + 64), POLYMER), np.zeros((2, 0))
        self.amounts = n = np.zeros(AMOUNTS)
        lengths, caps = drawn.T
        for group, members in ((CAPPED, caps > 0), (SHRINKING, caps == 0)):
            n[group] = count = np.count_nonzero(members)
            listed = self.polymers[group, :count]
            listed["length"], listed["cap"] = lengths[members], caps[members]
        inner = caps[caps > 0] - 1
        n[MASS], n[INNER], n[WIDEST] = lengths.sum(), inner.sum(), inner.max(initial=0)
        free = int(pool.total - n[MASS])
        # Monomers that have yet to polymerize start at site 0, since exchange may be too slow.
        shared = free if len(plan.typical) else int(pool.free)
        n[FREE + 1] = 0 if math.isinf(plan.exchange) else generator.binomial(shared, 0.5)
        n[FREE] = free - n[FREE + 1]
        self.stream = stream_of(generator)

    def follow(
        self, source: int, times: Floats, report: Watch, goal: float = 0.0
    ) -> tuple[float, Floats]:
        """From time 0: when the second site holds ``goal``, and the amounts at the times."""
        pool, mixed = self.plan.pool, math.isinf(self.plan.exchange)
        structure = mixed, bool(pool.shrinkage), bool(pool.random_hydrolysis), pool.nucleus
        kernel = specialize(react, f"MIXED, SHRINKS, HITS, NUCLEUS = {structure}")
        rates = (
            pool.unbinding, pool.hydrolysis, pool.shrinkage or 0.0, pool.random_hydrolysis,
            self.plan.exchange, pool.binding, pool.nucleation,
        )  # fmt: skip
        status, place, seen = PAUSED, (0, 0.0, math.inf), np.zeros((len(times), AMOUNTS))
        while status != DONE:
            report(place[1])
            if self.events == self.limit:
                stage = "" if goal else " of the steady state"
                instead = "lower total or exchange (the default, inf, takes no events to mix)"
                raise unfinished(self.plan.max_events, f"t = {place[1]:.6g}{stage}", instead)
            status, events, place = kernel(
                rates, source, goal, times, seen, self.tally, self.polymers,
                self.amounts, self.stream, place, min(CHUNK // 4, self.limit - self.events),
            )  # fmt: skip
            self.events += events
            if status == FAULT:
                raise TooLargeError("the pool's rates pass double precision; lower them or nucleus")
            if self.amounts[:FREE].max() == self.polymers.shape[1]:
                self.polymers = np.concatenate([self.polymers, np.zeros_like(self.polymers)], 1)
            if status == FULL and self.tally.size:
                self._widen_tally()
        return place[2], seen

    def begin_tally(self) -> None:
        self.polymers["since"] = self.amounts[DEATHS] = 0
        self._widen_tally()

    def _widen_tally(self) -> None:
        width = 2 * int(max(self.polymers["length"].max(), self.plan.pool.nucleus)) + 2
        self.tally = np.pad(self.tally, ((0, 0), (0, max(width - self.tally.shape[1], 0))))

    def end_tally(self, t: float) -> list[Histogram]:
        """The histograms, with the time since each living polymer's last jump."""
        living = np.concatenate([self.polymers[i, : int(self.amounts[i])] for i in range(FREE)])
        for row, name in zip(self.tally, VARIABLES, strict=True):
            np.add.at(row, living[name].astype(np.int64), t - living["since"])
        return [Histogram.trimmed(0, row) for row in self.tally]
