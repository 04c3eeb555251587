"""The master equation as a sparse matrix."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mesolve._chains.proofs.invariants import endless
from mesolve._chains.space.chain import Chain, Compressed
from mesolve._chains.space.outcomes import unfinished
from mesolve._chains.space.rows import keys, lexicographic
from mesolve._chains.space.states import NONE, StateSpace
from mesolve._chains.space.store import Ids
from mesolve._linalg.jit import kernel
from mesolve._models.draws import LARGEST
from mesolve._models.process import Process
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
    process = process.started()
    variables, space = process.variables, StateSpace(process, budget)
    upper = np.array([limits.get(name, LARGEST) for name in variables])
    start, margin = space.add(np.array([process.start])), 0
    while True:
        chain = _within(space, start, upper, margin)
        rates, exit, leak, states = chain.rates, chain.exit.copy(), chain.leak, chain.states
        if not space.phases or not unfinished(chain):
            break
        margin = 4 * margin + 64
    if chain.passing:
        real, (rates, sinks) = ~chain.vanishing, chain.passing.tangible(rates, chain.sinks)
        rates = chain.passing.eliminated(rates, budget)[real][:, real]
        (exit, leak), states = sinks[real].T.copy(), states[real]
    del chain, space
    pointers = rates.indptr + np.arange(len(states) + 1, dtype=np.int32)
    arrays = np.empty(pointers[-1]), np.empty(pointers[-1], np.int32), pointers
    _fill((rates.data, rates.indices, rates.indptr), exit + leak, arrays)
    matrix = sparse.csc_array(arrays, shape=rates.shape)
    matrix.sort_indices()
    matrix.eliminate_zeros()
    return Generator(matrix, states, variables, exit, leak)


def _within(space: StateSpace, start: Ids, upper: Ints, margin: int) -> Chain:
    """All that the start reaches, where a jump under way may go ``margin`` beyond what it can."""
    limits = np.array([upper, upper + margin])
    ids = space.spread(NONE, start, _FIRST, upper=limits)
    if len(ids) > _FIRST:
        states = space.states(ids[space.phase(ids) == 0])
        if name := endless(space.process, states, upper < LARGEST):
            raise TooLargeError(f"{name} grows without bound; give it a limit, as in {name}=1000")
    if space.phases:
        tops = np.minimum(upper, space.states(ids[space.phase(ids) == 0]).max(axis=0, initial=0))
        limits = np.array(
            [
                [*upper, *[LARGEST] * 3],
                [*np.where(upper < LARGEST, upper, tops) + margin, LARGEST, LARGEST, margin],
            ]
        )
    if len(ids) > _FIRST or space.phases:
        ids = space.spread(NONE, start, math.inf, upper=limits)
    states, phases = space.states(ids), space.phase(ids)
    order = np.lexsort((keys(states), phases)) if phases.any() else lexicographic(states)
    chain = Chain.ordered(space, ids.take(order))
    space.require_sound(np.append(start, chain.frontier))
    return chain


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
