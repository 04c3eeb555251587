"""What holds in every state that a process can reach before it stops.

A count is bounded by a barrier that no jump crosses, or by a weighted sum that no jump raises.
Sums of counts that the rates mention, such as x + y, are treated as counts of their own.
"""

import math
from dataclasses import dataclass
from fractions import Fraction
from itertools import chain, combinations, compress

import numpy as np
from scipy.optimize import linprog

from mesolve._models.expression import COMPARISONS, TIME, Expression, call, named
from mesolve._models.intervals import Box, certain, possible
from mesolve._models.jumps import Jump
from mesolve._models.process import Process
from mesolve._support.arrays import Bools, Floats, Ints

_NEARBY = 16  # values next to the start, all of which are tried as barriers
Affine = tuple[dict[str, float], float]


@dataclass(frozen=True)
class Invariants:
    """Live states have lower <= x <= upper and forms @ x <= limits. Only ``active`` jumps fire."""

    lower: Floats
    upper: Floats
    forms: Floats
    limits: Floats
    active: Bools

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.upper).all())

    def allow(self, states: Ints | Floats) -> Bools:
        inside = ((self.lower <= states) & (states <= self.upper)).all(axis=1)
        return np.asarray(inside & (states @ self.forms.T <= self.limits).all(axis=1))


def box_of(process: Process, low: Floats | Ints, high: Floats | Ints) -> Box:
    """Variables are along the last axis, and the time is any."""
    ranges = {name: (low[..., i], high[..., i]) for i, name in enumerate(process.variables)}
    return {**{n: (v, v) for n, v in process.parameters.items()}, TIME: (0, math.inf), **ranges}


def find_invariants(
    process: Process,
    starts: Ints,
    stop: Expression | None,
    anywhere: tuple[Floats, Floats] | None = None,
) -> Invariants:
    """For a process whose parameters are bound. It may also start ``anywhere`` in a box."""
    width = len(process.variables)
    if process.matrix is not None:
        top = np.array([process.matrix.shape[0] - 1.0])
        return Invariants(np.zeros(1), top, np.zeros((0, 1)), np.zeros(0), np.zeros(0, bool))
    sums = _Sums(process, stop)
    values = starts @ sums.forms.T
    first, last = values.min(axis=0).astype(float), values.max(axis=0).astype(float)
    if anywhere:
        ends = [np.where(sums.forms, end, 0.0) * sums.forms for end in anywhere]
        first = np.minimum(first, np.minimum(*ends).sum(axis=1))
        last = np.maximum(last, np.maximum(*ends).sum(axis=1))
    low, high, active = closure(process, first[:width], last[:width])
    moves = list(compress(process.moves, active))
    steps = np.vstack([np.zeros((0, width)), *(move.directions for move in moves)]) @ sums.forms.T
    floor = np.where((sums.forms < 0).any(axis=1), -np.inf, 0.0)
    low = np.where((steps < 0).any(axis=0), floor, first)
    high = np.where((steps > 0).any(axis=0), np.inf, last)
    for _ in range(2):  # one barrier can stop the jumps that would cross another
        before = low.copy(), high.copy()
        for i in range(len(low)):
            high[i] = sums.barrier(i, +1, last[i], low, high, active)
            low[i] = sums.barrier(i, -1, first[i], low, high, active)
        if np.array_equal(before, (low, high)):
            break
    rows = [*zip(sums.forms[width:], high[width:], strict=True)]
    rows += zip(-sums.forms[width:], -low[width:], strict=True)
    for i in _consuming(steps, np.isfinite(high))[:width].nonzero()[0].tolist():
        if found := _falling_sum(i, steps, first, last, low, high):
            weights, limit, high[i] = found
            rows.append((weights @ sums.forms, limit))
    rows = [row for row in rows if math.isfinite(row[1])]
    forms = np.array([form for form, _ in rows], float).reshape(-1, width)
    return Invariants(
        low[:width],
        high[:width],
        forms,
        np.array([c for _, c in rows]),
        active[: len(process.jumps)],
    )


def closure(process: Process, low: Floats, high: Floats) -> tuple[Floats, Floats, Bools]:
    """A box that holds all that a box leads to, and the moves that may be made. Many at once too."""
    while True:
        box, before = box_of(process, low, high), (low, high)
        active = [np.broadcast_to(possible(j.rate, box), low.shape[:-1]) for j in process.moves]
        for fires, move in zip(active, process.moves, strict=True):
            low = np.where(fires[..., None] & (move.directions < 0).any(axis=0), 0.0, low)
            high = np.where(fires[..., None] & (move.directions > 0).any(axis=0), np.inf, high)
        if np.array_equal(before, (low, high)):
            return low, high, np.array(active, bool)


def out_of_reach(process: Process, low: Floats, high: Floats, goal: Expression | None) -> Bools:
    """The boxes from which no state that meets the goal can be reached."""
    low, high, _ = closure(process, low, high)
    return np.broadcast_to(~possible(goal, box_of(process, low, high)), len(low))


def endless(process: Process, states: Ints, limited: Bools) -> str | None:
    """A variable that one jump, or two in turn, raises for ever from one of these states."""
    states, count = states[:: 1 + len(states) // 200], len(process.jumps)
    for move in process.moves if not process.events else ():
        rises = move.directions.max(axis=0) > 0
        if move.draws and move.directions.min() >= 0 and rises.any() and not rises[limited].any():
            box = box_of(process, states, np.where(rises, np.inf, states))
            after = move.reach(box_of(process, states, states), process.variables)
            sure = certain(move.rate, box) & ~possible(process.until, box)
            for name in compress(process.variables, rises):
                if np.any(sure & (after[name][1] == np.inf)):
                    return name
    for cycle in chain(combinations(range(count), 1), combinations(range(min(count, 12)), 2)):
        net = process.changes[list(cycle)].sum(axis=0)
        if process.events or any(process.jumps[j].sizes for j in cycle):
            continue
        if net.min() < 0 or not net.any() or net[limited].any():
            continue
        low, sure = states, np.ones(len(states), bool)
        for j in sorted(cycle, key=lambda j: -process.changes[j].min()):
            box = box_of(process, low, np.where(net > 0, np.inf, low))
            sure &= certain(process.jumps[j].rate, box) & ~possible(process.until, box)
            low = low + process.changes[j]
        if sure.any():
            return process.variables[np.argmax(net)]
    return None


class _Sums:
    """The variables and the sums that the model mentions, with its expressions in their terms."""

    def __init__(self, process: Process, stop: Expression | None) -> None:
        self._process, self._names = process, list(process.variables)
        self._rows = [tuple(row) for row in np.eye(len(self._names), dtype=int).tolist()]
        self._marks: dict[str, set[float]] = {}
        self._rates = [{jump.rate, self._rewritten(jump.rate)} for jump in process.moves]
        self._stops = {stop, self._rewritten(stop)} if stop else set()
        self.forms = np.array(self._rows, np.int64)

    def barrier(
        self, index: int, sign: int, start: float, low: Floats, high: Floats, active: Bools
    ) -> float:
        """The nearest value, upwards or downwards from the start, that no live state passes."""
        limit, name = high[index] if sign > 0 else low[index], self._names[index]
        marks = np.floor(list(self._marks.get(name, ())))[:, None] + np.arange(-2, 3)
        values = np.append(start + sign * np.arange(_NEARBY), marks)
        values = values[(sign * values >= sign * start) & (sign * values < sign * limit)]
        for j, move in compress(enumerate(self._process.moves), active):
            if not len(values) or not np.any(sign * move.directions @ self.forms[index] > 0):
                continue
            if move.sizes:
                values = values[self._keeps(move, j, index, sign, values, low, high)]
                continue
            change = self.forms @ move.change
            before = self._box(low, high, name, values, values + sign - change[index])
            after = self._box(
                low + change, high + change, name, values + sign, values + change[index]
            )
            held = np.zeros(len(values), bool)
            for rate in self._rates[j]:
                held |= ~possible(rate, before)
            for stop in self._stops:
                held |= certain(stop, after)
            values = values[held]
        return float(sign * (sign * values).min(initial=sign * limit))

    def _keeps(
        self, move: Jump, j: int, index: int, sign: int, values: Floats, low: Floats, high: Floats
    ) -> Bools:
        """Whether a jump whose size varies stays on this side of each value."""
        name, form = self._names[index], sign * self.forms[index]
        far = np.full(len(values), low[index] if sign > 0 else high[index])
        # It often keeps away only where it is not made, as a cut does from a length of 1.
        held = np.ones(len(values), bool)
        for ends in ((values, values), (values - sign, far)):
            box = self._box(low, high, name, *ends)
            within = move.most(form, box, self._process.variables) < sign * values + 0.5
            for rate in self._rates[j]:
                within = within | ~possible(rate, box)
            held &= within | (sign * ends[0] < sign * ends[1])
        steps = move.directions @ self.forms.T
        low, high = np.where(steps.min(0) < 0, -np.inf, low), np.where(steps.max(0) > 0, np.inf, high)
        low[: len(form)] = low[: len(form)].clip(0)
        beyond = self._box(low, high, name, values + sign, values + sign * np.inf)
        for stop in self._stops:
            held |= certain(stop, beyond)
        return held

    def _box(self, low: Floats, high: Floats, name: str, a: Floats, b: Floats) -> Box:
        box = dict(zip(self._names, zip(low, high, strict=True), strict=True))
        return {TIME: (0, math.inf), **box, name: (np.minimum(a, b), np.maximum(a, b))}

    def _rewritten(self, node: Expression) -> Expression:
        """Also note the values at which parts of it vanish or switch."""
        compares = node.op in COMPARISONS
        if not node.args or not (affine := _affine(call("-", *node.args) if compares else node)):
            return Expression(
                node.op, tuple(map(self._rewritten, node.args)), node.number, node.name
            )
        slopes = [affine[0].get(name, 0.0) for name in self._process.variables]
        if np.count_nonzero(slopes) == 1:
            name = self._names[np.flatnonzero(slopes)[0]]
            self._marks.setdefault(name, set()).add(-affine[1] / sum(slopes))
        if np.count_nonzero(slopes) < 2:
            return node
        # Only whole multiples are computed without rounding, in any order.
        unit = min(filter(None, slopes), key=abs)
        row = tuple(round(slope / unit) for slope in slopes)
        if not np.allclose(np.multiply(row, unit), slopes, rtol=1e-12, atol=0):
            return node
        row, unit = (row, unit) if row > (0,) * len(row) else (tuple(-a for a in row), -unit)
        name = f"sum {row}"
        self._marks.setdefault(name, set()).add(-affine[1] / unit)
        if not all(slope.is_integer() for slope in slopes):
            return Expression(node.op, tuple(map(self._rewritten, node.args)))
        if row not in self._rows:
            self._rows.append(row)
            self._names.append(name)
        value = call("+", call("*", unit, named(name)), affine[1])
        return call(node.op, value, 0) if compares else value


def _affine(node: Expression) -> Affine | None:
    """The slope by each variable and the constant, if the node is of that form."""
    if not node.names:
        return {}, float(node.evaluate({}))
    if node.op == "name":
        return None if node.name == TIME else ({node.name: 1.0}, 0.0)
    if node.op not in ("+", "-", "neg", "*", "/"):
        return None
    if not (first := _affine(node.args[0])) or not (second := _affine(node.args[-1])):
        return None
    if node.op in ("+", "-"):
        sign = 1 if node.op == "+" else -1
        slopes = {n: first[0].get(n, 0.0) + sign * second[0].get(n, 0.0) for n in node.names}
        return slopes, first[1] + sign * second[1]
    if node.op == "*" and not first[0]:
        first, second = second, first
    if node.op != "neg" and (second[0] or (node.op == "/" and not second[1])):
        return None
    factor = -1 if node.op == "neg" else second[1] if node.op == "*" else 1 / second[1]
    found = {name: slope * factor for name, slope in first[0].items()}, first[1] * factor
    return found if np.isfinite([*found[0].values(), found[1]]).all() else None


def _consuming(steps: Floats, bounded: Bools) -> Bools:
    """The unbounded counts that rise only by using up something that may be in limited supply."""
    free = np.zeros(len(bounded), bool)
    for _ in bounded:
        costless = ~(((steps < 0) & ~free) | ((steps > 0) & bounded)).any(axis=1)
        free |= (steps[costless] > 0).any(axis=0)
    return ~free & ~bounded


def _falling_sum(
    index: int, steps: Floats, first: Floats, last: Floats, low: Floats, high: Floats
) -> tuple[Floats, float, float] | None:
    """Whole weights whose sum no jump raises, its limit, and the bound that it puts on a count."""
    if last[index] == np.inf:
        return None
    gaps = np.concatenate([last - low, high - first])
    ranges = [(0.0, None if math.isfinite(gap) else 0.0) for gap in gaps]
    ranges[index], ranges[len(low) + index] = (1.0, 1.0), (0.0, 0.0)
    costs = np.where(np.isfinite(gaps), gaps + 1e-3, 0.0)
    found = linprog(costs, np.hstack([steps, -steps]), np.zeros(len(steps)), bounds=ranges)
    if not found.success:
        return None
    ratios = [Fraction(w).limit_denominator(10_000) for w in np.subtract(*found.x.reshape(2, -1))]
    whole = [int(ratio * math.lcm(*(r.denominator for r in ratios))) for ratio in ratios]
    if any(
        sum(w * Fraction(step) for w, step in zip(whole, row, strict=True)) > 0 for row in steps
    ):
        return None
    limit = sum(w * int(last[i] if w > 0 else first[i]) for i, w in enumerate(whole))
    rest = sum(
        w * int(low[i] if w > 0 else high[i]) for i, w in enumerate(whole) if w and i != index
    )
    if max(abs(limit), abs(rest)) >= 2**50:  # the sums could no longer be checked in floats
        return None
    return np.array(whole, float), float(limit), float((limit - rest) // whole[index])
