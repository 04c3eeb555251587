"""What the pattern of a matrix of rates says: who reaches whom, and the classes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from mesolve._support.arrays import Bools, Floats, Ints

Indices = NDArray[np.uint32]  # unsigned, which spares kernels the test for negative indices


def reachable(graph: sparse.sparray, sources: Ints) -> Bools:
    """Where the sources lead, themselves included."""
    rows, size = graph.tocsr(), graph.shape[0]
    ends, starts = np.append(rows.indices, sources), np.append(rows.indptr, rows.nnz + len(sources))
    rooted = sparse.csr_array((np.ones(len(ends)), ends, starts), shape=(size + 1, size + 1))
    reached = np.zeros(size + 1, bool)
    reached[csgraph.breadth_first_order(rooted, size, return_predecessors=False)] = True
    return reached[:size]


def classes(rates: sparse.csr_array) -> Ints:
    """Labels of the communicating classes; jumps between classes lead to lower labels."""
    labels: Ints = csgraph.connected_components(rates, connection="strong")[1].astype(np.int64)
    return labels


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


def leads_on(rates: sparse.csr_array, labels: Ints, chosen: Bools) -> Bools:
    """The states from which a chosen state of another class can be reached."""
    onward = split(rates, labels)[1] @ reachable(rates.T, np.flatnonzero(chosen)).astype(float)
    found: Bools = (np.bincount(labels, onward) > 0)[labels]
    return found


def greatest(values: NDArray[Any], labels: Ints) -> NDArray[Any]:
    """For each state, the greatest value in its class."""
    tops = np.full(labels.max() + 1, values.min())
    np.maximum.at(tops, labels, values)
    return tops[labels]


def band_order(links: sparse.csr_array) -> tuple[Ints, int]:
    """An order that keeps a symmetric pattern near the diagonal, and how near."""
    order: Ints = csgraph.reverse_cuthill_mckee(links, symmetric_mode=True).astype(np.int64)
    place = np.empty(len(order), np.int32)
    place[order] = np.arange(len(order))
    return order, int(
        np.max(np.repeat(place, np.diff(links.indptr)) - place[links.indices], initial=0)
    )


def arrays(matrix: sparse.sparray) -> tuple[Ints, Indices, Floats]:
    rows = matrix.tocsr()
    return rows.indptr.astype(np.int64), rows.indices.astype(np.uint32), rows.data
