"""The general engine on the field's standard networks, against SciPy and Storm on one core.

``python -m validation.benchmarks.networks [--alone] [NAME ...]`` prints chosen rows.
"""

import argparse
import os
import signal
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures.process import BrokenProcessPool
from functools import cache
from importlib.util import find_spec
from statistics import geometric_mean

import numpy as np

import mesolve as ms
from validation.benchmarks import general, peers
from validation.benchmarks.__main__ import show
from validation.benchmarks.measure import Measurement, Row, measure
from validation.benchmarks.network_models import HARDER, NETWORKS, STANDARD
from validation.benchmarks.peers import PEERS

STORM_SECONDS = 60
TWO_CORES = {
    "two-core transient": "two species",
    "two-core long transient": "Goutsias 300",
    "two-core iteration": "cascade 4",
}
NAMES = [*NETWORKS, *TWO_CORES]

Law = tuple[np.ndarray, np.ndarray]  # states, and their probabilities


def ours(name: str) -> Callable:
    if name == "two species":
        for rate in (50, 400):
            ms.evolve(general.species(rate), [general.TIME]).mean("x")
        model = general.species(general.RATE)
        return lambda: ((law := ms.evolve(model, [general.TIME])[0]), law.mean("x"))
    network = NETWORKS[name]
    network.warm_up()
    return lambda: ((result := network.ask()), network.read(result))


def scipy_peer(name: str) -> Callable:
    return lambda: PEERS[name].solve(PEERS[name].box)


def storm_peer(name: str) -> Callable:
    from validation.benchmarks import storm

    box = PEERS[name].box
    matrix, start = box.matrix(), int(box.initial().argmax())
    if box.time is None and name != "polymer":
        # Storm's own steady-state query stalls on a few hundred states, so it is asked for the
        # times spent in each state before a return to the start.
        row = slice(*matrix.indptr[start : start + 2])
        matrix.data[row] *= matrix.indices[row] == start
    model = storm.chain(matrix, start)

    def work() -> np.ndarray:
        signal.alarm(STORM_SECONDS)  # with no handler this ends the process, even inside C++
        if box.time is not None:
            weights = storm.transient(model, box.time)
        else:
            weights = storm.occupation(model, "topological" if name == "polymer" else "gmmxx")
        signal.alarm(0)
        return box.law(weights)

    return work


@cache
def _ours(name: str) -> Measurement | str:
    """Or the refusal. It runs once, since a repeat might reuse the truncation."""
    try:
        return measure(ours, name, repeats=1, cores=1)
    except ms.MesolveError as error:
        return f"refused with `{type(error).__name__}`"


@cache
def _peer(name: str) -> Measurement:
    return measure(scipy_peer, name, repeats=1, cores=1)


def _law(name: str, found: Measurement) -> Law:
    if not isinstance(found.value, np.ndarray):
        return found.value[0].states, found.value[0].probabilities
    states = np.argwhere(found.value)
    if name == "polymer":
        states = np.column_stack([states.sum(axis=1) + 1, states[:, 1] + 1])
    return states, found.value[found.value != 0]


def _distance(one: Law, other: Law) -> float:
    states = np.concatenate([one[0], other[0]])
    cells = np.ravel_multi_index(states.T, states.max(axis=0) + 1)
    places = np.unique(cells, return_inverse=True)[1]
    return np.abs(np.bincount(places, np.concatenate([one[1], -other[1]]))).sum()


def _errors(name: str, found: Measurement) -> str:
    network = NETWORKS[name]
    states, probabilities = law = _law(name, found)
    values = states[:, list(network.model.start).index(network.variable)]
    mean = values @ probabilities / probabilities.sum()
    text = f"{abs(mean / network.mean - 1):.0e} of the mean"
    if network.law:
        exact = network.law(states)
        error = np.abs(probabilities - exact).sum() + max(1 - exact.sum(), 0)
    elif name == "polymer":
        exact = ms.steady_state(peers.POLYMER, tol=1e-8)
        error = _distance(law, (exact.states, exact.probabilities))
    else:
        return text
    return f"{error:.0e}, and {text}"


def _compared(name: str, peer: str, other: Measurement | str, target: str = "") -> Row:
    mine, work = _ours(name), f"{name}, {NETWORKS[name].work}"
    sides = {"": mine, "peer ": other}
    errors = [who + _errors(name, m) for who, m in sides.items() if isinstance(m, Measurement)]
    method, result, met = "" if isinstance(mine, str) else mine.value[0].method, "", False
    if len(errors) == 2:
        errors.append(f"the two differ by {_distance(_law(name, mine), _law(name, other)):.0e}")
        speed, memory = other.seconds / mine.seconds, mine.megabytes / max(other.megabytes, 1)
        result, met = f"{speed:.1f}x the speed, {memory:.2f}x the memory", speed >= 1 >= memory
    cells = work, method, str(mine), f"{peer}: {other}", "; ".join(errors), result
    return Row(*cells, target, met if target else None)


def _storm(name: str) -> Row:
    began = time.perf_counter()
    try:
        other = measure(storm_peer, name, repeats=1, cores=1)
    except BrokenProcessPool:
        late = time.perf_counter() - began >= STORM_SECONDS
        other = f"no answer in {STORM_SECONDS} s" if late else "crashed"
    return _compared(name, "Storm, given the matrix of that box", other)


def _geometric_mean() -> Row:
    work = f"The geometric mean of the {len(STANDARD)} speeds against SciPy"
    if refused := [name for name in STANDARD if isinstance(_ours(name), str)]:
        return Row(work, "", f"refused {', '.join(refused)}", "", "", "", "5x", False)
    speed = geometric_mean(_peer(name).seconds / _ours(name).seconds for name in STANDARD)
    return Row(work, "", "", "", "", f"{speed:.1f}x", "5x", speed >= 5)


def _harder(name: str) -> Row:
    network, mine = NETWORKS[name], _ours(name)
    work, limit = f"{name}, {network.work}", 10 if name.startswith("microtubule") else 30
    if isinstance(mine, str):
        return Row(work, "", mine, "", "", "", f"{limit} s", False)
    result, figures = mine.value
    answer = ", ".join(f"{figure:.8g}" for figure in np.atleast_1d(figures))
    answer = f"mean {network.variable} {answer}" if network.variable else answer
    accuracy = f"{answer}; stated error {result.error:.0e}, not measured"
    seconds, met = f"{mine.seconds:.3g} s", mine.seconds <= limit
    return Row(work, result.method, str(mine), "", accuracy, seconds, f"{limit} s", met)


def _two_cores(name: str) -> Row:
    work, target = f"{name}, on two cores, best of three", "1.5x, identical"
    if len(os.sched_getaffinity(0)) < 2:
        return Row(work, "", "not measured: there is one core", "", "", "", target, False)
    if isinstance(one := _ours(name), str):
        return Row(work, "", one, "", "", "", target, False)
    # The two take turns, since the machine's own speed drifts by more than the difference.
    runs = [one, *(measure(ours, name, repeats=1, cores=cores) for cores in (2, 1, 2, 1, 2))]
    one, two = (min(runs[side::2], key=lambda run: run.seconds) for side in (0, 1))
    gap, speed = _distance(_law(name, one), _law(name, two)), one.seconds / two.seconds
    accuracy = f"the two differ by {gap:.0e}" if gap else "none; the answers are identical"
    cells = work, two.value[0].method, str(two), f"one core: {one}", accuracy, f"{speed:.2f}x"
    return Row(*cells, target, speed >= 1.5 and not gap)


def run(names: Sequence[str] = NAMES, *, scipy: bool = True, storm: bool = True) -> Iterator[Row]:
    standard = [name for name in names if name in STANDARD]
    for name in standard:
        if scipy:
            yield _compared(name, str(PEERS[name]), _peer(name), "not slower, no more memory")
        else:
            yield _compared(name, "SciPy", "not run")
        if storm and PEERS[name].constant and find_spec("stormpy"):
            yield _storm(name)
    if scipy and set(standard) == set(STANDARD):
        yield _geometric_mean()
    yield from (_harder(name) for name in names if name in HARDER)
    yield from (_two_cores(TWO_CORES[name]) for name in names if name in TWO_CORES)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(map(repr, NAMES))}")
    parser.add_argument("--alone", action="store_true", help="run no peer")
    parser.add_argument("--no-storm", action="store_true", help="run SciPy as the only peer")
    options = parser.parse_args()
    if unknown := set(options.names) - set(NAMES):
        parser.error(f"unknown name {unknown.pop()!r}")
    storm = not (options.alone or options.no_storm)
    for row in run(options.names or NAMES, scipy=not options.alone, storm=storm):
        show(row)


if __name__ == "__main__":
    main()
