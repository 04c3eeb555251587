"""Measured times, and their likelihood under a law."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import logsumexp

from mesolve._results.passage import PassageTime
from mesolve._support.arrays import Bools, Floats, Ints
from mesolve._support.checks import float_array, non_negative, time_array
from mesolve._support.errors import ModelError

_CANCELS = 1e-3  # an interval that holds less of its tail than this is integrated instead
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


@dataclass(frozen=True, eq=False)
class Observations:
    """Distinct times in order, with how many ended and how many were censored at each."""

    times: Floats
    ended: Ints
    censored: Ints
    resolution: float

    @classmethod
    def checked(
        cls, times: ArrayLike, censored: ArrayLike | None, resolution: float
    ) -> "Observations":
        given = time_array(times)
        flags = np.zeros(len(given)) if censored is None else float_array("censored", censored)
        if flags.shape != given.shape or not np.isin(flags, (0, 1)).all():
            raise ModelError(
                f"censored must be true or false for each of the {len(given)} times, as in "
                f"times >= 600, not {np.array2string(flags.ravel(), threshold=6)} of shape "
                f"{flags.shape}"
            )
        if not given.any():
            raise ModelError("every time is 0, which no finite rate can explain")
        distinct, place = np.unique(given, return_inverse=True)
        ended, cut = (np.bincount(place[flags == kind], minlength=len(distinct)) for kind in (0, 1))
        return cls(distinct, ended, cut, non_negative("resolution", resolution))

    @property
    def count(self) -> int:
        return int(self.ended.sum() + self.censored.sum())

    def log_terms(self, law: PassageTime) -> Floats:
        """What each distinct time adds to the log-likelihood."""
        terms, ended, cut = np.zeros(len(self.times)), self.ended > 0, self.censored > 0
        ends = self.times[ended]
        each = _log_frames(law, ends, self.resolution) if self.resolution else law.logpdf(ends)
        terms[ended] = self.ended[ended] * each
        if cut.any():
            terms[cut] += self.censored[cut] * law.logsf(self.times[cut])
        return terms

    def kaplan_meier(self) -> Floats:
        """The estimated survival just after each distinct time."""
        at_risk = np.cumsum((self.ended + self.censored)[::-1])[::-1]
        return np.cumprod(1 - self.ended / at_risk, dtype=np.float64)


def _log_frames(law: PassageTime, ends: Floats, resolution: float) -> Floats:
    """The logarithm of the probability of (end - resolution, end], from the nearer tail."""
    larger, smaller = law.logsf([ends - resolution, ends])
    early: Bools = smaller > np.log(0.5)
    if early.any():
        larger[early], smaller[early] = law.logcdf([ends[early], ends[early] - resolution])
    share = -np.expm1(smaller - np.where(np.isfinite(larger), larger, 0))
    logs: Floats = larger + np.log(share.clip(_CANCELS))
    if (narrow := share < _CANCELS).any():
        half = ends[narrow, None].clip(max=resolution) / 2
        densities = law.logpdf(ends[narrow, None] - half * (1 + _NODES))
        logs[narrow] = logsumexp(densities, b=half * _WEIGHTS, axis=1)
    return logs
