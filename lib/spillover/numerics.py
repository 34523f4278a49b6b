"""Threads, compiled loops and eigenvalues, made to work on any machine."""

from collections.abc import Callable
from functools import cache, partial, wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
from numba import njit
from scipy import linalg
from threadpoolctl import ThreadpoolController

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_controller = cache(ThreadpoolController)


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
