"""The cap on its own, which is a Markov chain, and the moments of the body that close on it.

The body is d = length - cap. Its binomial moments E[C(d, j)] are the Taylor coefficients of
E[z**d] at z = 1, so every recurrence below has positive terms only. Arrays are indexed [j, cap].
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mesolve._linalg.jit import kernel
from mesolve._models.polymer import Polymer
from mesolve._polymers.elimination import (
    HELD,
    INVERSE,
    Rates,
    factor,
    magnitude,
    staying,
    substitute,
)
from mesolve._polymers.levels import MOMENT, factor_levels, solve_levels
from mesolve._support.arrays import Floats
from mesolve._support.budget import Budget

NEGLIGIBLE = 1e-18  # the share of the lifetime that caps beyond the range may hold


def time_left(polymer: Polymer, length: Any, cap: Any) -> Any:
    """A bound on the expected remaining lifetime, for a polymer that has a steady state."""
    capped = _time_capped(polymer, cap)
    step = (1 + polymer.rescue * _time_capped(polymer, 1)) / polymer._net_shrinkage
    return capped + (length + polymer.growth * capped) * step


def _time_capped(polymer: Polymer, cap: Any) -> Any:
    """A bound on the expected time until the cap is lost."""
    capped = cap / polymer._drift if polymer._drift > 0 else math.inf
    if random := polymer.random_hydrolysis:
        # Any cap of 2 or more is lost at the rate `random`; a cap of 1 is soon left.
        capped = np.minimum(capped, 2 / random + 2 / (polymer.growth + polymer._cap_loss))
    return capped


def cap_reach(polymer: Polymer, depth: float) -> float:
    """About how far beyond the nucleus the steady law of the cap falls by exp(-depth)."""
    reach = math.inf if polymer.growth else 0.0
    if polymer.growth and polymer.random_hydrolysis:
        reach = math.sqrt(2 * depth * polymer.growth / polymer.random_hydrolysis)
    if polymer.growth and polymer._drift > 0:
        reach = min(reach, depth / math.log1p(polymer._drift / polymer.growth))
    return reach + 16


def occupation(
    polymer: Polymer, budget: Budget, order: int, rates: Rates | None = None
) -> tuple[Floats, Floats]:
    """The time at each cap until it is first lost, weighted by C(body, j) for j up to ``order``.

    Also returns E[C(length, j)] at that moment. The range of caps grows until the time
    beyond it is provably `NEGLIGIBLE`.
    """
    rates = rates or Rates.of(polymer)
    rows = 1 + max(order, rates.has_body)
    reach = cap_reach(polymer, 55 + 5 * order * rates.has_body)
    while True:
        top = polymer.nucleus + reach
        instead = "the range of caps grows as the drift nears zero; the lifetime can be had"
        size = rates.dtype.itemsize * top * (rows + 1 + rates.factor_rows)
        budget.check_memory(size, "the cap chain", instead)
        times = np.zeros((rows, int(top) + 1), rates.dtype)
        times[0, polymer.nucleus] = 1
        flux = occupy(rates, times)
        last = times[:2, -1].real
        body = last[1] / last[0] if rates.has_body and last[0] > 0 else 0.0
        beyond = polymer.growth * last[0] * time_left(polymer, top + 1 + body, top + 1)
        # Higher moments lean on the tail more.
        if beyond <= min(NEGLIGIBLE, budget.loss) * times[0].real.sum() * 0.1 ** (
            order * bool(rates.random)
        ):
            return times[: order + 1], flux[: order + 1]
        reach *= 1.5


def occupy(rates: Rates, moments: Floats) -> Floats:
    """Turn a source into its occupation times, in place; return the flux out at cap 0."""
    basis, width = np.tile(MOMENT, (len(moments), 1)).astype(moments.dtype), moments.shape[1]
    factors = np.empty((1, rates.factor_rows, width), moments.dtype)
    factor_levels(rates, moments.dtype.type(0), basis, None, width, factors)
    solve_levels(rates, basis, None, factors, moments)
    flux, moments[:, 0] = moments[:, 0].copy(), 0
    return flux


@kernel
def _hydrolyse(moments: Floats, size: int, hydrolysis: float, random: float, out: Floats) -> None:
    """The inflow by hydrolysis to each cap below ``size``. Each monomer joins the body."""
    rows = len(moments)
    for j in range(rows):
        inflow, own, lower = out[j], moments[j, 1:], moments[j - 1, 1:]
        carried = hydrolysis if j else 0.0
        for x in range(size - 1):
            inflow[x] = hydrolysis * own[x] + carried * lower[x]
        inflow[size - 1] = 0.0
    if random:
        above = np.zeros(
            rows + 1, out.dtype
        )  # all larger caps, moved down to this one; [-1] stays 0
        for x in range(size - 2, -1, -1):
            for j in range(rows - 1, -1, -1):
                far = above[j] + above[j - 1]
                out[j, x] += random * far
                above[j] = far + moments[j, x + 1] + (moments[j - 1, x + 1] if j else 0.0)


@kernel
def _onward(rates: Rates, z: Any, nucleus: int, inverse: NDArray[Any], out: NDArray[Any]) -> None:
    """The transform of the lifetime from each cap, times its occupation over the nucleus's.

    Above the nucleus the one may overflow and the other underflow, so their product is carried.
    """
    ratio = rates.growth * inverse
    above = 0 * ratio[1]
    for x in range(len(ratio) - 1, 0, -1):
        out[x], above = above, z * ratio[x] * (1 + above)
    step = (rates.unbinding + rates.hydrolysis * z) / rates.growth
    leap = z * (rates.random / rates.growth)
    own, lower = 1 + 0 * above, 0 * above  # lower sums z**j times the transform j caps down
    for x in range(1, len(ratio)):
        scale = ratio[x] if x > nucleus else 1
        reached = own + lower
        own = scale * ratio[x] * (step * own + leap * (lower + out[x] * reached))
        out[x], lower = own, scale * z * reached


@kernel
def transforms(
    rates: Rates, nucleus: int, top: int, s: NDArray[Any], z: NDArray[Any], pause: NDArray[Any]
) -> tuple[NDArray[Any], Floats]:
    """The Laplace transforms of the lifetime's density and survival, with caps up to ``top``.

    Each monomer that is hydrolysed will later take one step of shrinkage. Only the total time
    matters, so that step is taken at once: a factor z, its transform, with ``pause`` = (1 - z) / s.

    Also returns about what share of them is owed to paths that pass the top cap, which is NaN
    where s is real and the transforms diverge.
    """
    result, edge = np.empty((2, len(s)), s.dtype), np.empty(len(s))
    values, factors = np.empty(top + 1, s.dtype), np.zeros((3, top + 1), s.dtype)
    onward, fewer = np.empty(top + 1, s.dtype), top
    total = rates.growth + rates.unbinding + rates.hydrolysis
    for i in range(len(s)):
        # Left of 0 a path weighs more the longer it lasts, so a cap that is rarely reached may
        # still count, by the long way down from it. Elsewhere what follows weighs at most 1.
        amplified = s[i].real < 0 and rates.growth > 0
        # Faster oscillations reach fewer caps, so those that the last s reached are tried first.
        for last in (fewer if s[i].imag else top, top):
            values[: last + 1] = 0
            values[nucleus] = 1
            converges = factor(rates, s[i], z[i], s[i] * pause[i], None, last + 1, factors)
            substitute(rates, z[i], None, factors, nucleus, values[: last + 1])
            density, survival = values[0], 0 * s[i]
            for x in range(1, last + 1):
                survival += (1 + pause[i] * factors[HELD, x]) * values[x]
            if amplified:
                _onward(rates, z[i], nucleus, factors[INVERSE, : last + 1], onward)
            whole = min(abs(density), max(rates.random, abs(s[i])) * abs(survival))
            for fewer in range(last, nucleus - 1, -1):
                passing = rates.growth * abs(values[fewer])
                if amplified:
                    passing += (total + rates.random * fewer) * abs(values[nucleus] * onward[fewer])
                if fewer == last:
                    edge[i] = passing / whole if converges else np.nan
                if not (s[i].imag and passing < NEGLIGIBLE * whole):
                    break
            if fewer < last or last == top:
                break
        fewer = min(fewer + 2, top)
        result[0, i], result[1, i] = density, survival
    return result, edge


@kernel
def advance(
    steps: Rates, top: int, source: Floats, weights: Floats, given: Floats, allowance: float
) -> tuple[Floats, float]:
    """For each weight, state <- P state + weight * source, where P jumps with chances ``steps``.

    A step drops the top caps that hold up to ``allowance``, and any above ``top``. Returns the
    new state and the probability dropped.
    """
    growth, unbinding, hydrolysis, random, _, _ = steps
    size, dropped = given.shape[1], 0.0
    state = np.zeros((len(source), max(size, source.shape[1]) + len(weights) + 2), source.dtype)
    for j in range(len(given)):
        for x in range(size):
            state[j, x] = given[j, x]
    inflow, stay = np.zeros_like(state), np.zeros(state.shape[1], state.dtype)
    for i in range(len(stay)):
        stay[i] = staying(growth + unbinding + hydrolysis + random * i)  # for cap i + 1
    for weight in weights:
        size = max(size + 1, source.shape[1] if weight else 0)
        _hydrolyse(state, size, hydrolysis, random, inflow)
        for j in range(len(state)):
            new, added = inflow[j, 1:], source[j, 1:]
            below, own, above = state[j], state[j, 1:], state[j, 2:]
            for i in range(size - 1):
                new[i] += growth * below[i] + stay[i] * own[i] + unbinding * above[i]
            for i in range(len(added) if weight else 0):
                new[i] += weight * added[i]
            for i in range(size - 1):
                own[i] = new[i] if magnitude(new[i]) > 1e-300 else 0.0  # subnormal numbers are slow
        spent = 0.0
        while size > 1 and (spent + magnitude(state[0, size - 1]) <= allowance or size - 1 > top):
            size -= 1
            spent += magnitude(state[0, size])
            state[:, size] = 0.0
        dropped += spent
    return state[:, :size].copy(), dropped
