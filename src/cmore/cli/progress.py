"""Progress on standard error: a bar on a terminal, and a line now and then in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from cmore.cli.errors import say

_LINE_SECONDS = 5.0  # between lines in a log: shows that it is alive, and does not flood it


@contextmanager
def shown(what: str) -> Iterator[Callable[[int, int], None]]:
    """A function to call with how many trials are done, and of how many."""
    if not sys.stderr.isatty():
        last = time.monotonic()

        def line(done: int, total: int) -> None:
            nonlocal last
            if done < total and time.monotonic() - last > _LINE_SECONDS:
                last = time.monotonic()
                say(f"{what}: {done:,} of {total:,} trials")

        yield line
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        row = bar.add_task(what, total=None)
        yield lambda done, total: bar.update(row, completed=done, total=total)
