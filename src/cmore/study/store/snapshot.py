"""A study's settings and counts, as one transaction finds them."""

import sqlite3
from functools import lru_cache
from typing import NamedTuple

from cmore.problem import Problem
from cmore.study.store import layouts
from cmore.study.store.layouts import Layout

_QUERY = """
SELECT problem, layouts, seed, revision, edition, used, due, updates, failed, dropped, outcomes,
    (SELECT coalesce(max(id), 0) FROM trials), (SELECT coalesce(max(position), 0) FROM results),
    (SELECT count(*) FROM results WHERE position > used AND NOT dropped)
FROM settings, tally
"""


class Snapshot(NamedTuple):
    """All of a study that does not grow with its trials, but for the optimiser."""

    problem: Problem
    layouts: tuple[Layout, ...]
    """Of the trials that were stored under earlier problems."""
    seed: int
    revision: int
    """Changes when the past does: with the problem, the optimiser's options or a result."""
    policy_version: int
    """Changes with the revision, and with every update."""
    used: int
    """The position of the last result that the saved optimiser has been told."""
    due: int
    """How many results after that make its next update."""
    updates: int
    failed: int
    dropped: int
    outcomes: int
    """How many outcomes each trial of a plain problem has: 0 until the first are told."""
    asked: int
    told: int
    waiting: int
    """Results that are still to be learned from."""


def read_snapshot(db: sqlite3.Connection) -> Snapshot:
    """The study's settings and counts."""
    problem, earlier, *counts = db.execute(_QUERY).fetchone()
    return Snapshot(*_parsed(problem, earlier), *counts)


def mark_revised(db: sqlite3.Connection) -> None:
    """Void the work of every process that has begun from what the study held before."""
    db.execute("UPDATE tally SET revision = revision + 1, edition = random()")


@lru_cache(maxsize=4)
def _parsed(problem: str, earlier: str) -> tuple[Problem, tuple[Layout, ...]]:
    return Problem.from_json(problem), layouts.from_json(earlier)
