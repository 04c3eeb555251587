"""The polymer on a box in body d = L - x and cap x, as a peer would be given it."""

import numpy as np
from scipy import sparse

import mesolve as ms


def box_generator(polymer: ms.Polymer, bodies: int, caps: int) -> sparse.csc_array:
    """For d < bodies and 1 <= x <= caps; the state (d, x) has the index d * caps + x - 1."""
    x = np.arange(1, caps + 1)
    leave = polymer.growth + polymer.unbinding + polymer.hydrolysis
    level = sparse.diags_array(
        [polymer.growth, -leave - polymer.random_hydrolysis * (x - 1), polymer.unbinding],
        offsets=[-1, 0, 1],
        shape=(caps, caps),
    )
    matrix = sparse.kron(sparse.eye_array(bodies), level, "csc")
    # Hydrolysis of j monomers is one diagonal of the matrix.
    rates = [polymer.hydrolysis] + [polymer.random_hydrolysis] * (caps - 2)
    steps = range(1, caps if polymer.random_hydrolysis else 2)
    diagonals = [np.tile(rates[j - 1] * (x > j), bodies)[: -j * (caps - 1)] for j in steps]
    offsets = [-j * (caps - 1) for j in steps]
    matrix += sparse.diags_array(diagonals, offsets=offsets, shape=matrix.shape, format="csc")
    matrix.eliminate_zeros()
    return matrix


def box_start(polymer: ms.Polymer, bodies: int, caps: int) -> np.ndarray:
    return (np.arange(bodies * caps) == polymer.nucleus - 1).astype(float)


def box_states(bodies: int, caps: int) -> np.ndarray:
    body, cap = np.divmod(np.arange(bodies * caps), caps)
    return np.column_stack([body + cap + 1, cap + 1])


def distance(one: tuple[np.ndarray, np.ndarray], other: tuple[np.ndarray, np.ndarray]) -> float:
    """The summed absolute difference of two joint laws, each as states and probabilities."""
    lengths, caps = np.concatenate([one[0], other[0]]).T
    gaps = sparse.coo_array((np.concatenate([one[1], -other[1]]), (lengths, caps))).tocsr()
    return float(np.abs(gaps.data).sum())
