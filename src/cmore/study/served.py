"""A study as a server uses it: no call waits for an update, or takes longer as the trials grow."""

from cmore._util.checks import Array, count
from cmore.study.store import amendments, trials
from cmore.study.store.amendments import Amendment
from cmore.study.store.database import keep_connections, transaction
from cmore.study.store.snapshot import read_snapshot
from cmore.study.study import Study
from cmore.study.trial import Trial
from cmore.study.worker import Worker


class ServedStudy(Study):
    """A `Study` that leaves its updates to `update`, which another thread or process can call.

    `amend` and `configure` still learn the past again before they return.
    """

    _UPDATES = False
    keep_connections = staticmethod(keep_connections)

    def update(self) -> bool:
        """Make the updates that are due, unless another process is. True if the policy changed."""
        before = self._worker.snapshot()
        after = Worker(self.path, self._features, updates=True).update_if_due(before)
        return after.policy_version != before.policy_version

    def is_update_due(self) -> bool:
        """Whether a batch waits for `update`."""
        return self._worker.snapshot().is_update_due

    def policy_bounds(self) -> Array | None:
        """Each parameter's low and high, if the policy holds them and the problem does not."""
        return self._worker.policy_bounds() if self.problem.is_plain else None

    def update_failure(self) -> str | None:
        """Why the next update cannot be made, with the trial to blame and the remedy."""
        return self._worker.snapshot().failure

    def revision(self) -> int:
        """A number that changes when the problem or a past result does."""
        return self._worker.snapshot().revision

    def stamp(self) -> str:
        """Text that changes when anything in the study does."""
        with transaction(self.path) as db:
            now = read_snapshot(db)
            (amended,) = db.execute("SELECT count(*) FROM amendments").fetchone()
        return f"{now.policy_version % 2**64:x}-{now.asked}-{now.told}-{now.retry_at}-{amended}"

    def trial(self, number: int, *, frame: bool = True) -> Trial:
        """One trial. With no `frame`, its context is its sensors alone."""
        with transaction(self.path) as db:
            snapshot = read_snapshot(db)
            return trials.one(db, snapshot, count("trial", number, 0), self.path, bulk=frame)

    def amendments_of(self, number: int) -> list[Amendment]:
        """One trial's corrections, oldest first."""
        with transaction(self.path) as db:
            return amendments.read(db, read_snapshot(db), count("trial", number, 0))

    def page(
        self, *, before: int | None = None, limit: int = 50, pending: bool = False
    ) -> list[Trial]:
        """The newest trials with numbers under `before`, newest first, without their frames."""
        table, number = ("pending", "trial") if pending else ("trials", "id")
        newest = f"SELECT {number} FROM {table} WHERE {number} < ? ORDER BY {number} DESC LIMIT ?"
        with transaction(self.path) as db:
            snapshot = read_snapshot(db)
            end = snapshot.asked + 1
            end = end if before is None else min(end, count("before", before, 0))
            values = (end, min(end, count("limit", limit, 0)))
            where = f"WHERE id IN ({newest}) ORDER BY id DESC"
            return list(trials.select(db, snapshot, where, values, bulk=False))
