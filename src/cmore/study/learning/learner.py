"""The study's optimiser: loaded, told the stored results a page at a time, and saved."""

from __future__ import annotations

import copy
import json
import sqlite3
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cmore import _storage
from cmore._util.contexts import Features, flatten
from cmore._util.streams import stream
from cmore.optimizers.base import Optimizer, close_batch, previews, tell_quietly
from cmore.optimizers.checkpoints import from_bytes, to_bytes
from cmore.optimizers.history import from_row, to_row
from cmore.policy.base import policy_content
from cmore.study.checks.warn import warn
from cmore.study.learning.failures import UpdateError, suspects
from cmore.study.learning.methods import batch_size_of, is_global
from cmore.study.store import blobs, trials
from cmore.study.store.database import transaction
from cmore.study.store.snapshot import Snapshot, imputation_of, read_snapshot, with_imputation
from cmore.study.trial import Trial

Progress = Callable[[int, int], object]  # is given how many results are done, and of how many

_LAST_RECORD = "SELECT json FROM history ORDER BY number DESC LIMIT 1"
_NEXT_BATCH = """
SELECT position, trial FROM results
WHERE position > :used AND position <= :last
    AND (trial IN ({counted}) OR NOT (dropped OR trial IN ({corrected})))
ORDER BY position LIMIT :due
"""


class RevisedError(Exception):
    """Another process has amended or configured the study, so this work must start again."""


class Correction(NamedTuple):
    """A trial as it is about to be amended, and whether it is then one to learn from."""

    trial: Trial
    counts: bool


@dataclass
class Learner:
    """An optimiser that has been told the results up to the position `used`.

    It reads the study as `snapshot` has it, and with its `corrections`. So a change can be learned
    before any of it is stored.
    """

    optimizer: Optimizer[Any]
    snapshot: Snapshot
    used: int = 0
    updates: int = 0
    corrections: Mapping[int, Correction] = field(default_factory=dict)

    @staticmethod
    def load(
        path: Path, features: Features | None, *, history: bool = False, start: bool = False
    ) -> Learner:
        """The saved optimiser, or with `start` the one that the study began from, if it is kept.

        Without `history`, it has only the record of its last update.
        """
        with transaction(path) as db:
            snapshot = read_snapshot(db)
            if first := blobs.read(db, "start") if start else b"":
                (imputation,) = db.execute("SELECT start_imputation FROM settings").fetchone()
            else:
                files = [blobs.read(db, "checkpoint"), blobs.read(db, "policy")]
                query = "SELECT json FROM history" if history or start else _LAST_RECORD
                rows = db.execute(query).fetchall()
        if first:
            with _storage.reading("study", str(path)):
                first = zlib.decompress(first)
            optimizer, _ = from_bytes(first, str(path), features)
            problem = with_imputation(snapshot.problem, imputation)
            return Learner(optimizer, snapshot._replace(problem=problem))
        policy = blobs.policy(files.pop(), features, path)  # popped, as each may be large
        # A study of version 1 has its history in the checkpoint, until its next update.
        records = [from_row(json.loads(text)) for (text,) in rows] or None
        optimizer, _ = from_bytes(files.pop(), str(path), policy=policy, history=records)
        return Learner(optimizer, snapshot, snapshot.used, snapshot.updates)

    def learn_batch(self, path: Path, last: int, *, partly: bool = False) -> bool:
        """Make one update from the results up to the position `last`, if they are enough.

        If they are not, and `partly`, tell what there is. If the optimiser cannot learn them, it
        stays as it was, and an `UpdateError` names the trials that are to blame.
        """
        due, batch = self.optimizer.due, self._next_batch(path, last)
        end = self._first_violation(path, list(batch.values()))
        batch, is_whole = dict(list(batch.items())[:end]), bool(end) or len(batch) == due
        if not batch or not (is_whole or partly):
            return False
        numbers = list(batch.values())
        try:
            taught, messages = self._taught(path, numbers, closing=bool(end))
        except UpdateError as error:
            blamed = suspects(numbers, lambda others: self._taught(path, others))
            raise UpdateError(error.cause, blamed) from error.__cause__
        messages += taught._unsafe_start() if is_whole else []
        for message in dict.fromkeys(messages):
            warn(message)
        self.optimizer, self.snapshot, self.used = taught.optimizer, taught.snapshot, max(batch)
        self.updates += is_whole
        return is_whole

    def preview(self, path: Path, last: int) -> bytes:
        """The file of the policy that has also learned from a batch that is not full.

        The optimiser stays as it is, as the batch's results may yet change places.
        """
        taught, _ = self._taught(path, list(self._next_batch(path, last).values()))
        return _storage.dumps("policy", policy_content(taught.optimizer.policy))

    def as_start(self) -> dict[str, bytes]:
        """The file that keeps this as the study's start. It is mostly zeros, and seldom read."""
        return {"start": zlib.compress(to_bytes(self.optimizer), 1)}

    def files(self) -> dict[str, bytes]:
        """What `save` writes. Making them takes time, which is not spent holding a lock."""
        return {
            "policy": _storage.dumps("policy", policy_content(self.optimizer.policy)),
            "checkpoint": to_bytes(self.optimizer, policy=False, history=False),
        }

    def save(self, db: sqlite3.Connection, files: dict[str, bytes]) -> None:
        """Make this the study's optimiser, and add its new records to the history."""
        blobs.write(db, files)
        (known,) = db.execute("SELECT coalesce(max(number), 0) FROM history").fetchone()
        new = (record for record in self.optimizer.history if record.update > known)
        rows = ((record.update, json.dumps(to_row(record))) for record in new)
        db.executemany("INSERT INTO history VALUES (?, ?)", rows)
        db.execute("UPDATE settings SET imputation = ?", (imputation_of(self.snapshot.problem),))
        previewed = self.used if previews(self.optimizer) else None
        db.execute(
            "UPDATE state SET policy_version = random(), used = ?, due = ?, updates = ?, "
            "failure = NULL, retry_at = 0, previewed = ?",
            (self.used, self.optimizer.due, self.updates, previewed),
        )

    def _next_batch(self, path: Path, last: int) -> dict[int, int]:
        """By position, the trials of the next batch that there are up to the position `last`."""
        counted = (number for number, each in self.corrections.items() if each.counts)
        query = _NEXT_BATCH.format(
            counted=", ".join(map(str, counted)), corrected=", ".join(map(str, self.corrections))
        )
        with transaction(path) as db:
            self._check_revision(db)
            values = {"used": self.used, "last": last, "due": self.optimizer.due}
            return dict(db.execute(query, values).fetchall())

    def _first_violation(self, path: Path, numbers: list[int]) -> int | None:
        """The count of these trials up to the first that was asked for and broke a limit, if any.

        Such a trial ends its batch, unless the user chose the batch size.
        """
        if not (numbers and self.snapshot.has_limits and batch_size_of(self.optimizer) == "auto"):
            return None
        page = enumerate(self._read(path, numbers, bulk=False), 1)
        return next((n for n, trial in page if trial.source is None and trial.violations), None)

    def _check_revision(self, db: sqlite3.Connection) -> None:
        if db.execute("SELECT revision FROM state").fetchone()[0] != self.snapshot.revision:
            raise RevisedError

    def _taught(
        self, path: Path, numbers: list[int], closing: bool = False
    ) -> tuple[Learner, list[str]]:
        """A copy that has been told these trials, and the optimiser's warnings.

        If they are `closing` their batch, they make an update even if it is not full.
        """
        taught, messages = replace(self, optimizer=copy.copy(self.optimizer)), []
        size = trials.page_size(self.snapshot.problem)
        for at in range(0, len(numbers), size):
            try:
                messages += taught._tell(self._read(path, numbers[at : at + size]))
                if closing and at + size >= len(numbers):
                    messages += close_batch(taught.optimizer)
            except (RevisedError, MemoryError, OSError, Warning):  # no fault of these trials
                raise
            except Exception as error:  # such as from the caller's own `features`
                raise UpdateError(str(error) or type(error).__name__, numbers) from error
        return taught, messages

    def _read(self, path: Path, numbers: list[int], bulk: bool = True) -> list[Trial]:
        where = f"WHERE id IN ({', '.join('?' * len(numbers))})"
        with transaction(path) as db:
            self._check_revision(db)
            page = trials.select(db, self.snapshot, where, numbers, bulk=bulk, strict=bulk)
            found = {trial.id: trial for trial in page}
        found |= {number: each.trial for number, each in self.corrections.items()}
        return [found[number] for number in numbers]

    def _tell(self, page: Sequence[Trial]) -> list[str]:
        stored = np.array([trial.context for trial in page])
        problem = self.snapshot.problem.seen(stored)
        ran = np.array([trial.params for trial in page])
        contexts, params = problem.encode_contexts(stored, ran), problem.encode_params(ran)
        told = [np.nan if trial.status == "failed" else trial.reward or 0.0 for trial in page]
        rewards = problem.sign * np.array(told)
        outcomes = [trial.outcomes for trial in page]
        is_local = not is_global(type(self.optimizer))
        if problem.goals is not None:
            missing = np.full(len(problem.outcome_names), np.nan)
            outcomes = [missing if row is None else row for row in outcomes]
            if is_local:  # the global method subtracts the cost itself
                rewards -= problem.goals.cost(np.array(outcomes), flatten(contexts))
        is_confined = problem.constraints or any(p.step for p in problem.free)
        if is_local and is_confined and problem.feasible:
            # It knows nothing of steps and constraints, and would find the directions that they
            # take away unexplored. So it gets those from a draw, which each trial's number fixes.
            streams = (stream(self.snapshot.seed, "residual", trial.id) for trial in page)
            draws = np.array(list(map(self.optimizer.policy.sample, contexts, streams)))
            params += problem.feasible.residuals(draws)
        self.snapshot = self.snapshot._replace(problem=problem)
        asked, unscreened = sum(trial.source is None for trial in page), problem.n_varied_inputs
        return tell_quietly(self.optimizer, contexts, params, rewards, outcomes, asked, unscreened)

    def _unsafe_start(self) -> list[str]:
        """A warning, if the last update is the first to find that the start breaks a limit."""
        *before, broken = (record.unsafe_start for record in self.optimizer.history[-2:])
        if not broken or [broken] == before:
            return []
        names = self.snapshot.problem.outcome_names
        listed = ", ".join(names[i] if names else f"outcome{i}" for i in broken)
        return [
            f"the start itself breaks the limit on {listed}: trials look for a setting that keeps "
            "it, and may break it until one is found. If you know a safe setting, give it as the "
            "start with `cmore configure --problem`"
        ]
