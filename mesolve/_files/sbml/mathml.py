"""libsbml's trees of MathML, as expressions."""

import math
from collections.abc import Callable
from functools import cache, partial, reduce
from itertools import pairwise
from typing import Any

from mesolve._files.sbml.documents import libsbml
from mesolve._files.sbml.formulas import apply
from mesolve._models.expression import ONE, TIME, ZERO, Expression, named, number
from mesolve._support.errors import ModelError

Lookup = Callable[[str], Expression]
Expand = Callable[[str, list[Expression]], Expression]

_CONSTANTS = {
    "CONSTANT_E": number(math.e),
    "CONSTANT_PI": number(math.pi),
    "CONSTANT_TRUE": ONE,
    "CONSTANT_FALSE": ZERO,
    "NAME_AVOGADRO": number(6.02214179e23),  # the value that SBML fixes
    "NAME_TIME": named(TIME),
}
_RELATIONS = {"EQ": "==", "NEQ": "!=", "LT": "<", "LEQ": "<=", "GT": ">", "GEQ": ">="}


def convert(node: Any, lookup: Lookup, expand: Expand) -> Expression:
    """``lookup`` gives the meaning of an id, and ``expand`` that of a call of a user's function."""
    if node is None:
        raise ModelError("it has no formula")
    kind = _kinds().get(node.getType(), "")
    if node.isNumber():
        if kind == "REAL_E":  # libsbml's mantissa * 10^exponent can miss the nearest float
            mantissa, _, shift = repr(node.getMantissa()).partition("e")
            if math.isfinite(node.getMantissa()):
                return number(float(f"{mantissa}e{node.getExponent() + int(shift or 0)}"))
        return number(node.getValue())
    if kind == "NAME":
        return lookup(node.getName())
    if kind in _CONSTANTS:
        return _CONSTANTS[kind]
    args = [convert(node.getChild(i), lookup, expand) for i in range(node.getNumChildren())]
    if kind == "FUNCTION":
        return expand(node.getName(), args)
    name = kind.removeprefix("FUNCTION_").lower() or node.getName()
    if kind not in _MEANINGS:
        raise ModelError(f"it uses {name}, which has no exact form here")
    if not node.hasCorrectNumberArguments():
        raise ModelError(f"{name} cannot take {len(args)} arguments")
    return _MEANINGS[kind](*args)


@cache
def _kinds() -> dict[int, str]:
    return {code: name[4:] for name, code in vars(libsbml()).items() if name.startswith("AST_")}


def _fold(op: str, empty: float, *args: Expression) -> Expression:
    return reduce(partial(apply, op), args) if args else number(empty)


def _chain(op: str, *args: Expression) -> Expression:
    return _fold("and", 1, *(apply(op, a, b) for a, b in pairwise(args)))


def _piecewise(*args: Expression) -> Expression:
    """Values and their tests in turn, then perhaps a last value."""
    if not args:
        raise ModelError("a piecewise has no pieces")
    if len(args) == 1:
        return args[0]
    if len(args) == 2:  # where no piece holds the value is undefined, and 0 / 0 says so
        return apply("/", apply("if", args[1], args[0], 0), apply("if", args[1], 1, 0))
    return apply("if", args[1], args[0], _piecewise(*args[2:]))


def _root(*args: Expression) -> Expression:
    if len(args) == 1 or args[0] == number(2):
        return apply("sqrt", args[-1])
    return apply("**", args[1], apply("/", 1, args[0]))


def _log(*args: Expression) -> Expression:
    return apply("/", apply("log", args[-1]), apply("log", args[0] if len(args) == 2 else 10))


def _quotient(a: Expression, b: Expression) -> Expression:
    """Rounded towards 0."""
    size = apply("//", apply("abs", apply("/", a, b)), 1)
    return apply("*", apply("-", 1, apply("*", 2, apply("<", apply("*", a, b), 0))), size)


def _factorial(x: Expression) -> Expression:
    if x.op != "number" or x.number not in range(171):  # 171! is beyond the floats
        raise ModelError("it uses factorial, which is read only for a whole number up to 170")
    return number(math.factorial(int(x.number)))


def _hyperbolic(op: str, x: Expression) -> Expression:
    return apply("/", apply(op, apply("exp", x), apply("exp", apply("neg", x))), 2)


_MEANINGS: dict[str, Callable[..., Expression]] = {
    "PLUS": partial(_fold, "+", 0),
    "TIMES": partial(_fold, "*", 1),
    "MINUS": lambda *args: apply("-" if len(args) == 2 else "neg", *args),
    "DIVIDE": partial(apply, "/"),
    "POWER": partial(apply, "**"),
    "FUNCTION_POWER": partial(apply, "**"),
    "FUNCTION_ROOT": _root,
    "FUNCTION_LN": partial(apply, "log"),
    "FUNCTION_LOG": _log,
    **{f"FUNCTION_{op.upper()}": partial(apply, op) for op in ("abs", "exp", "sin", "cos")},
    "FUNCTION_TAN": lambda x: apply("/", apply("sin", x), apply("cos", x)),
    "FUNCTION_COT": lambda x: apply("/", apply("cos", x), apply("sin", x)),
    "FUNCTION_SEC": lambda x: apply("/", 1, apply("cos", x)),
    "FUNCTION_CSC": lambda x: apply("/", 1, apply("sin", x)),
    "FUNCTION_SINH": partial(_hyperbolic, "-"),
    "FUNCTION_COSH": partial(_hyperbolic, "+"),
    # Unlike sinh / cosh, this stays finite for a large argument.
    "FUNCTION_TANH": lambda x: apply(
        "-", 1, apply("/", 2, apply("+", apply("exp", apply("*", 2, x)), 1))
    ),
    "FUNCTION_FLOOR": lambda x: apply("//", x, 1),
    "FUNCTION_CEILING": lambda x: apply("neg", apply("//", apply("neg", x), 1)),
    "FUNCTION_QUOTIENT": _quotient,
    "FUNCTION_REM": lambda a, b: apply("-", a, apply("*", b, _quotient(a, b))),
    "FUNCTION_FACTORIAL": _factorial,
    "FUNCTION_MIN": partial(_fold, "min", math.nan),
    "FUNCTION_MAX": partial(_fold, "max", math.nan),
    "FUNCTION_PIECEWISE": _piecewise,
    "LOGICAL_AND": partial(_fold, "and", 1),
    "LOGICAL_OR": partial(_fold, "or", 0),
    "LOGICAL_NOT": partial(apply, "not"),
    "LOGICAL_XOR": lambda *args: _fold("!=", 0, *(apply("!=", x, 0) for x in args)),
    "LOGICAL_IMPLIES": lambda a, b: apply("or", apply("not", a), b),
    **{f"RELATIONAL_{name}": partial(_chain, op) for name, op in _RELATIONS.items()},
}
