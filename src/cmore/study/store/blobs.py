"""Arrays and files as SQLite blobs."""

import io
import sqlite3
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cmore import _storage
from cmore._util.checks import Array
from cmore._util.contexts import Features
from cmore.policy.base import Policy, policy_from_content
from cmore.problem.outcomes import OutcomeGoals

PART_BYTES = 2**24  # SQLite refuses a blob of 1e9 bytes, and copies a whole one to write it
_DTYPES = {b"B": "u1", b"H": "<u2", b"f": "<f4", b"d": "<f8"}
_SEVERAL = b"+"  # in place of a type letter, before packed arrays that each follow their length
_PARTS = "name = :name OR name GLOB :name || '.*'"


def pack(values: Array) -> bytes:
    """A type letter, then the values in the smallest of four types that holds them exactly."""
    with np.errstate(all="ignore"):
        forms = ((letter, values.astype(dtype, copy=False)) for letter, dtype in _DTYPES.items())
        return next(
            letter + form.tobytes()
            for letter, form in forms
            if ((form == values) | (np.isnan(form) & np.isnan(values))).all()
        )


def pack_parts(parts: Sequence[Array]) -> bytes:
    """`pack` for arrays that follow each other, of which each keeps its own smallest type."""
    blobs = [pack(part.ravel()) for part in parts]
    if len(blobs) == 1:
        return blobs[0]
    return _SEVERAL + b"".join(len(blob).to_bytes(8, "little") + blob for blob in blobs)


def unpack(blob: bytes) -> Array:
    """The flat values of `pack` or `pack_parts`, in their stored type. They may be read-only."""
    if blob[:1] == _SEVERAL:
        parts, at = list[Array](), 1
        while at < len(blob):
            end = at + 8 + int.from_bytes(blob[at : at + 8], "little")
            parts, at = [*parts, unpack(blob[at + 8 : end])], end
        return np.concatenate(parts)
    return np.frombuffer(blob, _DTYPES[blob[:1]], offset=1)


def read(db: sqlite3.Connection, name: str) -> bytes:
    """The file saved under `name`, which is empty if there is none."""
    query = f"SELECT rowid FROM saved WHERE {_PARTS} ORDER BY name"
    joined = io.BytesIO()
    for (row,) in db.execute(query, {"name": name}).fetchall():
        with db.blobopen("saved", "npz", row, readonly=True) as blob:
            while part := blob.read(PART_BYTES):
                joined.write(part)
    return joined.getvalue()


def write(db: sqlite3.Connection, files: dict[str, bytes]) -> None:
    """Save each of `files` under its name, in parts, in place of what was there.

    SQLite copies to its journal each page in use that it overwrites, and the write lock is held
    meanwhile. So the new files go first, under names in capitals, to the pages that the previous
    write freed. A new name of the same length then changes one page of each.
    """
    db.execute("PRAGMA secure_delete = OFF")  # some builds would overwrite each page that is freed
    for name, data in files.items():
        for i, at in enumerate(range(0, len(data), PART_BYTES)):
            part = f"{name}.{i:06}" if i else name
            row = (part.upper(), memoryview(data)[at : at + PART_BYTES])
            db.execute("INSERT INTO saved VALUES (?, ?)", row)
    for name in files:
        db.execute(f"DELETE FROM saved WHERE {_PARTS}", {"name": name})
    for (part,) in db.execute("SELECT name FROM saved WHERE name != lower(name)").fetchall():
        db.execute("UPDATE saved SET name = lower(name) WHERE name = ?", (part,))


def has(db: sqlite3.Connection, name: str) -> bool:
    """Whether a file is saved under `name`."""
    return bool(db.execute("SELECT 1 FROM saved WHERE name = ?", (name,)).fetchone())


def policy(data: bytes, features: Features | None, path: Path) -> Policy:
    """The policy in a saved file."""
    return policy_from_content(_storage.loads("policy", data, str(path)), features, str(path))


def bounds(data: bytes) -> Array:
    """The bounds of the policy in a saved file, which need none of the caller's `features`."""
    return _storage.loads("policy", data, "the study")["bounds"]


def goals(data: bytes) -> OutcomeGoals | None:
    """Its targets and limits, likewise."""
    return _storage.loads("policy", data, "the study").get("goals")
