"""Detailed balance: the weights w with w[i] rates[i, j] = w[j] rates[j, i], where they exist."""

import math

import numpy as np
from scipy import sparse

from mesolve._linalg.graph import greatest
from mesolve._linalg.jit import kernel
from mesolve._support.arrays import Floats, Ints

_ROUNDING = 4e-16  # for each jump of a cycle


def balance(rates: sparse.csr_array) -> tuple[Floats, Ints] | None:
    """The weights as mantissas and powers of 2, which cannot overflow; None if irreversible.

    Each connected part has its own scale.
    """
    if not np.array_equal(np.diff(rates.indptr), np.bincount(rates.indices, None, rates.shape[0])):
        return None
    forth, back = rates.sorted_indices(), rates.T.tocsr()
    if not (
        np.array_equal(forth.indptr, back.indptr) and np.array_equal(forth.indices, back.indices)
    ):
        return None
    size = rates.shape[0]
    mantissas, powers = np.zeros(size), np.zeros(size, np.int64)
    starts, indices = forth.indptr.astype(np.int64), forth.indices.astype(np.int64)
    with np.errstate(all="ignore"):
        ratios = forth.data / back.data
    if not np.all(np.isfinite(ratios) & (ratios > 0)):
        return None
    return (mantissas, powers) if _spread(starts, indices, ratios, mantissas, powers) else None


def normalized(mantissas: Floats, powers: Ints, labels: Ints) -> Floats:
    """Weights that sum to 1 in each class."""
    weights: Floats = np.ldexp(mantissas, (powers - greatest(powers, labels)).clip(-2000))
    weights /= np.bincount(labels, weights)[labels]
    return weights


def square_roots(mantissas: Floats, powers: Ints) -> tuple[Floats, Ints]:
    return np.sqrt(np.ldexp(mantissas, powers % 2)), powers // 2


def symmetrized(rates: sparse.csr_array) -> sparse.csr_array:
    """sqrt(w[i]) rates[i, j] / sqrt(w[j]), formed without the weights, which may be huge."""
    roots = rates.sqrt()
    return sparse.csr_array(roots.multiply(roots.T))


@kernel
def _spread(starts: Ints, indices: Ints, ratios: Floats, mantissas: Floats, powers: Ints) -> bool:
    """Set the weights along a breadth-first tree, and test every other jump against them."""
    size, head, tail = len(powers), 0, 0
    queue, depth = np.empty(size, np.int64), np.zeros(size)
    for root in range(size):
        if mantissas[root] == 0:
            mantissas[root], queue[tail] = 0.5, root
            tail += 1
        while head < tail:
            i = queue[head]
            head += 1
            for entry in range(starts[i], starts[i + 1]):
                j = indices[entry]
                mantissa, power = math.frexp(mantissas[i] * ratios[entry])
                if mantissas[j] == 0:
                    mantissas[j], powers[j] = mantissa, powers[i] + power
                    depth[j], queue[tail] = depth[i] + 1, j
                    tail += 1
                    continue
                ratio = mantissa / mantissas[j] * 2.0 ** float(powers[i] + power - powers[j])
                if abs(ratio - 1) > 2 * _ROUNDING * (depth[i] + 4):
                    return False
    return True
