"""Imputation: the value that stands in for a sensor's missing reading."""

import statistics

import numpy as np

from cmore._util.checks import Array
from cmore.problem.variables import Sensor

WINDOW = 50  # readings: enough for a steady median, and few enough to follow a drift


def updated(
    sensor: Sensor, recent: tuple[float, ...], readings: Array
) -> tuple[Sensor, tuple[float, ...]]:
    """The sensor and its recent readings, once these have come too.

    The median, unlike the mean, is not moved by a glitch. A choice gets the commonest one.
    """
    recent = (*recent, *readings[~np.isnan(readings)].tolist())[-WINDOW:]
    if not recent:
        is_late = len(readings) > 0 and not sensor.required
        return sensor._replace(origin=None) if is_late else sensor, recent
    typical = statistics.mode(recent) if sensor.choices else statistics.median(recent)
    origin = typical if sensor.origin is None else sensor.origin
    return sensor._replace(typical=typical, origin=origin), recent
