"""Derivatives by a parameter: of an expression, and of a process's generator.

The generator's is a signed sum of jumps. For a parameter in a rate that is plain. One in a draw
moves probability between the draw's outcomes, and that is a difference of two other draws.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from mesolve._models.draws import LARGEST
from mesolve._models.expression import COMPARISONS, ONE, TIME, ZERO, Expression, call, named, number
from mesolve._models.intervals import bounds
from mesolve._models.jumps import Jump
from mesolve._models.process import Process
from mesolve._support.arrays import Floats

_COMPARISON = "?"
_POINTS = 4000  # at which a rate is searched for zeros


class NoDerivative(Exception):
    """Its text says why, as the rest of a sentence that begins with the parameter's name."""


@dataclass(frozen=True)
class Term:
    """At the signed rate ``weight``, the process makes this ``jump``; whose own rate is unused."""

    weight: Expression
    jump: Jump


def generator_slope(process: Process, name: str, target: Expression | None = None) -> list[Term]:
    """The derivative of the generator, with numbers in place of all parameters."""
    values, terms = process.parameters, list[Term]()
    conditions = [c for c in (process.until, target, *(e.condition for e in process.events)) if c]
    if any(name in condition.names for condition in conditions):
        raise NoDerivative("is in a threshold")
    counts = [value for event in process.events for _, value in event.values]
    for jump in process.jumps:
        counts += [
            *jump.sizes,
            *(d.high for d in jump.draws if d.high),
            *(d.low for d in jump.draws),
        ]
    if name in ZERO.names.union(*(c.names for c in counts), *(j.counted for j in process.jumps)):
        raise NoDerivative("sets a count, which is a whole number")
    for jump in process.jumps:
        bound = jump.bind(values)
        terms.append(Term(slope(jump.rate, name, values), bound))
        for draw, own in zip(jump.draws, bound.draws, strict=True):
            weight = times(bound.rate, slope(draw.args[-1], name, values))
            if weight != ZERO:
                weight = times(weight, own.args[0]) if own.law == "binomial" else weight
                for sign, extra in ((ONE, 1), (number(-1), 0)):
                    terms += _averaged(times(sign, weight), _biased(bound, own.name, extra))
    return [term for term in terms if term.weight != ZERO]


def idle(process: Process, name: str) -> bool:
    """Whether a change of the parameter may start jumps that are not made at its present value."""
    values, terms = process.parameters, generator_slope(process, name)
    if not values[name] or any(simplified(term.jump.rate) == ZERO for term in terms):
        return True
    for rate in (_unbound(jump.rate) for jump in process.jumps if name in jump.rate.names):
        points = _telling_points(rate.bind(values))
        own, near = (rate.evaluate({**v, **points}) for v in (values, nearby(values, name)))
        if np.any((own == 0) & (np.abs(near) > 0)):
            return True
    return False


def _unbound(node: Expression) -> Expression:
    """With a name for each comparison, since points can miss the places where one holds."""
    if node.op in COMPARISONS:
        return named(f"{_COMPARISON}{node!r}")
    return replace(node, args=tuple(map(_unbound, node.args)))


def _telling_points(node: Expression) -> dict[str, Floats]:
    """Times of every size, and counts that are near 0 or near a number in the node."""
    numbers = [0.0, 2.0, *(abs(part.number) for part in node.walk() if part.op == "number")]
    counts = np.unique(np.add.outer(np.floor(numbers), [-1, 0, 1]).clip(0, LARGEST))
    times, random = np.pi * 2.0 ** np.arange(-60, 60), np.random.default_rng(0)
    values = {n: [0.0, 1.0] if n[0] == _COMPARISON else counts for n in sorted(node.names)}
    return {n: random.choice(own, _POINTS) for n, own in (values | {TIME: times}).items()}


def nearby(values: Mapping[str, float], name: str) -> dict[str, float]:
    """With that parameter a little larger, and in no simple ratio with what it was."""
    unit = abs(values[name]) or min(filter(None, map(abs, values.values())), default=1.0)
    return {**values, name: values[name] + unit * np.pi / 3000}


def neighbours(values: Mapping[str, float], name: str) -> list[dict[str, float]]:
    """`nearby`, and the same on the other side. A parameter of 0 can only rise."""
    above = nearby(values, name)
    return [above, {**values, name: 2 * values[name] - above[name]}][: 1 + bool(values[name])]


def _biased(jump: Jump, name: str, extra: int) -> Jump:
    """With ``extra`` = 1, a draw is weighted by its own value.

    The derivative of its distribution by its mean is that, less the same with ``extra`` = 0.
    """
    place = [draw.name for draw in jump.draws].index(name)
    draw, value, made = jump.draws[place], named(name), [jump.draws[place]]
    if draw.law == "geometric":
        made.append(replace(draw, name=f"{name}#{len(jump.draws)}"))
        value = call("+", value, named(made[1].name))
    elif draw.law == "binomial":
        made = [replace(draw, args=(call("max", call("-", draw.args[0], 1), 0), draw.args[1]))]
    later = replace(jump, draws=jump.draws[place + 1 :])
    later = later.bind({name: call("+", value, 1) if extra else value})
    return replace(later, draws=(*jump.draws[:place], *made, *later.draws))


def _averaged(weight: Expression, jump: Jump) -> Iterator[Term]:
    """Terms whose weights read only the state, for a weight that is linear in the draws."""
    if weight == ZERO:
        return
    draw = next((draw for draw in jump.draws[::-1] if draw.name in weight.names), None)
    if draw is None:
        yield Term(weight, jump)
        return
    factor = slope(weight, draw.name, {})
    if draw.name in factor.names or draw.law == "uniform":
        raise NoDerivative("is in a draw that depends on another, in a way that cannot be followed")
    yield from _averaged(simplified(weight.bind({draw.name: 0})), jump)
    yield from _averaged(times(factor, draw.mean), _biased(jump, draw.name, 1))


def slope(node: Expression, name: str, values: Mapping[str, float]) -> Expression:
    """The derivative, with ``values`` in place of their names. It is infinite at a kink."""
    if name not in node.names:
        return ZERO
    if not node.args:
        return ONE
    a, b = (simplified(arg.bind(values)) for arg in (node.args[0], node.args[-1]))
    da, db = (slope(arg, name, values) for arg in (node.args[0], node.args[-1]))
    match node.op:
        case "+":
            return plus(da, db)
        case "-":
            return plus(da, _minus(db))
        case "neg":
            return _minus(da)
        case "*":
            return plus(times(da, b), times(a, db))
        case "/":
            found = plus(_over(da, b), _minus(times(_over(a, b), _over(db, b))))
            return _unless_infinite(b, found)
        case "**" | "sqrt":
            b, db = (number(0.5), ZERO) if node.op == "sqrt" else (b, db)
            return plus(_power(a, b, da, db), _cusp(node.args[0], b, da, name, values))
        case "exp":
            return _unless_infinite(a, times(da, simplified(call("exp", a))))
        case "log":
            return _over(da, a)
        case "sin":
            return times(da, simplified(call("cos", a)))
        case "cos":
            return _minus(times(da, simplified(call("sin", a))))
        case "abs":
            return _chosen(">", a, _minus(a), da, _minus(da))
        case "min" | "max":
            return _chosen("<" if node.op == "min" else ">", a, b, da, db)
    raise NoDerivative("is in a threshold")


def _power(a: Expression, b: Expression, da: Expression, db: Expression) -> Expression:
    """A base of 0 that stays 0, like a count in a Hill function, changes nothing."""
    zero = simplified(call("==", a, 0)) if TIME not in a.names else ZERO
    base = plus(a, times(zero, simplified(call("==", da, 0))))
    by_base = times(times(b, da), simplified(call("**", base, call("-", b, 1))))
    log = simplified(call("log", plus(a, zero)))
    return plus(by_base, times(db, times(simplified(call("**", a, b)), log)))


def _cusp(
    base: Expression, b: Expression, da: Expression, name: str, values: Mapping[str, float]
) -> Expression:
    """Infinite where a base only touches 0, and its root rises from there as sqrt(k * k) does.

    The root's slope is 0 only if a shorter chord is flatter than a longer one.
    """
    touches = name in base.names and name in values and (da == ZERO or TIME not in base.names)
    if not touches or (not b.names and b.number >= 1):
        return ZERO

    def chord(share: float) -> Expression:
        step = share * (abs(values[name]) or 1.0)
        moved = base.bind({**values, name: values[name] + step})
        return call("/", call("**", moved, b), abs(step))

    steep = (call(">", chord(s / 2**20), call("*", 0.9, chord(s / 2**16))) for s in (1, -1))
    flat = call("and", call("==", base.bind(values), 0), call("==", da, 0))
    return _infinite(call("and", flat, call("or", *steep)))


def _infinite(condition: Expression) -> Expression:
    """Where it holds, and 0 elsewhere."""
    holds = simplified(condition)
    return _over(holds, plus(ONE, _minus(holds)))


def _chosen(op: str, a: Expression, b: Expression, da: Expression, db: Expression) -> Expression:
    first, second = (simplified(call(*test)) for test in ((op + "=", a, b), (op, b, a)))
    found = plus(times(first, da), times(second, db))
    steps = (n for n in (*a.walk(), *b.walk()) if n.op in (*COMPARISONS, "//", "min", "max"))
    if a != b and TIME in a.names | b.names and not any(TIME in step.names for step in steps):
        return found  # a tie lasts for no time
    return plus(found, _infinite(call("and", call("==", a, b), call("!=", da, db))))


def _unless_infinite(inner: Expression, found: Expression) -> Expression:
    """What is computed from infinity, like 1 / (1 + K / x) at x = 0, does not change."""
    box = dict.fromkeys(inner.names, (0, LARGEST))
    if found == ZERO or TIME in inner.names or np.isfinite(bounds(inner, box)).all():
        return found
    finite = call("<", call("abs", inner), np.inf)  # NaN to the power 0 is 1
    return call("-", call("**", found, finite), call("not", finite))


def simplified(node: Expression) -> Expression:
    """With constant parts worked out, and without products by 0."""
    if not node.names:
        return number(float(node.evaluate({})))
    if node.op == "*":
        return times(*map(simplified, node.args))
    return replace(node, args=tuple(map(simplified, node.args)))


def times(a: Expression, b: Expression) -> Expression:
    return ZERO if ZERO in (a, b) else a if b == ONE else b if a == ONE else _folded("*", a, b)


def plus(a: Expression, b: Expression) -> Expression:
    return a if b == ZERO else b if a == ZERO else _folded("+", a, b)


def _minus(a: Expression) -> Expression:
    return times(number(-1), a)


def _over(a: Expression, b: Expression) -> Expression:
    return a if a == ZERO or b == ONE else _folded("/", a, b)


def _folded(op: str, a: Expression, b: Expression) -> Expression:
    node = call(op, a, b)
    return node if node.names else number(float(node.evaluate({})))


def signed_parts(node: Expression) -> tuple[Expression, Expression]:
    """max(node, 0) and max(-node, 0). A product stays a sum of products, which is quick in time."""
    low, high = bounds(node, dict.fromkeys(node.names, (0, np.inf)))
    if low >= 0 or high <= 0:
        return (node, ZERO) if low >= 0 else (ZERO, _minus(node))
    if node.op == "*" and TIME in node.names:
        (a, not_a), (b, not_b) = map(signed_parts, node.args)
        return plus(times(a, b), times(not_a, not_b)), plus(times(a, not_b), times(not_a, b))
    return call("max", node, 0), call("max", _minus(node), 0)
