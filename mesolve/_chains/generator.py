"""The master equation as a sparse matrix."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mesolve._chains.outlook import endless
from mesolve._chains.region import Region
from mesolve._chains.rows import lexicographic
from mesolve._chains.walk import Ids
from mesolve._linalg.jit import kernel
from mesolve._models.process import Process
from mesolve._support.arrays import Floats, Ints
from mesolve._support.budget import Budget
from mesolve._support.errors import TooLargeError

Compressed = tuple[Floats, Ids, Ids]  # data, indices and pointers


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
    variables = process.variables
    limited = [variables.index(name) for name in limits]
    fence = np.eye(len(variables))[limited], np.array(list(limits.values()), dtype=np.float64)
    region = Region(process, np.array([process.start]), budget)
    chain = region.explore(10_000, fence)
    within = np.asarray((chain.frontier @ fence[0].T <= fence[1]).all(axis=1))
    if within.any():
        if name := endless(region, limited):
            raise TooLargeError(f"{name} grows without bound; give it a limit, as in {name}=1000")
        chain = region.extend(within, math.inf, fence)
    for state in chain.frontier[: len(region.walls)][region.walls][:1]:
        region.refuse(state)
    del region
    order = lexicographic(chain.states)
    rates, size = chain.rates, len(order)
    place, pointers = np.empty(size, np.int32), np.zeros(size + 1, np.int32)
    place[order] = np.arange(size, dtype=np.int32)
    np.cumsum(np.diff(rates.indptr)[order] + 1, out=pointers[1:])
    arrays = np.empty(pointers[-1]), np.empty(pointers[-1], np.int32), pointers
    _fill((rates.data, rates.indices, rates.indptr), chain.exit + chain.leak, place, arrays)
    matrix = sparse.csc_array(arrays, shape=rates.shape)
    matrix.sort_indices()
    matrix.eliminate_zeros()
    states = chain.states.take(order, 0)
    return Generator(matrix, states, variables, chain.exit[order], chain.leak[order])


@kernel
def _fill(rows: Compressed, lost: Floats, place: Ids, columns: Compressed) -> None:
    """Move each row of rates to its ``place`` as a column, and add the diagonal, in one pass."""
    (rates, ends, starts), (values, indices, pointers) = rows, columns
    for state in range(len(place)):
        at, out = pointers[place[state]], lost[state]
        for edge in range(starts[state], starts[state + 1]):
            values[at], indices[at] = rates[edge], place[ends[edge]]
            at, out = at + 1, out + rates[edge]
        values[at], indices[at] = -out, place[state]
