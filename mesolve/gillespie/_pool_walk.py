"""Gillespie's direct method for a pool of monomers and its polymers, on two sites.

All capped polymers of a site jump at the same rates, as do all shrinking ones. So an event is the
choice of a list and then of a row in it, however long the lists are.
"""

from typing import Any

import numpy as np
from numba import carray

from mesolve._support.arrays import Floats
from mesolve.gillespie._compile import DONE, FAULT, FULL, PAUSED, copy, stack
from mesolve.gillespie._random import Words, choose, exponential, uniform

# Places in ``amounts``, for the first site; the second follows. INNER counts the cap monomers
# that random hydrolysis can hit. No cap has more of them than WIDEST.
CAPPED, SHRINKING, FREE, MASS, INNER, WIDEST, DEATHS, AMOUNTS = 0, 2, 4, 6, 8, 10, 11, 12
POLYMER = np.dtype([("length", "f8"), ("cap", "f8"), ("since", "f8")], align=True)
SHRINK, HIT, HOP, NUCLEATE = range(4)  # the rarer events, in the order of their rates
Index = np.uint64  # spares the test for an index from the end

# Set on compiling. MIXED: exchange is instant, and all free monomers count as the first site's.
MIXED = SHRINKS = HITS = False
NUCLEUS = 0


def react(
    rates: tuple[float, ...],
    source: int,
    goal: float,
    times: Floats,
    seen: Floats,
    tally: Floats,
    polymers: Any,
    amounts: Floats,
    stream: Words,
    place: tuple[int, float, float],
    steps: int,
) -> tuple[int, int, tuple[int, float, float]]:
    """Nucleate at ``source`` until the sorted times are past and the second site holds ``goal``.

    ``polymers[CAPPED + site]`` and ``polymers[SHRINKING + site]`` are the lists. The amounts at
    each time are added to ``seen``. Unless ``tally`` is empty, a polymer that jumps adds the time
    since its last jump to ``tally[0, length]`` and ``tally[1, cap]``. ``place`` is the next slot
    in ``times``, the time, and when the goal was reached.
    """
    unbinding, hydrolysis, shrinkage, random_hydrolysis, exchange, binding, nucleation = rates
    slot, t, arrival = place
    n, rng = carray(stack(AMOUNTS, np.float64), AMOUNTS), carray(stack(4, np.uint64), 4)
    sums = carray(stack(7, np.float64), 7)
    copy(amounts, n, AMOUNTS)
    copy(stream, rng, 4)
    apart, crowding = (0, 1.0) if MIXED else (1, 2.0)  # half the volume doubles a concentration
    status, events, loss, due = PAUSED, 0, unbinding + hydrolysis, -np.inf
    while events < steps:
        growth = binding * crowding * n[FREE], binding * crowding * n[FREE + apart]
        first = n[CAPPED] * (growth[0] + loss)
        common = first + n[CAPPED + 1] * (growth[1] + loss)
        births = nucleation
        for taken in range(NUCLEUS):
            births *= crowding * (n[FREE + apart * source] - taken)
        sums[0] = shrinkage * n[SHRINKING] if SHRINKS else 0.0
        sums[1] = sums[0] + shrinkage * n[SHRINKING + 1] if SHRINKS else 0.0
        sums[2] = sums[1] + random_hydrolysis * n[INNER] if HITS else sums[1]
        sums[3] = sums[2] + random_hydrolysis * n[INNER + 1] if HITS else sums[2]
        sums[4] = sums[3] if MIXED else sums[3] + exchange * n[FREE]
        sums[5] = sums[4] if MIXED else sums[4] + exchange * n[FREE + 1]
        rare = sums[5] + births
        total = common + rare
        if not total < np.inf:
            status = FAULT
            break

        if n[MASS + 1] >= goal:
            arrival, goal, due = min(arrival, t), np.inf, -np.inf
        t += exponential(rng) / total
        if not t < due:
            while slot < len(times) and not t <= times[slot]:
                for i in range(AMOUNTS):
                    seen[slot, i] += n[i]
                slot += 1
            if slot == len(times) and (arrival < np.inf or total == 0):
                status = DONE
                break
            due = times[slot] if slot < len(times) else np.inf

        # Choose a polymer, and the changes of its length and its cap.
        events += 1
        point = uniform(rng) * total
        if point < common:
            if MIXED:  # both sites are alike, so the choice need not wait for the rates
                row = int(uniform(rng) * (n[CAPPED] + n[CAPPED + 1]))
                group = site = int(row >= n[CAPPED])
                row -= site * int(n[CAPPED])
            else:
                group = site = int(point >= first)
                row = int(uniform(rng) * (n[CAPPED + 1] if site else n[CAPPED]))
            own = growth[1] if site else growth[0]
            point = uniform(rng) * (own + loss)
            grows, unbinds = 1.0 * (point < own), 1.0 * (point >= own + hydrolysis)
            gain, cap_gain = grows - unbinds, 2 * grows - 1
        else:
            kind, site = divmod(choose(rng, sums, rare), 2)
            if kind == HOP and not MIXED:
                n[FREE + site] -= 1
                n[FREE + 1 - site] += 1
                continue
            if kind == SHRINK and SHRINKS:
                group = SHRINKING + site
                row, gain, cap_gain = int(uniform(rng) * n[group]), -1.0, 0.0
            elif kind == HIT and HITS:  # by rejection, all inner monomers are equally likely
                group, inner, hit = site, 0.0, 0.0
                while hit >= inner:
                    row = int(uniform(rng) * n[group])
                    inner, hit = polymers[group, row].cap - 1, np.floor(uniform(rng) * n[WIDEST])
                gain, cap_gain = 0.0, hit - inner - 1
            else:
                group = site = source
                row, gain, cap_gain = int(n[group]), float(NUCLEUS), float(NUCLEUS)
                polymers[group, row].length = polymers[group, row].cap = 0
                n[group] += 1

        polymer = polymers[Index(group), Index(row)]
        length, cap = polymer.length, polymer.cap
        if tally.size and length:
            tally[0, int(length)] += t - polymer.since
            tally[1, int(cap)] += t - polymer.since
        polymer.length, polymer.cap, polymer.since = length + gain, cap + cap_gain, t
        if HITS:
            n[INNER + site] += max(polymer.cap - 1, 0) - max(cap - 1, 0)
            n[WIDEST] = max(n[WIDEST], polymer.cap - 1)
        if polymer.cap == 0 and (cap or polymer.length == 0):  # it leaves its list
            if SHRINKS and polymer.length:
                polymers[SHRINKING + site, int(n[SHRINKING + site])] = polymer
                n[SHRINKING + site] += 1
                if n[SHRINKING + site] == polymers.shape[1]:
                    status = FULL
            else:
                gain = -length
                n[DEATHS] += 1
            n[group] -= 1
            polymers[group, row] = polymers[group, int(n[group])]
        n[Index(FREE + apart * site)] -= gain
        n[Index(MASS + site)] += gain
        if row + 1 == polymers.shape[1] or length + gain + 1 == tally.shape[1]:
            status = FULL
        if status == FULL:
            break
    copy(n, amounts, AMOUNTS)
    copy(rng, stream, 4)
    return status, events, (slot, t, arrival)
