"""Guesses at a drift function, and at the radius from which it holds. `Region.proves` checks them.

A linear programme chooses the weights and offsets that drift the most at sample states far out.
"""

from collections.abc import Callable, Iterator
from itertools import product

import numpy as np
from scipy.optimize import linprog

from mesolve._chains.proofs.region import FAR, Region, WeightedSum
from mesolve._support.arrays import Bools, Floats

_WHOLE = 720_720  # the largest weight; simple fractions of it are whole
_ENOUGH = 0.25  # drift, as a share of all the movement; more would only distort the weights
_GRID = 8000  # sample states of each mode, from which the radius is guessed


def weighted_sums(
    region: Region, samples: Floats, sign: int, used: Bools, offsets: bool = True
) -> Iterator[WeightedSum]:
    """Sums of the ``used`` counts that may drift down (-1) or up (+1) at all the samples.

    One that is to drift down has a weight above 0 for each count that has no bound.
    """
    modes, columns = len(region.modes), np.flatnonzero(used)
    plain = WeightedSum(region, used.astype(float), np.zeros(modes + 1))
    samples = samples[region.rates(samples).any(axis=1)]
    rates, at = region.rates(samples), region.mode_of(samples)
    leaves = region.next_modes != np.arange(modes)[:, None]
    if not len(rates) or (len(columns) == 1 and not (offsets and leaves.any())):
        yield plain
        return
    flows = np.zeros((len(rates), modes + 1))
    for jump in range(rates.shape[1] * offsets):
        flows[np.arange(len(at)), region.next_modes[at, jump]] += rates[:, jump] * leaves[at, jump]
    flows[np.arange(len(at)), at] -= flows.sum(axis=1)
    moves = rates[:, :, None] * region.mean_changes(samples)[:, :, used]
    movement = np.abs(moves).sum(axis=(1, 2))
    movement = np.where(movement > 0, movement, rates.sum(axis=1))[:, None]
    # An offset of 1 is about as large as one needs to be, which keeps the programme well scaled.
    shares = np.abs(flows / movement)
    unit = 1 / max(shares[shares > 0].min(initial=1.0), 1e-9) ** 0.5
    rows = np.hstack([moves.sum(axis=1), flows * unit]) / movement
    rows = np.unique(
        np.round(-sign * rows / np.maximum(np.abs(rows).max(1), 1)[:, None], 14), axis=0
    )
    for solution in _solutions(rows, ~region.bounded[used], positive=sign < 0):
        weights, values = np.zeros(len(used)), solution[len(columns) :] * unit
        weights[used] = solution[: len(columns)]
        if top := np.abs(weights).max():
            least = np.abs(weights[weights != 0]).min() / top
            scale = _WHOLE / top * 2 ** np.clip(np.ceil(-np.log2(least)) - 10, 0, 12)
            if np.abs(values).max() * scale < 2**50:
                yield WeightedSum(region, np.rint(weights * scale), np.rint(values * scale))
    yield plain


def _solutions(rows: Floats, unbounded: Bools, positive: bool) -> Iterator[Floats]:
    """With rows @ x below 0: by much in the worst row, or else in as many rows as can be."""
    counts, size = len(unbounded), len(rows)
    extra = rows.shape[1] - counts
    rows = np.hstack([rows, -rows[:, counts:]])  # offsets are differences, so as to be taxed

    def best(margins: Floats, most: float, needed: float = 0.0) -> tuple[Floats, float] | None:
        """Rows of margins beyond those of the samples are for the weights to exceed."""
        floors = -np.eye(counts, rows.shape[1])[unbounded][: len(margins) - size]
        width, matrix = margins.shape[1], np.hstack([np.vstack([rows, floors]), margins])
        ranges = [(1e-6 * positive, 1) if free else (-1, 1) for free in unbounded]
        ranges += [(0, None)] * 2 * extra + [(-1e3 if width == 1 else 0, most)] * width
        costs = np.concatenate([np.zeros(counts), np.full(2 * extra, 1e-6), np.full(width, -1e3)])
        total = np.append(unbounded, np.zeros(len(costs) - counts))[None], [1.0]
        limits = np.append(np.full(size, -needed), np.zeros(len(floors)))
        found = linprog(costs, matrix, limits, *total * bool(unbounded.any()), bounds=ranges)
        if not found.success:
            return None
        weights, up, down = np.split(found.x[:-width], [counts, counts + extra])
        return np.append(weights, up - down), found.x[-1]

    if not (steepest := best(np.ones((size, 1)), _ENOUGH)) or steepest[1] < -1e-7:
        return
    # Half of that drift is given up for even weights, which bound each count the better.
    evenness = np.append(np.zeros(size), np.ones(unbounded.sum()))[:, None]
    if positive and unbounded.sum() > 1 and (even := best(evenness, 1, steepest[1] / 2)):
        yield even[0]
    yield steepest[0]
    if size <= 400 and (widest := best(np.eye(size), 1e-3)):
        yield widest[0]


def grid(region: Region) -> tuple[Floats, Floats]:
    """Live states spread geometrically over the counts, and the ratio of neighbouring values."""
    size = max(int(region.counts.sum()), 1)
    steps = min(int(_GRID ** (1 / size)), 200)
    if steps < 8:
        return region.samples([np.zeros(size)]), np.full(len(region.lower), FAR)
    tops = np.minimum(region.upper - region.lower, FAR) + 1
    axes = [
        low + np.unique(np.floor(np.geomspace(1, top, steps) + 1e-6)) - 1
        for low, top in zip(region.lower[region.counts], tops[region.counts], strict=True)
    ]
    return region.samples(product(*axes or [[0.0]])), tops ** (1 / (steps - 1))


def radii(region: Region, fails: Callable[[Floats], Bools], used: Bools) -> Iterator[Floats]:
    """Ever larger radii in the ``used`` counts, beyond which no sample fails."""
    states, ratios = grid(region)
    reach = states[fails(states)].max(axis=0, initial=-1) + 1 - region.lower
    if np.any((reach > FAR / 2) & used & ~region.bounded):
        return
    reach = np.where((reach > 0) | (ratios == FAR), np.maximum(reach, 1) * ratios + 1, 0)
    for factor, more in ((1, 0), (4, 8), (64, 1000), (FAR, FAR)):
        yield np.where(
            used, region.lower + np.ceil(np.minimum(reach * factor + more, 2**48)), np.inf
        )
        if np.all(ratios == FAR):
            return


def gentle_tilt(function: WeightedSum, states: Floats, sign: int, kept: float) -> float:
    """A tilt that leaves each state this share of its drift, which is negative; or else 0."""
    terms = function.drifts(0.0, states, sign)
    drift, tilt = terms.sum(axis=1), 1 / np.abs(function.steps).max(initial=1.0)
    if np.any(drift > -1e-7 * np.abs(terms).sum(axis=1)):
        return 0.0
    while tilt > 1e-100 and np.any(function.drifts(tilt, states, sign).sum(axis=1) > kept * drift):
        tilt /= 2
    return float(tilt * (tilt > 1e-100))
