"""A process as the source of two functions, and the arrays that they read.

Nothing that a user typed reaches the source. Variables are ``x[i]``, and all that is constant is
``p[i]``, so models that differ only in names and numbers share a kernel.
"""

from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from mesolve._linalg.jit import CHUNK
from mesolve._models.expression import ZERO, Expression
from mesolve._models.process import Process
from mesolve._models.program import compiled
from mesolve._support.arrays import Floats


@dataclass(frozen=True)
class Program:
    process: Process
    source: str
    # The start, the constants, and a table: of changes, or a matrix's CSR arrays and row sums.
    arrays: tuple[Floats, Floats, Any]
    steps: int  # events in one call of a kernel

    def describe(self, state: Floats) -> str:
        return self.process.describe(state.astype(np.int64))

    def blame(self, state: Floats) -> NoReturn:
        """Say why a kernel could not leave this state."""
        raise self.process.fault(state.astype(np.int64).tolist())


def translate(process: Process, target: Expression | None = None) -> Program:
    """Write ``fate`` and ``rates``, which the kernels in ``_walk`` describe."""
    constants: list[float] = []
    fate, rates = _Body(process, constants), _Body(process, constants)
    arrived, ended = (fate.value(condition or ZERO) for condition in (target, process.until))
    fate.lines.append(f"return ARRIVED if {arrived} != 0 else ENDED if {ended} != 0 else ALIVE")

    rates.lines.append("total, valid = 0.0, True")
    for j, jump in enumerate(process.jumps):
        rate = rates.value(jump.rate)
        if jump.fan:
            rates.lines.append(f"fans[{j}] = max({rates.value(jump.fan)} - 1, 0.0)")
            rate += f" * fans[{j}]"
        rates.lines.append(f"total {'+=' if j else '='} {rate}; sums[{j}] = total")
        rates.lines.append(f"valid &= {rate} >= 0")
    rates.lines.append("return total, valid")

    size, jumps = len(process.variables), len(process.jumps)
    fans = jumps if any(jump.fan for jump in process.jumps) else 0
    lines = [f"VARIABLES, JUMPS, FANS = {size}, {jumps}, {fans}", fate.define("fate(x, p)")]
    table: Any
    if (matrix := process.matrix) is None:
        lines += [rates.define("rates(x, p, table, sums, fans)"), "fire = _fire_jump"]
        table = np.array([jump.change for jump in process.jumps], np.float64).reshape(jumps, size)
        cost = size + jumps
    else:
        lines += ["rates, fire = _row_rate, _fire_in_row"]
        table = (matrix.indptr, matrix.indices, matrix.data, matrix.sum(axis=1))
        cost = 4 + int(np.diff(matrix.indptr).max())
    arrays = (np.array(process.start, np.float64), np.array(constants), table)
    return Program(process, "\n".join(lines), arrays, CHUNK // cost + 1)


class _Body:
    """The lines of a function: an assignment for each instruction of its expressions."""

    def __init__(self, process: Process, constants: list[float]) -> None:
        self.process, self.constants = process, constants
        self.lines: list[str] = []

    def value(self, node: Expression) -> str:
        code = compiled((node,), self.process.variables)
        names = [f"x[{i}]" for i in range(len(self.process.variables))]
        for constant in code.constants:
            names.append(f"p[{len(self.constants)}]")
            self.constants.append(float(constant.evaluate(self.process.parameters)))
        for op, a, b in code.instructions:
            names.append(f"v{len(self.lines)}")
            self.lines.append(f"{names[-1]} = operate({op}, {names[a]}, {names[b]})")
        return names[int(code.results[0])]

    def define(self, signature: str) -> str:
        return "\n    ".join([f"def {signature}:", *self.lines])
