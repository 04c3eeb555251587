"""The velocity and diffusion of a counter, from the long run of the variables that drive it.

With g from Poisson's equation for the counter's drift, the counter plus g less velocity * t is a
martingale. Its variance grows by the mean square of its jumps, which is a sum with no cancellation.
"""

import math
from dataclasses import replace

import numpy as np

from mesolve._chains.passage.reduction import restricted, upstream
from mesolve._chains.response.adjoint import steepened
from mesolve._chains.response.poisson import Moves, Poisson, pins_of, truncation_on
from mesolve._chains.response.steady import resolved
from mesolve._chains.space.states import StateSpace
from mesolve._chains.stationary.steady import steady_projection
from mesolve._models.expression import ZERO, call, named, terms
from mesolve._models.process import Process
from mesolve._results.result import Accuracy
from mesolve._results.transport import Transport
from mesolve._support.arrays import Floats
from mesolve._support.budget import DERIVATIVE, Budget
from mesolve._support.errors import AccuracyError, ModelError

_STILL = "#still"
_ORIGIN = 2**40  # from where the counter steps, so that it stays above 0


def solve_transport(process: Process, counter: str, budget: Budget) -> Transport:
    process = process.bound()
    if not (drivers := _drivers(process, counter)):  # one that stands still takes their place
        process, drivers = process.with_variable(_STILL), [_STILL]
    whole = restricted(process, [*drivers, counter])
    driving = _without(whole, counter)
    law, doubt = steady_projection(driving, budget), 0.0
    place = process.variables.index(counter)
    for jump in (j for j in process.jumps if j.change[place] or j.varies[place]):
        law, share = resolved(law, jump.rate)
        doubt = max(doubt, share)
    space = StateSpace(driving, budget)
    truncation, weights = truncation_on(space, *law.joint())
    chain = truncation.chain
    if chain.exit @ weights:
        raise ModelError(
            f"this model ends, so {counter} has no long-run velocity. Set the rates that end it "
            "to 0, or ask for first_passage(model).final"
        )
    states = np.pad(chain.states, ((0, 0), (0, 1)))
    rates, jumps = whole.rates(states) * (weights > 0)[:, None], []
    drift, speed = np.zeros((2, len(chain)))
    for jump, rate in zip(whole.jumps, rates.T, strict=True):
        if len(rows := np.flatnonzero(rate)):
            moves = Moves(space, whole, jump, chain.ids[rows], (_ORIGIN,))
            steps = (moves.outcomes.landings[:, -1] - _ORIGIN).astype(float)
            drift[rows] += rate[rows] * moves.outcomes.change(0 * rate[rows], steps)
            speed[rows] += rate[rows] * moves.outcomes.change(0 * rate[rows], np.abs(steps))
            jumps.append((moves, steps, rate[rows] * weights[rows]))
    pins, labels = pins_of(chain, weights)
    poisson, velocity = Poisson(chain, pins, not law.noise), float(drift @ weights)
    method = f"Poisson's equation, {len(law.joint()[1]):,} states, {poisson.factor.method}"
    shares = np.bincount(labels, weights)[labels[pins]]
    velocities = np.bincount(labels, weights * drift)[labels[pins]] / shares
    error = steepened(doubt) + 1e-15
    if np.ptp(velocities) > 100 * error * (speed @ weights):
        return Transport(velocity, math.inf, Accuracy(method, doubt, False))
    # The mean and the mean square of each jump's change are built up piece by piece.
    changes: list[Floats] = [steps for _, steps, _ in jumps]
    summed, diffusion = np.zeros(len(space)), math.nan
    for piece in poisson.pieces((drift - velocity) * (weights > 0)):
        summed, before, diffusion, floor = summed + piece.values, diffusion, 0.0, 0.0
        for i, (moves, steps, flow) in enumerate(jumps):
            if moves.outcomes.plain:
                changes[i] = changes[i] + moves.change(piece)
                diffusion += flow @ np.square(changes[i]) / 2
                floor += flow @ np.square(moves.noise(piece))
                continue
            own, after = summed[moves.sources], summed[moves.ends] + steps
            first, second = (moves.outcomes.change(own**n, after**n) for n in (1, 2))
            diffusion += flow @ (second - 2 * own * first) / 2
            floor += 4e-16 * flow @ np.square(own)
        if abs(diffusion - before) <= budget.tol * diffusion:
            break
    # The rounding of the drift is a difference of velocities, for as long as a well holds.
    floor += float((4e-16 * speed @ weights) ** 2 * (weights @ poisson.factor.times.floats))
    doubt = abs(diffusion - before) + floor
    if diffusion + doubt <= budget.tol / 1000 * (speed @ weights):  # its steps undo each other
        diffusion = doubt = 0.0
    error += doubt / (diffusion or 1.0)
    if not error <= DERIVATIVE * budget.tol:
        raise AccuracyError(
            f"the diffusion of {counter} is {diffusion:.3g} with a relative error of about "
            f"{error:.2g}, which is more than tol={budget.tol:g} allows; raise tol"
        )
    return Transport(velocity, diffusion, Accuracy(method, error, False))


def _drivers(process: Process, counter: str) -> list[str]:
    """The other variables that have a bearing on the counter. None of them may feel it."""
    readers = {jump.label: jump.names for jump in process.jumps}
    readers["until"] = (process.until or ZERO).names
    for event in process.events:
        steps = [call("-", value, named(name)) for name, value in event.values if name == counter]
        others = [value for name, value in event.values if name != counter]
        parts = [event.condition, *others, *(part for step in steps for part in terms(step))]
        readers[event.label] = frozenset().union(*(part.names for part in parts))
    for label in (label for label, names in readers.items() if counter in names):
        raise ModelError(
            f"transport needs a counter that nothing reads or resets, but {label} depends on "
            f"{counter}"
        )
    needed = upstream(process, {counter})
    return [name for name in process.variables if name in needed and name != counter]


def _without(whole: Process, counter: str) -> Process:
    events = tuple(
        replace(event, values=tuple(pair for pair in event.values if pair[0] != counter))
        for event in whole.events
    )
    return restricted(replace(whole, events=events), list(whole.variables[:-1]))
