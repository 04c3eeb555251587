"""The master equation as a sparse matrix."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mesolve._chains.proofs.invariants import endless
from mesolve._chains.space.chain import Chain, Compressed
from mesolve._chains.space.rows import lexicographic
from mesolve._chains.space.search import FAULTY, WALL
from mesolve._chains.space.states import NONE, StateSpace
from mesolve._linalg.jit import kernel
from mesolve._models.process import LARGEST, Process
from mesolve._support.arrays import Floats, Ints
from mesolve._support.budget import Budget
from mesolve._support.errors import TooLargeError

_FIRST = 10_000  # states, before it is asked whether there is an end to them


@dataclass(frozen=True, eq=False, repr=False)
class Generator:
    """A truncated master equation, dp/dt = ``matrix @ p``.

    Attributes
    ----------
    matrix : scipy.sparse.csc_array
        ``matrix[j, i]`` is the rate from state i to state j. Column i sums to
        ``-(exit[i] + leak[i])``.
    states : ndarray
        A row for each state, in lexicographic order. States that have ended are left out.
    variables : tuple of str
        The names of the columns of ``states``.
    exit, leak : ndarray
        Each state's rate of truly ending, and of passing a limit. They are exact even where
        the diagonal has lost them in rounding.

    Examples
    --------
    >>> generator = ms.generator(ms.Polymer(growth=1, unbinding=2), length=3)
    >>> generator
    <Generator: 3 states of length, cap; 7 entries>
    >>> generator.exit, generator.leak
    (array([2., 0., 0.]), array([0., 0., 1.]))
    """

    __module__ = "mesolve"

    matrix: sparse.csc_array
    states: Ints
    variables: tuple[str, ...]
    exit: Floats
    leak: Floats

    def __repr__(self) -> str:
        names = ", ".join(self.variables)
        return f"<Generator: {len(self.states):,} states of {names}; {self.matrix.nnz:,} entries>"


def build_generator(process: Process, limits: dict[str, int], budget: Budget) -> Generator:
    variables, space = process.variables, StateSpace(process, budget)
    upper = np.array([limits.get(name, LARGEST) for name in variables])
    start = space.add(np.array([process.start]))
    ids = space.spread(NONE, start, _FIRST, upper=upper)
    if len(ids) > _FIRST:
        if name := endless(process, space.states(ids), upper < LARGEST):
            raise TooLargeError(f"{name} grows without bound; give it a limit, as in {name}=1000")
        ids = space.spread(NONE, start, math.inf, upper=upper)
    states = space.states(ids)
    order = lexicographic(states)
    states = states.take(order, 0)
    chain = Chain.ordered(space, ids.take(order), states)
    outside = np.append(start, chain.frontier)
    for state in space.states(outside[np.isin(space.status(outside), (WALL, FAULTY))][:1]):
        raise process.fault(state.tolist())
    rates, exit, leak = chain.rates, chain.exit, chain.leak
    del chain, space
    pointers = rates.indptr + np.arange(len(ids) + 1, dtype=np.int32)
    arrays = np.empty(pointers[-1]), np.empty(pointers[-1], np.int32), pointers
    _fill((rates.data, rates.indices, rates.indptr), exit + leak, arrays)
    matrix = sparse.csc_array(arrays, shape=rates.shape)
    matrix.sort_indices()
    matrix.eliminate_zeros()
    return Generator(matrix, states, variables, exit, leak)


@kernel
def _fill(rows: Compressed, lost: Floats, columns: Compressed) -> None:
    """Copy each row of rates as a column, and add the diagonal, in one pass."""
    (rates, ends, starts), (values, indices, pointers) = rows, columns
    for state in range(len(lost)):
        at, out = pointers[state], lost[state]
        for edge in range(starts[state], starts[state + 1]):
            values[at], indices[at] = rates[edge], ends[edge]
            at, out = at + 1, out + rates[edge]
        values[at], indices[at] = -out, state
