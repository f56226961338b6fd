"""Waiting for a study that is in use, and the claim that spares processes each other's updates."""

import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

# SQLite waits for a lock this long at a time. Left to itself it would ignore Ctrl-C, and sleep for
# up to 100 ms between tries, which is many times what another worker's transaction takes.
SLICE_SECONDS = 0.003
QUIET_SECONDS = 1.0  # workers that take turns wait less than this, which is not worth a message
LOCK_SECONDS = 120.0  # after which a lock counts as a fault; the largest import takes less
_POLL_SECONDS = 0.01  # between tries for the claim, which is held for a whole update


def patiently(attempt: Callable[[], object], path: Path) -> None:
    """Repeat `attempt` while the file is locked, and say so once if that takes long."""
    began, said = time.monotonic(), False
    while True:
        try:
            attempt()
            return
        except sqlite3.OperationalError as error:
            waited = time.monotonic() - began
            if not _is_busy(error) or waited > LOCK_SECONDS:
                raise
        if waited > QUIET_SECONDS and not said:
            import logging  # rarely needed, and slow to load

            said = True
            logging.getLogger("cmore").warning(
                f"waiting for {path}, which another program has locked, such as an import or a "
                f"database viewer (for up to {LOCK_SECONDS:.0f} s; Ctrl-C stops)"
            )


@contextmanager
def claim(path: Path, seconds: float = 0.0) -> Iterator[bool]:
    """Whether the caller has become, within `seconds`, the one that updates the study at `path`.

    The claim is SQLite's lock on an empty file beside the study. That works between threads and
    on every system, and ends with its process however that dies. It only saves work: two that
    both hold it compute the same update, and the second discards its own.
    """
    study = path.resolve()
    marker, deadline = study.with_name(f".{study.name}.updating"), time.monotonic() + seconds
    while True:
        try:
            held = _locked(marker)
            break
        except sqlite3.Error as error:
            if _is_busy(error) and time.monotonic() < deadline:
                time.sleep(_POLL_SECONDS)
                continue
            unusable = not _is_busy(error)  # as when it is another user's: go on without it
        yield unusable
        return
    try:
        with closing(held):
            yield True
    finally:
        with suppress(OSError):
            marker.unlink()


def _locked(marker: Path) -> sqlite3.Connection:
    db = sqlite3.connect(marker, timeout=0, isolation_level=None)
    try:
        db.execute("PRAGMA journal_mode = MEMORY")
        db.execute("BEGIN IMMEDIATE")
    except BaseException:
        db.close()
        raise
    return db


def _is_busy(error: sqlite3.Error) -> bool:
    return error.sqlite_errorcode & 0xFF == sqlite3.SQLITE_BUSY
