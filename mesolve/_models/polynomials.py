"""An expression on a box of counts, as a polynomial whose coefficients are intervals.

Intervals alone cannot tell that 0.9 x - x is negative for all large x. Here like terms are
collected, in exact fractions, before anything is bounded. Powers may be negative or fractional,
which keeps the growth of roots and quotients. What has no such form becomes a constant interval.
"""

import math
from collections.abc import Mapping
from fractions import Fraction
from functools import lru_cache

from mesolve._models.expression import Expression
from mesolve._models.intervals import bounds

Number = Fraction | int | float  # a float only if it is infinite
Range = tuple[Number, Number]
Monomial = tuple[tuple[str, Fraction | int], ...]  # sorted names, with their powers
Polynomial = dict[Monomial, Range]
Cell = Mapping[str, tuple[float, float]]  # the range of each name; counts are 0 or more

_MOST_TERMS = 200  # in a product; beyond that it is bounded as a whole
_OUTWARD = Fraction(1, 2**48)  # allows for the rounding of a fractional power


def enclosure(node: Expression, cell: Cell) -> Polynomial:
    """At each point of the cell, the node equals this polynomial for some choice in its ranges."""
    return _enclosure(node, tuple((name, cell[name]) for name in sorted(node.names)))


def constant(low: float | Number, high: float | Number | None = None) -> Polynomial:
    ends = low, low if high is None else high
    return {(): (_exact(ends[0]), _exact(ends[1]))} if any(ends) else {}


def add(first: Polynomial, second: Polynomial) -> Polynomial:
    total = dict(first)
    for monomial, (low, high) in second.items():
        if monomial in total:
            low, high = _plus(low, total[monomial][0]), _plus(high, total[monomial][1])
        total[monomial] = low, high
    return {monomial: ends for monomial, ends in total.items() if any(ends)}


def multiply(first: Polynomial, second: Polynomial) -> Polynomial:
    total: Polynomial = {}
    for monomial, ends in first.items():
        total = add(total, {_joined(monomial, m): _times(ends, e) for m, e in second.items()})
    return total


def at_most_zero(polynomial: Polynomial, cell: Cell) -> bool:
    """Whether negative terms are proven to outweigh the positive ones, throughout the cell."""
    credit = {m: -high for m, (_, high) in polynomial.items() if high < 0}
    debts = [(m, high) for m, (_, high) in polynomial.items() if high > 0]
    for monomial, debt in sorted(debts, key=lambda term: -sum(power for _, power in term[0])):
        if _range(monomial, cell)[1] == 0:
            continue
        # The price is the largest ratio of the two monomials.
        prices = {m: _range(_joined(monomial, m, -1), cell)[1] for m in credit if credit[m]}
        for payer in sorted(prices, key=lambda m: _times((prices[m],) * 2, (1 / credit[m],) * 2)):
            if not debt or math.inf in (prices[payer], debt):
                break
            paid = min(debt, credit[payer] / prices[payer]) if prices[payer] else debt
            credit[payer], debt = credit[payer] - paid * prices[payer], debt - paid
        if debt:
            return False
    return True


@lru_cache(maxsize=8192)
def _enclosure(node: Expression, ranges: tuple[tuple[str, tuple[float, float]], ...]) -> Polynomial:
    cell, op = dict(ranges), node.op
    if all(low == high for low, high in cell.values()):
        return _whole(node, cell)
    if op == "name":
        return {((node.name, 1),): (Fraction(1), Fraction(1))}
    if op not in ("+", "-", "neg", "*", "/", "**", "sqrt", "min", "max", "abs"):
        return _whole(node, cell)
    first, second = enclosure(node.args[0], cell), enclosure(node.args[-1], cell)
    if op in ("+", "-", "neg"):
        return add({} if op == "neg" else first, second if op == "+" else _negative(second))
    if op in ("min", "max", "abs"):
        second = _negative(first) if op == "abs" else second
        for less, more in ((first, second), (second, first)):
            if at_most_zero(add(less, _negative(more)), cell):
                return less if op == "min" else more
        return _whole(node, cell)
    if op == "*" and len(first) * len(second) <= _MOST_TERMS:
        return multiply(first, second)
    if op == "/" and (inverse := _power(second, Fraction(-1), cell)):
        return multiply(first, inverse)
    exponent = constant(0.5) if op == "sqrt" else second
    if op in ("**", "sqrt") and exponent.keys() == {()} and exponent[()][0] == exponent[()][1]:
        return _power(first, Fraction(exponent[()][0]), cell) or _whole(node, cell)
    return _whole(node, cell)


def _power(base: Polynomial, exponent: Fraction, cell: Cell) -> Polynomial | None:
    if exponent.denominator == 1 and exponent > 0 and len(base) ** int(exponent) <= _MOST_TERMS:
        product = base
        for _ in range(int(exponent) - 1):
            product = multiply(product, base)
        return product
    # The base is one of its monomials times a range: take the one that leaves the narrowest.
    choices = []
    for leader in base:
        low, high = Fraction(0), Fraction(0)
        for monomial, ends in base.items():
            term = _times(ends, _range(_joined(monomial, leader, -1), cell))
            low, high = _plus(low, term[0]), _plus(high, term[1])  # type: ignore[assignment]
        if 0 < low < math.inf and (
            _range(leader, cell)[0] > 0 or (exponent > 0 and high < math.inf)
        ):
            spread = _times((high, high), (1 / low, 1 / low))[0]
            choices.append((spread, -sum(power for _, power in leader), leader, (low, high)))
    if not choices:
        return None
    *_, leader, ends = min(choices)
    return {_joined((), leader, exponent): _raised(ends, exponent)}


def _whole(node: Expression, cell: Cell) -> Polynomial:
    low, high = map(float, bounds(node, cell))
    return constant(min(low, 1e308), max(high, -1e308))


def _negative(polynomial: Polynomial) -> Polynomial:
    return {monomial: (-high, -low) for monomial, (low, high) in polynomial.items()}


def _joined(first: Monomial, second: Monomial, times: Fraction | int = 1) -> Monomial:
    powers = dict(first)
    for name, power in second:
        powers[name] = powers.get(name, 0) + times * power
    return tuple(sorted((name, power) for name, power in powers.items() if power))


def _range(monomial: Monomial, cell: Cell) -> Range:
    ends: Range = Fraction(1), Fraction(1)
    for name, power in monomial:
        factor = _raised((_exact(cell[name][0]), _exact(cell[name][1])), power)
        # A count of 0 in a denominator leaves no bound, whatever the other factors are.
        unbounded = math.inf in (ends[1], factor[1])
        low, high = _times(ends, factor)
        ends = low, math.inf if unbounded and any(p < 0 for _, p in monomial) else high
    return ends


def _raised(ends: Range, power: Fraction | int) -> Range:
    """Of a range that has no negative numbers."""
    values: list[Number] = []
    for end, side in zip(ends if power > 0 else ends[::-1], (-1, 1), strict=True):
        if end == 0 or end == math.inf:
            values.append(math.inf if (end == 0) == (power < 0) else Fraction(0))
        elif power.denominator == 1 or end == 1:
            values.append(Fraction(end) ** int(power))
        else:
            exact = Fraction(end)
            log = (math.log2(exact.numerator) - math.log2(exact.denominator)) * float(power)
            value = Fraction(2 ** (log % 1)) * Fraction(2) ** math.floor(log)
            values.append(value * (1 + side * _OUTWARD * (1024 + int(abs(log)))))
    return values[0], values[1]


def _exact(value: float | Number) -> Number:
    return value if abs(value) == math.inf else Fraction(value)


def _plus(a: Number, b: Number) -> Number:
    return a if isinstance(a, float) else b if isinstance(b, float) else a + b


def _times(first: Range, second: Range) -> Range:
    products = [_product(a, b) for a in set(first) for b in set(second)]
    return min(products), max(products)


def _product(a: Number, b: Number) -> Number:
    if isinstance(a, float) or isinstance(b, float):
        return Fraction(0) if not (a and b) else math.inf if (a > 0) == (b > 0) else -math.inf
    return a * b
