"""What a question may lose in accuracy, and spend in memory and work."""

from dataclasses import dataclass, replace

from mesolve._support.checks import positive
from mesolve._support.errors import AccuracyError, ModelError, TooLargeError

TOL = 1e-10
SMALLEST_TOL = 1e-14
MOMENT, DERIVATIVE = 100, 10_000  # their relative errors, in units of tol
MAX_MEMORY = 4e9  # bytes
MAX_WORK = 2e11  # state updates, of a nanosecond or two each


@dataclass(frozen=True)
class Budget:
    tol: float = TOL
    max_memory: float = MAX_MEMORY
    max_work: float = MAX_WORK
    loss: float = 1.0  # the most that may be left out, where a later question needs a far tail

    def __post_init__(self) -> None:
        if positive("tol", self.tol) >= 1:
            raise ModelError(f"tol must be below 1, not {self.tol}")
        if self.tol < SMALLEST_TOL:
            raise AccuracyError(
                f"tol={self.tol:g} is beyond double precision; use {SMALLEST_TOL:g} or more"
            )
        positive("max_memory", self.max_memory, allow_inf=True)
        positive("max_work", self.max_work, allow_inf=True)

    def aim(self, spent: float = 0.0) -> float:
        """The error to aim for: a tenth of what is left, so that results can be chained."""
        if spent >= self.tol:
            raise AccuracyError(
                f"the start already has error {spent:.2g}, which leaves nothing of "
                f"tol={self.tol:g}; compute it with a smaller tol, or raise this one"
            )
        return min((self.tol - spent) / 10, self.loss)

    def tighter(self) -> "Budget":
        """With a hundredth of the tolerance, as far as that is well above rounding."""
        return replace(self, tol=max(self.tol / 100, min(self.tol, 100 * SMALLEST_TOL)))

    def check_memory(self, size: float, what: str, instead: str = "") -> None:
        """Refuse ``size`` bytes before they are allocated; ``instead`` says what can be had."""
        _check(size, self.max_memory, "max_memory", "bytes", what, instead)

    def check_work(self, updates: float, what: str, instead: str = "") -> None:
        """Refuse a computation of this many state updates."""
        _check(updates, self.max_work, "max_work", "state updates", what, instead)


def _check(need: float, limit: float, keyword: str, unit: str, what: str, instead: str) -> None:
    if not need <= limit:
        raise TooLargeError(
            f"{what} needs about {need:.2g} {unit}, over the limit {keyword}={limit:g} {unit}. "
            f"Raise {keyword} or tol{instead and '; ' + instead}",
            limit=keyword,
        )
