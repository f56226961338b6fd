"""Correct one trial's result, and learn the corrected data."""

import math
import sqlite3
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from cmore._util.checks import Array
from cmore._util.contexts import Features
from cmore.problem.labels import by_name, labelled
from cmore.problem.names import numbered
from cmore.study.learning import starts
from cmore.study.learning.learner import Correction, Progress, RevisedError
from cmore.study.revising.relearning import relearn, unrevised
from cmore.study.revising.rereading import check_trial
from cmore.study.store import amendments, results, trials
from cmore.study.store.amendments import Amendment
from cmore.study.store.database import ConflictError, transaction
from cmore.study.store.snapshot import Snapshot, read_snapshot
from cmore.study.store.variables import Variables
from cmore.study.trial import Trial


class Change(NamedTuple):
    """The arguments of `Study.amend`."""

    reward: Any
    failed: bool
    drop: bool
    params: Any
    outcomes: Any


def amend(
    path: Path, features: Features | None, number: int, change: Change, progress: Progress | None
) -> Amendment | None:
    """See `Study.amend`."""
    given = (change.reward is not None) + bool(change.failed) + bool(change.drop)
    if given > 1:
        raise ValueError(f"expected one of a reward, failed and drop, got {given}")
    if not given and change.params is None and change.outcomes is None:
        raise ValueError("expected a reward, failed, drop, params or outcomes, got none")
    while True:
        with suppress(RevisedError):
            return _amend(path, features, number, change, progress)


def _amend(
    path: Path, features: Features | None, number: int, change: Change, progress: Progress | None
) -> Amendment | None:
    with transaction(path) as db:
        snapshot = read_snapshot(db)
        old = trials.one(db, snapshot, number, path, bulk=True)
        new = _changed(snapshot, old, change)
        if change.outcomes is not None:
            goals = results.goals_of(db, snapshot.problem)
            new = replace(
                new, outcomes=results.stored_outcomes(snapshot.problem, goals, new.outcomes)
            )
        snapshot = _with_outcomes(snapshot, new.outcomes)
        is_same = (old.status, old.reward) == (new.status, new.reward)
        if is_same and not amendments.changes_between(snapshot, old, new):
            return None
        dropped = _why_left_out(db, snapshot, new)
        was_learned = _is_learned(db, snapshot, number)
    if was_learned:
        learner = starts.start_of(path, features)
        learner.correction = Correction(new, not dropped)
        relearned = relearn(path, learner, progress)
    with transaction(path, write=True) as db:
        now = unrevised(db, snapshot)
        was_told_since = trials.one(db, now, number, path).status != old.status
        if was_told_since or _is_learned(db, now, number) != was_learned:
            raise RevisedError
        if was_learned:
            relearned.store(db)
        results.fix_outcome_count(db, now.problem, new.outcomes)
        made = amendments.store(db, read_snapshot(db), old, new, dropped)
        if now.has_limits and (new.violations or new.status == "failed"):
            db.execute("UPDATE state SET last_unsafe = ?", (now.told,))
    return made


def _changed(snapshot: Snapshot, old: Trial, change: Change) -> Trial:
    """The trial with its corrections. Its status stays unless they give another."""
    problem = snapshot.problem
    has_values = change.params is not None or change.outcomes is not None
    if old.status == "pending" and (has_values or not change.drop):
        raise ConflictError(f"trial {old.id} has no result to amend: tell it")
    new = replace(old, params=results.checked_params(problem, change.params, old.params))
    if change.outcomes is not None:
        new = replace(new, outcomes=_outcomes(snapshot, old.outcomes, change.outcomes))
    if change.drop:
        return replace(new, status="dropped", reward=None)
    # With no reward to give, outcomes are what makes a trial completed.
    is_scored = change.outcomes is not None and not problem.has_reward
    if change.reward is not None or change.failed or is_scored:
        result = results.checked(problem, change.reward, {} if is_scored else None, change.failed)
        return replace(new, status=result.status, reward=result.reward)
    return new


def _outcomes(snapshot: Snapshot, old: Array | None, given: Any) -> Array | None:
    """Outcomes in order replace all of the `old` ones, and those by name only their own."""
    problem = snapshot.problem
    names = problem.outcome_names or numbered("outcome", snapshot.n_outcomes)
    if names and labelled(given) is not None:
        kept = [math.nan] * len(names) if old is None else old.tolist()
        given = dict(zip(names, kept, strict=True)) | by_name("outcomes", given, names)
    return results.checked_outcomes(problem, given)


def _with_outcomes(snapshot: Snapshot, outcomes: Array | None) -> Snapshot:
    """The study once it has these outcomes, which may be a plain study's first."""
    if outcomes is None or snapshot.problem.outcome_specs:
        return snapshot
    results.check_outcome_count(snapshot.n_outcomes, outcomes)
    return snapshot._replace(
        variables=Variables.of(snapshot.problem, len(outcomes), with_context=False)
    )


def _why_left_out(db: sqlite3.Connection, snapshot: Snapshot, new: Trial) -> int:
    """Why the amended result will not be learned from, or 0. Refuses one that cannot be made."""
    if new.status == "dropped":
        return trials.DROPPED
    next(trials.select(db, snapshot, "WHERE id = ?", (new.id,), strict=True))
    if not trials.is_blank(snapshot.problem, new.params, new.context):
        check_trial(snapshot.problem, new)
        return 0
    if new.status == "completed":
        raise ValueError(f"trial {new.id} was logged with no context or parameters to learn from")
    return trials.BLANK


def _is_learned(db: sqlite3.Connection, snapshot: Snapshot, number: int) -> bool:
    query = "SELECT 1 FROM results WHERE trial = ? AND position <= ?"
    return db.execute(query, (number, snapshot.learned)).fetchone() is not None
