"""The random sizes that a jump may draw."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from mesolve._models.expression import COMPARISONS, ZERO, Expression, call, collected, named
from mesolve._models.intervals import Box, Interval, bounds
from mesolve._support.arrays import Floats

ARGUMENTS = {
    "geometric": ("mean",),
    "poisson": ("mean",),
    "uniform": ("low", "high"),
    "binomial": ("n", "p"),
}
NEEDS = {
    "geometric": "the mean must be finite, and 0 or more",
    "poisson": "the mean must be finite, and 0 or more",
    "uniform": "both ends must be whole, and the first no larger than the second",
    "binomial": "n must be whole and 0 or more, and p from 0 to 1",
}
GEOMETRIC, POISSON, UNIFORM, BINOMIAL = range(4)
LARGEST = 2**53  # counts are evaluated as floats, which are whole up to here
NEARLY = 1e-12  # relatively: what is this near a whole number differs from it by rounding
SLIGHT, LAST_BITS = 1e-4, 4e-16  # but a gap above the first must be within the second, relatively


def is_whole(value: Expression) -> Expression:
    gap = call("abs", call("-", value, rounded(value)))
    size = call("abs", value)
    most = call("max", call("*", size, LAST_BITS), SLIGHT)
    near = call("<=", gap, call("min", call("*", call("max", size, 1), NEARLY), most))
    return call("and", near, call("<", size, LARGEST))


def plainly_whole(value: Expression) -> bool:
    """For an expression of counts and draws, with numbers for its parameters."""
    if value.op in ("+", "-", "*", "neg", "min", "max", "abs"):
        return all(map(plainly_whole, value.args))
    return value.op in ("name", *COMPARISONS) or (not value.args and value.number.is_integer())


def rounded(value: Expression) -> Expression:
    return call("//", call("+", value, 0.5), 1)


@dataclass(frozen=True)
class Draw:
    name: str
    law: str
    args: tuple[Expression, ...]

    def bind(self, values: Mapping[str, float | Expression]) -> "Draw":
        return replace(self, args=tuple(arg.bind(values) for arg in self.args))

    @property
    def names(self) -> frozenset[str]:
        return frozenset().union(*(arg.names for arg in self.args))

    @property
    def code(self) -> int:
        return list(ARGUMENTS).index(self.law)

    @property
    def low(self) -> Expression:
        return self.args[0] if self.law == "uniform" else ZERO

    @property
    def high(self) -> Expression | None:
        return {"uniform": self.args[-1], "binomial": self.args[0]}.get(self.law)

    @property
    def mean(self) -> Expression:
        if self.law == "uniform":
            return call("/", call("+", *self.args), 2)
        return call("*", *self.args) if self.law == "binomial" else self.args[0]

    @property
    def valid(self) -> Expression:
        a, b = self.args[0], self.args[-1]
        if self.law == "uniform":
            ordered = call("<", a, call("+", b, 0.5))
            return call("and", call("and", is_whole(a), is_whole(b)), ordered)
        if self.law == "binomial":
            share = call("and", call(">=", b, 0), call("<=", b, 1))
            return call("and", call("and", is_whole(a), call(">", a, -0.5)), share)
        return call("and", call(">=", a, 0), call("<", a, np.inf))

    def from_ends(self) -> list[tuple["Draw", Expression]]:
        """As a draw that starts at 0, with the value in terms of it: counted up, then down."""
        own, (a, *others) = named(self.name), self.args
        if self.law == "uniform":
            plain = replace(self, args=(ZERO, collected(call("-", others[0], a))))
            return [(plain, call("+", a, own)), (plain, call("-", others[0], own))]
        if self.law == "binomial":
            failures = replace(self, args=(a, call("-", 1, others[0])))
            return [(self, own), (failures, call("-", a, own))]
        return [(self, own)]

    def range(self, box: Box) -> Interval:
        """Of a draw that starts at 0."""
        top = np.inf if self.high is None else np.maximum(bounds(self.high, box)[1], 0)
        return np.zeros(()), np.where(bounds(self.mean, box)[1] > 0, top, 0.0)

    def log_mean(self, tilt: float, box: Box) -> Floats:
        """At least the log of the mean of exp(tilt k) within a box, for a k that starts at 0."""
        # Each of these laws is stochastically larger for larger arguments.
        a, b = (np.maximum(bounds(x, box)[int(tilt > 0)], 0) for x in (self.args[0], self.args[-1]))
        step = np.expm1(min(tilt, 700))
        with np.errstate(all="ignore"):
            if self.law == "geometric":
                return np.where(a * step < 0.999, -np.log1p(-a * step), np.inf)
            if self.law == "poisson":
                return np.asarray(a * step)
            if self.law == "binomial":
                return np.where(a * b > 0, a * np.log1p(np.minimum(b, 1) * step), 0.0)
            # A uniform law's tails are lighter than those of the Gaussian with its variance.
            near = tilt * b / 2 + (tilt * b) * (tilt * (b + 2)) / 24
            return np.asarray(np.fmin(near, tilt * b if tilt > 0 else -np.log(-(b + 1) * step)))
