"""Three-parameter fits: their time, how it grows with the data, and SciPy alone as the peer.

The peer is what a user would write: Nelder-Mead on the logarithms of the rates, with the density of
the chain from its eigenvectors. That is its fastest form; it gives no error bars.
"""

from collections.abc import Iterator

import numpy as np
from scipy import optimize

import mesolve as ms
from validation.benchmarks.measure import Row, measure

LARGEST_CAP = 60  # the peer's truncation; the accuracy column shows that it is enough
CASES = {
    "three steps": ms.Model(
        start={"step": 0},
        jumps=[({"step": 1}, f"k{i + 1} * (step == {i})") for i in range(3)],
        parameters={"k1": 0.004, "k2": 0.015, "k3": 0.06},
        until="step == 3",
    ),
    "FHL polymer": ms.Polymer(growth=1, hydrolysis=0.5, random_hydrolysis=0.02),
}
TRUTH = {
    "three steps": dict(CASES["three steps"].parameters),
    "FHL polymer": {"growth": 1, "hydrolysis": 0.5, "random_hydrolysis": 0.02},
}


def problem(case, count):
    """Simulated times, and a start at which each rate is off by a factor of 2 or 3."""
    start = {n: v * off for (n, v), off in zip(TRUTH[case].items(), (2, 3, 0.5), strict=True)}
    return ms.first_passage(CASES[case]).rvs(count, random_state=1), start


def ours(case, count):
    times, start = problem(case, count)
    model = CASES[case].replace(**start)
    ms.first_passage(model).logpdf(times)
    return lambda: ms.fit(model, times, list(start))


def chain(case, rates):
    """The generator among living states, the rates of ending, and the first state."""
    if case == "three steps":
        return np.diag(-rates) + np.diag(rates[:2], 1), np.array([0, 0, rates[2]]), 0
    growth, hydrolysis, random = rates
    matrix = growth * np.eye(LARGEST_CAP + 1, k=1) + hydrolysis * np.eye(LARGEST_CAP + 1, k=-1)
    matrix += random * np.tri(LARGEST_CAP + 1, k=-2)
    matrix -= np.diag(matrix.sum(axis=1))
    return matrix[1:, 1:], matrix[1:, 0], 1


def peer(case, count):
    times, start = problem(case, count)

    def loss(logs):
        matrix, ending, first = chain(case, np.exp(logs))
        values, vectors = np.linalg.eig(matrix)
        weights = vectors[first] * np.linalg.solve(vectors, ending)
        return -np.log((np.exp(np.outer(times, values)) @ weights).real.clip(1e-300)).sum()

    return lambda: optimize.minimize(loss, np.log(list(start.values())), method="Nelder-Mead")


def run() -> Iterator[Row]:
    for case in CASES:
        small, large = (measure(ours, case, count, repeats=2) for count in (700, 7000))
        other = measure(peer, case, 700, repeats=2)
        yield Row(
            f"Fit 3 rates of {case} to 700 times, with error bars",
            small.value.method,
            str(small),
            f"Nelder-Mead on a hand-written density, no error bars: {other}",
            f"log-likelihood {small.value.loglik:.4f}; peer {-other.value.fun:.4f}",
            f"{small.seconds:.2g} s; {other.seconds / small.seconds:.2g}x the peer's speed",
            "2 s or less",
            small.value.converged and small.seconds <= 2,
        )
        yield Row(
            "The same, to 7,000 times",
            large.value.method,
            str(large),
            "",
            f"log-likelihood {large.value.loglik:.4f}",
            f"{large.seconds / small.seconds:.2g}x the time",
            "10x or less",
            large.value.converged and large.seconds <= 10 * small.seconds,
        )
