"""Events per second of the sampler, against rebop and a plain numba loop."""

import math
import os
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

import mesolve as ms
from validation.benchmarks.measure import Measurement, Row, measure

# A network is its start, its reactions as (rate constant, reactants, products), the length of a
# run, and the variable whose time average shows that both simulate the same thing.
NETWORKS = {
    "immigration-death": ({"X": 100}, [(10, "", "X"), (0.1, "X", "")], 2e6, "X"),
    # Vilar, Kueh, Barkai and Leibler, PNAS 99:5988 (2002)
    "genetic oscillator, 9 species and 16 reactions": (
        {"Da": 1, "Dr": 1, "Ba": 0, "Br": 0, "Ma": 0, "Mr": 0, "A": 0, "R": 0, "C": 0},
        [
            (1, "Da A", "Ba"), (50, "Ba", "Da A"), (1, "Dr A", "Br"), (100, "Br", "Dr A"),
            (50, "Da", "Da Ma"), (500, "Ba", "Ba Ma"), (0.01, "Dr", "Dr Mr"), (50, "Br", "Br Mr"),
            (50, "Ma", "Ma A"), (5, "Mr", "Mr R"), (2, "A R", "C"), (1, "C", "R"),
            (10, "Ma", ""), (0.5, "Mr", ""), (1, "A", ""), (0.2, "R", ""),
        ],
        1e4,
        "C",
    ),
}  # fmt: skip
POINTS = 2000
POLYMER = ms.Polymer(growth=1, hydrolysis=1.1)


def _one_core():
    return ThreadPoolExecutor(1)


def _model(name):
    start, reactions, _, _ = NETWORKS[name]
    jumps = []
    for rate, taken, given in reactions:
        change = {n: given.split().count(n) - taken.split().count(n) for n in start}
        jumps.append((change, " * ".join([str(rate), *taken.split()])))
    return ms.Model(start=start, jumps=jumps)


def _ours(name):
    model, (_, _, end, shown) = _model(name), NETWORKS[name]

    def work(end=end):
        times = np.linspace(0, end, POINTS + 1)
        run = ms.gillespie.evolve(model, times, runs=1, seed=1, executor=_one_core())
        return run.events, run.samples[shown].mean()

    work(1)
    return work


def _rebop(name, sparse):
    import rebop

    start, reactions, end, shown = NETWORKS[name]
    system = rebop.Gillespie()
    for rate, taken, given in reactions:
        system.add_reaction(rate, taken.split(), given.split())  # mass action is its fast form

    def work(end=end):
        return float(system.run(start, end, POINTS, rng=1, sparse=sparse)[shown].mean())

    work(1)
    return work


def _pool(total):
    pool = ms.Pool.tuned(POLYMER, total=total, polymerized=0.75)

    def work(end=4e9 / total):
        run = ms.gillespie.reorganize(pool, times=[end], runs=1, seed=1, executor=_one_core())
        return run.events, run.mass.sum() / total

    work(1)
    return work


@numba.njit
def _plain_loop(total, binding, nucleation, hydrolysis, events):
    """The paper's pool as one would first write it, at O(1) an event."""
    np.random.seed(1)  # noqa: NPY002
    length, cap = np.zeros(total // 2, np.int64), np.zeros(total // 2, np.int64)
    free, count, t = total, 0, 0.0
    for _ in range(events):
        grow, birth = binding * free * count, nucleation * free * (free - 1)
        rate = grow + birth + hydrolysis * count
        t -= math.log(1 - np.random.random()) / rate  # noqa: NPY002
        point = np.random.random() * rate  # noqa: NPY002
        if point < birth:
            length[count], cap[count], count, free = 2, 2, count + 1, free - 2
            continue
        i = np.random.randint(count)  # noqa: NPY002
        if point < birth + grow:
            length[i], cap[i], free = length[i] + 1, cap[i] + 1, free - 1
        else:
            cap[i] -= 1
            if cap[i] == 0:
                free, count = free + length[i], count - 1
                length[i], cap[i] = length[count], cap[count]
    return events, 1 - free / total, t


def _plain(total):
    pool = ms.Pool.tuned(POLYMER, total=total, polymerized=0.75)
    rates = total, pool.binding, pool.nucleation, pool.hydrolysis
    _plain_loop(*rates, 1)
    return lambda: _plain_loop(*rates, 30_000_000)


def _lifetimes(hydrolysis, runs, cores):
    polymer = POLYMER.replace(hydrolysis=hydrolysis)

    def work(runs=runs):
        executor = _one_core() if cores == 1 else None
        result = ms.gillespie.first_passage(polymer, runs=runs, seed=1, executor=executor)
        return result.events, result.time

    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    work(1)
    return work


def _speed(measured: Measurement) -> float:
    return measured.value[0] / measured.seconds / 1e6


def _show(measured: Measurement) -> str:
    return f"{measured}, {_speed(measured):.0f} million events/s"


def run():
    for name, (_, _, end, shown) in NETWORKS.items():
        ours = measure(_ours, name)
        peer = min((measure(_rebop, name, s) for s in (False, True)), key=lambda m: m.seconds)
        ratio = peer.seconds / ours.seconds
        yield Row(
            f"Sampling {name} to t = {end:g}, one core",
            "direct method, generated kernel",
            _show(ours),
            f"rebop, the faster of dense and sparse: {peer}",
            f"both exact; mean {shown} {ours.value[1]:.4g} and {peer.value:.4g}",
            f"{ratio:.2f}x",
            "1.3x",
            ratio >= 1.3,
        )

    ours, peer, large = measure(_pool, 400_000), measure(_plain, 400_000), measure(_pool, 4_000_000)
    ratio = _speed(ours) / _speed(peer)
    yield Row(
        "Sampling a pool of 400,000 monomers, one core",
        "direct method on lists of polymers",
        _show(ours),
        f"plain numba loop with np.random: {_show(peer)}",
        f"both exact; polymerized {ours.value[1]:.3f} and {peer.value[1]:.3f}",
        f"{ratio:.2f}x the events per second",
        "3x",
        ratio >= 3,
    )
    yield Row(
        "The same pool at ten times the size",
        "direct method on lists of polymers",
        _show(large),
        f"400,000 monomers: {_show(ours)}",
        f"polymerized {large.value[1]:.3f}, of 0.75",
        f"{_speed(ours) / _speed(large):.2f}x the cost of an event",
    )

    one, two = (measure(_lifetimes, 1.1, 4_000_000, cores) for cores in (1, 2))
    ratio = one.seconds / two.seconds
    yield Row(
        "Sampling 4 million lifetimes, two cores",
        "a stream for each run, threads",
        _show(two),
        f"one core: {_show(one)}",
        f"mean {two.value[1]:.6g} and {one.value[1]:.6g}, of 20",
        f"{ratio:.2f}x",
        "1.8x",
        ratio >= 1.8,
    )
