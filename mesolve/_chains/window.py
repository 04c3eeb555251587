"""One run in time, on a window of states that follows the probability.

What leaks from the window or is dropped from it is counted, which gives the bound of the finite
state projection.
"""

import copy
import math
from dataclasses import dataclass, replace

import numpy as np

from mesolve._chains.driven import Driven, envelope
from mesolve._chains.outlook import DISTANCES, horizon
from mesolve._chains.region import Region
from mesolve._chains.rows import lines
from mesolve._chains.settle import VERDICT
from mesolve._linalg import squaring
from mesolve._linalg.propagator import Ledger, Propagator
from mesolve._models.expression import TIME
from mesolve._models.process import Process
from mesolve._support.arrays import Bools, Floats, Ints
from mesolve._support.errors import ModelError


@dataclass(frozen=True)
class Snapshot:
    states: Ints
    weights: Floats  # over survivors
    log_alive: float = 0.0
    log_lost: float = -math.inf
    error: float = 0.0  # estimated, over survivors
    proven: bool = True
    edge: float = 0.0  # the weight next to the frontier


class Window:
    """A step may lose the share ``faint`` of the survivors; ``rtol`` is for varying rates."""

    def __init__(self, first: Snapshot, ledger: Ledger, faint: float, rtol: float) -> None:
        self.now, self.time, self.driven = first, 0.0, False
        self._ledger, self._faint, self._rtol = ledger, faint, rtol
        self._process: Process | None = None
        self._span, self._leak = math.inf, -math.inf  # of the next step, and of the last

    def step(self, process: Process, stop: float, switch: float) -> None:
        """Try a step towards ``stop``. These rates hold until the time ``switch``."""
        if not self._process or process.jumps != self._process.jumps:
            self._process, self._ledger.reach = process, 0.0
            self._open(process, self.now.weights, len(self.now.weights) / 8 + 40)
            self._prepare(process)
        chain, now = self._region.chain, self.now
        end = max(self.time + self._span, np.nextafter(self.time, stop))
        end = stop if chain.whole else min(stop, end)
        span, weights = end - self.time, _padded(now.weights, len(chain))
        if isinstance(self._stepper, Driven):
            outcome, self.driven = self._stepper.advance(weights, self.time, end), True
        else:
            outcome = self._stepper.advance(weights, span)
        leak, allowed = outcome.log_sinks[1], math.log(self._faint)
        allowed += max(outcome.log_alive, allowed)
        if leak <= allowed:
            self.time, self.now = (
                end,
                Snapshot(
                    chain.states,
                    outcome.weights,
                    now.log_alive + outcome.log_alive,
                    np.logaddexp(now.log_lost, now.log_alive + leak),
                    now.error + outcome.error,
                    self._ledger.proven,
                    float(chain.pressure(outcome.weights).sum()),
                ),
            )
            # A leak that is rising towards the limit would spoil the next step: widen at once.
            rise, self._leak = leak - self._leak if leak > -math.inf else 0.0, leak
            if leak + min(rise, 7) < allowed:
                self._span = max(
                    self._span, span * (1.3 if leak > allowed - 30 and rise > 3 else 4)
                )
                return
        else:
            self._span = span / (4 if leak > allowed / 2 else 1.5)
        if self.time < switch:
            self._widen(process, np.maximum(weights, outcome.weights), span, switch - self.time)

    def _widen(self, process: Process, presence: Floats, span: float, left: float) -> None:
        """Drop the states that probability has left, if many, and grow where it presses."""
        chain = self._region.chain
        if len(chain) > (VERDICT // 20 if process.depends_on_time else VERDICT):
            self._require_reach(process, presence, left)
        if len(chain) > 1.6 * np.count_nonzero(self._matters(presence)) + 2000:
            self.now = replace(
                self.now, states=chain.states, weights=_padded(self.now.weights, len(chain))
            )
            presence = self._open(process, presence, 0)
        if not (chain := self._region.chain).whole:
            presence = _padded(presence, len(chain))
            heat = chain.pressure(presence) + chain.flux(presence) * span
            self._region.grow(presence, heat, self._faint / 1e3, stride=0.3)
        self._prepare(process)

    def _matters(self, presence: Floats) -> Bools:
        size = len(presence)
        return presence > (self._faint / size if size > squaring.LARGEST else 0)

    def _open(self, process: Process, presence: Floats, more: float) -> Floats:
        """Start afresh from the states that matter, and give their presence."""
        now, kept = self.now, self._matters(presence)
        with np.errstate(divide="ignore"):
            lost = np.logaddexp(now.log_lost, now.log_alive + np.log(now.weights[~kept].sum()))
        self.now = replace(now, states=now.states[kept], weights=now.weights[kept], log_lost=lost)
        explored = envelope(process) if process.depends_on_time else process
        # A small finite chain is taken whole.
        for count in (squaring.LARGEST, more)[len(presence) > squaring.LARGEST :]:
            self._region = Region(explored, self.now.states, self._ledger.budget)
            if self._region.explore(count).whole:
                break
        return presence[kept]

    def _prepare(self, process: Process) -> None:
        chain, self._leak = self._region.chain, -math.inf
        self._stepper: Driven | Propagator
        if process.depends_on_time:
            self._stepper = Driven(process, chain, self._ledger, self._rtol)
            fastest = self._stepper.fastest(self.time)
        else:
            sinks = np.column_stack([chain.exit, chain.leak])
            self._stepper = Propagator(chain.rates, sinks, lines(chain.states), self._ledger)
            fastest = self._stepper.uniformized.rate
        if self._span == math.inf and fastest and not chain.whole:
            self._span = 64 / fastest

    def _arrivals(self, process: Process, presence: Floats, time: float) -> tuple[str, Floats]:
        """How long the drift at this time would take to carry a variable each of the DISTANCES."""
        region = copy.copy(self._region)
        region.process = replace(process, parameters={TIME: time})  # the others are bound
        ahead = horizon(region, presence, region.chain.pressure(presence))
        if not ahead or ahead.speeds.min() <= 0:
            return "", np.full(len(DISTANCES) - 1, np.inf)
        speeds = np.minimum(ahead.speeds[1:], ahead.speeds[:-1])
        return ahead.variable, np.cumsum(np.diff(DISTANCES) / speeds)

    def _require_reach(self, process: Process, presence: Floats, left: float) -> None:
        """Refuse a run whose drift would carry it too far in the time that is left."""
        name, arrivals = self._arrivals(process, presence, self.time)
        if process.depends_on_time:  # then trust the drift only as long as it is seen to last
            left = min(left, 4 * arrivals[-1]) if arrivals[-1] < left else 0.0
            arrivals = np.maximum(arrivals, self._arrivals(process, presence, self.time + left)[1])
        if arrivals[-1] < left and arrivals[-1] < 1.01 * arrivals[-5]:
            raise ModelError(
                f"the process explodes: {name} can reach infinity in a finite time, from "
                f"about t = {self.time:.3g} on. Slow its growth, or end it with until"
            )
        distance = DISTANCES[np.searchsorted(arrivals, left)]
        what = f"following {name} beyond {distance:.0e}"
        self._ledger.budget.check_work(distance * len(presence), what, "earlier times can be had")


def _padded(values: Floats, length: int) -> Floats:
    return np.append(values, np.zeros(length - len(values)))
