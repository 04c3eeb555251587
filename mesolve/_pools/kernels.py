"""The generator of a population of polymers, and a stiff step of coupled sites, in O(1) a state.

A population is an array ``y[level, cap]``, on a basis (see `bodies`) and a grid of caps. Column 0
holds the polymers that shrink. The largest cap cannot grow, and what passes the last level is lost.
The grid may move with the polymers (see `Site.frame`); ``y[0, 0]`` is the monomers beneath it.
"""

from typing import NamedTuple

import numpy as np

from mesolve._linalg.integrate import ADDED, GAMMA, STAGES, WHERE
from mesolve._linalg.jit import borrowing, kernel
from mesolve._polymers.elimination import Rates, rate_down, rate_up
from mesolve._polymers.levels import DAMP, FEED, GAP, Z, carry, factor_levels, solve_levels
from mesolve._pools.caps import MASS_DOWN, MASS_UP, folded
from mesolve._support.arrays import Floats, Ints

EDGE = 8  # the last eighth of a range shows what lies beyond it
FLOOR = 1e-250  # a source that keeps far tails out of the subnormal floats, which are very slow

_DECAY = 4  # the column of a basis that shrinking adds
_BLOCK = 512  # states that are mixed at a time, in the cache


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
    """Turn ``out`` into ``mass matrix @ out + generator @ y``."""
    growth, unbinding, hydrolysis, random, shrinkage, _ = rates
    levels, width = y.shape
    fed, flow = np.zeros((2, width)), np.zeros(width)
    leaves, spaced = unbinding + hydrolysis, grid[MASS_DOWN].any()
    for level in range(levels):
        row, change, z = y[level], out[level], basis[level, Z]
        loss, away = unbinding + z * hydrolysis, basis[level, GAP] * hydrolysis
        # Net flows from x to x + 1 conserve polymers exactly, which matters near criticality.
        for x in range(width - 1):
            up, down = rate_up(grid, x, growth, loss), rate_down(grid, x, growth, loss)
            flow[x] = up * row[x] - down * row[x + 1]
        for x in range(width - 1 if spaced else 0):
            lower, upper = change[x] - leaves * row[x], change[x + 1] - leaves * row[x + 1]
            flow[x] += grid[MASS_UP, x] * lower - grid[MASS_DOWN, x] * upper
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


@kernel
def solve(
    rates: Rates, shift: float, basis: Floats, grid: Floats, factors: Floats, y: Floats
) -> None:
    """Overwrite ``y`` with ``(shift - generator)^-1 @ y``."""
    solve_levels(rates, basis, grid, factors, y)
    longer, shrinkage = 0.0, rates.shrinkage
    for level in range(len(y) - 1, -1, -1):
        here = 0.0
        if shrinkage < np.inf and level:
            here = (y[level, 0] + shrinkage * longer) / (shift + shrinkage * basis[level, _DECAY])
        y[level, 0], longer = here, basis[level, FEED] * here - basis[level, DAMP] * longer


@borrowing
def _mix(y: Floats, stages: Floats, i: int, step: float, where: Floats) -> None:
    """Find ``where`` stage i evaluates the rate, and start the stage with what is added to that."""
    for first in range(0, len(y), _BLOCK):
        part = slice(first, first + _BLOCK)
        start, at, added = y[part], where[part], stages[i, part]
        for n in range(len(at)):
            at[n], added[n] = start[n], FLOOR
        for j in range(i):
            earlier, a, c = stages[j, part], WHERE[i, j], ADDED[i, j] / step
            for n in range(len(at)):
                at[n] += a * earlier[n]
                added[n] += c * earlier[n]


@kernel
def take_step(system: Equations, y: Floats, step: float, work: Floats) -> None:
    """Fill ``work`` with the stages of a step from y, then its end; one more row is for scratch."""
    layout, bases, grids, factors, lengths, stock, depletion, exchange = system[:8]
    rates, binding, log_nucleations, nucleus, frames = system[8:]
    sites, shift, where, response = len(layout), 1 / (GAMMA * step), work[STAGES], work[STAGES + 1]
    growths, left, bound, pivot = np.empty(sites), np.empty(sites), np.empty(sites), shift
    for stage in range(STAGES):
        _mix(y, work, stage, step, where)
        k, hops = work[stage], 0.0
        for i in range(sites):
            part, gain = slice(layout[i, 0], layout[i, 1]), 2 * i - 1
            held = slice(layout[i, 0], layout[i, 0] + layout[i, 3])
            shape = (layout[i, 1] - layout[i, 0]) // layout[i, 2], layout[i, 2]
            basis, grid = bases[i, : shape[0]], grids[i]
            here, change = where[part].reshape(shape), k[part].reshape(shape)
            free = stock[i] + depletion * (gain * where[-1] - np.dot(lengths[held], where[held]))
            # Nucleation is odd in free, so that a step that overshoots 0 is pulled back.
            births = np.exp(log_nucleations[i] + nucleus * np.log(sites * abs(free)))
            velocity, beneath = frames[i, 0], change[0, 0] + frames[i, 0] * frames[i, 1]
            _add_rate(_growing(rates, binding * sites * free, velocity), basis, grid, here, change)
            change[0, nucleus] += births if free > 0 else -births
            growths[i] = growths[i] if stage else binding * sites * free
            frozen, implicit = folded(_growing(rates, growths[i], velocity), shift, grid)
            if stage == 0:
                # The population's response to one more free monomer, and what is left of that one.
                factor_levels(frozen, shift, basis, implicit, shape[1], factors[i])
                answer = response[part].reshape(shape)
                answer[:] = FLOOR
                only_growth = Rates(binding * sites, 0.0, 0.0, 0.0, np.inf, 0.0)
                _add_rate(only_growth, basis, grid, here, answer)
                answer[0, nucleus] += nucleus * births / abs(free) if free else 0.0
                solve(frozen, shift, basis, implicit, factors[i], answer)
                left[i] = depletion / (1 + np.dot(lengths[held], response[held]))
                pivot += exchange * left[i]
            solve(frozen, shift, basis, implicit, factors[i], change)
            change[0, 0] = beneath / shift
            bound[i] = np.dot(lengths[held], k[held])
            hops += gain * (left[i] * bound[i] - free)
        k[-1] = (k[-1] + exchange * hops) / pivot
        for i in range(sites):
            part, freed = slice(layout[i, 0], layout[i, 1]), (2 * i - 1) * k[-1] - bound[i]
            _add(left[i] * freed, response[part], k[part])
    _add(1.0, work[STAGES - 1], where)


@borrowing
def _growing(rates: Rates, growth: float, velocity: float) -> Rates:
    """The rates as a moving grid sees them: with less drift, and the same diffusion."""
    growth, unbinding = growth - velocity / 2, rates.unbinding + velocity / 2
    return Rates(growth, unbinding, rates.hydrolysis, rates.random, rates.shrinkage, 0.0)


@borrowing
def _add(weight: float, term: Floats, total: Floats) -> None:
    for n in range(len(total)):
        total[n] += weight * term[n]


@kernel
def norms(y: Floats, weights: Floats, edge: int, watched: bool) -> Floats:
    """A population's size as a count and a mass: in all, in the last levels, and from cap ``edge``.

    Caps never cancel. Levels do, except in the count of a site that is ``watched``.
    """
    levels, width = y.shape
    sizes, amounts = np.zeros((3, 2)), np.zeros((2, width))
    for level in range(levels - 1, -1, -1):
        _add_level(y, level, weights, watched, amounts)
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
def displacement(y: Floats, weights: Floats, caps: Floats) -> Floats:
    """An error's size as a count and a mass, each times how far it moves the logarithm of the cap.

    The amounts do not feel a small shift of a large cap, so a steep front need not be kept sharp.
    """
    sizes, amounts = np.zeros(2), np.zeros((2, len(caps)))
    for level in range(len(y)):
        _add_level(y, level, weights, False, amounts)
    for i in range(2):
        moved = beyond = 0.0
        for x in range(len(caps) - 1, 0, -1):
            beyond += amounts[i, x]
            moved += abs(beyond) * (1 - caps[x - 1] / caps[x])
        sizes[i] = moved + abs(amounts[i, 0])
    return sizes


@borrowing
def _add_level(y: Floats, level: int, weights: Floats, watched: bool, amounts: Floats) -> None:
    row, count, mass = y[level], weights[0, level], weights[1, level]
    counts, masses = amounts[0], amounts[1]
    for x in range(len(row)):
        counts[x] += abs(row[x]) if watched else count[x] * row[x]
        masses[x] += mass[x] * row[x]


@borrowing
def _absolute_sum(values: Floats) -> float:
    total = 0.0
    for value in values:
        total += abs(value)
    return total
