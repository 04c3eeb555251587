"""The one form to which every model is lowered, for the general solvers and the sampler."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from mesolve._models.expression import TIME, ZERO, Expression
from mesolve._models.jumps import Jump, assignment
from mesolve._models.parser import parse
from mesolve._support.arrays import Bools, Floats, Ints
from mesolve._support.errors import ModelError

if TYPE_CHECKING:
    from scipy.sparse import csr_array

FASTEST = 1e100  # the largest rate: products of a few must not leave the floats


@dataclass(frozen=True)
class Event:
    """When the condition turns true, some variables take new values at once."""

    condition: Expression  # on the time, or on the state
    values: tuple[tuple[str, Expression], ...]
    label: str
    at_start: bool = True  # whether a condition that holds at the start has just turned true

    @property
    def timed(self) -> bool:
        return TIME in self.condition.names

    def bind(self, values: Mapping[str, float]) -> "Event":
        assigned = tuple((name, value.bind(values)) for name, value in self.values)
        return replace(self, condition=self.condition.bind(values), values=assigned)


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
    events: tuple[Event, ...] = ()
    observables: Mapping[str, Expression] = field(default_factory=dict)

    @property
    def depends_on_time(self) -> bool:
        return any(TIME in jump.rate.names for jump in self.jumps)

    @property
    def varies(self) -> bool:
        """Whether a rate or an event depends on the time."""
        return self.depends_on_time or any(event.timed for event in self.events)

    @property
    def fixed(self) -> bool:
        """Whether the state only ever changes by the jumps' fixed ``changes``."""
        return not (self.events or any(jump.sizes for jump in self.jumps))

    @property
    def definitions(self) -> dict[str, float | Expression]:
        """What the names in a quantity stand for, other than the variables."""
        named = {name: node.bind(self.parameters) for name, node in self.observables.items()}
        return {**self.parameters, **named}

    def require_constant_rates(self, question: str, timed_events: bool = False) -> None:
        for event in self.events:
            if event.timed and not timed_events:
                raise ModelError(
                    f"{question} cannot take {event.label}, which depends on the time t; evolve can"
                )
        for jump in self.jumps:
            if TIME in jump.rate.names:
                raise ModelError(
                    f"{question} needs constant rates, but {jump.label} depends on the time t; "
                    "evolve, first_passage and accumulate take such rates"
                )

    def condition(self, text: object) -> Expression:
        """Parse a condition on the state."""
        if not isinstance(text, str):
            raise ModelError(f"until must be a condition such as 'x >= 10', not {text!r}")
        names = [*self.variables, *self.parameters, *self.observables, TIME]
        condition = parse(text, names, "until").bind(self.observables)
        if TIME in condition.names:
            raise ModelError(f"until {text!r} depends on the time t; it may use only the state")
        return condition

    def quantity(self, text: str, timed: bool = False) -> Expression:
        """Parse an expression of the state and the parameters, and perhaps of the time."""
        names = [*self.variables, *self.parameters, *self.observables, *[TIME] * timed]
        return parse(text, names, "the quantity").bind(self.observables)

    def target(self, until: object) -> Expression:
        """What a first passage waits for: ``until``, or else the process's own end."""
        target = self.until if until is None else self.condition(until)
        if target is None:
            raise ModelError("this model never ends; give a condition, as in until='x >= 10'")
        return target

    def describe(self, state: Iterable[float]) -> str:
        return ", ".join(f"{n} = {int(v)}" for n, v in zip(self.variables, state, strict=True))

    @cached_property
    def changes(self) -> Ints:
        """A row for each jump, with its fixed part."""
        changes = np.array([jump.change for jump in self.jumps], np.int64)
        return changes.reshape(len(self.jumps), len(self.variables))

    @cached_property
    def moves(self) -> tuple[Jump, ...]:
        """The jumps, and the events as jumps that may always be made, with bound parameters."""
        process = self.bound()
        events = (assignment(dict(event.values), self.variables) for event in process.events)
        return (*process.jumps, *events)

    @cached_property
    def directions(self) -> Floats:
        """Rows of which every change of the state is a sum, with factors of 0 or more."""
        if self.fixed:
            return self.changes.astype(float)
        return np.vstack([move.directions for move in self.moves])

    def mean_changes(self, states: Ints | Floats) -> Floats:
        """By state, jump and variable."""
        if not any(jump.sizes for jump in self.jumps):
            return np.broadcast_to(self.changes * 1.0, (len(states), *self.changes.shape))
        columns = self.columns(states)
        return np.stack([jump.mean_change(columns, len(states)) for jump in self.jumps], axis=1)

    def columns(self, states: Ints | Floats) -> dict[str, Any]:
        """The values of the names in an expression, for states given as rows."""
        return {**self.parameters, **dict(zip(self.variables, states.T, strict=True))}

    def meets(self, condition: Expression | None, states: Ints | Floats) -> Bools:
        return np.broadcast_to((condition or ZERO).evaluate(self.columns(states)) != 0, len(states))

    def rates(self, states: Ints | Floats, time: ArrayLike = 0.0) -> Floats:
        """A row for each state, with 0 for a rate that is invalid there."""
        values, rates = (
            {**self.columns(states), TIME: time},
            np.empty(self.changes.shape[:1] + states.shape[:1]),
        )
        for row, jump in zip(rates, self.jumps, strict=True):
            row[:] = jump.rate.evaluate(values)
        return np.where(rates > 0, np.minimum(rates, FASTEST), 0.0).T

    def bound(self) -> "Process":
        """The same process, with numbers in place of its parameters."""
        jumps = tuple(jump.bind(self.parameters) for jump in self.jumps)
        events = tuple(event.bind(self.parameters) for event in self.events)
        until = self.until and self.until.bind(self.parameters)
        return replace(self, jumps=jumps, events=events, until=until)

    def with_variable(self, name: str) -> "Process":
        """With one more variable, which starts at 0 and which nothing changes."""
        jumps = tuple(jump.extended(0) for jump in self.jumps)
        return replace(self, variables=(*self.variables, name), start=(*self.start, 0), jumps=jumps)

    def started(self, target: Expression | None = None) -> "Process":
        """The same process, from where the events on the state take its start."""
        if not self.events:
            return self
        from mesolve._models.cascade import after_events  # which loads numba

        start = after_events(self, np.array([self.start]), starting=True, target=target)[0]
        return replace(self, start=tuple(start.tolist()))


class BaseModel(ABC):
    """What the questions need of any model."""

    @property
    @abstractmethod
    def _process(self) -> Process: ...

    @abstractmethod
    def replace(self, /, **parameters: Any) -> Self: ...

    @property
    def _sets_start(self) -> frozenset[str]:
        """The parameters that the start is computed from."""
        return frozenset()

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
