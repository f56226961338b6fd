"""What the optimisers of a linear policy share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from cmore._util.checks import Array, moderate
from cmore._util.contexts import Features
from cmore.optimizers.base import Optimizer, State, Step
from cmore.optimizers.local.bounds import unclip
from cmore.optimizers.local.logs import restricted_step
from cmore.optimizers.local.logs.detection import UNEXPLORED_LOG, LogAssessment, OffPolicyDetector
from cmore.optimizers.rollouts import Rollouts
from cmore.policy.base import (
    LinearGaussianPolicy,
    expected_kl,
    feature_rows,
    initial_policy,
    spreads,
)


class LinearOptimizer(Optimizer[State]):
    """An optimiser whose `_update` sees rows of features, and parameters as if never clipped."""

    _policy: LinearGaussianPolicy
    _off_policy_detector: OffPolicyDetector | None = None
    _imitates: ClassVar[bool] = False
    """Whether the update refits the policy to the best rollouts, and so would copy a log."""

    def __init__(
        self,
        mean: ArrayLike,
        sigma: ArrayLike,
        context_shape: int | Sequence[int],
        *,
        batch_size: int = 50,
        bounds: ArrayLike | None = None,
        seed: int | None = None,
        features: Features | None = None,
    ) -> None:
        policy = initial_policy(mean, sigma, context_shape, bounds, features)
        super().__init__(policy, batch_size, seed)

    @classmethod
    def from_policy(cls, policy: LinearGaussianPolicy, **options: Any) -> Self:
        """Start from `policy`, with its context shape, bounds and features."""
        if not isinstance(policy, LinearGaussianPolicy):
            raise ValueError(f"policy: expected a LinearGaussianPolicy, got {policy!r}")
        if "bounds" in options:
            policy = replace(policy, bounds=options.pop("bounds"))
        optimizer = cls._sized_for(policy, spreads(policy), **options)
        optimizer._policy = policy
        return optimizer

    @classmethod
    def _sized_for(cls, policy: LinearGaussianPolicy, sigma: Array, **options: Any) -> Self:
        """An optimiser of the same sizes as `policy`, which `from_policy` then gives to it."""
        return cls(policy.offset, sigma, policy.context_shape, features=policy.features, **options)

    @property
    def policy(self) -> LinearGaussianPolicy:
        """The current policy, usable and savable on its own."""
        return self._policy

    def _rows(self, batch: Array) -> Array:
        return moderate("contexts", feature_rows(self._policy, batch))

    def _step(self, batch: Rollouts) -> Step[State]:
        if self._policy._on_keypoints:  # which would no longer be like the linear policy
            self._policy = replace(self._policy, _on_keypoints=None)
        old, rng = self._policy, self._stream("bounds", self._updates + 1)
        params = unclip(old, batch.contexts, batch.params, rng)
        detector = self._off_policy_detector or OffPolicyDetector(Rollouts.none(), np.empty(0))
        self._off_policy_detector, log = detector.examine(old, batch, params)
        batch = Rollouts(batch.contexts, params, batch.rewards)
        step = self._step_from_log(batch, log, rng) if log else super()._step(batch)
        if log and log.unexplored.any() and detector.source != UNEXPLORED_LOG:
            step = replace(step, messages=[restricted_step.unexplored_message(log.unexplored)])
        if "kl" in step.notes:
            return step
        kl = expected_kl(step.policy, old, batch.contexts)
        return replace(step, notes=step.notes | {"kl": kl})

    def _step_from_log(
        self, batch: Rollouts, log: LogAssessment, rng: np.random.Generator
    ) -> Step[State]:
        """A step that moves only the parameters that the log explored, and widens nothing."""
        old = self._policy
        usable = restricted_step.usable_rollouts(old, batch, log, self._imitates, rng)
        step = Step(old, self._state)
        if len(usable):
            step = self._update_from_log(old, self._state, usable, log)
        wanted = replace(step.policy, factor=old.factor) if self._imitates else step.policy
        new, state = restricted_step.restricted(wanted, old, log), step.state
        if not np.array_equal(new.factor, step.policy.factor):
            state = self._rewhitened(state, np.linalg.solve(step.policy.factor, new.factor))
        notes = {
            k: v for k, v in step.notes.items() if k not in ("kl", "kl_bound", "entropy_bound")
        }
        notes["unused"] = len(batch) - len(usable)
        notes["unexplored"] = tuple(np.flatnonzero(log.unexplored).tolist())
        return Step(new, state, notes)

    def _update_from_log(
        self, policy: LinearGaussianPolicy, state: State, batch: Rollouts, log: LogAssessment
    ) -> Step[State]:
        """`_update`, unless the optimiser has a model that could lead it far from the log."""
        return self._update(policy, state, batch)

    def _rewhitened(self, state: State, change: Array) -> State:
        """`state`, for a policy whose factor has been multiplied by `change` from outside."""
        return state
