"""A reversible reaction's net rate, as a forward and a backward rate.

The net rate fixes the mean drift, but the noise depends on the split: k (1 - G) may be one
rate, or k forward and k G backward. So a law is split only where its form leaves one reading.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

from mesolve._files.sbml.formulas import TRUTHS, apply
from mesolve._models.expression import TIME, ZERO, Expression, number
from mesolve._support.errors import ModelError

Pair = tuple[Expression, Expression]  # forward and backward; ZERO where there is none
SWINGING = ("log", "sin", "cos")  # whose form does not show their sign


@dataclass(frozen=True)
class Sides:
    """The stoichiometry of each variable, and which of them the reaction changes."""

    reactants: Mapping[str, float]
    products: Mapping[str, float]
    changed: Collection[str]


class _Unsigned(Exception):
    """The sign of a part cannot be told from its form."""


def split(law: Expression, sides: Sides, parameters: Collection[str], sizes: set[str]) -> Pair:
    """``sizes`` names the parameters that are not rate constants but sizes of compartments."""
    constants = set(parameters)

    def falling(node: Expression) -> bool:
        """The X - 1 of X (X - 1), which counts pairs and is no backward rate."""
        if node.op != "-" or not node.args[1].number.is_integer():
            return False
        name, less = node.args[0].name, node.args[1].number
        return 0 < less < max(sides.reactants.get(name, 0), sides.products.get(name, 0))

    def factor(node: Expression) -> bool:
        return falling(node) or (node.op in SWINGING and node.names <= {*constants, TIME})

    def difference(node: Expression) -> bool:
        return factor(node) or (node.op == "-" and node.names <= constants)

    def stateless(node: Expression) -> bool:
        mixed = node.op in ("+", "-") or any(part.op in SWINGING for part in node.walk())
        return falling(node) or (mixed and node.names <= {*constants, TIME})

    def read(whole: Callable[[Expression], bool]) -> set[Pair]:
        try:
            pair = _signed(law, whole)
        except _Unsigned:
            return set()
        if pair[1] == ZERO:
            return {(law, ZERO)}
        return {pair} if _opposed(pair, sides, constants - sizes) else set()

    # A difference of parameters may be one rate constant, as 1 - p is, or two, as b - d is.
    # Failing both, whatever reads no count is one, as 1 - exp(-t) or -ln(p) is.
    readings = read(factor) | read(difference) or read(stateless)
    if len(readings) != 1:
        raise ModelError(
            "it is reversible, and its law is not plainly a forward rate minus a backward rate. "
            'Write it as two reactions, or mark it as one-way: reversible="false" in SBML, '
            "=> in Antimony"
        )
    return readings.pop()


def may_oppose(rate: Expression, own: Mapping[str, float], other: Mapping[str, float]) -> bool:
    """Whether a term of the rate that uses up ``own`` could be a rate of the other direction."""
    spent = {name for name, many in other.items() if many > own.get(name, 0)}
    return spent <= rate.names and not any(_vanishes(rate, n) for n in own.keys() - other.keys())


def _signed(node: Expression, whole: Callable[[Expression], bool]) -> Pair:
    """The terms that are added and those that are taken away, with no name negative."""
    op = node.op
    if node.number < 0:
        return ZERO, number(-node.number)
    square = op == "**" and node.args[1] == number(2)
    if not node.args or square or op in (*TRUTHS, "exp", "abs") or whole(node):
        return node, ZERO
    if op in SWINGING:
        raise _Unsigned
    operands = node.args[1:] if op == "if" else node.args[:1] if op == "**" else node.args
    parts = [_signed(arg, whole) for arg in operands]
    (a, b), (c, d) = parts[0], parts[-1]
    if op == "neg":
        return b, a
    if op == "-":
        return _sum(a, d), _sum(b, c)
    if b == d == ZERO:
        return node, ZERO
    if op == "+":
        return _sum(a, c), _sum(b, d)
    if op == "if":
        return apply(op, node.args[0], a, c), apply(op, node.args[0], b, d)
    if op in ("*", "/") and d == ZERO:
        return _scaled(op, a, c), _scaled(op, b, c)
    if op == "*" and b == ZERO:
        return _scaled(op, a, c), _scaled(op, a, d)
    raise _Unsigned


def _sum(a: Expression, b: Expression) -> Expression:
    return b if a == ZERO else a if b == ZERO else apply("+", a, b)


def _scaled(op: str, a: Expression, b: Expression) -> Expression:
    return ZERO if a == ZERO or (op == "*" and b == ZERO) else apply(op, a, b)


def _opposed(pair: Pair, sides: Sides, constants: set[str]) -> bool:
    """Whether each rate needs what its direction uses up, and nothing that only the other does."""
    driven = []
    both = (sides.reactants, sides.products)
    for rate, (own, other) in zip(pair, (both, both[::-1]), strict=True):
        needed = {name for name in {*own, *other} if _vanishes(rate, name)}
        spent = {name for name in sides.changed if own.get(name, 0) > other.get(name, 0)}
        if rate == ZERO or not spent <= needed <= own.keys():
            return False
        driven.append(bool(needed - other.keys()))
    # Without a species of its own on each side, only two rate constants show two reactions.
    first, second = (rate.names & constants for rate in pair)
    return all(driven) or bool(first and second and not first & second)


def _vanishes(node: Expression, name: str) -> bool:
    """Whether it is 0 when this variable is."""
    if node.op == "*":
        return any(_vanishes(arg, name) for arg in node.args)
    if node.op in ("+", "if"):
        return all(_vanishes(arg, name) for arg in node.args[-2:])
    if node.op in ("/", "**", "sqrt"):
        return _vanishes(node.args[0], name)
    return node == ZERO or node.name == name
