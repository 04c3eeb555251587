"""What lies beyond the frontier, judged from the rates without visiting the states."""

from dataclasses import dataclass, replace
from itertools import chain, combinations

import numpy as np

from mesolve._chains.intervals import Box, bounds, possible
from mesolve._chains.region import Region
from mesolve._models.expression import Expression
from mesolve._models.process import Process
from mesolve._support.arrays import Bools, Floats, Ints

FAR = 2.0**53
DISTANCES = 4.0 ** np.arange(25)


@dataclass(frozen=True)
class Horizon:
    """The mean drift at ``DISTANCES`` along the way that the probability is going.

    ``speeds`` has 0 where the drift is lost in rounding, and is negative where it points back.
    """

    variable: str
    speeds: Floats

    @property
    def outward(self) -> bool:
        return bool(np.all(self.speeds >= 0))


def essential(process: Process, target: Expression) -> Process:
    """The process without the variables that have no bearing on reaching the target or the end."""
    names, count = set(target.names | (process.until or target).names), -1
    while count < len(names):
        count, kept = len(names), [i for i, n in enumerate(process.variables) if n in names]
        jumps = [jump for jump in process.jumps if any(jump.change[i] for i in kept)]
        names.update(*(jump.rate.names | (jump.fan or jump.rate).names for jump in jumps))
    if len(kept) in (0, len(process.variables)):
        return process
    return replace(
        process,
        variables=tuple(process.variables[i] for i in kept),
        start=tuple(process.start[i] for i in kept),
        jumps=tuple(replace(j, change=tuple(j.change[i] for i in kept)) for j in jumps),
    )


def endless(region: Region, limited: list[int] | None = None) -> str | None:
    """A variable that one jump, or two in turn, is proven to raise for ever."""
    process, frontier = region.process, region.chain.frontier
    states, count = frontier[:: 1 + len(frontier) // 50], len(process.jumps)
    for cycle in chain(combinations(range(count), 1), combinations(range(min(count, 12)), 2)):
        net = region.changes[list(cycle)].sum(axis=0)
        if net.min() < 0 or not net.any() or net[limited or []].any():
            continue
        low, sure = states, np.ones(len(states), bool)
        for j in sorted(cycle, key=lambda j: -region.changes[j].min()):
            box = _box(process, low, np.where(net > 0, FAR, low))
            sure &= (bounds(process.jumps[j].rate, box)[0] > 0) & ~_may_stop(region, box)
            low = low + region.changes[j]
        if sure.any():
            return process.variables[np.argmax(net)]
    return None


def hopeless(region: Region) -> Bools:
    """The states of the frontier from which the target is proven to be out of reach."""
    low = high = region.chain.frontier.astype(np.float64)
    while True:
        box, before = _box(region.process, low, high), (low, high)
        for jump, change in zip(region.process.jumps, region.changes, strict=True):
            active = possible(jump.rate, box)[..., None]
            low, high = (
                np.where(active & (change < 0), 0, low),
                np.where(active & (change > 0), FAR, high),
            )
        if np.array_equal(before, (low, high)):
            return np.broadcast_to(~possible(region.target, box), len(low))


def horizon(
    region: Region, weights: Floats, heat: Floats, surviving: bool = False
) -> Horizon | None:
    """Look on from the start through the ``heat``; None if the process may stop that way.

    The drift is averaged over the outer states, so that variables that stay put have their say.
    Among the ``surviving``, an end that does not depend on the growing variables is no obstacle.
    """
    process, chain = region.process, region.chain
    if not heat.sum() > 0:
        return None
    way = heat @ chain.frontier / heat.sum() - chain.states[0]
    growing = way > max(way.max(), 0) / 20
    if not growing.any():
        return None
    way = np.where(growing, way / way.max(), 0.0)
    if heat[(chain.frontier - chain.states[0]) @ way <= 0].sum() > 1e-12 * heat.sum():
        return None
    heights = (chain.states - chain.states[0]) @ way
    outer = np.flatnonzero((heights >= heights[weights > 0].max() / 2) & (weights > 0))
    states, shares = chain.states[outer], weights[outer] / weights[outer].sum()
    names = {name for name, grows in zip(process.variables, growing, strict=True) if grows}
    idle = (
        surviving
        and process.until
        and names.isdisjoint(essential(process, process.until).variables)
    )
    if not idle and _stops_beyond(region, states, growing):
        return None
    speeds = np.array([_speed(region, states + np.rint(d * way), shares, way) for d in DISTANCES])
    return None if np.isnan(speeds).any() else Horizon(process.variables[np.argmax(way)], speeds)


def _stops_beyond(region: Region, states: Ints, growing: Bools) -> bool:
    process = region.process
    here = _box(process, states, np.where(growing, FAR, states))
    for jump, change in zip(process.jumps, region.changes, strict=True):
        after = states + change
        stops = _may_stop(region, _box(process, after, np.where(growing, FAR, after)))
        if jump.fan or np.any(stops & possible(jump.rate, here)):
            return True
    return False


def _speed(region: Region, states: Floats, shares: Floats, way: Floats) -> float:
    """How fast the slowest of the growing variables moves out."""
    process = region.process
    values = {**process.parameters, **dict(zip(process.variables, states.T, strict=True))}
    rates = [np.broadcast_to(jump.rate.evaluate(values), len(states)) for jump in process.jumps]
    if not all(rate.min() >= 0 for rate in rates):
        return np.nan
    flows = np.array([shares @ np.minimum(rate, 1e200) for rate in rates])
    changes = region.changes[:, way > 0]
    drift = flows @ changes
    drift[np.abs(drift) <= 1e-14 * (flows @ np.abs(changes))] = 0
    return float(np.min(drift / way[way > 0]))


def _may_stop(region: Region, box: Box) -> Bools:
    return possible(region.process.until, box) | possible(region.target, box)


def _box(process: Process, low: Ints | Floats, high: Ints | Floats) -> Box:
    constants = {name: (value, value) for name, value in process.parameters.items()}
    return {**constants, **{n: (low[:, i], high[:, i]) for i, n in enumerate(process.variables)}}
