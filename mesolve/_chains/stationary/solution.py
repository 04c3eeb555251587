"""The stationary distribution on one truncation, with what it knows of its error."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mesolve._chains.space.truncation import Truncation
from mesolve._support.arrays import Bools, Floats

_UNDERFLOW = -690.0  # the log of an error that floats cannot tell from none
_SLIVER = 30  # jumps for which weight is followed through what the edge has cut off a class


@dataclass(frozen=True)
class Solution:
    """The parts of the error are logs, as `Truncation.grow` takes them."""

    weights: Floats
    method: str
    noise: float = 0.0  # the error of a solver that subtracts
    errors: Floats | None = None  # by state of the frontier; None if nothing is missing
    importance: Floats | None = None
    excess: Floats | None = None  # as in `Excursions`
    proven: bool = True
    weighted: float | None = None  # the error, weighted by W, if that is proven too
    reflects: bool = False
    lingers: bool = True  # whether the answer depends on what happens after a leak

    @property
    def error(self) -> float:
        if self.errors is None:
            return -math.inf
        return max(float(np.logaddexp.reduce(self.errors)), _UNDERFLOW)


def reflected(truncation: Truncation, weights: Floats, method: str, slivers: Bools) -> Solution:
    """For a truncation that blocks the jumps out of it, which disturbs only what is near them.

    What is missing is the tail, estimated from the weight at the edge and the chain's width.
    That does not depend on how slow a blocked jump is.
    """
    chain, near = truncation.chain, weights.copy()
    if chain.whole:
        return Solution(weights, method)
    if slivers.any():  # each has the weight next to it, and passes that on
        links = sparse.csc_array(chain.rates[:, slivers].astype(bool))
        shares = 1 / np.where(slivers, np.diff(chain.rates.indptr).clip(1), 1)
        receiving = links[~slivers].T @ weights[~slivers]
        passing = sparse.csr_array(links[slivers].T)
        for _ in range(_SLIVER):
            near[slivers] = receiving + passing @ (near[slivers] * shares[slivers])
    spread = 1 + len(chain) ** (1 / truncation.chain.dimension) / 16
    with np.errstate(divide="ignore"):
        errors = np.log(spread * (near @ chain.crossings.astype(bool)))
        importance = np.log(spread * near)
    return Solution(weights, method, 0.0, errors, importance, proven=False, reflects=True)
