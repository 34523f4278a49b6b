"""Keeping the linear algebra on one thread.

NumPy and SciPy each bring a BLAS whose idle threads spin. A loop of small calls that goes back
and forth between the two then runs ten to twenty times slower than on one thread.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the controller looks)
from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS within a block or a decorated function, and then restore the caller's setting."""
    with _controller().limit(limits=1, user_api="blas"):
        yield
