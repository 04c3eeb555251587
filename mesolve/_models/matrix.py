"""The checks of a matrix of rates."""

from typing import Any

import numpy as np
from scipy import sparse

from mesolve._support.errors import ModelError


def off_diagonal(rates: Any) -> sparse.csr_array:
    try:
        given = rates if sparse.issparse(rates) else np.asarray(rates)
        if given.dtype.kind not in "biuf":
            raise TypeError
    except (TypeError, ValueError):
        raise ModelError(f"rates must be a matrix of real numbers, not {rates!r:.80}") from None
    if given.ndim != 2 or not given.shape[0] == given.shape[1] > 0:
        raise ModelError(f"rates must be a square matrix, not of shape {given.shape}")
    entries = sparse.coo_array(given, dtype=np.float64, copy=True)
    entries.sum_duplicates()
    rows, columns, values = entries.row, entries.col, entries.data
    moves = (rows != columns) & (values != 0)
    for i in np.flatnonzero(~np.isfinite(values) | (moves & (values < 0)))[:1]:
        raise ModelError(
            f"rates[{rows[i]}, {columns[i]}] must be finite, 0 or more, not {values[i]}"
        )
    matrix = sparse.csr_array((values[moves], (rows[moves], columns[moves])), shape=given.shape)

    diagonal, outflow = entries.diagonal(), matrix.sum(axis=1)
    rounding = max(1e-12, 16 * np.finfo(given.dtype).eps if given.dtype.kind == "f" else 0)
    wrong = ~np.isclose(-diagonal, outflow, rtol=rounding, atol=0)
    if diagonal.any() and wrong.any():
        i = np.argmax(wrong)
        transposed = np.allclose(-diagonal, matrix.sum(axis=0), rtol=rounding, atol=0)
        raise ModelError(
            f"the diagonal of rates must be zero or minus the row sum, but rates[{i}, {i}] is "
            f"{diagonal[i]} and its row leaves at {outflow[i]}"
            + ("; the columns sum to zero, so it looks transposed: pass rates.T" * transposed)
        )
    return matrix
