"""Trials and their results, as rows and as the caller sees them: in the user's units and sign."""

from __future__ import annotations

import math
import sqlite3
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cmore._util.checks import Array, shaped
from cmore.problem import Problem
from cmore.study.store.blobs import pack, unpack
from cmore.study.store.database import ConflictError
from cmore.study.store.snapshot import Snapshot

PAGE_TRIALS, PAGE_VALUES = 200, 4_000_000  # per read, which so neither holds up nor fills memory
MAX_ARRAY = 1_000  # values of a plain context, above which it is handled as one thing, like a frame
DROPPED, BLANK = 1, 2  # why a result is not learned from; a blank one failed with values missing

_SELECT = """
SELECT id, params, {}, sensors, position, reward, dropped, ran, outcomes
FROM trials LEFT JOIN results ON results.trial = id LEFT JOIN readings ON readings.trial = id
"""


@dataclass(frozen=True, eq=False)
class Trial:
    """One rollout. `status` is "pending", "completed", "failed" or "dropped".

    Only a completed one has a `reward`. `params` are those that were run, and `asked` those that
    the study had asked for, if they differ. `outcomes` has NaN for one that is missing.
    """

    id: int
    params: Array
    context: Array
    status: str = "pending"
    reward: float | None = None
    outcomes: Array | None = None
    asked: Array | None = None
    problem: Problem | None = field(default=None, repr=False)

    @property
    def named(self) -> dict[str, float | int]:
        """The parameters by name."""
        return self._problem.named(self.params)

    @property
    def named_context(self) -> dict[str, Any]:
        """The context by name, with None for a missing reading."""
        return self._problem.named_context(self.context)

    @property
    def _problem(self) -> Problem:
        return self.problem or Problem.plain(len(self.params), self.context.shape)


class Amendment(NamedTuple):
    """A correction to a trial's result. `time` is UTC, in ISO 8601."""

    trial: int
    time: str
    old_status: str
    old_reward: float | None
    status: str
    reward: float | None


def page_size(problem: Problem) -> int:
    """How many trials to hold in memory at a time."""
    return min(PAGE_TRIALS, 1 + PAGE_VALUES // (1 + math.prod(problem.stored_shape)))


def bulk_size(problem: Problem) -> int:
    """How many of a stored context's first values are a frame, or as many as one."""
    size = math.prod(problem.stored_shape)
    if problem.is_plain and (problem.picture_shape or size > MAX_ARRAY):
        return size
    return problem.frame_size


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

    A dropped trial may have a choice that the problem has lost: an error only if `strict`.
    """
    problem = snapshot.problem
    skip = not bulk and bulk_size(problem)
    for row in db.execute(_SELECT.format("NULL" if skip else "context") + where, values):
        number, packed, context, sensors, position, reward, dropped, ran, outcomes = row
        try:
            params = _params(snapshot, packed, number)
            shown = _context(snapshot, context, sensors, number, strict or not dropped)
        except ValueError as error:
            raise ValueError(f"trial {number}: {error}") from None
        told = next(
            (each for each in snapshot.layouts if (position or 0) <= each.last_result), None
        )
        asked = None
        if ran is not None:
            asked, params = params, unpack(ran).astype(float)
            params = told.read_params(params, problem) if told else params
        if outcomes is not None:
            outcomes = unpack(outcomes).astype(float)
            outcomes = told.read_outcomes(outcomes, problem) if told else outcomes
        status = "dropped" if dropped == DROPPED else status_of(reward) if position else "pending"
        shown = shown.reshape(problem.stored_shape) if bulk else shown
        yield Trial(number, params, shown, status, reward, outcomes, asked, problem)


def one(db: sqlite3.Connection, snapshot: Snapshot, number: int, path: Path) -> Trial:
    """The trial of this number, without its bulk."""
    if not 0 < number <= snapshot.asked:
        raise ConflictError(f"there is no trial {number} in {path.name}")
    return next(select(db, snapshot, "WHERE id = ?", (number,), bulk=False))


def packed_context(problem: Problem, context: Array) -> tuple[bytes, bytes | None]:
    """A frame and its sensors are packed apart, so that the frame keeps its small type."""
    flat, size = context.ravel(), problem.frame_size
    return (pack(flat[:size]), pack(flat[size:])) if problem.frame_shape else (pack(flat), None)


def insert(db: sqlite3.Connection, params: bytes, context: bytes, sensors: bytes | None) -> int:
    """Store a new trial, and return its number."""
    number = db.execute("INSERT INTO trials VALUES (NULL, ?, ?)", (params, context)).lastrowid or 0
    if sensors is not None:
        db.execute("INSERT INTO readings VALUES (?, ?)", (number, sensors))
    return number


def record(
    db: sqlite3.Connection,
    trial: int,
    reward: float | None,
    outcomes: Array | None = None,
    ran: Array | None = None,
    blank: bool = False,
) -> None:
    """Store a trial's result, as the last in the order of learning."""
    if outcomes is not None:
        (width,) = db.execute("SELECT outcomes FROM tally").fetchone()
        if not width:
            db.execute("UPDATE tally SET outcomes = ?", (len(outcomes),))
        elif width != len(outcomes):
            raise ValueError(
                f"outcomes: expected {width}, as many as the first that were told, got "
                f"{len(outcomes)}. Give nan for one that is missing"
            )
    blobs = (None if values is None else pack(values) for values in (ran, outcomes))
    db.execute(
        "INSERT INTO results VALUES (NULL, ?, ?, ?, ?, ?)", (trial, reward, BLANK * blank, *blobs)
    )
    if reward is None:
        db.execute("UPDATE tally SET failed = failed + 1")


def amendments(db: sqlite3.Connection) -> list[Amendment]:
    """Every correction, oldest first."""
    return [Amendment(*row) for row in db.execute("SELECT * FROM amendments")]


def stored_reward(reward: Any) -> float | None:
    """A finite number, or None for a failure."""
    value = float(shaped("reward", reward, (), finite=False))
    return value + 0.0 if math.isfinite(value) else None  # −0.0 becomes 0.0, as SQLite stores it


def stored_outcomes(problem: Problem, given: Any) -> Array | None:
    """None unless something was measured."""
    outcomes = None if given is None else problem.outcomes(given)
    return None if outcomes is None or np.isnan(outcomes).all() else outcomes


def is_blank(problem: Problem, params: Array, context: Array) -> bool:
    """Whether a logged failure lacks its parameters, or more of its context than may be missing."""
    needed = context.ravel()[: None if problem.is_plain else problem.frame_size]
    return bool(np.isnan(params).any() or np.isnan(needed).any())


def status_of(reward: float | None) -> str:
    """The status that a stored reward gives its trial."""
    return "failed" if reward is None else "completed"


def _params(snapshot: Snapshot, packed: bytes, number: int) -> Array:
    params = unpack(packed).astype(float)
    layout = next((each for each in snapshot.layouts if number <= each.last_trial), None)
    return layout.read_params(params, snapshot.problem) if layout else params


def _context(
    snapshot: Snapshot, context: bytes | None, sensors: bytes | None, number: int, strict: bool
) -> Array:
    """Flat, and without its bulk if `context` was not read."""
    problem, none = snapshot.problem, np.empty(0, np.uint8)
    first, second = (none if blob is None else unpack(blob) for blob in (context, sensors))
    if layout := next((each for each in snapshot.layouts if number <= each.last_trial), None):
        frame, readings = (first, second) if layout.frame else (none, first)
        first = layout.read_frame(frame, problem) if problem.frame and frame.size else none
        second = layout.read_sensors(readings, problem, strict)
    return np.concatenate([first, second], dtype=float)
