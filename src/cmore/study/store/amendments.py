"""Corrections to results. Each keeps what it replaced."""

import json
import math
import sqlite3
from collections.abc import Mapping
from dataclasses import replace
from datetime import UTC, datetime
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from cmore.study.store.snapshot import Snapshot, mark_revised
from cmore.study.store.trials import DROPPED
from cmore.study.store.variables import Layout, Values, by_id, in_order
from cmore.study.trial import Trial


class _AmendmentFields(NamedTuple):
    trial: int
    time: str
    old_status: str
    old_reward: float | None
    status: str
    reward: float | None


class Amendment(_AmendmentFields):
    """A correction to a trial's result. `time` is UTC, in ISO 8601.

    `changes` has the old and the new value of each parameter and outcome that was corrected, by
    name. It is no item of the tuple, so that code which unpacks the other six goes on working.
    """

    changes: Mapping[str, list[float | None]] = MappingProxyType({})

    def _asdict(self) -> dict[str, Any]:  # type: ignore[misc]
        return super()._asdict() | ({"changes": self.changes} if self.changes else {})


def read(db: sqlite3.Connection, snapshot: Snapshot, trial: int | None = None) -> list[Amendment]:
    """Every correction, or those of one trial, oldest first."""
    return [_amendment(snapshot, row) for row in _rows(db, trial)]


def earlier_versions(db: sqlite3.Connection, snapshot: Snapshot, trial: Trial) -> list[Trial]:
    """The trial as it was before each of its corrections, oldest first."""
    layout, versions = snapshot.variables.current, []
    values = _values(layout, trial)
    for _, _, status, reward, _, _, changes in reversed(_rows(db, trial.id)):
        values |= {id_: old for id_, (old, _) in json.loads(changes or "{}").items()}
        outcomes = in_order(layout.outcomes, values)
        version = replace(
            trial,
            status=status,
            reward=reward if snapshot.problem.has_reward else None,
            params=in_order(layout.params, values),
            outcomes=None if np.isnan(outcomes).all() else outcomes,
        )
        versions.append(version)
    return versions[::-1]


def changes_between(snapshot: Snapshot, old: Trial, new: Trial) -> dict[str, list[float | None]]:
    """The parameters and outcomes that differ: {id: [old, new]}."""
    before, after = (_values(snapshot.variables.current, trial) for trial in (old, new))
    return {id_: [value, after[id_]] for id_, value in before.items() if value != after[id_]}


def store(
    db: sqlite3.Connection, snapshot: Snapshot, old: Trial, new: Trial, dropped: int
) -> Amendment:
    """Make `new` the trial's result. `dropped` is the value for the column of that name."""
    changes = changes_between(snapshot, old, new)
    time = datetime.now(UTC).isoformat(timespec="seconds")
    row = (old.id, time, old.status, old.reward, new.status, new.reward, _json(changes))
    db.execute("INSERT INTO amendments VALUES (?, ?, ?, ?, ?, ?, ?)", row)
    if db.execute("DELETE FROM pending WHERE trial = ?", (old.id,)).rowcount:
        insert = "INSERT INTO results (trial, failed, dropped) VALUES (?, 0, ?)"
        db.execute(insert, (old.id, DROPPED))
    query = "SELECT reward, corrections FROM results WHERE trial = ?"
    reward, earlier = db.execute(query, (old.id,)).fetchone()
    if snapshot.problem.has_reward:  # otherwise a reward of the past is kept, should a goal return
        reward = new.reward
    corrections = json.loads(earlier or "{}") | {id_: now for id_, (_, now) in changes.items()}
    db.execute(
        "UPDATE results SET reward = ?, failed = ?, dropped = ?, corrections = ? WHERE trial = ?",
        (reward, new.status == "failed", dropped, _json(corrections), old.id),
    )
    counts = [(new.status == each) - (old.status == each) for each in ("failed", "dropped")]
    db.execute("UPDATE state SET failed = failed + ?, dropped = dropped + ?", counts)
    mark_revised(db)
    return _amendment(snapshot, row)


def _rows(db: sqlite3.Connection, trial: int | None) -> list[tuple[Any, ...]]:
    return db.execute("SELECT * FROM amendments WHERE coalesce(trial = ?, 1)", (trial,)).fetchall()


def _amendment(snapshot: Snapshot, row: tuple[Any, ...]) -> Amendment:
    amendment, changes = Amendment(*row[:-1]), json.loads(row[-1] or "{}")
    amendment.changes = {snapshot.variables.name(id_): pair for id_, pair in changes.items()}
    return amendment


def _values(layout: Layout, trial: Trial) -> Values:
    known = by_id(layout.params, trial.params) | by_id(layout.outcomes, trial.outcomes)
    missing = dict.fromkeys(layout.params + layout.outcomes)
    return missing | {id_: value for id_, value in known.items() if not math.isnan(value)}


def _json(values: dict[str, Any]) -> str | None:
    return json.dumps(values) if values else None
