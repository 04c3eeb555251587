"""The kernel that finds states breadth first, and the postfix code in which it reads rates.

The code is interpreted, so that a new model costs no compilation.
"""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from mesolve._linalg.jit import CHUNK, kernel
from mesolve._models.expression import Expression
from mesolve._support.arrays import Floats, Ints

Code = tuple[Ints, Ints, Floats]  # where each expression starts, operations, their operands
Ids = NDArray[np.int32]

# What is known of a state. A wall has a rate too large to compute with.
FRONTIER, QUEUED, INSIDE, ENDED, ARRIVED, WALL = range(6)
# Why the kernel returned.
DONE, PAUSED, FULL, FAULT = range(4)
# Places in its counters.
KNOWN, ROWS, EDGES, HEAD, TAIL = range(5)
HUGE = 1e100

_OPERATIONS = ("number", "name", "*", "+", "-", "/", "**", "//", "%", "min", "max")
_NUMBER, _NAME, _TIMES, _PLUS, _MINUS, _OVER, _POWER, _FLOOR, _MOD, _MIN, _MAX = range(11)
_TESTS = ("<", "<=", ">", ">=", "==", "!=", "and", "or")
_LESS, _AT_MOST, _MORE, _AT_LEAST, _EQUAL, _UNEQUAL, _AND, _OR = range(11, 19)
_FUNCTIONS = ("neg", "not", "abs", "exp", "log", "sqrt", "sin", "cos")
_NEG, _NOT, _ABS, _EXP, _LOG, _SQRT, _SIN, _COS = range(19, 27)
_CODES = {op: code for code, op in enumerate(_OPERATIONS + _TESTS + _FUNCTIONS)}


def encode(
    expressions: Sequence[Expression | None],
    variables: Sequence[str],
    parameters: Mapping[str, float],
) -> Code:
    """Postfix code for the expressions; None is 0."""
    starts, operations, operands = [0], [], []
    for expression in expressions:
        for node in (expression or Expression("number")).walk():
            variable = node.name in variables
            operations.append(_CODES[node.op] if node.args else _NAME if variable else _NUMBER)
            operands.append(
                variables.index(node.name) if variable else parameters.get(node.name, node.number)
            )
        starts.append(len(operations))
    return np.array(starts), np.array(operations), np.array(operands, dtype=np.float64)


@kernel
def _binary(op: int, a: float, b: float) -> float:
    """With NumPy's meaning, as in `Expression.evaluate`."""
    if op <= _MINUS:
        return a * b if op == _TIMES else a + b if op == _PLUS else a - b
    if op <= _POWER:
        return a / b if op == _OVER else float(a**b)
    if op <= _MOD:
        return float(np.floor_divide(a, b)) if op == _FLOOR else a % b
    if op <= _MAX:
        return float(np.minimum(a, b) if op == _MIN else np.maximum(a, b))
    if op <= _AT_MOST:
        return 1.0 * (a < b if op == _LESS else a <= b)
    if op <= _AT_LEAST:
        return 1.0 * (a > b if op == _MORE else a >= b)
    if op <= _UNEQUAL:
        return 1.0 * (a == b if op == _EQUAL else a != b)
    return 1.0 * ((a != 0) & (b != 0) if op == _AND else (a != 0) | (b != 0))


@kernel
def _unary(op: int, a: float) -> float:
    if op <= _ABS:
        return -a if op == _NEG else 1.0 * (a == 0) if op == _NOT else abs(a)
    if op <= _SQRT:
        return math.exp(a) if op == _EXP else math.log(a) if op == _LOG else math.sqrt(a)
    return math.sin(a) if op == _SIN else math.cos(a)


@kernel
def _evaluate(code: Code, first: int, last: int, state: Ints, stack: Floats) -> None:
    """Leave the values of the expressions from ``first`` to before ``last`` on the stack."""
    starts, operations, operands = code
    top = -1
    for i in range(starts[first], starts[last]):
        op = operations[i]
        if op <= _NAME:
            top += 1
            stack[top] = state[int(operands[i])] if op == _NAME else operands[i]
        elif op >= _NEG:
            stack[top] = _unary(op, stack[top])
        else:
            top -= 1
            stack[top] = _binary(op, stack[top], stack[top + 1])


@kernel
def _slot(table: Ids, states: Ints, state: Ints) -> int:
    """Where the hash table has the state, or would. Neighbours share a cache line of it."""
    key, within = np.uint64(0), 0
    for value in state:
        key = (key + np.uint64(value >> 2)) * np.uint64(0x9E3779B97F4A7C15)
        key ^= key >> np.uint64(32)
        within = 4 * within + (value & 3)
    slot = (np.int64(key >> np.uint64(1)) + within) & (len(table) - 1)
    while table[slot] >= 0:
        same = True
        for v in range(len(state)):
            same &= states[table[slot], v] == state[v]
        if same:
            break
        slot = (slot + 17) & (len(table) - 1)
    return int(slot)


@kernel
def enter(code: Code, table: Ids, states: Ints, kinds: Ids, first: int, last: int) -> None:
    """Put distinct states in the table, and mark those that meet the two conditions."""
    stack, state = np.empty(len(code[1])), np.empty(states.shape[1], np.int64)
    for i in range(last):
        for v in range(len(state)):
            state[v] = states[i, v]
        table[_slot(table, states, state)] = i
        if i >= first:
            _evaluate(code, 0, 2, state, stack)
            kinds[i] = ARRIVED if stack[0] != 0 else ENDED if stack[1] != 0 else FRONTIER


@kernel
def expand(
    code: Code,
    jumps: tuple[Ints, Ints],
    fence: tuple[Floats, Floats],
    known: tuple[Ids, Ints, Ids, Ids],
    edges: tuple[Ids, Ints, Ids, Floats],
    counters: Ints,
    most: int,
) -> int:
    """Find the jumps of queued states, and queue the states within the fence that they lead to.

    ``jumps`` holds each change and its first multiple. The code holds the target, the end, each
    jump's rate and then each jump's last multiple. The fence is ``normals @ state <= limits``.
    Stops when ``most`` states have their jumps.
    """
    (table, states, kinds, queue), (rows, starts, ends, rates) = known, edges
    changes, multiples = jumps
    count, width = changes.shape
    values, stack = np.empty(len(code[1])), np.empty(len(code[1]))
    state, after = np.empty(width, np.int64), np.empty(width, np.int64)
    pause = counters[EDGES] + CHUNK // 16
    while counters[HEAD] < counters[TAIL] and counters[ROWS] < most:
        source, needed, wall = queue[counters[HEAD]], 0, False
        for v in range(width):
            state[v] = states[source, v]
        _evaluate(code, 2, 2 + 2 * count, state, values)
        for jump in range(count):
            if not values[jump] >= 0:
                return FAULT
            wall |= values[jump] > HUGE
            needed += max(int(values[count + jump]), 1)
        if counters[KNOWN] + needed > len(kinds) or counters[EDGES] + needed > len(ends):
            return FULL
        if counters[EDGES] > pause:
            return PAUSED
        for jump in range(0 if wall else count):
            for multiple in range(multiples[jump], int(values[count + jump]) + 1):
                if values[jump] == 0:
                    break
                for v in range(width):
                    after[v] = state[v] + multiple * changes[jump, v]
                    if not 0 <= after[v] < 2**53:
                        return FAULT
                slot = _slot(table, states, after)
                end = np.int64(table[slot])
                if end < 0:
                    end = counters[KNOWN]
                    table[slot] = end
                    counters[KNOWN] += 1
                    for v in range(width):
                        states[end, v] = after[v]
                    _evaluate(code, 0, 2, after, stack)
                    kinds[end] = ARRIVED if stack[0] != 0 else ENDED if stack[1] != 0 else FRONTIER
                ends[counters[EDGES]], rates[counters[EDGES]] = end, values[jump]
                counters[EDGES] += 1
                if kinds[end] == FRONTIER and _within(fence, after):
                    kinds[end], queue[counters[TAIL]] = QUEUED, end
                    counters[TAIL] += 1
        counters[HEAD] += 1
        kinds[source] = WALL if wall else INSIDE
        if not wall:
            rows[counters[ROWS]] = source
            counters[ROWS] += 1
            starts[counters[ROWS]] = counters[EDGES]
    return DONE


@kernel
def _within(fence: tuple[Floats, Floats], state: Ints) -> bool:
    normals, limits = fence
    for side in range(len(limits)):
        height = 0.0
        for v in range(len(state)):
            height += normals[side, v] * state[v]
        if height > limits[side]:
            return False
    return True
