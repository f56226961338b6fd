"""Ask and tell: checking, batching and history, shared by every optimiser."""

from __future__ import annotations

import copy
import threading
import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from cmore import _storage
from cmore._util.checks import Array, count, moderate
from cmore._util.contexts import as_batch, flatten, image_axes
from cmore._util.streams import stream
from cmore._util.threads import one_thread
from cmore.optimizers.checkpoints import from_bytes, to_bytes
from cmore.optimizers.history import Record
from cmore.optimizers.rollouts import (
    Rollouts,
    check_outcomes,
    check_params,
    check_rewards,
    mean_and_std,
)
from cmore.optimizers.screen import MAX_SENSORS, SensorScreen
from cmore.policy.base import Policy

if TYPE_CHECKING:
    from cmore.optimizers.local.logs.detection import OffPolicyDetector

__all__ = [
    "Optimizer",
    "Rollouts",
    "Step",
    "from_bytes",
    "outcome_width",
    "restarted",
    "stream_seed",
    "to_bytes",
]

_FAILED = (
    "a reward is NaN or infinite: such rollouts count as failed and are not learned from "
    "(this is said once; see .failed)"
)

State = TypeVar("State")
Learned = TypeVar("Learned", covariant=True)


@dataclass(frozen=True)
class Step(Generic[Learned]):
    """The outcome of an update. `notes` are fields of its `Record`; `messages` are warnings."""

    policy: Any
    state: Learned
    notes: dict[str, Any] = field(default_factory=dict)
    messages: Sequence[str] = ()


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
        self._screen: SensorScreen | None = None
        self._off_policy_detector: OffPolicyDetector | None = (
            None  # kept by the optimisers of a linear policy
        )
        self._lock = threading.RLock()

    @classmethod
    @abstractmethod
    def from_policy(cls, policy: Any, **options: Any) -> Self:
        """Start from `policy`, with its context shape, bounds and features."""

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
            batch, _ = as_batch(contexts, self._policy.context_shape)
            told = self._check(batch, params, rewards, outcomes)
            readings = moderate("contexts", self._sensors(batch).astype(float))
            screen = self._screen or SensorScreen.start(readings.shape[1], len(self._waiting))
            draft = copy.copy(self)
            draft._failed += int(np.sum(~np.isfinite(told.rewards)))
            draft._waiting, draft._screen = self._waiting + told, screen.told(readings)
            messages = [_FAILED] if draft._failed and not self._failed else []
            while draft.due <= 0:
                messages += draft._use_batch()
            if draft._updates > self._updates:  # a copy, as a slice would keep the used ones alive
                draft._waiting = Rollouts.none() + draft._waiting
            for message in dict.fromkeys(messages):
                warnings.warn(message, RuntimeWarning, stacklevel=2)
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

    def _sensors(self, batch: Array) -> Array:
        """The columns of checked contexts that are screened for wild readings: no pixels."""
        rows = flatten(batch)
        return rows[:, :0] if image_axes(batch.shape[1:]) or rows.shape[1] > MAX_SENSORS else rows

    def _step(self, batch: Rollouts) -> Step[State]:
        """The update for `batch`. A family of optimisers adds here what its members share."""
        return self._update(self._policy, self._state, batch)

    def _note_failures(self, batch: Rollouts) -> Step[State]:
        """What becomes of the policy and the state on hearing of these failed rollouts."""
        return Step(self._policy, self._state)

    def _options(self) -> dict[str, Any]:
        """The keyword options with which `from_policy` makes another of this kind."""
        return {"batch_size": self._batch_size}

    def _batch_size_after(self, used: int) -> int:
        """The size of the batch that follows `used` rollouts."""
        return self._batch_size

    def _stream(self, purpose: str, index: int) -> np.random.Generator:
        """Random numbers that follow from the seed, however asks and tells have interleaved."""
        return stream(self._stream_seed, purpose, index)

    def _use_batch(self) -> list[str]:
        """Make the update that is due, and return its warnings."""
        size = self.batch_size
        batch, self._waiting = self._waiting[:size], self._waiting[size:]
        ran = np.isfinite(batch.rewards)
        assert self._screen is not None
        self._screen, verdict = self._screen.judge(ran, self._used)
        if verdict.late.any():  # too few readings had come to tell, and it has spoilt the scales
            self._state = restarted(self, self._policy)._state
        notes: dict[str, Any] = {"reward": None, "reward_std": None, "kl": 0.0, **verdict.notes}
        messages = verdict.messages
        if (lost := ~ran & ~verdict.wild.any(axis=1)).any():
            with one_thread():
                step = self._note_failures(batch[lost])
            self._policy, self._state = step.policy, step.state
        if (sound := ran & ~verdict.wild.any(axis=1)).any():
            batch = batch if sound.all() else batch[sound]  # frames are costly to copy
            if np.isnan(batch.outcomes).all():  # so that later outcomes in this tell leave no mark
                batch = replace(batch, outcomes=np.empty((0, 0)))
            notes["reward"], notes["reward_std"] = mean_and_std(batch.rewards)
            with one_thread():
                step = self._step(batch)
            self._policy, self._state = step.policy, step.state
            notes, messages = notes | step.notes, [*messages, *step.messages]
        self._updates += 1
        self._used += size
        failed, entropy = size - int(ran.sum()), self._policy.entropy
        self._history += (Record(self._updates, self._used, failed, entropy=entropy, **notes),)
        return messages

    def _check(
        self, batch: Array, params: ArrayLike, rewards: ArrayLike, outcomes: Any
    ) -> Rollouts:
        n = len(batch)
        tried, scores = check_params(params, n, self._policy.n_params), check_rewards(rewards, n)
        measured = check_outcomes(outcomes, n, outcome_width(self))
        return Rollouts(self._rows(batch), tried, scores, measured)


def restarted(
    optimizer: Optimizer[Any], policy: Policy, kind: Any = None, **changes: Any
) -> Optimizer[Any]:
    """A new optimiser at `policy`, with this one's random streams, and its options but `changes`.

    One of another `kind` takes none of the options.
    """
    kind = kind or type(optimizer)
    options = optimizer._options() if kind is type(optimizer) else {}
    fresh = kind.from_policy(policy, **options | {"seed": stream_seed(optimizer)} | changes)
    fresh._stream_seed = optimizer._stream_seed
    return fresh


def outcome_width(optimizer: Optimizer[Any]) -> int:
    """How many outcomes a rollout has: 0 until the first are told."""
    return optimizer._waiting.outcomes.shape[1]


def stream_seed(optimizer: Optimizer[Any]) -> int:
    """The seed from which a loop or a study that drives `optimizer` takes its random streams."""
    return optimizer._stream_seed
