"""Versioned, pickle-free `.npz` files, written atomically. docs/formats.md has the layout."""

from __future__ import annotations

import dataclasses
import io
import json
import os
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, TypeAlias, TypeVar

import numpy as np

from cmore._checks import Array

PathLike: TypeAlias = str | os.PathLike[str]
T = TypeVar("T", bound=type)

VERSIONS = {"policy": 1, "checkpoint": 1}
_HEADER = "header"
_CLASSES: dict[str, type] = {}


def stored(cls: T) -> T:
    """Let files hold this dataclass. Its name and its fields become part of the file format."""
    _CLASSES[cls.__name__] = cls
    return cls


def is_stored(value: object) -> bool:
    """Whether `value` is an instance of a class marked with `stored`."""
    return _CLASSES.get(type(value).__name__) is type(value)


@contextmanager
def atomic_write(path: PathLike) -> Iterator[IO[bytes]]:
    """A binary file that replaces `path` once it is whole and on disk, and not otherwise."""
    target = Path(path).resolve()
    temporary = target.with_name(f".{target.name}.{os.urandom(4).hex()}.tmp")
    try:
        with temporary.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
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
            os.fsync(folder)
        finally:
            os.close(folder)


def dumps(kind: str, content: dict[str, Any]) -> bytes:
    """Encode a tree of dicts, sequences, scalars, arrays and `stored` dataclasses."""
    arrays: dict[str, Any] = {}
    tree = {key: _encode(value, key, arrays) for key, value in content.items()}
    header = {"format": f"cmore-{kind}", "version": VERSIONS[kind], "content": tree}
    arrays[_HEADER] = np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def loads(kind: str, data: bytes, source: str) -> dict[str, Any]:
    """Decode what `dumps` wrote; sequences come back as tuples. Errors name `source`."""
    if not data.startswith(b"PK"):
        raise ValueError(f"{source} is {'not' if data else 'empty, not'} a cmore {kind}")
    with reading(kind, source), zipfile.ZipFile(io.BytesIO(data)) as archive:
        arrays = {
            name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name)), allow_pickle=False)
            for name in archive.namelist()
            if f"{_HEADER}.npy" in archive.namelist()
        }
        header = json.loads(arrays[_HEADER].tobytes()) if arrays else {}
        found, version = str(header.get("format")), int(header.get("version", 0))
    if found != f"cmore-{kind}":
        other = f" (it is a {found.replace('-', ' ')})" if found.startswith("cmore-") else ""
        raise ValueError(f"{source} is not a cmore {kind}{other}")
    if version > VERSIONS[kind]:
        raise ValueError(
            f"{source} has {kind} format version {version}, newer than this cmore reads "
            f"({VERSIONS[kind]}): upgrade cmore"
        )
    with reading(kind, source):
        return {key: _decode(value, arrays) for key, value in header["content"].items()}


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
    if is_stored(value):
        fields = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
        return {"$class": type(value).__name__, **_encode(fields, name, arrays)}
    if isinstance(value, dict):
        return {key: _encode(item, f"{name}.{key}", arrays) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_encode(item, f"{name}.{i}", arrays) for i, item in enumerate(value)]
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, int | float | str):
        return value
    raise TypeError(f"{name}: cannot store a {type(value).__name__}")


def _decode(value: Any, arrays: dict[str, Array]) -> Any:
    if isinstance(value, list):
        return tuple(_decode(item, arrays) for item in value)
    if not isinstance(value, dict):
        return value
    if "$array" in value:
        return arrays[value["$array"]]
    fields = {key: _decode(item, arrays) for key, item in value.items() if key != "$class"}
    return _CLASSES[value["$class"]](**fields) if "$class" in value else fields
