"""Whether what the rates and events did lately is a guide to what they will do.

Nothing is sampled. The near past and future are integrated between the cuts of the schedule, and
all later times are covered by interval bounds, so no pulse is too narrow or too late to be seen.
"""

import math
from dataclasses import replace
from functools import cached_property, reduce

import numpy as np
from numpy.polynomial import legendre

from mesolve._chains.transient.schedule import event_times, smooth_pieces, switch_times
from mesolve._chains.transient.separation import split
from mesolve._models.derivatives import simplified, times
from mesolve._models.expression import TIME, Expression, call, number
from mesolve._models.intervals import bounds
from mesolve._models.process import FASTEST, Event, Process
from mesolve._support.arrays import Floats, Ints
from mesolve._support.errors import AccuracyError, TooLargeError

_LIKE = 10.0  # the factor within which two sizes count as alike
_AHEAD = 8  # times the time so far, up to which a rate is integrated
_FAR = 16  # doublings of the time, in which a tenth of the slowest dwindling leaves none in floats
_PARTS = 8  # of each doubling of the time, so that bounds are not much too wide
_LIKELIEST = 20  # states that stand for all, if a rate is no sum of products
_POINTS, _WEIGHTS = legendre.leggauss(4)


class Prospect:
    """At this ``time``, for survivors in these states; ``others`` are never negative."""

    def __init__(
        self, process: Process, states: Ints, weights: Floats, time: float, *others: Expression
    ) -> None:
        def drives(nodes: list[Expression]) -> list[_Drive]:
            means = (_mean(node, process, states, weights) for node in nodes if TIME in node.names)
            return [_Drive(mean, time) for mean in dict.fromkeys(means) if mean.names]

        self._own = drives([jump.rate for jump in process.jumps])
        self._own += [_Drive(event, time) for event in process.events if event.timed]
        self._others = drives(list(others))

    def lasting(self, halfway: float, alive: float) -> bool:
        """Whether the survivors will go on dwindling, as they did from ``halfway`` until now."""
        return alive <= halfway / 2 and all(drive.lasting for drive in self._own)

    @property
    def gradual(self) -> bool:
        """Whether nothing will rise or fall abruptly."""
        return not any(drive.surges or drive.drops for drive in self._own)

    @property
    def lull(self) -> bool:
        """Whether more is to come than the latter half of the time so far has shown."""
        return any(drive.surges or drive.resumes for drive in self._own + self._others)


class _Drive:
    """A function of the time alone, or an event on the time."""

    def __init__(self, source: Expression | Event, time: float) -> None:
        self._source, self._time = source, time

    @property
    def lasting(self) -> bool:
        """It keeps up what it did lately; or it did nothing, and is not about to."""
        if self._peaks[1:_FAR].min() < self._peaks[1] / _LIKE:
            return False
        try:
            lately, *ahead = self.doses(np.arange(1, 2 * _AHEAD + 1) / 2)
        except (TooLargeError, AccuracyError):  # the run itself may be over before that
            return False
        # In twos, since a period need not divide the time.
        least = np.add(ahead[::2], ahead[1::2]).min()
        return bool(least >= 2 * lately / _LIKE and (lately or not any(ahead)))

    @property
    def surges(self) -> bool:
        peaks = self._peaks
        if peaks[0] and peaks[-1] > FASTEST:  # it grows for ever, and there is no waiting for that
            return False
        return bool(np.any(peaks[1:] / _LIKE > peaks[:-1]))

    @property
    def drops(self) -> bool:
        return bool(np.any(self._peaks[1:] < self._peaks[:-1] / _LIKE))

    @property
    def resumes(self) -> bool:
        """It lately did much less than before, and some later doubling may do much more."""
        peaks = self._peaks[1:]
        if not np.any(peaks / _LIKE > peaks[0] * 0.5 ** np.arange(len(peaks))):
            return False
        # What has only just happened has yet to show its effect.
        before, lately = self.doses(np.array([0, 0.5, 0.75]))
        return not 2 * lately > before / _LIKE

    @cached_property
    def _peaks(self) -> Floats:
        """Upper bounds in each doubling of the time, from a quarter of that so far."""
        count = _PARTS * int(min(1000 - math.log2(self._time), 1000))
        edges, source = self._time / 4 * 2.0 ** (np.arange(count + 1) / _PARTS), self._source
        box = {TIME: (edges[:-1], edges[1:])}
        if isinstance(source, Event):
            highs = 1.0 * np.not_equal(*bounds(call("!=", source.condition, 0), box))
        else:  # where its parts have overflowed, it has no values
            valid = np.logical_and.accumulate(~np.isnan(source.evaluate({TIME: edges[1:]})))
            highs = bounds(source, box)[1].clip(0)[: max(valid.sum(), 2 * _PARTS)]
        return np.asarray(highs[: len(highs) // _PARTS * _PARTS].reshape(-1, _PARTS).max(axis=1))

    def doses(self, shares: Floats) -> Floats:
        """Its integrals, or its firings, between these multiples of the time so far."""
        edges, source = self._time * shares, self._source
        if isinstance(source, Event):
            fired = list(event_times([source], edges[-1]))
            return 1.0 * np.diff(np.searchsorted(fired, edges, "right"))
        cuts = np.union1d(switch_times([source], {}, edges[0], edges[-1]), edges)
        cuts = smooth_pieces(source, {}, cuts, 1e-18 * min(self._peaks[:2].max(), FASTEST))
        halves = np.diff(cuts) / 2
        values = source.evaluate({TIME: cuts[:-1, None] + halves[:, None] * (1 + _POINTS)})
        return np.add.reduceat(halves * (values @ _WEIGHTS), np.searchsorted(cuts, edges[:-1]))


def averaged(process: Process, time: float) -> Process:
    """With the mean rates of the time ahead, and no events on the time."""
    span = np.array([1.0, 1 + _AHEAD])

    def mean(rate: Expression) -> Expression:
        if terms := split(rate):
            doses = (_Drive(f, time).doses(span)[0] if f.names else None for f, _ in terms)
            parts = [
                times(f if dose is None else number(dose / (_AHEAD * time)), g)
                for (f, g), dose in zip(terms, doses, strict=True)
            ]
        else:
            samples = time * (1 + _AHEAD * (1 + _POINTS) / 2)
            parts = [times(number(1 / len(samples)), rate.bind({TIME: t})) for t in samples]
        return call("max", reduce(lambda a, b: call("+", a, b), parts), 0)

    jumps = (replace(j, rate=mean(j.rate)) if TIME in j.rate.names else j for j in process.jumps)
    events = tuple(event for event in process.events if not event.timed)
    return replace(process, jumps=tuple(jumps), events=events, returns=False)


def _mean(node: Expression, process: Process, states: Ints, weights: Floats) -> Expression:
    """Over these states, as a function of the time alone."""
    if terms := split(node):
        columns = process.columns(states)
        parts = [(f, np.nansum(g.evaluate(columns) * weights)) for f, g in terms]
    else:
        likely = np.argsort(-weights)[:_LIKELIEST]
        rows = (dict(zip(process.variables, states[i].tolist(), strict=True)) for i in likely)
        parts = [(simplified(node.bind(r)), weights[i]) for r, i in zip(rows, likely, strict=True)]
    products = (times(part, number(size)) for part, size in parts)
    return reduce(lambda a, b: call("+", a, b), products, number(0))
