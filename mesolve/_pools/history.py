"""One run's amounts over time, and how far two runs are apart."""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial.polynomial import Polynomial, polyval
from scipy.optimize import brentq

from mesolve._pools.system import MASS, Step, System
from mesolve._support.arrays import Floats
from mesolve._support.progress import progress

SPAN = 3  # without times of its own, a reorganization is followed for this many times its time
TIGHTER = 8.0  # each run's tolerance is this much below that of the one before

_CHEAP = 1e-3  # of max_work: less than this is not worth a forecast, or putting off
_LONG = 1e-2  # of max_work: a run that takes more is worth some looser ones, to foresee its cost
_WITHIN = np.linspace(0, 1, 33)  # where in a step to look for a peak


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
    def work(self) -> float:
        return self.system.work

    @property
    def begins(self) -> Floats:
        return np.array([step.begin for step in self.steps])

    def advance(self) -> bool:
        """Take a step, if one is left."""
        if self.now >= max(self.time, self.last) or (step := next(self._coming, None)) is None:
            return False
        self.steps.append(step)
        self.now = step.begin + step.length
        mass = step.powers[:, MASS, -1]
        if self.time == math.inf and sum(map(abs, mass.tolist())) > self.half:
            self.time = step.begin + step.length * _crossing(Polynomial(mass) - self.half)
            if self.times is None and self.time < math.inf:
                self.last = SPAN * self.time
        return True

    def __call__(self, times: Floats) -> Floats:
        begins, lengths, powers, _ = (np.array(x) for x in zip(*self.steps, strict=True))
        i = np.searchsorted(begins, times, side="right") - 1
        fraction = ((times - begins[i]) / lengths[i])[:, None, None]
        return np.asarray(polyval(fraction, np.moveaxis(powers[i], 1, 0), tensor=False))

    def within(self, fractions: Floats, end: float) -> Floats:
        """The times at these fractions of each step, up to ``end``."""
        begins = self.begins
        times = (begins[:, None] + np.outer(np.diff(begins, append=self.now), fractions)).ravel()
        return np.asarray(times[times <= end])


Measure = Callable[[History, History], float]


def proves_long(run: History) -> bool:
    """Step a run as far as it must go in any case, unless that turns out to be long."""
    while (run.times is not None or run.time == math.inf) and run.advance():
        if run.work > _LONG * run.system.budget.max_work:
            return True
    return False


def distance(coarse: History, fine: History, aim: float) -> tuple[float, bool]:
    """How far two runs are apart, and whether that covers their curves or only their time.

    In an oscillation the curves are steep, and far harder to match than the time. If nobody has
    asked for them, and they miss ``aim`` at a cost, then the time has to do.
    """
    if fine.times is not None:
        _finish(coarse, fine, _gap, aim)
    else:
        _finish(coarse, fine, _lag, aim, pause=True)
        if _gap(coarse, fine) <= aim or not _costly(fine):
            _finish(coarse, fine, _lag, aim)
    gap = _gap(coarse, fine)
    if fine.half == math.inf:
        return gap, True
    late = max(abs(coarse.time / fine.time - 1), _near_miss(coarse, fine))
    if fine.times is None and (fine.now < fine.last or gap > aim) and _costly(fine):
        return max(late, _lag(coarse, fine)), False
    return max(late, gap), True


def _costly(run: History) -> bool:
    return run.steps[-1].work > _CHEAP * run.system.budget.max_work


def _finish(
    coarse: History, fine: History, measure: Measure, aim: float, pause: bool = False
) -> None:
    """Step both runs side by side, so that a hopeless pair is refused early.

    With ``pause`` they stop at their reorganization times.
    """

    def steps(run: History) -> bool:
        return not (pause and run.time < math.inf) and run.advance()

    forecast = 0.0
    with progress("time", fine.last if fine.half == math.inf else None) as advance:
        while steps(fine):
            advance(fine.steps[-1].length)
            while coarse.now < fine.now and coarse.advance():
                pass
            if fine.steps[-1].work > forecast and _costly(fine):
                forecast = 1.25 * fine.steps[-1].work
                _check_outlook(coarse, fine, measure(coarse, fine), aim)
        while steps(coarse):
            advance(coarse.steps[-1].length)


def _gap(coarse: History, fine: History) -> float:
    """The largest difference in an amount, over that amount's largest value."""
    asked = np.zeros(1) if fine.times is None else fine.times[fine.times <= fine.now]
    checked = np.append(fine.within(np.array([0.25, 0.5, 1]), coarse.now), asked)
    amounts = fine(checked)
    gaps = np.abs(amounts - coarse(checked)).max(axis=(0, 2))
    return float((gaps / (amounts.max(axis=(0, 2)) + 1e-300)).max())


def _lag(coarse: History, fine: History) -> float:
    """The mean difference in the time at which the last site first holds a mass, over the last.

    Two runs can share one such time by chance, but not all of them.
    """
    times = fine.within(np.array([0, 0.5]), min(coarse.now, fine.time))
    rough, most = (np.maximum.accumulate(run(times)[:, MASS, -1]) for run in (coarse, fine))
    return float(np.abs(rough - most)[1:] @ np.diff(times) / (times[-1] * most[-1] + 1e-300))


def _near_miss(coarse: History, fine: History) -> float:
    """How much shorter the time would be, if a peak that is within its error of half got there."""
    before = np.array([step.powers[:, MASS, -1] for step in fine.steps if step.begin < fine.time])
    if (before @ np.arange(before.shape[1]) >= 0).all():  # every step ends on a rise
        return 0.0
    times = fine.within(_WITHIN[:-1], min(coarse.now, fine.time))
    rough, mass = (run(times)[:, MASS, -1] for run in (coarse, fine))
    falls = mass[1:] < mass[:-1]
    close = falls & (mass + 2 * np.abs(rough - mass) >= fine.half)[:-1]
    return float(1 - times[close.argmax()] / fine.time) if close.any() else 0.0


def _check_outlook(coarse: History, fine: History, gap: float, aim: float) -> None:
    """Refuse if the runs that are still to come could not even get this far."""
    budget = fine.system.budget
    if gap > aim:
        work = fine.steps[-1].work
        before = coarse.steps[np.searchsorted(coarse.begins, fine.now) - 1].work
        budget.check_work(
            work * (work / before) ** math.log(gap / aim, TIGHTER),
            f"two runs differ by {gap:.1g} at time {fine.now:.3g}, as they do when shrinking "
            f"polymers make a pool oscillate. Meeting tol={budget.tol:g}",
            "the reorganization time alone costs far less than its curves"
            if fine.times is not None and fine.half < math.inf
            else "mesolve.gillespie samples a pool",
        )


def _crossing(excess: Polynomial) -> float:
    """Where in a step a polynomial first passes 0, or inf. Rounding may put that before it."""
    over = np.flatnonzero(excess(_WITHIN) > 0)
    if not len(over):
        return math.inf
    return (
        float(brentq(excess, *_WITHIN[over[0] - 1 : over[0] + 1], xtol=1e-15)) if over[0] else 0.0
    )
