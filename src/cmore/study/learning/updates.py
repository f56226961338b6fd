"""Making the updates that are due, whichever process stored their rollouts.

An update is computed with the study unlocked, and follows from the stored results alone. So one
whose process died is made by the next caller, with the same outcome.
"""

import os
import time
import warnings
from contextlib import suppress
from pathlib import Path

from cmore._util.contexts import Features
from cmore.study.learning.learner import Learner, Progress, RevisedError
from cmore.study.store import blobs
from cmore.study.store.database import transaction
from cmore.study.store.snapshot import read_snapshot

SAVE_SECONDS = 10.0  # of learning, which is the most that an interrupted import has to repeat


def catch_up(path: Path, features: Features | None, progress: Progress | None = None) -> None:
    """Learn from the results that are stored by now. If the system forbids that, warn."""
    try:
        if not os.access(path, os.W_OK):
            raise OSError(f"{path} is read-only")
        while True:
            with suppress(RevisedError):
                return _catch_up(path, features, progress)
    except MemoryError:
        cause = "memory ran out (`cmore configure` can give a smaller batch, or --method global)"
    except OSError as error:
        cause = str(error)
    message = f"the rollouts are stored, but their update has to wait: {cause}"
    warnings.warn(message, RuntimeWarning, stacklevel=5)


def _catch_up(path: Path, features: Features | None, progress: Progress | None) -> None:
    with transaction(path) as db:
        snapshot, keeps_start = read_snapshot(db), blobs.has(db, "start")
    if snapshot.waiting < snapshot.due:
        return
    learner = Learner.load(path, features, history=not snapshot.used)
    first = learner.as_start() if not (keeps_start or learner.used) else {}
    saved, began, more = learner.used, time.monotonic(), True
    while more:
        more = learner.learn_batch(path, snapshot.told)
        if progress:
            progress(
                (learner.used if more else snapshot.told) - snapshot.used,
                snapshot.told - snapshot.used,
            )
        if learner.used > saved and (not more or time.monotonic() - began > SAVE_SECONDS):
            _commit(path, learner, first)
            saved, began, first = learner.used, time.monotonic(), {}


def _commit(path: Path, learner: Learner, first: dict[str, bytes]) -> None:
    files = learner.files() | first
    with transaction(path, write=True) as db:
        if read_snapshot(db).policy_version != learner.snapshot.policy_version:
            raise RevisedError
        learner.save(db, files)
        learner.snapshot = read_snapshot(db)
