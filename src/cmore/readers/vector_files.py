"""One vector from a file of its own: `.npy`, or delimited text as instruments save it."""

import io
import os
from pathlib import Path

import numpy as np

from cmore._storage import PathLike
from cmore._util.checks import Array
from cmore.problem.variables import Sensor
from cmore.problem.vectors import read_vector
from cmore.readers.text import decoded

MAX_BYTES = 10_000_000  # which hold the longest vector as text, with its wavelengths
_NPY_SIGNATURE = b"\x93NUMPY"
_OTHER_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x89PNG", b"\xff\xd8\xff")


def read_vector_file(source: PathLike | bytes, vector: Sensor) -> Array:
    """The values in a file or in its bytes, with NaN for each gap."""
    name = "the file" if isinstance(source, bytes) else os.fspath(source)
    what = f"context {vector.name!r}, {name}"
    with io.BytesIO(source) if isinstance(source, bytes) else Path(source).open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise ValueError(f"{what}: expected one vector in at most {MAX_BYTES:,} bytes")
    if data.startswith(_NPY_SIGNATURE):
        return read_vector(what, _array(what, data), vector.size)
    if data.startswith(_OTHER_SIGNATURES):
        raise ValueError(f"{what}: expected .npy or text, got a binary file: save it as CSV")
    if not (text := decoded(data, what)).strip():
        raise ValueError(f"{what}: expected {vector.size} values, got an empty file")
    return read_vector(what, text, vector.size, vector.unit)


def _array(what: str, data: bytes) -> Array:
    try:
        return np.load(io.BytesIO(data), allow_pickle=False)
    except Exception as error:  # a damaged header raises several types, MemoryError among them
        raise ValueError(f"{what} is truncated, damaged or not made of numbers ({error})") from None
