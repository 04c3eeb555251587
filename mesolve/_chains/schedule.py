"""Where rates that depend on time switch, or change quickly.

Stretches of time are halved until interval arithmetic shows that nothing happens inside them, so
no pulse is too short to be found.
"""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from mesolve._chains.intervals import Box, bounds
from mesolve._models.expression import COMPARISONS, TIME, Expression
from mesolve._support.arrays import Bools, Floats
from mesolve._support.errors import TooLargeError

_SWITCHES = (*COMPARISONS, "//", "%")
_BENDS = ("/", "**", "min", "max", "abs", "exp", "log", "sqrt", "sin", "cos")
_MOST = 1_000_000  # stretches, times states
_ZERO = Expression("number")


def switch_times(rates: list[Expression], begin: float, end: float) -> Floats:
    """The times, ends included, between which no step function of the time alone changes."""
    steps = [_step(n) for n in _nodes(rates, _SWITCHES) if n.names == {TIME}]
    return np.unique(np.concatenate([[begin, end], *(_switches(s, {}, begin, end) for s in steps)]))


def landmarks(
    rates: list[Expression], states: Mapping[str, Floats], begin: float, end: float
) -> Floats:
    """Times, ends included, between which no part of a rate switches or changes by much."""
    found = [np.array([begin, end])]
    for node in _nodes(rates, _SWITCHES + _BENDS):
        names = sorted(node.names - {TIME})
        rows = np.unique([states[name] for name in names], axis=-1)
        fixed = {name: (row, row) for name, row in zip(names, rows, strict=True)}
        if node.op in _SWITCHES:
            found.append(_switches(_step(node), fixed, begin, end))
        else:
            found.append(_bends(node, fixed, begin, end))
    return np.unique(np.concatenate(found))


def frozen(node: Expression, time: float) -> Expression:
    """The expression between the switches on either side of ``time``."""
    if TIME not in node.names:
        return node
    if node.op in _SWITCHES and node.names == {TIME}:
        value = Expression("number", number=float(_step(node).evaluate({TIME: time})))
        if node.op != "%":
            return value
        node = Expression("-", (node.args[0], Expression("*", (value, node.args[1]))))
    args = tuple(frozen(arg, time) for arg in node.args)
    if node.op in ("*", "and") and any(not a.names and a.evaluate({}) == 0 for a in args):
        return _ZERO
    return Expression(node.op, args, name=node.name)


def _nodes(rates: list[Expression], ops: tuple[str, ...]) -> Iterator[Expression]:
    nodes = (node for rate in rates for node in rate.walk())
    return iter(dict.fromkeys(n for n in nodes if n.op in ops and TIME in n.names))


def _step(node: Expression) -> Expression:
    """The step function whose steps are those of the node."""
    return Expression("//", node.args) if node.op == "%" else node


def _switches(step: Expression, fixed: Box, begin: float, end: float) -> Floats:
    def unsure(box: Box) -> Bools:
        return np.asarray(np.not_equal(*bounds(step, box)).any(axis=1))

    cuts = _halve(unsure, fixed, begin, end)
    values = {**{name: low for name, (low, _) in fixed.items()}, TIME: cuts[:, None]}
    levels = np.nan_to_num(step.evaluate(values))
    changed = (levels[1:] != levels[:-1]).any(axis=1)
    # A switch lies between neighbouring floats. The rounder of them is the one that was meant.
    pairs = cuts[:-1][changed], cuts[1:][changed]
    found = [min(pair, key=lambda t: len(repr(t))) for pair in zip(*pairs, strict=True)]
    return np.unique([begin, *found, end])


def _bends(node: Expression, fixed: Box, begin: float, end: float) -> Floats:
    largest = np.zeros(1)

    def unsure(box: Box) -> Bools:
        nonlocal largest
        for side in (0, 1):
            values = node.evaluate({name: ends[side] for name, ends in box.items()})
            largest = np.maximum(largest, np.abs(np.nan_to_num(values, posinf=0, neginf=0)).max(0))
        low, high = bounds(node, box)
        # Where it is not finite it is at fault, which the solver will say.
        return np.asarray(((high > low + largest / 2) & np.isfinite(values)).any(axis=1))

    return _halve(unsure, fixed, begin, end, finest=1e-12)


def _halve(
    unsure: Callable[[Box], Bools], fixed: Box, begin: float, end: float, finest: float = 0.0
) -> Floats:
    """Cut every stretch that is ``unsure`` in two, down to ``finest`` times its end."""
    low, high = np.array([begin]), np.array([end])
    cuts, count = [low, high], 0
    width = max((np.size(ends[0]) for ends in fixed.values()), default=1)
    while len(low):
        if len(low) * width > _MOST or (count := count + len(low)) > 30 * _MOST:
            raise TooLargeError(
                f"the rates switch or swing too often between t = {begin:g} and {end:g} to be "
                "followed; ask for a shorter time, or write their dependence on t more simply"
            )
        middle = np.where(low > 0, low + (high - low) / 2, high / 2**16)
        cut = unsure({**fixed, TIME: (low[:, None], high[:, None])})
        cut &= (
            (low < middle) & (middle < high) & (high - low > finest * np.maximum(high, end / 1e3))
        )
        cuts.append(middle[cut])
        low, high = np.append(low[cut], middle[cut]), np.append(middle[cut], high[cut])
    return np.unique(np.concatenate(cuts))
