"""Where a question starts: a distribution on the model's variables, in their order."""

import copy
from collections.abc import Sequence

import numpy as np

from mesolve._results.law import Law, Table, survivors
from mesolve._results.result import Accuracy
from mesolve._support.arrays import Floats, Ints

EXACT = Accuracy("start", 0.0, True)


class Start:
    """A ``law`` and its ``accuracy``. If it is an ``earlier`` result, it is read only as needed."""

    def __init__(
        self,
        variables: tuple[str, ...],
        law: Law,
        accuracy: Accuracy = EXACT,
        earlier: bool = False,
    ) -> None:
        self.variables, self.law, self.earlier = variables, law, earlier
        self.mass, self.error, self.certified = law.mass, accuracy.error, accuracy.certified
        # An evolution's error is absolute, but it knows its loss beside its survivors too.
        self.relative_error = max(self.error, law.missing if self.mass < 1 else 0.0)

    @staticmethod
    def at(variables: tuple[str, ...], state: Sequence[int]) -> "Start":
        return Start(variables, Table(variables, np.array([state]), np.ones(1)))

    def as_exact(self) -> "Start":
        """For a derivative, which holds the start as it is."""
        return Start(self.variables, self.law, EXACT, self.earlier)

    def on(self, variables: tuple[str, ...]) -> "Start":
        """For a process that has only these variables."""
        new = copy.copy(self)
        new.variables = variables
        return new

    def survivors(self, names: Sequence[str]) -> tuple[Ints, Floats]:
        """`joint`, with weights that sum to 1."""
        states, weights = self.joint(names)
        return states, weights / survivors(weights)

    def joint(self, names: Sequence[str] = ()) -> tuple[Ints, Floats]:
        """The distinct states of some variables, or of all, and their weights over survivors."""
        states, weights = self.law.joint_of(names or self.variables)
        return (states, weights) if weights.all() else (states[weights > 0], weights[weights > 0])
