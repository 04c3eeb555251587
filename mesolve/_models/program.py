"""Expressions as straight-line code, and the meaning of each operation in compiled code.

The solver's search runs the instructions as they stand, so a new model costs it no compilation.
The sampler writes them out as source. Both call `operate`.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from mesolve._linalg.jit import inline
from mesolve._models.expression import Expression
from mesolve._support.arrays import Floats, Ints

_NAMES = "* + - / ** // % min max < <= > >= == != and or neg not abs exp log sqrt sin cos"
CODES = {op: code for code, op in enumerate(_NAMES.split())}
_TIMES, _PLUS, _MINUS, _OVER, _POWER, _FLOOR, _MOD, _MIN, _MAX = range(9)
_LESS, _AT_MOST, _MORE, _AT_LEAST, _EQUAL, _UNEQUAL, _AND, _OR = range(9, 17)
_NEG, _NOT, _ABS, _EXP, _LOG, _SQRT, _SIN, _COS = range(17, 25)


class Routine(NamedTuple):
    """`Code`, with the values of its constants."""

    instructions: Ints
    registers: Floats
    results: Ints
    sections: Ints


@dataclass(frozen=True, eq=False)
class Code:
    """The registers hold the variables, then the constants, then each instruction's result.

    The parameters stay in the constants, so one code serves all their values.
    """

    width: int  # the number of variables
    constants: tuple[Expression, ...]  # the parts that read no variable
    instructions: Ints  # rows of an operation and the registers of its two arguments
    results: Ints  # the register of each expression
    sections: Ints  # where the instructions, and the results, of each section begin

    def routine(self, parameters: Mapping[str, float]) -> Routine:
        values = [float(constant.evaluate(parameters)) for constant in self.constants]
        registers = np.array([0.0] * self.width + values + [0.0] * len(self.instructions))
        return Routine(self.instructions, registers, self.results, self.sections)


def compiled(expressions: tuple[Expression, ...], variables: tuple[str, ...]) -> Code:
    return sections((expressions,), variables)


@lru_cache(maxsize=256)
def sections(groups: tuple[tuple[Expression, ...], ...], variables: tuple[str, ...]) -> Code:
    """Code in which each group of expressions can be run alone."""
    constants: list[Expression] = []
    rows: list[tuple[int, int, int]] = []

    def register(node: Expression) -> int:
        """Results count down from -1, until the number of constants is known."""
        if node.names.isdisjoint(variables):
            constants.append(node)
            return len(variables) + len(constants) - 1
        if node.op == "name":
            return variables.index(node.name)
        args = [register(arg) for arg in node.args]
        rows.append((CODES[node.op], args[0], args[-1]))
        return -len(rows)

    listed, starts = list[int](), [(0, 0)]
    for expressions in groups:
        found = {node: register(node) for node in dict.fromkeys(expressions)}
        listed += [found[node] for node in expressions]
        starts.append((len(rows), len(listed)))
    results = np.array(listed, np.int64)
    instructions = np.array(rows, np.int64).reshape(-1, 3)
    for places in (results, instructions):
        places[places < 0] = len(variables) + len(constants) - 1 - places[places < 0]
    return Code(len(variables), tuple(constants), instructions, results, np.array(starts, np.int64))


@inline
def run_section(routine: Routine, section: int) -> Any:
    """Gives the place of the section's first result."""
    instructions, registers, _, starts = routine
    first = len(registers) - len(instructions)
    for i in range(starts[section, 0], starts[section + 1, 0]):
        a, b = registers[np.uint64(instructions[i, 1])], registers[np.uint64(instructions[i, 2])]
        registers[np.uint64(first + i)] = operate(instructions[i, 0], a, b)
    return starts[section, 1]


@inline
def operate(op: int, a: float, b: float) -> float:
    """One operation, with the meaning that it has in `Expression.evaluate`."""
    if op <= _OVER:
        return a * b if op == _TIMES else a + b if op == _PLUS else a - b if op == _MINUS else a / b
    if op == _POWER:
        if b == 2 or b == 3 or b == 4:
            return a * a * (a if b == 3 else a * a if b == 4 else 1.0)
        return float(a**b)
    if op <= _MOD:  # numba's floor_divide has 1 // 0.1 = 10, where NumPy's and Python's have 9
        return a % b if op == _MOD else a // b if b != 0 else a / b
    if op <= _MAX:
        return a if a != a or (a < b if op == _MIN else a > b) else b
    if op <= _AT_MOST:
        return 1.0 * (a < b if op == _LESS else a <= b)
    if op <= _AT_LEAST:
        return 1.0 * (a > b if op == _MORE else a >= b)
    if op <= _UNEQUAL:
        return 1.0 * (a == b if op == _EQUAL else a != b)
    if op <= _OR:
        return 1.0 * ((a != 0) & (b != 0) if op == _AND else (a != 0) | (b != 0))
    if op <= _ABS:
        return -a if op == _NEG else 1.0 * (a == 0) if op == _NOT else abs(a)
    if op <= _SQRT:
        return math.exp(a) if op == _EXP else math.log(a) if op == _LOG else math.sqrt(a)
    return math.sin(a) if op == _SIN else math.cos(a)
