"""The finished trials that logged rows may duplicate, read in pages so that no writer waits."""

import math
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from cmore.problem import Problem
from cmore.readers.labels import PARTIAL_KEY, TOLD_KEY
from cmore.study.importing.rounding import is_rounded_copy
from cmore.study.importing.spool import WholeRow
from cmore.study.importing.summaries import Summaries
from cmore.study.store import amendments, trials
from cmore.study.store.database import ConflictError, transaction
from cmore.study.store.snapshot import Snapshot, read_snapshot

_SUM_TOLERANCE = 1e-5  # relative: what rounding a frame's values does to their sum
_PAGE = """
WHERE id > ? AND id <= ? AND position IS NOT NULL
AND (reward IS NULL OR reward BETWEEN ? AND ? OR id IN (SELECT trial FROM amendments))
"""


@contextmanager
def unchanged(
    path: Path, problems: Sequence[Problem], *, write: bool = False
) -> Iterator[tuple[sqlite3.Connection, Snapshot]]:
    """A transaction on a study that still has one of the `problems` that a log was read for."""
    with transaction(path, write=write) as db:
        snapshot = read_snapshot(db)
        if snapshot.problem not in problems:
            raise ConflictError(f"{path.name} was configured during the import: import again")
        yield db, snapshot


class StoredTrials:
    """The finished trials after trial `after`, up to `last`, with a reward in the given range.

    An amended trial is in `summaries` once more for each result that it had before, or its old log
    would bring that back. A variable that was added after a trial is missing in it.
    """

    def __init__(
        self, path: Path, problems: Sequence[Problem], after: int, rewards: tuple[float, float]
    ) -> None:
        self._path, self._problems = path, problems
        self.summaries = Summaries(problems[-1])
        self.partial_imports: dict[int, str] = {}
        self._sums: dict[int, float] = {}
        with unchanged(path, problems) as (db, snapshot):
            amended = {each.trial for each in amendments.read(db, snapshot)}
        self.last, self.told = snapshot.asked, snapshot.told
        self.was_resized = len(snapshot.frame_shapes()) > 1
        for start in range(after, self.last, trials.PAGE_TRIALS):
            with unchanged(path, problems) as (db, snapshot):
                page = (start, min(start + trials.PAGE_TRIALS, self.last), *rewards)
                for trial in trials.select(db, snapshot.without_past(), _PAGE, page, bulk=False):
                    is_amended = trial.id in amended
                    earlier = amendments.earlier_versions(db, snapshot, trial) if is_amended else []
                    self._append([trial, *earlier])

    def has_all_values(self, index: int, row: WholeRow) -> bool:
        """Whether a trial matches a row also in the values that their keys leave out."""
        number = self.summaries.numbers[index]
        known = self._sums.get(number)  # a log of one setting has many candidates for each frame
        if known is not None and not any(
            math.isclose(known, each, rel_tol=_SUM_TOLERANCE) for each in row.frame_sums
        ):
            return False
        with unchanged(self._path, self._problems) as (db, snapshot):
            snapshot = snapshot.without_past()
            trial = trials.one(db, snapshot, number, self._path, bulk=True)
            versions = [trial, *amendments.earlier_versions(db, snapshot, trial)]
        contexts = [version.context.ravel() for version in versions]
        if (bulk := trials.bulk_size(snapshot.problem)) and len(versions) == 1:
            self._sums[number] = float(np.nansum(np.abs(contexts[0][:bulk])))
        return any(is_rounded_copy(row.params, version.params) for version in versions) and any(
            is_rounded_copy(each, context) for each in row.contexts for context in contexts
        )

    def _append(self, versions: list[trials.Trial]) -> None:
        trial = versions[0]
        if trial.source is None:
            label = {TOLD_KEY: trial.told_at} if trial.told_at else {}
        else:
            label = dict(trial.source)
            if digest := label.pop(PARTIAL_KEY, None):
                self.partial_imports[trial.id] = digest
        for version in versions:
            if version.status in ("completed", "failed"):
                result = (version.status == "failed", version.reward, version.outcomes)
                self.summaries.append(
                    trial.id, label, trial.told_at, result, version.params, version.context
                )


def reward_range(rows: Summaries) -> tuple[float, float]:
    """The rewards of the trials that `rows` can concern, which spares a few rows a long read."""
    rewards, slack = rows.keys.values[:, 0], rows.keys.slack[:, 0]
    if len(rows) > trials.PAGE_TRIALS or any(rows.labels.labels):
        return -math.inf, math.inf
    margin = np.maximum(slack, 0.01 * np.abs(rewards))  # either may be rounded to three digits
    low = np.fmin.reduce(rewards - margin, initial=math.inf)
    return float(low), float(np.fmax.reduce(rewards + margin, initial=-math.inf))
