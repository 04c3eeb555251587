"""The curves of a passage under rates that vary in time, from one run to the times asked for."""

import math
from contextlib import suppress

import numpy as np

from mesolve._chains.space.outcomes import completed
from mesolve._chains.space.states import StateSpace
from mesolve._chains.space.store import ARRIVED
from mesolve._chains.transient.march import ADDING, FOR_TAILS, March
from mesolve._chains.transient.separation import ever
from mesolve._chains.transient.window import Snapshot
from mesolve._linalg.blas import one_blas_thread
from mesolve._linalg.expm.ledger import Ledger
from mesolve._models.expression import Expression
from mesolve._models.process import Process
from mesolve._results.passage import Curve, report_unresolved
from mesolve._support.arrays import Floats
from mesolve._support.budget import MOMENT, Budget
from mesolve._support.errors import AccuracyError, TooLargeError

_DEEPEST = -650.0  # the log of the least loss that a run can aim at


class Readings:
    """They are shares of ``unit``: of all, or of those that arrive."""

    def __init__(
        self,
        process: Process,
        target: Expression,
        first: Snapshot,
        budget: Budget,
        unit: float = 1.0,
    ) -> None:
        self._process, self._target, self._first, self._budget = process, target, first, budget
        self._unit = unit
        self.error, self.methods, self._borders = 0.0, dict[str, None](), True

    def at(self, curve: Curve, times: Floats, relative: bool) -> Floats:
        """The logs, to relative accuracy if a deeper run can give it."""
        aim = level = math.log(self._budget.aim())
        values, losses, noises = self._run(curve, times, level)
        with suppress(TooLargeError):
            while level > _DEEPEST and (short := losses > aim + math.log(MOMENT)).any():
                level = max(level + max(aim - losses[short].max(), 2 * level) - 2, _DEEPEST)
                values[short], losses[short], noises[short] = self._run(curve, times[short], level)
        unsure = np.logaddexp(losses, noises) > math.log(MOMENT * self._budget.tol)
        report_unresolved(curve, times[unsure & ((values > _DEEPEST + 50) | relative)], relative)
        return values - math.log(self._unit)

    def _run(self, curve: Curve, times: Floats, level: float) -> tuple[Floats, Floats, Floats]:
        """The logs of the values, and of their relative errors from the window and the steps."""
        ledger = Ledger(self._budget, "the passage to this time")
        if level < math.log(self._budget.aim()):
            ledger.cheap = FOR_TAILS
        loss, rows = math.exp(level) * self._unit, []
        march = March(self._process, self._first, float(times[-1]), ledger, loss, self._target)
        with one_blas_thread(), np.errstate(divide="ignore", invalid="ignore"):
            for time in times.tolist():
                now = march.to(time)
                value, lost, noise = now.log_arrived, now.log_lost, np.log(now.doubt)
                if curve == "sf":
                    value = np.logaddexp(now.log_alive, now.log_ended)
                    noise = np.log(now.error) + now.log_alive
                elif curve == "pdf":
                    rates = self._rates(now)
                    top, noisy = np.log(rates.max(initial=0)), not ledger.methods.keys() <= ADDING
                    value = float(np.log(rates @ now.weights)) + now.log_alive
                    lost += top if self._borders or now.log_lost == -np.inf else 0.0
                    noise = np.log(now.error * noisy) + now.log_alive + top
                rows.append([value, lost - value, noise - value])
                error = (math.exp(now.log_lost) + now.doubt) / self._unit
                error += now.error * math.exp(now.log_alive)
                self.error = max(self.error, error)
        self.methods |= ledger.methods
        if self.error > self._budget.tol:
            raise AccuracyError(
                f"the error is {self.error:.2g}, more than tol={self._budget.tol:g}; raise tol"
            )
        values, losses, noises = np.array(rows).T
        return values, np.nan_to_num(losses, nan=-np.inf), np.nan_to_num(noises, nan=-np.inf)

    def _rates(self, now: Snapshot) -> Floats:
        """Of arriving from each state, at that very time."""
        if not len(now.states):
            return np.zeros(0)
        exists = [ever(jump.rate) for jump in self._process.jumps]
        space = StateSpace(self._process, self._budget, self._target, exists)
        space.set_time(now.time)
        ids = space.add(now.states)
        chain = completed(space, ids)
        # If no jump of the window can ever arrive, a density of 0 may only show that it is small.
        self._borders = bool(np.any(space.store.status[: len(space)] == ARRIVED))
        sinks = (
            chain.passing.tangible(chain.rates, chain.sinks)[1] if chain.passing else chain.sinks
        )
        return sinks[: len(now.states), 2].clip(0)
