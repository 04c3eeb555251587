"""One run's amounts over time, and how far two runs are apart."""

import math

import numpy as np
from numpy.polynomial.polynomial import Polynomial, polyval
from scipy.optimize import brentq

from mesolve._pools.system import FREE, MASS, Step, System
from mesolve._support.arrays import Floats
from mesolve._support.progress import progress

SPAN = 3  # without times of its own, a reorganization is followed for this many times its time
TIGHTER = 8.0  # each run's tolerance is this much below that of the one before

_CHEAP = 1e-3  # of max_work: less than this is not worth a forecast


class History:
    """The amounts as a polynomial for each step. Steps are taken when asked for.

    They go past the last of ``times``, and past the ``time`` at which the last site holds the mass
    ``half``, unless that is inf. ``fastest`` is the time between events at the start.
    """

    def __init__(self, system: System, times: Floats | None, half: float, fastest: float) -> None:
        self.system, self.times, self.half = system, times, half
        self.time, self.now, self.last = math.inf, 0.0, 0.0 if times is None else float(times.max())
        self.steps: list[Step] = []
        end = max(self.last, 1e-12 * fastest) if half == math.inf else math.inf
        self._coming = system.steps(end, fastest)

    @property
    def truncation(self) -> float:
        return self.system.truncation

    @property
    def begins(self) -> Floats:
        return np.array([step.begin for step in self.steps])

    def advance(self) -> bool:
        """Take a step, if one is left."""
        if self.now >= max(self.time, self.last) or (step := next(self._coming, None)) is None:
            return False
        self.steps.append(step)
        self.now = step.begin + step.length
        if self.time == math.inf and step.powers[:, MASS, -1].sum() > self.half:
            excess = Polynomial(step.powers[:, MASS, -1]) - self.half
            self.time = step.begin + step.length * _crossing(excess)
            self.last = SPAN * self.time if self.times is None else self.last
        return True

    def __call__(self, times: Floats) -> Floats:
        begins, lengths, powers, _ = (np.array(x) for x in zip(*self.steps, strict=True))
        i = np.searchsorted(begins, times, side="right") - 1
        fraction = ((times - begins[i]) / lengths[i])[:, None, None]
        return np.asarray(polyval(fraction, np.moveaxis(powers[i], 1, 0), tensor=False))


def distance(coarse: History, fine: History) -> float:
    """Finish both runs side by side, so that a hopeless pair is refused early."""
    forecast = _CHEAP * fine.system.budget.max_work
    with progress("time", fine.last if fine.half == math.inf else None) as advance:
        while fine.advance():
            advance(fine.steps[-1].length)
            while coarse.now < fine.now and coarse.advance():
                pass
            if fine.steps[-1].work > forecast:
                forecast = 1.25 * fine.steps[-1].work
                _check_outlook(coarse, fine)
    while coarse.advance():
        pass
    gap = float(_gaps(coarse, fine, 0.0 if fine.times is None else fine.times).max())
    return gap if fine.half == math.inf else max(gap, abs(coarse.time / fine.time - 1))


def _gaps(coarse: History, fine: History, also: Floats | float) -> Floats:
    """For each amount, the largest difference over the largest value."""
    begins = fine.begins
    checked = (begins + np.outer([0.25, 0.5, 1], np.diff(begins, append=fine.now))).ravel()
    checked = np.append(checked[checked <= coarse.now], also)
    amounts = fine(checked)
    gaps = np.abs(amounts - coarse(checked)).max(axis=(0, 2))
    return np.asarray(gaps / (amounts.max(axis=(0, 2)) + 1e-300))


def _check_outlook(coarse: History, fine: History) -> None:
    """Refuse if the runs that are still to come could not even get this far."""
    budget, gap = fine.system.budget, float(_gaps(coarse, fine, 0.0)[FREE])
    if gap > budget.tol:
        work = fine.steps[-1].work
        before = coarse.steps[np.searchsorted(coarse.begins, fine.now) - 1].work
        budget.check_work(
            work * (work / before) ** math.log(gap / budget.tol, TIGHTER),
            f"two runs differ by {gap:.1g} at time {fine.now:.3g}, as they do when shrinking "
            f"polymers make a pool oscillate. Meeting tol={budget.tol:g}",
            "mesolve.gillespie.reorganize samples a pool, and infinite exchange has no such limit",
        )


def _crossing(excess: Polynomial) -> float:
    """Where in a step a polynomial passes 0. Rounding may put that just outside."""
    if excess(0) < 0 < excess(1):
        return float(brentq(excess, 0, 1, xtol=1e-15))
    return float(excess(0) < 0)
