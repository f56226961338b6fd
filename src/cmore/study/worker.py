"""The calls of a process that runs rollouts, and its share in the study's updates."""

from __future__ import annotations

from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cmore._util.checks import Array, moderate
from cmore._util.contexts import Features
from cmore._util.streams import stream
from cmore.policy.base import Policy
from cmore.readers.images import to_context
from cmore.study.checks.contexts import ContextRanges
from cmore.study.store import blobs, results, trials
from cmore.study.store.database import transaction
from cmore.study.store.locks import claim
from cmore.study.store.snapshot import Snapshot, read_snapshot
from cmore.study.store.trials import Trial

if TYPE_CHECKING:
    from cmore.study.learning.learner import Progress

_BACKLOG_SECONDS = 10.0  # for which a worker that is a whole batch ahead waits for the updates


class Worker:
    """It remembers nothing but the last policy that it loaded, so it sees every other's changes."""

    def __init__(self, path: Path, features: Features | None) -> None:
        self.path, self._features = path, features
        self._loaded: tuple[int, Policy] | None = None

    def ask(self, context: Any) -> Trial:
        """See `Study.ask`."""
        while True:
            snapshot, policy, stored = self._prepared(context)
            problem = snapshot.problem
            packed = trials.packed_context(problem, stored)
            with transaction(self.path, write=True) as db:
                if (now := read_snapshot(db)).revision != snapshot.revision:
                    continue
                rng = stream(snapshot.seed, "ask", now.asked + 1)
                params = problem.decode_params(policy.sample(problem.encode_contexts(stored), rng))
                ranges = ContextRanges(db, now)
                ranges.check([stored])
                ranges.save(db)
                number = trials.insert(db, blobs.pack(moderate("params", params)), *packed)
            return Trial(number, params, stored.astype(float), problem=problem)

    def tell(self, number: int, reward: Any, outcomes: Any, params: Any, in_order: bool) -> None:
        """See `Study.tell`."""
        with ExitStack() as claims:
            with transaction(self.path, write=True) as db:
                results.tell(db, self.path, number, reward, outcomes, params, in_order)
                snapshot = read_snapshot(db)
                # Claimed before anyone can see the full batch, or an `ask` might get the work.
                ours = snapshot.waiting >= snapshot.due and claims.enter_context(claim(self.path))
            if not ours and snapshot.waiting >= 2 * snapshot.due:
                ours = claims.enter_context(claim(self.path, _BACKLOG_SECONDS))
            if ours:
                self._catch_up()

    def predict(self, context: Any) -> Array:
        """See `Study.predict`."""
        snapshot, policy, stored = self._prepared(context)
        with transaction(self.path) as db:
            if (now := read_snapshot(db)).revision == snapshot.revision:
                ContextRanges(db, now).check([stored])
        return snapshot.problem.decode_params(
            policy.predict(snapshot.problem.encode_contexts(stored))
        )

    def snapshot(self) -> Snapshot:
        """The study's settings and counts, now."""
        with transaction(self.path) as db:
            return read_snapshot(db)

    def _prepared(self, context: Any) -> tuple[Snapshot, Policy, Array]:
        """The study's present state, and the context as its problem stores it."""
        while True:
            before = self.snapshot()
            stored = before.problem.context(context, to_context)
            snapshot, policy = self.current(before)
            if snapshot.revision == before.revision:
                return snapshot, policy, stored

    def current(self, snapshot: Snapshot) -> tuple[Snapshot, Policy]:
        """The stored policy and its problem, after any update that is due and nobody is making."""
        self.update_if_due(snapshot)
        with transaction(self.path) as db:
            snapshot, loaded = read_snapshot(db), self._loaded
            if loaded and loaded[0] == snapshot.policy_version:
                return snapshot, loaded[1]
            data = blobs.read(db, "policy")
        policy = blobs.policy(data, self._features, self.path)
        self._loaded = snapshot.policy_version, policy
        return snapshot, policy

    def update_if_due(self, snapshot: Snapshot) -> None:
        """Make the updates that are due, unless another process is making them."""
        if snapshot.waiting >= snapshot.due:
            with claim(self.path) as ours:
                if ours:
                    self._catch_up()

    def update_now(self, progress: Progress | None) -> None:
        """Make them in any case, after giving another process some time to finish its own."""
        with claim(self.path, _BACKLOG_SECONDS):
            self._catch_up(progress)

    def _catch_up(self, progress: Progress | None = None) -> None:
        from cmore.study.learning.updates import catch_up

        self._loaded = None  # it may be large, and is about to be stale
        catch_up(self.path, self._features, progress)
