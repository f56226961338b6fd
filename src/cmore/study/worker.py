"""The calls of a process that runs rollouts, and its share in the study's updates."""

from __future__ import annotations

import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cmore._util.checks import Array, moderate
from cmore._util.contexts import Features, featurize
from cmore._util.streams import stream
from cmore.policy.base import LinearGaussianPolicy, Policy
from cmore.policy.decision import Decision
from cmore.policy.forecast import Forecast
from cmore.policy.network import reads_pending_contexts
from cmore.policy.request import Request
from cmore.problem import Problem
from cmore.readers.images import to_context
from cmore.study import asking, forecasts
from cmore.study.checks.contexts import ContextRanges, RecentReadings
from cmore.study.checks.guesses import UntriedChoices
from cmore.study.checks.results import warn_of_results
from cmore.study.checks.surprises import Doubt, Doubts, warn_of_doubts
from cmore.study.checks.warn import warn
from cmore.study.pending import PendingTrials, last_context
from cmore.study.store import blobs, results, trials
from cmore.study.store.database import transaction
from cmore.study.store.locks import claim
from cmore.study.store.snapshot import Snapshot, read_snapshot
from cmore.study.trial import Trial

if TYPE_CHECKING:
    from cmore.study.learning.learner import Progress
    from cmore.vision.frames import Shapes

_WAIT_SECONDS = 10.0  # for another process's update, where going on without it would do harm


class Worker:
    """It keeps only what the file can confirm, so it sees every other's changes.

    Unless it `updates`, its calls neither make nor wait for an update.
    """

    def __init__(self, path: Path, features: Features | None, updates: bool) -> None:
        self.path, self._features, self._updates = path, features, updates
        self._loaded: tuple[int, Policy] | None = None
        self._recent, self._untried = RecentReadings(), UntriedChoices()
        self._pending = PendingTrials()

    def ask(
        self,
        contexts: Sequence[Any],
        request_id: str | None = None,
        hold: Any = None,
        shared: Any = (),
        *,
        in_order: bool = False,
        before_commit: asking.Delivery | None = None,
    ) -> list[Trial]:
        """See `Study.ask_batch`.

        Trials `in_order` are drawn as if none of their batch had been told yet, unless one has
        broken a limit. If `before_commit` raises, nothing is stored.
        """
        ids = asking.stored_ids(request_id, len(contexts))
        while True:
            snapshot, policy, stored, encoded = self._prepared(contexts, in_order)
            problem = snapshot.problem
            request = forecasts.request_of(problem, policy, hold, shared)
            packed = [trials.packed_context(problem, context) for context in stored]
            with transaction(self.path, write=True) as db:
                if (now := read_snapshot(db)).revision != snapshot.revision:
                    continue
                asked = asking.repeated(db, now, request_id, stored, request) if request_id else []
                if not asked:
                    decisions = self._draws(db, snapshot, now, policy, encoded, request)
                    if not asking.keeps_held(request, np.array([d.params for d in decisions])):
                        raise ValueError(f"hold: expected values that can be set, got {hold!r:.60}")
                    forecasts.warn_of(problem, decisions)
                    ranges = ContextRanges(db, now, self._recent, _frame_of(policy))
                    ranges.check(stored)
                    ranges.save(db)
                    rows = zip(stored, packed, decisions, ids, strict=True)
                    asked = [_new_trial(db, snapshot, policy, *row) for row in rows]
                if before_commit:
                    before_commit(snapshot, asked)
            return asked

    def tell(
        self, number: int, reward: Any, outcomes: Any, params: Any, failed: bool, in_order: bool
    ) -> str:
        """See `Study.tell`."""
        with ExitStack() as claims:
            with transaction(self.path, write=True) as db:
                before = read_snapshot(db)
                result = results.checked(before.problem, reward, outcomes, failed)
                trial = results.tell(db, before, self.path, number, result, params, in_order)
                snapshot = read_snapshot(db)
                is_due = self._updates and snapshot.is_update_due
                is_due &= not in_order or snapshot.waiting >= snapshot.due  # as in `ask`
                # Claimed before anyone can see the full batch, or an `ask` might get the work.
                ours = is_due and claims.enter_context(claim(self.path))
            if is_due and not ours and snapshot.waiting >= 2 * snapshot.due:
                ours = claims.enter_context(claim(self.path, _WAIT_SECONDS))
            self.check_results(
                snapshot.problem, [trial], params=params is not None, typed=not in_order
            )
            if ours:
                snapshot = self._catch_up()
        warn_of_failure(snapshot)
        return result.status

    def forecast(self, context: Any, params: Any, hold: Any) -> Forecast:
        """See `Study.forecast`."""
        snapshot, policy, stored, encoded = self._looked_up(context)
        problem = snapshot.problem
        request = forecasts.request_of(problem, policy, hold)
        (decision,) = forecasts.decide(snapshot, policy, encoded, None, request)
        setting = problem.decode_params(decision.params)
        if params is not None:
            setting = problem.what_if(params, setting)
            decision = decision.instead(problem.encode_params(setting))
            if not asking.keeps_held(request, decision.params):
                raise ValueError("expected each parameter in params or in hold, got one in both")
        forecasts.warn_of(problem, [decision])
        return forecasts.of(problem, policy, stored, decision, setting)

    def front(self, context: Any, hold: Any) -> list[Forecast]:
        """See `Study.front`."""
        from cmore.policy.front import front

        snapshot, policy, stored, encoded = self._looked_up(context)
        problem = snapshot.problem
        forecasts.require_models(policy, "front")
        decisions = front(policy, encoded[0], forecasts.request_of(problem, policy, hold))
        forecasts.warn_of(problem, decisions)
        return [
            forecasts.of(problem, policy, stored, each, problem.decode_params(each.params))
            for each in decisions
        ]

    def snapshot(self) -> Snapshot:
        """The study's settings and counts, now."""
        with transaction(self.path) as db:
            return read_snapshot(db)

    def current(self, snapshot: Snapshot) -> tuple[Snapshot, Policy]:
        """The stored policy and its problem, after any update that is due and nobody is making."""
        return self._stored_policy(self.update_if_due(snapshot))

    def check_results(
        self, problem: Problem, told: Iterable[Trial], *, params: bool, typed: bool = True
    ) -> None:
        """See `warn_of_results`. The policy is read only where it alone has the ranges.

        Results that may have been `typed` are also compared with their forecasts.
        """
        if params and problem.is_plain:
            problem = problem.with_policy_bounds(self.policy_bounds())
        doubts, doubted = Doubts(self.path), list[tuple[Trial, list[Doubt]]]()

        def passing() -> Iterator[Trial]:  # a long log is never all in memory
            for trial in told:
                if typed and (found := list(doubts.of(trial))):
                    doubted.append((trial, found))
                yield trial

        warn_of_results(problem, passing(), params=params)
        warn_of_doubts(doubted)

    def policy_bounds(self) -> Array:
        """The stored policy's low and high for each parameter."""
        with transaction(self.path) as db:
            return blobs.bounds(blobs.read(db, "policy"))

    def update_if_due(self, snapshot: Snapshot, progress: Progress | None = None) -> Snapshot:
        """Make the updates that are due, unless another process is making them.

        That one is waited for if it is learning of a broken limit. Returns the study afterwards.
        """
        if not (self._updates and snapshot.is_update_due):
            return snapshot
        with claim(self.path, _WAIT_SECONDS * snapshot.has_unlearned_violation) as ours:
            snapshot = self.snapshot()
            return self._catch_up(progress) if ours and snapshot.is_update_due else snapshot

    def update_now(self, progress: Progress | None) -> Snapshot:
        """Make them in any case, after giving another process some time to finish its own."""
        if not self._updates:
            return self.snapshot()
        with claim(self.path, _WAIT_SECONDS):
            return self._catch_up(progress)

    def _prepared(
        self, contexts: Sequence[Any], in_order: bool = False
    ) -> tuple[Snapshot, Policy, list[Array], Array]:
        """The study's present state, and the contexts as they are stored and as a checked batch."""
        snapshot = self.snapshot()
        if not in_order or snapshot.waiting >= snapshot.due or snapshot.has_unlearned_violation:
            snapshot = self.update_if_due(snapshot)
        snapshot, policy = self._stored_policy(snapshot)
        problem, read = snapshot.problem, dict[int, Array]()  # a repeated file is read once
        for place, context in enumerate(contexts, 1):
            try:
                if id(context) not in read:
                    read[id(context)] = stored_context(problem, policy, context)
            except ValueError as error:
                if all(each is context for each in contexts):
                    raise
                raise ValueError(f"{error} (in context {place} of {len(contexts)})") from None
        stored = [read[id(context)] for context in contexts]
        encoded = policy._batch(problem.encode_contexts(np.array(stored)))[0]
        if policy.features is not None:  # or the trial would make its batch's update fail
            moderate("features(context)", featurize(encoded, policy.features))
        warn_of_failure(snapshot)
        return snapshot, policy, stored, encoded

    def _looked_up(self, context: Any) -> tuple[Snapshot, Policy, Array, Array]:
        """The same for one context that starts no trial, with a warning if it is unusual."""
        snapshot, policy, (stored,), encoded = self._prepared([context])
        with transaction(self.path) as db:
            if (now := read_snapshot(db)).revision == snapshot.revision:
                ContextRanges(db, now, self._recent, _frame_of(policy)).check([stored])
                self._untried.check(db, snapshot, stored)
        return snapshot, policy, stored, encoded

    def _draws(
        self,
        db: sqlite3.Connection,
        snapshot: Snapshot,
        now: Snapshot,
        policy: Policy,
        encoded: Array,
        request: Request,
    ) -> list[Decision]:
        """The settings of the next trials. `snapshot` is that of the `policy`."""
        if snapshot.has_unlearned_violation or now.has_unlearned_violation:
            return forecasts.holding_back(snapshot, policy, encoded, request)
        if isinstance(policy, LinearGaussianPolicy):  # whose draws each follow from their number
            streams = (stream(now.seed, "ask", now.asked + 1 + i) for i in range(len(encoded)))
            pairs = zip(encoded, streams, strict=True)
            return [policy._decisions(context[None], rng)[0] for context, rng in pairs]
        request = request._replace(last_context=last_context(db, snapshot, policy))
        if reads_pending_contexts(policy) or getattr(policy, "model", None) is None:
            request = self._pending.added_to(request, db, snapshot, now.asked)
        return policy._decisions(encoded, stream(now.seed, "ask", now.asked + 1), request)

    def _stored_policy(self, snapshot: Snapshot) -> tuple[Snapshot, Policy]:
        if (loaded := self._loaded) and loaded[0] == snapshot.policy_version:
            return snapshot, loaded[1]
        with transaction(self.path) as db:
            snapshot, data = read_snapshot(db), blobs.read(db, "policy")
        policy = blobs.policy(data, self._features, self.path)
        self._loaded = snapshot.policy_version, policy
        return snapshot, policy

    def _catch_up(self, progress: Progress | None = None) -> Snapshot:
        from cmore.study.learning.updates import catch_up

        self._loaded = None  # it may be large, and is about to be stale
        catch_up(self.path, self._features, progress)
        return self.snapshot()


def warn_of_failure(snapshot: Snapshot) -> None:
    """Say that the policy is held up by an update that failed, if it is."""
    if snapshot.failure:
        warn(f"results are stored, but the policy stays as it is, because {snapshot.failure}")


def stored_context(problem: Problem, policy: Policy, given: Any) -> Array:
    """A caller's context as it is stored. Only the policy can flatten a dict observation."""
    if policy.layout is not None and problem.has_bare_context:
        given = policy.layout.flatten(given)
    return problem.context(given, to_context)


def _frame_of(policy: Policy) -> Shapes | None:
    """The shapes of the frames that the policy finds at the start of a flat context, if any."""
    if encoder := getattr(policy, "encoder", None):
        return encoder.shape
    return policy.layout.frame_shape if policy.layout else None


def _new_trial(
    db: sqlite3.Connection,
    snapshot: Snapshot,
    policy: Policy,
    context: Array,
    packed: tuple[bytes, bytes | None],
    decision: Decision,
    request_id: str | None,
) -> Trial:
    """Store a decision as a pending trial, with its forecast."""
    problem, asked_at = snapshot.problem, trials.now()
    params = moderate("params", problem.decode_params(decision.params))
    found = forecasts.as_stored(snapshot, forecasts.of(problem, policy, context, decision, params))
    number = trials.insert(
        db, blobs.pack(params), *packed, asked_at=asked_at, request_id=request_id, forecast=found
    )
    trial = Trial(number, params, context.astype(float), problem=problem, asked_at=asked_at)
    return replace(trial, stored_forecast=found, outcome_ids=snapshot.variables.current.outcomes)
