"""Reorganization times against SciPy's BDF, and the time for long polymers.

The peer integrates the same closed system, the number and the mass of polymers at each cap, with
its exact sparse Jacobian. It is handed what a user would have to search for: the shortest range of
caps for each site, and the loosest tolerance, that keep the time within `ACCURACY`. It gives no
error estimate. mesolve is also at the loosest tolerance that does so; its time includes finding
the ranges, and the second run that estimates the error.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import spsolve

import mesolve as ms
from validation.benchmarks.measure import Row, measure

ACCURACY = 1e-6
EXCHANGE = 1e-3
UNIT = 1e12  # of the peer's free monomers: it keeps their dense rows from being taken as pivots
CASES = {"active": {"hydrolysis": 1.1}, "equilibrium": {"unbinding": 1.1}}
LONG = {"active": {"hydrolysis": 1.01}, "equilibrium": {"unbinding": 1.0001}}

REAL = {"growth": 89, "unbinding": 44, "hydrolysis": 45.5, "shrinkage": 733}
ACTIN = ms.Pool(total=5, binding=11.6, unbinding=1.4, nucleation=2e-9, nucleus=3)


def tuned(rates):
    return ms.Pool.tuned(ms.Polymer(**{"growth": 1, **rates}), total=1e9, polymerized=0.75)


def ours(rates, exchange, tol):
    ms.reorganize(tuned({"hydrolysis": 2}), exchange)
    return lambda: ms.reorganize(tuned(rates), exchange, times=0, tol=tol).time


def site(pool, caps):
    """For (N, W, free): the rates in proportion to growth, the other rates, and one birth."""
    up, down, same = (sparse.eye_array(caps, k=k) for k in (-1, 1, 0))
    grows = up - sparse.diags_array(np.append(np.ones(caps - 1), 0))
    loss = (pool.unbinding + pool.hydrolysis) * (down - same)
    growing = sparse.block_array([[grows, None], [up, grows]])
    rest = sparse.block_array([[loss, None], [-pool.unbinding * down, loss]])
    birth = np.zeros(2 * caps)
    birth[[1, caps + 1]] = 1, 2
    # What the polymers gain, the free monomers lose.
    taken = np.repeat([[0, -1 / UNIT]], caps, axis=1)
    rows = sparse.vstack([sparse.eye_array(2 * caps), taken])
    columns = sparse.eye_array(2 * caps, 2 * caps + 1)
    return rows @ growing @ columns, rows @ rest @ columns, rows @ birth


def peer(rates, ranges, rtol):
    pool = tuned(rates)

    def work():
        growings, rests, births = zip(*(site(pool, caps) for caps in ranges), strict=True)
        sizes = [len(birth) for birth in births]
        free, size = np.cumsum(sizes) - 1, sum(sizes)
        hops = EXCHANGE * np.array([-1, 1, 1, -1]), (free.repeat(2), np.tile(free, 2))
        rest = sparse.block_diag(rests, "csr") + sparse.csr_array(hops)
        growing = 2 * UNIT * pool.binding * sparse.block_diag(growings, "csr")
        birth = np.append(0 * births[0], (2 * UNIT) ** 2 * pool.nucleation * births[1])
        own_free = free.repeat(sizes)

        def rate(_, y):
            return y[own_free] * (growing @ y) + rest @ y + birth * y[-1] ** 2

        def jacobian(_, y):
            border = growing @ y + 2 * birth * y[-1], (np.arange(size), own_free)
            banded = sparse.diags_array(y[own_free]) @ growing + rest
            return (banded + sparse.csr_array(border)).tocsc()

        def half(_, y):
            return y[-1 - ranges[1] : -1].sum() - pool.polymerized * pool.total / 2

        half.terminal = True
        start = np.zeros(size)
        steady = (pool.polymer.growth * growings[0] + rests[0]).tocsc()[:-1, :-1]
        start[: free[0]] = spsolve(steady, -pool.nucleation * pool.free**2 * births[0][:-1])
        start[free] = pool.free / 2 / UNIT
        scales = np.concatenate([np.repeat([1e-3, 0.1, 10 / UNIT], [n, n, 1]) for n in ranges])
        options = {"jac": jacobian, "rtol": rtol, "atol": rtol * pool.count * scales}
        return solve_ivp(rate, (0, 1e9), start, "BDF", [], events=half, **options).t_events[0][0]

    return work


def cheapest(settings, solve, reference, accuracy=ACCURACY):
    """The first setting that gives the reference."""
    return next(s for s in settings if abs(solve(s)() / reference - 1) <= accuracy)


def against_bdf(name, rates):
    reference = peer(rates, (1500, 300), 1e-10)()
    ladder, tols = np.geomspace(100, 1500, 16).astype(int).tolist(), 10 ** np.arange(-4, -9, -0.5)
    old = cheapest(ladder[8:], lambda n: peer(rates, (n, 300), 1e-7), reference, ACCURACY / 2)
    new = cheapest(ladder, lambda n: peer(rates, (old, n), 1e-7), reference)
    rtol = cheapest(tols, lambda rtol: peer(rates, (old, new), rtol), reference)
    theirs = measure(peer, rates, (old, new), rtol)
    loosest = cheapest(tols, lambda tol: ours(rates, EXCHANGE, tol), reference)
    for tol in (loosest, ACCURACY):
        mine = measure(ours, rates, EXCHANGE, tol, repeats=10)
        errors = [abs(found.value / reference - 1) for found in (mine, theirs)]
        ratio, matched = theirs.seconds / mine.seconds, tol == loosest
        yield Row(
            f"reorganization time, {name} polymer, exchange {EXCHANGE:g}, tol {tol:.0e}",
            "Rosenbrock on caps",
            str(mine),
            f"SciPy BDF, {old} and {new} caps, rtol {rtol:.0e}: {theirs}",
            f"{errors[0]:.0e} and {errors[1]:.0e}, relative",
            f"{ratio:.0f}x faster",
            "10x faster" if matched else "",
            ratio >= 10 if matched else None,
        )


def real(rates, exchange):
    """The result's time and error, or None if it is refused. No exchange is assembly."""
    ms.reorganize(tuned({"hydrolysis": 2, "shrinkage": 2}), 1)

    def work():
        try:
            if exchange is None:
                found = ms.assemble(tuned(rates), [10, 100, 1e4], tol=1e-4)
            else:
                found = ms.reorganize(tuned(rates), exchange, tol=1e-4)
        except ms.TooLargeError:
            return None
        return found.time, found.error

    return work


def real_scale() -> Iterator[Row]:
    random, seconds = REAL | {"random_hydrolysis": 1e-3}, {}
    for name, rates, exchange in (
        ("exchange 1", REAL, 1),
        ("exchange 0.1", REAL, 0.1),
        ("exchange 0.01, where the pool oscillates", REAL, 0.01),
        ("exchange 0.001, where the pool oscillates", REAL, 1e-3),
        ("exchange 1e-4, where the pool oscillates", REAL, 1e-4),
        ("exchange 1e-4, random hydrolysis 0.001", random, 1e-4),
        ("assembly to t = 10,000", REAL, None),
        ("ten times the mean length, exchange 1", REAL | {"hydrolysis": 45.1572}, 1),
    ):
        mine = measure(real, rates, exchange, repeats=1)
        seconds[name], result, target = mine.seconds, str(mine), "under 30 s and 1 GB"
        met = bool(mine.value) and mine.seconds < 30 and mine.megabytes < 1000
        if name.startswith("ten"):
            ratio = mine.seconds / seconds["exchange 1"]
            result, target, met = f"{ratio:.1f}x the time", "15x or less", met and ratio <= 15
        yield Row(
            f"a pool of real microtubules with shrinkage 733, tol 1e-4: {name}",
            "Rosenbrock on caps and scales of length",
            str(mine),
            "none can hold it",
            f"stated error {mine.value[1]:.0e}" if mine.value else "no answer",
            result if mine.value else "refused",
            target,
            met,
        )


def actin(method):
    ms.assemble(ACTIN, 1, method=method)
    return lambda: ms.assemble(ACTIN, 3600, method=method).mass[0, 0]


def run() -> Iterator[Row]:
    yield from real_scale()
    mine, every = measure(actin, "auto"), measure(actin, "sparse", repeats=1)
    yield Row(
        "assembly of actin to t = 3600, tol 1e-6",
        "Rosenbrock on caps",
        str(mine),
        f"mesolve on every cap: {every}",
        f"they differ by {abs(mine.value / every.value - 1):.0e}, relative",
        f"{mine.seconds:.2g} s",
        "1 s",
        mine.seconds <= 1,
    )
    for name, rates in CASES.items():
        yield from against_bdf(name, rates)
    for name, rates in LONG.items():
        mine = measure(ours, rates, np.inf, ACCURACY)
        stepped = measure(ours, rates, 1e12, ACCURACY, repeats=1)
        length = ms.steady_state(tuned(rates).polymer).mean("length")
        yield Row(
            f"reorganization time, {name} polymer of mean length {length:,.0f}, infinite exchange",
            "Laplace inversion",
            str(mine),
            f"mesolve's own integration at exchange 1e12: {stepped}",
            f"they differ by {abs(mine.value / stepped.value - 1):.0e}, relative",
            f"{mine.seconds:.2g} s",
            "about a second",
            mine.seconds <= 1,
        )
