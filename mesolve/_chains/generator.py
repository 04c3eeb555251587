"""The master equation as a sparse matrix."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mesolve._chains.outlook import endless
from mesolve._chains.region import Region
from mesolve._chains.rows import lexicographic
from mesolve._models.process import Process
from mesolve._support.arrays import Floats, Ints
from mesolve._support.budget import Budget
from mesolve._support.errors import TooLargeError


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
    place = np.empty(len(order), np.int32)
    place[order] = np.arange(len(order))
    out = chain.rates.sum(axis=1) + chain.exit + chain.leak
    rows = (chain.rates - sparse.diags_array(out, format="csr"))[order]
    matrix = sparse.csc_array((rows.data, place[rows.indices], rows.indptr), shape=rows.shape)
    matrix.sort_indices()
    return Generator(matrix, chain.states[order], variables, chain.exit[order], chain.leak[order])
