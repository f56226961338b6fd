"""The study's SQLite file: its schema and its transactions. docs/formats.md describes it."""

import os
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path, PurePath

from cmore._storage import VERSIONS, sync_folder
from cmore._storage.migrations import upgrade
from cmore._util.version import __version__, upgrade_advice
from cmore.study.store.locks import SLICE_SECONDS, patiently

APPLICATION_ID = int.from_bytes(b"cMOR")
VERSION = VERSIONS["study"]
_LONG_CONTEXT = 1000  # values, from which a row spans several of the smallest pages
_ROWS_PER_PAGE = 4  # at least, for shorter rows, so that at most a fifth of a page is wasted
_thread = threading.local()

# Counts and maxima come from primary keys and `state`, so `ask` and `tell` scan no table.
_SCHEMA = """
CREATE TABLE settings (
    seed INTEGER NOT NULL, problem TEXT NOT NULL, variables TEXT,
    imputation TEXT, start_imputation TEXT
);
CREATE TABLE state (
    revision INTEGER NOT NULL, policy_version INTEGER NOT NULL, used INTEGER NOT NULL,
    due INTEGER NOT NULL, updates INTEGER NOT NULL, failed INTEGER NOT NULL,
    dropped INTEGER NOT NULL, n_outcomes INTEGER NOT NULL, last_unsafe INTEGER NOT NULL,
    retry_at INTEGER NOT NULL, failure TEXT, low REAL, high REAL, least_peak REAL,
    previewed INTEGER, written_by TEXT
);
CREATE TABLE saved (name TEXT PRIMARY KEY, npz BLOB NOT NULL);
CREATE TABLE trials (id INTEGER PRIMARY KEY, params BLOB NOT NULL, context BLOB NOT NULL);
CREATE TABLE readings (trial INTEGER PRIMARY KEY REFERENCES trials, sensors BLOB NOT NULL);
CREATE TABLE provenance (
    trial INTEGER PRIMARY KEY REFERENCES trials, asked_at TEXT, request_id TEXT, source TEXT,
    forecast TEXT
);
CREATE UNIQUE INDEX requests ON provenance (request_id) WHERE request_id IS NOT NULL;
CREATE TABLE pending (trial INTEGER PRIMARY KEY REFERENCES trials);
CREATE TABLE results (
    position INTEGER PRIMARY KEY, trial INTEGER NOT NULL UNIQUE REFERENCES trials,
    reward REAL, failed INTEGER NOT NULL, dropped INTEGER NOT NULL, ran BLOB, outcomes BLOB,
    corrections TEXT, told_at TEXT
);
CREATE TABLE amendments (
    trial INTEGER NOT NULL REFERENCES trials, time TEXT NOT NULL,
    old_status TEXT NOT NULL, old_reward REAL, status TEXT NOT NULL, reward REAL, changes TEXT
);
CREATE TABLE annotations (
    trial INTEGER PRIMARY KEY REFERENCES trials, note TEXT, corrections TEXT, shape TEXT, array BLOB
);
CREATE TABLE history (number INTEGER PRIMARY KEY, json TEXT NOT NULL);
INSERT INTO state VALUES (0, 0, 0, 0, 0, 0, 0, 0, 0, 0, NULL, NULL, NULL, NULL, NULL, NULL);
"""


class ConflictError(ValueError):
    """The study rules the request out: an unknown trial, or a different result for one."""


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
            _be_durable(db)
            db.execute(f"PRAGMA page_size = {_page_size(context_size, n_params)}")
            db.execute(f"PRAGMA application_id = {APPLICATION_ID}")
            db.execute(f"PRAGMA user_version = {VERSION}")
            db.executescript(f"BEGIN; {_SCHEMA}")
            _sign(db)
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
    """One transaction, on a connection of its own. What it writes is on disk when it ends.

    A study of an older version is migrated together with the first write to it.
    """
    if not path.is_file():
        raise FileNotFoundError(f"there is no study at {path}")
    with _translated(path), ExitStack() as cleanup:
        status, idle = path.stat(), getattr(_thread, "idle", None)
        file = (status.st_dev, status.st_ino)  # as another may have been moved to its path
        db = idle.pop(file) if idle and file in idle else _connect(path)
        cleanup.callback(db.close)
        patiently(lambda: _begin(db, write), path)
        if db.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
            raise ValueError(f"{path} is not a cmore study")
        changes = db.total_changes
        if (version := db.execute("PRAGMA user_version").fetchone()[0]) != VERSION:
            _bring_up_to_date(db, version, write, path)
        yield db
        if write and db.total_changes != changes:
            _sign(db)
        db.execute("COMMIT")
        if idle is not None and version == VERSION and idle.setdefault(file, db) is db:
            cleanup.pop_all()


def keep_connections() -> None:
    """Let this thread reuse its connections, which halves the time of a short transaction.

    They hold no lock between transactions. The thread must not fork.
    """
    _thread.idle = _IdleConnections()


class _IdleConnections(dict[tuple[int, int], sqlite3.Connection]):
    def __del__(self) -> None:
        for db in self.values():
            db.close()


def uri(path: PurePath) -> str:
    """SQLite takes no host in a URI, so a Windows share's goes into the path."""
    address = path.as_uri()
    if not address.startswith("file:///"):
        address = "file://" + address.removeprefix("file:")
    return f"{address}?mode=rw"


def _connect(path: Path) -> sqlite3.Connection:
    return sqlite3.connect(
        uri(path.resolve()),
        timeout=SLICE_SECONDS,
        isolation_level=None,
        check_same_thread=False,  # one that is kept may be closed by whoever cleans up its thread
        uri=True,
    )


def _begin(db: sqlite3.Connection, write: bool) -> None:
    """Take every lock that the transaction will need, so that nothing later has to wait."""
    db.rollback()
    _be_durable(db)
    db.execute("PRAGMA temp_store = MEMORY")
    db.execute("BEGIN EXCLUSIVE" if write else "BEGIN")
    db.execute("PRAGMA schema_version")


def _sign(db: sqlite3.Connection) -> None:
    """Record the release that has last changed the study, which a bug report needs."""
    db.execute("UPDATE state SET written_by = ? WHERE written_by IS NOT ?", [__version__] * 2)


def _be_durable(db: sqlite3.Connection) -> None:
    db.execute("PRAGMA synchronous = EXTRA")
    db.execute("PRAGMA fullfsync = ON")


def _bring_up_to_date(db: sqlite3.Connection, version: int, write: bool, path: Path) -> None:
    from cmore._storage.migrations.study import VIEWS

    if version > VERSION:
        raise ValueError(
            f"{path} has study format version {version}, newer than this cmore reads "
            f"({VERSION}): {upgrade_advice(_written_by(db))}"
        )
    if version not in VIEWS:
        raise ValueError(f"{path} is damaged: there is no study format version {version}")
    if write:
        upgrade("study", version, db)
        db.execute(f"PRAGMA user_version = {VERSION}")
    else:
        VIEWS[version](db)


def _written_by(db: sqlite3.Connection) -> str | None:
    try:
        return db.execute("SELECT written_by FROM state").fetchone()[0]
    except sqlite3.OperationalError:  # the newer format keeps it elsewhere
        return None


def _page_size(context_size: int, n_params: int) -> int:
    """Rows about half a page long waste the other half, so pages are far shorter or far longer."""
    if context_size >= _LONG_CONTEXT:
        return 1024
    row_bytes = 8 * (context_size + n_params)
    return min(32768, max(4096, 1 << (_ROWS_PER_PAGE * row_bytes).bit_length()))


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
