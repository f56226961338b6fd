"""Ignore warnings in one thread.

`warnings.catch_warnings` saves and restores the filters of the whole process. Two threads that
overlap in it restore each other's, and can leave every warning ignored for good.
"""

import re
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any


class _ThreadPattern(threading.local):
    """Stands for a filter's regular expression. It matches nothing until a thread sets `match`."""

    pattern = "(?!)"
    match = re.compile(pattern).match


@contextmanager
def ignore_warnings(message: str = "") -> Iterator[None]:
    """Ignore this thread's warnings that start with the regular expression `message`, or all."""
    if getattr(sys.flags, "context_aware_warnings", False):  # Python 3.14's filters per context
        with warnings.catch_warnings():  # noqa: TID251
            warnings.filterwarnings("ignore", message)
            yield
        return
    pattern: Any = _ThreadPattern()
    pattern.match = re.compile(message).match
    entry = ("ignore", pattern, Warning, None, 0)
    filters: Any = warnings.filters  # a list, which typeshed declares read-only
    filters.insert(0, entry)
    try:
        yield
    finally:
        del pattern.match  # in case another thread has copied the filters meanwhile
        with suppress(ValueError):  # or has reset them
            filters.remove(entry)
