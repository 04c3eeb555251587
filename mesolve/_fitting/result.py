"""The outcome of a fit."""

import dataclasses
import math
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtri

from mesolve._fitting.objective import Objective
from mesolve._fitting.profile import BetterPoint, Profiles
from mesolve._linalg.blas import one_blas_thread
from mesolve._results import plots
from mesolve._results.result import Result
from mesolve._support.checks import finite, known
from mesolve._support.errors import AccuracyError, ModelError

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Fit(Result):
    """Maximum-likelihood estimates. ``error`` and ``certified`` are those of the fitted law.

    Attributes
    ----------
    model
        The model with the fitted values.
    parameters, stderr
        The value and standard error of each free parameter. The error is inf if the parameter is
        undetermined, or if the search did not converge.
    loglik, aic
        The log-likelihood, and 2 * (number of free parameters) - 2 * loglik. Compare them only
        between fits to the same times at the same resolution.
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
        self, objective: Objective, profiles: Profiles, errors: list[float] | None
    ) -> None:
        self._objective, self._profiles = objective, profiles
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
        law = objective.law(best.point)
        objective.observations.log_terms(law)  # a law's error covers the times that it was asked
        method = f"maximum likelihood by {law.method}"
        self._accuracy = dataclasses.replace(law._accuracy, method=method)
        self.warning = self._doubt()

    def _doubt(self) -> str:
        failure, data = self._objective.failure, self._objective.observations
        if not self.converged:
            advice = "try other starting values, bounds, or fewer free parameters"
            if data.times[0] == 0 and data.ended[0]:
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
                low, high = (self._profiles.end(index, side, z, 1e-4 * z)[0] for side in (-1, 1))
        except BetterPoint as better:
            raise AccuracyError(
                f"the likelihood has a higher peak near {self._objective.values(better.point)}; "
                "fit again from there"
            ) from None
        return parameter.end(low), parameter.end(high)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the fitted survival over the Kaplan-Meier curve, with ticks at censored times."""
        data = self._objective.observations
        survival, cut = data.kaplan_meier(), data.censored > 0
        ax = plots.axes(ax)
        label = f"Kaplan-Meier, {data.count} times"
        # Several fits to the same data can share the axes.
        if label not in ax.get_legend_handles_labels()[1]:
            ax.step(
                np.r_[0, data.times], np.r_[1, survival], where="post", color="0.4", label=label
            )
            ax.plot(data.times[cut], survival[cut], "|", color="0.4")
        times = np.linspace(0, 1, 300) ** 2 * data.times[-1]
        law = self._objective.law(self._profiles.best.point)
        ax.plot(times, law.sf(times), label=f"fit of {', '.join(self.parameters)}")
        ax.set(xlabel="time", ylabel="survival", ylim=(0, 1.02))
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
