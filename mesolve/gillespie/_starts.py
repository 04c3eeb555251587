"""The state in which each run begins."""

import numpy as np

from mesolve._models.cascade import after_events
from mesolve._results.start import Start
from mesolve._support.arrays import Floats
from mesolve._support.errors import ModelError
from mesolve.gillespie._random import generator_of
from mesolve.gillespie._source import Program

GONE = -1  # every value of a run that had ended before the start


def draw_starts(program: Program, start: Start, runs: int, seed: int, survivors: bool) -> Floats:
    """A row for each run, or one for all, after the events at time 0.

    A run's row depends only on the seed and its number. With ``survivors``, none is `GONE`.
    """
    states, weights = start.joint()
    if survivors and not len(states):
        raise ModelError("the start has no survivors to time; start from an earlier time")
    mass = 1.0 if survivors else start.mass
    if len(states) == 1 and mass >= 1:
        rows = np.zeros(1, np.int64)
    else:
        sums = np.cumsum(weights)
        points = generator_of(seed, 0).random(runs)  # a stream apart from those of the kernel
        rows = np.searchsorted(sums / sums[-1:] * mass, points, "right")
    drawn, alive = np.full((len(rows), states.shape[1]), float(GONE)), rows < len(states)
    drawn[alive] = states[rows[alive]]
    if program.process.events:
        drawn[alive] = after_events(
            program.process,
            drawn[alive],
            program.schedule.get(0.0),
            starting=not start.earlier,
            target=program.target,
        )
    return drawn
