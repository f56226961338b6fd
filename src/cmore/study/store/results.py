"""Store what is told of a trial, once."""

import sqlite3
from pathlib import Path
from typing import Any

import numpy as np

from cmore.study.store import trials
from cmore.study.store.database import ConflictError
from cmore.study.store.snapshot import read_snapshot


def tell(
    db: sqlite3.Connection,
    path: Path,
    number: int,
    reward: Any,
    outcomes: Any,
    params: Any,
    in_order: bool,
) -> None:
    """See `Study.tell`."""
    snapshot = read_snapshot(db)
    told, measured = (
        trials.stored_reward(reward),
        trials.stored_outcomes(snapshot.problem, outcomes),
    )
    trial = trials.one(db, snapshot, number, path)
    ran = trial.params if params is None else snapshot.problem.params(params, trial.params)
    differs = not np.array_equal(ran, trial.params, equal_nan=True)
    if trial.status == "pending":
        trials.record(db, number, told, measured, ran if differs else None)
        if (
            in_order and snapshot.waiting < snapshot.due
        ):  # so no process is learning from this batch yet
            _sort_after(db, max([snapshot.used, *(each.last_result for each in snapshot.layouts)]))
        return

    # A controller that repeats itself knows nothing of an amendment that was made since.
    accepted = [(a.old_status, a.old_reward) for a in trials.amendments(db) if a.trial == number]
    if (trials.status_of(told), told) not in [(trial.status, trial.reward), *accepted]:
        if trial.status == "dropped":
            raise ConflictError(f"trial {number} was dropped: `cmore amend` can give it a reward")
        first, second = ("failed" if r is None else repr(r) for r in (trial.reward, told))
        raise ConflictError(f"trial {number} is already told as {first}, not as {second}")
    known = np.empty(0) if trial.outcomes is None else trial.outcomes
    if differs or not (measured is None or np.array_equal(measured, known, equal_nan=True)):
        other = "parameters" if differs else "outcomes"
        raise ConflictError(f"trial {number} is already told, with other {other}")


def _sort_after(db: sqlite3.Connection, position: int) -> None:
    """Put the results after `position` in the order of their trials."""
    rows = db.execute("SELECT * FROM results WHERE position > ?", (position,)).fetchall()
    rows.sort(key=lambda row: row[1])
    moved = [(at, *row[1:]) for at, row in enumerate(rows, position + 1) if at != row[0]]
    db.executemany("DELETE FROM results WHERE position = ?", [row[:1] for row in moved])
    db.executemany("INSERT INTO results VALUES (?, ?, ?, ?, ?, ?)", moved)
