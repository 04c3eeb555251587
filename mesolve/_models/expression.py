"""The parsed form of a rate or condition. All values are floats; truth is 1 or 0."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mesolve._support.arrays import Floats

TIME = "t"
COMPARISONS: dict[str, Callable[..., Any]] = {
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}
FUNCTIONS: dict[str, Callable[..., Any]] = {
    "min": np.minimum,
    "max": np.maximum,
    "abs": np.abs,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
}


def _power(base: Floats, exponent: Floats) -> Floats:
    """Squares, cubes and fourth powers are products, as in the kernels, where pow is slow."""
    if np.ndim(exponent):
        small = [exponent == n for n in (2, 3, 4)]
        return np.select(small, [_power(base, np.array(n)) for n in (2, 3, 4)], base**exponent)
    if exponent in (2, 3, 4):
        return base * base * (base if exponent == 3 else base * base if exponent == 4 else 1)
    return np.power(base, exponent)


OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "//": np.floor_divide,
    "%": np.mod,
    "**": _power,
    "neg": np.negative,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    **COMPARISONS,
    **FUNCTIONS,
}


@dataclass(frozen=True)
class Expression:
    """A tree: one of ``OPERATIONS`` on one or two ``args``, a "number", or a "name"."""

    op: str
    args: tuple["Expression", ...] = ()
    number: float = 0.0
    name: str = ""

    def walk(self) -> Iterator["Expression"]:
        """Every node, each after its arguments."""
        for arg in self.args:
            yield from arg.walk()
        yield self

    @cached_property
    def names(self) -> frozenset[str]:
        return frozenset([self.name] * (self.op == "name")).union(*(a.names for a in self.args))

    def __hash__(self) -> int:
        return self._hash

    @cached_property
    def _hash(self) -> int:
        return hash((self.op, self.args, self.number, self.name))

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """Without the hash, which differs from one process to the next."""
        return Expression, (self.op, self.args, self.number, self.name)

    def evaluate(self, values: Mapping[str, ArrayLike]) -> Floats:
        """Evaluate elementwise. The result may hold inf or NaN: the caller knows whom to blame."""
        if not self.args:
            return np.asarray(values[self.name] if self.name else self.number, dtype=np.float64)
        with np.errstate(all="ignore"):
            result = OPERATIONS[self.op](*(arg.evaluate(values) for arg in self.args))
        return np.asarray(result, dtype=np.float64)

    def bind(self, values: "Mapping[str, float | Expression]") -> "Expression":
        """The same expression with these names replaced by numbers, or by other expressions."""
        if self.names.isdisjoint(values):
            return self
        if self.name:
            value = values[self.name]
            return value if isinstance(value, Expression) else number(value)
        return Expression(self.op, tuple(arg.bind(values) for arg in self.args))


def number(value: float) -> Expression:
    return Expression("number", number=float(value))


def named(name: str) -> Expression:
    return Expression("name", name=name)


def call(op: str, *args: Expression | float) -> Expression:
    """An operation on expressions or numbers."""
    return Expression(op, tuple(a if isinstance(a, Expression) else number(a) for a in args))


ZERO, ONE = number(0), number(1)


def terms(node: Expression) -> dict[Expression, float]:
    """The node as a sum of distinct parts, each times a number. The constant's part is ONE."""
    if not node.names:
        return {ONE: value} if (value := float(node.evaluate({}))) else {}
    first, second = node.args[:1] + node.args[-1:] or (node, node)
    if node.op in ("+", "-", "neg"):
        scaled = [(first, 1.0)] * (node.op != "neg") + [(second, 1.0 if node.op == "+" else -1.0)]
    elif node.op == "*" and not first.names:
        scaled = [(second, float(first.evaluate({})))]
    elif node.op in ("*", "/") and not second.names:
        scaled = [(first, float(call(node.op, 1, second).evaluate({})))]
    else:
        return {node: 1.0}
    total: dict[Expression, float] = {}
    for arg, scale in scaled:
        for part, factor in terms(arg).items():
            total[part] = total.get(part, 0.0) + scale * factor
    finite = np.isfinite(list(total.values())).all()
    return {part: factor for part, factor in total.items() if factor} if finite else {node: 1.0}


def collected(node: Expression) -> Expression:
    """With like terms collected, which tightens its bounds."""
    products = (call("*", factor, part) for part, factor in terms(node).items())
    return reduce(lambda a, b: call("+", a, b), products, ZERO)
