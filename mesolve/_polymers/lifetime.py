"""The law of a polymer's lifetime."""

import math
from functools import cached_property

import numpy as np
from scipy.special import gammaln, logsumexp, roots_laguerre, roots_legendre

from mesolve._linalg.bessel import log_reduced_bessel
from mesolve._linalg.laplace import invert
from mesolve._models.polymer import Polymer
from mesolve._polymers.lifetime_transform import LifetimeTransform
from mesolve._polymers.moments import steady_means
from mesolve._results.passage import Curve, PassageLaw
from mesolve._results.result import Accuracy
from mesolve._support.arrays import Floats
from mesolve._support.budget import Budget
from mesolve._support.errors import AccuracyError, warn_unproven

_LEGENDRE, _LAGUERRE = roots_legendre(12), roots_laguerre(32)
_INVERSION_ERROR = 1e-12  # what rounding leaves of an inverted transform
_FAINTEST = math.log(1e-245)  # below this, only the logarithms promise relative accuracy


def lifetime_law(polymer: Polymer, budget: Budget) -> PassageLaw:
    plain = not (polymer.random_hydrolysis or (polymer.shrinkage and polymer.hydrolysis))
    return (BesselLifetime if plain else InvertedLifetime)(polymer, budget)


class Lifetime(PassageLaw):
    """What all variants share: the chance of an end, and moments from the transform."""

    def __init__(self, polymer: Polymer, budget: Budget) -> None:
        self.polymer, self.budget = polymer, budget
        self.transform = LifetimeTransform(polymer, budget)
        self.scale = 1 / (polymer.growth + polymer._cap_loss + polymer.random_hydrolysis)
        self._log_probability = 0.0
        if polymer._net_shrinkage < 0:
            self._log_probability = self.transform.log_probability
        elif polymer._drift < 0 and not polymer.random_hydrolysis:
            odds = -polymer._drift / polymer._cap_loss if polymer._cap_loss else math.inf
            self._log_probability = -polymer.nucleus * math.log1p(odds)
        self.probability = math.exp(self._log_probability)

    @property
    def never(self) -> float:
        return abs(math.expm1(self._log_probability))

    def _stated(self, method: str, rounding: float, certified: bool) -> Accuracy:
        """Logarithms grow with the nucleus, and their rounding with them."""
        n = self.polymer.nucleus
        rounding = max(rounding, 2e-16 * n * math.log(n))
        if self.budget.tol < rounding:
            raise AccuracyError(
                f"rounding leaves this lifetime an error of {rounding:.2g}; raise "
                f"tol={self.budget.tol:g}"
            )
        return Accuracy(method, max(self.budget.aim(), rounding), certified)

    def moment(self, order: int) -> float:
        """A Taylor coefficient of the survival's transform, by Cauchy's integral."""
        polymer = self.polymer
        if not (polymer._loses_cap and polymer._net_shrinkage > 0):
            return math.inf
        if order == 1:
            return steady_means(polymer, self.budget).lifetime
        if polymer.random_hydrolysis and polymer.rescue and polymer.shrinkage:
            # The fixed point magnifies the rounding of the cap chain as rescue nears its limit.
            rounding = 1e-15 * order * polymer.shrinkage / polymer._net_shrinkage
            if rounding > 100 * self.budget.tol:
                raise AccuracyError(
                    f"rescue is so near its critical value that rounding leaves moment {order} a "
                    f"relative error of {rounding:.2g}; raise tol={self.budget.tol:g}"
                )
        self.budget.check_work(1e3 * order, "this moment")
        power = order - 1
        transform = self.transform.until((order + 2) / self.transform.decay_rate)
        radii = transform.decay_rate * order / (order + 2) * np.geomspace(1, 1e-12, 300)
        with np.errstate(all="ignore"):
            heights = transform.log_survival(-radii + 0j).real
            best = np.nanargmin(heights - power * np.log(radii))
            circle = np.exp(2j * np.pi * np.linspace(0, 1, 64 + 24 * order, endpoint=False))
            values = np.exp(transform.log_survival(-radii[best] * circle) - heights[best])
            share = float(np.mean(values / circle**power).real)
            if not share > 1e-6:
                raise AccuracyError(f"moment {order} is lost in rounding; try method='sparse'")
            scale = gammaln(order + 1) + heights[best] - power * np.log(radii[best])
            return float(share * np.exp(scale))

    def variance(self) -> float:
        """Not from raw moments where they cancel, as they do for a large nucleus."""
        polymer, rates = self.polymer, self.transform.rates
        if not rates.random:
            if math.isinf(mean := self.moment(1)):
                return mean
            # The cap falls by one, `nucleus` times over; `fall` is the mean time for one.
            fall = mean / polymer.nucleus
            step = (1 + rates.rescue * fall) / rates.shrinkage
            square = 2 * (rates.growth * fall * fall + fall + rates.hydrolysis * step * step)
            square *= fall / (1 + rates.hydrolysis / rates.shrinkage)
            return polymer.nucleus * (square - fall * fall)
        mean, second = self.moment(1), self.moment(2)
        if math.isinf(second):
            return second
        if mean * mean < 0.999 * second:
            return second - mean * mean
        # Cauchy's integral for the transform of T - mean, on the circle that magnifies rounding
        # least. Rare early and late ends both limit its size.
        transform = self.transform.until(2 / self.transform.decay_rate)
        radii = min(transform.decay_rate / 2, 100 / mean) * np.geomspace(1, 0.01, 16)
        sides = [transform.log_density(s + 0j).real + s * mean for s in (radii, -radii)]
        radius = radii[np.argmin(np.maximum(*sides) - 2 * np.log(radii))]
        if radius * mean < 1:
            return second - mean * mean  # which then magnifies it less
        circle = np.exp(2j * np.pi * np.linspace(0, 1, 256, endpoint=False))
        values = np.exp(transform.log_density(radius * circle) + radius * mean * circle)
        return float(2 * np.mean(values / circle**2).real / radius / radius)


class BesselLifetime(Lifetime):
    r"""The cap as a plain random walk, up at p and down at q, from n.

    .. math:: f(t) = (n / t) (q / p)^{n/2} e^{-(p + q) t} I_n(2 t \sqrt{p q})

    The tails are Gauss rules on panels. f is a convolution of n completely monotone densities,
    so |f(t)| <= f(Re t) / cos(arg t)**(n - 1), and |d log f / dt| <= decay + (n + 2) / t. Panels
    span 2 in each term of that, which puts the rules' error below rounding.
    Times are in units of 1 / (p + q) inside.
    """

    def __init__(self, polymer: Polymer, budget: Budget) -> None:
        super().__init__(polymer, budget)
        self.accuracy = self._stated("closed form", 0.0, certified=True)
        self._up, self._down = polymer.growth * self.scale, polymer._cap_loss * self.scale
        roots = math.sqrt(self._up) + math.sqrt(self._down)
        self._decay = (polymer._drift * self.scale / roots) ** 2

    def log_curve(self, curve: Curve, times: Floats, relative: bool) -> Floats:
        with np.errstate(divide="ignore", over="ignore"):
            t = np.minimum(times / self.scale, 1e300)
            if curve == "pdf":
                return self._log_density(t) - math.log(self.scale)
            before, after = self._log_parts(t)
            after = np.logaddexp(after, np.log(self.never))
            own, other = (before, after) if curve == "cdf" else (after, before)
            return np.where(other < -1, np.log1p(-np.exp(np.minimum(other, 0))), own)

    def _log_density(self, t: Floats) -> Floats:
        n = self.polymer.nucleus
        bessel = log_reduced_bessel(n, 2 * t * math.sqrt(self._up * self._down))
        rise = (n - 1) * np.log(t) if n > 1 else 0.0
        logs: Floats = math.log(n) + n * np.log(self._down) + rise - self._decay * t + bessel
        return logs

    def _log_parts(self, t: Floats) -> tuple[Floats, Floats]:
        """The integrals of the density before and after each time."""
        edges, heads, tails = self._table
        inner = t.clip(edges[0], edges[-1])
        panel = np.searchsorted(edges, inner).clip(1)
        before = np.logaddexp(heads[panel - 1], self._log_panels(edges[panel - 1], inner))
        after = np.logaddexp(tails[panel], self._log_panels(inner, edges[panel]))
        early, late = t < edges[0], t > edges[-1]
        before[early], after[late] = self._log_head(t[early]), self._log_tail(t[late])
        return before, after

    @cached_property
    def _table(self) -> tuple[Floats, Floats, Floats]:
        """Panels from where the density is a power to where it is nearly an exponential."""
        n, first = self.polymer.nucleus, 1e-17
        last = (30 + 2 * n) / self._decay if self._decay > 1e-250 else 1e20 * n**2
        count = math.ceil((n + 2) / 2 * math.log(last / first))
        self.budget.check_memory(1500 * count, "the lifetime", "its density can be had")
        edges = np.union1d(np.geomspace(first, last, count), np.linspace(0, last, 16 + n)[1:])
        panels = self._log_panels(edges[:-1], edges[1:])
        heads = np.logaddexp.accumulate(np.append(self._log_head(edges[:1]), panels))
        tails = np.logaddexp.accumulate(np.append(self._log_tail(edges[-1:]), panels[::-1]))
        return edges, heads, tails[::-1]

    def _log_panels(self, left: Floats, right: Floats) -> Floats:
        half = (right - left) / 2
        logs = self._log_density((left + half)[:, None] + half[:, None] * _LEGENDRE[0])
        return np.asarray(np.log(half) + logsumexp(logs + np.log(_LEGENDRE[1]), axis=1))

    def _log_head(self, t: Floats) -> Floats:
        return self._log_density(t) + np.log(t / self.polymer.nucleus)

    def _log_tail(self, t: Floats) -> Floats:
        if self._decay <= 1e-250:
            return self._log_density(t) + np.log(2 * t)  # the density falls as t**-1.5
        nodes, weights = _LAGUERRE
        logs = self._log_density(t[:, None] + nodes / self._decay) + nodes + np.log(weights)
        return np.asarray(logsumexp(logs, axis=1) - math.log(self._decay))


class InvertedLifetime(Lifetime):
    """Random hydrolysis or shrinkage: the transform, inverted at a cost free of stiffness."""

    def __init__(self, polymer: Polymer, budget: Budget) -> None:
        super().__init__(polymer, budget)
        self.accuracy = self._stated("Laplace inversion", _INVERSION_ERROR, certified=False)

    def log_curve(self, curve: Curve, times: Floats, relative: bool) -> Floats:
        return self._inverted(curve, times, relative, _FAINTEST)

    def log_curve_above(self, curve: Curve, times: Floats, floor: float) -> Floats:
        return self._inverted(curve, times, False, max(floor, _FAINTEST))

    def _inverted(self, curve: Curve, times: Floats, relative: bool, floor: float) -> Floats:
        at_zero = {"pdf": self._first_rate(), "cdf": 0.0, "sf": 1.0}[curve]
        result = np.full(len(times), math.log(at_zero) if at_zero else -math.inf)
        later = times > 0
        if not later.any():
            return result
        t = times[later]
        latest = 0.0 if curve == "cdf" else float(t[-1])  # its transform is not used left of 0
        transform = self.transform.until(
            latest if relative else min(latest, self.transform.horizon)
        )
        abscissa = -transform.decay_rate
        if curve == "pdf":
            logs, errors = invert(transform.log_density, abscissa, t)
        elif curve == "sf":
            logs, errors = invert(transform.log_survival, 0.0 if self.never else abscissa, t)
        else:
            logs, errors = invert(transform.log_cumulative, 0.0, t)
        wrong = errors + (np.log(t) if curve == "pdf" else 0.0) > math.log(self.accuracy.error)
        rough = errors > logs + np.log(1e-7 * np.abs(logs).clip(1, 1e6))
        wrong |= rough & relative
        if wrong.any():
            raise AccuracyError(
                f"the {curve} at time {t[wrong][0]:g} is lost in rounding; raise tol, or try "
                "method='sparse'"
            )
        for time in t[rough & (np.maximum(logs, errors) > floor)][:1]:
            warn_unproven(
                f"the {curve} at time {time:g} is right to tol absolutely, not relatively"
            )
        result[later] = logs
        return result

    def _first_rate(self) -> float:
        """The rate of ending in one jump from birth."""
        polymer = self.polymer
        if polymer.nucleus == 1:
            return polymer.unbinding if polymer.shrinkage else polymer._cap_loss
        return 0.0 if polymer.shrinkage else polymer.random_hydrolysis
