"""A process as the source of two functions, and the arrays that they read.

Nothing that a user typed reaches the source. Variables are ``x[i]``, and all that is constant is
``p[i]``, so models that differ only in names and numbers share a kernel.
"""

from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from mesolve._linalg.jit import CHUNK
from mesolve._models.expression import COMPARISONS, OPERATIONS, Expression
from mesolve._models.process import Process
from mesolve._support.arrays import Floats
from mesolve._support.errors import ModelError, TooLargeError

LARGEST = 2.0**53  # counts are held as floats, which are whole up to here
_NEVER = Expression("number")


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
        process = self.process
        values = {**process.parameters, **dict(zip(process.variables, state, strict=True))}
        where = self.describe(state)
        for jump in process.jumps:
            rate, after = float(jump.rate.evaluate(values)), state + jump.change
            if not 0 <= rate < np.inf:
                raise ModelError(
                    f"the rate of {jump.label} is {rate:g} at {where}; it must be finite, 0 or more"
                )
            if rate and after.min() < 0:
                name = process.variables[after.argmin()]
                raise ModelError(
                    f"{jump.label} would make {name} negative at {where}; make its rate 0 there, "
                    f"as with the factor ({name} >= {-jump.change[after.argmin()]})"
                )
        raise TooLargeError(
            f"the counts or the summed rates pass double precision at {where}; rescale the model"
        )


def translate(process: Process, target: Expression | None = None) -> Program:
    """Write ``fate`` and ``rates``, which the kernels in ``_walk`` describe."""
    constants: list[float] = []
    fate, rates = _Body(process, constants), _Body(process, constants)
    arrived, ended = (fate.value(condition or _NEVER) for condition in (target, process.until))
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
    """The lines of a function: an assignment for each operation."""

    def __init__(self, process: Process, constants: list[float]) -> None:
        self.process, self.constants = process, constants
        self.lines: list[str] = []

    def value(self, node: Expression) -> str:
        if node.names.isdisjoint(self.process.variables):
            self.constants.append(float(node.evaluate(self.process.parameters)))
            return self._assign(f"p[{len(self.constants) - 1}]")
        if node.op == "name":
            return self._assign(f"x[{self.process.variables.index(node.name)}]")
        if node.op == "**" and node.args[1].number in (2, 3, 4):  # far quicker than pow
            return self._assign(" * ".join([self.value(node.args[0])] * int(node.args[1].number)))
        args = [self.value(arg) for arg in node.args]
        if node.op in ("+", "-", "*", "/"):
            return self._assign(f" {node.op} ".join(args))
        if node.op == "//":  # numba's floor_divide has 1 // 0.1 = 10, where NumPy's has 9
            return self._assign("{0} // {1} if {1} != 0 else {0} / {1}".format(*args))
        if node.op in COMPARISONS:
            return self._assign(f"np.float64({f' {node.op} '.join(args)})")
        return self._assign(f"np.float64(np.{OPERATIONS[node.op].__name__}({', '.join(args)}))")

    def _assign(self, text: str) -> str:
        name = f"v{len(self.lines)}"
        self.lines.append(f"{name} = {text}")
        return name

    def define(self, signature: str) -> str:
        return "\n    ".join([f"def {signature}:", *self.lines])
