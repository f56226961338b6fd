"""Change a study's problem, method, bounds or batch size, and learn its trials again."""

import sqlite3
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from cmore._util.contexts import Features
from cmore.problem import Problem
from cmore.study.checks.warn import warn
from cmore.study.learning import methods, starts
from cmore.study.learning.learner import Progress, RevisedError
from cmore.study.learning.sizes import check_size
from cmore.study.revising import rereading, restarts, summary
from cmore.study.revising.relearning import relearn, unrevised
from cmore.study.store.database import transaction
from cmore.study.store.snapshot import Snapshot, mark_revised, set_problem


class Change(NamedTuple):
    """The arguments of `Study.configure`."""

    problem: Problem | None
    method: str | None
    bounds: Any
    batch_size: int | str | None
    past: Mapping[str, Any]


def configure(
    path: Path, features: Features | None, change: Change, progress: Progress | None
) -> list[str]:
    """See `Study.configure`."""
    problem = change.problem
    if problem is not None and (not isinstance(problem, Problem) or problem.is_plain):
        raise ValueError(f"problem: expected cmore.Problem.load(...), got {problem!r:.60}")
    if not isinstance(change.past, Mapping):
        raise ValueError(f"past: expected a dict by name, got {change.past!r:.60}")
    if all(given is None for given in change[:-1]) and not change.past:
        raise ValueError("expected a problem, a method, bounds or a batch size, got none")
    while True:
        with suppress(RevisedError):
            return _configure(path, features, change, progress)


def _configure(
    path: Path, features: Features | None, change: Change, progress: Progress | None
) -> list[str]:
    start = starts.start_of(path, features)
    new, bounds = start.snapshot.problem, None
    if change.problem is not None:
        with transaction(path) as db:
            given, now = (
                replace(change.problem, eight_bit=new.eight_bit),
                unrevised(db, start.snapshot),
            )
            new = rereading.with_withdrawn(db, now, given, change.past)
    if change.bounds is not None:
        bounds = restarts.merged_bounds(change.bounds, new, start.optimizer.bounds)
        new = new if new.is_plain else new.with_bounds(bounds)
    check_size(len(new.free), new.context_shape)
    checked = 0

    def reread(db: sqlite3.Connection, now: Snapshot) -> Snapshot:
        """The study under the new problem, with a check of the trials that have come since."""
        nonlocal checked
        snapshot = rereading.under(now, new, change.past)
        rereading.check_trials(db, snapshot, checked, new.array_shapes != now.problem.array_shapes)
        checked = now.used
        return snapshot

    with transaction(path) as db:
        snapshot = reread(db, unrevised(db, start.snapshot))
        kind = type(start.optimizer) if change.method is None else methods.kind_of(change.method)
        takes_them = methods.is_global(kind) and start.optimizer.policy.features is None
        new = replace(new, once_varied=rereading.once_varied(db, snapshot) if takes_them else ())
    snapshot = snapshot._replace(problem=new)
    learner = restarts.changed(path, start, snapshot, change.method, bounds, change.batch_size)
    changes = summary.of_optimizers(start.optimizer, learner.optimizer, new)
    del start  # it may be large
    relearned = relearn(path, learner, progress, reread)
    with transaction(path, write=True) as db:
        before = unrevised(db, snapshot)
        after = reread(db, before)
        relearned.store(db)
        if new.is_plain:
            mark_revised(db)
            return changes
        set_problem(db, new, after.variables)
        # Any result that is yet to be learned may break a limit that is new.
        db.execute("UPDATE state SET last_unsafe = ?", (before.told * after.has_limits,))
        matching = rereading.match(before, new, change.past)
        for caveat in summary.caveats(before, after, matching) if before.told else ():
            warn(caveat, UserWarning)
    return summary.of_problems(before, after, matching) + changes
