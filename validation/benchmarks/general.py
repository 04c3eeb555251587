"""The general path: building a generator, a transient on it, and CHOLMOD."""

from collections.abc import Iterator
from importlib.util import find_spec

import numpy as np
from scipy import sparse, stats
from scipy.sparse.linalg import expm_multiply, splu

import mesolve as ms
from mesolve._linalg.solve.balance import symmetrized
from mesolve._linalg.solve.direct import symmetric_solver
from validation.benchmarks.measure import Row, measure

# Two species, each made at a constant rate and decaying. At TIME their means are 786.9, and the
# box of a million states is about the smallest that holds the law to 1e-11.
RATE, TIME, SIDE = 2000, 0.5, 1000
POLYMER = ms.TwoSpeciesPolymer(
    growth=1, unbinding=1.02, hydrolysis=1, gdp_growth=1, gdp_unbinding=1.02
)


def species(rate):
    jumps = [({"x": 1}, rate), ({"x": -1}, "x"), ({"y": 1}, rate), ({"y": -1}, "y")]
    return ms.Model(start={"x": 0, "y": 0}, jumps=jumps)


def build(side):
    ms.generator(species(RATE), x=200, y=200)
    limits = {"x": side - 1, "y": side - 1, "max_memory": 1e10}
    return lambda: len(ms.generator(species(RATE), **limits).states)


def evolve():
    ms.evolve(species(50), [TIME])

    def work():
        law = ms.evolve(species(RATE), [TIME])[0]
        return law.states, law.probabilities, law.method

    return work


def exponential():
    generator = ms.generator(species(RATE), x=SIDE - 1, y=SIDE - 1)
    matrix, start = generator.matrix.tocsr() * TIME, np.eye(1, SIDE**2)[0]  # CSR is its faster form
    return lambda: (generator.states, expm_multiply(matrix, start, traceA=matrix.trace()))


def transient_error(states, probabilities, *_):
    exact = stats.poisson(-RATE * np.expm1(-TIME)).pmf(states).prod(axis=1)
    return np.abs(probabilities - exact).sum() + max(1 - exact.sum(), 0)


def factor(setting):
    """Solve the symmetric form by mesolve's choice, or by a setting of SuperLU.

    The value is the chance of ending or leaking, which should be 1.
    """
    generator = ms.generator(POLYMER, length=1413)
    out = sparse.diags_array(-generator.matrix.diagonal())
    rates = sparse.csr_array(generator.matrix.T + out)
    matrix = sparse.csc_array(out - symmetrized(rates))
    # With these rates the balancing weight of a state depends on its length alone.
    root = 1.02 ** (1 - generator.states[:, 0] / 2)
    ending = root * (generator.exit + generator.leak)
    start = 1.0 * (generator.states == 2).all(axis=1)
    symmetric_solver(matrix[:9, :9])

    def work():
        if setting is None:
            return ending @ symmetric_solver(matrix)[0](start)
        options = {"SymmetricMode": True}
        return ending @ splu(matrix, "MMD_AT_PLUS_A", 0.0, *setting, options=options).solve(start)

    return work


def run() -> Iterator[Row]:
    # A repeated small build reuses the memory of the last one; a large one never does.
    for repeats, when in ((1, "first build in a process"), (3, "best of three builds")):
        million, more = (measure(build, side, repeats=repeats) for side in (SIDE, 3163))
        work = f"Build a two-variable generator of {million.value:,} states, {when}"
        seconds, met = f"{million.seconds:.2f} s", million.seconds < 2
        yield Row(work, "reachability", str(million), "", "", seconds, "1 to 2 s", met)
        time, memory = more.seconds / million.seconds, more.megabytes / million.megabytes
        growth = f"{time:.1f}x the time, {memory:.1f}x the memory"
        work, met = "The same with ten times the states", max(time, memory) <= 15
        yield Row(work, "reachability", str(more), "", "", growth, "at most 15x", met)

    ours, peer = measure(evolve, repeats=2), measure(exponential, repeats=1)
    yield Row(
        "A transient that needs a box of a million states",
        ours.value[2],
        str(ours),
        f"`expm_multiply` on a ready-made matrix: {peer}",
        f"{transient_error(*ours.value):.0e} and {transient_error(*peer.value):.0e}",
        f"{peer.seconds / ours.seconds:.1f}x",
        "5x",
        peer.seconds >= 5 * ours.seconds,
    )

    if find_spec("sksparse"):
        ours = measure(factor, None, repeats=2)
        # Settings of (relax, panel_size). SuperLU's other column orders fill more.
        peers = [measure(factor, setting, repeats=1) for setting in [(None, None), (4, 4), (2, 8)]]
        peer = min(peers, key=lambda found: found.seconds)
        yield Row(
            "Factor and solve a two-species polymer of a million states",
            "CHOLMOD",
            str(ours),
            f"`splu`, symmetric mode, minimum degree, best of 3 settings: {peer}",
            f"{abs(ours.value - 1):.0e} and {abs(peer.value - 1):.0e}",
            f"{peer.seconds / ours.seconds:.1f}x",
            "2x",
            peer.seconds >= 2 * ours.seconds,
        )
