"""The continuum limit of a polymer."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_ndtr

from mesolve._models.polymer import Polymer
from mesolve._pools.pool import Pool
from mesolve._support.arrays import Floats
from mesolve._support.checks import float_array, known, positive
from mesolve._support.errors import ModelError
from mesolve.theory._quadrature import integrate_over_time

_FAR = 1e100  # every law is at its limit beyond this and below its inverse; squares are finite

# The fields of a `Polymer`, or of a `Pool`, that the theory supports.
_SUPPORTED = ("growth", "unbinding", "hydrolysis", "nucleus", "total", "binding", "nucleation")


class FokkerPlanck:
    r"""The Fokker-Planck theory of a polymer of age t, cap x and length L, born at x = L = n.

    .. math:: \partial_t p = D p_{xx} + D_{LL} p_{LL} + D_{xL} p_{xL} - a p_x - g p_L,
        \quad p = 0 \text{ at } x = 0

    It is an approximation, which improves as the cap's drift a tends to 0. Where the paper has
    two formulas, a polymer with hydrolysis takes the active one, and any other the equilibrium one.

    Parameters
    ----------
    polymer
        A `Polymer` with no random hydrolysis, shrinkage or rescue, or a `Pool` of them.

    Attributes
    ----------
    cap_drift, length_drift
        a = growth - unbinding - hydrolysis, and g = growth - unbinding.
    cap_diffusion, length_diffusion, cross_diffusion
        D = (growth + unbinding + hydrolysis) / 2, D_LL = (growth + unbinding) / 2, D_xL = 2 D_LL.

    Examples
    --------
    >>> theory = ms.theory.FokkerPlanck(ms.Polymer(growth=1, hydrolysis=1.1))
    >>> round(theory.mean_lifetime, 6), round(theory.mean_length, 6)
    (20.0, 115.0)
    >>> theory.survival([10, 100]).round(4)
    array([0.2762, 0.0439])
    """

    def __init__(self, polymer: Polymer | Pool) -> None:
        if not isinstance(polymer, Polymer | Pool):
            raise ModelError(f"FokkerPlanck needs a Polymer or Pool, not {type(polymer).__name__}")
        instead = "mesolve.steady_state and mesolve.first_passage can"
        polymer._require_only(_SUPPORTED, "the Fokker-Planck theory", instead)
        self._given = polymer
        self.polymer = polymer = polymer.polymer if isinstance(polymer, Pool) else polymer
        self.cap_drift = -polymer._drift
        self.length_drift = polymer.growth - polymer.unbinding
        self.cross_diffusion = polymer.growth + polymer.unbinding
        self.length_diffusion = self.cross_diffusion / 2
        self.cap_diffusion = self.length_diffusion + polymer.hydrolysis / 2
        positive("growth + unbinding", self.cross_diffusion)

    def cap_density(self, cap: ArrayLike, t: ArrayLike) -> Any:
        r"""The main text's p(x, L, t), without its factor :math:`\delta(L - g t - n)`.

        .. math:: (4 \pi D t)^{-1/2} e^{-(x - a t - n)^2 / 4 D t} (1 - e^{-n x / D t})
        """
        x, age, n = _clipped("cap", cap).clip(0), _age(t), self.polymer.nucleus
        spread = self.cap_diffusion * age
        with np.errstate(over="ignore"):
            free = np.exp(_log_normal(x - n - self.cap_drift * age, 2 * spread))
        return free * -np.expm1(-n * x / spread)

    def density(self, cap: ArrayLike, length: ArrayLike, t: ArrayLike) -> Any:
        """The supplement's full p(x, L, t): `cap_density` times a Gaussian in L, given x."""
        if not self.polymer.hydrolysis:
            raise ModelError("without hydrolysis the length is the cap; use cap_density")
        age, n = _age(t), self.polymer.nucleus
        slope = self.length_diffusion / self.cap_diffusion
        excess = _clipped("cap", cap) - n - self.cap_drift * age
        offset = _clipped("length", length) - n - self.length_drift * age - slope * excess
        with np.errstate(over="ignore"):
            given_cap = np.exp(_log_normal(offset, slope * self.polymer.hydrolysis * age))
        return self.cap_density(cap, t) * given_cap

    def survival(self, t: ArrayLike) -> Any:
        """The probability of being alive at age ``t``."""
        age, n = _age(t), self.polymer.nucleus
        moved, width = self.cap_drift * age, np.sqrt(2 * self.cap_diffusion * age)
        image = self._log_image + log_ndtr((moved - n) / width)
        return _difference(log_ndtr((moved + n) / width), image)

    def lifetime_density(self, t: ArrayLike) -> Any:
        r"""The density of the lifetime, :math:`n (4 \pi D t^3)^{-1/2} e^{-(a t + n)^2 / 4 D t}`."""
        age, n = _age(t), self.polymer.nucleus
        return n / age * np.exp(_log_normal(n + self.cap_drift * age, 2 * self.cap_diffusion * age))

    def length_law(self, length: ArrayLike, form: str | None = None) -> Any:
        """The steady density of the length, normalized to 1.

        Parameters
        ----------
        length
        form
            "delta" (active): survival(L / g) / (g * mean lifetime). "equilibrium":
            (-a / D) exp(a L / D). "full": the full p(x, L, t), integrated over cap and age; with
            hydrolysis it has some weight below L = 0. By default, the one with `mean_length`.

        Examples
        --------
        >>> theory = ms.theory.FokkerPlanck(ms.Polymer(growth=1, hydrolysis=1.1))
        >>> [round(float(theory.length_law(100, form)), 6) for form in ("delta", "full")]
        [0.002194, 0.002324]
        """
        active = self.polymer.hydrolysis > 0
        form = ("delta" if active else "equilibrium") if form is None else form
        known("form", form, ("delta", "equilibrium", "full"))
        lengths, n, decay = _clipped("length", length), self.polymer.nucleus, 1 / self._mean_cap
        if form == "full" and active:
            return self._time_at(lengths)[()] / self.mean_lifetime
        above = lengths.clip(0)
        if form == "full":
            return -np.expm1(-decay * above.clip(max=n)) * np.exp(-decay * (above - n).clip(0)) / n
        if form == "delta":
            speed = self._speed
            return (lengths >= 0) * self.survival(above / speed) / (speed * self.mean_lifetime)
        if active:
            raise ModelError("the form 'equilibrium' needs hydrolysis 0; use 'delta' or 'full'")
        return (lengths >= 0) * decay * np.exp(-decay * above)

    @property
    def mean_lifetime(self) -> float:
        """-n / a, which is also exact for the discrete model; inf unless a < 0."""
        return -self.polymer.nucleus / self.cap_drift if self.cap_drift < 0 else math.inf

    @property
    def mean_length(self) -> float:
        """g (D - n a / 2) / a**2 for an active polymer, and -D / a for an equilibrium one."""
        cap = self._mean_cap
        if not self.polymer.hydrolysis:
            return cap
        return self._speed * (cap + self.polymer.nucleus / 2) / -self.cap_drift

    @property
    def material_age(self) -> float:
        """The mean age of polymerized material: 2 D / a**2 at equilibrium, twice that if active.

        The active form keeps its lower orders: 4 (a**2 - 3 a D + 3 D**2) / (3 a**2 (D - a)), n = 2.
        """
        slow, mean = 2 * self._mean_cap / -self.cap_drift, self.mean_lifetime
        if not self.polymer.hydrolysis:
            return slow
        return 2 * slow + 2 * mean * mean / (3 * (mean + slow))

    def reorganization_time(self, exchange: float = math.inf) -> float:
        """The paper's estimate of the time to move half of the polymerized material.

        For ``exchange=inf`` it is `material_age`, as in the paper's closed forms; the paper's
        definition is half of that. Any finite ``exchange`` gives the estimate for slow exchange,
        which needs a `Pool`. With M monomers in polymers and c free, that is
        ``M * binding / (-a * exchange)`` at equilibrium, and
        ``(M + c / 2) / hydrolysis + 1 / (2 * exchange)`` if active.

        Examples
        --------
        >>> polymer = ms.Polymer(growth=1, hydrolysis=1.1)
        >>> theory = ms.theory.FokkerPlanck(ms.Pool.tuned(polymer, total=4e5, polymerized=0.75))
        >>> round(theory.reorganization_time()), round(theory.reorganization_time(1e-5))
        (421, 368182)
        """
        exchange, pool = positive("exchange", exchange, allow_inf=True), self._given
        if exchange == math.inf:
            return self.material_age
        if not isinstance(pool, Pool):
            raise ModelError(
                "the estimate for slow exchange needs amounts: use FokkerPlanck(pool), with "
                "pool = Pool.tuned(polymer, total=..., polymerized=...)"
            )
        mass = pool.total * pool.polymerized
        if pool.hydrolysis:
            return (mass + pool.free / 2) / pool.hydrolysis + 1 / (2 * exchange)
        return mass * pool.binding / (-self.cap_drift * exchange)

    @property
    def _mean_cap(self) -> float:
        """To leading order."""
        self.polymer._require_steady_state()
        return -self.cap_diffusion / self.cap_drift

    @property
    def _speed(self) -> float:
        return positive("growth - unbinding, in the delta approximation,", self.length_drift)

    @property
    def _log_image(self) -> float:
        """The weight of the mirror source, which makes the density 0 at cap 0."""
        return -self.cap_drift * self.polymer.nucleus / self.cap_diffusion

    def _time_at(self, lengths: Floats) -> Floats:
        """The full density, integrated over the cap in closed form and then over the age."""
        n, unit = self.polymer.nucleus, 1 / self.cap_diffusion
        slope = self.length_diffusion / self.cap_diffusion

        def log_source(length: Floats, t: Floats, cap_0: float = n, length_0: float = n) -> Floats:
            # Without the boundary, L and L - x are independent and normal.
            age = unit * t
            body = self.polymer.hydrolysis * age
            capped: Floats = log_ndtr((length - length_0 + cap_0 - body) / np.sqrt(body))
            offset = length - length_0 - self.length_drift * age
            return capped + _log_normal(offset, self.cross_diffusion * age)

        def density(length: Floats, t: Floats) -> Floats:
            image = self._log_image + log_source(length, t, -n, n - 2 * slope * n)
            return _difference(log_source(length, t), image)

        return unit * integrate_over_time(density, log_source, lengths)

    def __repr__(self) -> str:
        return f"FokkerPlanck({self._given!r})"


def _clipped(name: str, values: ArrayLike) -> Floats:
    return np.asarray(float_array(name, values).clip(-_FAR, _FAR))


def _age(t: ArrayLike) -> Floats:
    return _clipped("t", t).clip(1 / _FAR)


def _log_normal(offset: Floats, variance: Floats) -> Floats:
    return -(offset**2 / variance + np.log(2 * np.pi * variance)) / 2


def _difference(log_larger: Floats, log_smaller: Floats) -> Floats:
    difference: Floats = np.exp(log_larger) * abs(np.expm1(np.minimum(log_smaller - log_larger, 0)))
    return difference
