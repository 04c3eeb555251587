"""GTH elimination in numbers of unlimited range, for chains whose times no float can hold."""

import numpy as np
from scipy import sparse

from mesolve._linalg.graph import Indices
from mesolve._linalg.jit import CHUNK, kernel
from mesolve._linalg.solve.gth import Factors, unfactored
from mesolve._linalg.solve.plan import Plan
from mesolve._linalg.wide import NOTHING, Wide, add, divide, multiply, widened
from mesolve._support.arrays import Complexes, Floats, Ints
from mesolve._support.progress import progress

SLOWDOWN = 10  # beside plain floats


class WideElimination:
    """As `Elimination`. Every state must lead to an exit."""

    def __init__(self, plan: Plan, rates: sparse.csr_array, exit: Floats) -> None:
        plain, leaving = unfactored(plan, rates, exit)
        flows, ending = Wide(plain.flows).packed, Wide(leaving).packed
        self._factors = plain._replace(flows=flows, pivots=ending.copy())
        self._place, cursor, row = plan.place, plain.starts[:-1].copy(), 0
        with progress("eliminating", plan.work) as advance:
            while row < len(exit):
                row, work = _eliminate(
                    self._factors, plan.earlier, plan.parent, ending, cursor, row
                )
                advance(work)

    def solve(self, b: Wide, left: bool = True) -> Wide:
        x = np.empty(len(self._place), np.complex128)
        x[self._place] = b.packed
        _substitute(self._factors, x, left)
        return Wide.unpacked(x[self._place])


@kernel
def _eliminate(
    factors: Factors,
    links: tuple[Ints, Indices],
    parent: Ints,
    exit: Complexes,
    cursor: Ints,
    first: int,
) -> tuple[int, int]:
    starts, indices, flows, pivots, _, _ = factors
    upper, lower = flows[0], flows[1]
    size, work = len(parent), 0
    to, back, seen = np.full(size, NOTHING), np.full(size, NOTHING), np.zeros(size, np.int64)
    for k in range(first, size):
        if work > CHUNK:
            return k, work
        for link in range(links[0][k], links[0][k + 1]):
            j = np.int64(links[1][link])
            while j < k and seen[j] != k:
                out, into = divide(lower[cursor[j]], pivots[j]), divide(upper[cursor[j]], pivots[j])
                exit[k] = add(exit[k], multiply(out, exit[j]))
                seen[j], cursor[j] = k, cursor[j] + 1
                for entry in range(cursor[j], starts[j + 1]):
                    i = indices[entry]
                    to[i] = add(to[i], multiply(out, upper[entry]))
                    back[i] = add(back[i], multiply(into, lower[entry]))
                work += int(starts[j + 1] - cursor[j])
                j = parent[j]
        pivots[k] = exit[k]
        for entry in range(starts[k], starts[k + 1]):
            i = indices[entry]
            upper[entry], lower[entry] = add(upper[entry], to[i]), add(lower[entry], back[i])
            to[i] = back[i] = NOTHING
            pivots[k] = add(pivots[k], upper[entry])
    return size, work


@kernel
def _substitute(factors: Factors, x: Complexes, left: bool) -> None:
    starts, indices, within, pivots, blocks, (bounds, takers, flows) = factors
    first, second = within[1 - left], within[int(left)]
    for turn in range(len(blocks) - 1):
        block = turn if left else len(blocks) - 2 - turn
        for k in range(blocks[block], blocks[block + 1]):
            for entry in range(bounds[k], bounds[k] if left else bounds[k + 1]):
                x[k] = add(x[k], multiply(widened(flows[entry]), x[takers[entry]]))
            share = divide(x[k], pivots[k])
            for entry in range(starts[k], starts[k + 1]):
                x[indices[entry]] = add(x[indices[entry]], multiply(share, first[entry]))
        for k in range(blocks[block + 1] - 1, blocks[block] - 1, -1):
            for entry in range(starts[k], starts[k + 1]):
                x[k] = add(x[k], multiply(x[indices[entry]], second[entry]))
            x[k] = divide(x[k], pivots[k])
            for entry in range(bounds[k], bounds[k + 1] if left else bounds[k]):
                x[takers[entry]] = add(x[takers[entry]], multiply(widened(flows[entry]), x[k]))
