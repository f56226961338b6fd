"""Files: durable writes, the archive format, its records and its migrations, and pickles."""

from typing import TYPE_CHECKING

from cmore._storage.files import PathLike, atomic_write, sync_folder, write_file
from cmore._storage.migrations import VERSIONS
from cmore._storage.records import is_stored, stored
from cmore._util.lazy import lazy_names

if TYPE_CHECKING:
    from cmore._storage.archive import dumps, loads, reading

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

# `import cmore` imports this package for its former paths, and does not need NumPy.
__getattr__ = lazy_names(
    __name__, {name: f"_storage.archive.{name}" for name in ("dumps", "loads", "reading")}
)
