"""Uniformization of a polymer, for kernels that drop the states that carry no probability.

exp(t Q) v is the sum of Poisson weights w[k] times P**k v. Horner's rule, y <- P y + w[k] v from
the last k down, needs no second array of states. P never adds mass, so whatever a step drops
bounds the error that it causes.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from mesolve._linalg.expm.poisson import trimmed_weights
from mesolve._linalg.jit import CHUNK
from mesolve._polymers.band import Band
from mesolve._polymers.elimination import Rates
from mesolve._support.arrays import Floats
from mesolve._support.budget import Budget
from mesolve._support.errors import AccuracyError

State = TypeVar("State", Band, Floats)
Report = Callable[[float], object]
_FIRST_STRETCH = 4096  # steps, after which the cost of the rest is known


@dataclass(frozen=True)
class Stepper(Generic[State]):
    what: str
    instead: str
    advance: Callable[[Rates, int, State, Floats, State, float], tuple[State, float]]
    empty: Callable[[np.dtype[Any]], State]
    mass: Callable[[State], float]
    top: Callable[[State], int]  # the largest cap in use

    def run(
        self, rates: Rates, state: State, time: float, loss: float, budget: Budget, report: Report
    ) -> State:
        """The state after ``time``, short of at most ``loss``; ``report`` hears of time done."""
        real = Rates(*(rate.real for rate in rates))
        climb = _headroom(abs(rates.growth), real.random, time, loss)  # a complex step grows too
        top = max(self.top(state), int(bool(rates.rescue))) + climb
        speed = real.growth + real.unbinding + real.hydrolysis + real.random * top
        speed = max(speed, real.shrinkage + real.rescue if real.shrinkage < math.inf else 0)
        if any(rate.imag for rate in rates):  # a rate of 0 then makes one jump
            top, speed = top + 1, max(speed, 1 / time if time else 0.0)
        total, done, work, mass = speed * time, 0.0, 0.0, self.mass(state)
        while done < total and mass:
            stretch = min(total - done, max(_FIRST_STRETCH, min(done, 1 << 20)))
            budget.check_work(work + stretch * state.size, self.what, self.instead)
            # Stretches share the loss in a series that sums to 1, however many there are.
            turn = 1 + done // _FIRST_STRETCH
            share = loss / (turn * (turn + 1))
            state = self._stretch(rates, speed, top, state, stretch, share, budget, report)
            done, work = done + stretch, work + stretch * state.size
            earlier, mass = mass, self.mass(state)
            if mass and done < total:
                # The rest ends early if the mass runs out; sizes grow as a root of the time.
                decay = max(math.log(earlier / mass), 1e-300) / stretch
                rest = min(total - done, math.log(max(mass / loss, 1)) / decay)
                ahead = rest * state.size * math.sqrt(1 + rest / (2 * done))
                budget.check_work(work + ahead, self.what, self.instead)
        return state

    def _stretch(
        self,
        rates: Rates,
        speed: float,
        top: int,
        source: State,
        mean: float,
        loss: float,
        budget: Budget,
        report: Report,
    ) -> State:
        steps = Rates(*(rate / speed for rate in rates))
        weights = trimmed_weights(mean, loss / 4)[::-1].copy()
        state, dropped, first = self.empty(rates.dtype), 0.0, 0
        while first < len(weights):
            size = max(state.size, source.size, 1)
            budget.check_memory(64.0 * size, self.what, self.instead)
            chunk = weights[first : first + max(1, min(CHUNK // size, 256))]
            state, lost = self.advance(steps, top, source, chunk, state, loss / 4 / len(weights))
            dropped, first = dropped + lost, first + len(chunk)
            report(mean / speed * len(chunk) / len(weights))
        if dropped > 0.75 * loss:  # the Poisson tails took the other quarter
            raise AccuracyError(f"{self.what} lost {dropped:.2g}; try method='sparse'")
        return state


def _headroom(growth: float, random: float, time: float, loss: float) -> int:
    """How far the cap can climb. Random hydrolysis sets a limit, which sets the fastest rate."""
    if not (growth and random):
        return 1 << 60 if growth else 0
    depth = math.log(1 + growth * time) - math.log(loss) + 20
    climb = 8
    # Each monomer in the top half of a climb is added before any below it is hydrolysed.
    while climb < 1 << 60 and climb / 2 * math.log1p(random * climb / 2 / growth) < depth:
        climb += climb // 4
    return climb + 2
