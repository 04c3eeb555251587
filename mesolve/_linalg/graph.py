"""What the pattern of a matrix of rates says: who reaches whom, and the classes."""

from graphlib import TopologicalSorter
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from mesolve._linalg.jit import borrowing
from mesolve._support.arrays import Bools, Floats, Ints

Indices = NDArray[np.uint32]  # unsigned, which spares kernels the test for negative indices
Rows = tuple[Indices, Indices, Floats]  # where each row starts, and the ends and rates of its jumps

_LARGE = 30_000  # states, from which on a depth-first search mostly waits for the memory


def reachable(graph: sparse.sparray, sources: Ints) -> Bools:
    """Where the sources lead, themselves included."""
    rows, size = graph.tocsr(), graph.shape[0]
    ends, starts = np.append(rows.indices, sources), np.append(rows.indptr, rows.nnz + len(sources))
    rooted = sparse.csr_array((np.ones(len(ends)), ends, starts), shape=(size + 1, size + 1))
    reached = np.zeros(size + 1, bool)
    reached[csgraph.breadth_first_order(rooted, size, return_predecessors=False)] = True
    return reached[:size]


def leading_to(rates: sparse.csr_array, goals: Bools) -> Bools:
    """The states from which a goal can be reached, the goals included."""
    return reachable(rates.T, np.flatnonzero(goals)) if goals.any() else goals.copy()


def classes(rates: sparse.csr_array) -> Ints:
    """Labels of the communicating classes; jumps between classes lead to lower labels."""
    if rates.shape[0] > _LARGE and (main := _main_class(rates)) is not None:
        nodes = np.where(main, 0, np.cumsum(~main))  # with that class as one
        return classes(_linked(_between(rates, nodes), nodes.max() + 1))[nodes]
    count, found = csgraph.connected_components(rates, connection="strong")
    labels: Ints = found.astype(np.int64)
    if count == 1:
        return labels
    sources, ends = _between(rates, labels)
    if (sources > ends).all():  # SciPy's labels come in this order, but it does not promise so
        return labels
    sorter = TopologicalSorter[int](dict.fromkeys(range(count), ()))
    for source, end in zip(sources.tolist(), ends.tolist(), strict=True):
        sorter.add(source, end)
    return np.argsort(list(sorter.static_order()))[labels]


def _main_class(rates: sparse.csr_array) -> Bools | None:
    """Most states, if a few sweeps show that they communicate with the one in the middle."""
    size, known = rates.shape[0], 1
    reached, leading = np.zeros((2, size), bool)
    reached[size // 2] = leading[size // 2] = True
    while True:
        _sweep(arrays(rates), reached, leading)
        before, known = known, int(np.count_nonzero(main := reached & leading))
        if known > 0.97 * size or known - before < min(size / 30, 2 * before):
            return main if known > size / 2 else None


@borrowing
def _sweep(rows: Rows, reached: Bools, leading: Bools) -> None:
    """Up and down, add where the states that are ``reached`` lead, and what leads to others."""
    (starts, ends, _), size = rows, len(reached)
    for turn in range(2 * size):
        i = np.uint32(min(turn, 2 * size - 1 - turn))
        onward, back = reached[i], leading[i]
        for edge in range(starts[i], starts[i + np.uint32(1)]):
            reached[ends[edge]] |= onward
            back |= leading[ends[edge]]
        leading[i] = back


def split(rates: sparse.csr_array, labels: Ints) -> tuple[sparse.csr_array, sparse.csr_array]:
    """The rates within classes, and those between them."""
    within = np.repeat(labels, np.diff(rates.indptr)) == labels[rates.indices]
    inner, across = (
        sparse.csr_array(
            (rates.data[keep], rates.indices[keep], np.append(0, np.cumsum(keep))[rates.indptr]),
            shape=rates.shape,
        )
        for keep in (within, ~within)
    )
    return inner, across


def closed(rates: sparse.csr_array, labels: Ints, leaving: Floats) -> Bools:
    """The states of the classes that nothing leaves."""
    left = np.zeros(len(labels), bool)
    left[labels[leaving > 0]] = left[_between(rates, labels)[0]] = True
    return ~left[labels]


def leads_on(rates: sparse.csr_array, labels: Ints, chosen: Bools) -> Bools:
    """The states from which a chosen state of another class can be reached."""
    goals = np.bincount(labels, chosen) > 0
    graph = _linked(_between(rates, labels), len(goals))
    found: Bools = (graph @ leading_to(graph, goals) > 0)[labels]
    return found


def _linked(pairs: Ints, size: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(pairs.shape[1]), tuple(pairs)), (size, size))


def _between(rates: sparse.csr_array, labels: Ints) -> Ints:
    """The jumps between classes: a row of the labels that they leave, and one of those entered."""
    pairs = np.empty((2, rates.nnz * bool(labels.any())), np.int64)
    return pairs[:, : _list_between(arrays(rates), labels, pairs)] if pairs.size else pairs


@borrowing
def _list_between(rows: Rows, labels: Ints, pairs: Ints) -> int:
    (starts, ends, _), count = rows, 0
    for i in range(len(labels)):
        for edge in range(starts[i], starts[i + 1]):
            if labels[ends[edge]] != labels[i]:
                pairs[0, count], pairs[1, count], count = labels[i], labels[ends[edge]], count + 1
    return count


def greatest(values: NDArray[Any], labels: Ints) -> NDArray[Any]:
    """For each state, the greatest value in its class."""
    if not labels.any():
        return np.broadcast_to(values.max(), len(values))
    tops = np.full(labels.max() + 1, values.min())
    np.maximum.at(tops, labels, values)
    return tops[labels]


def band_order(rates: sparse.csr_array) -> Ints:
    """An order of the states that keeps the jumps near the diagonal."""
    order: Ints = csgraph.reverse_cuthill_mckee(rates).astype(np.int64)
    return order


def row_sums(rates: sparse.csr_array) -> Floats:
    sums: Floats = rates @ np.ones(rates.shape[1])
    return sums


def arrays(matrix: sparse.sparray) -> Rows:
    rows = matrix.tocsr()
    starts, ends = (a.astype(np.int32, copy=False) for a in (rows.indptr, rows.indices))
    return starts.view(np.uint32), ends.view(np.uint32), rows.data
