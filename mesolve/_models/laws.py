"""The probabilities of a draw, in compiled code. Each law falls steadily away from its mode."""

import math

import numpy as np

from mesolve._linalg.jit import inline
from mesolve._models.draws import BINOMIAL, GEOMETRIC, POISSON, UNIFORM


@inline
def support(law: int, a: float, b: float) -> tuple[float, float, float]:
    """The least value, the likeliest and the greatest, for valid arguments."""
    if law == UNIFORM:
        return np.rint(a), np.rint(a), np.rint(b)
    if law == BINOMIAL:
        n = np.rint(a)
        return n * (b == 1), min(np.floor((n + 1) * b), n), n * (b > 0)
    return 0.0, np.floor(a) * (law == POISSON), math.inf if a else 0.0


@inline
def rise(law: int, a: float, b: float, k: float) -> float:
    """P(k + 1) / P(k), within the support."""
    if law == GEOMETRIC:
        return a / (1 + a)
    if law == POISSON:
        return a / (k + 1)
    return 1.0 if law == UNIFORM else float((np.rint(a) - k) * b / ((k + 1) * (1 - b)))
