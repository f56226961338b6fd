"""Versioned, pickle-free `.npz` archives. docs/formats.md has the layout."""

from __future__ import annotations

import io
import json
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from cmore._storage.migrations import VERSIONS, upgrade
from cmore._storage.records import from_fields, to_fields
from cmore._util.checks import Array
from cmore._util.version import __version__, upgrade_advice

_HEADER = "header"


def dumps(kind: str, content: dict[str, Any]) -> bytes:
    """Encode a tree of dicts, sequences, scalars, arrays and records."""
    arrays: dict[str, Any] = {}
    tree = {key: _encode(value, key, arrays) for key, value in content.items()}
    header = {
        "format": f"cmore-{kind}",
        "version": VERSIONS[kind],
        "written_by": __version__,
        "content": tree,
    }
    arrays[_HEADER] = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def loads(kind: str, data: bytes, source: str) -> dict[str, Any]:
    """Decode what `dumps` wrote, in any version. Sequences come back as tuples."""
    if not data.startswith(b"PK"):
        raise ValueError(f"{source} is {'not' if data else 'empty, not'} a cmore {kind}")
    with reading(kind, source), zipfile.ZipFile(io.BytesIO(data)) as archive:
        arrays = {
            name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name)), allow_pickle=False)
            for name in archive.namelist()
            if f"{_HEADER}.npy" in archive.namelist()
        }
        header = json.loads(
            arrays[_HEADER].tobytes() if arrays else "{}",
            object_hook=lambda node: arrays[node["$array"]] if "$array" in node else node,
        )
        found, version = str(header.get("format")), int(header.get("version", 0))
    if found != f"cmore-{kind}":
        other = f" (it is a {found.replace('-', ' ')})" if found.startswith("cmore-") else ""
        raise ValueError(f"{source} is not a cmore {kind}{other}")
    if version > VERSIONS[kind]:
        raise ValueError(
            f"{source} has {kind} format version {version}, newer than this cmore reads "
            f"({VERSIONS[kind]}): {upgrade_advice(header.get('written_by'))}"
        )
    return decode(kind, version, header.get("content"), source)


def decode(kind: str, version: int, content: Any, source: str) -> dict[str, Any]:
    """Migrate `content` in place from `version`, and build the records that it holds as dicts."""
    with reading(kind, source):
        upgrade(kind, version, content)
        return _decode({**content})


@contextmanager
def reading(kind: str, source: str) -> Iterator[None]:
    """Report any failure to make sense of stored bytes as damage to `source`."""
    try:
        yield
    except Exception as error:  # zipfile, NumPy and json raise a dozen types between them
        raise ValueError(
            f"{source} is truncated or damaged, not a whole cmore {kind} ({error})"
        ) from error


def _encode(value: Any, name: str, arrays: dict[str, Array]) -> Any:
    if isinstance(value, np.ndarray):
        if value.dtype.hasobject:
            raise TypeError(f"{name}: cannot store an array of Python objects")
        arrays[name] = value
        return {"$array": name}
    if isinstance(value, dict):
        return {key: _encode(item, f"{name}.{key}", arrays) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_encode(item, f"{name}.{i}", arrays) for i, item in enumerate(value)]
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, int | float | str):
        return value
    record, fields = to_fields(value)
    return {"$class": record, **_encode(fields, name, arrays)}


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(_decode(item) for item in value)
    if not isinstance(value, dict):
        return value
    fields = {key: _decode(item) for key, item in value.items() if key != "$class"}
    return from_fields(value["$class"], fields) if "$class" in value else fields
