"""The one form to which every model is lowered, for the general solvers and the sampler."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Self

from mesolve._models.expression import TIME, Expression
from mesolve._models.parser import parse
from mesolve._support.errors import ModelError

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True)
class Jump:
    """Add ``change`` to the state at ``rate``.

    With ``fan``, it stands for the jumps ``j * change`` for j = 2, 3, ..., fan, each at ``rate``.
    """

    change: tuple[int, ...]
    rate: Expression
    label: str  # names the jump in messages
    fan: Expression | None = None


@dataclass(frozen=True, eq=False)
class Process:
    """A jump process on non-negative integers, which ends in any state that meets ``until``.

    With ``matrix`` there is one variable and no ``jumps``: ``matrix[i, j]`` is the rate from i
    to j, with nothing on the diagonal and no stored zeros.
    """

    variables: tuple[str, ...]
    start: tuple[int, ...]
    jumps: tuple[Jump, ...]
    parameters: Mapping[str, float]
    until: Expression | None = None
    matrix: "csr_array | None" = None

    @property
    def depends_on_time(self) -> bool:
        return any(TIME in jump.rate.names for jump in self.jumps)

    def require_constant_rates(self, question: str) -> None:
        for jump in self.jumps:
            if TIME in jump.rate.names:
                raise ModelError(
                    f"{question} needs constant rates, but {jump.label} depends on the time t; "
                    "only mesolve.evolve takes such rates"
                )

    def condition(self, text: object) -> Expression:
        """Parse a condition on the state."""
        if not isinstance(text, str):
            raise ModelError(f"until must be a condition such as 'x >= 10', not {text!r}")
        condition = parse(text, [*self.variables, *self.parameters, TIME], "until")
        if TIME in condition.names:
            raise ModelError(f"until {text!r} depends on the time t; it may use only the state")
        return condition

    def target(self, until: object) -> Expression:
        """What a first passage waits for: ``until``, or else the process's own end."""
        target = self.until if until is None else self.condition(until)
        if target is None:
            raise ModelError("this model never ends; give a condition, as in until='x >= 10'")
        return target

    def describe(self, state: Iterable[int]) -> str:
        return ", ".join(f"{n} = {v}" for n, v in zip(self.variables, state, strict=True))


class BaseModel(ABC):
    """What the questions need of any model."""

    @property
    @abstractmethod
    def _process(self) -> Process: ...

    @abstractmethod
    def replace(self, /, **parameters: Any) -> Self: ...

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the state's counters, in the order of the columns of ``states``."""
        return self._process.variables


def process_of(model: object) -> Process:
    if not isinstance(model, BaseModel):
        hint = "; ask about its .polymer" if hasattr(model, "polymer") else ""
        raise ModelError(
            f"expected a Polymer, TwoSpeciesPolymer or Model, not {type(model).__name__}{hint}"
        )
    return model._process
