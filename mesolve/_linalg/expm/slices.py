"""A sparse matrix of flows, stored for vector instructions.

The states are cut into slices of eight. Where they list a lattice line by line, one jump carries
eight consecutive states into a slice, so that it needs one index and one vector operation.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mesolve._linalg.graph import Indices, Rows, arrays
from mesolve._linalg.jit import borrowing, inline
from mesolve._linalg.lanes import WIDTH, aligned, fused, load, splat, total
from mesolve._support.arrays import Floats


class Slices(NamedTuple):
    """Slice s has the entries from ``starts[s]`` on. Each has a place to read, and eight values.

    A rate depends on few variables, so most entries share their values with others. Stored once,
    these stay in the cache.

    A vector has a slice of zeros at each end, so that no read falls outside it.
    """

    starts: Indices
    places: Indices
    kinds: Indices  # where in ``values`` each entry has its own
    values: Floats


def stride(size: int) -> int:
    """The length of a padded vector of so many states."""
    return (-(-size // WIDTH) + 2) * WIDTH


def padded(values: Floats, rows: int = 1) -> Floats:
    """Padded vectors: the first holds the values, and the others are zero."""
    vectors = aligned(rows, stride(len(values)))
    vectors[0, WIDTH : WIDTH + len(values)] = values
    return vectors


def sliced(flows: sparse.csr_array, scale: float = 1.0) -> Slices:
    """For the product ``x @ flows * scale``."""
    rows = arrays(flows)
    slices, edges = stride(flows.shape[1]) // WIDTH, len(rows[1])
    starts, latest = np.zeros((2, slices + 1), np.uint32)
    (places, owners), found = np.empty((2, edges), np.uint32), np.empty((edges + 1, 3), np.uint32)
    places = places[: _entries(rows, starts, places, owners, (latest, found))].copy()
    values = np.zeros(WIDTH * len(places))
    _scatter(rows, owners, scale, values)
    return _shared(starts, places, values)


def sliced_sinks(sinks: Floats, scale: float = 1.0) -> Slices:
    """For the products with each column, which is given only the slices where it is not 0."""
    columns = [padded(column * scale).reshape(-1, WIDTH) for column in sinks.T]
    used = [np.flatnonzero(column.any(axis=1)) for column in columns]
    starts = np.cumsum([0, *map(len, used)]).astype(np.uint32)
    values = np.concatenate([c[u] for c, u in zip(columns, used, strict=True)]).ravel()
    places = WIDTH * np.concatenate(used).astype(np.uint32)
    return _shared(starts, places, values)


def reach(matrix: Slices) -> int:
    """How many slices a product can carry probability. The vector may be several, end to end."""
    count = len(matrix.starts) - 1
    own = np.repeat(np.arange(count), np.diff(matrix.starts))
    return int(np.abs(matrix.places // WIDTH % count - own).max(initial=0)) + 1


def _shared(starts: Indices, places: Indices, values: Floats) -> Slices:
    kinds = np.empty(len(places), np.uint32)
    used = _merge(values.view(np.uint64).reshape(-1, WIDTH), kinds, np.zeros(2**16, np.uint32))
    distinct = aligned(WIDTH * used)
    distinct[:] = values[: WIDTH * used]
    return Slices(starts, places, kinds, distinct)


@inline
def inflow(matrix: Slices, x: Floats, index: int, already: Any) -> Any:
    """What one slice has ``already``, and what flows into it."""
    for entry in range(matrix.starts[np.uint64(index)], matrix.starts[np.uint64(index + 1)]):
        already = fused(
            load(matrix.values, matrix.kinds[entry]), load(x, matrix.places[entry]), already
        )
    return already


@inline
def outflow(sinks: Slices, x: Floats, sink: int, low: int, high: int) -> float:
    """What flows to a sink from the slices between ``low`` and ``high``."""
    flow, first, last = splat(0.0), np.int64(sinks.starts[sink]), np.int64(sinks.starts[sink + 1])
    beyond = last
    while first < beyond:
        middle = (first + beyond) // 2
        first, beyond = (
            (middle + 1, beyond) if sinks.places[middle] < WIDTH * low else (first, middle)
        )
    for entry in range(np.uint64(first), np.uint64(last)):
        if sinks.places[entry] >= WIDTH * high:
            break
        flow = fused(load(sinks.values, sinks.kinds[entry]), load(x, sinks.places[entry]), flow)
    return total(flow)  # type: ignore[no-any-return]


@borrowing
def _entries(
    rows: Rows,
    starts: Indices,
    places: Indices,
    owners: Indices,
    scratch: tuple[Indices, Indices],
) -> int:
    """Fill in the starts, the places, and the entry that owns each edge; and count the entries."""
    (pointers, ends, _), (latest, found) = rows, scratch
    count, found[0, 0] = 1, 0  # an entry has its place, its slice and the one before it there
    for source in range(len(pointers) - 1):
        for edge in range(pointers[source], pointers[source + 1]):
            index, place = ends[edge] // WIDTH + 1, source + WIDTH - ends[edge] % WIDTH
            entry = latest[index]
            # Sources come in order, so only recent entries can match.
            while entry and found[entry, 0] != place and found[entry, 0] + 2 * WIDTH > place:
                entry = found[entry, 2]
            if found[entry, 0] != place:
                entry = np.uint32(count)
                found[entry, 0], found[entry, 1], found[entry, 2] = place, index, latest[index]
                latest[index], count = entry, count + 1
                starts[index + 1] += 1
            owners[edge] = entry
    for index in range(len(starts) - 1):
        starts[index + 1] += starts[index]
        latest[index] = starts[index]
    for new in range(1, count):
        found[new, 2] = latest[found[new, 1]]
        places[found[new, 2]] = found[new, 0]
        latest[found[new, 1]] += 1
    for edge in range(len(ends)):
        owners[edge] = found[owners[edge], 2]
    return count - 1


@borrowing
def _scatter(rows: Rows, owners: Indices, scale: float, values: Floats) -> None:
    _, ends, rates = rows
    for edge in range(len(owners)):
        values[WIDTH * np.int64(owners[edge]) + ends[edge] % WIDTH] += rates[edge] * scale


@borrowing
def _merge(rows: NDArray[np.uint64], kinds: Indices, recent: Indices) -> int:
    """Move rows that were not seen lately to the front. Note where each is, and count them."""
    used = 0
    for i in range(len(rows)):
        key = np.uint64(0)
        for lane in range(WIDTH):
            key = (key ^ key >> np.uint64(32)) * np.uint64(0x9E3779B97F4A7C15) + rows[i, lane]
        key = (key ^ key >> np.uint64(32)) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(48)
        same = used > 0
        for lane in range(WIDTH):
            same &= rows[recent[key], lane] == rows[i, lane]
        if not same:
            for lane in range(WIDTH):
                rows[used, lane] = rows[i, lane]
            recent[key], used = used, used + 1
        kinds[i] = WIDTH * recent[key]
    return used
