"""The steps of one import: compare its rows with the trials, store them, and say what was done."""

import sqlite3
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cmore.problem import Problem
from cmore.readers.filled_sheets import FilledSheet
from cmore.readers.labels import PARTIAL_KEY
from cmore.readers.tables import row_ranges
from cmore.study.checks.contexts import ContextRanges
from cmore.study.importing.corrections import Corrections, claims, summary, versions_of
from cmore.study.importing.duplicates import Match, Verdict, find_matches
from cmore.study.importing.sheets import SheetPlan
from cmore.study.importing.spool import Spool
from cmore.study.importing.stored import StoredTrials, reward_range, unchanged
from cmore.study.revising.amend import MAX_NOTE, Change
from cmore.study.store import results, trials
from cmore.study.store.snapshot import Snapshot, set_problem

_SAMPLE_ROWS = 100  # of a log, which show how its results are rounded
_IMPORTED_SINCE = "SELECT 1 FROM provenance WHERE trial > ? AND source IS NOT NULL"
_DROP_COPIES = "They are imported, from trial {first} on. Drop any copy with `cmore amend --drop`"
_WARNINGS = {
    Verdict.UNCERTAIN: (
        "have the values of stored trials, such as trial {trial}, and no id or time to tell a copy "
        "from a repeat. They are left out: if they are new trials, import again with --force "
        "(force=True in Python), and if they bring later results, give those with `cmore amend`"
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


class Imported(NamedTuple):
    """What an import did: the trials that it concerned, and remarks that were not warnings."""

    added: range
    completed: list[int]
    corrected: list[int]
    waiting: list[int]
    already_present: int
    remarks: list[str]

    @property
    def counts(self) -> dict[str, int]:
        """The numbers of rows by their fate. The last three are left out if no row has them."""
        more = {"completed": self.completed, "corrected": self.corrected, "waiting": self.waiting}
        counts = {"imported": len(self.added), "already_present": self.already_present}
        return counts | {fate: len(numbers) for fate, numbers in more.items() if numbers}


class Import:
    """The steps of one import. `problems` are the study's before and after naming its context."""

    def __init__(
        self, path: Path, problems: tuple[Problem, Problem], spool: Spool, sheet: FilledSheet | None
    ) -> None:
        self._path, self._problems, self._spool = path, problems, spool
        self._new, self._compared = list(range(len(spool))), 0
        self._matches: dict[int, Match] = {}
        with unchanged(path, problems) as (db, snapshot):
            self._plan = None if sheet is None else SheetPlan(db, snapshot, path, sheet)
        self._n_rows = len(spool) if sheet is None else len(sheet)
        self.corrections = self._plan.corrections if self._plan else Corrections()

    def compare(self, force: bool) -> None:
        """Find the rows that the study holds already, and what is new in their results."""
        self._match(force)
        spool, problem, held = self._spool, self._problems[1], (Verdict.HELD, Verdict.CORRECTS)
        pairs = {i: m.trial for i, m in self._matches.items() if m.may_differ and m.verdict in held}
        rows, sample = list(pairs), min(len(spool), _SAMPLE_ROWS) * bool(pairs)
        others = [spool[i].result for i in range(sample)]
        for start in range(0, len(rows), trials.PAGE_TRIALS):
            page = rows[start : start + trials.PAGE_TRIALS]
            with unchanged(self._path, self._problems) as (db, snapshot):
                histories = [versions_of(db, snapshot, pairs[i], self._path) for i in page]
            given = [spool[i].result if spool.origins[i].has_result else None for i in page]
            for i, claim in zip(page, claims(given, histories, others), strict=True):
                # If the parameters differ too, all of the row or of its trial has been rounded.
                row, is_held = spool.whole(i), self._matches[i].verdict is Verdict.HELD
                if is_held and (np.abs(claim.versions[0].params - row.params) > 0).any():
                    claim = claim.loosened()
                self.corrections.add_result(problem, claim)
                readings = row.contexts[0][problem.frame_size :]
                self.corrections.add_readings(problem, claim.versions, readings)

    def check_notes(self) -> None:
        """Refuse a note that is too long now, as it is stored only after its trial's result."""
        for change in self.afterwards(range(-len(self._new), 0)).values():
            if len(change.note or "") > MAX_NOTE:
                raise ValueError(
                    f"note: expected up to {MAX_NOTE:,} characters, got {change.note!r:.60}"
                )

    def store(self, force: bool) -> range:
        """Tell a sheet's trials and insert the new rows, whose trials' numbers it returns."""
        path, problems, told = self._path, self._problems, self._plan and self._plan.told
        ranges = None
        while self._new or told or problems[0] != problems[1]:
            ranges = ranges or _checked_contexts(path, problems, self._spool, self._new)
            with unchanged(path, problems, write=True) as (db, snapshot):
                if not db.execute(_IMPORTED_SINCE, (self._compared,)).fetchone():
                    if snapshot.problem != problems[1]:
                        set_problem(db, problems[1])
                    if self._plan:
                        self._plan.tell(db, snapshot, path)
                    verdicts = {match.verdict for match in self._matches.values()}
                    _insert(db, snapshot, self._spool, self._new, Verdict.UNCERTAIN in verdicts)
                    ranges.save(db)
                    return range(snapshot.asked + 1, snapshot.asked + 1 + len(self._new))
            self._match(force)  # as another import has added trials meanwhile
        return range(self._compared + 1, self._compared + 1)

    def afterwards(self, added: range) -> dict[int, Change]:
        """The contexts and notes that only a trial with a result can be given."""
        notes = zip(added, (self._spool.origins[i].note for i in self._new), strict=True)
        changes = self._plan.afterwards.changes if self._plan else {}
        return {number: Change(note=note) for number, note in notes if note} | changes

    def warnings(self, first: int) -> list[str]:
        """What the user must not miss. `first` is the number of the first trial that was added."""
        messages = list(self._plan.warnings()) if self._plan else []
        if corrected := self.corrections.corrected:
            messages.append(
                f"{len(corrected)} trial(s) took later or corrected values from the table, and "
                f"their amendments keep the earlier ones: {summary(self.corrections.phrases)}"
            )
        for verdict, text in _WARNINGS.items():
            if rows := sorted(i for i, match in self._matches.items() if match.verdict is verdict):
                lines = row_ranges([self._spool.origins[i].line for i in rows])
                said = text.format(trial=self._matches[rows[0]].trial, first=first)
                messages.append(f"{len(rows)} row(s) ({lines}) {said}")
        return messages

    def record(self, added: range, remarks: list[str]) -> Imported:
        """What was done."""
        plan, corrected = self._plan, self.corrections.corrected
        completed, waiting = (sorted(plan.told), plan.waiting) if plan else ([], [])
        present = self._n_rows - sum(map(len, (added, completed, corrected, waiting)))
        remarks = [*remarks, *(plan.remarks() if plan else ()), *self.corrections.remarks()]
        return Imported(added, completed, corrected, waiting, present, remarks)

    def _match(self, force: bool) -> None:
        """Compare the rows that are still new with the trials that have not been compared."""
        rewards = reward_range(self._spool.summaries)
        stored = StoredTrials(self._path, self._problems, self._compared, rewards)
        for i, match in find_matches(self._spool, self._new, stored).items():
            if not (force and match.verdict in (Verdict.UNCERTAIN, Verdict.CORRECTS)):
                self._matches[i] = match
        left_out = {i for i, match in self._matches.items() if match.is_left_out}
        self._new, self._compared = [i for i in self._new if i not in left_out], stored.last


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
