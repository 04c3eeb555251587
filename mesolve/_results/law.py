"""Laws over states: what a solver hands to a `Distribution`."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

import numpy as np

from mesolve._models.expression import Expression
from mesolve._support.arrays import Floats, Ints
from mesolve._support.budget import MOMENT, Budget
from mesolve._support.errors import AccuracyError, ModelError, warn_unproven


class Law(ABC):
    """A law as ``mass`` times weights over survivors, which sum to 1 but for the error.

    Keeping the two apart lets moments over survivors outlive the underflow of the mass. A
    subclass that knows a shortcut overrides `marginal` or `mean`, so that the joint law is
    computed only when nothing else will do.
    """

    variables: tuple[str, ...]
    mass: float = 1.0
    missing: float = 0.0  # the weight that truncation may have left out
    carried: float = 0.0  # and that which its start had left out, if that could all be alive
    stage: int = 0  # how many evolutions, each the start of the next, led to it
    budget: Budget = Budget()
    proven: bool = True  # until it gives a moment whose error is an estimate

    @abstractmethod
    def joint(self) -> tuple[Ints, Floats]:
        """Distinct states, of shape (states, variables), and their weights."""

    def joint_of(self, names: Sequence[str]) -> tuple[Ints, Floats]:
        """The same for some of the variables, in this order."""
        states, weights = self.joint()
        if tuple(names) == self.variables:
            return states, weights
        states = states[:, [self.variables.index(name) for name in names]]
        return (states, weights) if len(names) == len(self.variables) else merged(states, weights)

    def marginal(self, name: str) -> Floats:
        """The weights of one variable, indexed by its value."""
        states, weights = self.joint()
        values = states[:, self.variables.index(name)]
        instead = "its mean and the joint distribution can be had"
        self.budget.check_memory(8.0 * values.max(initial=0), f"the marginal of {name}", instead)
        return np.bincount(values, weights, minlength=1).astype(np.float64, copy=False)

    def values(self, quantity: Expression) -> tuple[Floats, Floats]:
        """The values that a quantity takes, and their weights."""
        states, weights = self.joint()
        return evaluate_on(quantity, dict(zip(self.variables, states.T, strict=True)), weights)

    def probability(self, condition: Expression) -> float:
        """The weight of the states that meet a condition."""
        values, weights = self.values(condition)
        return float(np.sum(weights[values != 0]))

    def mean(self, quantity: Expression) -> float:
        values, weights = self.values(quantity)
        self._require_resolved(np.abs(values), weights)
        mean = float(values @ weights / survivors(weights))
        self.vouch()
        return mean

    @property
    def lacking(self) -> float:
        """Its error beside the survivors, but for any part that is in proportion to each weight."""
        return self.missing + self.carried

    def vouch(self) -> None:
        """Say so if the survivors are so few that what the start lacked may change a mean."""
        self.proven &= start_suffices("this mean", self.carried, MOMENT * self.budget.tol)

    def quick_mean(self, quantity: Expression) -> float:
        """For a summary: the mean, or an error if that would take long, or come with a warning."""
        if self.carried > MOMENT * self.budget.tol:
            raise AccuracyError("this mean needs a closer look")
        return self._quick_mean(quantity)

    def _quick_mean(self, quantity: Expression) -> float:
        return self.mean(quantity)

    def var(self, quantity: Expression) -> float:
        centred = Expression("-", (quantity, Expression("number", number=self.mean(quantity))))
        return max(self.mean(Expression("*", (centred, centred))), 0.0)

    def _require_resolved(self, sizes: Floats, weights: Floats) -> None:
        """Refuse a mean that leans on states no likelier than those left out."""
        limit = math.sqrt(self.budget.tol) * (sizes @ weights)
        # A count that has died away lives in faint states only, and is still nearly zero.
        if self.missing * sizes.max(initial=0) > max(limit, self.budget.tol):
            order = np.argsort(weights)
            faint = order[np.cumsum(weights[order]) <= self.missing]
            if sizes[faint] @ weights[faint] > limit:
                raise AccuracyError(
                    "this mean rests on the far tail, beyond what was computed, and may be "
                    f"infinite; lower tol={self.budget.tol:g}, or ask for a probability"
                )


class Table(Law):
    """A law whose states are all in memory."""

    def __init__(
        self, variables: tuple[str, ...], states: Ints, weights: Floats, mass: float = 1.0
    ) -> None:
        self.variables, self.mass = variables, mass
        self._states, self._weights = states, weights

    def joint(self) -> tuple[Ints, Floats]:
        return self._states, self._weights


def start_suffices(what: str, lacking: float, allowed: float) -> bool:
    """Warn if the start is ``lacking`` too large a share of the runs that an answer is about."""
    if lacking > allowed:
        amount = f"a share of {lacking:.1g}" if lacking < 1 else "nearly all"
        warn_unproven(
            f"{what} is an estimate. It is about so few runs that what the start left out could "
            f"be {amount} of them; compute the start with a smaller tol or a larger max_work"
        )
    return bool(lacking <= allowed)


def evaluate_on(
    quantity: Expression, columns: Mapping[str, Ints], weights: Floats
) -> tuple[Floats, Floats]:
    """A quantity in each state, with 0 where there is no weight, and the weights."""
    values = np.where(weights > 0, quantity.evaluate(columns), 0.0)
    for i in np.flatnonzero(~np.isfinite(values))[:1]:
        state = ", ".join(f"{name} = {column[i]}" for name, column in columns.items())
        raise ModelError(f"the quantity is {values[i]} at {state}, which has probability above 0")
    return values, weights


def merged(states: Ints, weights: Floats) -> tuple[Ints, Floats]:
    """With the weights of equal states added up."""
    if len(states) < 2:
        return states, weights
    order = np.lexsort(states.T[::-1])
    states = states[order]
    firsts = np.flatnonzero(np.append(True, (states[1:] != states[:-1]).any(axis=1)))
    return states[firsts], np.add.reduceat(weights[order], firsts)


def survivors(weights: Floats) -> float:
    total = float(weights.sum())
    if not total > 0:
        raise AccuracyError(
            "moments are over survivors, and none can be resolved at this time; ask for an "
            "earlier time, or for the quasi-stationary distribution"
        )
    return total
