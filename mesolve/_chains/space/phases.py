"""Jumps of random size, as sequences of steps through vanishing states, which take no time.

A geometric size is a walk that stops at each count with a fixed chance, and a uniform size one
that counts down. Walks from different states merge, so these cost O(1) a state. Other draws list
their outcomes. Where those have no end, the tail is one more vanishing state, which a truncation
takes in or leaves out like any other.

Hidden columns follow the variables. The first is the phase, which is 0 in a tangible state.
"""

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from mesolve._models.draws import Draw, is_whole, plainly_whole, rounded
from mesolve._models.expression import ONE, ZERO, Expression, call, collected, named, number, terms
from mesolve._models.jumps import Jump, parts_of
from mesolve._models.process import Process

# The events' conditions that held before the jump; the counts left to a walk, or a tail's first.
PHASE, HELD, COUNT = "#phase", "#held", "#count"
DRAWN, SHARE = "#drawn", "#share"  # the outcome that is being listed; any number from 0 to 1
_FEW = 8  # equally likely sizes, which are quicker to list than to walk through
Values = dict[str, Expression]


@dataclass(frozen=True)
class Step:
    """With the chance ``share``, and for each outcome of the draw, go to the state ``after``."""

    jump: int
    after: Values  # the columns that change
    share: Expression = ONE
    valid: Expression = ONE
    draw: Draw | None = None
    least: Expression = ZERO  # the draw is known to be no less
    tail: Values | None = None  # where its unlisted outcomes go, which begin at DRAWN


class Phases:
    """The ``steps`` that each phase can take, and the ``rest`` of the jump that it stands in."""

    def __init__(self, process: Process) -> None:
        self._variables = process.variables
        stored = max((len(jump.draws) - 1 for jump in process.jumps), default=0)
        self._stored = [f"#{i}" for i in range(stored)]
        self.columns = (*process.variables, PHASE, HELD, COUNT, *self._stored)
        self.steps, self.rest = [list[Step]()], [Jump((0,) * len(process.variables), ONE, "")]
        for index, jump in enumerate(process.bound().jumps):
            self.steps[0] += self._steps(index, jump)
        self.tails = np.array([any(step.least != ZERO for step in own) for own in self.steps])

    def _phase(self, rest: Jump) -> Expression:
        self.steps.append([])
        self.rest.append(rest)
        return number(len(self.rest) - 1)

    def _steps(self, index: int, jump: Jump) -> list[Step]:
        """Those that make the fixed change and the first draw."""
        changes = dict(zip(self._variables, jump.change, strict=True))
        moved = {name: call("+", named(name), step) for name, step in changes.items() if step}
        if not jump.draws:
            return [Step(index, moved | self._resized(jump.sizes), valid=_whole(jump.sizes))]
        # Once the fixed change is made, expressions must still read the state before it.
        back = {name: call("-", named(name), step) for name, step in changes.items() if step}
        begun = replace(jump.bind(back), change=(0,) * len(changes))
        draw, (_, after) = jump.draws[0], self._divided(begun)
        onward = {PHASE: ZERO, COUNT: ZERO}
        if after.draws:
            onward[PHASE] = phase = self._phase(after)
            self.steps[int(phase.number)] = self._steps(index, after)
        sizes, _ = self._divided(jump)
        if sizes and (walk := self._walk(index, draw, sizes, begun, onward)):
            return [replace(step, after=moved | step.after) for step in walk]
        listed = self._listing(index, jump, onward)
        if draw.high is None:
            tail = {PHASE: self._phase(_beyond(begun)), COUNT: named(DRAWN)}
            again = replace(self._listing(index, begun, onward), least=named(COUNT), tail=tail)
            self.steps[-1], listed = [again], replace(listed, tail=moved | tail)
        return [replace(listed, after=moved | listed.after)]

    def _divided(self, jump: Jump) -> tuple[tuple[Expression, ...], Jump]:
        """The sizes that the first draw settles, and the jump that is then left.

        If later draws need its value or those variables, it settles none, and is stored instead.
        """
        draw, *later = jump.draws
        now, left = zip(*(_settled(size, draw, later) for size in jump.sizes), strict=True)
        rest = replace(jump, rate=ONE, sizes=left, draws=tuple(later))
        if rest.names.isdisjoint([draw.name, *self._resized(now), *self._stored]):
            return now, rest
        stored = {draw.name: named(self._stored[len(later) - 1])}
        return (), replace(rest, sizes=jump.sizes).bind(stored)

    def _resized(self, sizes: tuple[Expression, ...]) -> Values:
        pairs = zip(self._variables, sizes, strict=False)
        return {
            name: call("+", named(name), size if plainly_whole(size) else rounded(size))
            for name, size in pairs
            if size != ZERO
        }

    def _listing(self, index: int, jump: Jump, onward: Values) -> Step:
        draw, outcome = jump.draws[0], {jump.draws[0].name: named(DRAWN)}
        if not (sizes := tuple(size.bind(outcome) for size in self._divided(jump)[0])):
            after = {self._stored[len(jump.draws) - 2]: named(DRAWN)}
            return Step(index, after | onward, valid=draw.valid, draw=draw)
        after = self._resized(sizes) | dict.fromkeys(self._stored, ZERO) | onward
        return Step(index, after, valid=_all(draw.valid, _whole(sizes)), draw=draw)

    def _walk(
        self, index: int, draw: Draw, sizes: tuple[Expression, ...], begun: Jump, onward: Values
    ) -> list[Step]:
        """The steps into a walk along the line of the draw's outcomes, if there is one."""
        parts, moving = parts_of(sizes), self._resized(sizes).keys()
        stride = parts.pop(named(draw.name), np.zeros(1))
        if not stride.any() or np.any(stride % 1) or any(draw.name in p.names for p in parts):
            return []
        rest, strides = self._divided(begun)[1], dict(zip(self._variables, stride, strict=True))
        cleared = dict.fromkeys(self._stored, ZERO)

        def enter(k: Expression, share: Expression, hidden: Values) -> Step:
            first = tuple(size.bind({draw.name: k}) for size in sizes)
            after = self._resized(first) | cleared | hidden
            return Step(index, after, share, _all(draw.valid, _whole(first)))

        def walk(
            sign: int, length: Draw, stop: Expression, go: Expression, hidden: Values
        ) -> Values:
            ahead = (call("*", sign * step, named(length.name)) for step in stride)
            left = tuple(collected(call("+", a, b)) for a, b in zip(ahead, rest.sizes, strict=True))
            phase = self._phase(replace(rest, sizes=left, draws=(length, *rest.draws)))
            on = {
                name: call("+", named(name), sign * step) for name, step in strides.items() if step
            }
            self.steps[-1] = [Step(index, cleared | onward, stop), Step(index, on | hidden, go)]
            return {PHASE: phase}

        if draw.law == "geometric" and draw.names.isdisjoint(moving):
            if stride.min() < 0:  # which listing finds to be a fault
                return []
            (mean,) = (length := begun.draws[0]).args
            stop, go = (call("/", part, call("+", 1, mean)) for part in (ONE, mean))
            kept = {name: named(name) for name in self._stored if name in mean.names}
            return [enter(ZERO, ONE, walk(1, length, stop, go, {}) | kept)]
        if draw.law != "uniform":
            return []
        count = collected(call("+", call("-", *draw.args[::-1]), 1))
        if not count.names and not count.evaluate({}) > _FEW:
            return []
        left, (low, high) = call("-", named(COUNT), 1), map(rounded, draw.args)
        stop, go = (call("/", part, named(COUNT)) for part in (ONE, left))
        length = replace(draw, args=(ZERO, left))
        up, down = (walk(sign, length, stop, go, {COUNT: left}) for sign in (1, -1))
        pivot = int(np.flatnonzero(stride)[0])
        place = call("+", named(self._variables[pivot]), sizes[pivot])
        first, last = (collected(place.bind({draw.name: end})) for end in draw.args)
        count = rounded(count)
        if _stays(first, strides):
            pieces = [(high, count, down)]
        elif _stays(last, strides):
            pieces = [(low, count, up)]
        else:
            # Both ends move. Cut the line into blocks, at whose edges the walks can merge.
            halvings = call("//", call("log", call("+", count, 0.5)), np.log(2))
            block = call("**", 2, halvings) if count.names else count
            begin = call(
                "*", np.sign(stride[pivot]), call("//", rounded(first), abs(stride[pivot]))
            )
            head, foot = (
                call("%", call("neg", begin), block),
                call("%", call("+", begin, count), block),
            )
            body = call("-", call("-", count, head), foot)
            pieces = [(low, head, up), (call("+", low, head), body, up), (high, foot, down)]
        # A walk cannot tell where it came from, so its source checks both ends.
        ends = (self._resized(tuple(s.bind({draw.name: k}) for s in sizes)) for k in (low, high))
        inside = _all(*(call(">=", value, 0) for end in ends for value in end.values()))
        steps = (enter(k, call("/", n, count), way | {COUNT: n}) for k, n, way in pieces)
        return [replace(step, valid=_all(step.valid, inside)) for step in steps]


def _settled(size: Expression, draw: Draw, later: list[Draw]) -> tuple[Expression, Expression]:
    """The part of a size that is known after this draw, and the rest. A plain sum comes apart."""
    waiting = dict.fromkeys((d.name for d in later), 0.0)
    if size.names.isdisjoint(waiting):
        return size, ZERO
    parts, own = terms(size), {ONE, named(draw.name), *map(named, waiting)}
    plain = own >= parts.keys() and all(f > 0 and f % 1 == 0 for f in parts.values())
    if plain and draw.law != "uniform" and named(draw.name) in parts:
        now = collected(size.bind(waiting))
        return now, collected(call("-", size, now))
    return ZERO, size


def _stays(node: Expression, strides: dict[str, float]) -> bool:
    """Whether it is the same all along a line."""
    parts, moving = terms(node), [name for name, step in strides.items() if step]
    plain = all(part.name or part.names.isdisjoint(moving) for part in parts)
    return plain and not sum(factor * strides.get(part.name, 0) for part, factor in parts.items())


def _beyond(jump: Jump) -> Jump:
    """Given that the first draw is COUNT or more, its excess is no larger than a fresh draw."""
    draw, *later = jump.draws
    excess = replace(draw, args=(call("*", draw.args[0], named(SHARE)),))
    rest = replace(jump, draws=tuple(later))
    rest = rest.bind({draw.name: call("+", named(COUNT), named(draw.name))})
    return replace(rest, draws=(excess, *rest.draws))


def _whole(sizes: tuple[Expression, ...]) -> Expression:
    return _all(*(is_whole(size) for size in sizes if not plainly_whole(size)))


def _all(*conditions: Expression) -> Expression:
    return reduce(lambda a, b: call("and", a, b), conditions) if conditions else ONE
