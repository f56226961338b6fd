"""The study's SQLite file: its schema, transactions and blobs. docs/formats.md describes it."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import numpy as np

from cmore._checks import Array
from cmore._storage import sync_folder

APPLICATION_ID = int.from_bytes(b"cMOR")
VERSION = 1
_LOCK_SECONDS = 120

# Counts and maxima come from primary keys and `tally`, so no command but an export scans `trials`.
_SCHEMA = """
CREATE TABLE settings (json TEXT NOT NULL);
CREATE TABLE tally (
    used INTEGER NOT NULL, failed INTEGER NOT NULL, low REAL, high REAL, faintest REAL
);
CREATE TABLE saved (name TEXT PRIMARY KEY, npz BLOB NOT NULL);
CREATE TABLE trials (id INTEGER PRIMARY KEY, params BLOB NOT NULL, context BLOB NOT NULL);
CREATE TABLE results (
    position INTEGER PRIMARY KEY,
    trial INTEGER NOT NULL UNIQUE REFERENCES trials,
    reward REAL,
    digest INTEGER NOT NULL
);
INSERT INTO tally (used, failed) VALUES (0, 0);
"""
_DTYPES = {b"B": "u1", b"f": "<f4", b"d": "<f8"}


class ConflictError(ValueError):
    """The study rules the request out: an unknown trial, or a different reward for one."""


@contextmanager
def creating(path: Path, context_size: int, n_params: int) -> Iterator[sqlite3.Connection]:
    """A new, empty study, which appears at `path` once whole, unless something is there."""
    for taken in (path, path.with_name(path.name + "-journal")):
        if os.path.lexists(taken):
            raise FileExistsError(f"{taken} exists, and a new study never overwrites anything")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"there is no folder {path.parent} to hold {path.name}")
    draft = path.with_name(f".{path.name}.{os.urandom(4).hex()}.tmp")
    try:
        with _translated(path), closing(sqlite3.connect(draft)) as db:
            db.execute(f"PRAGMA page_size = {_page_size(context_size, n_params)}")
            db.execute(f"PRAGMA application_id = {APPLICATION_ID}")
            db.execute(f"PRAGMA user_version = {VERSION}")
            db.executescript(_SCHEMA)
            yield db
            db.commit()
        try:
            os.link(draft, path)
        except FileExistsError:
            raise
        except OSError:  # a file system with no hard links
            path.touch(exist_ok=False)
            draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
    sync_folder(path.parent)


@contextmanager
def transaction(path: Path, *, write: bool = False) -> Iterator[sqlite3.Connection]:
    """One transaction, on a connection of its own. What it writes is on disk when it ends."""
    if not path.is_file():
        raise FileNotFoundError(f"there is no study at {path}")
    uri = f"{path.resolve().as_uri()}?mode=rw"
    with (
        _translated(path),
        closing(sqlite3.connect(uri, _LOCK_SECONDS, isolation_level=None, uri=True)) as db,
    ):
        db.execute("PRAGMA synchronous = EXTRA")
        db.execute("PRAGMA fullfsync = ON")
        db.execute("BEGIN IMMEDIATE" if write else "BEGIN")
        if db.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
            raise ValueError(f"{path} is not a cmore study")
        if (version := db.execute("PRAGMA user_version").fetchone()[0]) > VERSION:
            raise ValueError(
                f"{path} has study format version {version}, newer than this cmore reads "
                f"({VERSION}): upgrade cmore"
            )
        yield db
        db.execute("COMMIT")


def pack(values: Array) -> bytes:
    """A type letter, then the values in the smallest of three types that holds them exactly."""
    with np.errstate(all="ignore"):
        forms = ((letter, values.astype(dtype)) for letter, dtype in _DTYPES.items())
        return next(letter + form.tobytes() for letter, form in forms if (form == values).all())


def unpack(blob: bytes) -> Array:
    """The flat float64 values of `pack`."""
    return np.frombuffer(blob, _DTYPES[blob[:1]], offset=1).astype(np.float64)


def _page_size(context_size: int, n_params: int) -> int:
    """Rows about half a page long waste the other half, so pages are far shorter or far longer."""
    if context_size >= 1000:
        return 1024
    return min(32768, max(4096, 1 << (32 * (context_size + n_params)).bit_length()))


@contextmanager
def _translated(path: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.OperationalError as error:
        raise OSError(f"could not use {path}, which is left as it was: {error}") from error
    except sqlite3.DatabaseError as error:
        foreign = getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_NOTADB
        what = "not a cmore study" if foreign else "truncated or damaged"
        raise ValueError(f"{path} is {what} ({error})") from error
