"""Amend and configure: learn the changed past in memory, then store all of it in one transaction.

Until then the study is as it was, and workers go on with it. If another revision gets in first,
this one starts again from that.
"""

import sqlite3
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from cmore._util.contexts import Features
from cmore.problem import Problem
from cmore.study.learning import starts
from cmore.study.learning.learner import Correction, Learner, Progress, RevisedError
from cmore.study.learning.sizes import check_size
from cmore.study.revising import problems, restarts
from cmore.study.store import layouts, trials
from cmore.study.store.database import ConflictError, transaction
from cmore.study.store.snapshot import Snapshot, mark_revised, read_snapshot
from cmore.study.store.trials import Amendment, Trial

_PASSES = 3  # over what workers tell meanwhile; the rest is left to the next update


def amend(
    path: Path,
    features: Features | None,
    number: int,
    status: str,
    reward: float | None,
    progress: Progress | None,
) -> Amendment | None:
    """See `Study.amend`."""
    while True:
        with transaction(path) as db:
            snapshot = read_snapshot(db)
            old = trials.one(db, snapshot, number, path)
            if (old.status, old.reward) == (status, reward):
                return None
            new = replace(old, status=status, reward=reward)
            left_out = _left_out(db, snapshot, old, new)
            learned = _position(db, number) <= snapshot.used
        with suppress(RevisedError):
            if learned:
                learner = starts.start_of(path, features)
                learner.corrected = Correction(number, reward, not left_out)
                files = _relearned(path, learner, progress)
            with transaction(path, write=True) as db:
                now = read_snapshot(db)
                moved = not learned and _position(db, number) <= now.used
                told = trials.one(db, now, number, path).status != old.status
                if now.revision != snapshot.revision or moved or told:
                    raise RevisedError
                if learned:
                    _replace_optimizer(db, learner, files)
                return _store_amendment(db, old, new, left_out)


def configure(
    path: Path,
    features: Features | None,
    problem: Problem | None,
    method: str | None,
    bounds: Any,
    batch_size: int | str | None,
    past: Mapping[str, Any],
    progress: Progress | None,
) -> None:
    """See `Study.configure`."""
    if problem is not None and (not isinstance(problem, Problem) or problem.is_plain):
        raise ValueError(f"problem: expected cmore.Problem.load(...), got {problem!r:.60}")
    if all(change is None for change in (problem, method, bounds, batch_size)) and not past:
        raise ValueError("expected a problem, a method, bounds or a batch size, got none")
    while True:
        start = starts.start_of(path, features)
        old = start.snapshot.problem
        new = old if problem is None else replace(problem, eight_bit=old.eight_bit)
        limits = None if bounds is None else restarts.limits(bounds, new, start.optimizer.bounds)
        if limits is not None and not new.is_plain:
            new = new.with_bounds(limits)
        check_size(len(new.free), new.context_shape)
        with transaction(path) as db:
            snapshot = problems.under(start.snapshot, new, past)
            problems.check_trials(db, snapshot)
        learner = restarts.changed(path, start, snapshot, method, limits, batch_size)
        del start
        with suppress(RevisedError):
            files = _relearned(path, learner, progress, past)
            with transaction(path, write=True) as db:
                if (now := read_snapshot(db)).revision != snapshot.revision:
                    raise RevisedError
                snapshot = problems.under(now, new, past)
                problems.check_trials(db, snapshot, learner.used)
                _replace_optimizer(db, learner, files)
                db.execute("UPDATE settings SET layouts = ?", (layouts.to_json(snapshot.layouts),))
                if not new.is_plain:
                    db.execute("UPDATE tally SET outcomes = 0")
                mark_revised(db)
                if now.told:
                    problems.warn_of_changes(now, new, past)
            return


def _relearned(
    path: Path, learner: Learner, progress: Progress | None, past: Mapping[str, Any] | None = None
) -> dict[str, bytes]:
    """Tell a starting `learner` every result, and return its files.

    With `past`, its problem is a new one, under which the trials that come meanwhile are read too.
    """
    first = learner.as_start()
    for _ in range(_PASSES):
        with transaction(path) as db:
            now = read_snapshot(db)
            if past is not None and now.revision == learner.snapshot.revision:
                learner.snapshot = problems.under(now, learner.snapshot.problem, past)
                problems.check_trials(db, learner.snapshot, learner.used)
        while learner.learn_batch(path, now.told):
            if progress:
                progress(learner.used, now.told)
    if progress:
        progress(now.told, now.told)
    return learner.files() | first


def _replace_optimizer(db: sqlite3.Connection, learner: Learner, files: dict[str, bytes]) -> None:
    db.execute("DELETE FROM history")
    learner.save(db, files)


def _position(db: sqlite3.Connection, number: int) -> float:
    row = db.execute("SELECT position FROM results WHERE trial = ?", (number,)).fetchone()
    return row[0] if row else np.inf


def _left_out(db: sqlite3.Connection, snapshot: Snapshot, old: Trial, new: Trial) -> int:
    """Why the amended result will not be learned from, or 0. Refuses one that cannot be made."""
    if new.status == "dropped":
        return trials.DROPPED
    if old.status == "pending":
        raise ConflictError(f"trial {old.id} has no result to amend: tell it")
    whole = next(trials.select(db, snapshot, "WHERE id = ?", (old.id,), strict=True))
    if not trials.is_blank(snapshot.problem, whole.params, whole.context):
        problems.check_params(whole)
        return 0
    if new.status == "completed":
        raise ValueError(f"trial {old.id} was logged with no context or parameters to learn from")
    return trials.BLANK


def _store_amendment(db: sqlite3.Connection, old: Trial, new: Trial, left_out: int) -> Amendment:
    time = datetime.now(UTC).isoformat(timespec="seconds")
    amendment = Amendment(old.id, time, old.status, old.reward, new.status, new.reward)
    db.execute("INSERT INTO amendments VALUES (?, ?, ?, ?, ?, ?)", amendment)
    db.execute("INSERT OR IGNORE INTO results (trial, dropped) VALUES (?, 1)", (old.id,))
    result = (new.reward, left_out, old.id)
    db.execute("UPDATE results SET reward = ?, dropped = ? WHERE trial = ?", result)
    changes = [(new.status == each) - (old.status == each) for each in ("failed", "dropped")]
    db.execute("UPDATE tally SET failed = failed + ?, dropped = dropped + ?", changes)
    mark_revised(db)
    return amendment
