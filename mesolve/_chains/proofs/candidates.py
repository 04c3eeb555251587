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
    plain = WeightedSum(region, 1.0 * used, np.zeros(modes + 1))
    rates, at = region.rates(samples), region.mode_of(samples)
    rates, at = rates[rates.any(axis=1)], at[rates.any(axis=1)]
    leaves = region.next_modes != np.arange(modes)[:, None]
    if not len(rates) or (len(columns) == 1 and not (offsets and leaves.any())):
        yield plain
        return
    flows = np.zeros((len(rates), modes + 1))
    for jump in range(rates.shape[1] * offsets):
        flows[np.arange(len(at)), region.next_modes[at, jump]] += rates[:, jump] * leaves[at, jump]
    flows[np.arange(len(at)), at] -= flows.sum(axis=1)
    movement = rates @ np.abs(region.changes[:, used]).sum(axis=1)
    movement = np.where(movement > 0, movement, rates.sum(axis=1))[:, None]
    # An offset of 1 is about as large as one needs to be, which keeps the programme well scaled.
    shares = np.abs(flows / movement)
    unit = 1 / max(shares[shares > 0].min(initial=1.0), 1e-9) ** 0.5
    rows = np.hstack([rates @ region.changes[:, used], flows * unit]) / movement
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
    """With rows @ x below 0: by the most in the worst row, and then in as many as can be."""
    counts, extra = len(unbounded), rows.shape[1] - len(unbounded)
    rows = np.hstack(
        [rows, -rows[:, counts:]]
    )  # offsets are differences, so that they can be taxed
    for margins in (np.ones((len(rows), 1)), np.eye(len(rows))):
        width = margins.shape[1]
        ranges = [(1e-6 * positive, 1) if free else (-1, 1) for free in unbounded]
        ranges += [(0, None)] * 2 * extra + [(-1e3, _ENOUGH) if width == 1 else (0, 1e-3)] * width
        matrix = np.hstack([rows, margins])
        if positive and width == 1:  # no count is let off with a negligible weight
            floors = np.hstack([-np.eye(counts, rows.shape[1]), np.full((counts, 1), 0.1)])
            matrix = np.vstack([matrix, floors[unbounded]])
        costs = np.concatenate([np.zeros(counts), np.full(2 * extra, 1e-9), -np.ones(width)])
        total = np.append(unbounded, np.zeros(len(costs) - counts))[None]
        scale = (total, [1.0]) if unbounded.any() else (None, None)
        found = linprog(costs * 1e3, matrix, np.zeros(len(matrix)), *scale, bounds=ranges)
        if not found.success:
            return
        weights, up, down = np.split(found.x[:-width], [counts, counts + extra])
        yield np.append(weights, up - down)
        if found.x[-1] < -1e-7 or len(rows) > 400:
            return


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


def tilted(steps: Floats, tilt: float) -> Floats:
    """At least (exp(tilt * steps) - 1) / tilt, which tends to the steps as the tilt vanishes."""
    if not tilt:
        return steps
    values = np.expm1(np.minimum(tilt * steps, 600)) / tilt
    return np.where(tilt * steps > 600, np.inf, values + 1e-15 * np.abs(values))


def gentle_tilt(rates: Floats, steps: Floats) -> float:
    """A tilt that takes under a quarter from each sample's drift, which is negative; or else 0."""
    drift, tilt = (rates * steps).sum(axis=1), 1 / np.abs(steps).max(initial=1.0)
    if np.any(drift > -1e-7 * (rates * np.abs(steps)).sum(axis=1)):
        return 0.0
    while np.any((rates * tilted(steps, tilt)).sum(axis=1) > 0.75 * drift):
        tilt /= 2
    return float(tilt)
