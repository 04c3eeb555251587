"""Fits to lifetimes and to counts, each against what a user would write with SciPy alone.

No peer gives error bars. That for lifetimes is Nelder-Mead on the logarithms of the rates, with the
density of the chain from its eigenvectors, which is its fastest form. That for snapshots in time is
L-BFGS-B round ``expm_multiply``, on a box that is just large enough to give the same likelihood.
"""

from collections.abc import Iterator

import numpy as np
from scipy import optimize, sparse, stats
from scipy.sparse.linalg import expm_multiply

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
SECONDS = {"three steps": 0.37, "FHL polymer": 0.87}  # the targets

BURSTS = ms.Model(
    start={"mrna": 0},
    jumps=[({"mrna": "k"}, "frequency", {"k": "geometric(size)"}), ({"mrna": -1}, "mrna")],
    parameters={"frequency": 1, "size": 10},
)
GENE = ms.Model(
    start={"active": 0, "mrna": 0},
    jumps=[
        ({"active": 1}, "on * (1 - active)"),
        ({"active": -1}, "off * active"),
        ({"mrna": 1}, "make * active"),
        ({"mrna": -1}, "decay * mrna"),
    ],
    parameters={"on": 0.5, "off": 1.5, "make": 60, "decay": 1},
)
GENE_START = {"on": 1, "off": 0.75, "make": 30, "decay": 2}
TIMES = (0.5, 1, 2, 4)
BOX = 100  # mRNAs; with 75 the log-likelihood is off by 1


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


def bursty_cells():
    """Like the Nanog counts of Singer et al."""
    return np.random.default_rng(1).negative_binomial(1.26, 1 / 70.4, 279)


def our_bursts():
    ms.fit(BURSTS, ms.Counts({"mrna": [1, 9, 30]}), "size")
    return lambda: ms.fit(BURSTS, ms.Counts({"mrna": bursty_cells()}), list(BURSTS.parameters))


def peer_bursts():
    counts = bursty_cells()

    def loss(logs):
        return -stats.nbinom.logpmf(counts, np.exp(logs[0]), 1 / (1 + np.exp(logs[1]))).sum()

    return lambda: optimize.minimize(loss, np.log([1, 10]), method="Nelder-Mead")


def snapshots():
    rng = np.random.default_rng(1)
    marginals = (cells.marginal("mrna") for cells in ms.evolve(GENE, TIMES))
    return [rng.choice(len(p), 5000 // len(TIMES), p=p / p.sum()) for p in marginals]


def our_gene():
    sets = [ms.Counts({"mrna": counts}, t) for counts, t in zip(snapshots(), TIMES, strict=True)]
    ms.fit(GENE, sets[0], "make")
    return lambda: ms.fit(GENE.replace(**GENE_START), sets, list(GENE_START))


def peer_gene():
    histograms = [np.bincount(counts, minlength=BOX) for counts in snapshots()]
    same, counts = sparse.eye_array(BOX), np.arange(BOX, dtype=float)
    parts = [
        sparse.kron([[-1, 0], [1, 0]], same),
        sparse.kron([[0, 1], [0, -1]], same),
        sparse.kron([[0, 0], [0, 1]], sparse.eye_array(BOX, k=-1) - same),
        sparse.kron(np.eye(2), sparse.diags_array([-counts, counts[1:]], offsets=[0, 1])),
    ]
    parts = [sparse.csr_array(part.toarray()) for part in parts]

    def loss(logs):
        matrix = sum(rate * part for rate, part in zip(np.exp(logs), parts, strict=True))
        state, total = 1.0 * (np.arange(2 * BOX) == 0), 0.0
        for span, histogram in zip(np.diff(TIMES, prepend=0), histograms, strict=True):
            state = expm_multiply(span * matrix, state)
            total -= histogram @ np.log((state[:BOX] + state[BOX:]).clip(1e-300))
        return total / 5000  # so that the first step is of a sensible length

    return lambda: optimize.minimize(loss, np.log(list(GENE_START.values())), method="L-BFGS-B")


def run() -> Iterator[Row]:
    own, other = measure(our_bursts), measure(peer_bursts)
    yield Row(
        "Fit the frequency and size of bursts to 279 cells, with error bars",
        own.value.method,
        str(own),
        f"Nelder-Mead on the closed form that only this model has, no error bars: {other}",
        f"log-likelihood {own.value.loglik:.4f}; peer {-other.value.fun:.4f}",
        f"{own.seconds:.2g} s; {other.seconds / own.seconds:.2g}x the peer's speed",
        "under 1 s",
        own.value.converged and own.seconds < 1,
    )
    own, other = measure(our_gene, repeats=2), measure(peer_gene, repeats=2)
    yield Row(
        "Fit 4 rates of a two-state gene to 5,000 cells at four times, with error bars",
        own.value.method,
        str(own),
        f"L-BFGS-B round expm_multiply on a box, no error bars: {other}",
        f"log-likelihood {own.value.loglik:.4f}; peer {-5000 * other.value.fun:.4f}",
        f"{other.seconds / own.seconds:.2g}x faster",
        "5x",
        own.value.converged and other.seconds >= 5 * own.seconds,
    )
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
            f"{SECONDS[case]} s or less",
            small.value.converged and small.seconds <= SECONDS[case],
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
