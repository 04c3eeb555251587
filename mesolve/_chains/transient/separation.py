"""Rates as sums of products of a function of the time and one of the state."""

from functools import lru_cache

from mesolve._models.expression import ONE, TIME, Expression, call

Term = tuple[Expression, Expression]  # a function of the time, and one of the state
_TERMS = 8  # in one rate; more are not worth splitting


def ever(node: Expression) -> Expression:
    """Zero only in states where the node is zero at all times."""
    if TIME not in node.names:
        return node
    if node.op in ("/", "neg", "abs", "sqrt"):
        return ever(node.args[0])
    joins = {"*": "and", "and": "and", "+": "or", "-": "or", "or": "or", "min": "or", "max": "or"}
    return call(joins[node.op], *map(ever, node.args)) if node.op in joins else ONE


@lru_cache(maxsize=1024)
def split(node: Expression) -> tuple[Term, ...] | None:
    """The node as a sum of products, if it is one."""
    if TIME not in node.names or node.names == {TIME}:
        return ((node, ONE),) if TIME in node.names else ((ONE, node),)
    if node.op not in ("+", "-", "neg", "*", "/"):
        return None
    if not (first := split(node.args[0])) or not (second := split(node.args[-1])):
        return None
    if node.op in ("+", "-", "neg"):
        signed = second if node.op == "+" else tuple((f, call("neg", g)) for f, g in second)
        return signed if node.op == "neg" else first + signed
    if len(first) * len(second) > _TERMS or (node.op == "/" and len(second) > 1):
        return None

    def joined(a: Expression, b: Expression) -> Expression:
        return a if b == ONE else b if a == ONE and node.op == "*" else call(node.op, a, b)

    return tuple((joined(f, h), joined(g, k)) for f, g in first for h, k in second)
