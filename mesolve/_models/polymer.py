"""The polymers of Swanson and Wingreen."""

import dataclasses
import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

from mesolve._models.expression import ZERO, call, named
from mesolve._models.jumps import Jump
from mesolve._models.parser import parse, parse_draw
from mesolve._models.process import BaseModel, Process
from mesolve._models.rescue import net_shrinkage
from mesolve._support.checks import known, non_negative, positive, whole
from mesolve._support.errors import ModelError

VARIABLES = ("length", "cap")


@dataclass(frozen=True, kw_only=True)
class RateFields:
    """A model whose parameters are its fields: a nucleus, and rates."""

    def __post_init__(self) -> None:
        for name, value in dataclasses.asdict(self).items():
            if name == "nucleus":
                value = whole(name, value, 1)
            elif name == "shrinkage":
                value = None if value is None else positive(name, value)
            else:
                value = non_negative(name, value)
            object.__setattr__(self, name, value)

    def replace(self, /, **parameters: Any) -> Self:
        """A copy with other values of some fields.

        Examples
        --------
        >>> ms.Polymer(growth=1, hydrolysis=2).replace(hydrolysis=3).hydrolysis
        3.0
        """
        for name in parameters:
            known("parameter", name, (field.name for field in dataclasses.fields(self)))
        return dataclasses.replace(self, **parameters)

    @property
    def _sets_start(self) -> frozenset[str]:
        return frozenset({"nucleus"})

    def _beyond(self, supported: tuple[str, ...]) -> list[str]:
        """The fields that are set, but are not among those that some method supports."""
        others = (field for field in dataclasses.fields(self) if field.name not in supported)
        return [field.name for field in others if getattr(self, field.name) != field.default]

    def _require_only(self, supported: tuple[str, ...], who: str, instead: str) -> None:
        if beyond := self._beyond(supported):
            raise ModelError(f"{who} cannot take {' or '.join(beyond)}; {instead}")


@dataclass(frozen=True, kw_only=True)
class Turnover(RateFields):
    """The ways to lose a cap and a body, which are the same for one polymer and in a pool."""

    unbinding: float = 0.0
    hydrolysis: float = 0.0
    random_hydrolysis: float = 0.0
    shrinkage: float | None = None

    @property
    def _has_body(self) -> bool:
        return bool(self.hydrolysis or self.random_hydrolysis)

    @property
    def _cap_loss(self) -> float:
        """The rate at which the cap shortens by one."""
        return self.unbinding + self.hydrolysis


@dataclass(frozen=True, kw_only=True)
class _Growth:
    """A base of its own, so that this field comes first."""

    growth: float


@dataclass(frozen=True, kw_only=True)
class Polymer(Turnover, _Growth, BaseModel):
    """A polymer of ``length`` L with a GTP ``cap`` of x monomers, born at L = x = ``nucleus``.

    Parameters
    ----------
    growth
        The rate of (L + 1, x + 1).
    unbinding
        The rate of (L - 1, x - 1).
    hydrolysis
        The rate of (L, x - 1): the rearmost cap monomer is hydrolysed.
    random_hydrolysis
        The rate at which each other cap monomer is, giving (L, y) for each y from 0 to x - 2.
    shrinkage
        With no cap, the rate of (L - 1, 0), until L = 0. If None, losing the cap is the end.
    rescue
        With ``shrinkage`` and no cap, the rate of (L + 1, 1).
    nucleus
        The length at birth.

    Examples
    --------
    >>> polymer = ms.Polymer(growth=1.0, hydrolysis=1.1)
    >>> round(ms.steady_state(polymer).mean("length"), 6)
    127.0
    """

    rescue: float = 0.0
    nucleus: int = 2

    # The fields that the verdict on a steady state supports, the rates first.
    _JUDGED = (
        *("growth", "unbinding", "hydrolysis", "random_hydrolysis", "shrinkage", "rescue"),
        "nucleus",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rescue and self.shrinkage is None:
            raise ModelError(
                f"rescue {self.rescue:g} needs shrinkage: without it a polymer ends as soon as it "
                "loses its cap. Give shrinkage, or leave rescue out"
            )
        rates = _parameters(self)
        fastest = max(rates[name] for name in rates if name not in ("nucleus", "shrinkage"))
        if fastest and not 1e-100 <= fastest <= 1e100:  # squares of rates must not leave the floats
            raise ModelError(
                f"the fastest rate, {fastest:g}, is not in 1e-100..1e100; change the unit of time"
            )

    @cached_property
    def _process(self) -> Process:
        capped = "" if self.shrinkage is None else " * (cap > 0)"
        jumps = [
            _jump(self, (+1, +1), "growth" + capped),
            _jump(self, (-1, -1), "unbinding" + capped),
            _jump(self, (0, -1), "hydrolysis" + capped),
        ]
        if self.random_hydrolysis:
            hit = _jump(self, (0, 0), "random_hydrolysis * max(cap - 1, 0)")
            lost = parse_draw("lost", "uniform(2, cap)", VARIABLES, "lost")
            jumps.append(
                dataclasses.replace(hit, sizes=(ZERO, call("neg", named("lost"))), draws=(lost,))
            )
        if self.shrinkage is None:
            return _lower(self, jumps, "cap == 0")
        jumps.append(_jump(self, (-1, 0), "shrinkage * (cap == 0)"))
        if self.rescue:
            jumps.append(_jump(self, (+1, +1), "rescue * (cap == 0)"))
        return _lower(self, jumps, "length == 0")

    @property
    def _rescued(self) -> bool:
        """Whether rescue ever acts: with no body, the length is 0 once the cap is."""
        return bool(self.rescue) and self._has_body

    @property
    def _drift(self) -> float:
        """unbinding + hydrolysis - growth, rounded once, since it may be nearly zero."""
        drift = math.fsum((self.unbinding, self.hydrolysis, -self.growth))
        # 0.1 + 0.2 - 0.3 is meant to be zero, but 1 + 1e-20 - 1 is not.
        exact = self.growth in (self.unbinding, self.hydrolysis)
        return drift if exact or abs(drift) > 1.5 * math.ulp(self.growth) else 0.0

    @property
    def _loses_cap(self) -> bool:
        """Whether every cap is lost in a finite mean time."""
        # Random hydrolysis ends any cap but one that is stuck at a single monomer.
        return self._drift > 0 or bool(self.random_hydrolysis and self.growth)

    @property
    def _net_shrinkage(self) -> float:
        """The length lost for each unit of time without a cap, less what its rescues add."""
        if not self._rescued:
            return self.shrinkage or math.inf
        rates = (getattr(self, name) for name in self._JUDGED[:-1])
        return net_shrinkage(*rates) if self._loses_cap else -math.inf

    def _require_steady_state(self) -> None:
        if self._beyond(self._JUDGED):
            return
        if not self._loses_cap:
            raise ModelError(
                f"no steady state: growth {self.growth:.15g} >= unbinding {self.unbinding:.15g} + "
                f"hydrolysis {self.hydrolysis:.15g}, so the mean lifetime is infinite. Lower "
                "growth, or ask for the lifetime or the evolution in time"
            )
        if self.shrinkage and self._net_shrinkage <= 0:
            gain = (self.shrinkage - self._net_shrinkage) / self.rescue
            raise ModelError(
                f"no steady state: a rescue adds {gain:.12g} monomers on average, and rescue "
                f"{self.rescue:.15g} times that is {self.rescue * gain:.12g} >= shrinkage "
                f"{self.shrinkage:.15g}, so growth is unbounded and the mean lifetime is infinite. "
                f"Lower rescue below {self.shrinkage / gain:.12g}, or ask for the lifetime or the "
                "evolution in time"
            )


@dataclass(frozen=True, kw_only=True)
class TwoSpeciesPolymer(RateFields, BaseModel):
    """An equilibrium polymer: a GDP body under a GTP ``cap``, which ends at ``length`` 0.

    Hydrolysis is undone, (L, x + 1) when L > x, at the rate that detailed balance fixes:
    ``growth * hydrolysis * gdp_unbinding / (unbinding * gdp_growth)``.

    Parameters
    ----------
    growth
        The rate of (L + 1, x + 1), with or without a cap.
    unbinding, hydrolysis
        The rates of (L - 1, x - 1) and (L, x - 1), with a cap.
    gdp_growth, gdp_unbinding
        The rates of (L + 1, 0) and (L - 1, 0), without a cap.
    nucleus
        The length and cap at birth.

    Examples
    --------
    >>> polymer = ms.TwoSpeciesPolymer(
    ...     growth=1, unbinding=1.25, hydrolysis=0.5, gdp_growth=0.9, gdp_unbinding=1
    ... )
    >>> round(ms.steady_state(polymer).mean("length"), 4)
    13.1169
    """

    growth: float
    unbinding: float
    hydrolysis: float
    gdp_growth: float
    gdp_unbinding: float
    nucleus: int = 2

    _JUDGED = ("growth", "unbinding", "hydrolysis", "gdp_growth", "gdp_unbinding", "nucleus")

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("unbinding", "gdp_growth"):
            positive(f"{name}, which divides the rate of reverse hydrolysis,", getattr(self, name))

    @cached_property
    def _process(self) -> Process:
        reverse = "growth / unbinding * hydrolysis * gdp_unbinding / gdp_growth"
        jumps = [
            _jump(self, (+1, +1), "growth"),
            _jump(self, (-1, -1), "unbinding * (cap > 0)"),
            _jump(self, (0, -1), "hydrolysis * (cap > 0)"),
            _jump(self, (0, +1), f"{reverse} * (length > cap)"),
            _jump(self, (+1, 0), "gdp_growth * (cap == 0)"),
            _jump(self, (-1, 0), "gdp_unbinding * (cap == 0)"),
        ]
        return _lower(self, jumps, "length == 0")

    def _require_steady_state(self) -> None:
        if self._beyond(self._JUDGED):
            return
        # Without hydrolysis there is never a GDP monomer.
        for prefix in ("", "gdp_") if self.hydrolysis else ("",):
            on, off = getattr(self, prefix + "growth"), getattr(self, prefix + "unbinding")
            if on >= off:
                raise ModelError(
                    f"no steady state: it needs {prefix}growth < {prefix}unbinding, but "
                    f"{prefix}growth {on:.15g} >= {prefix}unbinding {off:.15g}"
                )


def _parameters(polymer: Polymer | TwoSpeciesPolymer) -> dict[str, float]:
    values = {field.name: getattr(polymer, field.name) for field in dataclasses.fields(polymer)}
    return {name: float(value) for name, value in values.items() if value is not None}


def _jump(polymer: Polymer | TwoSpeciesPolymer, change: tuple[int, int], rate: str) -> Jump:
    return Jump(change, parse(rate, [*VARIABLES, *_parameters(polymer)], "rate"), repr(rate))


def _lower(polymer: Polymer | TwoSpeciesPolymer, jumps: list[Jump], until: str) -> Process:
    start = (polymer.nucleus, polymer.nucleus)
    end = parse(until, VARIABLES, "until")
    process = Process(VARIABLES, start, tuple(jumps), _parameters(polymer), end)
    with suppress(ModelError):
        polymer._require_steady_state()
        return dataclasses.replace(process, returns=not polymer._beyond(polymer._JUDGED))
    return process
