"""Derivatives of an answer by the parameters."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

from mesolve._results import plots
from mesolve._results.result import Accuracy, Result
from mesolve._support.budget import DERIVATIVE
from mesolve._support.errors import AccuracyError

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Slope(NamedTuple):
    value: float
    error: float


class Slopes(NamedTuple):
    """What a solver hands over: for each parameter a slope, or the reason why it has none."""

    found: Mapping[str, Slope | str]
    size: float  # of the answer
    method: str

    def worst(self, parameters: Mapping[str, float]) -> tuple[float, str]:
        """The largest relative error, and its parameter."""
        shares = [(0.0, "")]
        for name, found in self.found.items():
            if isinstance(found, Slope) and found.error:
                scale = max(abs(found.value), self.size / (abs(parameters[name]) or 1.0))
                shares.append((found.error / scale if 0 < scale < math.inf else math.inf, name))
        return max(shares, key=lambda pair: math.inf if math.isnan(pair[0]) else pair[0])

    def accurate(self, parameters: Mapping[str, float], tol: float) -> "Slopes":
        """Without the slopes whose errors are more than ``tol`` allows."""
        found = {
            name: own
            for name, own in self.found.items()
            if self._replace(found={name: own}).worst(parameters)[0] <= DERIVATIVE * tol
        }
        return self._replace(found=found)


class Sensitivity(Result, dict[str, float | None]):
    """A dict of the derivative by each parameter, which is None where there is no derivative.

    ``error`` is the largest estimated error, relative to the derivative or, if that is larger, to
    the size of the answer divided by the parameter. It is at most 10,000 times ``tol``.

    Attributes
    ----------
    errors : dict
        The estimated absolute error of each derivative.
    undefined : dict
        For each parameter that has no derivative, the reason.

    Examples
    --------
    >>> queue = ms.Model(
    ...     start={"x": 0},
    ...     jumps=[({"x": +1}, "birth * (x < room)"), ({"x": -1}, "death * x")],
    ...     parameters={"birth": 10, "death": 2, "room": 100},
    ... )
    >>> slopes = ms.steady_state(queue).sensitivity("x")
    >>> round(slopes["death"], 6), slopes["room"], slopes.undefined
    (-2.5, None, {'room': 'room is in a threshold'})
    """

    def __init__(self, slopes: Slopes, parameters: Mapping[str, float], tol: float) -> None:
        self.errors, self.undefined = dict[str, float](), dict[str, str]()
        self._parameters, (worst, blamed) = dict(parameters), slopes.worst(parameters)
        for name in parameters:
            if isinstance(found := slopes.found[name], str):
                self[name], self.undefined[name] = None, f"{name} {found}"
            else:
                self[name], self.errors[name] = float(found.value) + 0.0, float(found.error)
        if not worst <= DERIVATIVE * tol:
            raise AccuracyError(
                f"the derivative by {blamed} is {self[blamed]:.3g} with an error of about "
                f"{self.errors[blamed]:.2g}, which is more than tol={tol:g} allows; raise tol"
            )
        self._accuracy = Accuracy(slopes.method, worst, False)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw each derivative times its parameter: the change that goes with a factor of e."""
        ax, shown = plots.axes(ax), {n: v for n, v in self.items() if v is not None}
        ax.barh(list(shown), [v * self._parameters[n] for n, v in shown.items()])
        ax.set(xlabel="derivative by the logarithm of the parameter")
        return ax

    def __repr__(self) -> str:
        shown = (self.undefined.get(n) or f"{n} {v:.6g}" for n, v in self.items())
        return self._repr(", ".join(shown) or "no parameters")
