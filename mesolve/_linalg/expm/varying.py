"""Steps under rates that vary in time: explicit where they are slow, implicit where stiff."""

from collections.abc import Callable, Iterable

import numpy as np
from scipy import sparse

from mesolve._linalg.expm.poisson import trimmed_weights
from mesolve._linalg.expm.slices import (
    Block,
    Slices,
    inflow,
    outflow,
    padded,
    sliced,
    sliced_sinks,
    stride,
)
from mesolve._linalg.expm.sweep import SMALLEST, Sweep, fronts_of, sweep_of, tile_of
from mesolve._linalg.graph import row_sums
from mesolve._linalg.jit import borrowing, inline
from mesolve._linalg.lanes import WIDTH, aligned, flush, fused, load, splat, store
from mesolve._linalg.solve.gth import Elimination
from mesolve._linalg.solve.plan import Plan
from mesolve._linalg.team import Member, meet, together
from mesolve._linalg.vanishing import Drain, Vanishing, drained
from mesolve._support.arrays import Floats

Generator = tuple[sparse.csr_array, Floats]  # the rates between states, and those into the sinks
SUBSTEPS = (1, 2, 3, 4, 6, 8, 12, 16, 24)  # Bulirsch's, which magnify rounding the least


class Expansion:
    """Uniformization for Q(s) = Q[0] + sum over g of f[g](s) Q[g + 1], with polynomials f.

    The Taylor series of exp(clock s) p(s) is a Poisson mixture of terms with

        u[k + 1] = u[k] + (u[k] Q[0] + sum over g and l of f[g, l] (k)_l u[k - l] Q[g + 1] / n**l)
                          / clock,

    where s runs from 0 to 1, n is the mean number of ticks and (k)_l a falling factorial.
    """

    def __init__(self, parts: Iterable[Generator], passing: Vanishing | None) -> None:
        outs, sinks = list[Floats](), list[Floats]()

        def block(part: Generator) -> Block:
            out = row_sums(part[0]) + part[1].sum(axis=1)
            if passing:
                out[passing.chosen], part = 0.0, passing.tangible(*part)
            outs.append(out)
            sinks.append(np.pad(part[1], ((0, stride(len(out)) - len(out)), (0, 0))))
            return part[0], -out

        self._matrix, self.outs = sliced(map(block, parts)), np.array(outs)
        self._sinks = sliced_sinks(np.concatenate(sinks))
        self._drain = passing.drain if passing else None
        self.cost = len(self._matrix.places) + self.outs.size + 100  # of a tick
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
        history, mixed = padded(weights, order), padded(0 * weights)[0]
        stacks = aligned(2, len(self.outs) * len(mixed))
        for stack, factor in zip(
            stacks[0].reshape(-1, len(mixed)), (1.0, *factors[:, 0]), strict=True
        ):
            np.multiply(factor, history[0], stack)
        flows, count = (
            np.zeros((2, len(mix), len(self._sinks.starts) - 1)),
            order + 2 * len(self.outs) + 2,
        )
        sweep = sweep_of(self._matrix, 1, len(mixed) // WIDTH - 1, count, bool(self._drain))
        if self._drain:  # which reaches everywhere, so one part holds all
            sweep = sweep._replace(middle=1)
        series, vectors = (scaled, 1 / clock, mix), (history, stacks, mixed)
        args = self._matrix, self._sinks, self._drain, series, sweep, vectors, flows
        together(_terms, args, 0 if self._drain else self.cost, self.cost * len(mix))
        states = mixed[WIDTH : WIDTH + len(weights)]
        later = np.append(np.cumsum(mix[::-1])[-2::-1], 0.0)
        cut = 10 * mix[-1] * float(np.abs(history, history).sum(axis=1).max())
        return states.clip(0), later @ flows.sum(axis=0), cut - 2 * float(states[states < 0].sum())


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


@borrowing
def _terms(
    matrix: Slices,
    sinks: Slices,
    drain: Drain | None,
    series: tuple[Floats, float, Floats],
    sweep: Sweep,
    vectors: tuple[Floats, Floats, Floats],
    flows: Floats,
    member: Member,
) -> None:
    """Each part notes its ``flows`` to the sinks."""
    (scaled, tick, mix), (_, stacks, mixed) = series, vectors
    for begin in range(0, len(mix), sweep.depth):
        for stage in range(sweep.stages):
            for part in range(member[0], member[1]):
                for front in fronts_of(sweep, stage):
                    for k in range(begin, min(begin + sweep.depth, len(mix))):
                        low, high = tile_of(sweep, part, front, k - begin)
                        if low >= high:
                            continue
                        _term(matrix, drain, (scaled[k + 1], tick, mix[k]), vectors, k, low, high)
                        for sink in range(flows.shape[2]):
                            for own in range(0, stacks.shape[1] // WIDTH, len(mixed) // WIDTH):
                                flow = outflow(sinks, stacks[k % 2], sink, own + low, own + high)
                                flows[part, k, sink] += tick * flow
            meet(member)


@inline
def _term(
    matrix: Slices,
    drain: Drain | None,
    weights: tuple[Floats, float, float],
    vectors: tuple[Floats, Floats, Floats],
    k: int,
    low: int,
    high: int,
) -> None:
    """``history`` is a ring of terms. The two ``stacks`` take turns with what each Q multiplies."""
    (history, stacks, mixed), (scaled, tick, weight) = vectors, weights
    stack, following, length = stacks[k % 2], stacks[1 - k % 2], len(mixed)
    newest = (k + 1) % len(history) * length
    for index in range(low, high):
        at = WIDTH * index
        here = load(stack, at)
        moved = fused(inflow(matrix, stack, index, splat(0.0)), splat(tick), here)
        store(following, at, store(history, newest + at, flush(moved, SMALLEST)))
        if weight:
            store(mixed, at, fused(here, splat(weight), load(mixed, at)))
    if drain is not None:
        drained(drain, following, WIDTH, SMALLEST)
        for at in range(WIDTH * low, WIDTH * high, WIDTH):
            store(history, newest + at, load(following, at))
    for group in range(len(scaled)):
        for at in range(WIDTH * low, WIDTH * high, 2 * WIDTH):
            value = beside = splat(0.0)
            row = newest
            for back in range(scaled.shape[1]):
                share = splat(scaled[group, back])
                value = fused(share, load(history, row + at), value)
                beside = fused(share, load(history, row + at + WIDTH), beside)
                row = (row or history.size) - length
            store(following, (group + 1) * length + at, value)
            if at + WIDTH < WIDTH * high:
                store(following, (group + 1) * length + at + WIDTH, beside)
