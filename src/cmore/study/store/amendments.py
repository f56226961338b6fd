"""Corrections to trials. Each keeps what it replaced."""

import json
import sqlite3
import zlib
from collections.abc import Mapping
from dataclasses import replace
from datetime import UTC, datetime
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from cmore._util.checks import Array
from cmore.problem import Problem
from cmore.problem.printing import format_number
from cmore.study.store import blobs, trials
from cmore.study.store.snapshot import Snapshot, mark_revised
from cmore.study.store.variables import Values, as_json
from cmore.study.trial import Trial

# The keys of the changes that are of no variable. ARRAY is the frame, or a bare context.
NOTE, ARRAY = "note", "array"
MAX_SHOWN = 12  # values of a vector or a bare context; a longer one is described


class _AmendmentFields(NamedTuple):
    trial: int
    time: str
    old_status: str
    old_reward: float | None
    status: str
    reward: float | None


class Amendment(_AmendmentFields):
    """A correction to a trial.

    Attributes:
        trial: The trial's number.
        time: When it was made: UTC, in ISO 8601.
        old_status, old_reward, status, reward: The result before and after.
        changes: By name, the old and the new value of each parameter, reading and outcome that was
            corrected, and of the `note`. A frame or a long vector is described in a few words. It
            is no item of the tuple, so that code which unpacks the other six goes on working.
    """

    changes: Mapping[str, list[Any]] = MappingProxyType({})

    def _asdict(self) -> dict[str, Any]:  # type: ignore[misc]
        return super()._asdict() | ({"changes": self.changes} if self.changes else {})


def read(db: sqlite3.Connection, snapshot: Snapshot, trial: int | None = None) -> list[Amendment]:
    """Every correction, or those of one trial, oldest first."""
    return [_amendment(snapshot, row) for row in _rows(db, trial)]


def corrected_trials(db: sqlite3.Connection) -> list[int]:
    """The trials that have had more than their note changed."""
    rows = _rows(db, None)
    return sorted({row[0] for row in rows if not _is_note_alone(row)})


def earlier_versions(db: sqlite3.Connection, snapshot: Snapshot, trial: Trial) -> list[Trial]:
    """The trial as it was before each of its corrections, oldest first.

    Of a frame that was replaced, each has the first.
    """
    problem, variables, versions = snapshot.problem, snapshot.variables, []
    values, (array, _) = _values(snapshot, trial), _split(problem, trial)
    for _, _, status, reward, _, _, text in reversed(_rows(db, trial.id)):
        changes = json.loads(text or "{}")
        values |= {id_: old for id_, (old, _) in changes.items()}
        if ARRAY in changes and array.size:
            array = trials.first_array(db, snapshot, trial.id)
        context = np.concatenate([array, variables.readings(values, problem)], dtype=float)
        version = replace(
            trial,
            status=status,
            reward=reward if problem.has_reward else None,
            params=variables.params(values, problem),
            context=context.reshape(trial.context.shape),
            outcomes=variables.outcomes(values),
        )
        versions.append(version)
    return versions[::-1]


def changes_between(snapshot: Snapshot, old: Trial, new: Trial) -> dict[str, list[Any]]:
    """What differs but for the status and the reward, as JSON: {id: [old, new]}."""
    before, after = (_values(snapshot, trial) | {NOTE: trial.note} for trial in (old, new))
    pairs = {id_: [as_json(value), as_json(after[id_])] for id_, value in before.items()}
    changes = {id_: pair for id_, pair in pairs.items() if pair[0] != pair[1]}
    arrays = [_split(snapshot.problem, trial)[0] for trial in (old, new)]
    if not np.array_equal(arrays[0], arrays[1], equal_nan=True):
        changes[ARRAY] = [_described(as_json(array)) for array in arrays]
    return changes


def store(
    db: sqlite3.Connection, snapshot: Snapshot, old: Trial, new: Trial, dropped: int
) -> Amendment:
    """Make the trial `new`. `dropped` is the value for the column of that name."""
    changes = changes_between(snapshot, old, new)
    time = datetime.now(UTC).isoformat(timespec="seconds")
    row = (old.id, time, old.status, old.reward, new.status, new.reward, _json(changes))
    db.execute("INSERT INTO amendments VALUES (?, ?, ?, ?, ?, ?, ?)", row)
    if NOTE in changes:
        _annotate(db, old.id, note=new.note)
    if ARRAY in changes:
        array = blobs.pack_parts(snapshot.problem.arrays(new.context))
        _annotate(db, old.id, array=array, shape=json.dumps(snapshot.variables.current.frames))
    if _is_note_alone(row):
        return _amendment(snapshot, row)
    values = {id_: now for id_, (_, now) in changes.items() if id_ not in (NOTE, ARRAY)}
    if new.status == "pending":
        _annotate(db, old.id, corrections=_corrections(db, "annotations", old.id, values))
    else:
        _store_result(db, snapshot.problem, old, new, dropped, values)
    mark_revised(db)
    return _amendment(snapshot, row)


def _store_result(
    db: sqlite3.Connection, problem: Problem, old: Trial, new: Trial, dropped: int, values: Values
) -> None:
    if db.execute("DELETE FROM pending WHERE trial = ?", (old.id,)).rowcount:
        insert = "INSERT INTO results (trial, failed, dropped) VALUES (?, 0, ?)"
        db.execute(insert, (old.id, trials.DROPPED))
    if problem.has_reward:  # otherwise a reward of the past is kept, should a goal return
        db.execute("UPDATE results SET reward = ? WHERE trial = ?", (new.reward, old.id))
    db.execute(
        "UPDATE results SET failed = ?, dropped = ?, corrections = ? WHERE trial = ?",
        (new.status == "failed", dropped, _corrections(db, "results", old.id, values), old.id),
    )
    counts = [(new.status == each) - (old.status == each) for each in ("failed", "dropped")]
    db.execute("UPDATE state SET failed = failed + ?, dropped = dropped + ?", counts)


def _annotate(db: sqlite3.Connection, trial: int, **columns: Any) -> None:
    db.execute("INSERT OR IGNORE INTO annotations (trial) VALUES (?)", (trial,))
    assignments = ", ".join(f"{column} = :{column}" for column in columns)
    db.execute(
        f"UPDATE annotations SET {assignments} WHERE trial = :trial", columns | {"trial": trial}
    )


def _corrections(db: sqlite3.Connection, table: str, trial: int, values: Values) -> str | None:
    """The trial's corrections in this table, once they include `values`."""
    row = db.execute(f"SELECT corrections FROM {table} WHERE trial = ?", (trial,)).fetchone()
    return _json(json.loads((row and row[0]) or "{}") | values)


def _rows(db: sqlite3.Connection, trial: int | None) -> list[tuple[Any, ...]]:
    return db.execute("SELECT * FROM amendments WHERE coalesce(trial = ?, 1)", (trial,)).fetchall()


def _is_note_alone(row: tuple[Any, ...]) -> bool:
    return row[2:4] == row[4:6] and list(json.loads(row[-1] or "{}")) == [NOTE]


def _amendment(snapshot: Snapshot, row: tuple[Any, ...]) -> Amendment:
    variables, changes = snapshot.variables, dict[str, list[Any]]()
    for id_, pair in json.loads(row[-1] or "{}").items():
        if id_ in (NOTE, ARRAY):
            name = NOTE if id_ == NOTE else " and ".join(snapshot.problem.frames) or "context"
            changes[f"the {name}" if name in changes else name] = pair
        else:
            shown = (variables.name(v) if isinstance(v, str) else _described(v) for v in pair)
            changes[variables.name(id_)] = list(shown)
    amendment = Amendment(*row[:-1])
    amendment.changes = changes
    return amendment


def _described(value: Any) -> Any:
    """A long list in a few words, with a checksum so that two which differ do not read alike."""
    if not isinstance(value, list) or len(value) <= MAX_SHOWN:
        return value
    array = np.array(value, dtype=float)
    if np.isnan(array).all():
        return None
    low, high = format_number(np.nanmin(array)), format_number(np.nanmax(array))
    return f"{array.size:,} values from {low} to {high}, checksum {zlib.crc32(array.tobytes()):08x}"


def _split(problem: Problem, trial: Trial) -> tuple[Array, Array]:
    """A trial's frame or bare context, which is empty if it was not read, and its readings."""
    flat = trial.context.ravel()
    size = flat.size - sum(sensor.width for sensor in problem.separate_sensors)
    return flat[:size], flat[size:]


def _values(snapshot: Snapshot, trial: Trial) -> Values:
    variables, layout = snapshot.variables, snapshot.variables.current
    return (
        variables.values(layout, layout.params, trial.params)
        | variables.values(layout, layout.sensors, _split(snapshot.problem, trial)[1])
        | dict.fromkeys(layout.outcomes)
        | variables.values(layout, layout.outcomes, trial.outcomes)
    )


def _json(values: dict[str, Any]) -> str | None:
    return json.dumps(values) if values else None
