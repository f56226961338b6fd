"""A vector in the context, such as a spectrum: its values as they are given, and its gaps filled.

Exported policies hold a copy of this file, so it imports only what they have.
"""

import base64
from functools import lru_cache
from typing import Any

import numpy as np

from cmore.problem.readings import LARGEST, is_missing, reading
from cmore.problem.vector_text import vector_from_text

# Deviations are smooth if their squared steps sum to less than this share of their squares.
# Independent values give 2, and this is a correlation of 0.8 between neighbours.
_MAX_ROUGHNESS = 0.4
_MIN_SMOOTH_VALUES = 10  # among fewer, independent values often look smooth by chance


def read_vector(what: str, given: Any, size: int, unit: str | None = None) -> Any:
    """A list, an array or text as `size` floats, with NaN for each gap."""
    if isinstance(given, str) and not is_missing(given):
        given = vector_from_text(what, given, size, unit)
    if hasattr(given, "filled") and given.dtype.kind in "biuf":
        given = given.astype(float).filled(np.nan)
    try:
        array = np.asarray(given)
    except (TypeError, ValueError):  # as for lists of unequal lengths
        raise ValueError(f"{what}: expected a flat list of {size} numbers") from None
    if array.ndim == 0 and is_missing(given):
        return np.full(size, np.nan)
    if array.size != size or max(array.shape, default=1) != size:
        got = f"an array of shape {array.shape}" if array.ndim > 1 else array.size
        raise ValueError(
            f"{what}: expected {size} values, got {got if array.ndim else repr(given)[:60]}"
        )
    values = array.ravel()
    if values.dtype.kind not in "biuf":
        cells = enumerate(values.tolist())
        return np.array([reading(f"{what}, index {i}", cell, unit) for i, cell in cells])
    values = values.astype(float)
    for i in np.flatnonzero(np.abs(values) > LARGEST)[:1]:
        raise ValueError(
            f"{what}, index {i}: expected a finite number, or nan for a gap, got {values[i]}"
        )
    return values


def filled(vector: Any, typical: Any) -> Any:
    """A vector with the `typical` values in its gaps, where those are not NaN too.

    If it departs from them smoothly, as a spectrum does, that departure is interpolated and added.
    """
    gaps, deviations = np.isnan(vector), vector - typical
    if not gaps.any():
        return vector
    known = np.flatnonzero(~np.isnan(deviations))
    if is_smooth(deviations[known]):
        typical = typical + np.interp(np.arange(len(vector)), known, deviations[known])
    return np.where(gaps, typical, vector)


def is_smooth(deviations: Any) -> bool:
    """Whether neighbours in a vector with no gap are so alike that one can stand in for another."""
    roughness, power = np.sum(np.diff(deviations) ** 2), np.sum(deviations**2)
    return len(deviations) >= _MIN_SMOOTH_VALUES and bool(roughness < _MAX_ROUGHNESS * power)


def packed_vector(values: Any) -> str:
    """A vector in single precision as text, which JSON holds in a quarter of a list's space."""
    largest = np.finfo(np.float32).max
    return base64.b64encode(np.clip(values, -largest, largest).astype("<f4").tobytes()).decode()


@lru_cache(maxsize=16)  # each ask needs the same few
def unpacked_vector(text: str) -> Any:
    """The inverse of `packed_vector`, which is read-only."""
    return np.frombuffer(base64.b64decode(text), "<f4")
