"""Making the updates that are due, whichever process stored their rollouts.

An update is computed with the study unlocked, and follows from the stored results alone. So one
whose process died is made by the next caller, with the same outcome.
"""

import os
import time
from contextlib import suppress
from pathlib import Path

from cmore._util.contexts import Features
from cmore.study.checks.warn import warn
from cmore.study.learning.failures import UpdateError
from cmore.study.learning.learner import Learner, Progress, RevisedError
from cmore.study.store import blobs
from cmore.study.store.database import transaction
from cmore.study.store.snapshot import Snapshot, read_snapshot

SAVE_SECONDS = 10.0  # of learning, which is the most that an interrupted import has to repeat
_NO_MEMORY = "memory ran out: `cmore configure` can give a smaller batch, or --method global"


def catch_up(path: Path, features: Features | None, progress: Progress | None = None) -> None:
    """Learn from the results that are stored by now. `progress` counts from the first result.

    An update that fails is noted in the study. One that cannot be written gets a warning.
    """
    try:
        if not os.access(path, os.W_OK):
            raise OSError(f"{path} is read-only")
        while True:
            with suppress(RevisedError):
                return _catch_up(path, features, progress)
    except OSError as error:
        warn(f"the rollouts are stored, but their update has to wait: {error}")


def _catch_up(path: Path, features: Features | None, progress: Progress | None) -> None:
    with transaction(path) as db:
        snapshot, keeps_start = read_snapshot(db), blobs.has(db, "start")
    if snapshot.waiting < snapshot.due and not _lacks_preview(snapshot, snapshot.told):
        return
    failure = None
    try:
        learner = Learner.load(path, features, history=not snapshot.used)
        start = learner.as_start() if not (keeps_start or learner.used) else {}
        saved, began, more = learner.used, time.monotonic(), True
        while more:
            try:
                more = learner.learn_batch(path, snapshot.told)
            except UpdateError as error:
                more, failure = False, str(error)
            if progress:
                progress(learner.used if more else snapshot.told, snapshot.told)
            if learner.used > saved and (not more or time.monotonic() - began > SAVE_SECONDS):
                _commit(path, learner, start)
                saved, began, start = learner.used, time.monotonic(), {}
        if not failure and _lacks_preview(learner.snapshot, snapshot.told):
            _preview(path, learner, snapshot.told)
    except MemoryError:
        failure = _NO_MEMORY
    if failure:
        _note_failure(path, snapshot, failure)


def _commit(path: Path, learner: Learner, start: dict[str, bytes]) -> None:
    files = learner.files() | start
    with transaction(path, write=True) as db:
        if read_snapshot(db).policy_version != learner.snapshot.policy_version:
            raise RevisedError
        learner.save(db, files)
        learner.snapshot = read_snapshot(db)


def _lacks_preview(snapshot: Snapshot, last: int) -> bool:
    return snapshot.previewed is not None and last > snapshot.previewed


def _preview(path: Path, learner: Learner, last: int) -> None:
    """Store the policy that knows the results up to `last`, and leave the checkpoint as it is."""
    try:
        files = {"policy": learner.preview(path, last)}
    except UpdateError:  # the update of the full batch will fail too, and name the trial to blame
        files = {}
    with transaction(path, write=True) as db:
        if read_snapshot(db).policy_version != learner.snapshot.policy_version:
            raise RevisedError
        blobs.write(db, files)
        previewed = last if files else None
        db.execute("UPDATE state SET policy_version = random(), previewed = ?", (previewed,))


def _note_failure(path: Path, snapshot: Snapshot, failure: str) -> None:
    """Its cause may pass, so the update is tried again each time that the backlog has doubled."""
    with transaction(path, write=True) as db:
        if (now := read_snapshot(db)).revision != snapshot.revision:
            raise RevisedError
        retry_at = now.told + (now.told - now.used)
        db.execute("UPDATE state SET failure = ?, retry_at = ?", (failure, retry_at))
