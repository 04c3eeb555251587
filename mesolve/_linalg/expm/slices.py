"""A sparse matrix of flows, stored for vector instructions.

The states are cut into slices of eight. Where they list a lattice line by line, one jump carries
eight consecutive states into a slice, so that it needs one index and one vector operation.
"""

from collections.abc import Iterable
from functools import partial
from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mesolve._linalg.graph import Indices, Rows, arrays
from mesolve._linalg.jit import borrowing, inline
from mesolve._linalg.lanes import WIDTH, aligned, fused, load, splat, store, total
from mesolve._linalg.team import both
from mesolve._support.arrays import Floats

Block = tuple[sparse.csr_array, Floats | None]  # flows, and a diagonal to go with them
_RUN = 1 << 15  # jumps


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
    reach: int  # how many slices a product can carry probability


class _Run(NamedTuple):
    """Entries in the order of their sources."""

    indices: Indices  # of their slices
    places: Indices
    kinds: Indices
    values: Floats


def stride(size: int) -> int:
    """The length of a padded vector of so many states."""
    return (-(-size // WIDTH) + 2) * WIDTH


def padded(values: Floats, rows: int = 1) -> Floats:
    """Padded vectors: the first holds the values, and the others are zero."""
    vectors = aligned(rows, stride(len(values)))
    vectors[0, WIDTH : WIDTH + len(values)] = values
    return vectors


def sliced(blocks: Iterable[Block], scale: float = 1.0) -> Slices:
    """For ``scale`` times the sum of ``x @ flows``, each with its own vector, laid end to end."""
    runs, length, offset = list[_Run](), 0, 0
    for flows, diagonal in blocks:
        length = stride(flows.shape[1])
        own = np.zeros(0) if diagonal is None else diagonal
        job = partial(_runs, arrays(flows), own, scale, offset)
        runs += chain(*both(job, 10 * flows.nnz))
        offset += length
        del flows, job  # before the next is made
    indices, places, kinds, values = map(np.concatenate, zip(*runs, strict=True))
    firsts = np.cumsum([0, *(len(run.values) for run in runs[:-1])], dtype=np.uint32)
    kinds += firsts.repeat([len(run.kinds) for run in runs])
    del runs
    starts, entries = (
        np.zeros(length // WIDTH + 1, np.uint32),
        np.empty((2, len(places)), np.uint32),
    )
    merged, values = _distinct(values)
    reach = _sort((indices, places, merged.take(kinds)), starts, entries[0], entries[1])
    return Slices(starts, entries[0], entries[1], values, reach)


def sliced_sinks(sinks: Floats, scale: float = 1.0) -> Slices:
    """For the products with each column, which is given only the slices where it is not 0."""
    count, slices = sinks.shape[1], stride(len(sinks)) // WIDTH
    states, columns = np.divmod(np.flatnonzero(sinks), count)
    used, entries = np.unique(columns * slices + states // WIDTH + 1, return_inverse=True)
    values = np.zeros((len(used), WIDTH))
    values[entries, states % WIDTH] = sinks[states, columns] * scale
    starts = np.searchsorted(used, slices * np.arange(count + 1)).astype(np.uint32)
    return Slices(starts, (used % slices * WIDTH).astype(np.uint32), *_distinct(values), 0)


def _runs(rows: Rows, diagonal: Floats, scale: float, offset: int, part: int) -> list[_Run]:
    """The entries from one half of the sources, in runs so short that they stay in the cache."""
    pointers, size = rows[0], len(rows[0]) - 1
    low, high = size * part // 2, size * (part + 1) // 2
    count = 1 + int(pointers[high] - pointers[low] + high - low) // _RUN
    cuts, runs = [low + (high - low) * i // count for i in range(count + 1)], []
    room = max(int(pointers[b] - pointers[a]) + b - a for a, b in pairwise(cuts)) + 1
    latest, found = np.zeros(stride(size) // WIDTH, np.uint32), np.zeros((3, room), np.uint32)
    values = np.empty((room, WIDTH))
    for sources in pairwise(cuts):
        own = slice(1, _entries(rows, diagonal, scale, sources, latest, found, values))
        kinds, distinct = _distinct(values[own])
        indices, places = found[0, own].copy(), found[1, own] + np.uint32(offset)
        runs.append(_Run(indices, places, kinds // WIDTH, distinct.reshape(-1, WIDTH)))
    return runs


def _distinct(values: Floats) -> tuple[Indices, Floats]:
    """Where each row is among the distinct ones, and those. The given rows are overwritten."""
    kinds, recent = np.empty(len(values), np.uint32), np.zeros(2**16, np.uint32)
    used = _merge(values.view(np.uint64), kinds, recent)
    distinct = aligned(WIDTH * used)
    distinct[:] = values[:used].ravel()
    return kinds, distinct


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
    diagonal: Floats,
    scale: float,
    sources: tuple[int, int],
    latest: Indices,
    found: Indices,
    values: Floats,
) -> int:
    """List the entries, from 1 on: each one's slice, its place, and the one before it there."""
    (pointers, ends, rates), count = rows, np.uint32(1)
    for source in range(np.uint32(sources[0]), np.uint32(sources[1])):
        last = pointers[source + np.uint32(1)]
        for edge in range(pointers[source], np.uint32(last + (len(diagonal) > 0))):
            end, rate = (ends[edge], rates[edge]) if edge < last else (source, diagonal[source])
            index, lane = np.uint32(end // WIDTH + 1), np.uint32(end % WIDTH)
            entry, place = latest[index], source + WIDTH - lane
            # Sources come in order, so only recent entries can match.
            while entry and found[1, entry] != place and found[1, entry] + 2 * WIDTH > place:
                entry = found[2, entry]
            if found[1, entry] != place:
                entry, count = count, np.uint32(count + 1)
                found[0, entry], found[1, entry], found[2, entry] = index, place, latest[index]
                latest[index] = entry
                store(values, WIDTH * entry, splat(0.0))
            values[entry, lane] += rate * scale
    for own in range(1, count):
        latest[found[0, own]] = 0
    return int(count)


@borrowing
def _sort(
    found: tuple[Indices, Indices, Indices], starts: Indices, places: Indices, kinds: Indices
) -> int:
    """Put the entries in the order of their slices, and give the reach."""
    indices, count, reach = found[0], len(starts) - 1, 0
    for index in indices:
        starts[index] += 1
    for index in range(count):
        starts[index + 1] += starts[index]
    for entry in range(len(indices) - 1, -1, -1):
        index, place = indices[entry], found[1][entry]
        starts[index] = at = np.uint32(starts[index] - 1)
        places[at], kinds[at] = place, found[2][entry]
        reach = max(reach, abs(np.int64(np.uint32(place // WIDTH) % np.uint32(count)) - index))
    return reach + 1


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
