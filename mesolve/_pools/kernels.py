"""The generator of a population of polymers, and a stiff step of coupled sites, in O(1) a state.

A population is an array ``y[level, cap]``: for each cap, the generating function of the body,
length - cap, as a series in some w (see `bodies`). Hydrolysis multiplies a generating function by
its variable, which ``basis = (z, c, t)`` gives as

    z + c w / (1 + t w).

So a level is fed only by those before it, and all levels share one matrix along the cap. Column 0
holds the polymers that shrink. The largest cap cannot grow, and what passes the last level is lost.
``rates`` is (unbinding, hydrolysis, random hydrolysis, shrinkage), with 0 for no shrinkage.
"""

from typing import NamedTuple

import numpy as np

from mesolve._linalg.integrate import ADDED, GAMMA, STAGES, WHERE
from mesolve._linalg.jit import kernel
from mesolve._support.arrays import Floats, Ints

Rates = tuple[float, float, float, float]
Basis = tuple[float, float, float]

EDGE = 8  # the last eighth of a range shows what lies beyond it

_FLOOR = 1e-250  # keeps far tails out of the subnormal floats, which are very slow
_BLOCK = 512  # states that are mixed at a time, in the cache


class Equations(NamedTuple):
    """Sites in one vector: their populations, and last the monomers moved from site 0 to site 1.

    Free monomers are whatever these leave over, so that no error of stepping can lose any. The
    Jacobian is then banded, but for one term of rank 1 for each site and one border.
    """

    layout: Ints  # for each site: its first entry, the one after its last, and its caps
    bases: Floats
    lengths: Floats  # the monomers that each entry counts
    stock: Floats  # what each site would have free, with no polymers and nothing moved
    depletion: float  # 1, or 0 to keep the free monomers fixed
    exchange: float
    rates: Rates
    binding: float
    log_nucleations: Floats
    nucleus: int


@kernel
def _carry(row: Floats, rates: Rates, basis: Basis, fed: Floats, sums: Floats, own: Floats) -> None:
    """Pass from the level ``row`` to the next.

    ``fed[x]`` is what earlier levels bring to cap x. Random hydrolysis needs all larger caps, moved
    down to x: ``sums[x]`` is the earlier levels' part of that running sum. What it brings to x
    within this level is left in ``own[x]``.
    """
    _, hydrolysis, random, _ = rates
    z, c, t = basis
    if not random:
        for x in range(len(row) - 1):
            fed[x] = c * hydrolysis * row[x + 1] - t * fed[x]
        return
    larger = 0.0
    for x in range(len(row) - 2, -1, -1):
        own[x] = z * random * larger
        fed[x] = c * (hydrolysis * row[x + 1] + random * larger) - t * fed[x]
        whole, earlier = row[x + 1] + larger, sums[x]
        sums[x] = c * whole - t * earlier
        larger = z * whole + earlier


@kernel
def _add_rate(y: Floats, growth: float, rates: Rates, basis: Basis, out: Floats) -> None:
    """Add ``generator @ y`` to ``out``."""
    unbinding, hydrolysis, random, shrinkage = rates
    z, c, t = basis
    levels, width = y.shape
    down, away = unbinding + z * hydrolysis, (1 - z) * hydrolysis
    fed, sums, own, flow = np.zeros(width), np.zeros(width), np.zeros(width), np.zeros(width)
    for level in range(levels):
        row, change = y[level], out[level]
        # Net flows from x to x + 1 conserve polymers exactly, which matters near criticality.
        for x in range(width - 1):
            flow[x] = growth * row[x] - down * row[x + 1]
        flow[0] = -down * row[1]
        change[0] += fed[0] - flow[0]
        for x in range(width - 1):
            change[x + 1] += (flow[x] - flow[x + 1]) + fed[x + 1] - (away + random * x) * row[x + 1]
        _carry(row, rates, basis, fed, sums, own)
        if random:
            for x in range(width):
                change[x] += own[x]
    longer = 0.0
    for level in range(levels - 1, -1, -1):
        here = y[level, 0]
        change = out[level]
        change[0] = change[0] + shrinkage * (longer - (1 - z) * here) if shrinkage and level else 0
        longer = c * here - t * longer


@kernel
def factor(
    width: int, shift: float, growth: float, rates: Rates, basis: Basis, factors: Floats
) -> None:
    """Eliminate caps from the largest down, in the matrix that the levels share.

    Row x of ``factors`` gets 1 / pivot, the weight of cap x + 1, and the running sum that one
    polymer at x leaves at x - 1.
    """
    unbinding, hydrolysis, random, _ = rates
    z = basis[0]
    down, away = unbinding + z * hydrolysis, (1 - z) * hydrolysis
    lost = larger = further = 0.0
    for x in range(width - 1, 0, -1):
        # Summing the ways out, rather than subtracting the way back, avoids cancellation.
        slack = shift + away + random * (x - 1) + growth * lost
        inverse = 1.0 / (down + slack)
        factors[x, 0] = inverse
        factors[x, 1] = (down + z * random * further) * inverse
        factors[x, 2] = z * (1 + larger)
        lost = (slack - z * random * larger) * inverse
        if random:
            further, larger = larger, factors[x, 2] * growth * inverse


@kernel
def solve(
    y: Floats, factors: Floats, shift: float, growth: float, rates: Rates, basis: Basis
) -> None:
    """Overwrite ``y`` with ``(shift - generator)^-1 @ y``."""
    unbinding, hydrolysis, random, shrinkage = rates
    z, c, t = basis
    levels, width = y.shape
    fed, sums, own = np.zeros(width), np.zeros(width), np.zeros(width)
    for level in range(levels):
        row = y[level]
        value = larger = further = 0.0
        for i in range(width - 1):
            x = np.uint64(width - 1 - i)  # spares the test for a negative index
            source = row[x] + fed[x] + _FLOOR
            if random:
                source += z * random * further
            value = source * factors[x, 0] + factors[x, 1] * value
            row[x] = value
            if random:
                further = larger + sums[x]
                larger = z * further + factors[x, 2] * value
        for cap in range(2, width):
            value = row[cap] + (growth * factors[cap, 0]) * value
            row[cap] = value
        row[0] += fed[0] + (unbinding + z * hydrolysis) * row[1]
        _carry(row, rates, basis, fed, sums, own)
        row[0] += own[0]
    longer = 0.0
    for level in range(levels - 1, -1, -1):
        here = 0.0
        if shrinkage and level:
            here = (y[level, 0] + shrinkage * longer) / (shift + shrinkage * (1 - z))
        y[level, 0], longer = here, c * here - t * longer


@kernel
def _mix(y: Floats, stages: Floats, i: int, step: float, where: Floats) -> None:
    """Find ``where`` stage i evaluates the rate, and start the stage with what is added to that."""
    for first in range(0, len(y), _BLOCK):
        part = slice(first, first + _BLOCK)
        start, at, added = y[part], where[part], stages[i, part]
        for n in range(len(at)):
            at[n], added[n] = start[n], 0.0
        for j in range(i):
            earlier, a, c = stages[j, part], WHERE[i, j], ADDED[i, j] / step
            for n in range(len(at)):
                at[n] += a * earlier[n]
                added[n] += c * earlier[n]


@kernel
def take_step(system: Equations, y: Floats, step: float, work: Floats) -> None:
    """Fill ``work`` with the stages of a step from y, then its end; one more row is for scratch."""
    layout, bases, lengths, stock, depletion, exchange, rates = system[:7]
    binding, log_nucleations, nucleus = system[7:]
    sites, shift, where, response = len(layout), 1 / (GAMMA * step), work[STAGES], work[STAGES + 1]
    factors, growths = np.empty((sites, layout[:, 2].max(), 3)), np.empty(sites)
    left, bound, pivot = np.empty(sites), np.empty(sites), shift
    for stage in range(STAGES):
        _mix(y, work, stage, step, where)
        k, hops = work[stage], 0.0
        for i in range(sites):
            part, gain = slice(layout[i, 0], layout[i, 1]), 2 * i - 1
            shape = (layout[i, 1] - layout[i, 0]) // layout[i, 2], layout[i, 2]
            basis = bases[i, 0], bases[i, 1], bases[i, 2]
            here, change = where[part].reshape(shape), k[part].reshape(shape)
            free = stock[i] + depletion * (gain * where[-1] - np.dot(lengths[part], where[part]))
            # Nucleation is odd in free, so that a step that overshoots 0 is pulled back.
            births = np.exp(log_nucleations[i] + nucleus * np.log(sites * abs(free)))
            _add_rate(here, binding * sites * free, rates, basis, change)
            change[0, nucleus] += births if free > 0 else -births
            if stage == 0:
                # The population's response to one more free monomer, and what is left of that one.
                growths[i], answer = binding * sites * free, response[part].reshape(shape)
                factor(shape[1], shift, growths[i], rates, basis, factors[i])
                answer[:] = 0.0
                _add_rate(here, binding * sites, (0.0, 0.0, 0.0, 0.0), basis, answer)
                answer[0, nucleus] += nucleus * births / abs(free) if free else 0.0
                solve(answer, factors[i], shift, growths[i], rates, basis)
                left[i] = depletion / (1 + np.dot(lengths[part], response[part]))
                pivot += exchange * left[i]
            solve(change, factors[i], shift, growths[i], rates, basis)
            bound[i] = np.dot(lengths[part], k[part])
            hops += gain * (left[i] * bound[i] - free)
        k[-1] = (k[-1] + exchange * hops) / pivot
        for i in range(sites):
            part, freed = slice(layout[i, 0], layout[i, 1]), (2 * i - 1) * k[-1] - bound[i]
            _add(left[i] * freed, response[part], k[part])
    _add(1.0, work[STAGES - 1], where)


@kernel
def _add(weight: float, term: Floats, total: Floats) -> None:
    for n in range(len(total)):
        total[n] += weight * term[n]


@kernel
def norms(y: Floats, weights: Floats, watched: bool) -> Floats:
    """A population's size as a count and a mass: in all, in the last levels, and the last caps.

    Caps never cancel. Levels do, except in the count of a site that is ``watched``.
    """
    levels, width = y.shape
    sizes, counts, masses = np.zeros((3, 2)), np.zeros(width), np.zeros(width)
    for level in range(levels - 1, -1, -1):
        row, count, mass = y[level], weights[0, level], weights[1, level]
        for x in range(width):
            counts[x] += abs(row[x]) if watched else count[x] * row[x]
            masses[x] += mass[x] * row[x]
        if level == levels - levels // EDGE:
            sizes[1, 0], sizes[1, 1] = _absolute_sum(counts), _absolute_sum(masses)
    for i, first in ((0, 0), (2, width - width // EDGE)):
        sizes[i, 0], sizes[i, 1] = _absolute_sum(counts[first:]), _absolute_sum(masses[first:])
    return sizes


@kernel
def _absolute_sum(values: Floats) -> float:
    total = 0.0
    for value in values:
        total += abs(value)
    return total
