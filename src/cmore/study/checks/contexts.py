"""Warn of a context that is unlike those before it: swapped values, or another unit or scale."""

import sqlite3
import warnings

import numpy as np

from cmore._util.checks import Array
from cmore.study.store import trials
from cmore.study.store.snapshot import Snapshot

RECENT = 100  # trials whose readings make a sensor's range, which so follows a drift
_FEW = 5  # readings that a sensor needs before it has a range
_SURE = 20  # values from which a range is taken at its word; with fewer, more room is left
_FAR = 20.0  # ranges, or times: a step that no honest reading takes
_FAINT = 10.0  # times smaller: the least change of unit
_STEADY = 0.1  # the share of its level by which any sensor may wander, however steady so far
_WIDE = 32  # sensors, among more than which some reading is always unusual
_MANY = 3  # values that a context needs before its being near zero throughout is unusual


class ContextRanges:
    """What the study's contexts have been like. It warns once of each sensor and of the frame."""

    def __init__(self, db: sqlite3.Connection, snapshot: Snapshot) -> None:
        self._problem, self._count = snapshot.problem, snapshot.asked
        self._bulk = trials.bulk_size(snapshot.problem)
        self._pooled = db.execute("SELECT low, high, faintest FROM tally").fetchone()
        self._said: set[int | None] = set()
        self._recent: list[Array] = []
        if np.prod(snapshot.problem.stored_shape) > self._bulk:
            latest = trials.select(
                db, snapshot, "WHERE id > ?", (snapshot.asked - RECENT,), bulk=False
            )
            self._recent = [trial.context for trial in latest if trial.status != "dropped"]

    def check(self, contexts: list[Array]) -> None:
        """Warn if any of these stored contexts is strange, and count them as seen."""
        rows = [context.ravel()[self._bulk :].astype(float) for context in contexts]
        if rows and rows[0].size:
            is_log = len(rows) > _SURE > len(self._recent)  # which is then its own yardstick
            self._check_sensors(np.array(rows), self._recent + rows * is_log)
            self._recent = (self._recent + rows)[-RECENT:]
        for context in contexts:
            whole = context if self._problem.is_plain else context.ravel()[: self._bulk]
            if whole.size and not np.isnan(whole).any():
                self._check_pooled(float(whole.min()), float(whole.max()), whole.size)
            self._count += 1

    def save(self, db: sqlite3.Connection) -> None:
        """Keep what the stored trials are too large to give again."""
        db.execute("UPDATE tally SET low = ?, high = ?, faintest = ?", self._pooled)

    def _check_sensors(self, rows: Array, before: list[Array]) -> None:
        if len(before) < _FEW:
            return
        strange, low, high = _strange(rows, np.array(before))
        sensors, found = self._problem.sensors, []
        for i in np.flatnonzero(strange.any(axis=0)).tolist():
            if i not in self._said and not (sensors and sensors[i].choices):
                self._said |= {i, None}
                name, value = sensors[i].name if sensors else f"c{i}", rows[strange[:, i], i][0]
                found.append(
                    f"{name} is {value:.4g}, but has run from {low[i]:.4g} to {high[i]:.4g}"
                )
        if found:
            _warn(
                f"the context's {'; '.join(found[:_FEW])}: is it in the same unit, on the same "
                "scale, and not swapped with another value?"
            )

    def _check_pooled(self, least: float, most: float, size: int) -> None:
        peak = max(-least, most) or np.inf  # a black frame says nothing about the scale
        low, high, faintest = (least, most, peak) if self._pooled[0] is None else self._pooled
        self._pooled = min(low, least), max(high, most), min(faintest, peak)
        if None in self._said or self._count * size < _SURE or faintest == np.inf:
            return
        reach = _FAR * ((high - low) or faintest)
        if least < low - reach or most > high + reach or (size >= _MANY and peak * _FAR < faintest):
            self._said.add(None)
            _warn(
                f"this context's values run from {least:.4g} to {most:.4g}, but the "
                f"study's so far run from {low:.4g} to {high:.4g}: is it on the same scale?"
            )


def _strange(rows: Array, before: Array) -> tuple[Array, Array, Array]:
    """Which readings are far from their column's range `before`, and that range."""
    n = np.maximum(np.sum(~np.isnan(before), axis=0), 1)
    ordered, columns = np.sort(before, axis=0), np.arange(before.shape[1])
    spare = (n >= _SURE).astype(int)  # one glitch must not hide the next
    low, high = ordered[spare, columns], ordered[n - 1 - spare, columns]
    span, level = high - low, np.maximum(-low, high)
    room = _FAR if len(columns) > _WIDE else 1 + _SURE / n
    reach = np.where(span > 0, room * np.maximum(span, _STEADY * level), _FAR * level)
    far = (rows < low - reach) | (rows > high + reach)

    # A unit too large brings readings near zero, which is strange where they have kept clear of
    # it by several times their usual spacing, or where a whole log's stay there.
    gap, size = np.maximum(low, -high), np.abs(rows)
    faint = (span > 0) & (gap * n > _FEW * span) & (size > 0) & (size * _FAINT < gap)
    if len(rows) >= _SURE:
        faint |= (np.ptp(rows, axis=0) > 0) & (size.max(axis=0) * _FAINT * _FEW < span)
    return (n >= _FEW) & (level > 0) & (far | (faint & (len(columns) <= _WIDE))), low, high


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=6)
