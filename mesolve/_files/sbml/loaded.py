"""A model whose file ties its start, or the exactness of its reading, to its parameters."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

from mesolve._models.model import Model
from mesolve._models.parser import parse
from mesolve._support.errors import ModelError

_ROUNDING = 1e-14  # a concentration times a size can miss a whole number by a few last bits


@dataclass(frozen=True, kw_only=True)
class LoadedModel(Model):
    """A `Model` whose `replace` follows every dependency in its file.

    Parameters
    ----------
    amounts
        Pairs of a variable and its start, as an expression of the parameters.
    needs
        Pairs of a condition on the parameters and the start, and the error if it fails.
    """

    amounts: tuple[tuple[str, str], ...] = ()
    needs: tuple[tuple[str, str], ...] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        for condition, message in self.needs:
            if not _evaluate(condition, {**self.parameters, **self.start}):
                raise ModelError(message)

    @property
    def _sets_start(self) -> frozenset[str]:
        formulas = (
            parse(text, self.parameters, "a formula of the file") for _, text in self.amounts
        )
        return frozenset().union(*(formula.names for formula in formulas))

    def replace(self, /, **parameters: Any) -> Self:
        # The needs wait until the start has caught up with the parameters.
        model = Model.replace(dataclasses.replace(self, needs=()), **parameters)
        given = "start" in parameters and "start" not in self.parameters
        amounts = () if given else self.amounts
        start = {
            name: count(f"the initial amount of {name}, {text},", _evaluate(text, model.parameters))
            for name, text in amounts
        }
        return dataclasses.replace(
            model, start={**model.start, **start}, amounts=amounts, needs=self.needs
        )


def is_whole(amount: float) -> bool:
    return abs(amount) < 2**53 and math.isclose(amount, round(amount), rel_tol=_ROUNDING)


def count(what: str, amount: float) -> int:
    if not (is_whole(amount) and amount >= 0):
        raise ModelError(f"{what} is {amount!r}; it must be a whole number of molecules, 0 or more")
    return round(amount)


def _evaluate(text: str, values: Mapping[str, float]) -> float:
    return float(parse(text, values, "a formula of the file").evaluate(values))
