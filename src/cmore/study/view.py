"""A study as the answers and the report read it: every reward, and any one trial on demand."""

from __future__ import annotations

import json
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import numpy as np

from cmore._util.checks import Array
from cmore._util.contexts import Features
from cmore.answers.figures import listed
from cmore.answers.notes import set_aside
from cmore.answers.study_view import StudyView
from cmore.optimizers.history import Record, from_row
from cmore.study.learning.learner import Learner, RevisedError
from cmore.study.learning.starts import start_of
from cmore.study.store import amendments, blobs, trials
from cmore.study.store.database import transaction
from cmore.study.store.snapshot import read_snapshot

Result = TypeVar("Result")

_RESULTS = "SELECT trial, reward FROM results WHERE NOT dropped ORDER BY position"
_SET_ASIDE = """
SELECT json FROM history WHERE json_extract(json, '$.glitches') OR json_extract(json, '$.unused')
    OR number = (SELECT max(number) FROM history) ORDER BY number
"""


def consult(path: Path, features: Features | None, use: Callable[[StudyView], Result]) -> Result:
    """`use` the study's view, and again if the study is revised meanwhile. Nothing is written."""
    while True:
        try:
            return use(_view(path, features))
        except RevisedError:
            continue


def history(path: Path, features: Features | None) -> list[Record]:
    """The record of each update, as a rule without loading the optimiser."""
    with transaction(path) as db:
        rows = db.execute("SELECT json FROM history").fetchall()
        is_in_checkpoint = not rows and read_snapshot(db).updates  # as version 1 kept it
    if is_in_checkpoint:
        return Learner.load(path, features, history=True).optimizer.history
    return [from_row(json.loads(text)) for (text,) in rows]


def _view(path: Path, features: Features | None) -> StudyView:
    with transaction(path) as db:
        snapshot, data = read_snapshot(db), blobs.read(db, "policy")
        numbers, rewards = np.array(db.execute(_RESULTS).fetchall(), dtype=float).reshape(-1, 2).T
        records = [from_row(json.loads(text)) for (text,) in db.execute(_SET_ASIDE)]
        amended = sorted({amendment.trial for amendment in amendments.read(db, snapshot)})
    policy = start = blobs.policy(data, features, path)
    del data  # it may be large
    notes = set_aside(records, snapshot.problem, policy)
    if amended:
        notes.append(f"Amended: trial {listed(map(str, amended))}. `cmore amend --list` says how.")
    if snapshot.updates:
        start = start_of(path, features, quiet=True).optimizer.policy

    def read(row: int) -> tuple[Array, Array]:
        with transaction(path) as db:
            if read_snapshot(db).revision != snapshot.revision:
                raise RevisedError
            trial = next(trials.select(db, snapshot, "WHERE id = ?", (int(numbers[row]),)))
        return trial.context, trial.params

    return StudyView(
        snapshot.problem, policy, start, numbers.astype(int), rewards, read, tuple(notes)
    )
