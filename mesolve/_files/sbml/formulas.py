"""Expressions of bounded size, with the further operation "if", and their text."""

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from itertools import islice

from mesolve._models.expression import COMPARISONS, FUNCTIONS, ONE, TIME, ZERO, Expression, call
from mesolve._models.parser import MAX_LENGTH, parse
from mesolve._support.errors import ModelError

# Each symbol takes a character or more, so the text of a larger tree could not be parsed.
MAX_SYMBOLS = MAX_LENGTH // 2
TRUTHS = (*COMPARISONS, "and", "or", "not")
_BINDING = {"or": 1, "and": 2, "not": 3, "+": 5, "-": 5, "*": 6, "/": 6, "//": 6, "neg": 7, "**": 8}
_BINDING |= dict.fromkeys(COMPARISONS, 4)
_TIGHTEST = 9
_ROUNDING = 4e-15  # relatively: what is this near a threshold is meant to be on it


class Refusal(ModelError):
    """An error that already names the part of the file to blame."""


@contextmanager
def blame(part: str) -> Iterator[None]:
    """Put the name of the innermost part before any error."""
    try:
        yield
    except Refusal:
        raise
    except ModelError as error:
        raise Refusal(f"{part}: {error}") from None
    except RecursionError:
        raise Refusal(f"{part}: it is nested too deeply") from None


def apply(op: str, *args: Expression | float) -> Expression:
    """An operation, less factors of 1. ``apply("if", test, a, b)`` is a or else b."""
    node = call(op, *args)
    if op in ("*", "/") and node.args[1] == ONE:
        return node.args[0]
    if op == "*" and node.args[0] == ONE:
        return node.args[1]
    # Subtrees are shared, so a few definitions can stand for a vast formula.
    if next(islice(node.walk(), MAX_SYMBOLS, None), None):
        raise ModelError(f"written out, it has more than {MAX_SYMBOLS} symbols")
    return node


def substitute(node: Expression, values: Mapping[str, Expression]) -> Expression:
    if node.names.isdisjoint(values):
        return node
    if node.name:
        return values[node.name]
    return apply(node.op, *(substitute(arg, values) for arg in node.args))


def value(node: Expression, values: Mapping[str, float]) -> float:
    return float(_plain(node).evaluate(values))


def text(node: Expression) -> str:
    """In the language of `Model`, whose limits are checked here, where the part is known."""
    written = _written(_plain(node), 0)
    parse(written, node.names, "its formula")
    return written


def _plain(node: Expression, used: Expression | None = None) -> Expression:
    """Without "if", and finite wherever the condition ``used`` fails.

    A choice is the sum of its branches times 0 or 1. As 0 * inf is NaN, an operation that can
    fail is given the harmless argument 1 wherever its branch is not the one taken.
    """
    if not node.args:
        return node
    if node.op == "if":
        test = _plain(node.args[0])
        test = test if test.op in TRUTHS else apply("!=", test, 0)
        terms = [
            apply("*", taken, _plain(branch, apply("and", used, taken) if used else taken))
            for taken, branch in zip((test, apply("not", test)), node.args[1:], strict=True)
            if branch != ZERO
        ]
        return apply("+", *terms) if len(terms) == 2 else next(iter(terms), ZERO)
    args = [_plain(arg, None if node.op in TRUTHS else used) for arg in node.args]
    if used and (place := _risk(node)) is not None:
        args[place] = apply("+", apply("*", used, args[place]), apply("not", used))
    if node.op in (*COMPARISONS, "//") and TIME not in node.names and not all(map(_exact, args)):
        return _forgiving(node.op, *args)
    return apply(node.op, *args)


def _exact(node: Expression) -> bool:
    """Whether rounding cannot make it miss a whole number."""
    whole = [arg.op == "number" and arg.number.is_integer() for arg in node.args]
    if node.op in ("+", "-", "neg", "abs", "min", "max") or (node.op == "*" and any(whole)):
        return all(map(_exact, node.args))
    if node.op == "/" and whole[1]:
        return _exact(node.args[0]) and all(part.op != "/" for part in node.args[0].walk())
    return not node.args or node.op in (*TRUTHS, "//")


def _forgiving(op: str, a: Expression, b: Expression) -> Expression:
    """A comparison or a floor that rounding does not decide: 33 / 1.1 is 29.999999999999996."""
    if op == "//":  # by 1
        return apply(op, apply("+", a, apply("*", _ROUNDING, apply("abs", a))), b)
    if ZERO in (a, b):
        return apply(op, a, b)
    gap, slack = apply("-", a, b), apply("*", _ROUNDING, apply("abs", b if a.names else a))
    if op in ("==", "!="):
        return apply("<=" if op == "==" else ">", apply("abs", gap), slack)
    sign = 1 if op in (">", "<=") else -1
    if b.op == "number":
        return apply(op, a, b.number + sign * _ROUNDING * abs(b.number))
    return apply(op, gap, slack if sign > 0 else apply("neg", slack))


def _risk(node: Expression) -> int | None:
    """Which argument can make the result infinite or NaN."""
    last = node.args[-1]
    if node.op in ("/", "//"):
        return None if last.number else 1
    if node.op == "**":
        return None if last.number > 0 and last.number.is_integer() else 0
    return 0 if node.op in ("exp", "log", "sqrt") else None


def _written(node: Expression, least: int) -> str:
    """In brackets, unless it binds at least this tightly."""
    op, binding = node.op, _BINDING.get(node.op, _TIGHTEST)
    if op == "name":
        return node.name
    if op == "number":
        if not math.isfinite(node.number):
            raise ModelError(f"it uses the number {node.number}, which is not finite")
        written = repr(node.number).removesuffix(".0")
        binding = _BINDING["neg"] if written.startswith("-") else _TIGHTEST
    elif op in FUNCTIONS:
        written = f"{op}({', '.join(_written(arg, 0) for arg in node.args)})"
    elif len(node.args) == 1:
        written = ("-" if op == "neg" else "not ") + _written(node.args[0], _TIGHTEST)
    else:
        left = _written(node.args[0], binding + (op == "**" or op in COMPARISONS))
        written = f"{left} {op} {_written(node.args[1], binding + 1)}"
    return written if binding >= least else f"({written})"
