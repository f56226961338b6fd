"""Writes that neither a crash nor a power cut can leave half done."""

from __future__ import annotations

import io
import os
import stat
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, TypeAlias

PathLike: TypeAlias = str | os.PathLike[str]


@contextmanager
def atomic_write(path: PathLike) -> Iterator[IO[bytes]]:
    """A binary file that replaces `path` once it is whole and on disk, and not otherwise.

    A file that is replaced keeps its mode. A FIFO or a device is written into, not replaced.
    """
    try:
        mode = Path(path).stat().st_mode
    except FileNotFoundError:
        mode = None
    if mode is not None and not stat.S_ISREG(mode):
        buffer = io.BytesIO()  # which a writer can seek in, and which a failure keeps from a reader
        yield buffer
        Path(path).write_bytes(buffer.getbuffer())
        return
    target = Path(path).resolve()
    temporary = target.with_name(f".{target.name[:50]}.{os.urandom(4).hex()}.tmp")
    try:
        with temporary.open("xb") as file:
            if mode is not None:
                with suppress(OSError):  # FAT and some network file systems have no modes
                    temporary.chmod(stat.S_IMODE(mode))
            yield file
            file.flush()
            _sync(file.fileno())
        temporary.replace(target)
    except OSError as error:
        if error.filename not in (None, str(temporary)):
            raise
        raise OSError(error.errno, error.strerror or str(error), os.fspath(path)) from None
    finally:
        temporary.unlink(missing_ok=True)
    sync_folder(target.parent)


def write_file(path: PathLike, data: bytes) -> Path:
    """Write `data` atomically, and return the path."""
    with atomic_write(path) as file:
        file.write(data)
    return Path(path)


def sync_folder(path: Path) -> None:
    """Put a folder's entries on disk: a new name survives a power cut only after this."""
    if os.name == "posix":
        folder = os.open(path, os.O_RDONLY)
        try:
            _sync(folder)
        finally:
            os.close(folder)


def _sync(descriptor: int) -> None:
    if sys.platform == "darwin":  # where fsync leaves the data in the drive's cache
        import fcntl

        with suppress(OSError):  # not every file system has the stronger call
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)
            return
    os.fsync(descriptor)
