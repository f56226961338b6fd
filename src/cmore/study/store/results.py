"""Check what is told of a trial, and store it once."""

import math
import sqlite3
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cmore._util.checks import Array, shaped
from cmore.problem import Problem
from cmore.problem.names import numbered
from cmore.problem.outcomes import OutcomeGoals
from cmore.study.store import amendments, blobs, trials
from cmore.study.store.database import ConflictError
from cmore.study.store.snapshot import Snapshot
from cmore.study.trial import Trial


class Result(NamedTuple):
    """What came of a rollout. A failed one has no reward, nor has one that targets alone score."""

    failed: bool
    reward: float | None
    outcomes: Array | None

    @property
    def status(self) -> str:
        """The status that it gives its trial."""
        return "failed" if self.failed else "completed"


def checked(problem: Problem, reward: Any, outcomes: Any, failed: bool = False) -> Result:
    """The result of what a caller gave. A NaN or infinite reward is a failure."""
    if reward is not None:
        # Adding 0.0 turns −0.0 into 0.0, as SQLite does.
        reward = float(shaped("reward", reward, (), finite=False)) + 0.0
        if not math.isfinite(reward):
            reward, failed = None, True
    if failed and reward is not None:
        raise ValueError("expected a reward or failed, got both")
    if reward is not None and not problem.has_reward:
        raise ValueError(
            f"reward: expected none, as this problem is scored by its {_scored_by(problem)}"
        )
    if not failed and reward is None and problem.has_reward:
        raise ValueError("expected a reward or failed, got neither")
    if not failed and outcomes is None and not problem.has_reward:
        names = ", ".join(problem.outcome_names)
        raise ValueError(f"expected outcomes ({names}) or failed, got neither")
    return Result(bool(failed), reward, checked_outcomes(problem, outcomes))


def _scored_by(problem: Problem) -> str:
    """What takes the place of a reward, and what to do about it."""
    if aimed := ", ".join(spec.name for spec in problem.outcome_specs if spec.goal):
        return f"outcomes, with a goal on {aimed}: tell those"
    return "targets alone: tell the outcomes, or give the problem file a goal"


def checked_params(problem: Problem, given: Any, base: Array) -> Array:
    """The parameters that were run: those of `base`, but for any that are given."""
    if given is None:
        return base
    # A trial from before a parameter became an integer may have a fraction that is not given now.
    has_fraction = any(
        p.integer and v % 1 > 0 for p, v in zip(problem.parameters, base, strict=True)
    )
    return problem.params(given, base, logged=has_fraction)


def checked_outcomes(problem: Problem, given: Any) -> Array | None:
    """Outcomes in order, with any infinity as it was given: None unless something was measured."""
    outcomes = None if given is None else problem.outcomes(given)
    return None if outcomes is None or np.isnan(outcomes).all() else outcomes


def goals_of(db: sqlite3.Connection, problem: Problem) -> OutcomeGoals | None:
    """The study's targets and limits, which for numbered outcomes only its policy has."""
    return blobs.goals(blobs.read(db, "policy")) if problem.numbers_outcomes else problem.goals


def stored_outcomes(
    problem: Problem, goals: OutcomeGoals | None, outcomes: Array | None
) -> Array | None:
    """Checked outcomes in which an infinity is kept only if it breaks a limit of `goals`."""
    if outcomes is None or not (is_unusable := np.isinf(outcomes)).any():
        return outcomes
    if goals is not None and len(goals.low) == len(outcomes):  # another number is refused later
        is_unusable &= ~goals.violations(outcomes)
    names = problem.outcome_names or numbered("outcome", len(outcomes))
    for i in np.flatnonzero(is_unusable):
        side = "max" if outcomes[i] > 0 else "min"
        message = f"{names[i]} was {outcomes[i]}, and has no {side}: it is taken as not measured"
        warnings.warn(message, stacklevel=5)
    outcomes = np.where(is_unusable, math.nan, outcomes)
    return None if np.isnan(outcomes).all() else outcomes


def check_outcome_count(expected: int, outcomes: Array) -> None:
    """Refuse a plain problem's outcomes unless they are as many as the first that were told."""
    if expected not in (0, len(outcomes)):
        raise ValueError(
            f"outcomes: expected {expected}, as many as the first that were told, got "
            f"{len(outcomes)}. Give nan for one that is missing"
        )


def fix_outcome_count(db: sqlite3.Connection, problem: Problem, outcomes: Array | None) -> None:
    """Check outcomes that the problem does not declare, or note their number if they are first."""
    if outcomes is None or problem.outcome_specs:
        return
    (expected,) = db.execute("SELECT n_outcomes FROM state").fetchone()
    check_outcome_count(expected, outcomes)
    if not expected:
        db.execute("UPDATE state SET n_outcomes = ?", (len(outcomes),))


def record(
    db: sqlite3.Connection,
    snapshot: Snapshot,
    trial: int,
    result: Result,
    *,
    ran: Array | None = None,
    told_at: str | None = None,
    blank: bool = False,
) -> None:
    """Store a pending trial's result, as the last in the order of learning."""
    problem, outcomes = snapshot.problem, result.outcomes
    fix_outcome_count(db, problem, outcomes)
    packed = (None if values is None else blobs.pack(values) for values in (ran, outcomes))
    position = db.execute(
        "INSERT INTO results VALUES (NULL, ?, ?, ?, ?, ?, ?, NULL, ?)",
        (
            trial,
            result.reward,
            result.failed,
            trials.BLANK * blank,
            *packed,
            told_at or trials.now(),
        ),
    ).lastrowid
    db.execute("DELETE FROM pending WHERE trial = ?", (trial,))
    if result.failed:
        db.execute("UPDATE state SET failed = failed + 1")
    if problem.goals is not None and snapshot.has_limits:
        is_broken = outcomes is not None and problem.goals.violations(outcomes[None]).any()
        if result.failed or is_broken:
            db.execute("UPDATE state SET last_unsafe = ?", (position,))


def tell(
    db: sqlite3.Connection,
    snapshot: Snapshot,
    path: Path,
    number: int,
    result: Result,
    params: Any,
    in_order: bool,
) -> Trial:
    """Store a result, or check that it repeats the stored one. Returns the trial as it is now."""
    trial = trials.one(db, snapshot, number, path)
    if result.outcomes is not None and np.isinf(result.outcomes).any():  # as a policy may be large
        goals = goals_of(db, snapshot.problem)
        result = result._replace(outcomes=stored_outcomes(snapshot.problem, goals, result.outcomes))
    if trial.status != "pending":
        # A controller that repeats itself knows nothing of an amendment that was made since.
        versions = [trial, *amendments.earlier_versions(db, snapshot, trial)]
        versions = [each for each in versions if each.status != "pending"]
        conflicts = [_conflict(snapshot.problem, each, result, params) for each in versions]
        if all(conflicts):
            raise ConflictError(f"trial {number} {conflicts[0]}")
        return trial
    ran = checked_params(snapshot.problem, params, trial.params)
    differs = not np.array_equal(ran, trial.params)
    record(db, snapshot, number, result, ran=ran if differs else None)
    if in_order and snapshot.waiting < snapshot.due:  # so no process is learning this batch yet
        closed = (layout.last_result for layout in snapshot.variables.earlier)
        _sort_after(db, max([snapshot.used, *closed]))
    return replace(
        trial,
        status=result.status,
        reward=result.reward,
        outcomes=result.outcomes,
        params=ran,
        asked=trial.params if differs else None,
    )


def _conflict(problem: Problem, trial: Trial, result: Result, params: Any) -> str | None:
    """How a result differs from the one that `trial` has, if it does."""
    if trial.status == "dropped":
        return "was dropped: `cmore amend` can give it a result"
    if (result.status, result.reward) != (trial.status, trial.reward):
        first, second = (
            each.status if each.reward is None else each.reward for each in (trial, result)
        )
        return f"is already told as {first}, not as {second}"
    if not np.array_equal(
        checked_params(problem, params, trial.params), trial.params, equal_nan=True
    ):
        return "is already told, with other parameters"
    known = np.empty(0) if trial.outcomes is None else trial.outcomes
    if result.outcomes is not None and not np.array_equal(result.outcomes, known, equal_nan=True):
        return "is already told, with other outcomes"
    return None


def _sort_after(db: sqlite3.Connection, position: int) -> None:
    """Put the results after `position` in the order of their trials."""
    query = "SELECT trial, position FROM results WHERE position > ? ORDER BY trial"
    rows = db.execute(query, (position,)).fetchall()
    moves = [(-new, trial) for new, (trial, old) in enumerate(rows, position + 1) if new != old]
    # By way of negative positions, as no two results may share one at any moment.
    db.executemany("UPDATE results SET position = ? WHERE trial = ?", moves)
    db.execute("UPDATE results SET position = -position WHERE position < 0")
