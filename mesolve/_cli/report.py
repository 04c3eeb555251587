"""What a command prints, writes and draws."""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from mesolve._files.output import Columns, replacing, write_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from mesolve._results.result import Result

Panel = Callable[["Axes"], object]


@dataclass(frozen=True)
class Output:
    as_json: bool = False
    out: Path | None = None
    plot: Path | None = None

    @property
    def is_stream(self) -> bool:
        """Whether the table goes to a pipe or device, where it can be written only once."""
        return self.out is not None and self.out.exists() and not self.out.is_file()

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
        """
        columns = table() if self.out or show_table else {}
        if self.out:
            write_table(self.out, columns)
        if self.plot:
            _draw(self.plot, panels)
        facts = {**facts, **(result._accuracy_facts if result else {})}
        if self.as_json:
            report = {**facts, "table": columns} if show_table else facts
            click.echo(json.dumps(_plain(report), allow_nan=False))
        else:
            click.echo(_as_lines(facts, columns if show_table else {}))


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
    with replacing(path) as draft:
        figure.savefig(draft, dpi=120)


def show_warning(message: Warning | str, *_: object, **__: object) -> None:
    click.echo(f"warning: {message}", err=True)
