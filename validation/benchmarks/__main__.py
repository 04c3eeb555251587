"""``python -m validation.benchmarks [TOPIC ...]``: all topics write docs/performance.md."""

import argparse
import os
import platform
import re
from importlib import import_module, metadata
from pathlib import Path

from validation.benchmarks.measure import Row

TOPICS = {
    "polymer": "The polymer",
    "general": "Any model",
    "networks": "Standard networks",
    "pool": "Two sites",
    "sampling": "Sampling",
    "fitting": "Fitting",
}
PAGE = Path(__file__).parents[2] / "docs" / "performance.md"
INTRODUCTION = """# Performance

This page is written by one command, which needs Linux and about 10 GB:

    pip install ".[benchmark,cholmod]" && python -m validation.benchmarks

Each piece of work runs in a new process, one after another, with imports and compilation left out.
Short work is timed as the best of a few repeats. Memory is the peak resident size above that of the
warmed-up process. Peers get their matrix ready-made and their box chosen for them; mesolve's time
includes both. On the standard networks SciPy builds its own matrix, and all have one core.
Errors are measured: unless a row says otherwise, as the summed absolute difference from a far
tighter solution. Rows without a target show another peer, or one at its best setting.
A box that is given in the Work column may hold the law less well than mesolve does, which favours
the peer. The models are in `validation/benchmarks/`, a file for each section. On a shared virtual
machine, ratios move by a third or more from run to run.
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
    verdict = {None: "", True: ": met", False: ": **missed**"}[row.met and bool(row.met)]
    cells = row.work, row.method, row.ours, row.peer, row.accuracy, row.result, row.target + verdict
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("topics", nargs="*", help=f"only print these: {', '.join(TOPICS)}")
    chosen = parser.parse_args().topics
    if unknown := set(chosen) - set(TOPICS):
        parser.error(f"unknown topic {unknown.pop()!r}")
    lines = [INTRODUCTION, hardware()]
    for topic in chosen or TOPICS:
        lines += ["", f"## {TOPICS[topic]}", ""]
        lines += ["| Work | Method | mesolve | Peer | Error | Result | Target |", "|---" * 7 + "|"]
        for row in import_module(f"validation.benchmarks.{topic}").run():
            lines.append(line(row))
            print(lines[-1], flush=True)
    if not chosen:
        PAGE.write_text("\n".join(lines) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
