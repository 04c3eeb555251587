"""The arrays that hold the states found so far, and the hash table that numbers them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from mesolve._linalg.jit import borrowing, inline
from mesolve._linalg.lanes import prefetch
from mesolve._models.program import Routine, run_section
from mesolve._support.arrays import Floats, Ints

Ids = NDArray[np.int32]

# What is known of a state. A FOUND one has yet to have its rates evaluated, and a WALL has a rate
# or a jump too large to compute with, which is a fault only if probability gets there.
FOUND, EXPANDED, WALL, FAULTY, ENDED, ARRIVED = range(6)
STATES, EDGES, NEEDED = range(3)  # places in the counters
AHEAD = 16  # how far ahead a loop asks the cache for what it will need
_BY_JUMP = "shares", "jumps", "rates", "ends"
# Kernels tell the room from the ends and the status, so these grow after the others of their kind.
GROWING = "states", "spans", *_BY_JUMP, "table", "status"
_STRIDE = 17  # between probes, which takes them past a cache line of neighbours


class Store(NamedTuple):
    """The states found so far, and the jumps of those that were expanded."""

    table: Ids
    states: Ints  # the variables, and any hidden columns
    status: NDArray[np.int8]
    spans: Ids  # where each state's jumps begin and end
    ends: Ids
    rates: Floats  # from a vanishing state, chances
    jumps: NDArray[np.integer]  # which of the model's jumps each is
    shares: Floats  # of that jump's rate; empty if no jump has several outcomes
    counters: Ints

    @staticmethod
    def empty(width: int, shares: bool, kind: DTypeLike) -> "Store":
        states, edges = 128, 512
        return Store(
            np.full(4 * states, -1, np.int32),
            np.empty((states, width), np.int64),
            np.empty(states, np.int8),
            np.empty((states, 2), np.int32),
            np.empty(edges, np.int32),
            np.empty(edges),
            np.empty(edges, kind),
            np.empty(edges * shares),
            np.zeros(3, np.int64),
        )

    def copy(self) -> "Store":
        return Store._make(array.copy() for array in self)

    def packed(self) -> "Store":
        """In little memory, and of no use to a kernel until all its arrays are `widened`."""
        states = self.states[: self.counters[STATES]]
        narrow = np.min_scalar_type(-max(int(states.max()), -int(states.min())) - 1)
        return self._replace(table=self.table[:0].copy(), states=states.astype(narrow))

    def without_jumps(self) -> "Store":
        empty = Store.empty(self.states.shape[1], bool(len(self.shares)), self.jumps.dtype)
        self.counters[EDGES] = 0
        return self._replace(
            table=empty.table[:0],
            spans=empty.spans[:0],
            **{name: getattr(empty, name) for name in _BY_JUMP},
        )

    def widened(self, name: str, states: int, edges: int) -> "Store":
        """With one of the ``GROWING`` arrays made ready for so many states and jumps."""
        array, (known, linked) = getattr(self, name), self.counters[[STATES, EDGES]]
        if name == "table":
            if len(array) < (size := 1 << (3 * states // 2).bit_length()):
                array = np.full(size, -1, np.int32)
                _rehash(array, self.states[:known])
        elif name in _BY_JUMP:
            array = resized(array, edges * bool(len(array)), linked)
        else:
            array = array if len(array) else np.zeros((known, 2), np.int32)
            array = resized(array, states, known, np.int64 if name == "states" else None)
        return self._replace(**{name: array})


def resized(array: NDArray[Any], length: int, used: int, kind: Any = None) -> NDArray[Any]:
    if length == len(array) and array.dtype == (kind or array.dtype):
        return array
    result = np.empty((length, *array.shape[1:]), kind or array.dtype)
    result[: min(used, length)] = array[: min(used, length)]
    return result


@inline
def hashed(state: Ints) -> Any:
    """31 bits, by which neighbours share a cache line of the table."""
    key, within = np.uint64(0), 0
    for v in range(len(state)):
        bits, count = 2 * (v < 2), state[v]
        key = (key + np.uint64(count >> bits)) * np.uint64(0x9E3779B97F4A7C15)
        key ^= key >> np.uint64(32)
        within = (within << bits) + (count & (1 << bits) - 1)
    return ((np.int64(key >> np.uint64(33)) + within) ^ (within << 27)) & 0x7FFFFFFF


@borrowing
def _rehash(table: Ids, states: Ints) -> None:
    mask = len(table) - 1
    for i in range(len(states)):
        if i + AHEAD < len(states):
            prefetch(table, hashed(states[i + AHEAD]) & mask)
        key = hashed(states[i])
        slot = key & mask
        while table[np.uint64(slot)] >= 0:
            slot = (slot + _STRIDE) & mask
        table[np.uint64(slot)] = (key & ~mask) + i


@inline
def identify(store: Store, stops: Routine, state: Ints, key: Any) -> Any:
    """The number of a state, which is entered if it is new. ``stops`` has the target and end.

    The bits that a number leaves free hold a tag from the ``key``, so other states are seldom read.
    """
    table, states, mask = store.table, store.states, len(store.table) - 1
    slot, tag = key & mask, key & ~mask
    while table[np.uint64(slot)] >= 0:
        known = table[np.uint64(slot)] ^ tag
        if known <= mask:
            differences = 0
            for v in range(len(state)):
                differences |= states[np.uint64(known), v] ^ state[v]
            if not differences:
                return known
        slot = (slot + _STRIDE) & mask
    new, values = np.uint32(store.counters[STATES]), stops.registers
    table[np.uint64(slot)], store.counters[STATES] = tag + new, new + 1
    for v in range(len(state)):
        values[v] = states[new, v] = state[v]
    run_section(stops, 0)
    arrived, ended = values[stops.results[0]], values[stops.results[1]]
    store.status[new] = ARRIVED if arrived else ENDED if ended else FOUND
    store.spans[new, 0] = store.spans[new, 1] = 0
    return np.int64(new)


@borrowing
def identify_all(store: Store, stops: Routine, states: Ints, ids: Ids) -> None:
    for i in range(len(states)):
        ids[i] = identify(store, stops, states[i], hashed(states[i]))
