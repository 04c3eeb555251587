"""Mean integrals over time."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from mesolve._results.result import Accuracy, Result
from mesolve._support.budget import MOMENT
from mesolve._support.errors import AccuracyError, ModelError, warn_unproven


class Total(NamedTuple):
    """One integral, its absolute error, and the integral of the quantity's size."""

    value: float
    error: float
    size: float
    method: str
    proven: bool

    def less(self, other: "Total") -> "Total":
        if math.isinf(self.value) and math.isinf(other.value):
            raise ModelError("the total has no mean: its gains and its losses are both infinite")
        sums = self.value - other.value, self.error + other.error, self.size + other.size
        return Total(*sums, self.method or other.method, self.proven and other.proven)


class Accumulation(Result, np.ndarray):
    """An array with ``method``, ``error`` and ``certified``. What is made from it is a plain one.

    ``error`` is the largest relative error, and is at most 100 times ``tol``.
    """

    times: np.ndarray

    @classmethod
    def of(cls, times: np.ndarray, totals: Sequence[Total], tol: float) -> "Accumulation":
        errors = [0.0]
        for time, total in zip(times, totals, strict=True):
            if total.error <= MOMENT * tol * total.size:
                errors.append(total.error and total.error / total.size)
                continue
            what = f"the total to t = {time:g} is {total.value:.3g}, to about {total.error:.1g}"
            if not total.error <= tol * (max(time, 1.0) if math.isfinite(time) else 1.0):
                raise AccuracyError(f"{what}, which is more than tol={tol:g} allows; raise tol")
            warn_unproven(f"{what}; it is too near 0 to have relative accuracy")
        array = np.array([total.value for total in totals]).view(cls)
        method = " and ".join(dict.fromkeys(total.method for total in totals if total.method))
        proven = all(total.proven for total in totals) and len(errors) > len(totals)
        array.times, array._accuracy = times, Accuracy(method or "no solve", max(errors), proven)
        return array

    def __array_finalize__(self, source: Any) -> None:
        vars(self).update(getattr(source, "__dict__", {}))

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()] if return_scalar else np.asarray(array)

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self)[index]

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (np.asarray(self), vars(self))

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def _restored(values: np.ndarray, facts: dict[str, Any]) -> Accumulation:
    array = values.view(Accumulation)
    vars(array).update(facts)
    return array
