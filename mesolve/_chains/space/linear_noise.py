"""The linear noise approximation, as a forecast of the states that a well takes."""

import math
from itertools import islice

import numpy as np
from scipy import linalg, special

from mesolve._chains.proofs.invariants import box_of
from mesolve._chains.proofs.region import Region
from mesolve._chains.space.mean_drift import STEPS, linearized, paths
from mesolve._models.intervals import possible
from mesolve._support.arrays import Floats, Ints

_SAMPLES, _ROUNDS = 1000, 12


def states_needed(region: Region, starts: Ints, loss: float) -> float:
    """To hold all but ``loss`` of the smallest well that the starts drift to; or 0 if unknown."""
    process, moving = region.process, np.ones((len(starts), len(region.process.jumps)), bool)
    steps = islice(paths(process, starts.astype(float), moving, region.upper), STEPS)
    path = np.array([states for _, states, _ in steps])
    if process.events or _may_stop(region, path, loss):
        return 0.0
    return min(_around(region, centre[None], loss) for centre in path[-1])


def _may_stop(region: Region, path: Floats, loss: float) -> bool:
    """Whether a fluctuation can end the process on its way, by Bernstein's rule for shot noise."""
    if not region.stop:
        return False
    low, high = (f(path[:-1], path[1:]).reshape(-1, path.shape[2]) for f in (np.fmin, np.fmax))
    depth = -math.log(loss) * np.abs(region.process.mean_changes(np.floor(high))).max(axis=1)
    spread = np.sqrt(2 * depth * high) + depth
    ends = (x.round().clip(0) for x in (low - spread, high + spread))
    return bool(np.any(possible(region.stop, box_of(region.process, *ends))))


def _around(region: Region, centre: Floats, loss: float) -> float:
    """The states in the ellipsoid of a Gaussian, which is on the low side.

    The drift is fitted over all the ellipsoid, as its slope at the centre says nothing of a rate
    that saturates, or of a wall. Switches stay at their means, since the ways between their
    settings may hold next to nothing.
    """
    basis = np.array([row for column, row in region.lattice.basis if region.counts[column]], float)
    if not (size := len(basis)):
        return 0.0
    process, moving = region.process, np.ones((1, len(region.process.jumps)), bool)
    own, steps = linearized(process, centre, moving, region.upper, 0.0), np.linalg.pinv(basis)
    changes, noisy = own.changes[0] @ steps, ~process.changes[:, region.switches].any(axis=1)
    noise = changes.T * (own.rates[0] * noisy) @ changes
    # Points on a sphere of two more dimensions fall evenly into a ball.
    ball = np.random.default_rng(0).normal(size=(_SAMPLES, size + 2))
    ball = ball[:, :size] / np.linalg.norm(ball, axis=1, keepdims=True)
    slopes, volumes = steps.T @ own.slopes[0] @ basis.T, []
    for _ in range(_ROUNDS):
        if not np.linalg.eigvals(slopes).real.max() < -1e-12 * np.abs(slopes).max():
            return 0.0
        variances, axes = np.linalg.eigh(linalg.solve_continuous_lyapunov(slopes, -noise))
        radii = np.sqrt(variances.clip(0) * special.chdtri(size, loss)).clip(0.5)
        offsets = ball * radii @ axes.T
        offsets = offsets[region.live(centre + offsets @ basis)]
        resting = np.linalg.norm(np.linalg.solve(slopes, own.drift[0] @ steps) @ axes / radii) < 1
        if not resting or len(offsets) < 10 * size:
            return 0.0
        drift = linearized(process, centre + offsets @ basis, moving, region.upper, 0.0).drift
        slopes = (slopes + np.linalg.lstsq(offsets - offsets.mean(axis=0), drift @ steps)[0].T) / 2
        volumes.append(radii.prod() * len(offsets) / _SAMPLES)
    return float(math.pi ** (size / 2) / math.gamma(size / 2 + 1) * min(volumes[-2:]))
