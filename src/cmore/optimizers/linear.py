"""What the optimisers of a linear policy share."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from cmore._checks import Array, moderate
from cmore.contexts import Features
from cmore.optimizers.base import Optimizer, State, Step
from cmore.optimizers.bounds import unclip
from cmore.optimizers.limits import whitened
from cmore.optimizers.logs import Finding, Lookout
from cmore.optimizers.rollouts import Rollouts
from cmore.policy import (
    LinearGaussianPolicy,
    expected_kl,
    feature_rows,
    initial_policy,
    means,
    spreads,
)

MARGIN = 2.0  # standard deviations past a typical draw, within which a log is fit to imitate


class LinearOptimizer(Optimizer[State]):
    """An optimiser whose `_update` sees rows of features, and parameters as if never clipped."""

    _policy: LinearGaussianPolicy
    _imitates: ClassVar[bool] = False
    """Whether the update refits the policy to the better rollouts, and so takes on a log's ways."""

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
        old, rng = self._policy, self._stream("bounds", self._updates + 1)
        params = unclip(old, batch.contexts, batch.params, rng)
        lookout = self._lookout or Lookout(Rollouts.none(), np.empty(0))
        self._lookout, found = lookout.examine(old, batch, params)
        batch = Rollouts(batch.contexts, params, batch.rewards)
        step = self._step_from_log(batch, found, rng) if found else super()._step(batch)
        if found and found.blind.any() and lookout.source != "blind":
            step = replace(step, messages=[_blind_message(found.blind)])
        if "kl" in step.notes:
            return step
        kl = expected_kl(step.policy, old, batch.contexts)
        return replace(step, notes=step.notes | {"kl": kl})

    def _step_from_log(
        self, batch: Rollouts, found: Finding, rng: np.random.Generator
    ) -> Step[State]:
        """A step that moves only the parameters that the log explored, and widens nothing."""
        old, blind, told = self._policy, found.blind, len(batch)
        if 0 < blind.sum() < len(blind):
            batch = replace(batch, params=_redrawn(old, batch, blind, rng))
        if self._imitates:
            near = np.linalg.norm(whitened(old, batch), axis=1) < math.sqrt(old.n_params) + MARGIN
            batch = batch[near & (near.mean() >= 0.5) & found.better]
        notes = {"unexplored": tuple(np.flatnonzero(blind).tolist())}
        if blind.all() or found.beside or not len(batch):
            batch, step = batch[:0], Step(old, self._state)
        else:
            step = super()._step(batch)
        free = not (blind.any() or self._imitates)
        factor = _no_wider(step.policy.factor, old.factor) if free else old.factor
        factor = factor * np.minimum(1, found.widest / np.linalg.norm(factor, axis=1))[:, None]
        offset = np.where(blind, old.offset, step.policy.offset)
        gain = np.where(blind[:, None], old.gain, step.policy.gain)
        new = replace(old, offset=offset, gain=gain, factor=factor)
        kept = {k: v for k, v in step.notes.items() if k not in ("kl", "kl_bound", "entropy_bound")}
        return Step(new, step.state, kept | notes | {"unused": told - len(batch)})


def _redrawn(
    policy: LinearGaussianPolicy, batch: Rollouts, blind: Array, rng: np.random.Generator
) -> Array:
    """The parameters, with the `blind` ones drawn anew given the rest, so that they seem idle."""
    params = (
        means(policy, batch.contexts) + rng.standard_normal(batch.params.shape) @ policy.factor.T
    )
    response = policy.factor @ np.linalg.pinv(policy.factor[~blind])
    return params + (batch.params - params)[:, ~blind] @ response.T


def _no_wider(new: Array, old: Array) -> Array:
    """The factor `new`, cut back to `old` along every direction in which it is wider."""
    if new is old:
        return new
    left, values, right = np.linalg.svd(np.linalg.solve(old, new))
    return new if values[0] <= 1 else old @ (left * np.minimum(values, 1)) @ right


def _blind_message(blind: Array) -> str:
    which = (
        "the parameters"
        if blind.all()
        else f"parameters {np.flatnonzero(blind).tolist()} (counting from 0)"
    )
    return (
        f"these rollouts vary {which} too little, apart from following the context, to show what "
        "is better near the current policy, so those stay as they are. To start from the "
        "controller that made such a log, use `cmore init --demos`, or `cmore.imitate`"
    )
