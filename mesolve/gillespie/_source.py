"""A process as the source of a few functions, and the arrays that they read.

Nothing that a user typed reaches the source. Variables are ``x[i]``, and all that is constant is
``p[i]``, so models that differ only in names and numbers share a kernel.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from mesolve._chains.transient.schedule import event_times
from mesolve._linalg.jit import CHUNK
from mesolve._models.cascade import Triggers, after_events, triggers_of
from mesolve._models.draws import BINOMIAL, POISSON
from mesolve._models.expression import TIME, ZERO, Expression
from mesolve._models.faults import fault
from mesolve._models.intervals import certain, possible
from mesolve._models.process import Process
from mesolve._models.program import CODES, compiled
from mesolve._support.arrays import Floats, Ints
from mesolve.gillespie._thinning import LATEST


@dataclass(frozen=True)
class Program:
    process: Process
    target: Expression | None
    source: str
    # The constants, and a table: of changes, or a matrix's CSR arrays and row sums.
    arrays: tuple[Floats, Any]
    steps: int  # events in one call of a kernel
    schedule: dict[float, Ints]  # the events on the time

    def triggers(self) -> Triggers | None:
        """New ones, since each thread writes in its own."""
        return triggers_of(self.process, self.target) if self.process.events else None

    def describe(self, state: Floats) -> str:
        return self.process.describe(state.astype(np.int64))

    def blame(self, state: Floats, time: float = 0.0) -> NoReturn:
        """Say why a kernel could not leave this state."""
        if time > 0 and time in self.schedule:
            after_events(self.process, state[None], self.schedule[time], target=self.target)
        when = time if self.process.depends_on_time else None
        raise fault(self.process, state.astype(np.int64).tolist(), when, self.target)


def horizons(process: Process) -> Iterator[tuple[float, float]]:
    """Ever later times to list the events up to, each with the time to which that list is whole."""
    conditions = [event.condition for event in process.bound().events if event.timed]
    for end in (16.0**power for power in range(-5, 250)):
        rest = {TIME: (end, LATEST)}
        if all(certain(c, rest) or not possible(c, rest) for c in conditions):
            break
        yield end, end
    yield end, LATEST


def translate(process: Process, target: Expression | None = None, end: float = 0.0) -> Program:
    """Write the functions that the kernels in ``_walk`` describe, for runs up to a time."""
    schedule = event_times(process.bound().events, min(end, 1e300))
    constants: list[float] = []
    fate, rates = _Body(process, constants), _Body(process, constants)
    # Without a target of its own, the end is the target: evolve shares the lifetime's kernel.
    stops = (process.until, None) if target in (None, process.until) else (target, process.until)
    arrived, ended = (fate.value(condition or ZERO) for condition in stops)
    fate.lines.append(f"return ARRIVED if {arrived} != 0 else ENDED if {ended} != 0 else ALIVE")

    rates.names[TIME] = "t"
    rates.lines.append("total, valid = 0.0, True")
    for j, jump in enumerate(process.jumps):
        rate = rates.value(jump.rate)
        rates.lines.append(f"total {'+=' if j else '='} {rate}; sums[{j}] = total")
        rates.lines.append(f"valid &= {rate} >= 0")
    rates.lines.append("return total, valid")

    size, jumps = len(process.variables), len(process.jumps)
    lines = [f"VARIABLES, JUMPS = {size}, {jumps}", fate.define("fate(x, p)")]
    table: Any
    if (matrix := process.matrix) is None:
        lines += [rates.define("rates(x, p, table, sums, t)"), "fire = _fire_jump"]
        if any(jump.sizes for jump in process.jumps):
            lines[-1] = _sized(process, constants)
        table, cost = process.changes.astype(np.float64), size + jumps
    else:
        lines += ["rates, fire = _row_rate, _fire_in_row"]
        table = (matrix.indptr, matrix.indices, matrix.data, matrix.sum(axis=1))
        cost = 4 + int(np.diff(matrix.indptr).max())
    cost *= 100 if any(d.code in (POISSON, BINOMIAL) for j in process.jumps for d in j.draws) else 1
    if process.depends_on_time:
        lines += ["VARYING = True", _ceiling(process, constants)]
        cost *= 8
    arrays = (np.array(constants), table)
    return Program(process, target, "\n".join(lines), arrays, CHUNK // cost + 1, schedule)


def _ceiling(process: Process, constants: list[float]) -> str:
    """``ceiling_of``. It covers negative rates too, which are then met as often as they matter."""
    body = _Body(process, constants)
    body.lines.append("total, doubtful = 0.0, False")
    for jump in process.jumps:
        body.lines.append(f"low, high, undefined = {body.range(jump.rate)}")
        body.lines.append("total += max(-low, high); doubtful |= undefined | (low < 0)")
    body.lines.append("return total, doubtful")
    return body.define("ceiling_of(x, p, first, last)")


def _sized(process: Process, constants: list[float]) -> str:
    """``fire``, for jumps that draw or compute their sizes."""
    whole, variables = _Body(process, constants), range(len(process.variables))
    whole.lines.append("jump = choose(rng, sums, total)")
    whole.lines += [f"after[{i}] = x[{i}] + table[jump, {i}]" for i in variables]
    for j, jump in enumerate(process.jumps):
        body, own = _Body(process, constants), f"jump == {j}"
        for i, draw in enumerate(jump.draws):
            body.lines.append(f"if not {body.value(draw.valid)}: return False")
            a, b = body.value(draw.args[0]), body.value(draw.args[-1])
            body.lines.append(f"k{i} = drawn(rng, {draw.code}, {a}, {b})")
            body.names[draw.name] = f"k{i}"
        for i in np.flatnonzero(jump.varies).tolist():
            body.lines.append(f"after[{i}] += as_count({body.value(jump.sizes[i])})")
        whole.lines += [f"if {own}:", *(f"    {line}" for line in body.lines)] * bool(jump.sizes)
    whole.lines.append("return _move(after, x)")
    return whole.define("fire(x, p, rng, total, table, sums, after)")


class _Body:
    """The lines of a function: an assignment for each instruction of its expressions."""

    def __init__(self, process: Process, constants: list[float]) -> None:
        self.process, self.constants = process, constants
        self.lines: list[str] = []
        self.names = {name: f"x[{i}]" for i, name in enumerate(process.variables)}

    def value(self, node: Expression) -> str:
        code, names = compiled((node,), tuple(self.names)), list(self.names.values())
        for constant in code.constants:
            names.append(f"p[{len(self.constants)}]")
            self.constants.append(float(constant.evaluate(self.process.parameters)))
        for op, a, b in code.instructions:
            names.append(f"v{len(self.lines)}")
            # For a bare literal, numba would compile all of `operate` again for each operation.
            self.lines.append(f"{names[-1]} = operate(int({op}), {names[a]}, {names[b]})")
        return names[int(code.results[0])]

    def range(self, node: Expression) -> str:
        """Bounds on the values that it takes from the time ``first`` to ``last``."""
        if TIME not in node.names:
            return f"point({self.value(node)})"
        if not node.args:
            return "(first, last, False)"
        args, op = [self.range(arg) for arg in node.args], CODES[node.op]
        self.lines.append(f"v{len(self.lines)} = rule{op}({op}, {args[0]}, {args[-1]})")
        return f"v{len(self.lines) - 1}"

    def define(self, signature: str) -> str:
        return "\n    ".join([f"def {signature}:", *self.lines])
