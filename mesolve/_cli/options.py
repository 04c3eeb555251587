"""The flags that commands share, and what they are turned into."""

import functools
import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import click

import mesolve as ms
from mesolve._cli.report import Output

Command = Callable[..., Any]
Decorator = Callable[[Command], Command]

FIELDS = {
    "growth": "Rate at which a GTP monomer is added.",
    "unbinding": "Rate at which the tip's GTP monomer leaves.",
    "hydrolysis": "Rate at which the rearmost cap monomer is hydrolysed.",
    "random_hydrolysis": "Rate at which each other cap monomer is.",
    "shrinkage": "Rate of shortening with no cap.  [default: ends at once]",
    "rescue": "Rate at which a shrinking polymer gains a new cap.",
    "nucleus": "Length at birth.  [default: 2]",
    "gdp_growth": "Two species: growth with no cap.",
    "gdp_unbinding": "Two species: unbinding with no cap.",
    "total": "Pool: the number of monomers.",
    "polymerized": "Pool: the fraction in polymers, with --growth.",
    "binding": "Pool: growth for each free monomer, in place of --growth.",
    "nucleation": "Pool: the rate constant of births, with --binding.",
}
_PAPERS_POOL = {"total": 400_000, "polymerized": 0.75}
_PICTURES = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")
_NOT_CSV = (".xlsx", ".xls", ".ods", ".json", ".tsv", ".toml", *_PICTURES)
_MAX_VALUES = 1_000_000


@dataclass(frozen=True)
class Recipe:
    """A model as the flags give it: a file's model, if any, and values to set."""

    loaded: Any
    values: dict[str, Any]

    def build(self, changes: dict[str, Any] | None = None, pool: bool = False) -> Any:
        """With ``pool``, a polymer is put in one: by default, the paper's."""
        from mesolve._files.models import build

        values = self.values | (changes or {})
        if self.loaded is None and not values:
            raise click.UsageError("give a model: --growth and other rates, or --model FILE")
        tuning = {}
        if isinstance(self.loaded, ms.Polymer) or (self.loaded is None and "growth" in values):
            tuning = {name: values.pop(name) for name in _PAPERS_POOL if name in values}
        if self.loaded is None:
            model: Any = build(None, values)
        else:
            model = self.loaded.replace(**values) if values else self.loaded
        if tuning or (pool and isinstance(model, ms.Polymer)):
            return ms.Pool.tuned(model, **(_PAPERS_POOL | tuning))
        return model

    def single(self, changes: dict[str, Any] | None = None) -> Any:
        """The model; for a pool, one polymer of its steady state."""
        model = self.build(changes)
        return model.polymer if isinstance(model, ms.Pool) else model


def numbers(text: str) -> list[float]:
    """Read "1,2,5", or "FIRST:LAST:COUNT" with ":log" after it for geometric steps."""
    import numpy as np

    try:
        if ":" not in text:
            return [float(part) for part in text.replace(",", " ").split() or [""]]
        first, last, count = text.removesuffix(":log").split(":")
        ends, log = (float(first), float(last)), text.endswith(":log")
        if all(map(math.isfinite, ends)) and 0 < int(count) <= _MAX_VALUES:
            if log and min(ends) <= 0:
                raise click.BadParameter(f"{text!r} has log steps, so both ends must be above 0")
            values = (np.geomspace if log else np.linspace)(*ends, int(count))
            return [float(f"{value:.15g}") for value in values]
    except ValueError:
        pass
    raise click.BadParameter(f"{text!r} is not a list such as 1,2,5 or 0:10:11 or 1:1000:4:log")


def assignments(read: Callable[[str], Any]) -> Callable[..., dict[str, Any]]:
    """The callback of a flag that takes NAME=VALUE, any number of times."""

    def callback(_context: object, _flag: object, texts: tuple[str, ...]) -> dict[str, Any]:
        values = {}
        for text in texts:
            name, equals, value = (part.strip() for part in text.partition("="))
            if not equals or name in values:
                raise click.BadParameter(f"{text!r} must be NAME=VALUE, with each name once")
            values[name] = read(value)
        return values

    return callback


def refuse_unused(question: str, users: dict[str, list[str]]) -> None:
    """Refuse a flag that was given, if this question is not among those that use it."""
    for name, questions in users.items():
        source = click.get_current_context().get_parameter_source(name)
        if question not in questions and source == click.core.ParameterSource.COMMANDLINE:
            flag = "--" + name.replace("_", "-")
            raise click.UsageError(f"{flag} is for {' or '.join(questions)}, not {question}")


def stacked(*decorators: Decorator) -> Decorator:
    return lambda function: functools.reduce(lambda f, d: d(f), reversed(decorators), function)


def gathered(name: str, make: Callable[..., Any], flags: dict[str, Decorator]) -> Decorator:
    """Add flags to a command, which gets them as one argument: ``make`` of those given."""

    def gather(function: Command) -> Command:
        @functools.wraps(function)
        def wrapper(**given: Any) -> Any:
            own = {key: value for key in flags if (value := given.pop(key)) is not None}
            return function(**given, **{name: make(**own)})

        return wrapper

    return stacked(*flags.values(), gather)


def number_flags(helps: dict[str, str], kind: type = float) -> dict[str, Decorator]:
    return {
        name: click.option("--" + name.replace("_", "-"), type=kind, metavar="X", help=text)
        for name, text in helps.items()
    }


def limit_flags(work: str) -> dict[str, Decorator]:
    return number_flags(
        {
            "tol": "Largest summed error.  [default: 1e-10; for a pool in time, 1e-6]",
            "max_memory": "Refuse work of more bytes.  [default: 4e9]",
            "max_work": f"Refuse work of more state updates.  [default: {work}]",
        }
    )


def _recipe(settings: dict[str, float], model: str | None = None, **fields: float) -> Recipe:
    return Recipe(None if model is None else ms.load(model), fields | settings)


def _destination(context: click.Context, flag: click.Parameter, path: Path | None) -> Path | None:
    """Refuse now what would fail, or do harm, after the work."""
    if path is None:
        return None
    if flag.name == "plot" and path.suffix.lower() not in _PICTURES:
        raise click.BadParameter(f"{path} must end in one of {', '.join(_PICTURES)}")
    if flag.name == "out" and (path.name == "-" or path.suffix.lower() in _NOT_CSV):
        raise click.BadParameter(f"it writes a CSV file, so {path} would mislead; end it in .csv")
    if not (path.parent.is_dir() and os.access(path if path.exists() else path.parent, os.W_OK)):
        raise click.BadParameter(f"cannot write {path}: its folder is missing or read-only")
    return path


def _output(**flags: Any) -> Output:
    given = click.get_current_context().params
    names = [name for name in ("model", "file", "out", "plot") if given.get(name)]
    paths = [Path(given[name]).resolve() for name in names]
    if len(set(paths)) < len(paths):
        raise click.UsageError("--out and --plot must differ from each other and from the input")
    return Output(**flags)


_FILE = click.Path(dir_okay=False, readable=False, path_type=Path)
model_flags = gathered(
    "recipe",
    _recipe,
    number_flags(FIELDS)
    | {
        "model": click.option(
            "--model", metavar="FILE", help="Read the model from TOML, SBML or Antimony."
        ),
        "settings": click.option(
            "--set",
            "settings",
            multiple=True,
            metavar="NAME=X",
            callback=assignments(click.FLOAT),
            help="Change a parameter of that model.",
        ),
    },
)
solver_flags = gathered(
    "solver",
    dict,
    {"method": click.option("--method", metavar="NAME", help="auto, or sparse: the general path.")}
    | limit_flags("2e11"),
)
output_flags = gathered(
    "output",
    _output,
    {
        "as_json": click.option("--json", "as_json", is_flag=True, help="Print it for programs."),
        "out": click.option("--out", type=_FILE, callback=_destination, help="Write a CSV table."),
        "plot": click.option("--plot", type=_FILE, callback=_destination, help="Draw a picture."),
    },
)
times_flag = click.option(
    "--times",
    multiple=True,
    metavar="LIST",
    callback=lambda _context, _flag, texts: [t for text in texts for t in numbers(text)] or None,
    help="As 1,2,5, or FIRST:LAST:COUNT, or FIRST:LAST:COUNT:log.",
)
until_flag = click.option("--until", metavar="CONDITION", help="Time this, not the model's end.")
exchange_flag = click.option(
    "--exchange",
    type=float,
    default=math.inf,
    show_default=True,
    help="Rate of hops between sites.",
)
