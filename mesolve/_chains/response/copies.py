"""The forward equations of a derivative, as a jump process.

The derivative s of the distribution p obeys ds/dt = s Q + p dQ. Its gains and its losses are two
more copies of the chain, which p feeds. If all three also die at one constant rate, the whole is
again a jump process, so its truncation and its steps need nothing new.
"""

import math
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import numpy as np

from mesolve._chains.response.adjoint import KINK
from mesolve._chains.transient.separation import split
from mesolve._models.derivatives import NoDerivative, Term, plus, signed_parts, simplified, times
from mesolve._models.expression import TIME, ZERO, Expression, call, named, number, terms
from mesolve._models.intervals import bounds
from mesolve._models.jumps import Jump
from mesolve._models.process import Process
from mesolve._support.arrays import Floats, Ints

COPY = "#copy"
PLAIN, GAIN, LOSS, _DEAD, WAITED = range(5)
ROUNDING = 1e-14  # of the gains and of the losses, over a whole run


class Feed(NamedTuple):
    """A jump is made ``more`` often and ``less`` often, at two rates that are never negative."""

    jump: Jump
    more: Expression
    less: Expression
    total: Expression

    @staticmethod
    def of(term: Term) -> "Feed":
        more, less = signed_parts(term.weight)
        return Feed(term.jump, more, less, plus(more, less))


def level_feeds(slope: list[Term], first: float, last: float) -> list[Feed]:
    """Whose totals are constant between these times, if they can be, which is far quicker to step.

    A factor f of the time, of size up to F, is (F + f) / 2 less (F - f) / 2. Neither has a kink.
    """
    feeds, factors = list[Feed](), dict[tuple[Jump, Expression], Expression]()
    for term in slope:
        if not (products := split(term.weight)):
            feeds.append(Feed.of(term))
        for factor, part in products or ():
            if len(multiples := terms(part)) == 1:
                ((part, multiple),) = multiples.items()
                factor = times(number(multiple), factor)
            factors[term.jump, part] = plus(factors.get((term.jump, part), ZERO), factor)
    # Ever finer towards 0, where a factor like t log t has no value.
    cuts = np.union1d(
        np.linspace(first, last, 257)[1:], np.geomspace(first or last / 1e30, last, 257)
    )
    for (jump, part), factor in factors.items():
        size = 1.001 * float(np.abs(bounds(factor, {TIME: (cuts[:-1], cuts[1:])})).max())
        if not (factor.names and size < math.inf):
            feeds.append(Feed.of(Term(times(factor, part), jump)))
        elif size:
            up, down = (call("/", call(op, size, factor), 2) for op in "+-")
            own = Feed.of(Term(part, jump))
            more = plus(times(up, own.more), times(down, own.less))
            less = plus(times(down, own.more), times(up, own.less))
            feeds.append(Feed(jump, more, less, times(number(size), own.total)))
    return feeds


def safe_factor(
    process: Process, rates: list[Expression], states: Ints, first: float, last: float
) -> float:
    """At which the feeding stays below the dying, in and somewhat beyond these states."""
    total: Floats = np.zeros(2 * len(states))
    points = dict(zip(process.variables, np.vstack([states, 2 * states + 10]).T * 1.0, strict=True))
    likely = {name: x[: len(states) : 1 + len(states) // 2000] for name, x in points.items()}
    during = first + (last - first) * (np.arange(1, 50)[:, None] * math.pi % 1)
    if not all(np.isfinite(rate.evaluate({**likely, TIME: during})).all() for rate in rates):
        raise NoDerivative(KINK)
    box = {TIME: (first, last), **{name: (x, x) for name, x in points.items()}}
    for rate in rates:
        total += np.abs(np.broadcast_arrays(*bounds(rate, box), total)[:2]).max(axis=0)
    own, beyond = np.split(np.where(np.isfinite(total), total, 0.0), 2)
    largest = max(own.max(), min(beyond.max(), 30 * own.max())) or beyond.max() or 1.0
    return float(1 / (8 * (last - first) * largest))


def copies(
    process: Process, feeds: list[Feed], factor: float, dying: float, resting: Expression = ZERO
) -> Process:
    """With a variable for the copy. The plain one feeds the others at this ``factor``.

    Gains and losses that are ``resting`` first pass to the copy that is `WAITED` higher, which so
    holds their integral over the time.
    """
    stay, jumps = Jump((0,) * len(process.variables), ZERO, ""), []

    def add(jump: Jump, source: int, end: int, rate: Expression) -> None:
        if (rate := times(rate, call("==", named(COPY), source))) != ZERO:
            jumps.append(replace(jump.extended(end - source), rate=rate))

    for feed in feeds:
        for part, (to, away) in ((feed.more, (GAIN, LOSS)), (feed.less, (LOSS, GAIN))):
            add(feed.jump, PLAIN, to, times(number(factor), part))
            add(stay, PLAIN, away, times(number(factor), part))
    feeding = times(number(2 * factor), reduce(plus, (feed.total for feed in feeds), ZERO))
    add(stay, PLAIN, _DEAD, call("-", dying, feeding))
    for copy in (GAIN, LOSS):
        waiting = times(number(dying), resting)
        add(stay, copy, _DEAD, simplified(call("-", dying, waiting)))
        add(stay, copy, copy + WAITED, waiting)
        add(stay, copy + WAITED, _DEAD, waiting)
    copied = process.with_variable(COPY)
    until = call("or", process.until or ZERO, call("==", named(COPY), _DEAD))
    return replace(copied, jumps=(*copied.jumps, *jumps), until=until, returns=False)
