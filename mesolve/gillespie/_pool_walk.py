"""Gillespie's direct method for a pool of monomers and its polymers, on two sites.

All capped polymers of a site jump at the same rates, as do all shrinking ones. So an event is the
choice of one of 13 channels and then of a row in a list, however long the lists are.
"""

import numpy as np
from numba import carray

from mesolve._support.arrays import Floats
from mesolve.gillespie._compile import Status, copy, stack
from mesolve.gillespie._random import Words, choose, exponential, uniform

# Places in ``amounts``, for the first site; the second follows. INNER counts the cap monomers
# that random hydrolysis can hit. No cap has more of them than WIDEST.
CAPPED, SHRINKING, FREE, MASS, INNER, WIDEST, DEATHS, AMOUNTS = 0, 2, 4, 6, 8, 10, 11, 12
LENGTH, CAP, SINCE = range(3)  # of polymers[CAPPED or SHRINKING + site, row]
UNBIND, HYDROLYSE, SHRINK, HIT, HOP, GROW, NUCLEATE = range(7)  # a channel is 2 * kind + site
_LENGTH_CHANGE = np.array([-1.0, 0, -1, 0, 0, 1])
_CAP_CHANGE = np.array([-1.0, -1, 0, 0, 0, 1])

MIXED = False  # set on compiling: exchange is instant, and all free monomers count as the first's


def react(
    rates: tuple[float, ...],
    nucleus: int,
    source: int,
    goal: float,
    times: Floats,
    seen: Floats,
    tally: Floats,
    polymers: Floats,
    amounts: Floats,
    stream: Words,
    place: tuple[int, float, float],
    steps: int,
) -> tuple[Status, int, tuple[int, float, float]]:
    """Nucleate at ``source`` until the sorted times are past and the second site holds ``goal``.

    The amounts at each time are added to ``seen``. Unless ``tally`` is empty, a polymer that
    jumps adds the time since its last jump to ``tally[LENGTH, length]`` and ``tally[CAP, cap]``.
    ``place`` is the next slot in ``times``, the time, and when the goal was reached.
    """
    unbinding, hydrolysis, shrinkage, random_hydrolysis, exchange, binding, nucleation = rates
    slot, t, arrival = place
    n, rng = carray(stack(AMOUNTS, np.float64), AMOUNTS), carray(stack(4, np.uint64), 4)
    sums = carray(stack(13, np.float64), 13)
    copy(amounts, n, AMOUNTS)
    copy(stream, rng, 4)
    apart, crowding = (0, 1.0) if MIXED else (1, 2.0)  # half the volume doubles a concentration
    status, events = Status.PAUSED, 0
    while events < steps and status == Status.PAUSED:
        births = nucleation
        for taken in range(nucleus):
            births *= crowding * (n[FREE + apart * source] - taken)
        channels = (
            unbinding * n[CAPPED], unbinding * n[CAPPED + 1],
            hydrolysis * n[CAPPED], hydrolysis * n[CAPPED + 1],
            shrinkage * n[SHRINKING], shrinkage * n[SHRINKING + 1],
            random_hydrolysis * n[INNER], random_hydrolysis * n[INNER + 1],
            exchange * n[FREE], exchange * n[FREE + 1],
            binding * crowding * n[CAPPED] * n[FREE],
            binding * crowding * n[CAPPED + 1] * n[FREE + apart],
            births,
        )  # fmt: skip
        total = 0.0
        for channel in range(13):
            total += channels[channel]
            sums[channel] = total
        if not total < np.inf:
            status = Status.FAULT
            break

        if n[MASS + 1] >= goal:
            arrival = min(arrival, t)
        t = t + exponential(rng) / total if total > 0 else np.inf
        while slot < len(times) and times[slot] < t:
            for i in range(AMOUNTS):
                seen[slot, i] += n[i]
            slot += 1
        if slot == len(times) and (arrival < np.inf or total == 0):
            status = Status.DONE
            break

        events += 1
        channel = choose(rng, sums, total)
        kind, site = channel >> 1, channel & 1
        if kind == HOP:
            n[FREE + site] -= 1
            n[FREE + 1 - site] += 1
            continue

        # Take a polymer from (length, cap) to (longer, wider). Before birth it is (0, 0).
        if kind == NUCLEATE:
            site = group = source
            row, length, cap = int(n[group]), 0.0, 0.0
            longer = wider = float(nucleus)
            n[group] += 1
        else:
            group = SHRINKING + site if kind == SHRINK else CAPPED + site
            row = int(uniform(rng) * n[group])
            # By rejection, a polymer is hit in proportion to its inner monomers.
            while kind == HIT and uniform(rng) * n[WIDEST] >= polymers[group, row, CAP] - 1:
                row = int(uniform(rng) * n[group])
            length, cap = polymers[group, row, LENGTH], polymers[group, row, CAP]
            longer = length + _LENGTH_CHANGE[kind]
            wider = np.floor(uniform(rng) * (cap - 1)) if kind == HIT else cap + _CAP_CHANGE[kind]
            if tally.size:
                tally[LENGTH, int(length)] += t - polymers[group, row, SINCE]
                tally[CAP, int(cap)] += t - polymers[group, row, SINCE]

        if wider == 0 and (group < SHRINKING or longer == 0):  # it leaves its list
            n[group] -= 1
            for field in range(3):
                polymers[group, row, field] = polymers[group, int(n[group]), field]
            if shrinkage and longer:
                group, row = SHRINKING + site, int(n[SHRINKING + site])
                n[group] += 1
            else:
                longer, row = 0.0, int(n[group])  # past the end of the list
                n[DEATHS] += 1
        polymers[group, row, LENGTH], polymers[group, row, CAP] = longer, wider
        polymers[group, row, SINCE] = t
        n[FREE + apart * site] -= longer - length
        n[MASS + site] += longer - length
        if random_hydrolysis:
            n[INNER + site] += max(wider - 1, 0) - max(cap - 1, 0)
            n[WIDEST] = max(n[WIDEST], wider - 1)
        if row + 1 == polymers.shape[1] or longer + 1 == tally.shape[1]:
            status = Status.FULL
    copy(n, amounts, AMOUNTS)
    copy(rng, stream, 4)
    return status, events, (slot, t, arrival)
