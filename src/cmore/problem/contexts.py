"""One context as it is given, split into its frames and its sensors' readings.

Exported policies hold a copy of this file, so it imports only what they have.
"""

import os
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cmore.problem.labels import by_name, labelled
from cmore.problem.readings import header_key
from cmore.problem.variables import Sensor

_LISTED_ABSENT = 8  # names in a warning


def split_context(
    given: Any,
    frames: Sequence[str],
    sensors: Sequence[Sensor],
    read_file: Callable[[Any, Sensor], Any] | None = None,
) -> tuple[list[Any], Any]:
    """A context's `frames` as they were given, and its sensors' readings as they are stored.

    `read_file` gives a vector from a path or from a file's bytes.
    """
    if len(frames) == 1 and not sensors and labelled(given) is None:
        return [given], np.empty(0)
    if len(frames) > 1 and isinstance(given, np.ndarray | str | bytes | os.PathLike):
        raise ValueError(f"context: expected the frames {', '.join(frames)} by name, got one")
    names = [sensor.name for sensor in sensors]
    if any(sensor.size for sensor in sensors):
        given = _with_whole_vectors(given, frames, sensors)
    found = by_name("context", given, [*frames, *names])
    needed = [sensor.name for sensor in sensors if sensor.choices or not found]
    for name in [*frames, *needed]:
        if name not in found:
            raise ValueError(f"context: expected a value for {name!r}, got none")
    for sensor in sensors:
        if sensor.size and is_file(source := found.get(sensor.name)):
            if read_file is None:
                raise ValueError(
                    f"context {sensor.name!r}: expected {sensor.size} numbers, as no file is read "
                    f"here, got {source!r:.60}"
                )
            found[sensor.name] = read_file(source, sensor)
    readings = np.hstack([(), *(sensor.read(found.get(sensor.name)) for sensor in sensors)])
    if absent := [name for name in names if name not in found]:
        listed = ", ".join(absent[:_LISTED_ABSENT])
        listed += f" and {len(absent) - _LISTED_ABSENT} more" * (len(absent) > _LISTED_ABSENT)
        warnings.warn(f"the context has no {listed}: taken as a missing reading", stacklevel=4)
    return [found[name] for name in frames], readings


def is_file(given: Any) -> bool:
    """Whether this is a file's content or its path: one line that ends in a suffix such as .csv."""
    if not isinstance(given, str):
        return isinstance(given, bytes | os.PathLike)
    stem, _, suffix = given.strip().rpartition(".")
    return bool(stem) and "\n" not in stem and suffix.isalpha()


def _with_whole_vectors(given: Any, frames: Sequence[str], sensors: Sequence[Sensor]) -> Any:
    """A context in which each vector is one entry.

    It may have been given as the only vector itself, as one flat array, or as a table's row with
    the columns spectrum_0, spectrum_1, and so on.
    """
    pairs, is_alone = labelled(given), not frames and len(sensors) == 1
    if pairs is None:
        if is_alone:
            return given if isinstance(given, list | tuple) and len(given) == 1 else [given]
        ends = np.cumsum([sensor.width for sensor in sensors]).tolist()
        is_flat = isinstance(given, list | tuple) or np.ndim(given) == 1
        if frames or not is_flat or len(given) != ends[-1]:
            return given
        parts = zip(sensors, ends, strict=True)
        return [given[end - s.size : end] if s.size else given[end - 1] for s, end in parts]
    rest = {header_key(label): (label, value) for label, value in pairs}
    names, vectors = [header_key(name) for name in (*(s.name for s in sensors), *frames)], {}
    for sensor, name in zip(sensors, names, strict=False):
        keys = [] if name in rest else [f"{name}_{i}" for i in range(sensor.size)]
        if keys and all(key in rest for key in keys):
            vectors[sensor.name] = [rest.pop(key)[1] for key in keys]
    if vectors:
        kept = (pair for key, pair in rest.items() if key in names or not hasattr(given, "iloc"))
        return dict(kept) | vectors
    if is_alone and hasattr(given, "iloc") and names[0] not in rest:  # labelled by wavelength
        return [[value for _, value in pairs]]
    return given
