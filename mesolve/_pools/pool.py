"""Polymers that compete for a fixed number of monomers, and their steady state."""

import dataclasses
import math
import sys
from dataclasses import dataclass
from functools import cached_property
from typing import Self

from mesolve._models.polymer import Polymer
from mesolve._models.pool import LOG_RANGE, SHARED, PoolFields
from mesolve._support.budget import Budget
from mesolve._support.checks import finite, positive
from mesolve._support.errors import AccuracyError, ModelError

_BALANCE = 1e-7  # how nearly free and polymerized monomers must add up to the total


@dataclass(frozen=True)
class Steady:
    polymer: Polymer
    free: float
    count: float
    mass: float


@dataclass(frozen=True, kw_only=True)
class Pool(PoolFields):
    """A fixed ``total`` of monomers, free or in polymers. Amounts are numbers in the whole volume.

    With c free monomers, polymers grow at ``binding * c`` and are born at
    ``nucleation * c**nucleus``. Unbinding, shrinkage and death return monomers to the pool. The
    steady state, solved for when first asked about, is the c at which::

        c + nucleation * c**nucleus * mean lifetime * mean length = total

    Parameters
    ----------
    total, binding, nucleation
    unbinding, hydrolysis, random_hydrolysis, shrinkage, nucleus
        As for `Polymer`.

    Examples
    --------
    >>> pool = ms.Pool(total=800, binding=0.01, nucleation=0.014, unbinding=2)
    >>> round(pool.free, 6), round(pool.count, 6), round(pool.polymerized, 6)
    (100.0, 280.0, 0.875)
    """

    @classmethod
    def tuned(cls, polymer: Polymer, *, total: float, polymerized: float) -> Self:
        """The pool whose steady state is this polymer, with this fraction of monomers in polymers.

        Examples
        --------
        >>> polymer = ms.Polymer(growth=1, hydrolysis=1.1)
        >>> pool = ms.Pool.tuned(polymer, total=400_000, polymerized=0.75)
        >>> pool.binding, pool.free, round(pool.count, 1)
        (1e-05, 100000.0, 2362.2)
        """
        if not isinstance(polymer, Polymer):
            raise ModelError(f"Pool.tuned needs a Polymer, not {type(polymer).__name__}")
        polymer._require_only(
            ("growth", *SHARED), "a pool", "leave it out, or ask about one polymer"
        )
        total, fraction = positive("total", total), finite("polymerized", polymerized)
        if not 0 < fraction < 1:
            raise ModelError(
                f"polymerized must be a fraction above 0 and below 1, such as 0.75, not {fraction}"
            )
        polymer._require_steady_state()
        lifetime, length = _lifetime_and_length(polymer)
        free, mass = total * (1 - fraction), total * fraction
        log_nucleation = math.log(mass / length / lifetime) - polymer.nucleus * math.log(free)
        if abs(log_nucleation) > LOG_RANGE:
            raise ModelError(
                f"with nucleus {polymer.nucleus} and {free:g} free monomers, nucleation would be "
                f"1e{log_nucleation / math.log(10):.0f}, beyond a float; lower nucleus or total"
            )
        rates = {name: getattr(polymer, name) for name in SHARED}
        binding = polymer.growth / free
        pool = cls(total=total, binding=binding, nucleation=math.exp(log_nucleation), **rates)
        # Solving for it again would give this polymer back only up to rounding.
        object.__setattr__(pool, "_steady", Steady(polymer, free, mass / length, mass))
        return pool

    @property
    def free(self) -> float:
        """The steady number of free monomers."""
        return self._steady.free

    @property
    def count(self) -> float:
        """The steady number of polymers."""
        return self._steady.count

    @property
    def polymerized(self) -> float:
        """The steady fraction of monomers that are in polymers."""
        return self._steady.mass / self.total

    @property
    def polymer(self) -> Polymer:
        """One polymer of the steady state: its growth is ``binding * free``."""
        return self._steady.polymer

    def _state_at(self, free: float) -> Steady:
        """The population that this many free monomers would keep up."""
        polymer = self._polymer_at(free)
        try:
            polymer._require_steady_state()
        except ModelError:
            return Steady(polymer, free, math.inf, math.inf)
        lifetime, length = _lifetime_and_length(polymer)
        count = self._births(free) * lifetime
        return Steady(polymer, free, count, count * length)

    @cached_property
    def _steady(self) -> Steady:
        from scipy.optimize import brentq

        def excess(free: float) -> float:
            """Has the sign of free + mass - total, and stays finite where the mass does not."""
            return 0.5 - 1 / (1 + (free + self._state_at(free).mass) / self.total)

        # The bracket starts at critical growth, since polymers far beyond it are costly to solve.
        turnover = self._cap_loss + self.random_hydrolysis
        low = high = min(self.total, turnover / self.binding) if self.binding else self.total
        while excess(high) < 0:
            low, high = high, min(2 * high, self.total)
        while excess(low) >= 0:
            low, high = low / 4, low
            if low < 1e-100 * self.total:
                raise ModelError(
                    f"no steady state: with unbinding {self.unbinding:g} and hydrolysis "
                    f"{self.hydrolysis:g}, polymers take up every monomer. Raise either rate, "
                    "or follow the pool in time with mesolve.assemble"
                )
        exact = {"xtol": sys.float_info.min, "rtol": 4 * sys.float_info.epsilon, "maxiter": 500}
        state = self._state_at(brentq(excess, low, high, **exact))
        if not abs(state.free + state.mass - self.total) <= _BALANCE * self.total:
            raise AccuracyError(
                f"the steady growth {state.polymer.growth:.15g} is too near unbinding + hydrolysis "
                "for double precision; raise nucleation, or lower total"
            )
        if state.mass < state.free:
            return state
        return dataclasses.replace(state, mass=self.total - state.free)  # better conditioned


def _lifetime_and_length(polymer: Polymer) -> tuple[float, float]:
    from mesolve._polymers.moments import steady_means

    means = steady_means(polymer, Budget())
    return float(means.lifetime), float(means.length)
