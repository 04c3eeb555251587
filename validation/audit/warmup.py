"""Easy questions on each route, so that compilation is not taken for a hang."""

import contextlib
import warnings

import mesolve as ms
from validation.audit.case import counter


def compile_kernels():
    queue = _model("5", "x")
    ending = _model("0.5 * x", "x", 3, "x == 0")
    ring = ms.Model(
        start={"x": 0, "y": 0, "z": 0},
        jumps=[
            ({"x": 1}, "2"),
            ({"x": -1, "y": 1}, "x"),
            ({"y": -1, "z": 1}, "y"),
            ({"z": -1}, "z"),
        ],
    )
    for question in (
        lambda: ms.steady_state(queue).var("x"),
        lambda: ms.steady_state(ending).var("x"),
        lambda: ms.steady_state(ring).var("x"),
        lambda: ms.steady_state(_model("2", "x > 0")),
        lambda: ms.first_passage(ending).var(),
        lambda: ms.first_passage(ending).logsf([0.1, 100]),
        lambda: ms.steady_state(_model("2000 * (x > 0)", "x", 2000, "x == 0")),
        lambda: ms.first_passage(_model("1", "99 * (x > 0)"), "x == 200").logpdf(0.01),
        lambda: ms.evolve(_model("1e9", "1e5 * x"), [1]),
        lambda: ms.quasi_stationary(ending).var("x"),
        lambda: ms.evolve(queue, [1, 1e4]).mean("x"),
        lambda: ms.evolve(_model("2 + sin(t)", "x"), [1]).mean("x"),
    ):
        # Faults are for the audit proper to report.
        with contextlib.suppress(Exception), warnings.catch_warnings(action="ignore"):
            question()


def _model(*fields):
    return ms.Model(**counter(*fields)._asdict())
