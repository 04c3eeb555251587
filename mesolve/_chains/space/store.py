"""The arrays that hold the states found so far, and the hash table that numbers them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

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
_STRIDE = 17  # between probes, which takes them past a cache line of neighbours


class Store(NamedTuple):
    """The states found so far, and the jumps of those that were expanded."""

    table: Ids
    states: Ints  # the variables, and any hidden columns
    status: NDArray[np.int8]
    spans: Ids  # where each state's jumps begin and end
    ends: Ids
    rates: Floats  # from a vanishing state, chances
    jumps: Ids  # which of the model's jumps each is
    shares: Floats  # of that jump's rate; empty if no jump has several outcomes
    counters: Ints

    @staticmethod
    def empty(width: int, shares: bool) -> "Store":
        states, edges = 128, 512
        return Store(
            np.full(4 * states, -1, np.int32),
            np.empty((states, width), np.int64),
            np.empty(states, np.int8),
            np.empty((states, 2), np.int32),
            np.empty(edges, np.int32),
            np.empty(edges),
            np.empty(edges, np.int32),
            np.empty(edges * shares),
            np.zeros(3, np.int64),
        )

    def copy(self) -> "Store":
        return Store._make(array.copy() for array in self)

    def without_jumps(self) -> "Store":
        """Fresh zeros take no memory until they are written to."""
        empty = Store.empty(self.states.shape[1], bool(len(self.shares)))
        self.counters[EDGES] = 0
        return self._replace(
            table=self.table[:0].copy(),
            spans=np.zeros(self.spans.shape, np.int32),
            **{name: getattr(empty, name) for name in ("ends", "rates", "jumps", "shares")},
        )

    def with_room(self, states: int, edges: int) -> "Store":
        known, linked = self.counters[STATES], self.counters[EDGES]
        by_state = ("states", "status", "spans")
        by_edge = ("ends", "rates", "jumps", "shares")[: 3 + bool(len(self.shares))]
        store = self._replace(
            **{name: resized(getattr(self, name), states, known) for name in by_state},
            **{name: resized(getattr(self, name), edges, linked) for name in by_edge},
        )
        if states > len(self.status) or not len(self.table):
            store = store._replace(table=np.full(1 << (3 * states // 2).bit_length(), -1, np.int32))
            _rehash(store.table, store.states[:known])
        return store


def resized(array: NDArray[Any], length: int, used: int) -> NDArray[Any]:
    if length == len(array):
        return array
    result = np.empty((length, *array.shape[1:]), array.dtype)
    result[: min(used, length)] = array[: min(used, length)]
    return result


@inline
def hashed(state: Ints) -> int:
    """31 bits, by which neighbours share a cache line of the table."""
    key, within = np.uint64(0), 0
    for v in range(len(state)):
        bits, count = 2 * (v < 2), state[v]
        key = (key + np.uint64(count >> bits)) * np.uint64(0x9E3779B97F4A7C15)
        key ^= key >> np.uint64(32)
        within = (within << bits) + (count & (1 << bits) - 1)
    return int(np.int64(key >> np.uint64(33)) + within & 2**31 - 1 ^ within << 27)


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
def identify(store: Store, stops: Routine, state: Ints, key: int) -> int:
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
                return int(known)
        slot = (slot + _STRIDE) & mask
    new, values = np.uint32(store.counters[STATES]), stops.registers
    table[np.uint64(slot)], store.counters[STATES] = tag + new, new + 1
    for v in range(len(state)):
        values[v] = states[new, v] = state[v]
    run_section(stops, 0)
    arrived, ended = values[stops.results[0]], values[stops.results[1]]
    store.status[new] = ARRIVED if arrived else ENDED if ended else FOUND
    store.spans[new, 0] = store.spans[new, 1] = 0
    return int(new)


@borrowing
def identify_all(store: Store, stops: Routine, states: Ints, ids: Ids) -> None:
    for i in range(len(states)):
        ids[i] = identify(store, stops, states[i], hashed(states[i]))
