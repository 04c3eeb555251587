"""Where a question starts: a distribution on the model's variables, in their order."""

from collections.abc import Sequence

from mesolve._results.law import Law
from mesolve._results.result import Accuracy
from mesolve._support.arrays import Floats, Ints


class Start:
    """A ``law`` and its ``accuracy``. If it is an ``earlier`` result, it is read only as needed."""

    def __init__(
        self, variables: tuple[str, ...], law: Law, accuracy: Accuracy, earlier: bool = False
    ) -> None:
        self.variables, self.law, self.earlier = variables, law, earlier
        self.mass, self.error, self.certified = law.mass, accuracy.error, accuracy.certified

    def joint(self, names: Sequence[str] = ()) -> tuple[Ints, Floats]:
        """The distinct states of some variables, or of all, and their weights over survivors."""
        states, weights = self.law.joint_of(names or self.variables)
        return (states, weights) if weights.all() else (states[weights > 0], weights[weights > 0])
