"""Run small linear algebra on one thread: faster, and the same bits on any number of cores."""

from contextlib import AbstractContextManager
from functools import cache

import scipy.linalg  # noqa: F401  (the controller sees only libraries that are already loaded)
from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def one_thread() -> AbstractContextManager[object]:
    """Limit BLAS and LAPACK to one thread inside a `with` block."""
    return _controller().limit(limits=1, user_api="blas")
