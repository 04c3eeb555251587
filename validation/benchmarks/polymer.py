"""The polymer's own methods, against general solvers that are handed the matrix ready-made."""

from collections.abc import Callable, Iterator
from importlib.util import find_spec

import numpy as np
from scipy import sparse, stats
from scipy.sparse.linalg import expm_multiply, spsolve

import mesolve as ms
from validation.benchmarks.box import box_generator, box_start, box_states, distance
from validation.benchmarks.measure import Measurement, Row, measure

STEADY = ms.Polymer(growth=1, unbinding=0.5, hydrolysis=0.55)
MOVING = STEADY.replace(hydrolysis=0.6)
FHL = ms.Polymer(growth=1, unbinding=0.3, hydrolysis=0.6, random_hydrolysis=0.001)
REAL = ms.Polymer(growth=89, unbinding=44, hydrolysis=45.5)
TIME = 1000.0
DELAYS = np.linspace(0.5, 10, 20)


def joint(law: ms.Distribution) -> tuple[np.ndarray, np.ndarray]:
    return law.states, law.probabilities


def ours(question: str, polymer: ms.Polymer, tol: float) -> Callable:
    def law_and_density(polymer: ms.Polymer) -> tuple:
        lifetime = ms.first_passage(polymer, tol=tol)
        times = np.geomspace(1e-6, 5e4 if polymer.shrinkage else 5e3, 200)
        return ask["length"](polymer), times, lifetime.pdf(times)

    def lifetime_figures(polymer: ms.Polymer) -> tuple:
        lifetime, times = ms.first_passage(polymer, tol=tol), np.geomspace(1e-6, 2e5, 200)
        return times, lifetime.pdf(times), lifetime.mean(), lifetime.std(), lifetime.median()

    ask = {
        "joint": lambda polymer: joint(ms.steady_state(polymer, tol=tol)),
        "length": lambda polymer: ms.steady_state(polymer, tol=tol).marginal("length"),
        "evolve": lambda polymer: joint(ms.evolve(polymer, TIME, tol=tol)[0]),
        "both": law_and_density,
        "lifetime": lifetime_figures,
    }
    ask[question](polymer.replace(hydrolysis=1.2 * polymer.growth))
    return lambda: ask[question](polymer)


def peer(name: str, polymer: ms.Polymer, bodies: int, caps: int) -> Callable:
    matrix, start = box_generator(polymer, bodies, caps), box_start(polymer, bodies, caps)
    if name.startswith("Storm"):
        from validation.benchmarks import storm

        model = storm.chain(matrix, int(start.argmax()))
        if name == "Storm":
            return lambda: storm.transient(model, TIME)
        return lambda: _normalized(storm.occupation(model, name.split()[-1]))
    if name.startswith("spsolve"):
        order, negative = "NATURAL" if "natural" in name else "COLAMD", -matrix
        return lambda: _normalized(spsolve(negative, start, permc_spec=order))
    if name == "expm_multiply":
        scaled = matrix * TIME
        return lambda: expm_multiply(scaled, start)
    speed = -matrix.diagonal().min()
    step = (sparse.eye_array(len(start)) + matrix / speed).tocsr()
    return lambda: _uniformized(step, start, speed * TIME)


def _normalized(times: np.ndarray) -> np.ndarray:
    return times / times.sum()


def _uniformized(step: sparse.csr_array, state: np.ndarray, mean: float) -> np.ndarray:
    jumps, total = stats.poisson(mean), np.zeros_like(state)
    for weight in jumps.pmf(np.arange(jumps.isf(1e-9))):
        if weight > 1e-13:
            total += weight * state
        state = step @ state
    return total


def _row(
    work: str, method: str, mine: Measurement, name: str, other: Measurement, errors: tuple, *target
) -> Row:
    """``target`` is the least ratio of times and, if there is one, of memory."""
    ratios = other.seconds / mine.seconds, other.megabytes / max(mine.megabytes, 1)
    return Row(
        work,
        method,
        str(mine),
        f"{name}: {other}",
        f"{errors[0]:.1e}; peer {errors[1]:.1e}",
        f"{ratios[0]:,.0f}x faster" + f", {ratios[1]:.0f}x less memory" * (mine.megabytes > 20),
        ", ".join(f"{ratio}x" for ratio in target),
        all(r >= least for r, least in zip(ratios, target, strict=False)) if target else None,
    )


def _by_length(law: tuple[np.ndarray, np.ndarray] | np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    lengths = np.bincount(law[0][:, 0], law[1]) if isinstance(law, tuple) else law
    return np.column_stack([np.arange(len(lengths)), np.zeros(len(lengths), int)]), lengths


def _peers(*names: str) -> list[str]:
    return [name for name in names if find_spec("stormpy") or not name.startswith("Storm")]


def _steady() -> Iterator[Row]:
    box, exact = (10_000, 300), joint(ms.steady_state(STEADY, tol=1e-8))
    both, lengths = (measure(ours, q, STEADY, 1e-5, repeats=5) for q in ("joint", "length"))
    for name in _peers("spsolve", "spsolve, natural order", "Storm, topological"):
        other, first = measure(peer, name, STEADY, *box, repeats=1), name == "spsolve"
        law = box_states(*box), other.value
        errors = distance(both.value, exact), distance(law, exact)
        work = "Joint steady distribution, tol 1e-5; box of 3e6 states"
        yield _row(work, "level sweep", both, name, other, errors, *[300, 10] * first)
        errors = [distance(_by_length(one), _by_length(exact)) for one in (lengths.value, law)]
        yield _row(
            "Its length distribution", "transform", lengths, name, other, errors, *[2000] * first
        )


def _transient() -> Iterator[Row]:
    box, exact = (3000, 100), joint(ms.evolve(MOVING, TIME, tol=1e-13)[0])
    mine = measure(ours, "evolve", MOVING, 1e-8, repeats=5)
    for name in _peers("expm_multiply", "uniformization loop", "Storm"):
        other, target = measure(peer, name, MOVING, *box, repeats=1), [50] * ("expm" in name)
        errors = distance(mine.value, exact), distance((box_states(*box), other.value), exact)
        work = "Joint distribution at t = 1000, tol 1e-8; box of 3e5 states"
        yield _row(work, "banded uniformization", mine, name, other, errors, *target)


def _random_hydrolysis() -> Iterator[Row]:
    states, probabilities = exact = joint(ms.steady_state(FHL))
    # The smallest box that leaves out a quarter of the tolerance on each axis.
    box = [
        np.count_nonzero(np.cumsum(np.bincount(values, probabilities)[::-1]) > 2.5e-6)
        for values in (states[:, 0] - states[:, 1], states[:, 1])
    ]
    mine = measure(ours, "joint", FHL, 1e-5, repeats=5)
    for name in ("spsolve", "spsolve, natural order"):
        other, target = measure(peer, name, FHL, *box, repeats=1), [100] * (name == "spsolve")
        errors = distance(mine.value, exact), distance((box_states(*box), other.value), exact)
        work = (
            f"FHL joint distribution, random hydrolysis 0.001, tol 1e-5; box of {box[0]} x {box[1]}"
        )
        yield _row(work, "level sweep", mine, name, other, errors, *target)


def _mean_error(polymer: ms.Polymer, lengths: np.ndarray) -> str:
    mean = ms.steady_state(polymer).mean("length")
    return f"{abs(lengths @ np.arange(len(lengths)) / mean - 1):.0e} in the mean length {mean:.0f}"


def _real_scale() -> Iterator[Row]:
    longer = REAL.replace(hydrolysis=45.1572)  # ten times the mean length
    one, ten = (measure(ours, "length", polymer, 1e-10) for polymer in (REAL, longer))
    alone, met = "none can hold it", one.seconds < 1.5 and one.megabytes < 500
    accuracy = _mean_error(REAL, one.value)
    target = "about 1 s, under 500 MB"
    yield Row(
        "Real-scale length distribution",
        "transform",
        str(one),
        alone,
        accuracy,
        str(one),
        target,
        met,
    )
    growth = ten.seconds / one.seconds, ten.megabytes / one.megabytes
    result = f"{growth[0]:.1f}x the time, {growth[1]:.1f}x the memory"
    accuracy, met = _mean_error(longer, ten.value), max(growth) <= 15
    yield Row(
        "Ten times its mean", "transform", str(ten), alone, accuracy, result, "15x or less", met
    )
    for name, method, polymer in (
        ("shrinkage 733", "transform", REAL.replace(shrinkage=733)),
        (
            "hydrolysis 30, random 0.003",
            "level sweep",
            REAL.replace(hydrolysis=30, random_hydrolysis=0.003),
        ),
    ):
        mine = measure(ours, "both", polymer, 1e-10)
        lengths, times, density = mine.value
        mean = density @ times**2 * np.log(times[1] / times[0])
        error = abs(mean / ms.first_passage(polymer).mean() - 1)
        yield Row(
            f"Length distribution and 200 lifetime densities, real scale with {name}",
            f"{method}, Laplace inversion",
            str(mine),
            alone,
            f"{_mean_error(polymer, lengths)}; {error:.0e} in the mean lifetime",
            str(mine),
            "a few s, under 1 GB",
            mine.seconds < 3 and mine.megabytes < 1000,
        )


def _rescue() -> Iterator[Row]:
    polymer = REAL.replace(shrinkage=733, rescue=5)
    law, lifetime = (measure(ours, question, polymer, 1e-10) for question in ("length", "lifetime"))
    times, density, mean, *_ = lifetime.value
    error = abs(density @ times**2 * np.log(times[1] / times[0]) / mean - 1)
    for work, method, mine, accuracy in (
        ("Length distribution", "transform", law, _mean_error(polymer, law.value)),
        (
            "Lifetime's mean, deviation, median and 200 densities",
            "Laplace inversion",
            lifetime,
            f"{error:.0e} in the mean lifetime",
        ),
    ):
        work += ", real scale with shrinkage 733 and rescue 5"
        alone, met = "none can hold it", mine.seconds < 1.5
        yield Row(work, method, str(mine), alone, accuracy, str(mine), "about 1 s", met)


def washout() -> Callable:
    def work(grown: float = 160) -> tuple:
        start = ms.evolve(REAL, grown)[0]
        return start.marginal("cap"), ms.evolve(REAL.replace(growth=0), DELAYS, start).survival

    work(1)
    return work


def _washout() -> Iterator[Row]:
    mine = measure(washout)
    caps, survival = mine.value
    # With no growth, a cap outlasts a Poisson number of losses.
    exact = stats.poisson(89.5 * DELAYS[:, None]).cdf(np.arange(len(caps)) - 1) @ caps
    yield Row(
        "Real-scale washout: growth for 160 s, then the survival at 20 delays",
        "cap chain",
        str(mine),
        "none can hold it",
        f"{np.abs(survival - exact).max():.0e} from the closed form",
        str(mine),
        "under 1 s",
        mine.seconds < 1,
    )


def run() -> Iterator[Row]:
    for part in (_steady, _transient, _random_hydrolysis, _real_scale, _rescue, _washout):
        yield from part()
