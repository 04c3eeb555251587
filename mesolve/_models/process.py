"""The one form to which every model is lowered, for the general solvers and the sampler."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from mesolve._models.expression import TIME, ZERO, Expression, call
from mesolve._models.parser import parse
from mesolve._support.arrays import Bools, Floats, Ints
from mesolve._support.errors import MesolveError, ModelError, TooLargeError

if TYPE_CHECKING:
    from scipy.sparse import csr_array

FASTEST = 1e100  # the largest rate: products of a few must not leave the floats
LARGEST = 2**53  # counts are evaluated as floats, which are whole up to here


@dataclass(frozen=True)
class Jump:
    """Add ``change`` to the state at ``rate``.

    With ``fan``, it stands for the jumps ``j * change`` for j = 2, 3, ..., fan, each at ``rate``.
    """

    change: tuple[int, ...]
    rate: Expression
    label: str  # names the jump in messages
    fan: Expression | None = None

    @property
    def total_rate(self) -> Expression:
        if self.fan is None:
            return self.rate
        return call("*", self.rate, call("max", call("-", self.fan, 1), 0))


@dataclass(frozen=True, eq=False)
class Process:
    """A jump process on non-negative integers, which ends in any state that meets ``until``.

    With ``matrix`` there is one variable and no ``jumps``: ``matrix[i, j]`` is the rate from i
    to j, with nothing on the diagonal and no stored zeros. With ``returns``, the model's own
    theory has proven that its mean lifetime is finite.
    """

    variables: tuple[str, ...]
    start: tuple[int, ...]
    jumps: tuple[Jump, ...]
    parameters: Mapping[str, float]
    until: Expression | None = None
    matrix: "csr_array | None" = None
    returns: bool = False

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
        return ", ".join(f"{n} = {int(v)}" for n, v in zip(self.variables, state, strict=True))

    @cached_property
    def changes(self) -> Ints:
        """A row for each jump."""
        changes = np.array([jump.change for jump in self.jumps], np.int64)
        return changes.reshape(len(self.jumps), len(self.variables))

    def columns(self, states: Ints | Floats) -> dict[str, Any]:
        """The values of the names in an expression, for states given as rows."""
        return {**self.parameters, **dict(zip(self.variables, states.T, strict=True))}

    def meets(self, condition: Expression | None, states: Ints | Floats) -> Bools:
        return np.broadcast_to((condition or ZERO).evaluate(self.columns(states)) != 0, len(states))

    def rates(self, states: Ints | Floats, time: ArrayLike = 0.0) -> Floats:
        """A row for each state, with 0 for a rate that is invalid there. A fan's is its total."""
        values, rates = (
            {**self.columns(states), TIME: time},
            np.empty(self.changes.shape[:1] + states.shape[:1]),
        )
        for row, jump in zip(rates, self.jumps, strict=True):
            row[:] = jump.total_rate.evaluate(values)
        return np.where(rates > 0, np.minimum(rates, FASTEST), 0.0).T

    def bound(self) -> "Process":
        """The same process, with numbers in place of its parameters."""
        jumps = tuple(replace(j, rate=j.rate.bind(self.parameters)) for j in self.jumps)
        return replace(self, jumps=jumps, until=self.until and self.until.bind(self.parameters))

    def fault(self, state: Sequence[int], time: float | None = None) -> MesolveError:
        """Why a solver or the sampler cannot leave this state."""
        values = {**self.parameters, **dict(zip(self.variables, state, strict=True))}
        where = self.describe(state) + ("" if time is None else f", t = {time:.6g}")
        for jump in self.jumps:
            rate = float(jump.rate.evaluate({TIME: time or 0.0, **values}))
            if not 0 <= rate <= FASTEST:
                hint = ". If that is rounding, write max(0, ...)" * (-1e-9 < rate < 0)
                return ModelError(
                    f"{jump.label} has the rate {rate:g} at {where}; a rate must be 0 or more, "
                    f"and finite (at most {FASTEST:g}), in every state that can be reached{hint}"
                )
            for name, value, step in zip(self.variables, state, jump.change, strict=True):
                if rate > 0 and value + step < 0:
                    return ModelError(
                        f"{jump.label} would make {name} negative at {where}, where its rate is "
                        f"{rate:g}. Multiply the rate by ({name} >= {-step})"
                    )
        return CountError(
            f"a count passes 2**53, the end of double precision, after {where}; count in larger "
            "units"
        )


class CountError(TooLargeError, ModelError):
    """A count has left the whole numbers that a float can hold."""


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
