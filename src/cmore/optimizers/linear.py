"""What the optimisers of a linear policy share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

from numpy.typing import ArrayLike

from cmore._checks import Array, moderate
from cmore.contexts import Features
from cmore.optimizers.base import Optimizer, State, Step
from cmore.optimizers.bounds import unclip
from cmore.optimizers.rollouts import Rollouts
from cmore.policy import LinearGaussianPolicy, expected_kl, feature_rows, initial_policy, spreads


class LinearOptimizer(Optimizer[State]):
    """An optimiser whose `_update` sees rows of features, and parameters as if never clipped."""

    _policy: LinearGaussianPolicy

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
        optimizer = cls._blank(policy, spreads(policy), **options)
        optimizer._policy = policy
        return optimizer

    @classmethod
    def _blank(cls, policy: LinearGaussianPolicy, sigma: Array, **options: Any) -> Self:
        return cls(policy.offset, sigma, policy.context_shape, features=policy.features, **options)

    @property
    def policy(self) -> LinearGaussianPolicy:
        """The current policy, usable and savable on its own."""
        return self._policy

    def _rows(self, batch: Array) -> Array:
        return moderate("contexts", feature_rows(self._policy, batch))

    def _step(self, batch: Rollouts) -> Step[State]:
        old, rows = self._policy, batch.contexts
        params = unclip(old, rows, batch.params, self._stream("bounds", self._updates + 1))
        step = super()._step(Rollouts(rows, params, batch.rewards))
        if "kl" in step.notes:
            return step
        assert isinstance(step.policy, LinearGaussianPolicy)
        return replace(step, notes=step.notes | {"kl": expected_kl(step.policy, old, rows)})
