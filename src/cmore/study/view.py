"""A study as the answers and the report read it: every result, and any trials on demand."""

from __future__ import annotations

import json
import math
import sqlite3
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np

from cmore._util.checks import Array
from cmore._util.contexts import Features
from cmore.answers import StudyView
from cmore.answers.notes import set_aside
from cmore.answers.outcomes import Measurements, OutcomeReport, report_outcomes
from cmore.answers.wording import listed
from cmore.optimizers.history import Record, from_row
from cmore.study.checks.contexts import untried_choices
from cmore.study.learning.learner import Learner, RevisedError
from cmore.study.learning.starts import start_of
from cmore.study.store import amendments, blobs, trials
from cmore.study.store.database import transaction
from cmore.study.store.snapshot import Snapshot, read_snapshot
from cmore.study.store.variables import REWARD

Result = TypeVar("Result")

_RESULTS = "SELECT trial, position, failed, reward FROM results WHERE NOT dropped ORDER BY position"
_NOTABLE_RECORDS = """
SELECT json FROM history WHERE json_extract(json, '$.glitches') OR json_extract(json, '$.unused')
    OR number = (SELECT max(number) FROM history) ORDER BY number
"""
_LAST_RECORD = "SELECT json FROM history ORDER BY number DESC LIMIT 1"


def consult(path: Path, features: Features | None, use: Callable[[StudyView], Result]) -> Result:
    """`use` a view of the study, and again if it is revised meanwhile. Nothing is written."""
    return _unrevised(lambda: use(_view(path, features)))


def outcome_report(path: Path) -> OutcomeReport | None:
    """The state of the study's targets and limits, if it has any. No policy is loaded."""

    def report() -> OutcomeReport | None:
        with transaction(path) as db:
            snapshot = read_snapshot(db)
            if snapshot.problem.goals is None:
                return None
            results, records = _results(db, snapshot), _records(db, _LAST_RECORD)
        measured = _measurements(path, snapshot, *results, records)
        return report_outcomes(snapshot.problem, measured) if measured else None

    return _unrevised(report)


def history(path: Path, features: Features | None) -> list[Record]:
    """The record of each update, as a rule without loading the optimiser."""
    with transaction(path) as db:
        records = _records(db, "SELECT json FROM history")
        is_in_checkpoint = not records and read_snapshot(db).updates  # as version 1 kept it
    if is_in_checkpoint:
        return Learner.load(path, features, history=True).optimizer.history
    return records


def _unrevised(read: Callable[[], Result]) -> Result:
    while True:
        try:
            return read()
        except RevisedError:
            continue


def _view(path: Path, features: Features | None) -> StudyView:
    with transaction(path) as db:
        snapshot, data = read_snapshot(db), blobs.read(db, "policy")
        (numbers, rewards), records = _results(db, snapshot), _records(db, _NOTABLE_RECORDS)
        amended = amendments.corrected_trials(db)
        untried = untried_choices(db, snapshot)
    policy = blobs.policy(data, features, path)
    del data  # it may be large
    notes = [snapshot.failure] if snapshot.failure else []
    notes += set_aside(records, snapshot.problem, policy)
    if amended:
        notes.append(f"Amended: trial {listed(map(str, amended))}. `cmore amend --list` says how.")
    start = start_of(path, features, quiet=True).optimizer.policy if snapshot.updates else policy
    read = partial(_trials, path, snapshot, bulk=True)
    return StudyView(
        snapshot.problem,
        policy,
        start,
        numbers,
        rewards,
        lambda rows: ((trial.context, trial.params) for trial in read(numbers[rows])),
        _measurements(path, snapshot, numbers, rewards, records),
        untried,
        tuple(notes),
    )


def _records(db: sqlite3.Connection, query: str) -> list[Record]:
    return [from_row(json.loads(text)) for (text,) in db.execute(query)]


def _results(db: sqlite3.Connection, snapshot: Snapshot) -> tuple[Array, Array]:
    """`StudyView.numbers` and `rewards`."""
    table = np.array(db.execute(_RESULTS).fetchall(), dtype=float).reshape(-1, 4)
    numbers, positions, failed, rewards = table.T
    if not snapshot.problem.has_reward:
        rewards[:] = 0
    for row in np.flatnonzero(np.isnan(rewards) & (failed == 0)):  # told before there was a goal
        rewards[row] = snapshot.variables.of_result(int(positions[row])).past.get(REWARD)
    return numbers.astype(int), np.where(failed, math.nan, rewards)


def _trials(path: Path, snapshot: Snapshot, numbers: Array, bulk: bool) -> Iterator[trials.Trial]:
    """These trials in order, a page for each transaction so that no writer is held up."""
    size = trials.page_size(snapshot.problem) if bulk else trials.PAGE_TRIALS
    for first in range(0, len(numbers), size):
        page = numbers[first : first + size].tolist()
        where = f"WHERE id IN ({', '.join('?' * len(page))})"
        with transaction(path) as db:
            if read_snapshot(db).revision != snapshot.revision:
                raise RevisedError
            found = {t.id: t for t in trials.select(db, snapshot, where, page, bulk=bulk)}
        yield from map(found.__getitem__, page)


def _measurements(
    path: Path, snapshot: Snapshot, numbers: Array, rewards: Array, records: list[Record]
) -> Measurements | None:
    """None if the problem has no targets or limits. `records` end with the last update's."""
    problem = snapshot.problem
    if problem.goals is None:
        return None
    values = np.full((len(numbers), len(problem.outcome_specs)), math.nan)
    readings = np.empty((len(numbers), sum(sensor.width for sensor in problem.sensors)))
    for row, trial in enumerate(_trials(path, snapshot, numbers, bulk=False)):
        readings[row] = trial.context
        if trial.outcomes is not None:
            values[row] = trial.outcomes
    unsafe_start = records[-1].unsafe_start if records else ()
    return Measurements.of(problem, numbers, np.isnan(rewards), readings, values, unsafe_start)
