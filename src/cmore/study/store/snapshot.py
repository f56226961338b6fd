"""A study's settings and counts, as one transaction finds them."""

import json
import sqlite3
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

from cmore._util.contexts import Shape
from cmore.problem import Problem
from cmore.study.store.variables import REWARD, Variables

_QUERY = """
SELECT problem, variables, n_outcomes, imputation, seed, revision, policy_version, used, due,
    updates, failed, dropped, last_unsafe, failure, retry_at, previewed,
    (SELECT coalesce(max(id), 0) FROM trials),
    (SELECT coalesce(max(position), 0) FROM results),
    (SELECT count(*) FROM (
        SELECT 1 FROM results WHERE position > (SELECT used FROM state) AND NOT dropped
        LIMIT (SELECT 2 * due FROM state)
    ))
FROM settings, state
"""


class Snapshot(NamedTuple):
    """All of a study that does not grow with its trials, but for the optimiser."""

    problem: Problem
    """As declared, with the stand-ins for missing readings that go with the stored policy."""
    variables: Variables
    n_outcomes: int
    """How many outcomes each trial of a plain problem has: 0 until the first are told."""
    seed: int
    revision: int
    """Changes when the past does: with the problem, the optimiser's options or a result."""
    policy_version: int
    """A random number that changes with the revision, and with every update."""
    used: int
    """The position of the last result that the saved optimiser has been told.

    Results up to here keep their positions. Later ones may still be sorted by trial.
    """
    due: int
    """How many results after that make its next update."""
    updates: int
    failed: int
    dropped: int
    last_unsafe: int
    """With limits: the position of the last result that broke one, or that failed."""
    failure: str | None
    """Why the next update could not be made, if it was tried."""
    retry_at: int
    """How many results there must be before an update that failed is tried again."""
    previewed: int | None
    """The position up to which the stored policy has learned, ahead of a full batch.

    It is None if the optimiser learns from full batches alone.
    """
    asked: int
    told: int
    waiting: int
    """Results that are still to be learned from, counted up to twice `due`."""

    @property
    def is_update_due(self) -> bool:
        """Whether the policy has results to learn from, and its update has not failed lately."""
        is_behind = self.previewed is not None and self.told > self.previewed
        return (self.waiting >= self.due or is_behind) and self.told >= self.retry_at

    @property
    def learned(self) -> int:
        """The position of the last result that the stored policy has learned from."""
        return max(self.used, self.previewed or 0)

    @property
    def has_limits(self) -> bool:
        """Whether any outcome has a limit."""
        return any(outcome.is_limited for outcome in self.problem.outcome_specs)

    @property
    def has_unlearned_violation(self) -> bool:
        """Whether a result waits that may show that the stored policy is not safe."""
        return self.waiting > 0 and self.last_unsafe > self.learned

    def frame_shapes(self) -> set[tuple[Shape, ...]]:
        """All the shapes, one for each of today's frames, in which those have been stored."""
        ids = self.variables.current.frames
        stored = (layout.frames for layout in (*self.variables.earlier, self.variables.current))
        return {
            tuple(map(each.__getitem__, ids))
            for each in stored
            if ids and ids.keys() <= each.keys()
        }

    def former_names(self) -> dict[str, list[str]]:
        """For each variable that was renamed, by today's name: its earlier ones, latest first."""
        variables = self.variables
        former = {variables.name(id_): variables.former_names(id_) for id_ in variables.current.ids}
        return {name: names for name, names in former.items() if names}

    def former_choices(self) -> dict[str, dict[Any, Any]]:
        """For each variable with choices, by name: today's choice for each earlier spelling."""
        variables = self.variables
        return {
            variables.name(variable): {
                old: variables.name(choice)
                for choice in choices
                for old in variables.former_names(choice)
            }
            for variable, choices in variables.current.choices.items()
        }

    def without_past(self) -> "Snapshot":
        """The study as it reads with a missing value for each variable that a trial predates."""
        earlier = tuple(
            layout._replace(
                past={id_: v if id_ == REWARD else None for id_, v in layout.past.items()}
            )
            for layout in self.variables.earlier
        )
        return self._replace(variables=self.variables._replace(earlier=earlier))


def read_snapshot(db: sqlite3.Connection) -> Snapshot:
    """The study's settings and counts."""
    problem, variables, n_outcomes, imputation, *counts = db.execute(_QUERY).fetchone()
    return Snapshot(*_parsed(problem, variables, n_outcomes, imputation), n_outcomes, *counts)


def set_problem(
    db: sqlite3.Connection, problem: Problem, variables: Variables | None = None
) -> None:
    """Store a new problem. Only a plain one, whose variables never change, needs no `variables`."""
    text = None if variables is None else variables.to_json()
    db.execute("UPDATE settings SET problem = ?, variables = ?", (problem.unseen().to_json(), text))
    mark_revised(db)


def mark_revised(db: sqlite3.Connection) -> None:
    """Void the work of every process that has begun from what the study held before."""
    db.execute(
        "UPDATE state SET revision = revision + 1, policy_version = random(), failure = NULL, "
        "retry_at = 0"
    )


def imputation_of(problem: Problem) -> str | None:
    """What `problem` has learned from contexts in order to fill missing readings, as JSON."""
    if not problem.recent:
        return None
    return json.dumps(
        [
            {"typical": sensor.typical, "origin": sensor.origin, "recent": recent}
            for sensor, recent in zip(problem.sensors, problem.recent, strict=True)
        ]
    )


def with_imputation(problem: Problem, imputation: str | None) -> Problem:
    """The problem as declared, with the result of `imputation_of`."""
    if imputation is None:
        return problem.unseen()
    entries = json.loads(imputation)
    sensors = tuple(
        sensor._replace(typical=entry["typical"], origin=entry["origin"])
        for sensor, entry in zip(problem.sensors, entries, strict=True)
    )
    return replace(problem, sensors=sensors, recent=tuple(tuple(e["recent"]) for e in entries))


@lru_cache(maxsize=4)
def _parsed(
    declared: str, variables: str | None, n_outcomes: int, imputation: str | None
) -> tuple[Problem, Variables]:
    problem = with_imputation(Problem.from_json(declared), imputation)
    if variables is not None:
        return problem, Variables.from_json(variables)
    # A plain context may have a million values, whose ids only a change of problem needs.
    return problem, Variables.of(problem, n_outcomes, with_context=False)
