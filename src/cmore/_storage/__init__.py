"""Files: durable writes, the archive format, its records and its migrations."""

from cmore._storage.archive import dumps, loads, reading
from cmore._storage.files import PathLike, atomic_write, sync_folder, write_file
from cmore._storage.migrations import VERSIONS
from cmore._storage.records import is_stored, stored

__all__ = [
    "VERSIONS",
    "PathLike",
    "atomic_write",
    "dumps",
    "is_stored",
    "loads",
    "reading",
    "stored",
    "sync_folder",
    "write_file",
]
