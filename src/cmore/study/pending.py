"""The trials that a policy has not heard of, so that its next draws do not repeat them."""

import sqlite3

import numpy as np

from cmore._util.checks import Array
from cmore.policy.base import Policy
from cmore.policy.request import MAX_PENDING, Request, still_pending
from cmore.problem import Problem
from cmore.study.store import trials
from cmore.study.store.snapshot import Snapshot

# Every ask puts the frames of these trials through the encoder again, so few of them count. Little
# is lost, as a trial with another frame says little about this one.
MAX_PIXELS = 150_000  # four frames of 96 × 128 × 3
MIN_FRAMES = 2

_UNLEARNED = """
SELECT * FROM (SELECT trial FROM pending ORDER BY trial DESC LIMIT :most)
UNION SELECT * FROM (
    SELECT trial FROM results WHERE position > :learned AND NOT dropped
    ORDER BY position DESC LIMIT :most
) ORDER BY trial
"""


class PendingTrials:
    """Those with no result, and those whose result the stored policy has yet to learn.

    So a draw does not depend on how soon the results of its batch arrive. Each trial is read once
    for each policy.
    """

    def __init__(self) -> None:
        self._known: tuple[int | None, dict[int, tuple[Array, Array]]] = (None, {})

    def added_to(
        self, request: Request, db: sqlite3.Connection, snapshot: Snapshot, latest: int
    ) -> Request:
        """`request` with these trials, for the policy of `snapshot`. `latest` is the last trial."""
        problem, values = snapshot.problem, {"most": MAX_PENDING, "learned": snapshot.learned}
        numbers = [number for (number,) in db.execute(_UNLEARNED, values)]
        numbers = still_pending(numbers, latest)[-_most(problem) :]
        if not numbers:
            return request
        version, known = self._known
        rows = {n: known[n] for n in numbers if n in known and version == snapshot.policy_version}
        if new := [number for number in numbers if number not in rows]:
            where = f"WHERE id IN ({', '.join('?' * len(new))}) ORDER BY id"
            found = list(trials.select(db, snapshot, where, new))
            params = np.array([t.params if t.asked is None else t.asked for t in found])
            contexts = problem.encode_contexts(np.array([t.context for t in found]), params)
            rows.update(
                zip(new, zip(contexts, problem.encode_params(params), strict=True), strict=True)
            )
        self._known = snapshot.policy_version, rows
        contexts, params = map(np.array, zip(*map(rows.__getitem__, numbers), strict=True))
        return request._replace(pending_contexts=contexts, pending_params=params)


def last_context(db: sqlite3.Connection, snapshot: Snapshot, policy: Policy) -> Array | None:
    """The encoded context of the latest result, if the policy would notice a frozen camera."""
    encoder = getattr(policy, "encoder", None)
    if not (encoder and any(camera.notices_frozen for camera in encoder.cameras)):
        return None
    where = "WHERE position = (SELECT max(position) FROM results) AND NOT dropped"
    trial = next(trials.select(db, snapshot, where), None)
    return snapshot.problem.encode_contexts(trial.context) if trial else None


def _most(problem: Problem) -> int:
    if problem.picture_shape:
        return max(MIN_FRAMES, MAX_PIXELS // problem.array_size)
    return trials.page_size(problem)
