"""What a step in time gives, and the account of the steps taken."""

import math
from dataclasses import dataclass, field

import numpy as np

from mesolve._support.arrays import Floats
from mesolve._support.budget import Budget


@dataclass
class Ledger:
    """The work done for one answer, the methods that did it, and what they have learnt."""

    budget: Budget
    what: str
    cheap: float = 2e8  # updates: so few are no reason to give up a proven bound
    work: float = 0.0
    methods: dict[str, None] = field(default_factory=dict)
    proven: bool = True  # no step's error was an estimate
    # The next long step. It grows with the time for which fast modes have decayed, but slowly
    # once drift has made one fail.
    reach: float = 0.0
    drifting: bool = False
    height: float = 0.02  # of the ellipse for the next Faber series, which drift raises
    fill: float = 0.0  # for each state, in the last chain that was looked at for a long step

    def charge(self, work: float, method: str) -> None:
        self.expect(work)
        self.work += work
        self.methods[method] = None

    def expect(self, work: float) -> None:
        self.budget.check_work(self.work + work, self.what, "earlier times can be had")

    @property
    def step_error(self) -> float:
        """What one step with an estimated error may lose; rounding sets the least."""
        return max(min(self.budget.tol, 1e-4) / 500, 5e-14)


@dataclass(frozen=True)
class Outcome:
    """The distribution of the survivors, the logs of the survival and of the sinks, and errors."""

    weights: Floats
    log_alive: float
    log_sinks: Floats
    error: float = 0.0  # an estimate, relative to the survival
    log_cut: float = -math.inf  # twice what series left out: the rest is scaled up to make it good
    doubt: float = 0.0  # an estimate of the last sink's own error

    @staticmethod
    def of(states: Floats, sinks: Floats, error: float = 0.0, cut: float = 0.0) -> "Outcome":
        alive, ended = states.sum(), sinks.sum()
        with np.errstate(divide="ignore"):
            log_alive = np.log1p(-ended) if ended < 0.5 else np.log(alive)
            logs = np.log(sinks.clip(0))
            return Outcome(states / (alive or 1.0), log_alive, logs, error, np.log(2 * cut))

    def then(self, step: "Outcome") -> "Outcome":
        return Outcome(
            step.weights,
            self.log_alive + step.log_alive,
            np.logaddexp(self.log_sinks, self.log_alive + step.log_sinks),
            self.error + step.error,
            np.logaddexp(self.log_cut, self.log_alive + step.log_cut),
            self.doubt + math.exp(self.log_alive) * step.doubt,
        )
