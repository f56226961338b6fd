"""Find the sensor readings that cannot be true, before anything is learned from them.

A reading is wild (an outlier) when a wide empty gap parts it from the bulk of that sensor's latest
readings. A heavy tail has no such gap, and a nearly constant column has no bulk to judge by.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cmore._storage import stored
from cmore._util.checks import Array
from cmore._util.contexts import MAX_SENSORS as MAX_SENSORS

WINDOW = 100  # earlier readings that a batch is judged with
BULK_SHARE = 0.75  # of the readings: those nearest their median are never wild
MIN_GAP_RATIO = 8.0  # a wild reading is this many times further from the median than any other
GAP_ODDS = 1e6  # against a gap by chance: among few readings, this asks for a wider one
MIN_STATE_RETURNS = 5  # to one exact value, before it can be a discrete state such as "off"
MIN_STATE_SHARE = 1 / 3  # of the readings, which such a state must also hold
MAX_DISCRETE_VALUES = 4  # unless the sensor has no more values than this
MIN_NEW_RANGE = 5  # different far readings, in a row or close together, that make a new range
MAX_WILD_SHARE = 1 / 3  # of the rollouts: with more distinct far events, they are the signal
RESTART_ROLLOUTS = 20  # within these, finding a wild reading that was learned from restarts


@dataclass(frozen=True)
class ScreenResult:
    """`wild` marks each sensor of each rollout in a batch; `late` those of earlier batches."""

    wild: Array
    late: Array
    messages: list[str]

    @property
    def notes(self) -> dict[str, Any]:
        """The fields of the update's record."""
        found = np.concatenate([self.late, self.wild])
        sensors = tuple(np.flatnonzero(found.any(axis=0)).tolist())
        return {"glitches": int(found.any(axis=1).sum()), "glitched": sensors}


@stored
@dataclass(frozen=True, eq=False)
class SensorScreen:
    """The `recent` readings, which of them were `learned` from, and those `waiting` for a batch.

    `reported` lists the sensors that a warning has named.
    """

    recent: Array
    learned: Array
    waiting: Array
    reported: tuple[int, ...] = ()

    @staticmethod
    def start(sensors: int, waiting: int) -> SensorScreen:
        """A screen that has seen nothing, not even the readings of the rollouts now `waiting`."""
        unseen = np.full((waiting, sensors), np.nan)
        return SensorScreen(np.empty((0, sensors)), np.empty(0, dtype=bool), unseen)

    def told(self, readings: Array) -> SensorScreen:
        """The screen with more readings waiting."""
        return replace(self, waiting=np.concatenate([self.waiting, readings]))

    def judge(self, ran: Array, used: int) -> tuple[SensorScreen, ScreenResult]:
        """Judge the batch that follows `used` rollouts. `ran` is False for its failed ones."""
        batch, waiting = self.waiting[: len(ran)], self.waiting[len(ran) :]
        seen, n = ran & ~np.isnan(batch).any(axis=1), len(self.recent)
        readings = np.concatenate([self.recent, batch[seen]])
        marks, wild = wild_readings(readings), np.zeros(batch.shape, dtype=bool)
        wild[seen] = marks[n:]
        late = marks[:n] & self.learned[:, None] & (used <= RESTART_ROLLOUTS)
        learned = np.concatenate([self.learned & ~late.any(), ~marks[n:].any(axis=1)])

        found = np.concatenate([late, marks[n:]])
        new = [int(j) for j in np.flatnonzero(found.any(axis=0)) if j not in self.reported]
        messages = [_message(j, readings[found[:, j], j], readings[~marks[:, j], j]) for j in new]
        screen = SensorScreen(
            readings[-WINDOW:], learned[-WINDOW:], waiting, (*self.reported, *new)
        )
        return screen, ScreenResult(wild, late, messages[:1])


def wild_readings(readings: Array) -> Array:
    """Which of these readings are wild: a row per rollout, oldest first, a column per sensor."""
    far, wild = np.zeros((2, *readings.shape), dtype=bool)
    for j in np.flatnonzero(_may_have_gap(readings)) if len(readings) > 2 else ():
        far[:, j], wild[:, j] = _wild_in(readings[:, j])
    events = {row.tobytes() for row in np.where(far, readings, np.inf)[far.any(axis=1)]}
    return wild & (len(events) <= MAX_WILD_SHARE * len(readings))


def _may_have_gap(readings: Array) -> Array:
    """A quick test, which passes over the columns that are spread evenly or have two values."""
    values = np.sort(readings, axis=0)
    gaps, span = np.diff(values, axis=0), values[-1] - values[0]
    quarter = len(values) // 4
    middle = values[-1 - quarter] - values[quarter]
    uneven = (gaps.max(axis=0) > span / 3) | (span > (MIN_GAP_RATIO - 1) * middle)
    return uneven & (np.count_nonzero(gaps, axis=0) > 1)


def _wild_in(column: Array) -> tuple[Array, Array]:
    """Which of a sensor's readings lie past a gap, and which are no state or new range."""
    values, index, counts = np.unique(column, return_inverse=True, return_counts=True)
    visits = np.bincount(index[np.diff(index, prepend=-1) != 0])
    # An error code repeats exactly, and may stick, so its weight in the median grows slowly.
    common = (counts >= MIN_STATE_SHARE * len(column)) | (len(values) <= MAX_DISCRETE_VALUES)
    state = (visits >= MIN_STATE_RETURNS) & common
    weights = np.where(state, counts, np.sqrt(visits))
    median = values[np.searchsorted(np.cumsum(weights), weights.sum() / 2)]
    distances = np.abs(values - median)
    order = np.argsort(distances)
    inner, outer, roots = distances[order[:-1]], distances[order[1:]], np.sqrt(counts[order[:-1]])
    # The most frequent value is left out, as one value shows no spread.
    sample_size = np.cumsum(roots) - np.maximum.accumulate(roots)
    needed = np.maximum(MIN_GAP_RATIO, GAP_ODDS ** (1 / np.maximum(sample_size, 1)))
    bulk = np.cumsum(weights[order[:-1]]) >= BULK_SHARE * weights.sum()
    edges = inner[bulk & (inner > 0) & (outer > needed * inner)]
    far = distances > edges.min(initial=math.inf)
    offsets = values[far] - median
    neighbours = np.sum(
        np.abs(offsets - offsets[:, None]) < np.abs(offsets) / MIN_GAP_RATIO**2, axis=0
    )
    isolated = far.copy()
    isolated[far] = (neighbours < MIN_NEW_RANGE) & ~state[far]
    wild = isolated[index]
    for run in np.split(np.arange(len(column)), np.flatnonzero(np.diff(wild)) + 1):
        if len(set(index[run])) >= MIN_NEW_RANGE:
            wild[run] = False
    return far[index], wild


def _message(sensor: int, wild: Array, usual: Array) -> str:
    return (
        f"sensor {sensor} (counting from 0) read {wild[0]:.6g}, where its other readings run from "
        f"{usual.min():.4g} to {usual.max():.4g}: rollouts with such a reading are not learned "
        "from (this is said once; see `glitches` in the history). If the reading is real, give "
        "this sensor on a log scale, or the event as a column of its own"
    )
