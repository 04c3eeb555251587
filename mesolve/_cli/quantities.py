"""The flags that say where a question starts, and what to report of its answer."""

import re
from dataclasses import dataclass
from typing import Any

import click

import mesolve as ms
from mesolve._cli.options import assignments, gathered, numbers

_FORMS = "a count, a list of the probabilities of 0, 1, 2, ..., or a draw such as poisson(10)"


@dataclass(frozen=True)
class Extras:
    quantity: tuple[str, ...] = ()
    sensitivity: bool = False

    def means(self, result: "ms.Distribution") -> dict[str, Any]:
        """Of the quantities, or else of the variables; and perhaps their derivatives."""
        names = self.quantity or result.variables
        facts = {f"mean_{name}": result.mean(name) for name in names}
        for name in names if self.sensitivity else ():
            facts |= derivatives(name, result.sensitivity(name))
        return facts


def derivatives(name: str, slopes: "ms.Sensitivity") -> dict[str, Any]:
    facts: dict[str, Any] = {f"d({name})/d({by})": value for by, value in slopes.items()}
    facts[f"d({name}) relative error"] = slopes.error
    if slopes.undefined:
        facts[f"d({name}) undefined"] = "; ".join(slopes.undefined.values())
    return facts


def _start(text: str) -> Any:
    if re.fullmatch(r"[-+]?\d+", text):
        return int(text)
    if not (draw := re.fullmatch(r"(\w+)\((.*)\)", text)):
        if "," not in text:
            raise click.BadParameter(f"{text!r} is not {_FORMS}")
        return numbers(text)
    from scipy import stats

    match draw[1], numbers(draw[2]):
        case "poisson", [mean]:
            return stats.poisson(mean)
        case "geometric", [mean] if mean >= 0:
            return stats.nbinom(1, 1 / (1 + mean))
        case "binomial", [count, chance]:
            return stats.binom(count, chance)
        case "uniform", [low, high]:
            return stats.randint(low, high + 1)
    raise click.BadParameter(
        f"{text!r} is not poisson(MEAN), geometric(MEAN), binomial(N, P) or uniform(LOW, HIGH)"
    )


start_flag = click.option(
    "--start",
    multiple=True,
    metavar="NAME=N",
    callback=lambda *given: assignments(_start)(*given) or None,
    help=f"A variable at time 0: {_FORMS}.",
)
quantity_flag = click.option(
    "--quantity",
    multiple=True,
    metavar="EXPRESSION",
    help="Report this expression or condition; any number of times.",
)
sensitivity_flag = click.option(
    "--sensitivity", is_flag=True, help="Also give each mean's derivative by each parameter."
)
given_flag = click.option("--given-arrival", is_flag=True, help="Only for those that arrive.")
extras_flags = gathered(
    "extras", Extras, {"quantity": quantity_flag, "sensitivity": sensitivity_flag}
)
