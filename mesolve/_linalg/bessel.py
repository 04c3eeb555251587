"""The logarithm of a modified Bessel function, where SciPy's would underflow or give NaN."""

import numpy as np
from scipy.special import gammaln, ive

from mesolve._support.arrays import Floats


def log_reduced_bessel(n: int, z: Floats) -> Floats:
    """log(exp(-z) I_n(z) / (z / 2)**n), which is finite for all z >= 0."""
    result = np.empty_like(z)
    small = z <= 4 * np.sqrt(n + 1)
    quarter = z[small] ** 2 / 4
    series = np.ones_like(quarter)
    for k in range(32, 0, -1):
        series = 1 + series * quarter / (k * (n + k))
    result[small] = np.log(series) - gammaln(n + 1) - z[small]

    # Debye's expansion, whose next term is below rounding wherever it is used.
    z = z[~small]
    radius = np.hypot(n, z)
    s, step = (n / radius) ** 2, 1 / radius
    third = (30375 - s * (369603 - s * (765765 - 425425 * s))) / 414720
    correction = step * (
        (3 - 5 * s) / 24 + step * ((81 - s * (462 - 385 * s)) / 1152 + step * third)
    )
    logs = n * n / (radius + z) - n * np.log((n + radius) / 2) - np.log(2 * np.pi * radius) / 2
    logs += np.log1p(correction)
    direct = (radius < 3000) & (logs + n * np.log(z / 2) > -650)
    logs[direct] = np.log(ive(n, z[direct])) - n * np.log(z[direct] / 2)
    result[~small] = logs
    return result
