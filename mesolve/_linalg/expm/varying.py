"""Steps under rates that vary in time: explicit where they are slow, implicit where stiff."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse

from mesolve._linalg.expm.poisson import trimmed_weights
from mesolve._linalg.expm.slices import (
    Slices,
    inflow,
    outflow,
    padded,
    reach,
    sliced,
    sliced_sinks,
    stride,
)
from mesolve._linalg.expm.uniformization import SMALLEST
from mesolve._linalg.graph import row_sums
from mesolve._linalg.jit import kernel
from mesolve._linalg.lanes import WIDTH, aligned, flush, fused, load, splat, store
from mesolve._linalg.solve.gth import Elimination
from mesolve._linalg.solve.plan import Plan
from mesolve._linalg.vanishing import Drain, Vanishing, drained
from mesolve._support.arrays import Floats

Generator = tuple[sparse.csr_array, Floats]  # the rates between states, and those into the sinks
_CACHE = 6000  # slices that stay in a core's own cache
SUBSTEPS = (1, 2, 3, 4, 6, 8, 12, 16, 24)  # Bulirsch's, which magnify rounding the least


class Expansion:
    """Uniformization for Q(s) = Q[0] + sum over g of f[g](s) Q[g + 1], with polynomials f.

    The Taylor series of exp(clock s) p(s) is a Poisson mixture of terms with

        u[k + 1] = u[k] + (u[k] Q[0] + sum over g and l of f[g, l] (k)_l u[k - l] Q[g + 1] / n**l)
                          / clock,

    where s runs from 0 to 1, n is the mean number of ticks and (k)_l a falling factorial.
    """

    def __init__(self, parts: Sequence[Generator], passing: Vanishing | None) -> None:
        size, count = parts[0][1].shape
        self.outs = np.array([row_sums(rates) + sinks.sum(axis=1) for rates, sinks in parts])
        self._drain, gap = passing.drain if passing else None, stride(size) - size
        if passing:
            self.outs[:, passing.chosen], parts = 0.0, [passing.tangible(*part) for part in parts]
        blocks = (
            block
            for (rates, _), out in zip(parts, self.outs, strict=True)
            for block in (rates - sparse.diags_array(out), sparse.csr_array((gap, size)))
        )
        self._matrix = sliced(sparse.vstack(list(blocks), "csr"))
        stacked = [block for _, sinks in parts for block in (sinks, np.zeros((gap, count)))]
        self._sinks = sliced_sinks(np.concatenate(stacked))
        self._reach = stride(size) if passing else reach(self._matrix)
        self.cost = len(self._matrix.places) + size * len(parts) + 100  # of a tick
        self.cost += 2 * len(self._drain.ends) if self._drain else 0

    def advance(
        self, weights: Floats, span: float, clock: float, factors: Floats, loss: float
    ) -> tuple[Floats, Floats, float]:
        """The states and the sinks after the span, and an estimate of what the series left out."""
        # The rates' own series make the terms grow in the far tail, so less of that is cut off.
        mix = trimmed_weights(clock * span, max(loss * 1e-6, 1e-300))
        order, counts = factors.shape[1], np.arange(len(mix) + 1)[:, None]
        falling = np.cumprod((counts - np.arange(order - 1)).clip(0) / (clock * span), axis=1)
        scaled = np.column_stack([np.ones(len(counts)), falling])[:, None] * factors
        history, mixed = padded(weights, order + 1), padded(0 * weights)[0]
        stacks = aligned(2, len(self.outs) * len(mixed))
        stacks[0] = np.outer(np.append(1.0, factors[:, 0]), history[0]).ravel()
        flows, vectors = np.zeros((len(mix), len(self._sinks.starts) - 1)), (history, stacks, mixed)
        _terms(
            self._matrix,
            self._sinks,
            self._drain,
            scaled,
            1 / clock,
            mix,
            self._reach,
            vectors,
            flows,
        )
        states = mixed[WIDTH : WIDTH + len(weights)]
        later = np.append(np.cumsum(mix[::-1])[-2::-1], 0.0)
        cut = 10 * mix[-1] * float(np.abs(history).sum(axis=1).max())
        return states.clip(0), later @ flows, cut - 2 * float(states[states < 0].sum())


def extrapolated(
    plan: Plan,
    at: Callable[[float], Generator],
    weights: Floats,
    step: tuple[float, float],
    allowed: float,
    emphasis: float,
) -> tuple[Floats, Floats, float, int]:
    """Implicit Euler steps, ever finer, extrapolated until they agree within ``allowed``.

    Each is a GTH elimination, so no slow rate is lost beside a fast one. The ``step`` is a time
    and a span. Gives the states, the sinks, the error, and how many of ``SUBSTEPS`` were used.
    The last sink counts in the error with the factor ``emphasis``.
    """
    table: list[Floats] = []
    (time, span), error = step, np.inf
    for used, count in enumerate(SUBSTEPS, 1):
        states, sunk = weights, np.zeros(1)
        for taken in range(1, count + 1):
            # At the very end, a rate that switches there must keep its branch.
            rates, sinks = at(min(time + span * taken / count, np.nextafter(time + span, time)))
            spent = Elimination(plan, rates, sinks.sum(axis=1) + count / span).solve(states)
            states, sunk = spent * (count / span), sunk + spent @ sinks
        row = [np.append(states, sunk)]
        for back, earlier in enumerate(table, 2):
            row.append(row[-1] + (row[-1] - earlier) / (count / SUBSTEPS[used - back] - 1))
        if used > 3:  # fewer samples of the rates could agree by chance
            changes = np.abs(row[-1] - table[-1])
            before, error = error, float(changes[:-1].sum() + emphasis * changes[-1])
            if error <= allowed or not error < before:
                break
        table = row
    return row[-1][: len(weights)].clip(0), row[-1][len(weights) :], error, used


@kernel
def _terms(
    matrix: Slices,
    sinks: Slices,
    drain: Drain | None,
    scaled: Floats,
    tick: float,
    mix: Floats,
    lag: int,
    vectors: tuple[Floats, Floats, Floats],
    flows: Floats,
) -> None:
    """``history`` is a ring of terms. The two ``stacks`` take turns with what each Q multiplies.

    So many vectors outgrow the cache. A tile of slices is therefore taken through many terms,
    and moves back each time by the ``lag``, the reach of a jump, to where its neighbours are ready.
    """
    (history, stacks, mixed), (_, groups, order) = vectors, scaled.shape
    length, rows = len(mixed), np.empty(order, np.int64)
    slices, tile = length // WIDTH - 1, max(_CACHE // (len(history) + 2 * groups + 4), 2 * lag)
    tile = tile if drain is None else lag * (len(mix) + 1)
    for first in range(1, slices + lag * len(mix), tile):
        for k in range(max((first - slices) // lag, 0), min((first + tile) // lag + 1, len(mix))):
            low, high = max(first - k * lag, 1), min(first + tile - k * lag, slices)
            stack, following = stacks[k % 2], stacks[1 - k % 2]
            for back in range(order):
                rows[back] = (k + 1 - back) % len(history) * length
            for index in range(low, high):
                at = WIDTH * index
                here = load(stack, at)
                moved = fused(inflow(matrix, stack, index, splat(0.0)), splat(tick), here)
                store(following, at, store(history, rows[0] + at, flush(moved, SMALLEST)))
                if mix[k]:
                    store(mixed, at, fused(here, splat(mix[k]), load(mixed, at)))
            if drain is not None:  # which reaches everywhere, so one tile holds all
                drained(drain, following, WIDTH, SMALLEST)
                for at in range(WIDTH * low, WIDTH * high, WIDTH):
                    store(history, rows[0] + at, load(following, at))
            for group in range(groups):
                shares = scaled[k + 1, group]
                for at in range(WIDTH * low, WIDTH * high, 2 * WIDTH):
                    value = beside = splat(0.0)
                    for back in range(order):
                        share, row = splat(shares[back]), rows[back] + at
                        value = fused(share, load(history, row), value)
                        beside = fused(share, load(history, row + WIDTH), beside)
                    store(following, (group + 1) * length + at, value)
                    if at + WIDTH < WIDTH * high:
                        store(following, (group + 1) * length + at + WIDTH, beside)
            for sink in range(flows.shape[1]):
                for part in range(0, (groups + 1) * (slices + 1), slices + 1):
                    flows[k, sink] += tick * outflow(sinks, stack, sink, part + low, part + high)
