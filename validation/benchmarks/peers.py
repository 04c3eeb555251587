"""The standard networks as a SciPy user would solve them, each on a box picked by hand.

A peer builds its own matrix, and returns the law as an array with an axis for each variable.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse, stats
from scipy.integrate import solve_ivp
from scipy.sparse.linalg import bicgstab, splu, spsolve

import mesolve as ms
from validation.benchmarks.box import box_generator, box_start

POLYMER = ms.Polymer(growth=1, unbinding=0.5, hydrolysis=0.55)


@dataclass(frozen=True)
class Box:
    shape: tuple[int, ...]
    jumps: Callable[..., list]  # from the variables' values, to pairs of {axis: step} and a rate
    start: tuple[int, ...]  # for a steady state, a likely state
    time: float | None = None  # None asks for the steady state
    cut: Callable[..., np.ndarray] | None = None  # which states of the box to keep

    def cells(self) -> np.ndarray:
        if self.cut is None:
            return np.arange(math.prod(self.shape), dtype=np.int32)
        return np.flatnonzero(self.cut(*np.indices(self.shape, np.int32, sparse=True)))

    def matrix(self, jumps: Callable[..., list] | None = None) -> sparse.csr_array:
        """Of dp/dt = matrix @ p. A transient loses what leaves the box; a steady state keeps it."""
        axes, size = np.indices(self.shape, sparse=True), math.prod(self.shape)
        strides = np.cumprod((1, *self.shape[:0:-1]))[::-1]
        out, bands = np.zeros(self.shape), {}
        for change, rate in (jumps or self.jumps)(*axes):
            kept = rate
            for axis, step in change.items():
                kept = kept * ((axes[axis] + step >= 0) & (axes[axis] + step < self.shape[axis]))
            out += kept if self.time is None else rate
            offset = -sum(strides[axis] * step for axis, step in change.items())
            bands[offset] = np.broadcast_to(kept, self.shape)
        bands[0] = -out
        if self.cut is None:
            data = np.reshape(list(bands.values()), (len(bands), size))
            return sparse.dia_array((data, list(bands)), shape=(size, size)).tocsr()
        cells, number = self.cells(), np.full(size, -1, np.int32)
        number[cells] = np.arange(len(cells))
        states, entries = np.unravel_index(cells, self.shape), []
        for offset, band in bands.items():
            rates, targets = band[states], number.take(cells - offset, mode="clip")
            sources = np.flatnonzero((rates != 0) & (targets >= 0)).astype(np.int32)
            entries.append((rates[sources], targets[sources], sources))
        rates, rows, columns = map(np.concatenate, zip(*entries, strict=True))
        return sparse.csr_array((rates, (rows, columns)), shape=(len(cells),) * 2)

    def initial(self) -> np.ndarray:
        return 1.0 * (self.cells() == np.ravel_multi_index(self.start, self.shape))

    def law(self, weights: np.ndarray) -> np.ndarray:
        law = np.zeros(self.shape)
        law.flat[self.cells()] = weights / weights.sum() if self.time is None else weights
        return law


class PolymerBox(Box):
    """Its axes are the body and the cap less one, in which the law fills a box."""

    def matrix(self) -> sparse.csc_array:
        return box_generator(POLYMER, *self.shape)

    def initial(self) -> np.ndarray:
        return box_start(POLYMER, *self.shape)


def cascade(feed, *counts):
    passes = [({i: -1, i + 1: 1}, count) for i, count in enumerate(counts[:-1])]
    return [({0: 1}, feed), *passes, ({len(counts) - 1: -1}, counts[-1])]


def made_and_lost(counts, made, lost):
    jumps = [({i: 1}, rate) for i, rate in enumerate(made)]
    return jumps + [({i: -1}, rate * counts[i]) for i, rate in enumerate(lost)]


def gene(g, m, p):
    return made_and_lost((g, m, p), (0.6 * (1 - g), 40 * g, 1000 * m), (0.2, 10, 1))


def repressilator(a, b, c):
    return made_and_lost((a, b, c), [100 / (1 + 20 * x**6.0) for x in (b, c, a)], (1, 1, 1))


def near_the_cycle(a, b, c, product=5500, total=190, least=22):
    pairs = (a * b < product) & (b * c < product) & (c * a < product)
    return pairs & (a + b + c < total) & ((a < least) | (b < least) | (c < least))


def phage(a, b, c, d, e):
    made = 0.06 / (0.12 + b), (1 + e) * 0.6 / (0.6 + a), 0.15 * b / (1 + b)
    made += (0.3 * c / (1 + c),) * 2
    return made_and_lost((a, b, c, d, e), made, (0.0025, 0.0007, 0.0231, 0.01, 0.01))


def driven(m, p):
    return made_and_lost((m, p), (20, 10 * m), (2, 0.5))


def signalled(g, n, c):
    up, down = np.array([1.29, 0.0067, 0.133, 0]), np.array([0, 0, 0.027, 0.0381])
    made = np.array([0, 0.0116, 0.987, 0.0538])
    jumps = [({0: 1}, up[g]), ({0: -1}, down[g]), ({1: 1}, made[g])]
    return [*jumps, ({1: -1, 2: 1}, 0.01 * n), ({2: -1}, 0.0049 * c)]


def signal(t):
    u = -math.expm1(-6.9e-5 * t) * math.exp(-7.1e-3 * t)
    return max(0, 3200 - 7710 * 9.3e9 * (u / (1 + u / 6.4e-4)) ** 3.1)


def pinned(box: Box) -> tuple[sparse.csr_array, np.ndarray, np.ndarray]:
    """The jump chain's balance, with one state's equation replaced by a value of 1."""
    matrix, source = box.matrix(), box.initial()
    out, pin = -matrix.diagonal(), source.argmax()
    matrix.data /= -out[matrix.indices]
    row = slice(*matrix.indptr[pin : pin + 2])
    matrix.data[row] = matrix.indices[row] == pin
    return matrix, source, out


def iterate(box: Box) -> np.ndarray:
    matrix, source, out = pinned(box)
    # Against breakdown: SciPy's test for it is absolute, and a guess of zero invites it.
    source *= 1e8
    guess = np.full(len(source), source.mean())
    visits, failed = bicgstab(matrix, source, guess, rtol=1e-10)
    if failed:
        raise ArithmeticError(f"bicgstab stopped with code {failed}")
    return box.law(visits / out)


def factor(box: Box) -> np.ndarray:
    matrix, source, out = pinned(box)
    matrix = matrix.tocsc()
    # The columns are diagonally dominant, so pivoting would only spoil the order.
    factors = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    return box.law(factors.solve(source) / out)


def occupy(box: Box) -> np.ndarray:
    return box.law(spsolve(-box.matrix(), box.initial()))


def uniformize(box: Box, tail: float = 1e-6) -> np.ndarray:
    step, state = box.matrix(), box.initial()
    speed = -step.diagonal().min()
    step /= speed
    step.setdiag(1 + step.diagonal())
    jumps, total = stats.poisson(speed * box.time), np.zeros_like(state)
    for weight in jumps.pmf(np.arange(jumps.isf(tail) + 1)):
        if weight > 1e-3 * tail:
            total += weight * state
        state = step @ state
    return box.law(total)


def integrate(box: Box, varying: Callable, factor: Callable, stiff: bool, **tolerances):
    """For dp/dt = (fixed + factor(t) * varying) @ p."""
    fixed, varying = box.matrix(), box.matrix(varying)
    implicit = {"method": "BDF", "jac": lambda t, _: fixed + factor(t) * varying}
    solution = solve_ivp(
        lambda t, p: fixed @ p + factor(t) * (varying @ p),
        (0, box.time),
        box.initial(),
        t_eval=[box.time],
        **(implicit if stiff else {}),
        **tolerances,
    )
    return box.law(solution.y[:, -1])


@dataclass(frozen=True)
class Peer:
    name: str
    solve: Callable[[Box], np.ndarray]
    box: Box
    constant: bool = True  # whether the rates are

    def __str__(self) -> str:
        sides = " x ".join(map(str, self.box.shape))
        return f"{self.name} on {'part of ' * bool(self.box.cut)}{sides}"


PEERS = {
    "cascade 3": Peer("`bicgstab`", iterate, Box((75,) * 3, partial(cascade, 30), (30,) * 3)),
    "cascade 4": Peer("`bicgstab`", iterate, Box((34,) * 4, partial(cascade, 8), (8,) * 4)),
    "three-stage gene": Peer("`splu`", factor, Box((2, 26, 11_000), gene, (1, 4, 4000))),
    "polymer": Peer("`spsolve`", occupy, PolymerBox((10_000, 300), list, (0, 1))),
    "repressilator": Peer(
        "a uniformization loop",
        uniformize,
        Box((152,) * 3, repressilator, (21, 0, 0), 10, near_the_cycle),
    ),
    "phage lambda": Peer(
        "a uniformization loop", uniformize, Box((16, 62, 12, 11, 11), phage, (0,) * 5, 10)
    ),
    "driven gene": Peer(
        "`solve_ivp` RK45",
        lambda box: integrate(
            box, lambda m, p: [({0: 1}, 20)], math.sin, False, rtol=1e-6, atol=1e-11
        ),
        Box((50, 620), driven, (0, 0), 20),
        constant=False,
    ),
    "signalled gene": Peer(
        "`solve_ivp` BDF",
        lambda box: integrate(
            box, lambda g, n, c: [({0: -1}, 1.0 * (g == 1))], signal, True, rtol=1e-4, atol=1e-8
        ),
        Box((4, 90, 50), signalled, (0, 0, 0), 180),
        constant=False,
    ),
}
