"""The arrays that hold the states found so far, and the hash table that numbers them."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mesolve._linalg.jit import borrowing, inline
from mesolve._models.program import Routine, run_section
from mesolve._support.arrays import Floats, Ints

Ids = NDArray[np.int32]

# What is known of a state. A FOUND one has yet to have its rates evaluated, and a WALL has a rate
# or a jump too large to compute with, which is a fault only if probability gets there.
FOUND, EXPANDED, WALL, FAULTY, ENDED, ARRIVED = range(6)
STATES, EDGES, HEAD, TAIL, NEEDED = range(5)  # places in the counters


class Store(NamedTuple):
    """The states found so far, and the jumps of those that were expanded."""

    table: Ids
    states: Ints  # the variables, and any hidden columns
    status: NDArray[np.int8]
    spans: Ids  # where each state's jumps begin and end
    marks: Ids  # scratch, which is 0 between uses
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
            np.empty(states, np.int32),
            np.empty(edges, np.int32),
            np.empty(edges),
            np.empty(edges, np.int32),
            np.empty(edges * shares),
            np.zeros(5, np.int64),
        )

    def copy(self) -> "Store":
        return Store._make(array.copy() for array in self)

    def without_jumps(self) -> "Store":
        """Fresh zeros take no memory until they are written to."""
        empty = Store.empty(self.states.shape[1], bool(len(self.shares)))
        self.counters[EDGES] = 0
        return self._replace(
            table=self.table[:0].copy(),
            **{name: np.zeros(getattr(self, name).shape, np.int32) for name in ("spans", "marks")},
            **{name: getattr(empty, name) for name in ("ends", "rates", "jumps", "shares")},
        )

    def with_room(self, states: int, edges: int) -> "Store":
        known, linked = self.counters[STATES], self.counters[EDGES]
        by_state = ("states", "status", "spans", "marks")
        by_edge = ("ends", "rates", "jumps", "shares")[: 3 + bool(len(self.shares))]
        store = self._replace(
            **{name: resized(getattr(self, name), states, known) for name in by_state},
            **{name: resized(getattr(self, name), edges, linked) for name in by_edge},
        )
        if states > len(self.status) or not len(self.table):
            store = store._replace(table=np.full(1 << (3 * states // 2).bit_length(), -1, np.int32))
            _rehash(store)
        return store


def resized(array: NDArray[Any], length: int, used: int) -> NDArray[Any]:
    if length == len(array):
        return array
    result = np.empty((length, *array.shape[1:]), array.dtype)
    result[: min(used, length)] = array[: min(used, length)]
    return result


@inline
def _slot(table: Ids, states: Ints, state: Ints) -> tuple[int, int]:
    """Where the hash table has the state, or would, and its tag. Neighbours share a cache line.

    The bits that an entry's number leaves free hold the tag, so other states are seldom read.
    """
    key, within = np.uint64(0), 0
    for v in range(len(state)):
        bits = 2 if v < 2 else 0
        key = (key + np.uint64(state[v] >> bits)) * np.uint64(0x9E3779B97F4A7C15)
        key ^= key >> np.uint64(32)
        within = (within << bits) + (state[v] & (2 * bits - 1) if bits else 0)
    mask, hashed = len(table) - 1, np.int64(key >> np.uint64(1))
    slot, tag = (hashed + within) & mask, ((hashed >> 32) ^ (within << 27)) & ~mask & (2**31 - 1)
    while table[np.uint64(slot)] >= 0:
        entry = table[np.uint64(slot)]
        if entry & ~mask == tag:
            same = True
            for v in range(len(state)):
                same &= states[np.uint32(entry & mask), v] == state[v]
            if same:
                break
        slot = (slot + 17) & mask
    return int(slot), int(tag)


@borrowing
def _rehash(store: Store) -> None:
    for i in range(store.counters[STATES]):
        slot, tag = _slot(store.table, store.states, store.states[i])
        store.table[slot] = tag + i


@inline
def identify(store: Store, stops: Routine, state: Ints) -> int:
    """The number of a state, which is entered if it is new. ``stops`` has the target and end."""
    slot, tag = _slot(store.table, store.states, state)
    if store.table[slot] < 0:
        new = store.counters[STATES]
        store.table[slot], store.counters[STATES] = tag + new, new + 1
        for v in range(len(state)):
            stops.registers[v] = store.states[new, v] = state[v]
        run_section(stops, 0)
        arrived, ended = stops.registers[stops.results[0]], stops.registers[stops.results[1]]
        store.status[new] = ARRIVED if arrived != 0 else ENDED if ended != 0 else FOUND
        store.spans[new, 0] = store.spans[new, 1] = store.marks[new] = 0
    return int(store.table[slot] - tag)


@borrowing
def identify_all(store: Store, stops: Routine, states: Ints, ids: Ids) -> None:
    for i in range(len(states)):
        ids[i] = identify(store, stops, states[i])
