"""The deterministic rate equations, as a guide to where probability goes. They prove nothing."""

from collections import deque
from collections.abc import Iterator
from itertools import compress
from typing import NamedTuple

import numpy as np

from mesolve._chains.proofs.region import Region
from mesolve._models.process import Process
from mesolve._support.arrays import Bools, Floats, Ints

HUGE = 1e15  # a count at which a path has gone for good
_STRIDE = 0.3  # the share of a count by which one step may change it
_RARE = 0.01  # a well that is deeper by less than this factor passes for a part of the tail
_PATHS, STEPS, _WELLS = 96, 120, 16


class Linearized(NamedTuple):
    """The rate equations near some states, with a row for each."""

    rates: Floats
    changes: Floats  # the mean of each jump's
    drift: Floats
    slopes: Floats  # of the drift: its Jacobian
    total: Floats  # of the rates, at the whole counts below


def linearized(
    process: Process, states: Floats, moving: Bools, upper: Floats, times: Floats | float
) -> Linearized:
    """Rates mean something at whole counts only, so they are interpolated between those."""
    count, width = states.shape
    base = np.minimum(np.floor(states), np.maximum(upper - 1, 0))
    gaps = np.ceil((base + 1) * 1e-6)
    points = (base[:, None] + np.eye(width + 1, width, -1) * gaps[:, None]).reshape(-1, width)
    rates = process.rates(points, np.broadcast_to(times, count).repeat(width + 1))
    rates = rates.reshape(count, width + 1, -1)
    rates, shares = rates * moving[:, None], ((states - base) / gaps)[:, None]
    changes = process.mean_changes(points).reshape(*rates.shape, width)
    drifts = (rates[:, :, None] @ changes)[:, :, 0]
    rate, drift = (x[:, 0] + (shares @ (x[:, 1:] - x[:, :1]))[:, 0] for x in (rates, drifts))
    slopes = ((drifts[:, 1:] - drifts[:, :1]) / gaps[:, :, None]).transpose(0, 2, 1)
    return Linearized(rate.clip(0), changes[:, 0], drift, slopes, rates[:, 0].sum(axis=1))


def paths(
    process: Process, states: Floats, moving: Bools, upper: Floats, begin: float = 0.0
) -> Iterator[tuple[Floats, Floats, Floats]]:
    """Rough implicit steps from many states at once: the times, the states and the total rates.

    ``moving`` has a row for each path, with the jumps that it takes into account.
    """
    count, width = states.shape
    eye = np.eye(width)
    times, spans, last = np.full(count, begin), np.zeros(count), np.zeros_like(states)
    while True:
        *_, drift, slopes, total = linearized(process, states, moving, upper, times)
        # A species that is absent and stays so does not limit the step, however fast it would grow.
        slopes *= ~((states == 0) & (drift == 0))[:, None, :]
        yield times, states, total
        spans = np.where(spans > 0, spans, 1 / np.maximum(total, 1e-100))
        with np.errstate(all="ignore"):
            systems = eye - spans[:, None, None] * slopes
            # Too long a step would converge on an unstable point, against the drift.
            growth = np.clip(1 - np.linalg.det(systems), -1, 1)
            stable = growth < 0.5
            systems[~stable] = eye
            steps = np.linalg.solve(systems, (spans[:, None] * drift)[:, :, None])[:, :, 0]
            reach = np.abs(steps / (_STRIDE * states + 1)).max(axis=1)
        taken = stable & (reach <= 2)
        steps = np.where(taken[:, None], steps, 0.0)
        turned = (steps * last).sum(axis=1) < 0  # as at a threshold that it cannot pass
        times, states = times + spans * taken, (states + steps).clip(0, np.minimum(upper, HUGE))
        factors = np.where(stable, 1 / np.fmax(np.fmax(reach, 4 * growth), 0.25), 0.25)
        # Steps stay as long as a count, so that sliding along a threshold is not taken for rest.
        factors = np.where(turned, np.where(np.abs(steps).max(axis=1) > 1, 0.25, 1), factors)
        spans = np.minimum(spans * factors.clip(1e-3), 1e150)
        last = np.where(taken[:, None], steps, last)


def attractors(region: Region, upper: Floats) -> tuple[Ints, bool]:
    """States where paths from all over a box come to rest: the likely places of wells.

    Also whether they are all one well: there is a single one for each setting of the switches,
    and the counts have no say in how those are set.
    """
    process, rng = region.process, np.random.default_rng(0)
    tops = np.clip(upper - region.lower, 0, 1e7)
    draws = np.expm1(rng.random((8 * _PATHS, len(tops))) * np.log1p(tops + 0.5))
    faces = rng.random(draws.shape)  # an edge of the region can hold a well of its own
    draws = np.where(faces < 0.2, 0, np.where(faces > 0.9, tops, draws))
    draws[1] = 0
    starts = np.concatenate([region.starts[:1], region.lattice.nearest(region.lower + draws)])
    starts = starts[region.live(starts)][:_PATHS]
    # A slow switch has a well in each of its settings, so half of the paths leave it as it is.
    switching = np.asarray(process.changes[:, region.switches].any(axis=1))
    held = (np.arange(len(starts)) % 2 == 1) & switching.any()
    stuck = _stuck(region, starts) & (np.arange(len(starts)) > 0)[:, None]
    moving = ~(switching & held[:, None]) & ~(stuck @ (process.changes > 0).T)
    recent: deque[tuple[Floats, Floats]] = deque(maxlen=20)
    steps = paths(process, starts.astype(float), moving, region.upper)
    for step, (times, states, total) in enumerate(steps):
        # At rest a path stays where it is, though many jumps are made; not just as it is stuck.
        recent.append((times, states))
        resting = (np.ptp([x for _, x in recent], axis=0) <= 3 + 1e-6 * states).all(axis=1)
        resting &= (total * (times - recent[0][0]) >= 10) | (total == 0)
        if step >= STEPS or (step >= STEPS // 4 and resting.all()):
            break
    found = region.lattice.nearest(states)
    chosen = resting & (states <= np.minimum(upper, HUGE / 2)).all(axis=1) & region.live(found)
    chosen &= (stuck <= _stuck(region, found)).all(axis=1)
    groups = np.where(held, region.mode_of(starts), -1)
    single = all(len(_distinct(region, found[chosen & (groups == g)])) <= 1 for g in set(groups))
    counts = set(np.compress(region.counts, process.variables))
    free = all(counts.isdisjoint(j.rate.names) for j in compress(process.jumps, switching))
    return _distinct(region, found[chosen]), single and free and bool(chosen[0])


def _stuck(region: Region, states: Ints) -> Bools:
    """The counts that have died out, and come back far more slowly than they would grow.

    The rate equations leave such a state at once, by a fraction of a molecule. The process waits.
    """
    process, gone = region.process, (states == region.lower) & region.counts
    now, revived = (process.rates(x) @ (process.changes > 0) for x in (states, states + gone))
    return np.asarray(gone & (now > 0) & (now < _RARE * revived))


def _distinct(region: Region, found: Ints) -> Ints:
    """Without those that are within the fluctuations of an earlier one."""
    wells: list[Ints] = []
    while len(found) and len(wells) < _WELLS:
        wells.append(found[0])
        found = found[(np.abs(found - found[0]) > np.sqrt(found[0]) * region.counts).any(axis=1)]
    return np.array(wells, np.int64).reshape(-1, len(region.lower))
