"""Where a question starts: a distribution on the model's variables, in their order."""

import copy
import math
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np

from mesolve._results.distribution import Distribution
from mesolve._results.law import Law, Table, survivors
from mesolve._results.result import Accuracy
from mesolve._support.arrays import Floats, Ints
from mesolve._support.errors import AccuracyError, TooLargeError

EXACT = Accuracy("start", 0.0, True)
_LEAST = 1e-260  # of the losses that a solve can aim at


class Start:
    """A ``law`` and its ``accuracy``. If it is an ``earlier`` result, it is read only as needed.

    What it is ``lacking`` is small beside all who start, but need not be beside the few that a
    question is about. For those, ``deepen`` gives it again with less left out.
    """

    def __init__(
        self,
        variables: tuple[str, ...],
        law: Law,
        accuracy: Accuracy = EXACT,
        earlier: bool = False,
        deepen: Callable[[float], Distribution] | None = None,
    ) -> None:
        self.variables, self.law, self.earlier, self._deepen = variables, law, earlier, deepen
        self.mass, self.error, self.certified = law.mass, accuracy.error, accuracy.certified
        # An evolution's error is absolute, but it knows its loss beside its survivors too.
        self.lacking = law.lacking or self.error * (type(law) is Table)
        self.relative_error = max(self.error, self.lacking if self.mass < 1 else 0.0)
        self._best: Start | None = None
        self._asked = math.inf

    def enough_for(self, share: float, allowed: float) -> "Start":
        """One that lacks no more than is allowed of this share of its runs, or else the best."""
        if not self._deepen or self.lacking <= allowed * share:
            return self
        best, loss = self._best or self, max(allowed * share / 10, _LEAST)
        if best.lacking > allowed * share and loss < self._asked:
            self._asked = loss
            with suppress(TooLargeError, AccuracyError):
                found = self._deepen(loss)
                new = Start(self.variables, found._law, found._accuracy, self.earlier)
                if new.lacking < best.lacking:
                    best = self._best = new
        return best

    @staticmethod
    def at(variables: tuple[str, ...], state: Sequence[int]) -> "Start":
        return Start(variables, Table(variables, np.array([state]), np.ones(1)))

    def as_exact(self) -> "Start":
        """For a derivative, which holds the start as it is."""
        new = Start(self.variables, self.law, EXACT, self.earlier)
        new.lacking = new.relative_error = 0.0
        return new

    def on(self, variables: tuple[str, ...]) -> "Start":
        """For a process that has only these variables."""
        new = copy.copy(self)
        new.variables, new._best, new._asked = variables, None, math.inf
        return new

    def survivors(self, names: Sequence[str]) -> tuple[Ints, Floats]:
        """`joint`, with weights that sum to 1."""
        states, weights = self.joint(names)
        return states, weights / survivors(weights)

    def joint(self, names: Sequence[str] = ()) -> tuple[Ints, Floats]:
        """The distinct states of some variables, or of all, and their weights over survivors."""
        states, weights = self.law.joint_of(names or self.variables)
        return (states, weights) if weights.all() else (states[weights > 0], weights[weights > 0])
