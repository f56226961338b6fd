"""Warn where the policy answers for a context that it has not learned about."""

import sqlite3

from cmore._util.checks import Array
from cmore.study.checks.contexts import Untried, all_choices, still_untried
from cmore.study.checks.warn import warn
from cmore.study.store.snapshot import Snapshot


class UntriedChoices:
    """The choices that the stored policy has never learned from. It reads each result once."""

    def __init__(self) -> None:
        self._known: tuple[int, int, Untried] | None = None  # at a revision, up to a position

    def check(self, db: sqlite3.Connection, snapshot: Snapshot, context: Array) -> None:
        """Warn if a stored context has one. Before any update, every context is as new."""
        problem = snapshot.problem
        revision, used, untried = self._known or (None, 0, {})
        if revision != snapshot.revision or used > snapshot.learned:
            used, untried = 0, all_choices(problem)
        untried = still_untried(db, snapshot, untried, used, snapshot.learned)
        self._known = snapshot.revision, snapshot.learned, untried
        readings = context.ravel()[[problem.frame_size + at.start for at in problem.sensor_spans]]
        found = [
            f"{problem.sensors[i].name} = {problem.sensors[i].shown(readings[i])!r}"
            for i, choices in untried.items()
            if readings[i] in choices
        ]
        if found and snapshot.used:
            warn(
                f"{' and '.join(found)} is untried: no completed trial with it has been learned "
                "from, so these parameters are a guess from the other choices"
            )
