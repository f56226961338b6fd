"""Ask and tell: checking, batching, history and checkpoints, shared by every optimiser."""

from __future__ import annotations

import copy
import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Generic, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from cmore import _storage
from cmore._checks import Array, count, moderate, real_array
from cmore._streams import stream
from cmore._threads import one_thread
from cmore.contexts import Features, as_batch, featurize
from cmore.optimizers.bounds import unclip
from cmore.optimizers.history import Record, from_columns, to_columns
from cmore.policy import (
    LinearGaussianPolicy,
    expected_kl,
    initial_policy,
    policy_content,
    policy_from_content,
    spreads,
)

State = TypeVar("State")
Learned = TypeVar("Learned", covariant=True)
_OPTIMIZERS: dict[str, type[Optimizer[Any]]] = {}


@_storage.stored
@dataclass(frozen=True, eq=False)
class Rollouts:
    """Rollouts, oldest first. `contexts` holds one flat row of features each."""

    contexts: Array
    params: Array
    rewards: Array

    def __len__(self) -> int:
        return len(self.rewards)

    def __getitem__(self, index: slice | Array) -> Rollouts:
        return Rollouts(self.contexts[index], self.params[index], self.rewards[index])

    def __add__(self, newer: Rollouts) -> Rollouts:
        return Rollouts(
            np.concatenate([self.contexts, newer.contexts]),
            np.concatenate([self.params, newer.params]),
            np.concatenate([self.rewards, newer.rewards]),
        )

    @staticmethod
    def none(policy: LinearGaussianPolicy) -> Rollouts:
        """No rollouts, with the widths that `policy` has."""
        n_params, n_features = policy.gain.shape
        return Rollouts(np.empty((0, n_features)), np.empty((0, n_params)), np.empty(0))


@dataclass(frozen=True)
class Step(Generic[Learned]):
    """The outcome of an update. `notes` are fields of its `Record`."""

    policy: LinearGaussianPolicy
    state: Learned
    notes: dict[str, Any] = field(default_factory=dict)


class Optimizer(ABC, Generic[State]):
    """The interface of every optimiser.

    A subclass keeps its options and all that it has learned in `_state`, one immutable `stored`
    dataclass that its constructor sets, and implements `_update` as a pure function. Checkpoints,
    and a `tell` that happens whole or not at all, follow from that.
    """

    _state: State

    def __init_subclass__(cls) -> None:
        _OPTIMIZERS.setdefault(cls.__name__, cls)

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
        self._policy = initial_policy(mean, sigma, context_shape, bounds, features)
        self._batch_size = count("batch_size", batch_size, 2)
        self._rng = np.random.default_rng(None if seed is None else count("seed", seed, 0))
        self._stream_seed = int(self._rng.integers(2**63))
        self._waiting = Rollouts.none(self._policy)
        self._history: list[Record] = []
        self._failed = 0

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

    @property
    def history(self) -> list[Record]:
        """One record per update, oldest first."""
        return list(self._history)

    @property
    def batch_size(self) -> int:
        """Rollouts per update, failed ones included."""
        return self._batch_size

    @property
    def bounds(self) -> Array | None:
        """The lowest and highest value of each parameter, if there are any."""
        return self._policy.bounds

    @property
    def rollouts(self) -> int:
        """Rollouts told so far, failed ones included."""
        return len(self._history) * self._batch_size + len(self._waiting)

    @property
    def failed(self) -> int:
        """Rollouts told so far whose reward was NaN or infinite."""
        return self._failed

    def ask(self, contexts: ArrayLike) -> Array:
        """Parameters to try for one context, or for each of a batch."""
        with one_thread():
            return self._policy.sample(contexts, self._rng)

    def predict(self, contexts: ArrayLike) -> Array:
        """The best known parameters for one context, or for each of a batch."""
        return self._policy.predict(contexts)

    def tell(self, contexts: ArrayLike, params: ArrayLike, rewards: ArrayLike) -> None:
        """Learn from any number of rollouts, asked for or not; each full batch makes an update.

        A NaN or infinite reward marks a failed rollout, which is counted and not learned from.
        If this raises, nothing has changed.
        """
        told = self._check(contexts, params, rewards)
        failed = int(np.sum(~np.isfinite(told.rewards)))
        if failed and not self._failed:
            warnings.warn(
                "a reward is NaN or infinite: such rollouts count as failed and are not learned "
                "from (this is said once; see .failed)",
                RuntimeWarning,
                stacklevel=2,
            )
        draft = copy.copy(self)
        draft._failed += failed
        draft._history = self.history
        draft._waiting += told
        while len(draft._waiting) >= self._batch_size:
            draft._use_batch()
        self.__dict__ = draft.__dict__

    def save(self, path: _storage.PathLike) -> None:
        """Write a checkpoint atomically. `cmore.load` continues from it bit for bit."""
        _storage.write_file(path, to_bytes(self))

    @abstractmethod
    def _update(self, policy: LinearGaussianPolicy, state: State, batch: Rollouts) -> Step[State]:
        """Learn from a batch of one or more finite rewards, and modify nothing."""

    def _stream(self, purpose: str, index: int) -> np.random.Generator:
        """Random numbers that follow from the seed, however asks and tells have interleaved."""
        return stream(self._stream_seed, purpose, index)

    def _use_batch(self) -> None:
        size, old = self._batch_size, self._policy
        batch, self._waiting = self._waiting[:size], self._waiting[size:]
        batch = batch[np.isfinite(batch.rewards)]
        update = len(self._history) + 1
        notes: dict[str, Any] = {"reward": None, "reward_std": None, "kl": 0.0}
        if len(batch):
            rng = self._stream("bounds", update)
            with one_thread():
                params = unclip(old, batch.contexts, batch.params, rng)
                step = self._update(
                    old, self._state, Rollouts(batch.contexts, params, batch.rewards)
                )
                mean, std = mean_and_std(batch.rewards)
                notes = {"reward": mean, "reward_std": std, **step.notes}
                if "kl" not in notes:
                    notes["kl"] = expected_kl(step.policy, old, batch.contexts)
            self._policy, self._state = step.policy, step.state
        self._history.append(
            Record(update, update * size, size - len(batch), entropy=self._policy.entropy, **notes)
        )

    def _check(self, contexts: ArrayLike, params: ArrayLike, rewards: ArrayLike) -> Rollouts:
        batch, _ = as_batch(contexts, self._policy.context_shape)
        n, (n_params, n_features) = len(batch), self._policy.gain.shape
        tried = real_array("params", params)
        if tried.shape != (n, n_params) and (n, tried.shape) != (1, (n_params,)):
            raise ValueError(
                f"params: expected shape {(n, n_params)} for {n} context(s), "
                f"got shape {tried.shape}"
            )
        scores = real_array("rewards", rewards, finite=False)
        if scores.shape != (n,) and (n, scores.shape) != (1, ()):
            raise ValueError(
                f"rewards: expected shape {(n,)} for {n} context(s), got shape {scores.shape}"
            )
        rows = featurize(batch, self._policy.features, n_features)
        tried = moderate("params", tried).reshape(n, n_params)
        return Rollouts(moderate("contexts", rows), tried, scores.reshape(n))


def mean_and_std(rewards: Array) -> tuple[float, float]:
    """The mean and standard deviation of rewards of any finite size."""
    peak = float(np.abs(rewards).max()) or 1.0
    return peak * float(np.mean(rewards / peak)), peak * float(np.std(rewards / peak))


def to_bytes(optimizer: Optimizer[Any], **changes: Any) -> bytes:
    """A checkpoint of `optimizer`.

    The loop that drives it can store its own progress as `extra`, and a study that keeps the policy
    apart can leave it out with `policy=None`.
    """
    ours = next(c for c in type(optimizer).__mro__ if c.__module__.startswith("cmore."))
    content = {
        "optimizer": ours.__name__,
        "policy": policy_content(optimizer.policy),
        "batch_size": optimizer.batch_size,
        "rng": optimizer._rng.bit_generator.state,
        "stream_seed": optimizer._stream_seed,
        "waiting": optimizer._waiting,
        "failed": optimizer.failed,
        "history": to_columns(optimizer.history),
        "state": optimizer._state,
        "extra": {},
    }
    return _storage.dumps("checkpoint", content | changes)


def from_bytes(
    data: bytes,
    source: str,
    features: Features | None = None,
    policy: LinearGaussianPolicy | None = None,
) -> tuple[Optimizer[Any], dict[str, Any]]:
    """The optimiser and the `extra` of a checkpoint. Errors name `source`."""
    content = _storage.loads("checkpoint", data, source)
    policy = policy or policy_from_content(content.get("policy") or {}, features, source)
    with _storage.reading("checkpoint", source):
        optimizer = object.__new__(_OPTIMIZERS[content["optimizer"]])
        optimizer._policy = policy
        optimizer._batch_size = content["batch_size"]
        optimizer._rng = np.random.default_rng()
        optimizer._rng.bit_generator.state = content["rng"]
        optimizer._stream_seed = content["stream_seed"]
        optimizer._waiting = content["waiting"]
        optimizer._failed = content["failed"]
        optimizer._history = from_columns(content["history"])
        optimizer._state = content["state"]
        return optimizer, content["extra"]


def load(path: _storage.PathLike, *, features: Features | None = None) -> Optimizer[Any]:
    """Continue from a checkpoint. Pass `features` again if it was a callable of your own."""
    return from_bytes(Path(path).read_bytes(), str(path), features)[0]
