"""Learn a changed past in memory, so that all of it can then be stored in one transaction.

Until then the study is as it was, and workers go on with it. If another revision gets in first,
this one starts again from that.

Only results that the stored optimiser has learned are learned again, as the later ones may still
change places. They are left to the ordinary update that follows.
"""

import sqlite3
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from cmore.study.learning.learner import Learner, Progress, RevisedError
from cmore.study.store.database import transaction
from cmore.study.store.snapshot import Snapshot, imputation_of, read_snapshot

_PASSES = 3  # over what workers add meanwhile, so that a busy study cannot keep this from ending


class Relearned(NamedTuple):
    """An optimiser that has learned the past again, with the files that store it and its start."""

    learner: Learner
    files: dict[str, bytes]
    start_imputation: str | None

    def store(self, db: sqlite3.Connection) -> None:
        """Put it in the place of the study's optimiser."""
        db.execute("DELETE FROM history")
        db.execute("UPDATE settings SET start_imputation = ?", (self.start_imputation,))
        self.learner.save(db, self.files)


def relearn(
    path: Path,
    learner: Learner,
    progress: Progress | None,
    reread: Callable[[sqlite3.Connection, Snapshot], Snapshot] | None = None,
) -> Relearned:
    """Teach a `learner` that is at its start. `reread` gives the study under a new problem."""
    start, start_imputation = learner.as_start(), imputation_of(learner.snapshot.problem)
    for _ in range(_PASSES):
        with transaction(path) as db:
            now = unrevised(db, learner.snapshot)
            if reread:
                learner.snapshot = reread(db, now)._replace(problem=learner.snapshot.problem)
        while learner.learn_batch(path, now.used):
            if progress:
                progress(learner.used, now.told)
    return Relearned(learner, learner.files() | start, start_imputation)


def unrevised(db: sqlite3.Connection, before: Snapshot) -> Snapshot:
    """The study now, unless its past has changed since `before`."""
    if (now := read_snapshot(db)).revision != before.revision:
        raise RevisedError
    return now
