"""The outcome of a fit."""

import math
import re
from typing import TYPE_CHECKING

from scipy.special import ndtri

from mesolve._fitting.data import Counts, DataSet, Lifetimes
from mesolve._fitting.drawing import draw
from mesolve._fitting.objective import Objective
from mesolve._fitting.profile import BetterPoint, Profiles
from mesolve._linalg.blas import one_blas_thread
from mesolve._results import plots
from mesolve._results.result import Accuracy, Result
from mesolve._support.checks import finite, known, whole
from mesolve._support.errors import AccuracyError, ModelError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STATES = r"[\d,]+ states?, "  # in a method, which would differ from one data set to the next


class Fit(Result):
    """Maximum-likelihood estimates. ``error`` and ``certified`` cover the fitted distributions.

    Attributes
    ----------
    model
        The model with the fitted values, before any ``conditions``.
    data
        The data sets, in the order given.
    parameters, stderr
        The value and standard error of each free parameter. The error is inf if the parameter is
        undetermined, or if the search did not converge.
    loglik, aic
        The log-likelihood, and 2 * (number of free parameters) - 2 * loglik. Compare them only
        between fits to the same data at the same resolution.
    converged
        Whether the search ended at a maximum.
    undetermined
        The names of the parameters that the data do not pin down.
    warning
        What `fit` warned of, or "".

    Examples
    --------
    >>> decay = ms.Model(start={"x": 1}, jumps=[({"x": -1}, "k")], parameters={"k": 1})
    >>> result = ms.fit(decay, [5, 15, 20, 60], ["k"], until="x == 0")
    >>> result.converged, round(result.aic, 3), np.round(result.interval("k"), 4)
    (True, 35.751, array([0.0124, 0.0929]))
    """

    def __init__(
        self,
        objective: Objective,
        profiles: Profiles,
        errors: list[float] | None,
        sets: list[DataSet],
        accuracies: list[Accuracy],
    ) -> None:
        self._objective, self._profiles, self.data = objective, profiles, tuple(sets)
        best = profiles.best
        self.parameters = objective.values(best.point)
        self.model = objective.model.replace(**self.parameters)
        self.converged = errors is not None
        self.stderr = dict(
            zip(self.parameters, errors or [math.inf] * len(best.point), strict=True)
        )
        self.undetermined = tuple(name for name, e in self.stderr.items() if math.isinf(e))
        self.loglik = -best.value
        self.aic = 2 * len(self.parameters) - 2 * self.loglik
        methods = "; ".join(dict.fromkeys(re.sub(_STATES, "", a.method) for a in accuracies))
        self._accuracy = Accuracy(
            f"maximum likelihood by {methods}",
            max(accuracy.error for accuracy in accuracies),
            all(accuracy.certified for accuracy in accuracies),
        )
        self.warning = self._doubt()

    def _doubt(self) -> str:
        failure = self._objective.failure
        if not self.converged:
            advice = "try other starting values, bounds, or fewer free parameters"
            if any(isinstance(d, Lifetimes) and 0 in d.times[~d.censored] for d in self.data):
                advice = "a time of 0 can make the likelihood endless: use frames, with resolution"
            doubt = f"the fit did not converge, so it has no error bars; {advice}"
        elif self.undetermined:
            doubt = (
                f"the data do not determine {', '.join(self.undetermined)}: they cannot separate "
                "the parameters, or a limit such as 0 or infinity fits about as well. Read the "
                "intervals for what they do allow, or fix a parameter"
            )
        else:
            return ""
        return f"{doubt}. A trial failed: {failure}" if failure else doubt

    def interval(self, name: str, level: float = 0.95) -> tuple[float, float]:
        """The profile-likelihood confidence interval of a parameter.

        It holds the values around the estimate at which, with the other parameters fitted again,
        twice the loss in log-likelihood is below the ``level`` quantile of chi-squared with one
        degree of freedom. An end that the data do not set is the parameter's bound: 0 or inf.
        """
        known("free parameter", name, self.parameters)
        if not 0 < finite("level", level) < 1:
            raise ModelError(f"level must be above 0 and below 1, such as 0.95, not {level}")
        index = list(self.parameters).index(name)
        parameter, z = self._objective.parameters[index], -float(ndtri((1 - level) / 2))
        if not self.converged:
            return parameter.low, parameter.high
        try:
            with one_blas_thread():
                low, high = (self._end(index, side, z) for side in (-1, 1))
        except BetterPoint as better:
            raise AccuracyError(
                f"the likelihood has a higher peak near {self._objective.values(better.point)}; "
                "fit again from there"
            ) from None
        return parameter.end(low), parameter.end(high)

    def _end(self, index: int, side: int, z: float) -> float:
        """The general solvers check it as they did the estimate."""
        while True:
            coordinate, _, point = self._profiles.end(index, side, z, 1e-4 * z)
            if math.isinf(coordinate) or self._objective.holds(point):
                return coordinate

    def plot(
        self, ax: "Axes | None" = None, data: int | None = None, variable: str | None = None
    ) -> "Axes":
        """Draw data under their fit: lifetimes as a Kaplan-Meier curve, and counts as a histogram.

        Parameters
        ----------
        ax
        data
            The place of one data set in ``data``. By default, all that suit the same axes as the
            first are drawn, each in its own colour.
        variable
            Which of the variables that were counted to draw; by default the first.
        """
        sets = list(self.data)
        if data is not None and whole("data", data) >= len(sets):
            raise ModelError(f"data must be the place of a data set, from 0 to {len(sets) - 1}")
        sets = sets if data is None else [sets[int(data)]]
        if variable is not None:
            counted = {name: None for d in sets if isinstance(d, Counts) for name in d.counts}
            known("counted variable", variable, counted)
        elif isinstance(sets[0], Counts):
            variable = next(iter(sets[0].counts))
        sets = [d for d in sets if variable in (d.counts if isinstance(d, Counts) else [None])]
        ax, label = plots.axes(ax), f"fit of {', '.join(self.parameters)}"
        for shown in sets:
            part = next(p for p in self._objective.parts if any(d is shown for d in p.sets))
            curve = part.curve(self.parameters, shown, variable)
            draw(ax, shown, variable, curve, label if len(sets) == 1 else None)
        ax.legend()
        return ax

    def __repr__(self) -> str:
        values = ", ".join(
            f"{name} = {value:.5g} "
            + ("(undetermined)" if name in self.undetermined else f"+- {self.stderr[name]:.2g}")
            for name, value in self.parameters.items()
        )
        state = "" if self.converged else "NOT CONVERGED, "
        return self._repr(f"{state}{values}; loglik {self.loglik:.2f}, AIC {self.aic:.2f}")
