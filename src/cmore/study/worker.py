"""The calls of a process that runs rollouts, and its share in the study's updates."""

from __future__ import annotations

import sqlite3
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cmore._util.checks import Array, moderate
from cmore._util.contexts import Features, Shape, featurize
from cmore._util.streams import stream
from cmore.policy.base import Policy
from cmore.policy.forecast import Forecast, to_json
from cmore.problem import Problem
from cmore.readers.images import to_context
from cmore.study import forecasts
from cmore.study.checks.contexts import ContextRanges, RecentReadings
from cmore.study.checks.guesses import UntriedChoices
from cmore.study.checks.results import warn_of_results
from cmore.study.checks.warn import warn
from cmore.study.store import blobs, results, trials
from cmore.study.store.database import ConflictError, transaction
from cmore.study.store.locks import claim
from cmore.study.store.snapshot import Snapshot, read_snapshot
from cmore.study.trial import Trial

if TYPE_CHECKING:
    from cmore.study.learning.learner import Progress

_WAIT_SECONDS = 10.0  # for another process's update, where going on without it would do harm
_MAX_REQUEST_ID = 200  # characters, which is several times a UUID


class Worker:
    """It keeps only what the file can confirm, so it sees every other's changes.

    Unless it `updates`, its calls neither make nor wait for an update.
    """

    def __init__(self, path: Path, features: Features | None, updates: bool) -> None:
        self.path, self._features, self._updates = path, features, updates
        self._loaded: tuple[int, Policy] | None = None
        self._recent, self._untried = RecentReadings(), UntriedChoices()

    def ask(self, context: Any, request_id: str | None) -> Trial:
        """See `Study.ask`."""
        if request_id is not None and not _is_request_id(request_id):
            raise ValueError(
                f"request_id: expected printable text of 1 to {_MAX_REQUEST_ID} characters, got "
                f"{request_id!r:.60}"
            )
        while True:
            snapshot, policy, stored, encoded = self._prepared(context)
            problem, asked_at = snapshot.problem, trials.now()
            packed = trials.packed_context(problem, stored)
            with transaction(self.path, write=True) as db:
                if (now := read_snapshot(db)).revision != snapshot.revision:
                    continue
                if request_id is not None and (trial := _repeated(db, now, request_id, stored)):
                    return trial
                if snapshot.has_unlearned_violation or now.has_unlearned_violation:
                    decision = forecasts.holding_back(snapshot, policy, encoded)
                else:
                    rng = stream(now.seed, "ask", now.asked + 1)
                    decision = forecasts.decide(snapshot, policy, encoded, rng)
                forecasts.warn_of(problem, decision)
                params = moderate("params", problem.decode_params(decision.params))
                found = to_json(forecasts.of(problem, policy, stored, decision, params))
                ranges = ContextRanges(db, now, self._recent, _frame_of(policy))
                ranges.check([stored])
                ranges.save(db)
                number = trials.insert(
                    db,
                    blobs.pack(params),
                    *packed,
                    asked_at=asked_at,
                    request_id=request_id,
                    forecast=found,
                )
            trial = Trial(number, params, stored.astype(float))
            return replace(trial, problem=problem, asked_at=asked_at, stored_forecast=found)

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
                is_due &= not in_order or snapshot.waiting >= snapshot.due  # no ask comes between
                # Claimed before anyone can see the full batch, or an `ask` might get the work.
                ours = is_due and claims.enter_context(claim(self.path))
            if is_due and not ours and snapshot.waiting >= 2 * snapshot.due:
                ours = claims.enter_context(claim(self.path, _WAIT_SECONDS))
            self.check_results(snapshot.problem, [trial], params=params is not None)
            if ours:
                snapshot = self._catch_up()
        warn_of_failure(snapshot)
        return result.status

    def forecast(self, context: Any, params: Any) -> Forecast:
        """See `Study.forecast`."""
        snapshot, policy, stored, encoded = self._prepared(context)
        with transaction(self.path) as db:
            if (now := read_snapshot(db)).revision == snapshot.revision:
                ContextRanges(db, now, self._recent, _frame_of(policy)).check([stored])
                self._untried.check(db, snapshot, stored)
        problem, decision = snapshot.problem, forecasts.decide(snapshot, policy, encoded, None)
        setting = problem.decode_params(decision.params)
        if params is not None:
            setting = problem.what_if(params, setting)
            decision = decision.instead(problem.encode_params(setting))
        forecasts.warn_of(problem, decision)
        return forecasts.of(problem, policy, stored, decision, setting)

    def snapshot(self) -> Snapshot:
        """The study's settings and counts, now."""
        with transaction(self.path) as db:
            return read_snapshot(db)

    def current(self, snapshot: Snapshot) -> tuple[Snapshot, Policy]:
        """The stored policy and its problem, after any update that is due and nobody is making."""
        return self._stored_policy(self.update_if_due(snapshot))

    def check_results(self, problem: Problem, told: Iterable[Trial], *, params: bool) -> None:
        """See `warn_of_results`. The policy is read only where it alone has the ranges."""
        if params and problem.is_plain:
            problem = problem.with_policy_bounds(self.policy_bounds())
        warn_of_results(problem, told, params=params)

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

    def _prepared(self, context: Any) -> tuple[Snapshot, Policy, Array, Array]:
        """The study's present state, and the context as it is stored and as it is encoded."""
        snapshot, policy = self.current(self.snapshot())
        if policy.layout is not None and snapshot.problem.has_bare_context:
            context = policy.layout.flatten(context)
        stored = snapshot.problem.context(context, to_context)
        encoded = snapshot.problem.encode_contexts(stored)
        if policy.features is not None:  # or the trial would make its batch's update fail
            moderate("features(context)", featurize(encoded[None], policy.features))
        warn_of_failure(snapshot)
        return snapshot, policy, stored, encoded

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


def _frame_of(policy: Policy) -> Shape | None:
    """The shape of the frame that the policy finds at the start of a flat context, if any."""
    if encoder := getattr(policy, "encoder", None):
        return encoder.shape
    return policy.layout.frame_shape if policy.layout else None


def _is_request_id(given: Any) -> bool:
    return isinstance(given, str) and 0 < len(given) <= _MAX_REQUEST_ID and given.isprintable()


def _repeated(
    db: sqlite3.Connection, snapshot: Snapshot, request_id: str, context: Array
) -> Trial | None:
    """The trial that this request has made before, if any, with the parameters that it got."""
    where = "WHERE id = (SELECT trial FROM provenance WHERE request_id = ?)"
    if (trial := next(trials.select(db, snapshot, where, (request_id,)), None)) is None:
        return None
    if not np.array_equal(trial.context, context, equal_nan=True):
        raise ConflictError(
            f"request_id {request_id!r} made trial {trial.id}, which has another context: give "
            "each ask an id of its own"
        )
    return trial if trial.asked is None else replace(trial, params=trial.asked, asked=None)
