"""The law of a waiting time."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Protocol

import numpy as np
from numpy.typing import ArrayLike

from mesolve._linalg.roots import solve_increasing
from mesolve._results import plots
from mesolve._results.result import Accuracy, Result
from mesolve._support.arrays import Floats
from mesolve._support.checks import float_array, known, whole
from mesolve._support.errors import AccuracyError, MesolveError, ModelError, warn_unproven

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mesolve._results.distribution import Distribution
    from mesolve._results.sensitivity import Sensitivity

Curve = Literal["pdf", "cdf", "sf"]

_FAR = -12  # the log of a fraction, for whose quantile an absolute error may not do
_DIGITS = 20  # the log of the factor by which the error is then to be smaller


class PassageLaw(ABC):
    """What a solver hands to a `PassageTime`. The survival includes those that never arrive."""

    accuracy: Accuracy
    probability: float  # of ever arriving; exactly 1 if that is certain
    scale: float  # any time at which something happens, where searches begin

    @property
    def never(self) -> float:
        """1 - probability, which a subclass may know below rounding."""
        return 1 - self.probability

    @abstractmethod
    def log_curve(self, curve: Curve, times: Floats, relative: bool) -> Floats:
        """The logarithm of a curve at sorted, distinct, finite times from 0 on.

        With ``relative``, raise where the value has absolute accuracy only.
        """

    def log_curve_above(self, curve: Curve, times: Floats, floor: float) -> Floats:
        """The same, for a caller to whom all logarithms below ``floor`` are alike."""
        return self.log_curve(curve, times, False)

    @abstractmethod
    def moment(self, order: int) -> float:
        """E[T**order] for order >= 1, given that arrival is certain."""

    def given_arrival(self) -> "PassageLaw":
        """For those that arrive, who are more than none.

        A polymer's shortcuts are never asked: their question turns to the general path for it.
        """
        raise NotImplementedError

    def variance(self) -> float:
        """Given that the second moment is finite. A subclass may know it without subtraction."""
        return self.moment(2) - self.moment(1) ** 2


def report_unresolved(curve: Curve, times: Floats, relative: bool) -> None:
    """For the times at which a curve has absolute accuracy only."""
    for time in times[:1]:
        what = f"at t = {time:g} is too far out in the tail to have relative accuracy"
        if relative:
            raise AccuracyError(f"log{curve} {what}; {curve} itself can be had")
        warn_unproven(f"{curve} {what}; it is right to tol")


class Inquiry(Protocol):
    """The further questions about a passage, each of which takes another solve."""

    def log_curve(
        self, law: PassageLaw, curve: Curve, times: Floats, relative: bool, floor: float | None
    ) -> Floats: ...
    def for_moment(self, law: PassageLaw, order: int) -> PassageLaw: ...
    def final(self, law: PassageLaw) -> "Distribution": ...
    def given_arrival(self, law: PassageLaw) -> "PassageTime": ...
    def sensitivity(self, law: PassageLaw) -> "Sensitivity": ...


class PassageTime(Result):
    """The distribution of a lifetime or first-passage time, used like one of ``scipy.stats``.

    If arrival is not certain, the time is infinite with the remaining probability. ``error`` is
    that of ``cdf`` and ``sf``. Those who start at the target, or whom an event puts there, make
    steps in ``cdf``, which ``pdf`` leaves out.

    Examples
    --------
    >>> lifetime = ms.first_passage(ms.Polymer(growth=1, hydrolysis=1.1))
    >>> round(lifetime.mean(), 6), lifetime.sf([10, 100]).round(6)
    (20.0, array([0.276905, 0.043906]))
    """

    def __init__(self, law: PassageLaw, inquiry: Inquiry) -> None:
        self._law, self._inquiry = law, inquiry

    @property
    def _accuracy(self) -> Accuracy:  # type: ignore[override]
        return self._law.accuracy

    @property
    def probability(self) -> float:
        """The probability of ever arriving."""
        return float(self._law.probability)

    @cached_property
    def final(self) -> "Distribution":
        """The distribution of the state on arrival, among those that arrive.

        Examples
        --------
        >>> lifetime = ms.first_passage(ms.Polymer(growth=89, unbinding=44, hydrolysis=45.5))
        >>> round(lifetime.final.mean("length"), 6)
        182.0
        """
        self._require_arrival("final")
        return self._inquiry.final(self._law)

    def given_arrival(self) -> "PassageTime":
        """The passage time of those that arrive.

        Examples
        --------
        >>> lifetime = ms.first_passage(ms.Polymer(growth=2, unbinding=1))
        >>> lifetime.probability, lifetime.mean(), round(lifetime.given_arrival().mean(), 6)
        (0.25, inf, 2.0)
        """
        self._require_arrival("given_arrival")
        return self._inquiry.given_arrival(self._law)

    def sensitivity(self) -> "Sensitivity":
        """The derivative of the mean by each parameter, with the start held as it is.

        Examples
        --------
        >>> decay = ms.Model(start={"x": 1}, jumps=[({"x": -1}, "k * x")], parameters={"k": 2})
        >>> round(ms.first_passage(decay, "x == 0").sensitivity()["k"], 6)
        -0.25
        """
        if math.isinf(self.mean()):
            hint = "; ask for that of given_arrival()" * (0 < self.probability < 1)
            raise ModelError(f"the mean is infinite, so it has no derivative{hint}")
        return self._inquiry.sensitivity(self._law)

    def _require_arrival(self, what: str) -> None:
        if not self.probability:
            raise ModelError(f"{what} is about those that arrive, and none do; check until")

    def pdf(self, t: ArrayLike) -> Any:
        """The density."""
        return np.exp(self._log("pdf", t, relative=False))

    def logpdf(self, t: ArrayLike) -> Any:
        """The logarithm of the density, also where the density underflows."""
        return self._log("pdf", t)

    def cdf(self, t: ArrayLike) -> Any:
        """The probability of having arrived by ``t``."""
        return np.exp(self._log("cdf", t, relative=False))

    def logcdf(self, t: ArrayLike) -> Any:
        """The logarithm of ``cdf``, also where that underflows."""
        return self._log("cdf", t)

    def sf(self, t: ArrayLike) -> Any:
        """The survival: the probability of not having arrived by ``t``."""
        return np.exp(self._log("sf", t, relative=False))

    def logsf(self, t: ArrayLike) -> Any:
        """The logarithm of the survival, also where the survival underflows."""
        return self._log("sf", t)

    def hazard(self, t: ArrayLike) -> Any:
        """The rate of arrival among survivors, pdf / sf; 0 where there are none."""
        logsf = self.logsf(t)
        if np.any(np.isfinite(logsf) & (logsf < -1e9)):
            raise AccuracyError("the hazard is lost in rounding where logsf < -1e9; ask earlier")
        return np.exp(self.logpdf(t) - np.where(np.isfinite(logsf), logsf, 0.0))

    def ppf(self, q: ArrayLike) -> Any:
        """The time by which a fraction ``q`` has arrived; inf if that many never do."""
        fractions = float_array("q", q)
        for bad in fractions[(fractions < 0) | (fractions > 1)][:1]:
            raise ModelError(f"q must be between 0 and 1, not {bad}")
        times = np.where(fractions > self.cdf(0.0), np.inf, 0.0)
        reached = (times > 0) & (fractions < self.probability)
        # Each half is found from its own tail, which keeps it accurate there.
        early, late = reached & (fractions <= 0.5), reached & (fractions > 0.5)
        times[early] = self._inverse("cdf", np.log(fractions[early]))
        times[late] = self._inverse("sf", np.log1p(-fractions[late]))
        return times[()]

    def _inverse(self, curve: Curve, levels: Floats) -> Floats:
        sign, floor = 1 if curve == "cdf" else -1, levels.min(initial=0) - 1
        far = floor < _FAR
        floor -= _DIGITS * far  # errors up to the floor are allowed
        times = solve_increasing(
            lambda t: sign * self._log(curve, t, floor=floor), sign * levels, self._law.scale
        )
        if far:  # which warns if the curve has lost its digits there
            self._log(curve, times[levels.argmin()], relative=False)
        return times

    def median(self) -> float:
        """The time by which half have arrived."""
        return float(self.ppf(0.5))

    def moment(self, order: int) -> float:
        """The raw moment E[T**order]."""
        order = whole("order", order)
        if order == 0:
            return 1.0
        law = self._inquiry.for_moment(self._law, order)
        return math.inf if law.never > 0 else float(law.moment(order))

    def mean(self) -> float:
        """The mean; inf if arrival is not certain."""
        return self.moment(1)

    def var(self) -> float:
        """The variance."""
        second = self.moment(2)
        if math.isinf(second):
            return second
        return max(float(self._inquiry.for_moment(self._law, 2).variance()), 0.0)

    def std(self) -> float:
        """The standard deviation."""
        return math.sqrt(self.var())

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Any = None) -> Any:
        """Draw times by inversion; ``random_state`` is a seed or a NumPy generator.

        Examples
        --------
        >>> ms.first_passage(ms.Polymer(growth=1, hydrolysis=2)).rvs(3, random_state=1).shape
        (3,)
        """
        return self.ppf(np.random.default_rng(random_state).random(size))

    def plot(self, ax: "Axes | None" = None, curve: str = "survival") -> "Axes":
        """Draw the "survival", "hazard" or "density", until all but 1 in 10,000 have arrived.

        Examples
        --------
        >>> ms.first_passage(ms.Polymer(growth=1, hydrolysis=2)).plot(curve="hazard").get_ylabel()
        'hazard'
        """
        curves = {"survival": self.sf, "hazard": self.hazard, "density": self.pdf}
        known("curve", curve, curves)
        times = self._grid()
        values = curves[curve](times)
        ax = plots.axes(ax)
        ax.plot(times, values)
        ax.set(
            xlabel="time", ylabel=curve, xscale="log" if times[-1] > 1e3 * times[0] else "linear"
        )
        if curve == "survival" and values.min() > 0:
            ax.set_yscale("log")
        return ax

    def _grid(self, points: int = 200) -> Floats:
        """Times that span the law."""
        atom = float(self.cdf(0.0))
        first, last = self.ppf(atom + (self.probability - atom) * np.array([1e-3, 1 - 1e-4]))
        if not 0 < first < last < math.inf:
            first, last = self._law.scale / 10, self._law.scale * 10
        return np.geomspace(first, last, points)

    def _log(
        self, curve: Curve, t: ArrayLike, relative: bool = True, floor: float | None = None
    ) -> Any:
        times = float_array("t", t)
        at_infinity = 0.0
        if curve != "pdf" and np.any(times == np.inf):  # which can cost more than the curve
            at_infinity = self.probability if curve == "cdf" else self._law.never
        with np.errstate(divide="ignore"):
            result = np.log(
                np.where(times < 0, float(curve == "sf"), at_infinity), out=times.copy()
            )
        inside = (times >= 0) & np.isfinite(times)
        if inside.any():
            distinct, place = np.unique(times[inside], return_inverse=True)
            values = self._inquiry.log_curve(self._law, curve, distinct, relative, floor)
            result[inside] = values[place]
        return (result if curve == "pdf" else np.minimum(result, 0.0))[()]

    def __repr__(self) -> str:
        try:
            if self._law.never > 0:
                return self._repr(f"arrives with probability {self.probability:.6g}")
        except MesolveError as error:
            return f"<PassageTime: only its curves can be had, since {error}>"
        try:
            return self._repr(f"mean {self.mean():.6g}, std {self.std():.6g}")
        except MesolveError:
            return self._repr("arrives with probability 1")
