"""Run small linear algebra on one thread: faster, and the same bits on any number of cores."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import scipy.linalg  # noqa: F401  (the controller sees only libraries that are already loaded)
from threadpoolctl import LibController, OpenBLASController, ThreadpoolController


class _Limit:
    """A limit on BLAS `libraries`: its first user lowers their thread counts, its last restores."""

    def __init__(self, libraries: list[LibController]) -> None:
        self._libraries = libraries
        self._lock = threading.Lock()
        self._users = 0
        self._original: list[int] = []

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._original = [library.get_num_threads() for library in self._libraries]
                self._set([1] * len(self._libraries))
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._set(self._original)

    def _set(self, counts: list[int]) -> None:
        for library, count in zip(self._libraries, counts, strict=True):
            library.set_num_threads(count)
        # threadpoolctl ignores every thread but the one that set a count, until that one lets go.
        OpenBLASController.clear_controlling_thread()


_FIRST_USE = threading.Lock()  # `cache` alone could give two threads a shared limit each


@cache
def _limits() -> tuple[_Limit, list[LibController]]:
    """The limit on libraries with one count for the process, and those with a count per thread."""
    libraries = ThreadpoolController().select(user_api="blas").lib_controllers
    per_thread = [
        library
        for library in libraries
        if library.internal_api == "mkl"
        or (library.internal_api == "openblas" and library.threading_layer == "openmp")
    ]
    return _Limit([library for library in libraries if library not in per_thread]), per_thread


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS and LAPACK to one thread inside a `with` block, in any number of threads."""
    with _FIRST_USE:
        shared, per_thread = _limits()
    with shared, _Limit(per_thread):
        yield
