"""Run small linear algebra on one thread: faster, and the same bits on any number of cores."""

import threading
from contextlib import AbstractContextManager, ExitStack
from functools import cache

import scipy.linalg  # noqa: F401  (the controller sees only libraries that are already loaded)
from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


class _SharedLimit:
    """BLAS has one setting per process: the first thread in lowers it, the last out restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._restore = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._restore.enter_context(_controller().limit(limits=1, user_api="blas"))
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._restore.close()


_LIMIT = _SharedLimit()


def one_thread() -> AbstractContextManager[None]:
    """Limit BLAS and LAPACK to one thread inside a `with` block, in any number of threads."""
    return _LIMIT
