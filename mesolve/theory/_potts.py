"""Equilibrium polymers of several monomer types, by their transfer matrix."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mesolve._support.arrays import Floats
from mesolve._support.checks import float_array, non_negative, positive, whole
from mesolve._support.errors import ModelError, TooLargeError

_MOST_TYPES = 4096  # the transfer matrix is dense
_CRITICAL = 1e-12  # an eigenvalue nearer to 1 than this leaves no digits in the means


class Potts:
    r"""An equilibrium polymer of q monomer types, which grows on a fixed seed of type 0.

    With the transfer matrix T, the weight of length L >= 1 is

    .. math:: Z_L = (T^L \mathbf{1})_0, \quad T_{ij} = \text{binding}_j / \text{unbinding}_{ij}

    A polymer lives from its first monomer until the seed is bare again. The results are exact.

    Parameters
    ----------
    binding
        ``binding[j]`` is the rate at which type j binds to the tip.
    unbinding
        ``unbinding[i][j]`` is the rate at which a tip of type j leaves type i.

    Examples
    --------
    >>> potts = ms.theory.Potts([1, 1], [[2, 4], [4, 2]])
    >>> round(potts.mean_length, 9), round(potts.mean_lifetime, 9)
    (4.0, 1.5)
    >>> potts.length_law([1, 2]).round(9)
    array([0.25  , 0.1875])
    """

    def __init__(self, binding: ArrayLike, unbinding: ArrayLike) -> None:
        self.binding = np.atleast_1d(float_array("binding", binding))
        self.unbinding = np.atleast_2d(float_array("unbinding", unbinding))
        if self.binding.ndim != 1 or self.unbinding.shape != 2 * self.binding.shape:
            raise ModelError(
                "binding must have q rates and unbinding q by q, not the shapes "
                f"{self.binding.shape} and {self.unbinding.shape}"
            )
        non_negative("each rate of binding", self.binding.min(initial=0))
        positive("the sum of binding", self.binding.sum())
        for extreme in (self.unbinding.min(), self.unbinding.max()):
            positive("each rate of unbinding", extreme)
        self.binding.flags.writeable = self.unbinding.flags.writeable = False

    def bundle(self, protofilaments: int, lateral: ArrayLike | None = None) -> "Potts":
        """A sheet of k protofilaments, whose q**k types are its layers; its length counts layers.

        Layers bind at the same total rate as monomers did, each monomer's type being drawn in
        proportion to ``binding``. They unbind as detailed balance demands.

        Parameters
        ----------
        protofilaments
        lateral
            ``lateral[i][j]`` is the energy, in kT, of type i beside type j in a layer.

        Examples
        --------
        >>> ms.theory.Potts([1, 1], [[2, 4], [4, 2]]).bundle(3).transfer_matrix.shape
        (8, 8)
        """
        count, types = whole("protofilaments", protofilaments, 1), len(self.binding)
        if count * math.log2(max(types, 1.01)) > math.log2(_MOST_TYPES):
            raise TooLargeError(
                f"a bundle of {types}**{count} types is too large; use fewer protofilaments, for "
                f"at most {_MOST_TYPES} types"
            )
        energy = np.zeros((types, types)) if lateral is None else float_array("lateral", lateral)
        if energy.shape != (types, types):
            raise ModelError(f"lateral must be {types} by {types}, not of shape {energy.shape}")
        layers = np.arange(types**count)[:, None] // types ** np.arange(count)[::-1] % types
        total = self.binding.sum()
        with np.errstate(over="ignore", invalid="ignore"):  # such rates are refused below
            strain = np.exp(energy[layers[:, :-1], layers[:, 1:]].sum(axis=1))
            unbinding = functools.reduce(np.kron, [self.unbinding / total] * count) * strain
        return Potts(total * (self.binding / total)[layers].prod(axis=1), total * unbinding)

    @property
    def transfer_matrix(self) -> Floats:
        """T[i, j] = binding[j] / unbinding[i, j]."""
        return self.binding / self.unbinding

    @functools.cached_property
    def free_energy(self) -> float:
        """Per monomer of a long polymer, in kT: minus the logarithm of T's largest eigenvalue."""
        return -math.log(abs(np.linalg.eigvals(self.transfer_matrix)).max())

    @property
    def mean_lifetime(self) -> float:
        """The sum of Z_L, divided by that of ``binding``."""
        return self._sums[0] / float(self.binding.sum())

    @property
    def mean_length(self) -> float:
        """The mean over living polymers."""
        return self._sums[1] / self._sums[0]

    def length_law(self, length: ArrayLike) -> Any:
        """The steady probability of each length: Z_L over its sum, and 0 below 1."""
        lengths = float_array("length", length)
        for bad in lengths[(lengths != np.round(lengths)) | (abs(lengths) >= 2**53)][:1]:
            whole("length", bad, None)
        left = lengths.ravel().clip(0).astype(np.int64)
        weights = np.zeros((len(left), len(self.binding)))
        weights[:, 0] = (left > 0) / self._sums[0]
        # Repeated squaring adds only positive terms, so the far tail keeps its accuracy.
        power = self.transfer_matrix
        while left.any():
            odd = left % 2 == 1
            weights[odd] = weights[odd] @ power
            left, power = left // 2, power @ power
        return weights.sum(axis=1).reshape(lengths.shape)[()]

    @functools.cached_property
    def _sums(self) -> tuple[float, float]:
        """Of Z_L and of L Z_L."""
        if self.free_energy < _CRITICAL:
            raise ModelError(
                "no steady state: it needs the transfer matrix's largest eigenvalue < 1, but that "
                f"is {math.exp(-self.free_energy):.12g}. Lower binding, or raise unbinding"
            )
        matrix = self.transfer_matrix
        gap = np.eye(len(matrix)) - matrix
        once = np.linalg.solve(gap, matrix.sum(axis=1))
        return float(once[0]), float(np.linalg.solve(gap, once)[0])

    def __repr__(self) -> str:
        return (
            f"<Potts: {len(self.binding)} types, free energy {self.free_energy:.6g} kT a monomer>"
        )
