"""Models that users write down."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

from mesolve._models.parser import parse
from mesolve._models.process import BaseModel, Process
from mesolve._models.statements import (
    FrozenMap,
    Statement,
    by_name,
    checked_event,
    checked_jump,
    events_of,
    jump_of,
    listed,
)
from mesolve._support.checks import finite, known, whole
from mesolve._support.errors import ModelError

_FIELDS = ("start", "jumps", "parameters", "until", "events", "observables")


@dataclass(frozen=True, kw_only=True)
class Model(BaseModel):
    """A jump process on non-negative integer counters.

    Parameters
    ----------
    start
        The variables, and their values at time 0.
    jumps
        Pairs of a change to the variables and its rate. A rate is a number or an expression of
        the variables, the parameters and the time ``t``. It is the whole rate: no
        combinatorial factor is added. A change may be an expression too. A third part names
        random draws that the changes can use: "geometric(mean)", "poisson(mean)",
        "uniform(low, high)" or "binomial(n, p)".
    parameters
        Named constants.
    until
        A condition. The process ends in any state that meets it.
    events
        Pairs of a condition, on the time or on the state, and the values that some variables take
        when it turns true. One that holds at time 0 fires then, unless a third part is False.
    observables
        Named expressions, which a quantity or ``until`` can use.

    Examples
    --------
    >>> model = ms.Model(
    ...     start={"x": 0},
    ...     jumps=[({"x": +1}, "birth"), ({"x": -1}, "death * x")],
    ...     parameters={"birth": 10, "death": 0.1},
    ... )
    >>> round(ms.steady_state(model).mean("x"), 6)
    100.0
    >>> bursts = ({"x": "k"}, "birth", {"k": "geometric(4)"})
    >>> bursty = model.replace(jumps=[bursts, model.jumps[1]])
    >>> round(ms.steady_state(bursty).var("x"), 6)
    2000.0
    """

    start: Mapping[str, int]
    jumps: Sequence[Statement]
    parameters: Mapping[str, float] = field(default_factory=dict)
    until: str | None = None
    events: Sequence[Statement] = ()
    observables: Mapping[str, str] = field(default_factory=dict)

    def __post_init__(self) -> None:
        start = {n: whole(f"the start of {n}", v) for n, v in by_name("start", self.start).items()}
        if not start:
            raise ModelError("start must name at least one variable, as in {'x': 0}")
        given = by_name("parameters", self.parameters)
        parameters = {name: finite(f"parameter {name}", value) for name, value in given.items()}
        if both := sorted(start.keys() & parameters.keys()):
            raise ModelError(f"{both[0]!r} is both a variable and a parameter; rename one")
        observables = by_name("observables", self.observables)
        for name in sorted(observables.keys() & {*start, *parameters})[:1]:
            raise ModelError(
                f"the observable {name!r} is also a variable or a parameter; rename it"
            )
        jumps = listed("jumps", self.jumps, "(change, rate)")
        events = listed("events", self.events, "(condition, values)")
        checked = {
            "start": FrozenMap(start),
            "parameters": FrozenMap(parameters),
            "observables": FrozenMap(observables),
            "jumps": tuple(checked_jump(j, f"jump {i}", start) for i, j in enumerate(jumps, 1)),
            "events": tuple(checked_event(e, f"event {i}", start) for i, e in enumerate(events, 1)),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        _ = self._process  # parses the expressions

    @cached_property
    def _process(self) -> Process:
        variables, parameters = tuple(self.start), self.parameters
        jumps = (
            jump_of(j, f"jump {i}", variables, parameters) for i, j in enumerate(self.jumps, 1)
        )
        process = Process(
            variables,
            tuple(self.start.values()),
            tuple(jumps),
            parameters,
            events=events_of(self.events, variables, parameters),
            observables={
                name: parse(text, [*variables, *parameters], f"the observable {name}")
                for name, text in self.observables.items()
            },
        )
        if self.until is None:
            return process
        return dataclasses.replace(process, until=process.condition(self.until))

    def replace(self, /, **parameters: Any) -> Self:
        """A copy with other values of some parameters, or another ``start`` or ``until``.

        Examples
        --------
        >>> model = ms.Model(start={"x": 0}, jumps=[({"x": 1}, "k")], parameters={"k": 1})
        >>> model.replace(k=2).parameters
        {'k': 2.0}
        """
        own = {name for name in _FIELDS if name in parameters}
        fields = {name: parameters.pop(name) for name in own - self.parameters.keys()}
        values = by_name("parameters", fields.pop("parameters", self.parameters))
        for name in parameters:
            known("parameter", name, values)
        return dataclasses.replace(self, parameters={**values, **parameters}, **fields)

    @staticmethod
    def from_matrix(rates: Any, start: int = 0, *, until: str | None = None) -> "Model":
        """A finite chain, with the one variable ``state``.

        Parameters
        ----------
        rates
            A square matrix, dense or sparse. ``rates[i, j]`` is the rate from i to j. The
            diagonal is zero or minus the row sum.
        start
            The state at time 0.
        until
            A condition on ``state`` at which the process ends.

        Examples
        --------
        >>> ms.steady_state(ms.Model.from_matrix([[0, 1], [3, 0]])).marginal("state")
        array([0.75, 0.25])
        """
        return MatrixModel(start={"state": start}, jumps=(), until=until, rates=rates)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class MatrixModel(Model):
    """What `Model.from_matrix` returns. ``rates`` is kept as CSR, without its diagonal."""

    rates: Any

    def __post_init__(self) -> None:
        from mesolve._models.matrix import off_diagonal  # which loads SciPy

        object.__setattr__(self, "rates", off_diagonal(self.rates))
        super().__post_init__()
        size = self.rates.shape[0]
        if (
            self.jumps
            or self.events
            or list(self.start) != ["state"]
            or self.start["state"] >= size
        ):
            raise ModelError(
                f"a matrix model has no jumps or events, and starts in a state from 0 to {size - 1}, "
                f"not at {self.start}"
            )

    @cached_property
    def _process(self) -> Process:
        return dataclasses.replace(super()._process, matrix=self.rates)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, MatrixModel)
            and (self.start, self.until) == (other.start, other.until)
            and self.rates.shape == other.rates.shape
            and not (self.rates != other.rates).nnz
        )

    def __hash__(self) -> int:
        return hash((self.start, self.until, self.rates.shape))

    def __repr__(self) -> str:
        size, start = self.rates.shape[0], self.start["state"]
        return f"Model.from_matrix(<{size} x {size}>, start={start}, until={self.until!r})"
