"""Warn of a context that is unlike those before it: swapped values, another unit, BGR for RGB."""

import math
import sqlite3

import numpy as np

from cmore._util.checks import Array
from cmore.problem import Problem
from cmore.problem.printing import format_number
from cmore.study.checks.warn import warn
from cmore.study.store import blobs, trials
from cmore.study.store.snapshot import Snapshot
from cmore.vision.frames import Shapes

RECENT = 100  # trials whose readings make a sensor's range, which so follows a drift
_MIN_READINGS = 5  # that a sensor needs before it has a range
_TRUSTED_READINGS = 20  # from which a range is taken as it is; with fewer, the margin is wider
_FAR_FACTOR = 20.0  # ranges, or times the level: a jump that no sound reading makes
_UNIT_FACTOR = 10.0  # the smallest ratio between two units, such as cm and mm
_MIN_GAP_SPACINGS = 5  # between zero and the range, for a reading near zero to be unusual
_MIN_RELATIVE_RANGE = 0.1  # of its level, by which a sensor may drift, though steady so far
_FEW_SENSORS = 16  # up to so many, each sensor is worth a warning of its own
_MANY_SENSORS = 32  # among more than these, some reading is always a little unusual
_MIN_FAINT_VALUES = 3  # that a context needs before its being near zero throughout is unusual
_MAX_NAMED = 5  # sensors in one warning
_FRAME_SCREEN = "frame_screen"  # the name of its entry in the table `saved`

Untried = dict[int, set[int]]  # a sensor's position: those of its choices


class RecentReadings:
    """The sensor readings of the latest trials. It reads each trial once in a revision."""

    def __init__(self) -> None:
        # The revision, the last trial that was read, and by trial the result of `_levels`.
        self._known: tuple[int, int, dict[int, Array]] = (-1, 0, {})

    def at(self, db: sqlite3.Connection, snapshot: Snapshot) -> list[Array]:
        """Those of the last `RECENT` trials that are not dropped."""
        if math.prod(snapshot.problem.stored_shape) == trials.bulk_size(snapshot.problem):
            return []
        revision, last, rows = self._known
        if revision != snapshot.revision or last > snapshot.asked:
            last, rows = 0, {}
        oldest, where = snapshot.asked - RECENT, f"WHERE id > ? AND dropped IS NOT {trials.DROPPED}"
        rows = {number: row for number, row in rows.items() if number > oldest}
        for number, readings in trials.select_readings(db, snapshot, where, (max(last, oldest),)):
            rows[number] = _levels(snapshot.problem, readings)
        self._known = snapshot.revision, snapshot.asked, rows
        return list(rows.values())


class ContextRanges:
    """What the study's contexts have been like. It warns once of each sensor and of the frame.

    A vector counts as one sensor, and among many sensors only the first finding is told.

    `frame` is the shape of a frame that starts each context, where the problem does not give it.
    """

    def __init__(
        self,
        db: sqlite3.Connection,
        snapshot: Snapshot,
        recent: RecentReadings | None = None,
        frame: Shapes | None = None,
    ) -> None:
        self._problem, self._count = snapshot.problem, snapshot.asked
        self._bulk = trials.bulk_size(snapshot.problem)
        self._pooled = db.execute("SELECT low, high, least_peak FROM state").fetchone()
        self._warned_sensors: set[int] = set()
        self._has_warned = False
        self._recent = (recent or RecentReadings()).at(db, snapshot)
        frame = snapshot.problem.picture_shape or frame
        self._frames = _FrameEncodings(db, frame) if frame else None

    def check(self, contexts: list[Array]) -> None:
        """Warn if any of these stored contexts is unusual, and count them as seen."""
        rows = [_levels(self._problem, context.ravel()[self._bulk :]) for context in contexts]
        if rows and rows[0].size:
            # A first log has nothing to be compared with but itself.
            is_first_log = len(rows) > _TRUSTED_READINGS > len(self._recent)
            self._check_sensors(np.array(rows), self._recent + rows * is_first_log)
            self._recent = (self._recent + rows)[-RECENT:]
        for context in contexts:
            whole = context.ravel()[: self._problem.array_size]
            if whole.size and not np.isnan(whole).any():
                is_reported = self._check_pooled(float(whole.min()), float(whole.max()), whole.size)
                if self._frames:
                    self._frames.check(whole, is_reported)
            self._count += 1

    def save(self, db: sqlite3.Connection) -> None:
        """Keep the range of the frames' values, as the frames are too large to read again."""
        db.execute("UPDATE state SET low = ?, high = ?, least_peak = ?", self._pooled)
        if self._frames:
            self._frames.save(db)

    def _check_sensors(self, rows: Array, before: list[Array]) -> None:
        if len(before) < _MIN_READINGS or (self._warned_sensors and rows.shape[1] > _FEW_SENSORS):
            return
        unusual, lows, highs = _unusual(rows, np.array(before))
        sensors, found = self._problem.sensors, []
        for i in np.flatnonzero(unusual.any(axis=0)).tolist():
            if i not in self._warned_sensors and not (sensors and sensors[i].choices):
                self._warned_sensors.add(i)
                low, high, value = _texts(lows[i], highs[i], rows[unusual[:, i], i][0])
                name = sensor_name(self._problem, i)
                verb = "has values of about" if sensors and sensors[i].size else "is"
                unit = f" {sensors[i].unit}" if sensors and sensors[i].unit else ""
                found.append(f"{name} {verb} {value}{unit}, but has run from {low} to {high}")
        if found:
            if (more := len(found) - _MAX_NAMED) > 0:
                found[_MAX_NAMED - 1] += f"; and {more} more are unusual too"
            self._has_warned = True
            warn(
                f"the context's {'; '.join(found[:_MAX_NAMED])}: is it in the same unit, on the "
                "same scale, and not swapped with another value?"
            )

    def _check_pooled(self, least: float, most: float, size: int) -> bool:
        """Compare all of a context's values together with all before. True if that warns."""
        peak = max(-least, most) or np.inf  # a black frame says nothing about the scale
        low, high, least_peak = (least, most, peak) if self._pooled[0] is None else self._pooled
        self._pooled = min(low, least), max(high, most), min(least_peak, peak)
        if self._has_warned or self._count * size < _TRUSTED_READINGS or least_peak == np.inf:
            return False
        margin = _FAR_FACTOR * ((high - low) or least_peak)
        is_faint = size >= _MIN_FAINT_VALUES and peak * _FAR_FACTOR < least_peak
        if least < low - margin or most > high + margin or is_faint:
            self._has_warned = True
            texts = _texts(low, high, least, most)
            warn(
                f"this context's values run from {texts[2]} to {texts[3]}, but the study's so far "
                f"run from {texts[0]} to {texts[1]}: is it on the same scale?"
            )
        return self._has_warned


class _FrameEncodings:
    """An optimiser's `FrameScreen`, kept apart from the checkpoint so that an `ask` can read it."""

    def __init__(self, db: sqlite3.Connection, shape: Shapes) -> None:
        from cmore.optimizers.frame_screen import FrameScreen  # a sensor study never loads it

        self._shape, self._screen, self._has_warned = shape, FrameScreen.start(), False
        if saved := blobs.read(db, _FRAME_SCREEN):
            values = blobs.unpack(saved).astype(float)
            self._screen = FrameScreen(int(values[0]), *np.split(values[1:], 2))

    def check(self, context: Array, is_reported: bool) -> None:
        """Warn of a flat context's frame, unless it `is_reported` already, and count it as seen."""
        from cmore.optimizers.frame_screen import frame_statistics

        statistics = frame_statistics(context[None], self._shape)
        for message in () if is_reported or self._has_warned else self._screen.messages(statistics):
            self._has_warned = True
            warn(message)
        self._screen = self._screen.told(statistics)

    def save(self, db: sqlite3.Connection) -> None:
        """Keep the screen for the next call of any process."""
        values = np.concatenate([[self._screen.seen], self._screen.low, self._screen.high])
        blobs.write(db, {_FRAME_SCREEN: blobs.pack(values)})


def sensor_name(problem: Problem, position: int) -> str:
    """The name of a sensor, or the number of a plain context's value."""
    return problem.sensors[position].name if problem.sensors else f"c{position}"


def all_choices(problem: Problem) -> Untried:
    """What is untried before any trial."""
    return {i: set(range(len(s.choices))) for i, s in enumerate(problem.sensors) if s.choices}


def still_untried(
    db: sqlite3.Connection, snapshot: Snapshot, untried: Untried, after: int, last: int
) -> Untried:
    """`untried`, less the choices of completed trials at positions from `after` + 1 to `last`."""
    where = "WHERE position > ? AND position <= ? AND NOT failed AND NOT dropped"
    at = [span.start for span in snapshot.problem.sensor_spans]
    for _, readings in (
        trials.select_readings(db, snapshot, where, (after, last)) if untried else ()
    ):
        untried = {
            i: rest for i, choices in untried.items() if (rest := choices - {readings[at[i]]})
        }
        if not untried:
            break
    return untried


def untried_choices(db: sqlite3.Connection, snapshot: Snapshot) -> dict[str, list[object]]:
    """By sensor, the choices that no completed trial has had."""
    sensors = snapshot.problem.sensors
    untried = still_untried(db, snapshot, all_choices(snapshot.problem), 0, snapshot.told)
    return {sensors[i].name: [sensors[i].choices[j] for j in sorted(untried[i])] for i in untried}


def _levels(problem: Problem, readings: Array) -> Array:
    """One number for each sensor: its reading, or the median size of a vector's values."""
    if len(readings) <= len(problem.sensors) or not problem.separate_sensors:
        return readings.astype(float)
    levels = []
    for sensor, span in zip(problem.sensors, problem.sensor_spans, strict=True):
        known = readings[span][~np.isnan(readings[span])]
        sizes = np.abs(known) if sensor.size else known
        levels.append(np.median(sizes) if len(known) else math.nan)
    return np.array(levels)


def _texts(low: float, high: float, *others: float) -> list[str]:
    """The ends of a range and other values, in enough digits for the range and for themselves."""
    return [format_number(value, min(high - low, abs(value))) for value in (low, high, *others)]


def _unusual(rows: Array, before: Array) -> tuple[Array, Array, Array]:
    """Which readings are far from their column's range `before`, and that range."""
    n = np.maximum(np.sum(~np.isnan(before), axis=0), 1)
    ordered, columns = np.sort(before, axis=0), np.arange(before.shape[1])
    trimmed = (n >= _TRUSTED_READINGS).astype(int)  # so that one glitch does not hide the next
    low, high = ordered[trimmed, columns], ordered[n - 1 - trimmed, columns]
    width, level = high - low, np.maximum(-low, high)
    ranges = _FAR_FACTOR if len(columns) > _MANY_SENSORS else 1 + _TRUSTED_READINGS / n
    # A sensor's level says little where its zero is arbitrary, as a clock's is.
    drift = np.clip(_MIN_RELATIVE_RANGE * level, width, _FAR_FACTOR * width)
    margin = np.where(width > 0, ranges * drift, _FAR_FACTOR * level)
    far = (rows < low - margin) | (rows > high + margin)

    # A unit too large brings readings near zero, which is unusual where they have kept clear of
    # it by several times their usual spacing, or where a whole log's stay there.
    gap, size = np.maximum(low, -high), np.abs(rows)
    is_clear_of_zero = (width > 0) & (gap * n > _MIN_GAP_SPACINGS * width)
    faint = is_clear_of_zero & (size > 0) & (size * _UNIT_FACTOR < gap)
    if len(rows) >= _TRUSTED_READINGS:
        is_tiny = size.max(axis=0) * _UNIT_FACTOR * _MIN_GAP_SPACINGS < width
        faint |= (np.ptp(rows, axis=0) > 0) & is_tiny
    faint &= len(columns) <= _MANY_SENSORS
    return (n >= _MIN_READINGS) & (level > 0) & (far | faint), low, high
