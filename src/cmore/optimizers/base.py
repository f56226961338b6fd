"""Ask and tell: checking, batching and history, shared by every optimiser."""

from __future__ import annotations

import copy
import threading
import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from cmore import _storage
from cmore._checks import Array, count
from cmore._streams import stream
from cmore._threads import one_thread
from cmore.contexts import as_batch
from cmore.optimizers.checkpoints import from_bytes, to_bytes
from cmore.optimizers.history import Record
from cmore.optimizers.rollouts import (
    Rollouts,
    check_outcomes,
    check_params,
    check_rewards,
    mean_and_std,
)
from cmore.policy import Policy

__all__ = ["Optimizer", "Rollouts", "Step", "from_bytes", "restarted", "stream_seed", "to_bytes"]

State = TypeVar("State")
Learned = TypeVar("Learned", covariant=True)


@dataclass(frozen=True)
class Step(Generic[Learned]):
    """The outcome of an update. `notes` are fields of its `Record`."""

    policy: Policy
    state: Learned
    notes: dict[str, Any] = field(default_factory=dict)


class Optimizer(ABC, Generic[State]):
    """The interface of every optimiser. Any number of threads can share one.

    A subclass keeps its options and all that it has learned in `_state`, one immutable `stored`
    dataclass that its constructor sets, and implements `_update` as a pure function. Checkpoints,
    and a `tell` that happens whole or not at all, follow from that.
    """

    _state: State

    def __init__(self, policy: Policy, batch_size: int, seed: int | None) -> None:
        self._policy = policy
        self._batch_size = count("batch_size", batch_size, 2)
        self._rng = np.random.default_rng(None if seed is None else count("seed", seed, 0))
        self._stream_seed = int(self._rng.integers(2**63))
        self._waiting = Rollouts.none()
        self._history: tuple[Record, ...] = ()
        self._updates = self._used = self._failed = 0
        self._lock = threading.RLock()

    @property
    def policy(self) -> Policy:
        """The current policy, usable and savable on its own."""
        return self._policy

    @property
    def history(self) -> list[Record]:
        """One record per update, oldest first."""
        return list(self._history)

    @property
    def batch_size(self) -> int:
        """Rollouts in the current batch, failed ones included."""
        return self._batch_size_after(self._used)

    @property
    def due(self) -> int:
        """How many more rollouts make the next update."""
        with self._lock:
            return self.batch_size - len(self._waiting)

    @property
    def bounds(self) -> Array | None:
        """The lowest and highest value of each parameter, if there are any."""
        return self._policy.bounds

    @property
    def updates(self) -> int:
        """Updates made so far."""
        return self._updates

    @property
    def rollouts(self) -> int:
        """Rollouts told so far, failed ones included."""
        with self._lock:
            return self._used + len(self._waiting)

    @property
    def failed(self) -> int:
        """Rollouts told so far whose reward was NaN or infinite."""
        return self._failed

    def ask(self, contexts: ArrayLike) -> Array:
        """Parameters to try for one context, or for each of a batch."""
        with self._lock, one_thread():
            return self._policy.sample(contexts, self._rng)

    def predict(self, contexts: ArrayLike) -> Array:
        """The best known parameters for one context, or for each of a batch."""
        return self._policy.predict(contexts)

    def tell(
        self, contexts: ArrayLike, params: ArrayLike, rewards: ArrayLike, outcomes: Any = None
    ) -> None:
        """Learn from any number of rollouts, asked for or not; each full batch makes an update.

        A NaN or infinite reward marks a failed rollout, which is counted and not learned from.
        `outcomes` has a row of measurements per rollout, with NaN or None for a missing one.
        If this raises, nothing has changed.
        """
        with self._lock:
            told = self._check(contexts, params, rewards, outcomes)
            failed = int(np.sum(~np.isfinite(told.rewards)))
            if failed and not self._failed:
                warnings.warn(
                    "a reward is NaN or infinite: such rollouts count as failed and are not "
                    "learned from (this is said once; see .failed)",
                    RuntimeWarning,
                    stacklevel=2,
                )
            draft = copy.copy(self)
            draft._failed += failed
            draft._waiting += told
            while draft.due <= 0:
                draft._use_batch()
            self.__dict__ = draft.__dict__ | {"_lock": self._lock}

    def save(self, path: _storage.PathLike) -> None:
        """Write a checkpoint atomically. `cmore.load` continues from it bit for bit."""
        with self._lock:  # or a slow save could replace a later one
            _storage.write_file(path, to_bytes(self))

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            state = self.__dict__ | {"_rng": copy.deepcopy(self._rng)}
        del state["_lock"]
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__ = state | {"_lock": threading.RLock()}

    @abstractmethod
    def _rows(self, batch: Array) -> Array:
        """For checked contexts, which may be uint8, the rows that wait and reach `_update`."""

    @abstractmethod
    def _update(self, policy: Any, state: State, batch: Rollouts) -> Step[State]:
        """Learn from a batch of one or more finite rewards, and modify nothing."""

    def _step(self, batch: Rollouts) -> Step[State]:
        """The update for `batch`. A family of optimisers adds here what its members share."""
        return self._update(self._policy, self._state, batch)

    def _options(self) -> dict[str, Any]:
        """The keyword options with which `from_policy` makes another of this kind."""
        return {"batch_size": self._batch_size}

    def _batch_size_after(self, used: int) -> int:
        """The size of the batch that follows `used` rollouts."""
        return self._batch_size

    def _stream(self, purpose: str, index: int) -> np.random.Generator:
        """Random numbers that follow from the seed, however asks and tells have interleaved."""
        return stream(self._stream_seed, purpose, index)

    def _use_batch(self) -> None:
        size = self.batch_size
        batch, self._waiting = self._waiting[:size], self._waiting[size:]
        batch = batch[np.isfinite(batch.rewards)]
        if np.isnan(batch.outcomes).all():  # then later outcomes, told along with it, leave no mark
            batch = replace(batch, outcomes=np.empty((0, 0)))
        notes: dict[str, Any] = {"reward": None, "reward_std": None, "kl": 0.0}
        if len(batch):
            notes["reward"], notes["reward_std"] = mean_and_std(batch.rewards)
            with one_thread():
                step = self._step(batch)
            self._policy, self._state, notes = step.policy, step.state, notes | step.notes
        self._updates += 1
        self._used += size
        failed, entropy = size - len(batch), self._policy.entropy
        self._history += (Record(self._updates, self._used, failed, entropy=entropy, **notes),)

    def _check(
        self, contexts: ArrayLike, params: ArrayLike, rewards: ArrayLike, outcomes: Any
    ) -> Rollouts:
        batch, _ = as_batch(contexts, self._policy.context_shape)
        n = len(batch)
        tried, scores = check_params(params, n, self._policy.n_params), check_rewards(rewards, n)
        measured = check_outcomes(outcomes, n, self._waiting.outcomes.shape[1])
        return Rollouts(self._rows(batch), tried, scores, measured)


def restarted(optimizer: Optimizer[Any], policy: Policy, **changes: Any) -> Optimizer[Any]:
    """A new optimiser at `policy`, with the kind, streams and options of this one but `changes`."""
    kind: Any = type(optimizer)
    fresh = kind.from_policy(
        policy, **optimizer._options() | {"seed": stream_seed(optimizer)} | changes
    )
    fresh._stream_seed = optimizer._stream_seed
    return fresh


def stream_seed(optimizer: Optimizer[Any]) -> int:
    """The seed from which a loop or a study that drives `optimizer` takes its random streams."""
    return optimizer._stream_seed
