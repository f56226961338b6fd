"""Send each warning to the request that caused it, and to the log if none did.

`warnings.catch_warnings` cannot do this, since it acts on all of a process's threads.
"""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

log = logging.getLogger("cmore")
_collected: ContextVar[list[str]] = ContextVar("collected")


def route_warnings() -> None:
    """Take over this process's warnings. One that is repeated is for another request each time."""
    warnings.simplefilter("always", RuntimeWarning)
    warnings.simplefilter("always", UserWarning)
    warnings.showwarning = lambda message, *_, **__: add(str(message))


def add(message: str) -> None:
    """Give a warning to whoever is collecting them."""
    messages = _collected.get(None)
    if messages is None:
        log.warning("warning: %s", message)
    elif message not in messages:
        messages.append(message)


@contextmanager
def collected() -> Iterator[list[str]]:
    """The warnings of this task, and of the threads that it runs in a copy of its context."""
    messages: list[str] = []
    previous = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(previous)
