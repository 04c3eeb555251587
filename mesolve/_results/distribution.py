"""The distribution of the state."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING

from mesolve._models.expression import Expression
from mesolve._models.parser import parse
from mesolve._results import plots
from mesolve._results.law import Law
from mesolve._results.result import Accuracy, Result
from mesolve._support.arrays import Floats, Ints
from mesolve._support.checks import known
from mesolve._support.errors import MesolveError, ModelError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mesolve._results.sensitivity import Sensitivity


class Distribution(Result):
    """A distribution over states. Probabilities sum to ``mass``; moments are over survivors.

    A quantity is a variable, or an expression of the variables and the model's parameters.

    Attributes
    ----------
    decay_rate : float or None
        For a quasi-stationary distribution, the rate at which long survivors end.

    Examples
    --------
    >>> steady = ms.steady_state(ms.Polymer(growth=1, hydrolysis=1.1))
    >>> round(steady.mean("length - cap"), 6), round(steady.probability("length > 1000"), 6)
    (115.5, 0.008995)
    """

    def __init__(
        self,
        law: Law,
        accuracy: Accuracy,
        parameters: Mapping[str, float | Expression],
        decay_rate: float | None = None,
    ) -> None:
        self._law, self._accuracy, self._parameters = law, accuracy, parameters
        self.decay_rate = decay_rate
        self._respond: Callable[[str], Sensitivity] | None = None  # the question sets it
        # The same, solved again to leave out no more than this share of the survivors.
        self._deepen: Callable[[float], Distribution] | None = None

    @property
    def variables(self) -> tuple[str, ...]:
        """The names of the columns of ``states``."""
        return self._law.variables

    @property
    def mass(self) -> float:
        """The total probability: the survival in an evolution, and otherwise 1."""
        return float(self._law.mass)

    @property
    def certified(self) -> bool:
        """Whether ``error``, and the accuracy of each moment asked for so far, is proven."""
        return super().certified and self._law.proven

    @property
    def states(self) -> Ints:
        """The states of the joint distribution, a row each; computed when first asked for."""
        states = self._law.joint()[0].view()
        states.flags.writeable = False
        return states

    @property
    def probabilities(self) -> Floats:
        """The probability of each row of ``states``; computed when first asked for."""
        return self.mass * self._law.joint()[1]

    def marginal(self, name: str) -> Floats:
        """The probabilities of one variable, indexed by its value.

        Examples
        --------
        >>> ms.steady_state(ms.Polymer(growth=1, unbinding=2)).marginal("cap")[:4]
        array([0.    , 0.25  , 0.375 , 0.1875])
        """
        known("variable", name, self.variables)
        return self.mass * self._law.marginal(name)

    def mean(self, quantity: str) -> float:
        """The mean of a quantity."""
        return self._law.mean(self._parse(quantity))

    def var(self, quantity: str) -> float:
        """The variance of a quantity."""
        return self._law.var(self._parse(quantity))

    def std(self, quantity: str) -> float:
        """The standard deviation of a quantity."""
        return math.sqrt(self.var(quantity))

    def probability(self, condition: str) -> float:
        """The probability of being alive in a state that meets the condition."""
        return self.mass * min(self._law.probability(self._parse(condition)), 1.0)

    def sensitivity(self, quantity: str) -> "Sensitivity":
        """The derivative of a quantity's mean by each parameter, with the start held as it is.

        Examples
        --------
        >>> steady = ms.steady_state(ms.Polymer(growth=1, hydrolysis=1.5))
        >>> round(steady.sensitivity("cap")["hydrolysis"], 6)
        -4.0
        """
        if not self._respond:
            raise ModelError("only the results of steady_state and evolve have a sensitivity")
        self._parse(quantity)
        return self._respond(quantity)

    def plot(
        self, ax: "Axes | None" = None, variable: str | tuple[str, str] | None = None
    ) -> "Axes":
        """Draw a marginal on a log axis (the first, by default), or a pair of variables as a map.

        The picture spans the likeliest values, which hold 99.9% of the probability.

        Examples
        --------
        >>> steady = ms.steady_state(ms.Polymer(growth=1, hydrolysis=1.5))
        >>> steady.plot(variable=("length", "cap")).get_ylabel()
        'cap'
        """
        variable = self.variables[0] if variable is None else variable
        if isinstance(variable, str):
            return plots.marginal(ax, variable, self.marginal(variable))
        for name in variable:
            known("variable", name, self.variables)
        across, up = (self.states[:, self.variables.index(name)] for name in variable)
        return plots.joint(ax, variable, across, up, self.probabilities)

    @property
    def _has_survivors(self) -> bool:
        return self.mass > self.error or bool(self._law.values(self._parse("1"))[1].any())

    def _parse(self, quantity: str) -> Expression:
        names = [*self.variables, *self._parameters]
        return parse(quantity, names, "the quantity").bind(self._parameters)

    def __repr__(self) -> str:
        facts = list(self.variables[:4])
        for i, name in enumerate(facts):
            with suppress(MesolveError):
                facts[i] = f"mean {name} {self._law.quick_mean(self._parse(name)):.6g}"
        if self.mass != 1:
            facts.append(f"mass {self.mass:.6g}")
        if self.decay_rate is not None:
            facts.append(f"decay rate {self.decay_rate:.6g}")
        return self._repr(", ".join(facts))
