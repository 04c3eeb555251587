"""The tasks that drive the kernels of ``_walk``."""

import math
from typing import NamedTuple

import numpy as np

from mesolve._support.arrays import Bools, Floats, Ints
from mesolve._support.errors import ModelError, TooLargeError
from mesolve.gillespie._averages import Histogram, Replica
from mesolve.gillespie._compile import DONE, FAULT, FULL, OVER_LIMIT, PAUSED, STUCK, specialize
from mesolve.gillespie._random import Words, generator_of, stream_of
from mesolve.gillespie._source import Program
from mesolve.gillespie._spread import Watch, unfinished
from mesolve.gillespie._walk import occupy, walk

_NONE = np.zeros(0, np.int64)


class Share(NamedTuple):
    runs: range
    starts: Floats  # a row for each, or one for all


class Batch(NamedTuple):
    arrivals: Floats
    seen: Ints  # variable, run, time
    alive: Bools
    events: int


def run_batch(
    program: Program, key: Words, times: Floats, max_events: int, share: Share, watch: Watch
) -> Batch:
    """Follow each run to its fate, or to the last of the sorted times."""
    kernel = specialize(walk, program.source)
    runs, state, stream = share.runs, share.starts[0].copy(), np.zeros(4, np.uint64)
    shape = (len(runs), len(times))
    out = np.empty(len(runs)), np.empty((len(state), *shape), np.int64), np.empty(shape, np.bool_)
    lists = list(program.schedule.values())
    schedule = (
        np.array(list(program.schedule), float),
        np.cumsum([0, *map(len, lists)]),
        np.concatenate([_NONE, *lists]),
    )
    task = (
        program.arrays,
        share.starts,
        program.triggers(),
        schedule,
        key,
        runs.start,
        times,
        out,
        state,
        stream,
    )
    status, events, place = PAUSED, 0, (0, 0, 0, 0.0, 0.0)
    while status == PAUSED:
        status, made, place = kernel(*task, place, program.steps, max_events)
        events += made
        run, _, _, t, _ = place
        watch((run + (t and t / times[-1])) / len(runs))
    if status == FAULT:
        program.blame(state, t)
    if status == OVER_LIMIT:
        instead = (
            "ask for earlier times: the model may explode"
            if program.target is None
            else "bound the run with until, or ask gillespie.evolve who is alive: it may never end"
        )
        if program.process.depends_on_time:
            instead += ". Each look at a rate that varies in time counts as an event"
        raise unfinished(max_events, f"t = {t:.6g} with {program.describe(state)}", instead)
    return Batch(*out, events)


def run_replica(
    program: Program,
    seed: int,
    quota: int,
    warm_up: int,
    limit: int,
    room: float,
    run: int,
    watch: Watch,
) -> Replica:
    """One of the independent time averages of a steady state, over about ``quota`` events."""
    path = _Path(program, stream_of(generator_of(seed, run)), quota, limit, room, watch)
    if program.process.until is not None:
        # Whole lives need no warm-up, and finishing the last one keeps long lives fairly counted.
        histograms, time = path.follow(math.inf)
        if math.isinf(time):
            raise ModelError(
                f"no steady state: a run is stuck at {program.describe(path.state)}, where it "
                "never ends, so the mean lifetime is infinite. Ask gillespie.evolve instead"
            )
        return Replica(histograms, {"lifetime": (time, path.ends)}, path.events)
    # A stretch of so many events would favour short waits, so it only sets the time scale.
    _, span = path.follow(math.inf, warm_up)
    early, _ = path.follow(span)
    histograms, _ = path.follow(span * max(2 * quota / max(path.events, 1), 1))
    return Replica(histograms, {}, path.events, early)


class _Path:
    """One trajectory, followed a stretch at a time."""

    def __init__(
        self, program: Program, stream: Words, quota: int, limit: int, room: float, watch: Watch
    ) -> None:
        self.start = np.array(program.process.start, np.float64)
        self.program, self.stream, self.state = program, stream, self.start.copy()
        self.quota, self.limit, self.room, self.watch = quota, limit, room, watch
        self.events = self.ends = 0

    def follow(self, horizon: float, most: float = math.inf) -> tuple[list[Histogram], float]:
        """Go on for a time or ``most`` events. If it gets stuck, the time is inf, all spent there.

        For a model that never ends the weights sum to 1, since replicas in different closed
        classes count equally, however fast they jump.
        """
        program, state = self.program, self.state
        kernel, triggers = specialize(occupy, program.source), program.triggers()
        tally, lowest = np.zeros((len(state), 64)), np.maximum(state - 32, 0)
        status, t, last = PAUSED, 0.0, self.events + most
        while status != DONE and self.events < last:
            allowed = self.quota + self.limit - self.events
            if allowed <= 0:
                instead = "check that the model has a steady state"
                raise unfinished(self.limit, program.describe(state), instead)
            steps = int(min(program.steps, allowed, last - self.events))
            status, events, ends, t = kernel(
                program.arrays, self.start, triggers, _NONE, tally, lowest, state, self.stream, t,
                horizon, self.quota - self.events, steps,
            )  # fmt: skip
            self.events, self.ends = self.events + events, self.ends + ends
            self.watch(self.events / self.quota)
            if status == FAULT:
                program.blame(state)
            if status == STUCK:
                return [Histogram(int(value), np.ones(1)) for value in state], math.inf
            if status == FULL:
                tally, lowest = self._widened(tally, lowest)
        tally /= t if program.process.until is None else 1
        return [Histogram.trimmed(int(n), row) for n, row in zip(lowest, tally, strict=True)], t

    def _widened(self, tally: Floats, lowest: Floats) -> tuple[Floats, Floats]:
        """Twice the width, added on the side where the state has left."""
        if 2 * tally.nbytes > self.room:
            raise TooLargeError(
                f"the histograms outgrow max_memory at {self.program.describe(self.state)}. "
                "Raise max_memory, or check that the model has a steady state",
                limit="max_memory",
            )
        width = tally.shape[1]
        shifts = np.where(self.state < lowest, width, 0)
        rows = [np.pad(row, (n, width - n)) for row, n in zip(tally, shifts, strict=True)]
        return np.array(rows), lowest - shifts
