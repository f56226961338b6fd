"""Trials as rows: stored in the layout of their day, and read in that of today's problem."""

from __future__ import annotations

import json
import math
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cmore._util.checks import Array
from cmore._util.contexts import MAX_SENSORS, Shape
from cmore.problem import Problem
from cmore.study.store.blobs import pack, pack_parts, unpack
from cmore.study.store.database import ConflictError
from cmore.study.store.snapshot import Snapshot
from cmore.study.store.variables import REWARD, Values, Variables
from cmore.study.trial import Trial

PAGE_TRIALS = 200  # per read, so that no read holds up the writers
PAGE_VALUES = 4_000_000  # context values per read, so that frames do not fill the memory
DROPPED = 1  # in the column `dropped`: left out by `amend`
BLANK = 2  # in the column `dropped`: a logged failure that lacks its context or parameters

_QUERY = """
SELECT id, params, {context}, sensors, shape, annotations.corrections, position, ran, outcomes,
    results.corrections, reward, failed, dropped, asked_at, told_at, source, forecast, note
FROM trials LEFT JOIN results ON results.trial = id LEFT JOIN readings ON readings.trial = id
LEFT JOIN provenance ON provenance.trial = id LEFT JOIN annotations ON annotations.trial = id
{where}
"""


class _Row(NamedTuple):
    """A trial as it is stored. `context` is its frame if it has one, and otherwise its readings.

    `shape` has, by id, those of frames that have been replaced. The `early` corrections were
    made while the trial was pending, so its result overrides them.
    """

    number: int
    params: bytes
    context: bytes | None
    sensors: bytes | None
    shape: str | None
    early: str | None
    position: int | None
    ran: bytes | None
    outcomes: bytes | None
    corrections: str | None
    reward: float | None
    failed: int | None
    dropped: int | None
    asked_at: str | None
    told_at: str | None
    source: str | None
    forecast: str | None
    note: str | None


def now() -> str:
    """The time, as a trial has it."""
    return datetime.now(UTC).isoformat(timespec="milliseconds")


def page_size(problem: Problem) -> int:
    """How many trials to hold in memory at a time."""
    return min(PAGE_TRIALS, 1 + PAGE_VALUES // (1 + math.prod(problem.stored_shape)))


def bulk_size(problem: Problem) -> int:
    """How many of a stored context's first values are a frame, or an array as large as one."""
    return problem.array_size if problem.picture_shape or problem.array_size > MAX_SENSORS else 0


def is_blank(problem: Problem, params: Array, context: Array) -> bool:
    """Whether a logged failure lacks its parameters, or more of its context than may be missing."""
    return bool(np.isnan(params).any() or np.isnan(context.ravel()[: problem.array_size]).any())


def select(
    db: sqlite3.Connection,
    snapshot: Snapshot,
    where: str,
    values: Sequence[Any] | Mapping[str, Any] = (),
    *,
    bulk: bool = True,
    strict: bool = False,
) -> Iterator[Trial]:
    """The trials that an SQL clause picks. With no `bulk`, a context is just its sensors.

    What the problem no longer takes of a context, such as a dropped trial's choice, is an error if
    `strict`, and otherwise missing.
    """
    problem, variables = snapshot.problem, snapshot.variables
    for row in _rows(db, problem, where, values, bulk):
        context, asked, params, outcomes = _arrays(snapshot, row, strict)
        status = "failed" if row.failed else "completed" if row.position else "pending"
        status, reward = "dropped" if row.dropped == DROPPED else status, row.reward
        if status != "completed" or not problem.has_reward:
            reward = None
        elif reward is None:
            reward = variables.of_result(row.position or 0).past.get(REWARD)
        corrected = _corrections(row.early) | _corrections(row.corrections)
        yield Trial(
            row.number,
            params,
            context.reshape(problem.stored_shape) if bulk else context,
            status,
            reward,
            outcomes,
            asked,
            problem,
            row.asked_at,
            row.told_at,
            json.loads(row.source) if row.source else None,
            row.forecast,
            row.note,
            variables.current.outcomes,
            bool(row.shape or (corrected and corrected.keys() & variables.current.sensors)),
        )


def select_readings(
    db: sqlite3.Connection, snapshot: Snapshot, where: str, values: Sequence[Any] = ()
) -> Iterator[tuple[int, Array]]:
    """The numbers and sensor readings of the trials that `select` would give, but faster."""
    for row in _rows(db, snapshot.problem, where, values, bulk=False):
        is_current = _is_current(snapshot.variables, row)
        yield row.number, _joined(row) if is_current else _arrays(snapshot, row, False)[0]


def choices_used(db: sqlite3.Connection, snapshot: Snapshot) -> set[str]:
    """The ids of the choices that any trial has, or was asked with."""
    found: set[str] = set()
    for row in _rows(db, snapshot.problem, "", (), bulk=False):
        for values in _values(snapshot.variables, row):
            found.update(value for value in values.values() if isinstance(value, str))
    return found


def first_array(db: sqlite3.Connection, snapshot: Snapshot, number: int) -> Array:
    """A trial's frame or bare context as it was before any correction, in today's shape."""
    (blob,) = db.execute("SELECT context FROM trials WHERE id = ?", (number,)).fetchone()
    if snapshot.problem.is_plain:
        return unpack(blob)
    return _frames(unpack(blob), snapshot.variables.of_trial(number).frames, snapshot, strict=False)


def one(
    db: sqlite3.Connection, snapshot: Snapshot, number: int, path: Path, *, bulk: bool = False
) -> Trial:
    """The trial of this number."""
    if not 0 < number <= snapshot.asked:
        raise ConflictError(f"there is no trial {number} in {path.name}")
    return next(select(db, snapshot, "WHERE id = ?", (number,), bulk=bulk))


def packed_context(problem: Problem, context: Array) -> tuple[bytes, bytes | None]:
    """A frame and its sensors are packed apart, so that the frame keeps its small type."""
    if not problem.frame_shape:
        return pack(context.ravel()), None
    return pack_parts(problem.arrays(context)), pack(context.ravel()[problem.frame_size :])


def insert(
    db: sqlite3.Connection,
    params: bytes,
    context: bytes,
    sensors: bytes | None,
    *,
    asked_at: str | None = None,
    request_id: str | None = None,
    source: Mapping[str, Any] | None = None,
    forecast: str | None = None,
) -> int:
    """Store a new, pending trial, and return its number."""
    number = db.execute("INSERT INTO trials VALUES (NULL, ?, ?)", (params, context)).lastrowid or 0
    db.execute("INSERT INTO pending VALUES (?)", (number,))
    if sensors is not None:
        db.execute("INSERT INTO readings VALUES (?, ?)", (number, sensors))
    if asked_at or source is not None:
        text = None if source is None else json.dumps(source, sort_keys=True)
        row = (number, asked_at, request_id, text, forecast)
        db.execute("INSERT INTO provenance VALUES (?, ?, ?, ?, ?)", row)
    return number


def _rows(
    db: sqlite3.Connection, problem: Problem, where: str, values: Any, bulk: bool
) -> Iterator[_Row]:
    context = "coalesce(array, context)" if bulk or not bulk_size(problem) else "NULL"
    return map(_Row._make, db.execute(_QUERY.format(context=context, where=where), values))


def _is_current(variables: Variables, row: _Row) -> bool:
    """Whether a row's arrays can be taken as they are."""
    return variables.of_trial(row.number) is variables.current and not (
        row.early or row.corrections
    )


def _joined(row: _Row) -> Array:
    parts = [unpack(blob) for blob in (row.context, row.sensors) if blob is not None]
    return np.concatenate(parts or [np.empty(0)], dtype=float)


def _unpacked(blob: bytes | None) -> Array | None:
    return None if blob is None else unpack(blob).astype(float)


def _corrections(text: str | None) -> Values:
    return json.loads(text) if text else {}


def _values(variables: Variables, row: _Row) -> tuple[Values, Values]:
    """A trial's values as it was asked for, and as they are with its result and corrections."""
    first, second = variables.of_trial(row.number), variables.of_result(row.position or 0)
    readings = row.sensors if first.frame else row.context
    asked = variables.past(first) | variables.values(first, first.params, unpack(row.params))
    asked |= variables.values(first, first.sensors, _unpacked(readings)) | _corrections(row.early)
    told = variables.values(second, second.params, _unpacked(row.ran))
    told |= variables.values(second, second.outcomes, _unpacked(row.outcomes))
    return asked, asked | told | _corrections(row.corrections)


def _arrays(
    snapshot: Snapshot, row: _Row, strict: bool
) -> tuple[Array, Array | None, Array, Array | None]:
    """The flat context, the parameters asked for (None if run), those run, and the outcomes."""
    problem, variables = snapshot.problem, snapshot.variables
    if _is_current(variables, row):
        asked, ran = unpack(row.params).astype(float), _unpacked(row.ran)
        if ran is None:
            return _joined(row), None, asked, _unpacked(row.outcomes)
        return _joined(row), asked, ran, _unpacked(row.outcomes)

    at_first, values = _values(variables, row)
    try:
        asked, ran = variables.params(at_first, problem), variables.params(values, problem, strict)
        context = _joined(row) if problem.is_plain else variables.readings(values, problem, strict)
        if problem.frame and row.context:
            shapes = json.loads(row.shape) if row.shape else variables.of_trial(row.number).frames
            frame = _frames(unpack(row.context), shapes, snapshot, strict)
            context = np.concatenate([frame, context], dtype=float)
    except ValueError as error:
        raise ValueError(f"trial {row.number}: {error}") from None
    was_run = np.array_equal(asked, ran, equal_nan=True)
    return context, None if was_run else asked, ran, variables.outcomes(values)


def _frames(stored: Array, shapes: Mapping[str, Any], snapshot: Snapshot, strict: bool) -> Array:
    """Flat frames that were stored in these `shapes`, by id, as today's problem has them."""
    ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
    parts, found = dict(zip(shapes, np.split(stored, ends), strict=False)), []
    for id_, shape in snapshot.variables.current.frames.items():
        try:
            found.append(resized(parts[id_].reshape(shapes[id_]), shape).ravel())
        except (KeyError, ValueError):  # a dropped trial may be from before a camera came
            if strict and id_ in parts:
                raise ValueError(
                    f"the channels of its {snapshot.variables.name(id_)}, of shape "
                    f"{tuple(shapes[id_])}, cannot be turned into those of {shape}"
                ) from None
            found.append(np.full(math.prod(shape), math.nan))
    return np.concatenate(found)


def resized(frame: Array, shape: Shape) -> Array:
    """A stored frame in another shape. A logged failure may have had none, which stays so."""
    from cmore.readers.images import to_context

    if frame.shape == shape:
        return frame
    if np.isnan(frame).any():
        return np.full(shape, math.nan)
    return to_context(unpack(pack(frame.ravel())).reshape(frame.shape), shape)  # 8 bits stay 8
