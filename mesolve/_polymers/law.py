"""A polymer's law, which answers from the cap chain wherever that is exact."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from itertools import zip_longest

import numpy as np
from scipy.special import factorial, stirling2

from mesolve._models.expression import Expression
from mesolve._models.polymer import VARIABLES
from mesolve._results.law import Law, Table, evaluate_on, survivors
from mesolve._support.arrays import Floats, Ints

_MAX_DEGREE = 12


class PolymerLaw(Law):
    variables = VARIABLES
    least_body = 0  # moments count the body from here, so that a variance does not cancel
    rounding = 1e-14  # the relative error of the moments

    @abstractmethod
    def moments(self, order: int) -> Floats:
        """The weight of each cap times C(body, j), indexed [j, cap]; missing rows are zero."""

    def marginal(self, name: str) -> Floats:
        return self.moments(0)[0] if name == "cap" else super().marginal(name)

    def joint_of(self, names: Sequence[str]) -> tuple[Ints, Floats]:
        if len(names) > 1:
            return super().joint_of(names)
        weights = self.marginal(names[0])
        return np.arange(len(weights))[:, None], weights

    def values(self, quantity: Expression) -> tuple[Floats, Floats]:
        if len(quantity.names) > 1:
            return super().values(quantity)
        (name,) = quantity.names or {"cap"}
        weights = self.marginal(name)
        return evaluate_on(quantity, {name: np.arange(len(weights))}, weights)

    def mean(self, quantity: Expression) -> float:
        mean, _ = self._from_moments(quantity)
        # The general way says where a quantity is undefined.
        if not math.isfinite(mean):
            return super().mean(quantity)
        self.vouch()
        return mean

    def var(self, quantity: Expression) -> float:
        centred = Expression("-", (quantity, Expression("number", number=self.mean(quantity))))
        variance, size = self._from_moments(Expression("*", (centred, centred)))
        if not math.isfinite(size):
            return super().var(quantity)
        if self.rounding * size > 1e-8 * variance:
            # Moments cancel where cap and body vary far more than their sum. The joint law does
            # not, but it is truncated: where it strays beyond their rounding, it is the worse.
            joint = Table(self.variables, *self.joint()).var(quantity)
            if abs(joint - variance) <= 10 * self.rounding * size:
                return joint
        return max(variance, 0.0)

    def _from_moments(self, quantity: Expression) -> tuple[float, float]:
        """The mean, and the summed size of its terms; NaN unless it is a polynomial in length."""
        if not (found := self.by_cap(quantity)):
            return math.nan, math.nan
        terms, sizes, weights = found
        mass = survivors(weights)
        with np.errstate(all="ignore"):
            return float(terms.sum()) / mass, float(sizes.sum()) / mass

    def by_cap(self, quantity: Expression) -> tuple[Floats, Floats, Floats] | None:
        """For a polynomial in length: what each cap adds to its mean and size, and its weight."""
        degree = _degree(quantity)
        if degree > _MAX_DEGREE or "length" not in quantity.names:
            return None
        moments = self.moments(degree)
        caps = np.arange(moments.shape[1], dtype=np.float64)
        with np.errstate(all="ignore"):
            terms, sizes = np.zeros((2, len(caps)), moments.dtype)
            for power, coefficient in enumerate(
                _in_powers_of_body(quantity, caps, self.least_body)
            ):
                j = np.arange(min(power + 1, len(moments)))
                weights = (factorial(j) * stirling2(power, j)) @ moments[j]
                factors = np.where(weights != 0, coefficient, 0.0)
                terms += factors * weights
                sizes += np.abs(factors) * weights
        return terms, sizes, moments[0]


def _degree(node: Expression) -> int:
    """The degree as a polynomial in the length, or a large number if it is none."""
    if "length" not in node.names:
        return 0
    degrees = [_degree(arg) for arg in node.args]
    if node.op in ("name", "+", "-", "neg"):
        return max(degrees, default=1)
    if node.op == "*" or (node.op == "/" and not degrees[1]):
        return sum(degrees)
    if node.op == "**" and node.args[1].op == "number" and node.args[1].number in range(1, 100):
        return degrees[0] * int(node.args[1].number)
    return _MAX_DEGREE + 1


def _in_powers_of_body(node: Expression, caps: Floats, least: int) -> list[Floats]:
    """The coefficients, for each cap, of a polynomial in the length written in the body."""
    if "length" not in node.names:
        return [node.evaluate({"cap": caps})]
    if node.op == "name":
        return [caps + least, np.ones(())]
    left, right = (_in_powers_of_body(arg, caps, least) for arg in (node.args[0], node.args[-1]))
    if node.op == "neg":
        return [-a for a in left]
    if node.op in ("+", "-"):
        sign = 1 if node.op == "+" else -1
        return [a + sign * b for a, b in zip_longest(left, right, fillvalue=np.zeros(()))]
    if node.op == "/":
        return [a / right[0] for a in left]
    product = left
    for factor in [right] if node.op == "*" else [left] * (int(right[0]) - 1):
        terms: list[Floats] = [np.zeros(())] * (len(product) + len(factor) - 1)
        for i, a in enumerate(product):
            for j, b in enumerate(factor):
                terms[i + j] = terms[i + j] + a * b
        product = terms
    return product
