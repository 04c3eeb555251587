"""A jump, and what can be said of its size where that is not fixed."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mesolve._models.draws import Draw, plainly_whole
from mesolve._models.expression import ONE, ZERO, Expression, call, named, terms
from mesolve._models.intervals import Box, bounds
from mesolve._support.arrays import Bools, Floats

_WAYS = 8  # of counting a jump's draws from their ends; more are not tried


@dataclass(frozen=True)
class Jump:
    """At the total ``rate``, add ``change`` to the state.

    With ``sizes``, which has an expression for each variable, add those too. They may read the
    ``draws``, which are made in turn. A variable has a change or a size, not both.
    """

    change: tuple[int, ...]
    rate: Expression
    label: str  # names the jump in messages
    sizes: tuple[Expression, ...] = ()
    draws: tuple[Draw, ...] = ()
    counted: frozenset[str] = frozenset()  # the parameters that ``change`` was worked out from

    def bind(self, values: Mapping[str, float | Expression]) -> "Jump":
        sizes = tuple(size.bind(values) for size in self.sizes)
        draws = tuple(draw.bind(values) for draw in self.draws)
        return replace(self, rate=self.rate.bind(values), sizes=sizes, draws=draws)

    def extended(self, change: int) -> "Jump":
        """With this change to one more variable."""
        return replace(
            self, change=(*self.change, change), sizes=self.sizes and (*self.sizes, ZERO)
        )

    @property
    def names(self) -> frozenset[str]:
        return self.rate.names.union(*(s.names for s in self.sizes), *(d.names for d in self.draws))

    @cached_property
    def varies(self) -> Bools:
        """The variables that have a size."""
        return np.array([size != ZERO for size in self.sizes or [ZERO] * len(self.change)])

    @cached_property
    def directions(self) -> Floats:
        """Rows of which every change is a sum, with factors of 0 or more."""
        if not self.sizes:
            return np.array([self.change], float)
        way = min(self._ways, key=lambda way: len(way.parts))
        box = way.with_draws(dict.fromkeys(self.names, (0.0, np.inf)))
        rows = [way.parts.get(ONE, 0.0) + np.array(self.change, float)]
        for part, row in way.parts.items():
            low, high = bounds(part, box)
            rows += [row] * int(part != ONE and high > 0) + [-row] * int(low < 0)
        return np.array(rows)

    @cached_property
    def strides(self) -> Floats:
        """Whole rows of which every change is a sum, with whole factors."""
        if not self.sizes:
            return self.directions
        parts = min(self._ways, key=lambda way: len(way.parts)).parts
        whole = all(part.op == "//" or plainly_whole(part) for part in parts)
        if whole and not np.any(self.directions % 1):
            return self.directions
        return np.vstack([self.change, np.eye(len(self.change))[self.varies]])

    def mean_change(self, values: Mapping[str, Floats], count: int) -> Floats:
        """A row for each of ``count`` states. It is rough, unless sizes are linear in the draws."""
        values, changes = dict(values), np.zeros((count, len(self.change))) + self.change
        for draw in self.draws:
            values[draw.name] = draw.mean.evaluate(values)
        for column, size in zip(changes.T, self.sizes, strict=False):
            column += np.nan_to_num(size.evaluate(values)).clip(-1e100, 1e100)
        return changes

    def log_mean(self, weights: Floats, tilt: float, box: Box) -> Floats:
        """At least the log of the mean of exp(tilt weights @ sizes), from anywhere in a box."""
        logs = [way.log_mean(weights, tilt, box) for way in self._ways]
        return np.asarray(np.min(np.broadcast_arrays(*logs), 0))

    def most(self, weights: Floats, box: Box, variables: tuple[str, ...]) -> Floats:
        """At least ``weights @ x`` after the jump, from anywhere in a box."""
        tops = [way.most(weights, box, variables) for way in self._ways]
        return np.asarray(np.min(np.broadcast_arrays(*tops), 0) + weights @ self.change)

    def reach(self, box: Box, variables: tuple[str, ...]) -> Box:
        """A box that holds where the jump leads from this one."""
        after = dict(box)
        if not self.sizes:
            steps = zip(variables, self.change, strict=True)
            return after | {
                n: (np.add(box[n][0], step), np.add(box[n][1], step)) for n, step in steps
            }
        for name, unit in zip(variables, np.eye(len(variables)), strict=True):
            low = np.maximum(-self.most(-unit, box, variables), 0)
            after[name] = low, np.maximum(self.most(unit, box, variables), low)
        return after

    @cached_property
    def _ways(self) -> list["_Way"]:
        """Bounds take a draw and the state apart, so ``k - n`` is best read as minus the rest."""
        ways: list[tuple[dict[str, Expression], tuple[Draw, ...]]] = [({}, ())]
        for draw in self.draws:
            ways = [
                ({**values, draw.name: value}, (*draws, plain))
                for values, draws in ways
                for plain, value in draw.bind(values).from_ends()
            ][:_WAYS]
        return [_Way(parts_of(tuple(s.bind(v) for s in self.sizes)), draws) for v, draws in ways]


def parts_of(sizes: tuple[Expression, ...]) -> dict[Expression, Floats]:
    """The sizes as a sum of expressions, each times a fixed row."""
    parts: dict[Expression, Floats] = {}
    for i, size in enumerate(sizes):
        for part, factor in terms(size).items():
            parts.setdefault(part, np.zeros(len(sizes)))[i] = factor
    return parts


def assignment(values: Mapping[str, Expression], variables: tuple[str, ...]) -> Jump:
    """The jump that gives some variables new values."""
    sizes = (call("-", values[n], named(n)) if n in values else ZERO for n in variables)
    return Jump((0,) * len(variables), ONE, "", tuple(sizes))


@dataclass(frozen=True)
class _Way:
    """Sizes in terms of draws that start at 0."""

    parts: dict[Expression, Floats]
    draws: tuple[Draw, ...]

    def with_draws(self, box: Box) -> Box:
        box = dict(box)
        for draw in self.draws:
            box[draw.name] = draw.range(box)
        return box

    def most(self, weights: Floats, box: Box, variables: tuple[str, ...]) -> Floats:
        factors = {part: float(weights @ row) for part, row in self.parts.items()}
        for name, weight in zip(variables, weights, strict=True):
            factors[named(name)] = factors.get(named(name), 0.0) + weight
        box = self.with_draws(box)
        return np.asarray(sum(_most(part, f, box) for part, f in factors.items() if f))

    def log_mean(self, weights: Floats, tilt: float, box: Box) -> Floats:
        box, draws = self.with_draws(box), {named(draw.name): draw for draw in self.draws}
        total = np.zeros(())
        for part, row in self.parts.items():
            if factor := tilt * float(weights @ row):
                log = (
                    draws[part].log_mean(factor, box) if part in draws else _most(part, factor, box)
                )
                total = total + log * (1 + 1e-12 * np.sign(log))
        return total


def _most(part: Expression, factor: float, box: Box) -> Floats:
    return np.maximum(factor * bounds(part, box)[int(factor > 0)], -1e300)
