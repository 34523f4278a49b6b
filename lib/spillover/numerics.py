"""Linear algebra and compiled loops, so that they work, and work quickly, on any machine.

Its sparse products and triangular solves take many columns at once. They are about three times as
fast as SciPy's and SuperLU's, which saves seconds on a panel with a network.
"""

from collections.abc import Callable
from functools import cache, partial, wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
from numba import njit
from scipy import linalg, sparse
from threadpoolctl import ThreadpoolController

from spillover.model.parameters import Array

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_controller = cache(ThreadpoolController)

# On this many columns or fewer, the compiled loop would not repay its compiling.
NARROW = 4
LANES = 8  # columns that a processor takes at a time


def one_blas_thread(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Limit BLAS while ``function`` runs, and then restore the caller's setting.

    NumPy and SciPy each bring a BLAS whose idle threads spin. A loop of small calls that goes back
    and forth between the two then runs ten to twenty times slower than on one thread.
    """

    @wraps(function)
    def limited(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with _controller().limit(limits=1, user_api="blas"):
            return function(*args, **kwargs)

    return limited


def compiled(function: Callable[..., Any] | None = None, **options: Any) -> Any:
    """Decorate like ``numba.njit``, with a cache on disk where a folder for it is writable.

    Where none is, as on a shared JupyterHub, each process compiles in memory.
    """
    if function is None:
        return partial(compiled, **options)
    try:
        return njit(cache=True, **options)(function)
    except RuntimeError:  # numba looks for the folder here, before it compiles anything.
        return njit(**options)(function)


def eigh(matrices: Any) -> tuple[Any, Any]:
    """Return `numpy.linalg.eigh` of a symmetric matrix, or of a stack of them.

    NumPy divides and conquers, which on rare finite matrices with clustered eigenvalues does not
    converge. The slower QR algorithm then takes over.
    """
    try:
        return np.linalg.eigh(matrices)
    except np.linalg.LinAlgError:
        by_qr = np.vectorize(lambda m: linalg.eigh(m, driver="ev"), signature="(n,n)->(n),(n,n)")
        return by_qr(matrices)


def aligned(count: int, width: int) -> Array:
    """Return empty columns that start on a cache line, where the loop is a third faster."""
    memory = np.empty(count * width + LANES)
    start = -memory.ctypes.data // memory.itemsize % LANES
    return memory[start : start + count * width].reshape(count, width)


def padded(columns: Array) -> Array:
    """Return a copy, with columns of zeros up to a width at which the compiled loop is fastest."""
    count, width = columns.shape
    wide = aligned(count, width if width <= NARROW else width + -width % LANES)
    wide[:, :width], wide[:, width:] = columns, 0
    return wide


def product(matrix: sparse.csr_array, columns: Array) -> Array:
    """Return ``matrix @ columns``, for a square matrix."""
    if columns.shape[1] <= NARROW:
        return matrix @ columns
    result = aligned(*columns.shape)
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
