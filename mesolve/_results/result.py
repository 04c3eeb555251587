"""What every answer carries."""

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Accuracy:
    method: str
    error: float
    certified: bool


class Result:
    """An answer that says how it was found, and how accurate it is."""

    _accuracy: Accuracy

    @property
    def method(self) -> str:
        """What ran."""
        return self._accuracy.method

    @property
    def error(self) -> float:
        """The summed absolute error of the probabilities; at most ``tol``."""
        return float(self._accuracy.error)

    @property
    def certified(self) -> bool:
        """Whether ``error`` is a proven bound, up to rounding, and not an estimate."""
        return bool(self._accuracy.certified)

    @property
    def _accuracy_facts(self) -> dict[str, Any]:
        """As every summary and table names them."""
        return {"method": self.method, "error": self.error, "certified": self.certified}

    def _repr(self, summary: str) -> str:
        kind = "bound" if self.certified else "estimate"
        return f"<{type(self).__name__}: {summary}; {self.method}, error {kind} {self.error:.1e}>"
