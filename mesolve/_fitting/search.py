"""Minimizing a negative log-likelihood that may have ridges, plateaus, saddles and holes.

A unit of each coordinate is about a factor of e in its parameter.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from mesolve._support.arrays import Bools, Floats

Function = Callable[[Floats], float]
Gradient = Callable[[Floats], Floats | None]  # None where only differences can be had

_STEP = 1e-3  # of finite differences, along an axis whose curvature is 1 for each observation
_LONGEST_STEP = 0.02
_SHORTER = 0.01  # the steps between exact gradients, beside those between values
_STEEP = 100.0  # a curvature for each observation, for which the first steps were too long
_FLAT = 1.0  # a curvature below which a better minimum may hide behind a plateau
_TAIL = 10.0  # a curvature above which a minimum is likelier than a plateau
_SETTLED = 1e-3  # a search that can gain no more than this has converged, however it stopped
_ITERATIONS = 150
_STALLS = 8
_RUNAWAY = 45.0  # a search that goes this far has no minimum to find


@dataclass(frozen=True)
class Quadratic:
    """A function near a point. The columns of ``axes`` are the Hessian's eigenvectors."""

    point: Floats
    value: float
    axes: Floats
    slopes: Floats
    curvatures: Floats

    @property
    def stiffness(self) -> Floats:
        """Curvatures with which Newton's step goes downhill, and not far, also on a ridge."""
        floor = max(1e-7, 1e-13 * abs(self.curvatures).max(initial=0))
        # Towards a bound the function is an exponential, down which Newton takes steps of only 1.
        tails = abs(abs(self.slopes) - self.curvatures) < 0.1 * self.curvatures
        tails &= self.curvatures < _TAIL
        return np.maximum(abs(self.curvatures) * ~tails, abs(self.slopes) / 3).clip(floor)

    @property
    def gain(self) -> float:
        """The fall that Newton's step promises."""
        return float((self.slopes**2 / self.stiffness).sum() / 2)

    @property
    def flat(self) -> Bools:
        """Whether the function hardly depends on each coordinate."""
        return np.asarray(self.axes**2 @ abs(self.curvatures) < _FLAT)

    @property
    def converged(self) -> bool:
        return self.gain < _SETTLED


@dataclass(frozen=True)
class Search:
    function: Function
    gradient: Gradient
    anchor: Floats  # a point at which every coordinate matters
    count: int  # of observations

    def minimum(self, start: Floats, tolerance: float) -> Quadratic:
        """A local minimum, which is neither a saddle nor the wrong end of a plateau."""
        found = self._descend(start, tolerance)
        for _ in range(2 * len(start)):
            if math.isinf(found.value) or _has_run_away(start, found.point):
                break
            value, point = min(
                self._exits(found), key=lambda pair: pair[0], default=(math.inf, start)
            )
            if not value < found.value - tolerance:
                break
            found = self._descend(point, tolerance)
        return found

    def polished(self, found: Quadratic) -> Quadratic:
        """One more Newton step, along the axes that are curved enough to trust it."""
        steps = np.where(found.curvatures > _FLAT, found.slopes / found.stiffness, 0)
        value = self.function(point := found.point - found.axes @ steps)
        if not value < found.value:
            point, value = found.point, found.value
        return self.expand(point, value, found, final=True)

    def expand(
        self, point: Floats, value: float, last: Quadratic | None = None, final: bool = False
    ) -> Quadratic:
        """By differences along the last axes, which keeps them accurate in a narrow valley."""
        size = len(point)
        axes, steps = np.eye(size), np.full(size, _STEP)
        if last:
            axes = last.axes
            steps = (_STEP * np.sqrt(self.count / last.stiffness)).clip(1e-7, _LONGEST_STEP)
        if size and math.isfinite(value) and (gradient := self.gradient(point)) is not None:
            shorter = steps * _SHORTER * (10 if final else 1)
            if (changes := self._changes(point, gradient, axes * shorter, final)) is not None:
                hessian = changes @ axes / shorter[:, None]
                curvatures, turn = np.linalg.eigh(hessian + hessian.T)
                return Quadratic(point, value, axes @ turn, gradient @ axes @ turn, curvatures / 2)
        moves, slopes, rises = (axes * steps).T, np.zeros(size), np.zeros((size, size))
        for i, move in enumerate(moves if math.isfinite(value) else ()):
            ahead, behind = self.function(point + move), self.function(point - move)
            slopes[i], rises[i, i] = (ahead - behind) / 2, ahead + behind - 2 * value
        for i, j in itertools.combinations(range(size), 2):
            if math.isfinite(value + rises.sum()):
                both = sum(self.function(point + sign * (moves[i] + moves[j])) for sign in (1, -1))
                rises[i, j] = rises[j, i] = (both - 2 * value - rises[i, i] - rises[j, j]) / 2
        if not abs(value) + abs(rises).sum() < 1e100:
            return Quadratic(point, value, axes, np.ones(size), np.zeros(size))  # beside a hole
        curvatures, turn = np.linalg.eigh(rises / np.outer(steps, steps))
        found = Quadratic(point, value, axes @ turn, slopes / steps @ turn, curvatures)
        steep = not last and curvatures.max(initial=0) > _STEEP * self.count
        return self.expand(point, value, found) if steep else found

    def _changes(self, point: Floats, here: Floats, moves: Floats, central: bool) -> Floats | None:
        """Of the gradient: a row for each column of ``moves``."""
        rows = []
        for move in moves.T:
            ahead = self.gradient(point + move)
            behind = self.gradient(point - move) if central else here
            if ahead is None or behind is None:
                return None
            rows.append((ahead - behind) / (1 + central))
        return np.array(rows)

    def _descend(self, start: Floats, tolerance: float) -> Quadratic:
        here = self.expand(start, self.function(start))
        stalls = 0

        def value(point: Floats) -> float:
            return here.value if np.array_equal(point, here.point) else self.function(point)

        def advance(intermediate_result: OptimizeResult) -> None:
            nonlocal here, stalls
            point, reached = intermediate_result.x, intermediate_result.fun
            stalls = 0 if reached < here.value - tolerance / 10 else stalls + 1
            if reached < here.value:
                here = self.expand(point, reached, here)
            if here.gain < tolerance or stalls > _STALLS or _has_run_away(start, point):
                raise StopIteration

        if here.gain >= tolerance and math.isfinite(here.value):
            # SciPy asks for derivatives only at the point that it last accepted.
            minimize(
                value,
                start,
                method="dogleg",
                jac=lambda _: here.axes @ here.slopes,
                hess=lambda _: here.axes * here.stiffness @ here.axes.T,
                callback=advance,
                options={
                    "gtol": 0,
                    "maxiter": _ITERATIONS,
                    "initial_trust_radius": 3,
                    "max_trust_radius": 5,
                    "eta": 0.01,
                },
            )
        return here

    def _exits(self, found: Quadratic) -> Iterator[tuple[float, Floats]]:
        """Values and points that derivatives cannot lead to."""
        for axis in found.axes.T[found.curvatures < -_SETTLED]:
            for distance in (-0.5, -0.1, 0.1, 0.5):
                yield self.function(point := found.point + distance * axis), point
        for i in np.flatnonzero(found.flat):
            grid = self.anchor[i] + np.arange(-8.0, 9.0, 2.0)
            for side in (grid[grid > found.point[i]], grid[grid < found.point[i]][::-1]):
                for coordinate in side:
                    point = found.point.copy()
                    point[i] = coordinate
                    yield (value := self.function(point)), point
                    if value > found.value + 1:
                        break


def _has_run_away(start: Floats, point: Floats) -> bool:
    return bool(abs(point - start).max(initial=0) > _RUNAWAY)


def slide(search: Search, start: Floats, direction: Floats) -> tuple[float, Floats]:
    """The best of the points at whole steps along a direction: a rough change of time unit.

    No step is tried uphill, where the trials are the wildest and cost the most.
    """
    best, lowest, first = start, search.function(start), search.gradient(start)
    for sign in (-1, 1) if direction.any() else ():
        gradient = first
        for steps in range(1, 20):
            if gradient is not None and sign * gradient @ direction > 0:
                break
            value = search.function(point := start + sign * steps * direction)
            if value < lowest - 0.1:
                best, lowest, gradient = point, value, search.gradient(point)
            elif math.isfinite(lowest) or steps > 12:
                break
    return lowest, best
