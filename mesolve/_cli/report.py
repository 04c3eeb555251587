"""What a command prints, writes and draws."""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from mesolve._files.output import Columns, write_table, writing
from mesolve._support.errors import MesolveError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mesolve._results.result import Result

Panel = Callable[["Axes"], object]


@dataclass(frozen=True)
class Output:
    as_json: bool = False
    out: Path | None = None
    plot: Path | None = None

    def deliver(
        self,
        facts: Mapping[str, Any],
        table: Callable[[], Columns],
        panels: Sequence[Panel],
        show_table: bool = False,
        result: "Result | None" = None,
    ) -> None:
        """The table and the picture are computed only if wanted.

        The accuracy of a ``result`` is read after them, since it covers what they asked of it.
        If a file cannot be made, the rest is still delivered before that is raised.
        """
        columns, failures = table() if self.out or show_table else {}, []
        for path, write in (
            (self.out, partial(write_table, columns=columns)),
            (self.plot, partial(_draw, panels=panels)),
        ):
            try:
                if path:
                    write(path)
            except MesolveError as error:
                failures.append(error)
        facts = {**facts, **(result._accuracy_facts if result else {})}
        if self.as_json:
            report = {**facts, "table": columns} if show_table else facts
            click.echo(json.dumps(_plain(report), allow_nan=False))
        else:
            click.echo(_as_lines(facts, columns if show_table else {}))
        if failures:
            raise failures[0]


def _as_lines(facts: Mapping[str, Any], columns: Columns) -> str:
    from mesolve._results.text import aligned, as_text

    lines = {name.replace("_", " ", 1): as_text(value) for name, value in facts.items()}
    if "certified" in facts:
        del lines["certified"], lines["error"]
        lines["error bound" if facts["certified"] else "error estimate"] = f"{facts['error']:.2g}"
    width = max(map(len, lines), default=0)
    text = "\n".join(f"{name:{width}}  {value}" for name, value in lines.items())
    return f"{aligned(columns)}\n\n{text}" if columns else text


def _plain(value: Any) -> Any:
    """JSON has no infinity; the text "Infinity" is a number to both float() and Number()."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return json.dumps(value) if isinstance(value, float) and not math.isfinite(value) else value


def _draw(path: Path, panels: Sequence[Panel]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(1.5 + 4.5 * len(panels), 4), layout="constrained")
    for panel, ax in zip(panels, figure.subplots(1, len(panels), squeeze=False)[0], strict=True):
        panel(ax)
    with writing(path) as file:
        figure.savefig(file, format=path.suffix[1:].lower(), dpi=120)


def show_warning(message: Warning | str, *_: object, **__: object) -> None:
    click.echo(f"warning: {message}", err=True)
