"""Arrivals under rates that vary in time, as polynomials on stretches that follow each other.

What has arrived never falls, so a polynomial that fits it at its nodes can have missed nothing.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import chebyshev, legendre

from mesolve._chains.transient.march import March
from mesolve._chains.transient.window import Snapshot
from mesolve._linalg.expm.ledger import Ledger
from mesolve._models.expression import Expression
from mesolve._models.process import Process
from mesolve._support.arrays import Floats

GONE = -690.0  # the log of a share of survivors that floats cannot tell from none
_DEGREE = 20
_NODES = -np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)
_POINTS, _WEIGHTS = legendre.leggauss(_DEGREE)
_TO_MASSES = (
    _WEIGHTS[:, None] * chebyshev.chebval(_POINTS, chebyshev.chebder(np.eye(_DEGREE + 1))).T
)
_STEP = 1e6  # updates that a step costs in Python


@dataclass(frozen=True)
class _Stretch:
    begin: float
    end: float
    series: Floats  # of what has arrived since the beginning
    within: float  # all of that
    atom: float  # what events add at the end


class Timetable:
    """Its errors are small beside ``expected``, the probability of arrival."""

    def __init__(
        self,
        process: Process,
        target: Expression,
        first: Snapshot,
        scale: float,
        ledger: Ledger,
        expected: float,
    ) -> None:
        self._process, self._target, self._ledger = process, target, ledger
        self.now, self.atom, self.error = first, math.exp(first.log_arrived), 0.0
        self._aim, self.expected, self._misfit = ledger.budget.aim(), expected, 0.0
        self._stretches: list[_Stretch] = []
        self._march: March | None = None
        # A sum over these times and masses integrates a polynomial over the arrivals.
        self.times, self.masses = np.zeros(1), np.array([self.atom])
        self._length, self.horizon = scale, first.time + scale  # which doubles when it is reached

    @property
    def arrived(self) -> float:
        return float(self.masses.sum())

    def reach(self, time: float) -> None:
        while self.now.time < time:
            self.extend(time)

    def extend(self, until: float) -> None:
        """By one stretch, which ends no later than that."""
        first = replace(self.now, log_arrived=-math.inf, doubt=0.0, error=0.0)
        if first.time >= self.horizon:
            self.horizon, self._march = 2 * self.horizon, None
        alive = math.exp(first.log_alive)
        # Late times weigh more in moments, and a few who are very late can be all that counts.
        past = self.masses @ (self.times / (first.time + self._length)) ** 2
        allowed = self._aim / 3 * min(self.expected, alive**0.25, 100 * (alive + past))
        while True:
            loss = self._aim * self.expected / 30
            march = self._march or March(
                self._process, first, self.horizon, self._ledger, loss, self._target
            )
            now = march.window.now
            march.window.now = replace(now, log_arrived=-math.inf, doubt=0.0, error=0.0)
            stop = min(march.next_switch(first.time), until)
            end = stop if stop - first.time < 1.3 * self._length else first.time + self._length
            times = np.append(first.time + (end - first.time) * (_NODES[1:-1] + 1) / 2, end)
            self._ledger.work += _STEP * _DEGREE
            self._ledger.expect(0.0)
            found = [march.window.now]
            for time in times.tolist():  # rates that soar would make it costly to go on with none
                found.append(found[-1] if found[-1].log_alive < GONE else march.to(time, False))
            arrived = np.exp([now.log_arrived for now in found])
            # Late and short, a stretch has its nodes only roughly where they were meant to be.
            nodes = 2 * np.append(0.0, times - first.time) / (end - first.time) - 1
            series = np.linalg.lstsq(chebyshev.chebvander(nodes, _DEGREE), arrived)[0]
            misfit = float(np.abs(series[-3:]).sum())
            noise = 10 * found[-1].doubt + 1e-14 * arrived[-1]
            if misfit <= max(allowed, noise):
                break
            if end - first.time < 1e-13 * end:  # then when they arrive is a matter of rounding
                series, misfit = np.pad([arrived[-1] / 2] * 2, (0, _DEGREE - 1)), 0.0
                break
            self._march, self._length = None, (end - first.time) / 2.5
        if end < stop or misfit < allowed / 100:
            growth = (max(allowed, noise) / (misfit or 1e-300) / 10) ** (1 / _DEGREE)
            self._length = max(self._length, (end - first.time) * min(growth, 3))
        gone = found[-1].log_alive < GONE
        self._march, self.now = march, replace(found[-1], time=end) if gone else march.to(end)
        atom = max(math.exp(self.now.log_arrived) - arrived[-1], 0.0)
        self._stretches.append(_Stretch(first.time, end, series, float(arrived[-1]), atom))
        self._add_masses(self._stretches[-1])
        self._misfit = max(self._misfit, misfit)
        self.error += self.now.error * math.exp(self.now.log_alive) * self.expected + self.now.doubt

    @property
    def total_error(self) -> float:
        return self.error + self._misfit + math.exp(self.now.log_lost)

    def split(self, times: Floats) -> tuple[Floats, Floats]:
        """What has arrived by each time, and what arrives after it and within the table."""
        sizes = np.array([s.within + s.atom for s in self._stretches])
        place = np.searchsorted([s.end for s in self._stretches], times, "right")
        before = np.cumsum(np.append(self.atom, sizes))[place]
        later = np.append(np.cumsum(sizes[::-1])[::-1], 0.0)[place]
        for index in np.unique(place[place < len(sizes)]):
            here, own = place == index, self._stretches[index]
            shares = (times[here] - own.begin) / (own.end - own.begin)
            part = chebyshev.chebval(2 * shares - 1, own.series).clip(0, own.within) * (shares > 0)
            before[here] += part
            later[here] -= part
        return before, later.clip(0)

    def _add_masses(self, own: _Stretch) -> None:
        times = own.begin + (own.end - own.begin) * (_POINTS + 1) / 2
        self.times = np.concatenate([self.times, times, [own.end]])
        self.masses = np.concatenate([self.masses, _TO_MASSES @ own.series, [own.atom]])
