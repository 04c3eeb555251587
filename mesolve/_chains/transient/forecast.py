"""Refusing a run early, where its mean drift or its trend shows that it cannot be finished."""

import math
from collections.abc import Iterator
from itertools import islice, pairwise
from typing import NamedTuple

import numpy as np

from mesolve._chains.proofs.escape import find_escape
from mesolve._chains.proofs.region import Region
from mesolve._chains.space.chain import Chain
from mesolve._chains.space.mean_drift import HUGE, paths
from mesolve._chains.space.truncation import EVIDENCE, Truncation
from mesolve._linalg.expm.ledger import Ledger
from mesolve._support.arrays import Floats
from mesolve._support.errors import ModelError

_STEPS = 400
_TERMS = 100  # updates for each state, at the least, to carry a distribution by its own width
_TRUSTED = 0.7  # of the time that is left; the path's rough steps run ahead of exponential growth
_SETTLING = 30  # eliminations, times the factor in their cost, at the least


def require_reach(
    chain: Chain, weights: Floats, time: float, stop: float, allowed: float, ledger: Ledger
) -> None:
    """Follow the fastest state that has more than ``allowed`` of the probability at its heels."""
    process, order = chain.space.process, np.argsort(-chain.out * ~chain.vanishing)
    if process.matrix is not None or process.events or not weights.any():
        return
    state = chain.states[order[np.searchsorted(weights[order].cumsum()[:-1], 100 * allowed)]]
    furthest = np.zeros(len(state))
    for _, counts, _ in _path(chain, state.astype(float), time, stop):
        furthest = np.maximum(furthest, np.abs(counts - state))
        if counts.max() >= HUGE:
            region = Region(process, state[None], times=(time, stop))
            if (escape := find_escape(region, chain.space)) and escape.explodes():
                raise ModelError(
                    f"the process explodes: {escape.variable} can reach infinity in a finite "
                    f"time, from about t = {time:.3g} on. Slow its growth, or end it with until"
                )
            break
    # Even a long step carries a distribution only a few widths, which grow as a square root.
    distance, name = furthest.max(), process.variables[np.argmax(furthest)]
    steps = distance / max(np.abs(process.mean_changes(state[None] + furthest)).max(initial=0), 1)
    work = _TERMS * math.sqrt(steps) * max(len(chain), 10 * math.sqrt(steps))
    ledger.budget.check_work(
        work, f"following {name} beyond {distance:.0e}", "earlier times can be had"
    )


class _Reading(NamedTuple):
    time: float
    work: float
    states: int
    means: Floats


class Trend:
    """How a run's window and work have grown, read whenever the work has doubled.

    Widths are taken to grow as the roots of the counts on the mean path, as far as the window has
    borne that out lately. If it twice grew much faster, half of that power is believed.
    """

    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self._readings = ledger, list[_Reading]()

    def require_room(
        self, truncation: Truncation, weights: Floats, states: int, time: float, stop: float
    ) -> None:
        """For a window in which so many ``states`` matter, under rates that hold until ``stop``."""
        chain, ledger, readings = truncation.chain, self._ledger, self._readings
        process, budget = chain.space.process, ledger.budget
        if process.matrix is not None or process.events or not ledger.work:  # a start has no width
            return
        if readings and not (ledger.work > 2 * readings[-1].work and time > readings[-1].time):
            return
        readings.append(now := _Reading(time, ledger.work, states, weights @ chain.states))
        large = truncation.is_large(states)
        long = ledger.work > EVIDENCE * budget.max_work
        if len(readings) < 3 or not (large or long):
            return
        times, counts, rates = map(np.array, zip(*_path(chain, now.means, time, stop), strict=True))
        growth = self._growth(chain, counts)
        if large:
            truncation.require_room(states * growth.max())
        if long:
            ledger.expect(self._work(chain, times, growth, rates))

    def _growth(self, chain: Chain, counts: Floats) -> Floats:
        """The factors by which the window will have grown at these counts."""
        (first, before, now), wide = self._readings[-3:], chain.wide

        def swelling(old: Floats, new: Floats) -> float:
            return float(
                np.log((new + 1) / (old + 1)) @ wide * chain.dimension / max(wide.sum(), 1) / 2
            )

        def power_of(old: _Reading, new: _Reading) -> float:
            # The path's rough steps can overshoot a pulse.
            if (seen := swelling(old.means, new.means)) <= 0 or chain.space.process.depends_on_time:
                return 0.0
            return math.log(new.states / old.states) / seen

        earlier, lately = power_of(first, before), power_of(before, now)
        power = np.clip(max(min(power_of(first, now), lately, 1), min(earlier, lately) / 2), 0, 2)
        swellings = np.array([swelling(now.means, x) for x in counts])
        return np.asarray(np.exp(swellings * np.where(swellings > 0, power, max(power, 1))))

    def _work(self, chain: Chain, times: Floats, growth: Floats, rates: Floats) -> float:
        """What the rest of the path takes at the least, or 0 if the pace of the work is falling."""
        lately = self._readings[-3:]
        before, pace = ((b.work - a.work) / (b.time - a.time) for a, b in pairwise(lately))
        if not pace > before / 1.2:
            return 0.0
        activity = growth * np.fmin(rates / (rates[0] or 1.0), 1)
        work = pace * np.diff(times) @ np.minimum(activity[1:], activity[:-1]) / 2
        # Implicit steps take over if all settles, unless the states are too many to eliminate.
        swings = chain.space.process.depends_on_time and len(times) > _STEPS
        implicit = _SETTLING * (lately[-1].states * growth[-1]) ** min(3 - 3 / chain.dimension, 2)
        return float(work if swings else min(work, implicit))


def _path(
    chain: Chain, state: Floats, time: float, stop: float
) -> Iterator[tuple[float, Floats, float]]:
    """The times, counts and total rates of the mean path, while it lives and can be trusted."""
    process, end = chain.space.process, time + _TRUSTED * (stop - time)
    moving, unbounded = np.ones((1, len(process.jumps)), bool), np.full(len(state), np.inf)
    stops, last = (process.until, chain.space.target), None
    steps = islice(paths(process, state[None], moving, unbounded, time), _STEPS)
    for (now,), states, (rate,) in steps:
        if now > end:
            break
        if last and any(process.meets(condition, np.rint(states))[0] for condition in stops):
            return
        yield now, *(last := (states[0], rate))
    if last:  # it is at rest, or swings on
        yield end, *last
