"""What a pool of monomers is. `mesolve._pools.pool` adds its steady state."""

import math
from dataclasses import dataclass

from mesolve._models.polymer import Polymer, Turnover
from mesolve._support.checks import finite, positive

LOG_RANGE = 700.0  # the logarithms of normal floats lie within this of 0
# The fields of `Polymer` that a pool has too, and that its equations and its sampler support.
SHARED = (*Turnover.__dataclass_fields__, "nucleus")


@dataclass(frozen=True, kw_only=True)
class _Supply:
    """A base of its own, so that these fields come first."""

    total: float
    binding: float
    nucleation: float


@dataclass(frozen=True, kw_only=True)
class PoolFields(Turnover, _Supply):
    nucleus: int = Polymer.nucleus

    def __post_init__(self) -> None:
        for name in ("total", "nucleation"):
            positive(name, getattr(self, name))
        super().__post_init__()
        finite("binding * total, the fastest growth,", self.binding * self.total)

    def _polymer_at(self, free: float) -> Polymer:
        return Polymer(growth=self.binding * free, **{name: getattr(self, name) for name in SHARED})

    def _births(self, free: float) -> float:
        """The rate of nucleation. The power alone may overflow."""
        if not free:
            return 0.0
        return math.exp(min(math.log(self.nucleation) + self.nucleus * math.log(free), LOG_RANGE))
