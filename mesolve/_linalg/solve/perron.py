"""The law of long survivors of a chain that ends.

The slowest mode of each class comes from Noda's iteration: inverse iteration whose shift is a
lower bound on the decay rate, so that the iterates stay positive. Each one is scaled into the
matrix. That gives the time-reversed chain, whose exit rates are what is left of the decay, so GTH
elimination applies, however strong the drift.
"""

import numpy as np
from scipy import sparse

from mesolve._linalg.graph import classes, greatest, leads_on, reachable, split
from mesolve._linalg.solve.balance import balance, normalized, square_roots, symmetrized
from mesolve._linalg.solve.gth import Elimination
from mesolve._linalg.solve.plan import Levels, Plan
from mesolve._support.arrays import Bools, Floats, Ints
from mesolve._support.budget import Budget
from mesolve._support.errors import AccuracyError
from mesolve._support.progress import progress

_PATIENCE = 12  # iterations, before a reversible chain starts again from its symmetric form
_ITERATIONS = 2000
_POLE = 2**20  # the power of 2 that stands for a division by zero
# Each jump ends the chain with this probability, so that no pivot is zero.
_FLOOR = 1e-250
_WHAT = "the quasi-stationary distribution"


def slowest_mode(rates: sparse.csr_array, exit: Floats, start: int, budget: Budget) -> Floats:
    """The limit of the law of survivors from the start, which reaches every state."""
    labels = classes(rates)
    inner, across = split(rates, labels)
    modes, decay, backward = _class_modes(inner, exit + across.sum(axis=1), labels, budget)
    gaps = decay - decay.min()
    slowest = gaps <= 1e-12 * decay.min() + 1e10 * _FLOOR * rates.sum(axis=1)
    source, kept = np.eye(1, len(exit), start)[0], np.ones(len(exit), bool)
    last = slowest & ~leads_on(rates, labels, slowest)
    if np.ptp(labels[last]) == 0:  # then the way there does not matter
        source, kept = modes * last, reachable(rates, np.flatnonzero(last))
    if np.ptp(labels[kept]) == 0:
        return modes * kept
    parts = backward[kept][:, kept], across[kept][:, kept].tocoo(), modes[kept], labels[kept]
    weights = np.zeros(len(exit))
    with np.errstate(all="ignore"):
        weights[kept] = _residue(*parts, gaps[kept], slowest[kept], source[kept], budget)
    return weights


def _class_modes(
    rates: sparse.csr_array, exit: Floats, labels: Ints, budget: Budget
) -> tuple[Floats, Floats, sparse.csr_array]:
    """For each class alone: its slowest mode, its decay rate and its reversed chain."""
    size, out = len(exit), rates.sum(axis=1) + exit
    plan, source = Plan.within(Levels(rates), budget), np.where(out > 0, out, 1e-100)
    scale = _floored(plan, rates, exit).solve(source)
    scaled, exit, shift = _scaled(rates.T.tocsr(), scale), source / scale, np.zeros(size)
    (mantissas, powers), modes = np.frexp(scale), np.zeros(size)
    with progress("finding the slowest mode") as advance:
        for iteration in range(1, _ITERATIONS):
            budget.check_work(iteration * (plan.work + 5 * plan.fill + 200 * size), _WHAT)
            # Drift takes iterations in proportion to the chain's length. The symmetric form has
            # none, but it subtracts, which only a decay rate well above rounding can bear.
            if iteration == _PATIENCE and (even := balance(rates)):
                rest = out - symmetrized(rates).sum(axis=1)
                bound = -greatest(-rest, labels)
                if np.all(bound > 1e-7 * out) and np.any(bound > 1.001 * shift):
                    scaled, (mantissas, powers) = symmetrized(rates), square_roots(*even)
                    shift, exit = np.zeros(size), rest
            before, modes = modes, normalized(mantissas, powers, labels)
            least = -greatest(-exit, labels)
            shift, exit = shift + least, exit - least
            left = np.bincount(labels, modes * exit)[labels]  # the decay rate, less the shift
            noise = 1e-14 * shift + 1e10 * _FLOOR * np.bincount(labels, modes * out)[labels]
            if np.all(left <= noise) and np.bincount(labels, np.abs(modes - before)).max() < 1e-14:
                return modes, shift + left, scaled
            # Staying a little short of the bound keeps the solve finite.
            left = np.maximum(np.maximum(left, noise / 10), 1e-300)
            shift, exit = shift - left / 100, exit + left / 100
            scale = _floored(plan, scaled, exit).solve(left, left=False)
            scaled, exit = _scaled(scaled, scale), left / scale
            mantissas, gained = np.frexp(mantissas * scale)
            powers = powers + gained
            advance(1)
    raise AccuracyError(
        f"{_WHAT} on {size:,} states does not converge, as its slowest modes decay almost alike; "
        "ask for the evolution in time"
    )


def _residue(
    backward: sparse.csr_array,
    across: sparse.coo_array,
    modes: Floats,
    labels: Ints,
    gaps: Floats,
    slowest: Bools,
    source: Floats,
    budget: Budget,
) -> Floats:
    """The leading term of source / (A - s) as s rises to the least decay rate.

    Each of the slowest classes on a path adds a pole. Each class keeps its own power of 2, and
    each round carries the flow one class further.
    """
    gaps = np.where(slowest, 1e-100 * (gaps.max() or backward.data.max(initial=0) or 1.0), gaps)
    solve = _floored(Plan.within(Levels(backward), budget), backward, gaps).solve
    (senders, takers), size = across.coords, len(modes)
    weights, powers = np.zeros(size), np.zeros(size, np.int64)
    for rounds in range(1, size + 2):
        budget.check_work(100.0 * rounds * size, _WHAT)
        flows, offered = weights[senders] * across.data, np.where(source > 0, 0, -(_POLE**2))
        np.maximum.at(offered, takers[flows > 0], powers[senders[flows > 0]])
        offered = greatest(offered, labels)
        flows = np.ldexp(flows, (powers[senders] - offered[takers]).clip(-2000, 0))
        inflow = np.ldexp(source, (-offered).clip(-2000, 0)) + np.bincount(takers, flows, size)
        found = modes * solve(np.where(inflow > 0, inflow / modes * gaps, 0), left=False)
        found /= np.where(slowest, 1.0, gaps)
        gained = np.frexp(greatest(found, labels))[1]
        before, weights = (weights, powers), np.ldexp(found, -gained)
        powers = offered + gained + _POLE * slowest
        if not np.isfinite(weights).all():
            raise AccuracyError(f"{_WHAT} spans more than a float can hold; start nearer to it")
        if np.array_equal(before[0], weights) and np.array_equal(before[1], powers):
            break
    return normalized(weights, powers, np.zeros(size, np.int64))


def _scaled(rates: sparse.csr_array, scale: Floats) -> sparse.csr_array:
    """rates[i, j] * scale[j] / scale[i]."""
    ratios = scale[rates.indices] / np.repeat(scale, np.diff(rates.indptr))
    return sparse.csr_array((rates.data * ratios, rates.indices, rates.indptr), shape=rates.shape)


def _floored(plan: Plan, rates: sparse.csr_array, exit: Floats) -> Elimination:
    return Elimination(plan, rates, exit + np.maximum(_FLOOR * (exit + rates.sum(axis=1)), 1e-305))
