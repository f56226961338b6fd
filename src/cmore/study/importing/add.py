"""Store logged rollouts: all or none, none twice, and never all in memory.

The log is read, checked and compared with the trials before the write lock is taken. So workers
wait only while new rows are inserted.
"""

import sqlite3
import tempfile
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from cmore.problem import Problem
from cmore.readers.labels import PARTIAL_KEY
from cmore.readers.logs import Log, read_log
from cmore.readers.tables import row_ranges
from cmore.study.checks.contexts import ContextRanges
from cmore.study.checks.warn import warn
from cmore.study.importing import spool as spooling
from cmore.study.importing.duplicates import Match, Verdict, find_matches
from cmore.study.importing.spool import Spool
from cmore.study.importing.stored import StoredTrials, reward_range, unchanged
from cmore.study.store import results, trials
from cmore.study.store.database import transaction
from cmore.study.store.snapshot import Snapshot, read_snapshot, set_problem

_IMPORTED_SINCE = "SELECT 1 FROM provenance WHERE trial > ? AND source IS NOT NULL"
_DROP_COPIES = "They are imported, from trial {first} on. Drop any copy with `cmore amend --drop`"
_WARNINGS = {
    Verdict.UNCERTAIN: (
        "have the values of stored trials, such as trial {trial}, and no id or time to tell a copy "
        "from a repeat. They are left out: if they are new rollouts, import again with --force "
        "(force=True in Python)"
    ),
    Verdict.RESEMBLES: (
        "look like stored trials, such as trial {trial}, but have too few digits to be sure. "
        + _DROP_COPIES
    ),
    Verdict.OTHER_LABEL: (
        "have the values of stored trials, such as trial {trial}, but another id or date. "
        + _DROP_COPIES
    ),
    Verdict.OTHER_VALUES: (
        "have the id or time and the parameters of stored trials, such as trial {trial}, but other "
        "values. They are imported, from trial {first} on. If they are corrections, drop the "
        "earlier trials with `cmore amend --drop`"
    ),
}


def read_for(path: Path, table: Any, **options: Any) -> Log:
    """Read a table for the study at `path`, also under the names that its variables once had."""
    with transaction(path) as db:
        snapshot = read_snapshot(db)
    options |= {
        "former_names": snapshot.former_names(),
        "former_choices": snapshot.former_choices(),
    }
    return read_log(table, snapshot.problem, rewards=True, **options)


def add_rollouts(
    path: Path, rollouts: Iterable[Any], context_names: Sequence[str] | None, force: bool
) -> int:
    """See `Study.add`."""
    notes = []
    if hasattr(rollouts, "columns"):
        rollouts = read_for(path, rollouts)
        notes = rollouts.notes
    with transaction(path) as db:
        snapshot = read_snapshot(db)
        goals = results.goals_of(db, snapshot.problem)
    problem = snapshot.problem
    if isinstance(rollouts, Log):
        problem, context_names = rollouts.problem, context_names or rollouts.context_names
    problems = (problem, problem.with_context_names(context_names))
    earlier_shapes = snapshot.frame_shapes() - {problem.array_shape}
    with tempfile.SpooledTemporaryFile(spooling.MEMORY_BYTES, dir=str(path.parent)) as file:
        spool = Spool(file, rollouts, problems[-1], goals, earlier_shapes)
        new, matches, first = _store(path, problems, spool, force)
    for note in notes + _warnings(spool, matches, first):
        warn(note, UserWarning)
    return len(new)


def _store(
    path: Path, problems: tuple[Problem, Problem], spool: Spool, force: bool
) -> tuple[list[int], dict[int, Match], int]:
    """Insert the new rows. Returns them, the rows' matches, and the first new trial's number."""
    new, compared, ranges = list(range(len(spool))), 0, None
    matches: dict[int, Match] = {}
    while True:  # again only if another import has added trials meanwhile
        stored = StoredTrials(path, problems, compared, reward_range(spool.summaries))
        found = find_matches(spool, new, stored).items()
        matches |= {i: m for i, m in found if not (force and m.verdict is Verdict.UNCERTAIN)}
        new = [i for i in new if i not in matches or not matches[i].is_left_out]
        compared = stored.last
        if not new and problems[0] == problems[1]:
            return new, matches, compared + 1
        ranges = ranges or _checked_contexts(path, problems, spool, new)
        with unchanged(path, problems, write=True) as (db, snapshot):
            if not db.execute(_IMPORTED_SINCE, (compared,)).fetchone():
                if snapshot.problem != problems[1]:
                    set_problem(db, problems[1])
                is_partial = any(m.verdict is Verdict.UNCERTAIN for m in matches.values())
                _insert(db, snapshot, spool, new, is_partial)
                ranges.save(db)
                return new, matches, snapshot.asked + 1


def _insert(
    db: sqlite3.Connection, snapshot: Snapshot, spool: Spool, rows: list[int], is_partial: bool
) -> None:
    """The trials of a partial import are marked, so that forcing the rest does not double them."""
    now, mark = trials.now(), {PARTIAL_KEY: spool.digest} if is_partial else {}
    for i in rows:
        row, origin = spool[i], spool.origins[i]
        asked_at, told_at = origin.asked_at or origin.told_at or now, origin.told_at or now
        blobs = (row.params, row.context, row.sensors)
        number = trials.insert(db, *blobs, asked_at=asked_at, source=origin.label | mark)
        results.record(db, snapshot, number, row.result, told_at=told_at, blank=row.is_blank)


def _checked_contexts(
    path: Path, problems: tuple[Problem, Problem], spool: Spool, rows: list[int]
) -> ContextRanges:
    """Warn of rows whose contexts are unlike the study's."""
    with unchanged(path, problems) as (db, snapshot):
        ranges = ContextRanges(db, snapshot._replace(problem=problems[1]))
    size = trials.page_size(problems[1])
    for start in range(0, len(rows), size):
        ranges.check([spool[i].flat_context for i in rows[start : start + size]])
    return ranges


def _warnings(spool: Spool, matches: dict[int, Match], first: int) -> list[str]:
    messages = []
    for verdict, text in _WARNINGS.items():
        if rows := sorted(i for i, match in matches.items() if match.verdict is verdict):
            lines = row_ranges([spool.origins[i].line for i in rows])
            said = text.format(trial=matches[rows[0]].trial, first=first)
            messages.append(f"{len(rows)} row(s) ({lines}) {said}")
    return messages
