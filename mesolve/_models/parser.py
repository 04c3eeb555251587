"""Text to `Expression`, by precedence climbing. Users' text never reaches Python's compiler."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache, reduce

import numpy as np

from mesolve._models.draws import ARGUMENTS, Draw
from mesolve._models.expression import COMPARISONS, FUNCTIONS, Expression
from mesolve._support.checks import finite, known
from mesolve._support.errors import ModelError

MAX_LENGTH = 2000  # characters
MAX_DEPTH = 60
MAX_EXPONENT = 100
KEYWORDS = ("and", "or", "not")

_NAME = r"[^\W\d]\w*"
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"
_TOKEN = re.compile(rf"{_NUMBER}|{_NAME}|\*\*|//|[<>=!]=|\S")
_NOT, _COMPARE, _SIGN = 3, 4, 7
_PRECEDENCE = {"or": 1, "and": 2, "+": 5, "-": 5, "*": 6, "/": 6, "//": 6, "%": 6, "**": 8}
_PRECEDENCE |= dict.fromkeys(COMPARISONS, _COMPARE)


def is_name(text: object) -> bool:
    return isinstance(text, str) and bool(re.fullmatch(_NAME, text)) and text not in KEYWORDS


def parse(source: object, names: Iterable[str], what: str) -> Expression:
    """Read a number or text that may use ``names``; ``what`` names it in messages."""
    if not isinstance(source, str):
        return Expression("number", number=finite(what, source))
    where = f"{what} {source[:80]!r}"
    try:
        expression = _parse(source)
    except ModelError as error:
        raise ModelError(f"cannot read {where}: {error}") from None
    choices = list(names)
    for name in sorted(expression.names - set(choices)):
        twins = [c for c in choices if _looks(c) == _looks(name)]
        if twins:
            raise ModelError(f"{name!a} in {where} only looks like {twins[0]!a}; use one of them")
        known("name", name, choices, where)
    return expression


def parse_draw(name: str, source: object, names: Iterable[str], what: str) -> Draw:
    """Read text such as "geometric(size)". The laws' names stay free for other uses."""
    found = (
        re.fullmatch(rf"\s*({_NAME})\s*\((.*)\)\s*", source, re.S)
        if isinstance(source, str)
        else None
    )
    if not found:
        raise ModelError(f"{what} must be a draw such as 'geometric(size)', not {source!r:.80}")
    law, args, depth = found[1], [""], 0
    known("distribution", law, ARGUMENTS, what)
    for character in found[2][: 2 * MAX_LENGTH + 2]:
        depth += (character == "(") - (character == ")")
        if character == "," and not depth:
            args.append("")
        else:
            args[-1] += character
    if len(args) != len(ARGUMENTS[law]):
        raise ModelError(f"{what} must be {law}({', '.join(ARGUMENTS[law])}), not {source!r:.80}")
    return Draw(name, law, tuple(parse(arg, names, what) for arg in args))


def _looks(name: str) -> str:
    """Equal for look-alikes such as the micro sign and the Greek mu."""
    return unicodedata.normalize("NFKC", name)


@lru_cache(maxsize=1024)
def _parse(text: str) -> Expression:
    if len(text) > MAX_LENGTH:
        raise ModelError(f"it has {len(text)} characters, and the limit is {MAX_LENGTH}")
    tokens = ["**" if token == "^" else token for token in _TOKEN.findall(text)]
    pending = ["", *reversed(tokens)]
    expression = _expression(pending, 0, 0)
    _expect(pending, "")
    return expression


def _expect(pending: list[str], wanted: str) -> None:
    if pending[-1] != wanted:
        raise _unexpected(pending[-1])
    pending.pop()


def _unexpected(token: str) -> ModelError:
    hints = {"=": "; compare with ==", "&": "; write 'and'", "|": "; write 'or'"}
    return ModelError(
        f"unexpected {token!r}{hints.get(token, '')}" if token else "it ends too soon"
    )


def _expression(pending: list[str], above: int, depth: int) -> Expression:
    """Read operators that bind tighter than ``above``; ``pending`` is the tokens, last first."""
    _check_depth(depth)
    left = _operand(pending, depth + 1)
    compared = None  # the b of "a < b", which "a < b < c" needs again
    while (precedence := _PRECEDENCE.get(pending[-1], 0)) > above:
        op = pending.pop()
        right = _expression(pending, _SIGN if op == "**" else precedence, depth + 1)
        if op in COMPARISONS and compared is not None:
            left = _node("and", left, _node(op, compared, right))
        else:
            left = _node(op, left, right)
        compared = right if op in COMPARISONS else None
    return left


def _operand(pending: list[str], depth: int) -> Expression:
    token = pending.pop()
    if token == "(":
        inner = _expression(pending, 0, depth)
        _expect(pending, ")")
        return inner
    if token in ("+", "-"):
        inner = _expression(pending, _SIGN, depth)
        return _node("neg", inner) if token == "-" else inner
    if token == "not":
        return _node("not", _expression(pending, _NOT, depth))
    if re.fullmatch(_NUMBER, token):
        return Expression("number", number=finite(token, float(token)))
    if not is_name(token):
        raise _unexpected(token)
    return _call(token, pending, depth) if pending[-1] == "(" else Expression("name", name=token)


def _call(function: str, pending: list[str], depth: int) -> Expression:
    known("function", function, FUNCTIONS)
    args: list[Expression] = []
    while pending[-1] == ("," if args else "("):
        pending.pop()
        args.append(_expression(pending, 0, depth))
    _expect(pending, ")")
    several = function in ("min", "max")
    if several != (len(args) > 1):
        raise ModelError(
            f"{function} takes {'two or more arguments' if several else 'one argument'}"
        )
    return reduce(lambda a, b: _node(function, a, b), args) if several else _node(function, *args)


def _node(op: str, *args: Expression) -> Expression:
    node = Expression(op, args)
    _check_depth(_height(node))
    # Chained comparisons share a subtree, so nesting them doubles the size at each level.
    if sum(1 for _ in node.walk()) > MAX_LENGTH:
        raise ModelError(f"it has more than {MAX_LENGTH} operations")
    if op == "**" and not args[1].names and abs(power := args[1].evaluate({})) > MAX_EXPONENT:
        raise ModelError(f"the exponent {power:g} is beyond the limit of {MAX_EXPONENT}")
    if not node.names and not np.isfinite(value := node.evaluate({})):
        raise ModelError(f"a constant part of it is {value}")
    return node


def _height(node: Expression) -> int:
    return 1 + max(map(_height, node.args), default=0)


def _check_depth(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise ModelError(f"it is nested more than {MAX_DEPTH} deep")
