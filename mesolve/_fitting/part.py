"""A part of the likelihood: data under one set of conditions, which one solve answers.

A trial is solved on a kept truncation, which gives the exact gradient too. Where that does not
suit, the general solvers give the value alone. They also check the fitted values, since only they
look for far wells and prove their errors.
"""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from mesolve._chains.response.kept import Kept, Unsuited
from mesolve._fitting.data import DataSet
from mesolve._models.derivatives import NoDerivative, slope
from mesolve._models.expression import Expression, named, number
from mesolve._models.parser import parse
from mesolve._models.polymer import RateFields
from mesolve._models.process import BaseModel
from mesolve._results.result import Accuracy
from mesolve._support.arrays import Floats
from mesolve._support.budget import Budget
from mesolve._support.checks import known
from mesolve._support.errors import MesolveError, ModelError

Values = dict[str, float]
Slopes = Callable[[], Floats]

# A trial that is so much nearer the last that was refused than the last that was not is not tried.
_ALIKE = 0.2


class Part(ABC):
    """``values`` are always those of the free parameters, before the conditions."""

    def __init__(self, model: BaseModel, sets: Sequence[DataSet], budget: Budget) -> None:
        self.model, self.sets, self.budget = model, sets, budget
        self._given = names = dict(model._process.parameters)
        fields = (
            [f.name for f in dataclasses.fields(model)] if isinstance(model, RateFields) else []
        )
        self.conditions = dict[str, Expression]()
        for name, value in sets[0].conditions.items():
            try:
                known("parameter", name, fields or names, "conditions")
            except ModelError as error:
                hint = ". To scale a rate by a concentration, write {'growth': '12 * growth'}"
                raise ModelError(f"{error}{hint * bool(fields)}") from None
            where = f"the condition {name}"
            self.conditions[name] = (
                parse(value, names, where) if isinstance(value, str) else number(value)
            )
        # An expression reads the numbers of its own set, as in {"dose": 4, "k": "k * dose"}.
        given = {name: value for name, value in self.conditions.items() if not value.names}
        self.conditions = {name: value.bind(given) for name, value in self.conditions.items()}
        self._kept: Kept | None = None
        self._refused: tuple[Floats, float, type[Unsuited]] | None = None  # with how much work
        self._solved: Floats | None = None  # the last point that was not
        # While the data lie beyond what the solvers resolve, they count as being at that limit.
        self.lenient = False

    def reads(self, name: str) -> bool:
        """Whether a parameter's own value matters here."""
        return name not in self.conditions or any(name in c.names for c in self.conditions.values())

    @property
    def truncated(self) -> bool:
        """Whether the last trial on the kept states left any out."""
        return bool(self._kept and self._kept.truncated)

    def at(self, values: Values) -> BaseModel:
        return self.model.replace(**self._own(values))

    def prepare(self, values: Values) -> None:
        """Keep a truncation from these first values on, if the generator has a derivative."""
        own = {name: named(name) for name in values} | self.conditions
        self._moving = [name for name, value in own.items() if not value.names.isdisjoint(values)]
        with suppress(NoDerivative, MesolveError):
            model = self.at(values)
            self._chain_rule = [[slope(own[m], name, {}) for m in self._moving] for name in values]
            if not model._process.varies and model._sets_start.isdisjoint(self._moving):
                self._kept = self._keep(model, self._moving)

    def trial(self, values: Values, work: float) -> tuple[float, Slopes | None]:
        """The log-likelihood, and a way to its gradient if there is an exact one."""
        with suppress(Unsuited):
            return self.exact(values, work)
        return self._general(values, work), None

    def exact(self, values: Values, work: float) -> tuple[float, Slopes]:
        """On the kept truncation."""
        if not self._kept:
            raise Unsuited
        own = self._own(values)
        point = np.array([own[name] for name in self._moving])
        if self._refused and work <= self._refused[1]:
            gaps = [_gap(point, other) for other in (self._refused[0], self._solved)]
            if gaps[0] < _ALIKE * gaps[1]:
                raise self._refused[2]
        try:
            value, slopes = self._solve(self._kept, {n: own[n] for n in self._moving}, work)
        except Unsuited as refusal:
            self._refused = point, work, type(refusal)
            raise
        self._solved = point

        def gradient() -> Floats:
            names = self._given | values
            rule = np.array([[s.evaluate(names) for s in row] for row in self._chain_rule])
            return np.asarray(rule @ slopes())

        return value, gradient

    def confirmed(self, values: Values) -> Accuracy | None:
        """The general solvers' accuracy. If they disagree: None, and the truncation is dropped."""
        with np.errstate(all="ignore"):
            try:
                value = self.exact(values, self.budget.max_work)[0]
            except Unsuited:
                return self._checked(values, None)
            with suppress(MesolveError):
                if accuracy := self._checked(values, value):
                    return accuracy
        self._kept = None
        return None

    def _own(self, values: Values) -> Values:
        names = self._given | values
        return values | {name: float(c.evaluate(names)) for name, c in self.conditions.items()}

    @abstractmethod
    def _keep(self, model: BaseModel, names: list[str]) -> Kept | None: ...

    @abstractmethod
    def _solve(self, kept: Kept, own: Values, work: float) -> tuple[float, Slopes]: ...

    @abstractmethod
    def _general(self, values: Values, work: float) -> float: ...

    @abstractmethod
    def _checked(self, values: Values, kept: float | None) -> Accuracy | None:
        """None if they contradict the last solve on the kept truncation, which gave this value."""

    @abstractmethod
    def require_possible(self, values: Values) -> None:
        """Say why these values give the data no likelihood, if that is so."""

    @abstractmethod
    def curve(self, values: Values, data: DataSet, variable: str | None) -> tuple[Floats, Floats]:
        """The fitted survival, or the probabilities of one variable, over the range of the data."""


def _gap(point: Floats, other: Floats | None) -> float:
    """The largest relative difference, which is at most 1."""
    if other is None:
        return 1.0
    return float(np.max(abs(point - other) / (abs(point) + abs(other) + 1e-300), initial=0))
