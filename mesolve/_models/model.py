"""Models that users write down."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self, TypeVar

from mesolve._models.expression import TIME
from mesolve._models.parser import is_name, parse
from mesolve._models.process import BaseModel, Jump, Process
from mesolve._support.checks import finite, known, non_negative, whole
from mesolve._support.errors import ModelError

Value = TypeVar("Value")


class FrozenMap(Mapping[str, Value]):
    """A read-only mapping that, unlike a mapping proxy, can be pickled and hashed."""

    def __init__(self, items: Mapping[str, Value]) -> None:
        self._items = dict(items)

    def __getitem__(self, key: str) -> Value:
        return self._items[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __hash__(self) -> int:
        return hash(frozenset(self._items.items()))

    def __repr__(self) -> str:
        return repr(self._items)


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
        combinatorial factor is added.
    parameters
        Named constants.
    until
        A condition. The process ends in any state that meets it.

    Examples
    --------
    >>> model = ms.Model(
    ...     start={"x": 0},
    ...     jumps=[({"x": +1}, "birth"), ({"x": -1}, "death * x")],
    ...     parameters={"birth": 10, "death": 0.1},
    ... )
    >>> round(ms.steady_state(model).mean("x"), 6)
    100.0
    """

    start: Mapping[str, int]
    jumps: Sequence[tuple[Mapping[str, int], str | float]]
    parameters: Mapping[str, float] = field(default_factory=dict)
    until: str | None = None

    def __post_init__(self) -> None:
        start = {n: whole(f"the start of {n}", v) for n, v in _named("start", self.start).items()}
        if not start:
            raise ModelError("start must name at least one variable, as in {'x': 0}")
        given = _named("parameters", self.parameters)
        parameters = {name: finite(f"parameter {name}", value) for name, value in given.items()}
        if both := sorted(start.keys() & parameters.keys()):
            raise ModelError(f"{both[0]!r} is both a variable and a parameter; rename one")
        if isinstance(self.jumps, str) or not isinstance(self.jumps, Sequence):
            raise ModelError(f"jumps must be a list of (change, rate) pairs, not {self.jumps!r}")
        jumps = tuple(_checked(jump, f"jump {i}", start) for i, jump in enumerate(self.jumps, 1))
        object.__setattr__(self, "start", FrozenMap(start))
        object.__setattr__(self, "parameters", FrozenMap(parameters))
        object.__setattr__(self, "jumps", jumps)
        _ = self._process  # parses the expressions

    @cached_property
    def _process(self) -> Process:
        jumps = []
        for number, (change, source) in enumerate(self.jumps, 1):
            moves = ", ".join(f"{name} {step:+d}" for name, step in change.items())
            label = f"jump {number} ({moves} at {source!r:.80})"
            rate = parse(
                source, [*self.start, *self.parameters, TIME], f"the rate of jump {number}"
            )
            if rate.names <= self.parameters.keys():
                non_negative(f"the rate of {label}", float(rate.evaluate(self.parameters)))
            jumps.append(Jump(tuple(change.get(name, 0) for name in self.start), rate, label))
        start = tuple(self.start.values())
        process = Process(tuple(self.start), start, tuple(jumps), self.parameters)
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
        own = {name for name in ("start", "jumps", "parameters", "until") if name in parameters}
        fields = {name: parameters.pop(name) for name in own - self.parameters.keys()}
        values = _named("parameters", fields.pop("parameters", self.parameters))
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
        if self.jumps or list(self.start) != ["state"] or self.start["state"] >= size:
            raise ModelError(
                f"a matrix model has no jumps, and starts in a state from 0 to {size - 1}, "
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


def _named(what: str, mapping: object) -> Mapping[str, Any]:
    if not isinstance(mapping, Mapping):
        raise ModelError(f"{what} must map names to numbers, not {mapping!r:.80}")
    for name in mapping:
        if name == TIME:
            raise ModelError(f"{TIME!r} in {what} is reserved for the time; rename it")
        if not is_name(name):
            raise ModelError(
                f"{name!r} in {what} cannot be a name: use letters, digits and underscores, with "
                "no digit first, as in k_plus, and none of 'and', 'or', 'not'"
            )
    return mapping


def _checked(
    jump: object, what: str, variables: Mapping[str, int]
) -> tuple[FrozenMap[int], str | float]:
    if not (isinstance(jump, Sequence) and len(jump) == 2 and isinstance(jump[0], Mapping)):
        raise ModelError(f"{what} must be a pair such as ({{'x': +1}}, 'k * x'), not {jump!r:.80}")
    change, rate = jump
    for name in change:
        known("variable", name, variables, what)
    steps = {n: whole(f"the change of {n} in {what}", step, None) for n, step in change.items()}
    if not any(steps.values()):
        raise ModelError(f"{what} changes nothing; give it a change, or remove it")
    return FrozenMap(steps), rate if isinstance(rate, str) else finite(f"the rate of {what}", rate)
