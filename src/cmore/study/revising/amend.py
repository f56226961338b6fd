"""Correct trials, and learn the corrected data."""

import math
import sqlite3
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cmore._util.checks import Array
from cmore._util.contexts import Features
from cmore.problem import Problem
from cmore.problem.labels import by_name, labelled
from cmore.problem.names import numbered
from cmore.readers.images import to_context
from cmore.study.learning import starts
from cmore.study.learning.learner import Correction, Progress, RevisedError
from cmore.study.revising.relearning import relearn, unrevised
from cmore.study.revising.rereading import check_trial
from cmore.study.store import amendments, blobs, results, trials
from cmore.study.store.amendments import Amendment
from cmore.study.store.database import ConflictError, transaction
from cmore.study.store.snapshot import Snapshot, read_snapshot
from cmore.study.store.variables import Variables
from cmore.study.trial import Trial
from cmore.study.worker import stored_context

MAX_NOTE = 2_000  # characters


class Change(NamedTuple):
    """The arguments of `Study.amend`."""

    reward: Any = None
    failed: bool = False
    drop: bool = False
    params: Any = None
    outcomes: Any = None
    context: Any = None
    note: str | None = None


class _Plan(NamedTuple):
    """A trial before and after a change. `dropped` says why it is not learned from, or is 0."""

    old: Trial
    new: Trial
    dropped: int
    affects_learning: bool


def amend_all(
    path: Path, features: Features | None, changes: Mapping[int, Change], progress: Progress | None
) -> list[Amendment]:
    """`Study.amend` for each trial by number, with one relearning and in one transaction.

    A trial that was already so has no amendment.
    """
    for change in changes.values():
        _check(change)
    while True:
        with suppress(RevisedError):
            return _amend(path, features, changes, progress)


def _check(change: Change) -> None:
    given = (change.reward is not None) + bool(change.failed) + bool(change.drop)
    if given > 1:
        raise ValueError(f"expected one of a reward, failed and drop, got {given}")
    if not given and all(each is None for each in change[3:]):
        raise ValueError(
            "expected a reward, failed, drop, params or outcomes, or a context or a note, got none"
        )
    note = change.note
    if note is not None and not (isinstance(note, str) and len(note) <= MAX_NOTE):
        raise ValueError(f"note: expected text of up to {MAX_NOTE:,} characters, got {note!r:.60}")


def _amend(
    path: Path, features: Features | None, changes: Mapping[int, Change], progress: Progress | None
) -> list[Amendment]:
    with transaction(path) as db:
        snapshot, plans = read_snapshot(db), []
        for number, change in changes.items():
            old = trials.one(db, snapshot, number, path, bulk=True)
            new = _changed(db, snapshot, old, change)
            if change.context is not None:
                context = _context(db, snapshot.problem, old, change.context, path, features)
                new = replace(new, context=context)
            snapshot = _with_outcomes(snapshot, new.outcomes)
            differing = set(amendments.changes_between(snapshot, old, new))
            is_same = (old.status, old.reward) == (new.status, new.reward)
            if not is_same or differing - {amendments.NOTE}:
                plans.append(_Plan(old, new, _why_left_out(db, snapshot, new), True))
            elif differing:
                plans.append(_Plan(old, new, 0, False))
        was_learned = _is_any_learned(db, snapshot, plans)
    if not plans:
        return []
    if was_learned:
        learner = starts.start_of(path, features)
        learner.corrections = {
            plan.new.id: Correction(plan.new, not plan.dropped)
            for plan in plans
            if plan.affects_learning
        }
        relearned = relearn(path, learner, progress)
    with transaction(path, write=True) as db:
        now = unrevised(db, snapshot)
        if _is_any_learned(db, now, plans) != was_learned:
            raise RevisedError
        if was_learned:
            relearned.store(db)
        return [_store(db, path, plan) for plan in plans]


def _store(db: sqlite3.Connection, path: Path, plan: _Plan) -> Amendment:
    old, new, now = plan.old, plan.new, read_snapshot(db)
    stored = trials.one(db, now, old.id, path)
    if (stored.status, stored.note) != (old.status, old.note):  # neither needs a revision
        raise RevisedError
    results.fix_outcome_count(db, now.problem, new.outcomes)
    if plan.affects_learning and now.has_limits and (new.violations or new.status == "failed"):
        db.execute("UPDATE state SET last_unsafe = ?", (now.told,))
    return amendments.store(db, read_snapshot(db), old, new, plan.dropped)


def _changed(db: sqlite3.Connection, snapshot: Snapshot, old: Trial, change: Change) -> Trial:
    """The trial with its note and its corrected result, which may give it another status."""
    problem = snapshot.problem
    has_result = change.reward is not None or change.failed
    if old.status == "pending" and (
        has_result or change.params is not None or change.outcomes is not None
    ):
        raise ConflictError(f"trial {old.id} has no result to amend: tell it")
    new = replace(old, params=results.checked_params(problem, change.params, old.params))
    if change.note is not None:
        new = replace(new, note=change.note.strip() or None)
    if change.outcomes is not None:
        outcomes, goals = (
            _outcomes(snapshot, old.outcomes, change.outcomes),
            results.goals_of(db, problem),
        )
        new = replace(new, outcomes=results.stored_outcomes(problem, goals, outcomes))
    if change.drop:
        return replace(new, status="dropped", reward=None)
    # With no reward to give, outcomes are what makes a trial completed.
    is_scored = change.outcomes is not None and not problem.has_reward
    if has_result or is_scored:
        result = results.checked(problem, change.reward, {} if is_scored else None, change.failed)
        return replace(new, status=result.status, reward=result.reward)
    return new


def _context(
    db: sqlite3.Connection,
    problem: Problem,
    old: Trial,
    given: Any,
    path: Path,
    features: Features | None,
) -> Array:
    """The corrected context. A dict replaces only the values that it names."""
    if problem.has_bare_context:
        policy = blobs.policy(blobs.read(db, "policy"), features, path)
        if isinstance(given, Mapping) and policy.layout is None:
            names = problem.context_names or numbered("c", problem.array_size)
            kept = dict(zip(names, old.context.ravel().tolist(), strict=True))
            given = kept | by_name("context", given, names)
        return stored_context(problem, policy, given).astype(float)
    if isinstance(given, Mapping):
        kept = problem.named_context(old.context)
        new = by_name("context", given, (*problem.frames, *problem.context_names))
        part = problem.with_frames({name: s for name, s in problem.frames.items() if name in new})
        stored = part.context(
            {name: (kept | new)[name] for name in (*part.frames, *part.context_names)}, to_context
        )
        frames = kept | dict(zip(part.frames, part.arrays(stored), strict=True))
        parts = [
            *(frames[name].ravel() for name in problem.frames),
            stored.ravel()[part.frame_size :],
        ]
        return np.concatenate(parts, dtype=float).reshape(old.context.shape)
    return problem.context(given, to_context).astype(float)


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


def _is_any_learned(db: sqlite3.Connection, snapshot: Snapshot, plans: list[_Plan]) -> bool:
    query = "SELECT 1 FROM results WHERE trial = ? AND position <= ?"
    numbers = (plan.old.id for plan in plans if plan.affects_learning)
    return any(db.execute(query, (number, snapshot.learned)).fetchone() for number in numbers)
