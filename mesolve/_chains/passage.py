"""The law of a first-passage time of any process, on truncations that grow as they are needed."""

import dataclasses
import math
from functools import cached_property

import numpy as np

from mesolve._chains import walk
from mesolve._chains.curves import ALIVE, ARRIVED, DENSITY, LEAKED, NEVER
from mesolve._chains.outlook import essential, hopeless, horizon
from mesolve._chains.region import Region
from mesolve._chains.settle import FIRST_LOOK, VERDICT, require_progress, stride_for, whole_chain
from mesolve._chains.stage import Stage
from mesolve._linalg.gth import FLOOR
from mesolve._linalg.propagator import Ledger
from mesolve._models.expression import Expression
from mesolve._models.process import Process
from mesolve._results.passage import Curve, PassageLaw
from mesolve._results.result import Accuracy
from mesolve._support.arrays import Bools, Floats
from mesolve._support.budget import Budget
from mesolve._support.errors import AccuracyError


def passage_law(process: Process, target: Expression, budget: Budget) -> PassageLaw:
    reduced = essential(process, target)
    if reduced is not process:  # a plain mistake in what is dropped is still a mistake
        Region(process, np.array([process.start]), budget, target).explore(100)
    region = Region(reduced, np.array([reduced.start]), budget, target)
    if not len(region.explore(100)):
        return _Decided(region.seed_kinds[0] == walk.ARRIVED)
    return _Passage(region)


class _Decided(PassageLaw):
    """The start has arrived, or has ended."""

    accuracy, scale = Accuracy("decided at the start", 0.0, True), 1.0

    def __init__(self, arrived: bool) -> None:
        self.probability = float(arrived)

    def log_curve(self, curve: Curve, times: Floats, relative: bool) -> Floats:
        return np.full(
            len(times), 0.0 if curve == ("cdf" if self.probability else "sf") else -np.inf
        )

    def moment(self, order: int) -> float:
        return 0.0


@dataclasses.dataclass(frozen=True)
class _Fate:
    arrival: float
    never: float
    error: float = 0.0
    proven: bool = True
    escapes: bool = False  # what leaks from the last truncation stays away
    wanders: bool = False  # arrival is certain, but has no mean


class _Passage(PassageLaw):
    def __init__(self, region: Region) -> None:
        self._region, self._budget = region, region.budget
        self._ledger = Ledger(region.budget, "the passage law at this time")
        self._stages: list[Stage] = []
        self._level = 0  # the smallest stage that has been enough for the curves
        self._add_stage()
        first = self._stages[0]
        self.scale = 1 / (
            first.rates.data[: first.rates.indptr[1]].sum() + first.sinks[0].sum() or 1
        )

    @property
    def accuracy(self) -> Accuracy:  # type: ignore[override]
        ledger, fate = self._ledger, self._fate
        method = ", ".join(["sparse", *(ledger.methods or ["finite chain"])])
        leak = self._budget.aim() * bool(self._stages[self._level].leaks)
        return Accuracy(method, max(leak, fate.error) + ledger.error, fate.proven and ledger.proven)

    @property
    def probability(self) -> float:  # type: ignore[override]
        return self._fate.arrival

    @property
    def never(self) -> float:
        return self._fate.never

    def log_curve(self, curve: Curve, times: Floats, relative: bool) -> Floats:
        self._ledger.work = 0.0
        while not (found := self._attempt(curve, times, relative)):
            if self._level + 1 == len(self._stages):
                self._grow(everywhere=True)
            self._level += 1
        values, resolved = found
        if curve == "sf" or self._stages[self._level].arrives:
            resolved = resolved & ((values > -np.inf) | (times == 0))  # it is not 0: it underflowed
        for time in times[~resolved][:1] if relative else ():
            raise AccuracyError(
                f"log{curve} at t = {time:g} is too far out in the tail to have relative accuracy; "
                f"{curve} itself can be had"
            )
        return values

    def moment(self, order: int) -> float:
        if self._fate.wanders:
            return math.inf
        if self._whole:
            return self._whole.moment(order)
        aim, trend = self._budget.aim(), []
        while True:
            before, now = self._stages[-2:]
            value = now.moment(order)
            change = abs(1 - before.times(order).sum() / value) if now.leaks else 0.0
            if change <= max(10 * aim, 1e-13) and now.fates[2] <= aim:
                return value
            trend.append((len(now.chain), change))
            require_progress(trend, 10 * aim, self._budget)
            if len(now.chain) > 50 * VERDICT and now.fates[2] <= aim and change > 1e-3:
                raise AccuracyError(
                    f"moment {order} keeps growing with the truncation: it may be infinite"
                )
            self._grow(order)

    @cached_property
    def _whole(self) -> Stage | None:
        """A stage that does not leak, if there is one."""
        if not self._stages[-1].leaks:
            return self._stages[-1]
        chain = whole_chain(self._region)
        return Stage(chain, np.zeros(0, bool), self._ledger) if chain else None

    @cached_property
    def _fate(self) -> _Fate:
        if self._whole:
            return self._closed_fate(self._whole)
        aim, trend = self._budget.aim(), []
        while True:
            self._grow()
            before, now = self._stages[-2:]
            (arrival, failure, leak), size = now.fates, len(now.chain)
            if not now.leaks:
                return self._closed_fate(now)
            walled = size == len(before.chain)
            if size < FIRST_LOOK and now.rates.nnz < 50 * FIRST_LOOK and not walled:
                continue
            # A rare arrival is wanted to relative accuracy, as long as that is cheap.
            small = leak <= aim * (arrival if now.fails and size < 10 * VERDICT else 1)
            if (
                small
                and leak <= before.fates[2] / 2
                and (now.arrives or walled or size > 10 * VERDICT)
            ):
                return dataclasses.replace(self._closed_fate(now), error=leak)
            if ahead := horizon(self._region, *now.flow(1)):
                change = abs(arrival - before.fates[0])
                if ahead.outward and max(
                    change / (arrival or 1), abs(1 - before.fates[2] / leak)
                ) <= max(aim, 1e-13):
                    return _Fate(arrival, failure + leak, change, proven=False, escapes=True)
                # One counter with no drift outward is sure to come back.
                single = len(self._region.process.variables) == 1 and now.arrives and not now.fails
                if single and size > VERDICT and ahead.speeds.max() <= 0:
                    return _Fate(1.0, 0.0, proven=False, wanders=ahead.outward)
            trend.append((size, leak))
            require_progress(trend, aim, self._budget)

    def _closed_fate(self, stage: Stage) -> _Fate:
        """The fate on a stage whose leak does not matter."""
        if not (stage.arrives and stage.fails):
            if stage.leaks and not stage.arrives and not stage.resolved:
                raise AccuracyError(
                    f"none of the {len(stage.chain):,} likeliest states meets the condition: it "
                    f"cannot be reached, or takes over {1 / FLOOR:g} jumps. Check until"
                )
            return _Fate(float(stage.arrives), float(not stage.arrives))
        stage.require_resolved()
        arrival, never = stage.fates[:2] / stage.fates[:2].sum()
        return _Fate(arrival, max(never, 1e-308), stage.factor.error)

    def _attempt(self, curve: Curve, times: Floats, relative: bool) -> tuple[Floats, Bools] | None:
        """The curve on the present stage, if its leak is small or a smaller stage agrees."""
        stage, aim = self._stages[self._level], self._budget.aim()
        readings = {"pdf": [DENSITY], "cdf": [ARRIVED], "sf": [ALIVE, NEVER]}[curve]
        if not stage.leaks:
            return stage.curve(readings, times, relative)
        leaked = stage.curve([LEAKED], times, False)[0]
        if leaked[-1] > math.log(aim):
            # The fate can cost more than a curve, so it is not sought while growing is cheap.
            if len(stage.chain) < VERDICT and "_fate" not in vars(self):
                return None
            if not (self._fate.escapes and self._fate.arrival - stage.fates[0] <= aim):
                return None
            readings += [LEAKED] * (curve == "sf")
        values, _ = found = stage.curve(readings, times, relative)
        if not relative and len(stage.chain) > VERDICT:
            return found
        if curve != "sf" and not stage.arrives:
            return found if self._fate.arrival == 0 else None
        floor = -np.inf if relative else -700
        unit = math.log(stage.curves.rate) * (curve == "pdf")
        # A leak that underflowed says nothing of a value that would too.
        unsure = np.maximum(leaked, -570) + unit > np.maximum(values, floor) + math.log(aim)
        if not (unsure.any() and self._level):
            return None if unsure.any() else found
        coarse = self._stages[self._level - 1].curve(readings, times[unsure], relative)[0]
        pair = np.maximum(coarse, floor), np.maximum(values[unsure], floor)
        return found if np.allclose(*pair, rtol=1e-13, atol=max(100 * aim, 1e-11)) else None

    def _grow(self, order: int = 1, everywhere: bool = False) -> None:
        visits, heat = self._stages[-1].flow(order)
        faint = min(self._budget.aim(), heat.max()) / 1e4
        stride = 0.5 if everywhere else stride_for(self._region, heat, self._budget.aim())
        chain = self._region.grow(visits, heat, faint, stride)
        if everywhere and len(self._region.process.variables) > 1:
            self._region.extend(np.ones(len(chain.frontier), bool), len(chain) / 4)
        self._add_stage()

    def _add_stage(self) -> None:
        for stage in self._stages:
            stage.release()
        chain = self._region.chain
        lost = np.zeros(0, bool) if chain.whole else hopeless(self._region)
        self._stages.append(Stage(chain, lost, self._ledger))
