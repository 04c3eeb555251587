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

_OPERATIONS = "number name * + - / ** // % < <= > >= == != and or min max".split()  # noqa: SIM905
_OPERATIONS += ["neg", "not", "abs", "exp", "log", "sqrt", "sin", "cos"]
_UNARY = _OPERATIONS.index("neg")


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
            operations.append(_OPERATIONS.index(node.op) if node.args else int(variable))
            operands.append(
                variables.index(node.name) if variable else parameters.get(node.name, node.number)
            )
        starts.append(len(operations))
    return np.array(starts), np.array(operations), np.array(operands, dtype=np.float64)


@kernel
def _apply(op: int, a: float, b: float) -> float:
    """The rarer operations, in the order of ``_OPERATIONS``, with NumPy's meaning."""
    if op < 9:
        return float(
            a / b if op == 5 else a**b if op == 6 else np.floor_divide(a, b) if op == 7 else a % b
        )
    if op < 13:
        return 1.0 * (a < b if op == 9 else a <= b if op == 10 else a > b if op == 11 else a >= b)
    if op < 15:
        return 1.0 * ((a == b) == (op == 13))
    if op < 17:
        return 1.0 * ((a != 0 and b != 0) if op == 15 else (a != 0 or b != 0))
    if op < 19:
        return float(np.minimum(a, b) if op == 17 else np.maximum(a, b))
    if op < 23:
        return (
            -a if op == 19 else 1.0 * (a == 0) if op == 20 else abs(a) if op == 21 else math.exp(a)
        )
    return float(
        np.log(a) if op == 23 else np.sqrt(a) if op == 24 else np.sin(a) if op == 25 else np.cos(a)
    )


@kernel
def _evaluate(code: Code, first: int, last: int, state: Ints, stack: Floats) -> None:
    """Leave the values of the expressions from ``first`` to before ``last`` on the stack."""
    starts, operations, operands = code
    top = -1
    for i in range(starts[first], starts[last]):
        op = operations[i]
        if op < 2:
            top += 1
            stack[top] = state[int(operands[i])] if op else operands[i]
        elif op >= _UNARY:
            stack[top] = _apply(op, stack[top], 0.0)
        else:
            top -= 1
            a, b = stack[top], stack[top + 1]
            stack[top] = (
                a * b if op == 2 else a + b if op == 3 else a - b if op == 4 else _apply(op, a, b)
            )


@kernel
def _slot(table: Ids, states: Ints, state: Ints) -> int:
    """Where the hash table has the state, or would."""
    key = np.uint64(0)
    for value in state:
        key = (key + np.uint64(value)) * np.uint64(0x9E3779B97F4A7C15)
        key ^= key >> np.uint64(32)
    slot = np.int64(key & np.uint64(len(table) - 1))
    while table[slot] >= 0:
        same = True
        for v in range(len(state)):
            same &= states[table[slot], v] == state[v]
        if same:
            break
        slot = (slot + 1) & (len(table) - 1)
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
