"""The generator of a population of polymers, and a stiff step of coupled sites, in O(1) a state.

A population is an array ``y[level, cap]``, on a basis (see `bodies`) and a grid of caps. Column 0
holds the polymers that shrink. The largest cap cannot grow, and what passes the last level is lost.
The grid may move with the polymers (see `Site.frame`); ``y[0, 0]`` is the monomers beneath it.
"""

from typing import NamedTuple

import numpy as np

from mesolve._linalg.integrate import ADDED, GAMMA, STAGES, WHERE
from mesolve._linalg.jit import borrowing, kernel
from mesolve._polymers.elimination import (
    GROWTH_DOWN,
    GROWTH_UP,
    INVERSE,
    LOSS_DOWN,
    LOSS_UP,
    Rates,
    rate_down,
    rate_up,
)
from mesolve._polymers.levels import DAMP, FEED, GAP, Z, carry, factor_levels, solve_levels
from mesolve._pools.caps import MASS_DOWN, MASS_UP, fold
from mesolve._support.arrays import Floats, Ints

EDGE = 8  # the last eighth of a range shows what lies beyond it
FLOOR = 1e-250  # a source that keeps far tails out of the subnormal floats, which are very slow

_DECAY = 4  # the column of a basis that shrinking adds
_BLOCK = 512  # states that are mixed at a time, in the cache
_SOURCE = ADDED + WHERE / GAMMA  # see `take_step`


class Equations(NamedTuple):
    """Sites in one vector: their populations, and last the monomers moved from site 0 to site 1.

    Free monomers are whatever these leave over, so that no error of stepping can lose any. The
    Jacobian is then banded, but for one term of rank 1 for each site and one border.
    """

    layout: Ints  # for each site: its first entry, its end, its caps, and how many count monomers
    bases: Floats  # these three have an entry for each site, padded to the largest
    grids: Floats
    factors: Floats
    lengths: Floats  # the monomers that each entry counts
    stock: Floats  # what each site would have free, with no polymers and nothing moved
    depletion: float  # 1, or 0 to keep the free monomers fixed
    exchange: float
    rates: Rates  # but for growth
    binding: float
    log_nucleations: Floats
    nucleus: int
    frames: Floats  # for each site: the velocity of its grid, and the polymers that ride on it


@kernel
def _add_rate(rates: Rates, basis: Floats, grid: Floats, y: Floats, out: Floats) -> None:
    """Add ``generator @ y`` to ``out``, given the rates and grid of a `fold` with no shift."""
    growth, unbinding, hydrolysis, random, shrinkage, _ = rates
    levels, width = y.shape
    fed, flow = np.zeros((2, width)), np.zeros(width)
    for level in range(levels):
        row, change, z = y[level], out[level], basis[level, Z]
        loss, away = unbinding + z * hydrolysis, basis[level, GAP] * hydrolysis
        # Net flows from x to x + 1 conserve polymers exactly, which matters near criticality.
        for x in range(width - 1):
            up, down = rate_up(grid, x, growth, loss), rate_down(grid, x, growth, loss)
            flow[x] = up * row[x] - down * row[x + 1]
        change[0] -= flow[0]
        for x in range(width - 1):
            change[x + 1] += (flow[x] - flow[x + 1]) - (away + random * x) * row[x + 1]
        larger = 0.0
        for i in range(2, width if random else 0):
            larger = z * larger + z * row[np.uint64(width + 1 - i)]
            change[np.uint64(width - 1 - i)] += z * random * larger
        if level and (hydrolysis or random):
            carry(rates, basis, level, grid, y[level - 1], fed, change)
    longer = 0.0
    for level in range(levels - 1, -1, -1):
        here = y[level, 0]
        out[level, 0] += shrinkage * (longer - basis[level, _DECAY] * here)
        if shrinkage == np.inf or level == 0:
            out[level, 0] = 0.0
        longer = basis[level, FEED] * here - basis[level, DAMP] * longer


@borrowing
def _add_growth(
    growth: float, grid: Floats, y: Floats, d: Floats, out: Floats, flow: Floats
) -> None:
    """Turn ``out`` into ``mass matrix @ out``, plus what this much growth does to y + d."""
    up, down, mass_up, mass_down = (
        grid[GROWTH_UP],
        grid[GROWTH_DOWN],
        grid[MASS_UP],
        grid[MASS_DOWN],
    )
    flow[0] = flow[y.shape[1]] = 0.0
    for level in range(len(y)):
        row, more, change = y[level], d[level], out[level]
        for x in range(len(row) - 1):
            grown = up[x] * (row[x] + more[x]) - down[x] * (row[x + 1] + more[x + 1])
            flow[x + 1] = growth * grown + (mass_up[x] * change[x] - mass_down[x] * change[x + 1])
        for x in range(len(row)):
            change[x] += flow[x] - flow[x + 1]


@borrowing
def _sweep(ratios: Floats, values: Floats, first: int, way: int, count: int) -> None:
    """Add to each of ``count`` values its ratio times the value before it.

    The processor waits for each link of such a chain, so each link is made to span two values.
    """
    value, odd = values[first], count % 2
    for i in range(count // 2):
        near, far = np.uint64(first + way * (2 * i + 1)), np.uint64(first + way * (2 * i + 2))
        a, b, u, v = ratios[near], ratios[far], values[near], values[far]
        values[near] = u + a * value
        values[far] = value = (v + b * u) + (a * b) * value
    if odd:
        values[first + way * count] += ratios[first + way * count] * value


@borrowing
def _solve_levels(
    rates: Rates, basis: Floats, grid: Floats, factors: Floats, y: Floats, spare: Floats
) -> None:
    """`solve_levels` after a `fold`, without random hydrolysis, and with shorter chains."""
    levels, width = y.shape
    slot, fed, down, up = 0, spare[:1], spare[1], spare[2]
    fed[:] = 0.0
    for level in range(levels):
        row, loss = y[level], rates.unbinding + basis[level, Z] * rates.hydrolysis
        if level:
            slot += basis[level, GAP] != basis[level - 1, GAP]
            carry(rates, basis, level, grid, y[level - 1], fed, row)
        inverse = factors[slot, INVERSE]
        for x in range(width - 1):
            scale = inverse[x + 1]
            row[x + 1] *= scale
            down[x + 1] = (grid[GROWTH_DOWN, x + 1] + loss * grid[LOSS_DOWN, x + 1]) * scale
            up[x + 1] = (grid[GROWTH_UP, x] + loss * grid[LOSS_UP, x]) * scale
        _sweep(down, row, width - 1, -1, width - 2)
        row[0] += loss * row[1]
        _sweep(up, row, 1, 1, width - 2)


@kernel
def solve(
    rates: Rates, shift: float, basis: Floats, grid: Floats, factors: Floats, y: Floats
) -> None:
    """Overwrite ``y`` with ``(shift - generator)^-1 @ y``."""
    if rates.random:
        solve_levels(rates, basis, grid, factors, y)
    else:
        _solve_levels(rates, basis, grid, factors, y, np.empty((3, y.shape[1])))
    longer, shrinkage = 0.0, rates.shrinkage
    for level in range(len(y) - 1, -1, -1):
        here = 0.0
        if shrinkage < np.inf and level:
            here = (y[level, 0] + shrinkage * longer) / (shift + shrinkage * basis[level, _DECAY])
        y[level, 0], longer = here, basis[level, FEED] * here - basis[level, DAMP] * longer


@borrowing
def _mix(stages: Floats, i: int, step: float, shifted: Floats) -> None:
    """Find how far stage i is ``shifted`` from the step's start, and begin its source."""
    for first in range(0, len(shifted), _BLOCK):
        part = slice(first, first + _BLOCK)
        at, added = shifted[part], stages[i, part]
        for n in range(len(at)):
            at[n], added[n] = 0.0, FLOOR
        for j in range(0, i, 2):  # two to a pass; stage i itself has no weight
            u, v = stages[j, part], stages[min(j + 1, i - 1), part]
            a, b, c, e = (
                WHERE[i, j],
                WHERE[i, j + 1],
                _SOURCE[i, j] / step,
                _SOURCE[i, j + 1] / step,
            )
            for n in range(len(at)):
                at[n], added[n] = at[n] + a * u[n] + b * v[n], added[n] + c * u[n] + e * v[n]


@kernel
def take_step(system: Equations, y: Floats, step: float, work: Floats) -> None:
    """Fill ``work`` with the stages of a step from y, then its end; one more row is for scratch.

    Only the first stage applies the generator A. The others need it at y + d, and with the mass
    matrix M, ``(shift M - A)^-1 A d = (shift M - A)^-1 shift M d - d``. So they solve for what
    differs from the first: that, and the changes in growth and births.
    """
    layout, bases, grids, factors, lengths, stock, depletion, exchange = system[:8]
    rates, binding, log_nucleations, nucleus, frames = system[8:]
    sites, shift, d, response = len(layout), 1 / (GAMMA * step), work[STAGES], work[STAGES + 1]
    free0, births0, bound0, freed0, left, bound = np.zeros((6, sites))  # 0 is for the first stage
    pivot, implicits, flow = shift, grids.copy(), np.empty(grids.shape[2] + 1)
    frozen = [rates] * sites
    for stage in range(STAGES):
        _mix(work, stage, step, d)
        k, hops = work[stage], 0.0
        for i in range(sites):
            part, gain = slice(layout[i, 0], layout[i, 1]), 2 * i - 1
            held = slice(layout[i, 0], layout[i, 0] + layout[i, 3])
            shape = (layout[i, 1] - layout[i, 0]) // layout[i, 2], layout[i, 2]
            basis, grid, implicit = bases[i, : shape[0]], grids[i], implicits[i]
            here, shifted = y[part].reshape(shape), d[part].reshape(shape)
            change, taken = k[part].reshape(shape), np.dot(lengths[held], d[held])
            if stage == 0:
                free0[i] = stock[i] + depletion * (gain * y[-1] - np.dot(lengths[held], y[held]))
            more = depletion * (gain * d[-1] - taken)
            free = free0[i] + more
            # Nucleation is odd in free, so that a step that overshoots 0 is pulled back.
            births = np.sign(free) * np.exp(
                log_nucleations[i] + nucleus * np.log(sites * abs(free))
            )
            if stage:
                beneath = change[0, 0]
                _add_growth(binding * sites * more, grid, here, shifted, change, flow)
            else:
                beneath = frames[i, 0] * frames[i, 1]
                start = _growing(rates, binding * sites * free, frames[i, 0])
                frozen[i] = fold(start, 0.0, grid, implicit)
                _add_rate(frozen[i], basis, implicit, here, change)
                fold(start, shift, grid, implicit)
                factor_levels(frozen[i], shift, basis, implicit, shape[1], factors[i])
                # The population's response to one more free monomer, and what is left of that one.
                answer = response[part].reshape(shape)
                answer[:] = FLOOR
                _add_growth(binding * sites, grid, here, shifted, answer, flow)
                answer[0, nucleus] += nucleus * births / free if free else 0.0
                solve(frozen[i], shift, basis, implicit, factors[i], answer)
                left[i] = depletion / (1 + np.dot(lengths[held], response[held]))
                pivot += exchange * left[i]
            change[0, nucleus] += births - births0[i]
            solve(frozen[i], shift, basis, implicit, factors[i], change)
            change[0, 0] = beneath / shift
            bound[i] = bound0[i] + (np.dot(lengths[held], k[held]) - taken)
            hops += gain * (left[i] * bound[i] - free)
            if stage == 0:
                births0[i], bound0[i] = births, bound[i]
        k[-1] = (k[-1] - shift * d[-1] + exchange * hops) / pivot
        for i in range(sites):
            part, freed = slice(layout[i, 0], layout[i, 1]), (2 * i - 1) * k[-1] - bound[i]
            first = work[0, part] if stage else d[part]
            _complete(k[part], first, d[part], left[i] * (freed - freed0[i]), response[part])
            freed0[i] = freed0[i] if stage else freed
    for n in range(len(y)):
        d[n] = y[n] + (d[n] + work[STAGES - 1, n])


@borrowing
def _complete(k: Floats, first: Floats, d: Floats, freed: float, response: Floats) -> None:
    for n in range(len(k)):
        k[n] += (first[n] - d[n]) + freed * response[n]


@borrowing
def _growing(rates: Rates, growth: float, velocity: float) -> Rates:
    """The rates as a moving grid sees them: with less drift, and the same diffusion."""
    growth, unbinding = growth - velocity / 2, rates.unbinding + velocity / 2
    return Rates(growth, unbinding, rates.hydrolysis, rates.random, rates.shrinkage, 0.0)


@kernel
def norms(y: Floats, weights: Floats, wide: int, edge: int, watched: bool) -> Floats:
    """A population's size as a count and a mass: in all, in the last levels, and from cap ``edge``.

    Caps never cancel. Levels do, except in the count of a site that is ``watched``.
    """
    levels, width = y.shape
    sizes, amounts = np.zeros((3, 2)), np.zeros((2, width))
    for level in range(levels - 1, -1, -1):
        _add_level(y, level, weights, wide, watched, amounts)
        if level == levels - levels // EDGE:
            sizes[1, 0], sizes[1, 1] = _absolute_sum(amounts[0]), _absolute_sum(amounts[1])
    for i in range(2):
        sizes[0, i], sizes[2, i] = _absolute_sum(amounts[i]), _absolute_sum(amounts[i, edge:])
        # A zigzag is detail too fine for the elements, which a longer range would only spread.
        smooth = 0.0
        for x in range(max(edge, 4), width):
            a = amounts[i, x - 4 : x + 1]
            smooth += abs(a[0] + a[4] + 4 * (a[1] + a[3]) + 6 * a[2]) / 16
        sizes[2, i] = min(sizes[2, i], smooth)
    return sizes


@kernel
def displacement(y: Floats, weights: Floats, wide: int, caps: Floats) -> Floats:
    """An error's size as a count and a mass, each times how far it moves the logarithm of the cap.

    The amounts do not feel a small shift of a large cap, so a steep front need not be kept sharp.
    """
    sizes, amounts = np.zeros(2), np.zeros((2, len(caps)))
    for level in range(len(y)):
        _add_level(y, level, weights, wide, False, amounts)
    for i in range(2):
        moved = beyond = 0.0
        for x in range(len(caps) - 1, 0, -1):
            beyond += amounts[i, x]
            moved += abs(beyond) * (1 - caps[x - 1] / caps[x])
        sizes[i] = moved + abs(amounts[i, 0])
    return sizes


@borrowing
def _add_level(
    y: Floats, level: int, weights: Floats, wide: int, watched: bool, amounts: Floats
) -> None:
    """Only the first ``wide`` levels have weights beyond column 0."""
    row, count, mass = y[level], weights[0, level], weights[1, level]
    counts, masses = amounts[0], amounts[1]
    for x in range(len(row) if level < wide else 1):
        counts[x] += abs(row[x]) if watched else count[x] * row[x]
        masses[x] += mass[x] * row[x]


@borrowing
def _absolute_sum(values: Floats) -> float:
    total = 0.0
    for value in values:
        total += abs(value)
    return total
