"""The study's optimiser: loaded, told the stored results a page at a time, and saved."""

from __future__ import annotations

import json
import sqlite3
import warnings
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from cmore import _storage
from cmore._util.contexts import Features
from cmore.optimizers.checkpoints import from_bytes, to_bytes
from cmore.optimizers.history import from_row, to_row
from cmore.policy.base import Policy, policy_content
from cmore.problem import Problem
from cmore.study.store import blobs, trials
from cmore.study.store.database import transaction
from cmore.study.store.snapshot import Snapshot, read_snapshot
from cmore.study.store.trials import Trial

if TYPE_CHECKING:
    from cmore.optimizers.base import Optimizer

Progress = Callable[[int, int], object]  # is given how many results are done, and of how many

_NEXT = """
WHERE position > ? AND position <= ? AND (id = ? AND ? OR id != ? AND NOT dropped)
ORDER BY position LIMIT ?
"""


class RevisedError(Exception):
    """Another process has amended or configured the study, so this work must start again."""


class Correction(NamedTuple):
    """A result that is yet to be stored, and whether it is one to learn from."""

    trial: int
    reward: float | None
    counts: bool


@dataclass
class Learner:
    """An optimiser that has been told the results up to the position `used`.

    It reads the study as `snapshot` has it, and with the result of `corrected`. So a change can be
    learned before any of it is stored.
    """

    optimizer: Optimizer[Any]
    snapshot: Snapshot
    used: int = 0
    updates: int = 0
    corrected: Correction | None = None

    @staticmethod
    def load(
        path: Path, features: Features | None, *, history: bool = False, start: bool = False
    ) -> Learner:
        """The saved optimiser, or with `start` the one that the study began from, if it is kept."""
        with transaction(path) as db:
            snapshot = read_snapshot(db)
            first = blobs.read(db, "start") if start else b""
            files = [] if first else [blobs.read(db, "checkpoint"), blobs.read(db, "policy")]
            whole = history or (start and not first)
            rows = db.execute("SELECT json FROM history").fetchall() if whole else []
        if first:
            with _storage.reading("study", str(path)):
                first = zlib.decompress(first)
            optimizer, extra = from_bytes(first, str(path), features)
            return Learner(
                optimizer, snapshot._replace(problem=Problem.from_json(extra["problem"]))
            )
        policy = blobs.policy(files.pop(), features, path)
        # Until the first update in this format, the checkpoint holds its own history.
        records = [from_row(json.loads(text)) for (text,) in rows] or None
        optimizer, _ = from_bytes(files.pop(), str(path), policy=policy, history=records)
        return Learner(optimizer, snapshot, snapshot.used, snapshot.updates)

    def learn_batch(self, path: Path, last: int, *, partly: bool = False) -> bool:
        """Make one update from the results up to the position `last`, if they are enough.

        If they are not, and `partly`, tell what there is.
        """
        size = trials.page_size(self.snapshot.problem)
        number, reward, counts = self.corrected or (0, None, False)
        while True:
            due = self.optimizer.due
            with transaction(path) as db:
                if read_snapshot(db).revision != self.snapshot.revision:
                    raise RevisedError
                values = (self.used, last, number, counts, number)
                query = f"SELECT position FROM results JOIN trials ON id = trial {_NEXT}"
                positions = db.execute(query, (*values, due)).fetchall()
                if not positions or (len(positions) < due and not partly):
                    return False
                page = list(trials.select(db, self.snapshot, _NEXT, (*values, min(due, size))))
            self._tell([replace(t, reward=reward) if t.id == number else t for t in page])
            (self.used,) = positions[len(page) - 1]
            if len(page) == due:
                self.updates += 1
                return True

    def as_start(self) -> dict[str, bytes]:
        """The file that keeps this as the study's start. It is mostly zeros, and seldom read."""
        extra = {"problem": self.snapshot.problem.to_json()}
        return {"start": zlib.compress(to_bytes(self.optimizer, extra=extra), 1)}

    def files(self) -> dict[str, bytes]:
        """What `save` writes. Making them takes time, which is not spent holding a lock."""
        policy: Policy = self.optimizer.policy
        return {
            "policy": _storage.dumps("policy", policy_content(policy)),
            "checkpoint": to_bytes(self.optimizer, policy=False, history=False),
        }

    def save(self, db: sqlite3.Connection, files: dict[str, bytes]) -> None:
        """Make this the study's optimiser, and add its new records to the history."""
        blobs.write(db, files)
        (known,) = db.execute("SELECT coalesce(max(number), 0) FROM history").fetchone()
        new = (record for record in self.optimizer.history if record.update > known)
        rows = ((record.update, json.dumps(to_row(record))) for record in new)
        db.executemany("INSERT INTO history VALUES (?, ?)", rows)
        db.execute("UPDATE settings SET problem = ?", (self.snapshot.problem.to_json(),))
        db.execute(
            "UPDATE tally SET edition = random(), used = ?, due = ?, updates = ?",
            (self.used, self.optimizer.due, self.updates),
        )

    def _tell(self, page: Sequence[Trial]) -> None:
        from cmore.optimizers.base import Optimizer

        stored = np.array([trial.context for trial in page])
        problem = self.snapshot.problem.seen(stored)
        contexts = problem.encode_contexts(stored)
        params = problem.encode_params([trial.params for trial in page])
        rewards = problem.sign * np.array([trial.reward for trial in page], dtype=float)
        outcomes = [trial.outcomes for trial in page]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "a reward is NaN")  # `status` counts them
            Optimizer.tell(self.optimizer, contexts, params, rewards, outcomes)
        self.snapshot = self.snapshot._replace(problem=problem)
