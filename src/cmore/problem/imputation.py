"""Imputation: the value that stands in for a sensor's missing reading, or for a vector's gap."""

import statistics
from typing import Any

import numpy as np

from cmore._util.checks import Array
from cmore.problem.variables import Sensor
from cmore.problem.vectors import filled, is_smooth, packed_vector, unpacked_vector

WINDOW = 50  # readings: enough for a steady median, and few enough to follow a drift
_MIN_SPREAD_READINGS = 5  # of a vector, before a value can be told to be a glitch
_GLITCH_SPREADS = 4.0  # mean absolute deviations, beyond which a value counts as only that far out


def updated(
    sensor: Sensor, recent: tuple[Any, ...], readings: Array
) -> tuple[Sensor, tuple[Any, ...]]:
    """The sensor and its recent readings, once these have come too.

    The median, unlike the mean, is not moved by a glitch. A choice gets the commonest one.
    """
    if sensor.size:
        return _updated_vector(sensor, recent, readings)
    recent = (*recent, *readings[~np.isnan(readings)].tolist())[-WINDOW:]
    if not recent:
        is_late = len(readings) > 0 and not sensor.required
        return sensor._replace(origin=None) if is_late else sensor, recent
    typical = statistics.mode(recent) if sensor.choices else statistics.median(recent)
    origin = typical if sensor.origin is None else sensor.origin
    return sensor._replace(typical=typical, origin=origin), recent


def _updated_vector(
    sensor: Sensor, recent: tuple[Any, ...], vectors: Array
) -> tuple[Sensor, tuple[Any, ...]]:
    """A running mean that clips glitches, as the readings themselves are too large to keep.

    `recent` is how many readings there have been, and each value's mean absolute deviation.
    """
    if not len(vectors):
        return sensor, recent
    count, spread = (
        (recent[0], unpacked_vector(recent[1])) if recent else (0, np.zeros(sensor.size))
    )
    typical = unpacked_vector(sensor.typical) if recent else np.full(sensor.size, np.nan)
    for vector in vectors[~np.isnan(vectors).all(axis=1)]:
        if not count:  # so that a spectrum has a typical value in its first gaps too
            known, level = vector[~np.isnan(vector)], np.nanmean(vector)
            typical = filled(vector, level) if is_smooth(known - level) else vector
        typical = np.where(np.isnan(typical), vector, typical)
        steps = vector - typical
        if count >= _MIN_SPREAD_READINGS:
            reach = np.where(spread > 0, _GLITCH_SPREADS * spread, np.inf)
            steps = np.clip(steps, -reach, reach)
        count = min(count + 1, WINDOW)
        typical = typical + np.nan_to_num(steps) / count
        spread = spread + np.nan_to_num(np.abs(steps) - spread) / count
    origin = sensor.origin
    if isinstance(origin, str):
        origins = unpacked_vector(origin)
        origin = packed_vector(np.where(np.isnan(origins), typical, origins))
    elif np.isnan(typical).any():
        origin = packed_vector(0 * typical)
    sensor = sensor._replace(typical=packed_vector(typical), origin=origin)
    return sensor, (count, packed_vector(spread))
