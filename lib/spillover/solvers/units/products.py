"""Sparse products and triangular solves on many columns at once.

With SciPy's and SuperLU's in their place, a fit of a panel with a network takes far longer.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from spillover.model.parameters import Array
from spillover.numerics import compiled

# On this many columns or fewer, the compiled loop would not repay its compiling.
FEW_COLUMNS = 4
VECTOR_WIDTH = 8  # columns that a processor takes at a time


def padded(columns: Array) -> Array:
    """Return a copy, with columns of zeros up to a width at which the compiled loop is fastest."""
    count, width = columns.shape
    wide = np.empty((count, width if width <= FEW_COLUMNS else width + -width % VECTOR_WIDTH))
    wide[:, :width], wide[:, width:] = columns, 0
    return wide


def product(matrix: sparse.csr_array, columns: Array) -> Array:
    """Return ``matrix @ columns``, for a square matrix."""
    if columns.shape[1] <= FEW_COLUMNS:
        return matrix @ columns
    result = np.empty(columns.shape)
    _sweep(*_pattern(matrix), matrix.data, np.ascontiguousarray(columns), result, False)
    return result


def substitution(matrix: sparse.csr_array, upper: bool) -> Callable[[Array], None]:
    """Return the function that overwrites right-hand sides with a triangular system's solutions.

    The diagonal must be stored in full.
    """
    lengths = np.diff(matrix.indptr)
    on_diagonal = matrix.indices == np.repeat(np.arange(len(lengths)), lengths)
    values = np.where(on_diagonal, 1, -matrix.data) / np.repeat(matrix.data[on_diagonal], lengths)
    pattern = _pattern(matrix)
    # A product made in place is a substitution: each row sees the rows that are done.
    return lambda columns: _sweep(*pattern, values, columns, columns, upper)


def compact(matrix: sparse.sparray) -> sparse.csr_array:
    """Return a matrix with the short indices that `product` takes without a copy."""
    rows = sparse.csr_array(matrix)
    rows.indices, rows.indptr = sparse.safely_cast_index_arrays(rows)
    return rows


def _pattern(matrix: sparse.csr_array) -> tuple[Any, Any]:
    # Unsigned indices spare numba its check for negative ones.
    starts, places = (np.asarray(x, np.int32) for x in (matrix.indptr, matrix.indices))
    return starts.view(np.uint32), places.view(np.uint32)


@compiled(fastmath=True)
def _sweep(starts: Any, places: Any, values: Array, x: Array, out: Array, backward: bool) -> None:
    """Multiply ``x`` by a matrix in compressed rows, writing ``out`` row by row."""
    count, width = x.shape
    total = np.empty(width)
    for step in range(count):
        i = count - 1 - step if backward else step
        for c in range(width):
            total[c] = 0
        k, end = np.int64(starts[i]), np.int64(starts[i + 1])
        while k + 4 <= end:  # Four entries a pass halve the time.
            p, q, r, s = places[k], places[k + 1], places[k + 2], places[k + 3]
            t, u, v, w = values[k], values[k + 1], values[k + 2], values[k + 3]
            for c in range(width):
                total[c] += t * x[p, c] + u * x[q, c] + v * x[r, c] + w * x[s, c]
            k += 4
        for rest in range(k, end):
            p, t = places[rest], values[rest]
            for c in range(width):
                total[c] += t * x[p, c]
        for c in range(width):
            out[i, c] = total[c]
