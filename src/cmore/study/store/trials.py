"""Trials as rows: stored in the layout of their day, and read in that of today's problem."""

from __future__ import annotations

import json
import math
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from cmore._util.checks import Array
from cmore._util.contexts import MAX_SENSORS
from cmore.problem import Problem
from cmore.study.store.blobs import pack, unpack
from cmore.study.store.database import ConflictError
from cmore.study.store.snapshot import Snapshot
from cmore.study.store.variables import REWARD, Layout, by_id, in_order
from cmore.study.trial import Trial

PAGE_TRIALS = 200  # per read, so that no read holds up the writers
PAGE_VALUES = 4_000_000  # context values per read, so that frames do not fill the memory
DROPPED = 1  # in the column `dropped`: left out by `amend`
BLANK = 2  # in the column `dropped`: a logged failure that lacks its context or parameters

_FROM = """
FROM trials LEFT JOIN results ON results.trial = id LEFT JOIN readings ON readings.trial = id
LEFT JOIN provenance ON provenance.trial = id
"""
_RESULT = "position, reward, failed, dropped, ran, outcomes, corrections"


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
    values: Sequence[Any] = (),
    *,
    bulk: bool = True,
    strict: bool = False,
) -> Iterator[Trial]:
    """The trials that an SQL clause picks. With no `bulk`, a context is just its sensors.

    What the problem no longer takes of a context, such as a dropped trial's choice, is an error if
    `strict`, and otherwise missing.
    """
    problem = snapshot.problem
    context_column = "context" if bulk or not bulk_size(problem) else "NULL"
    columns = (
        f"id, params, {context_column}, sensors, asked_at, told_at, source, forecast, {_RESULT}"
    )
    for row in db.execute(f"SELECT {columns} {_FROM} {where}", values):
        number, packed, first, second, asked_at, told_at, source, forecast = row[:8]
        position, reward, failed, dropped, *told = row[8:]
        context = _context(snapshot, number, first, second, strict)
        asked, params, outcomes = _params_and_outcomes(snapshot, number, position, packed, *told)
        status = "failed" if failed else "completed" if position else "pending"
        status = "dropped" if dropped == DROPPED else status
        if status != "completed" or not problem.has_reward:
            reward = None
        elif reward is None:
            reward = snapshot.variables.of_result(position).past.get(REWARD)
        yield Trial(
            number,
            params,
            context.reshape(problem.stored_shape) if bulk else context,
            status,
            reward,
            outcomes,
            asked,
            problem,
            asked_at,
            told_at,
            source and json.loads(source),
            forecast,
        )


def select_readings(
    db: sqlite3.Connection, snapshot: Snapshot, where: str, values: Sequence[Any] = ()
) -> Iterator[tuple[int, Array]]:
    """The numbers and sensor readings of the trials that `select` would give, but faster."""
    context_column = "NULL" if bulk_size(snapshot.problem) else "context"
    query = f"SELECT id, {context_column}, sensors {_FROM} {where}"
    for number, first, second in db.execute(query, values):
        yield number, _context(snapshot, number, first, second, strict=False)


def one(
    db: sqlite3.Connection, snapshot: Snapshot, number: int, path: Path, *, bulk: bool = False
) -> Trial:
    """The trial of this number."""
    if not 0 < number <= snapshot.asked:
        raise ConflictError(f"there is no trial {number} in {path.name}")
    return next(select(db, snapshot, "WHERE id = ?", (number,), bulk=bulk))


def packed_context(problem: Problem, context: Array) -> tuple[bytes, bytes | None]:
    """A frame and its sensors are packed apart, so that the frame keeps its small type."""
    flat, size = context.ravel(), problem.frame_size
    return (pack(flat[:size]), pack(flat[size:])) if problem.frame_shape else (pack(flat), None)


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


def _params_and_outcomes(
    snapshot: Snapshot,
    number: int,
    position: int | None,
    packed: bytes,
    packed_ran: bytes | None,
    packed_outcomes: bytes | None,
    corrections: str | None,
) -> tuple[Array | None, Array, Array | None]:
    """The parameters asked for (None if they were run), those that were run, and the outcomes."""
    asked = unpack(packed).astype(float)
    ran = None if packed_ran is None else unpack(packed_ran).astype(float)
    outcomes = None if packed_outcomes is None else unpack(packed_outcomes).astype(float)
    variables = snapshot.variables
    current, when_asked = variables.current, variables.of_trial(number)
    if when_asked is current and not corrections:
        return (None, asked, outcomes) if ran is None else (asked, ran, outcomes)

    when_told = variables.of_result(position or 0)
    values = when_asked.past | by_id(when_asked.params, asked)
    asked = in_order(current.params, values)
    values |= by_id(when_told.params, ran) | by_id(when_told.outcomes, outcomes)
    values |= json.loads(corrections or "{}")
    ran, outcomes = in_order(current.params, values), in_order(current.outcomes, values)
    return (
        None if np.array_equal(asked, ran, equal_nan=True) else asked,
        ran,
        None if np.isnan(outcomes).all() else outcomes,
    )


def _context(
    snapshot: Snapshot, number: int, context: bytes | None, sensors: bytes | None, strict: bool
) -> Array:
    """A trial's flat context, without its bulk if `context` was not read."""
    problem, variables, empty = snapshot.problem, snapshot.variables, np.empty(0, np.uint8)
    first, second = (empty if blob is None else unpack(blob) for blob in (context, sensors))
    if (layout := variables.of_trial(number)) is not variables.current:
        frame, readings = (first, second) if layout.frame else (empty, first)
        try:
            first = _frame(layout, frame, problem, strict) if problem.frame and context else empty
            second = variables.readings(layout, readings, problem, strict)
        except ValueError as error:
            raise ValueError(f"trial {number}: {error}") from None
    return np.concatenate([first, second], dtype=float)


def _frame(layout: Layout, stored: Array, problem: Problem, strict: bool) -> Array:
    """A flat frame of an earlier problem, in the shape that `problem` has."""
    from cmore.readers.images import to_context

    if tuple(layout.frame_shape) == problem.array_shape:
        return stored
    if not np.isnan(stored).any():  # a logged failure may have had no frame
        try:
            return to_context(stored.reshape(layout.frame_shape), problem.array_shape).ravel()
        except ValueError:
            if strict:
                raise ValueError(
                    f"the channels of its {problem.frame}, of shape {tuple(layout.frame_shape)}, "
                    f"cannot be turned into those of {problem.array_shape}"
                ) from None
    return np.full(problem.frame_size, math.nan)
