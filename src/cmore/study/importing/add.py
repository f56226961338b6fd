"""Store a log or a run sheet: all of it or none, nothing twice, and never all in memory.

The table is read, checked and compared with the trials before the write lock is taken. So workers
wait only while results are inserted. Corrections are learned and stored first, in a transaction of
their own: an import that is cut off after them is finished by importing again.
"""

import os
import tempfile
from collections.abc import Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any

from cmore._util.contexts import Features
from cmore.readers.filled_sheets import FilledSheet, read_results
from cmore.readers.logs import Log
from cmore.study.checks.warn import warn
from cmore.study.importing import spool as spooling
from cmore.study.importing.spool import Spool
from cmore.study.importing.steps import Import, Imported
from cmore.study.importing.stored import unchanged
from cmore.study.learning.learner import Progress
from cmore.study.revising.amend import amend_all
from cmore.study.store import results, trials
from cmore.study.store.database import transaction
from cmore.study.store.snapshot import read_snapshot
from cmore.study.trial import Trial


def read_for(path: Path, table: Any, **options: Any) -> Log | FilledSheet:
    """Read a table for the study at `path`, also under the names that its variables once had."""
    with transaction(path) as db:
        snapshot = read_snapshot(db)

    @lru_cache(maxsize=trials.PAGE_TRIALS)
    def asked(number: int) -> Trial | None:
        if not 0 < number <= snapshot.asked:
            return None
        with unchanged(path, [snapshot.problem]) as (db, now):
            trial = trials.one(db, now, number, path)
        return trial if trial.source is None else None

    options |= {
        "former_names": snapshot.former_names(),
        "former_choices": snapshot.former_choices(),
    }
    return read_results(table, snapshot.problem, asked, **options)


def add_rollouts(
    path: Path,
    features: Features | None,
    rollouts: Any,
    context_names: Sequence[str] | None,
    force: bool,
    progress: Progress | None,
) -> Imported:
    """See `Study.add`. The notes of a table that was read already are among the remarks."""
    given, notes, remarks = rollouts, [], []
    if hasattr(given, "columns") or isinstance(given, str | os.PathLike):
        given = read_for(path, given)
        notes = given.notes
    elif isinstance(given, Log | FilledSheet):
        remarks = given.notes
    with transaction(path) as db:
        snapshot = read_snapshot(db)
        goals = results.goals_of(db, snapshot.problem)
    problem = given.problem if isinstance(given, Log | FilledSheet) else snapshot.problem
    sheet, rows = (given, given.others or ()) if isinstance(given, FilledSheet) else (None, given)
    if isinstance(rows, Log):
        context_names = context_names or rows.context_names
    problems = (problem, problem.with_context_names(context_names))
    earlier_shapes = snapshot.frame_shapes() - {problem.array_shapes}
    with tempfile.SpooledTemporaryFile(spooling.MEMORY_BYTES, dir=str(path.parent)) as file:
        spool = Spool(file, rows, problems[-1], goals, earlier_shapes)
        job = Import(path, problems, spool, sheet)
        job.compare(force)
        job.check_notes()
        if job.corrections.changes:
            amend_all(path, features, job.corrections.changes, progress)
        added = job.store(force)
    if afterwards := job.afterwards(added):
        amend_all(path, features, afterwards, progress)
    for note in notes + job.warnings(added.start):
        warn(note, UserWarning)
    return job.record(added, remarks)
