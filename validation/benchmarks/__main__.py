"""``python -m validation.benchmarks [TOPIC ...]``: all topics write docs/performance.md."""

import argparse
import os
import platform
import re
import textwrap
from importlib import import_module, metadata
from pathlib import Path

from validation.benchmarks.measure import Row

TOPICS = {
    "polymer": "The polymer",
    "general": "Any model",
    "sizes": "Jumps of random size",
    "questions": "Derivatives and final states",
    "networks": "Standard networks",
    "pool": "Two sites",
    "sampling": "Sampling",
    "fitting": "Fitting",
}
VERDICTS = {None: "", True: "met", False: "**missed**"}
PAGE = Path(__file__).parents[2] / "docs" / "performance.md"
INTRODUCTION = """# Performance

This page is written by one command, which needs Linux and about 10 GB:

    pip install ".[benchmark,cholmod]" && python -m validation.benchmarks

Each table has a row for each comparison. The notes under it give the times, errors and targets.

Each piece of work runs in a new process, one after another, with imports and compilation left out.
Short work is timed as the best of a few repeats. Memory is the peak resident size above that of the
warmed-up process. Peers get their matrix ready-made and their box chosen for them; mesolve's time
includes both. On the standard networks SciPy builds its own matrix, and all have one core.
Errors are measured: unless a row says otherwise, as the summed absolute difference from a far
tighter solution. Rows without a target show another peer, or one at its best setting.
A box that is given in the Work column may hold the distribution less well than mesolve does, which
favours the peer. The models are in `validation/benchmarks/`, a file for each section. On a shared
virtual machine, ratios move by a third or more from run to run.
"""


def hardware() -> str:
    processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    installed = {package.name: package.version for package in metadata.distributions()}
    wanted = ("numpy", "scipy", "numba", "scikit-sparse", "rebop", "stormpy")
    versions = ", ".join(f"{name} {installed.get(name, 'absent')}" for name in wanted)
    return (
        f"Measured on {len(os.sched_getaffinity(0))} cores of "
        f"{processor[1] if processor else platform.machine()}, with Python "
        f"{platform.python_version()}, {versions}."
    )


def line(row: Row) -> str:
    """All of a comparison, in sentences."""
    ours = row.ours and f"mesolve: {row.ours}" + f" ({row.method})" * bool(row.method)
    labelled = {"Peer": row.peer, "Error": row.accuracy, "Target": row.target}
    parts = [ours, *(f"{label}: {text}" for label, text in labelled.items() if text)]
    return " ".join(f"{part}." for part in parts if part)


def section(rows: list[Row]) -> list[str]:
    """A narrow table of the results, and under it the details of each row."""
    table, notes = ["| | Work | Against | Result | Target |", "|---" * 5 + "|"], []
    for number, row in enumerate(rows, 1):
        peer = re.split(r":| on |, given|, symmetric|, the faster|, \d| with | at ", row.peer)[0]
        cells = number, row.work, peer, row.result, VERDICTS[row.met and bool(row.met)]
        table.append(f"| {' | '.join(map(str, cells))} |")
        indent = " " * len(label := f"{number}. ")
        notes.append(
            textwrap.fill(label + line(row), 100, subsequent_indent=indent, break_on_hyphens=False)
        )
    return [*table, "", *notes]


def show(row: Row) -> Row:
    print(
        f"{row.work}: {row.result} {VERDICTS[row.met and bool(row.met)]}\n    {line(row)}",
        flush=True,
    )
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("topics", nargs="*", help=f"only print these: {', '.join(TOPICS)}")
    chosen = parser.parse_args().topics
    if unknown := set(chosen) - set(TOPICS):
        parser.error(f"unknown topic {unknown.pop()!r}")
    lines = [INTRODUCTION, hardware()]
    for topic in chosen or TOPICS:
        rows = [show(row) for row in import_module(f"validation.benchmarks.{topic}").run()]
        lines += ["", f"## {TOPICS[topic]}", "", *section(rows)]
    if not chosen:
        PAGE.write_text("\n".join(lines) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
