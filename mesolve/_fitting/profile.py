"""Profile likelihoods, and the standard errors that they bear out."""

import math

import numpy as np
from scipy.optimize import brentq

from mesolve._fitting.objective import Parameter
from mesolve._fitting.search import Quadratic, Search
from mesolve._support.arrays import Floats

_REACH = 12.0  # an interval that goes this far past the anchor, a factor of 1e5, is open
_Z95 = 1.96
_ROUGH = 0.1  # the slack in z with which standard errors are checked


class BetterPoint(Exception):
    """A profile has led below the minimum."""

    def __init__(self, point: Floats) -> None:
        self.point = point


class _Lost(Exception):
    """The profile cannot be followed, so nothing is known to end the interval."""


class Profiles:
    """The uncertainty of each coordinate of a minimum. Distances are z = sqrt(2 * rise)."""

    def __init__(self, search: Search, best: Quadratic) -> None:
        self.search, self.best = search, best
        # Flat axes are left out. They spoil the coordinates that move along them, and perhaps more.
        curved = best.curvatures > 0.01
        axes = best.axes[:, curved]
        self.covariance = axes / best.curvatures[curved] @ axes.T
        self.deviations = np.sqrt(self.covariance.diagonal())
        self.all_curved = bool(curved.all())
        self.adrift = np.linalg.norm(best.axes[:, ~curved], axis=1) > 0.03

    def standard_errors(self, parameters: tuple[Parameter, ...]) -> list[float]:
        """From the curvature where that describes the likelihood, and else from the profile."""
        errors = []
        for i, parameter in enumerate(parameters):
            error = float(self.deviations[i]) * parameter.slope(self.best.point[i])
            if self.adrift[i]:
                error = math.inf
            elif not self._is_quadratic(i):
                width = self._width(i, parameter) / (2 * _Z95)
                error = error if 0.8 * width < error < 1.25 * width else width
            errors.append(error)
        return errors

    def end(self, index: int, side: int, z: float, slack: float) -> tuple[float, float, Floats]:
        """Where the profile first reaches z, or infinity; the highest z met, and its point."""
        origin, anchor = self.best.point[index], self.search.anchor[index]
        reach = max(side * (anchor - origin) + _REACH, 4.0)
        path = {0.0: (0.0, self.best.point)}  # by distance: z, and the best point there

        def excess(distance: float) -> float:
            if distance not in path:
                guesses = self._guesses(index, side, distance, path, z)
                path[distance] = self._hold(index, origin + side * distance, guesses, z, slack)
            return 0.0 if abs(path[distance][0] - z) < slack else path[distance][0] - z

        inside, step, losses = 0.0, min(z * self.deviations[index], 1.0), 0
        if self.best.flat[index] or not step:
            step = 1.0
        while inside < reach and losses < 4:
            try:
                if excess(inside + step) >= 0:
                    distance = brentq(excess, inside, inside + step, xtol=step * slack / 100)
                    nearest = min(path, key=lambda known: abs(known - distance))
                    return origin + side * distance, z, path[nearest][1]
            except _Lost:
                step, losses = step / 4, losses + 1
            else:
                inside, step = inside + step, min(step * (1 if losses else 2), 4.0)
        return side * math.inf, *max(
            (at for at in path.values() if at[0] < z), key=lambda at: at[0]
        )

    def _is_quadratic(self, index: int) -> bool:
        if not self.all_curved or self.deviations.max() > 0.3:
            return False
        move = 2 * self.covariance[index] / self.deviations[index]
        values = (self.search.function(self.best.point + side * move) for side in (-1, 1))
        return all(1.4 < value - self.best.value < 2.8 for value in values)

    def _width(self, index: int, parameter: Parameter) -> float:
        """Of the 95% interval; inf if it is endless, or if a bound is within one deviation."""
        ends = []
        for side in (-1, 1):
            coordinate, height, _ = self.end(index, side, _Z95, _ROUGH)
            if height < 1:
                return math.inf
            ends.append(parameter.end(coordinate))
        return ends[1] - ends[0]

    def _guesses(
        self,
        index: int,
        side: int,
        distance: float,
        path: dict[float, tuple[float, Floats]],
        z: float,
    ) -> list[Floats]:
        """The last point inside the interval, and where the path through it leads."""
        *earlier, last = sorted(d for d, (height, _) in path.items() if d < distance and height < z)
        point = path[last][1]
        if earlier:
            heading = (point - path[earlier[-1]][1]) / (last - earlier[-1])
        else:
            heading = side * self.covariance[index] / max(self.covariance[index, index], 1e-300)
        return [point, point + (heading * (distance - last)).clip(-8, 8)]

    def _hold(
        self, index: int, coordinate: float, guesses: list[Floats], z: float, slack: float
    ) -> tuple[float, Floats]:
        """The minimum with one coordinate held: its z, and its point."""

        def function(rest: Floats) -> float:
            return self.search.function(np.insert(rest, index, coordinate))

        def gradient(rest: Floats) -> Floats | None:
            found = self.search.gradient(np.insert(rest, index, coordinate))
            return None if found is None else np.delete(found, index)

        search = Search(function, gradient, np.delete(self.search.anchor, index), self.search.count)
        start = min((np.delete(guess, index) for guess in guesses), key=function)
        found = search.minimum(start, slack / 10)
        rise, point = found.value - self.best.value, np.insert(found.point, index, coordinate)
        if rise < -0.01:
            raise BetterPoint(point)
        height = math.sqrt(2 * max(rise, 0))
        # Short of its minimum, a search can show that a point is inside, but not that it is out.
        if math.isinf(rise) or (height > z - slack and found.gain > slack):
            raise _Lost
        return height, point
