"""Ask and tell: checking, batching and history, shared by every optimiser."""

from __future__ import annotations

import copy
import threading
import warnings
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from cmore._util.checks import Array, count, moderate
from cmore._util.contexts import flatten, image_axes
from cmore._util.streams import stream
from cmore._util.threads import one_thread
from cmore.optimizers.frame_screen import FrameScreen, frame_statistics
from cmore.optimizers.history import Record, unsafe_start_messages
from cmore.optimizers.rollouts import (
    Rollouts,
    check_outcomes,
    check_params,
    check_rewards,
    mean_and_std,
)
from cmore.optimizers.screen import MAX_SENSORS, SensorScreen
from cmore.optimizers.serialization import Serializable, to_bytes
from cmore.policy.base import Policy
from cmore.vision.frames import Shapes
from cmore.vision.observations import outcome_rows

__all__ = [
    "Optimizer",
    "Rollouts",
    "Step",
    "close_batch",
    "outcome_width",
    "previews",
    "restarted",
    "stream_seed",
    "tell_quietly",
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


class Optimizer(Serializable, Generic[State]):
    """The interface of every optimiser. Any number of threads can share one.

    A subclass keeps its options and all that it has learned in `_state`, one immutable `stored`
    dataclass that its constructor sets, and implements `_update` as a pure function. Checkpoints,
    and a `tell` that happens whole or not at all, follow from that.
    """

    _state: State
    _MIN_BATCH = 2
    _LEARNS_FROM_FAILURES = False  # if so, its batches hold the failed rollouts too

    def __init__(self, policy: Policy, batch_size: int, seed: int | None) -> None:
        self._policy = policy
        self._batch_size = count("batch_size", batch_size, self._MIN_BATCH)
        self._rng = np.random.default_rng(None if seed is None else count("seed", seed, 0))
        self._stream_seed = int(self._rng.integers(2**63))
        self._waiting = Rollouts.none()
        self._history: tuple[Record, ...] = ()
        self._updates = self._used = self._failed = self._asked = 0
        self._screen: SensorScreen | None = None
        self._frame_screen: FrameScreen | None = None
        self._outcome_names: tuple[str, ...] = ()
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
            params = self._policy.sample(contexts, self._rng)
            self._asked += len(np.atleast_2d(params))
        self._warn_of_changed_frames(contexts)
        return params

    def predict(self, contexts: ArrayLike) -> Array:
        """The best known parameters for one context, or for each of a batch."""
        params = self._policy.predict(contexts)
        self._warn_of_changed_frames(contexts)
        return params

    def tell(
        self,
        contexts: ArrayLike,
        params: ArrayLike,
        rewards: ArrayLike | None = None,
        outcomes: Any = None,
    ) -> None:
        """Learn from any number of rollouts, asked for or not; each full batch makes an update.

        A NaN or infinite reward marks a failed rollout, which is counted and not learned from.
        `outcomes` has a row of measurements per rollout, with NaN or None for a missing one.
        If this raises, nothing has changed.
        """
        with self._lock:
            draft, messages = self._told(contexts, params, rewards, outcomes)
            if draft._failed and not self._failed:
                messages.insert(0, _FAILED)
            messages += unsafe_start_messages(draft._history, len(self._history))
            for message in messages:  # first, as a filter can turn a warning into an error
                warnings.warn(message, RuntimeWarning, stacklevel=2)
            self._become(draft)

    @abstractmethod
    def _rows(self, batch: Array) -> Array:
        """For checked contexts, which may be uint8, the rows that wait and reach `_update`."""

    @abstractmethod
    def _update(self, policy: Any, state: State, batch: Rollouts) -> Step[State]:
        """Learn from a batch of one or more rollouts, and modify nothing."""

    @property
    def _frame(self) -> Shapes | None:
        """The shapes of the frames that each context starts with, if not the context's own."""
        return self._policy.layout.frame_shape if self._policy.layout else None

    def _rewards(self, rewards: ArrayLike | None, n: int) -> Array:
        """The checked rewards of `n` rollouts."""
        if rewards is None:
            raise ValueError(f"rewards: expected shape {(n,)} for {n} context(s), got None")
        return check_rewards(rewards, n)

    def _sensors(self, batch: Array) -> Array:
        """The columns of checked contexts that are screened for wild readings: no pixels."""
        rows = flatten(batch)
        return rows[:, :0] if image_axes(batch.shape[1:]) or rows.shape[1] > MAX_SENSORS else rows

    def _step(self, batch: Rollouts) -> Step[State]:
        """The update for `batch`. A family of optimisers adds here what its members share."""
        return self._update(self._policy, self._state, batch)

    @property
    def _previews(self) -> bool:
        """Whether the policy learns from rollouts before their batch is full."""
        return False

    def _preview(self, waiting: Rollouts) -> Policy:
        """The policy that has done so. The next update must not depend on that."""
        return self._policy

    def _restart(self) -> None:
        """Forget the rollouts so far, and go on from the policy."""
        self._state = restarted(self, self._policy)._state

    def _options(self) -> dict[str, Any]:
        """The keyword options with which `from_policy` makes another of this kind."""
        return {"batch_size": self._batch_size}

    def _batch_size_after(self, used: int) -> int:
        """The size of the batch that follows `used` rollouts."""
        return self._batch_size

    def _stream(self, purpose: str, index: int) -> np.random.Generator:
        """Random numbers that follow from the seed, however asks and tells have interleaved."""
        return stream(self._stream_seed, purpose, index)

    def _told(
        self,
        contexts: ArrayLike,
        params: ArrayLike,
        rewards: ArrayLike | None,
        outcomes: Any,
        unscreened: int = 0,
    ) -> tuple[Self, list[str]]:
        """A copy that has been told of these rollouts, and its warnings."""
        batch, _ = self._policy._batch(contexts)
        n, draft = len(batch), copy.copy(self)
        tried, scores = check_params(params, n, self._policy.n_params), self._rewards(rewards, n)
        outcomes, draft._outcome_names = outcome_rows(outcomes, self._outcome_names)
        measured = check_outcomes(outcomes, n, outcome_width(self))
        draft._waiting += Rollouts(self._rows(batch), tried, scores, measured)
        draft._failed += int(np.sum(~np.isfinite(scores)))

        readings = moderate("contexts", self._sensors(batch).astype(float))
        readings[:, :unscreened] = 0
        screen = self._screen or SensorScreen.start(readings.shape[1], len(self._waiting))
        draft._screen = screen.told(readings)
        messages: list[str] = []
        if len(frames := frame_statistics(batch, self._frame)):
            frame_screen = self._frame_screen or FrameScreen.start()
            draft._frame_screen, messages = frame_screen.told(frames), frame_screen.messages(frames)

        while draft.due <= 0:
            messages += draft._use_batch(draft.batch_size)
        if draft._updates > self._updates:  # a copy, as a slice would keep the used ones alive
            draft._waiting = Rollouts.none() + draft._waiting
        if draft._previews and n and len(draft._waiting):
            draft._learn_ahead()
        return draft, list(dict.fromkeys(messages))

    def _become(self, draft: Self) -> None:
        self.__dict__ = draft.__dict__ | {"_lock": self._lock}

    def _use_batch(self, size: int) -> list[str]:
        """Make an update from so many of the rollouts that wait, and return its warnings."""
        batch, self._waiting = self._waiting[:size], self._waiting[size:]
        ran = np.isfinite(batch.rewards)
        assert self._screen is not None
        self._screen, screened = self._screen.judge(ran, self._used)
        if screened.late.any():  # a wild reading was learned from, and has spoilt the scales
            self._restart()
        notes: dict[str, Any] = {"reward": None, "reward_std": None, "kl": 0.0, **screened.notes}
        messages, is_sound = screened.messages, ~screened.wild.any(axis=1)
        if (ran & is_sound).any():
            notes["reward"], notes["reward_std"] = mean_and_std(batch.rewards[ran & is_sound])
        if (usable := is_sound & (ran | self._LEARNS_FROM_FAILURES)).any():
            with one_thread():
                step = self._step(_usable(batch, usable))
            self._policy, self._state = step.policy, step.state
            notes, messages = notes | step.notes, [*messages, *step.messages]
        self._updates += 1
        self._used += size
        failed, entropy = size - int(ran.sum()), self._policy.entropy
        self._history += (Record(self._updates, self._used, failed, entropy=entropy, **notes),)
        return messages

    def _learn_ahead(self) -> None:
        assert self._screen is not None
        wild = self._screen.judge(np.isfinite(self._waiting.rewards), self._used)[1].wild
        if (usable := wild.sum(axis=1) == 0).any():
            with one_thread():
                self._policy = self._preview(_usable(self._waiting, usable))

    def _warn_of_changed_frames(self, contexts: ArrayLike) -> None:
        if self._frame_screen is not None:
            frames = frame_statistics(self._policy._batch(contexts)[0], self._frame)
            for message in self._frame_screen.messages(frames):
                warnings.warn(message, RuntimeWarning, stacklevel=3)


def _usable(batch: Rollouts, usable: Array) -> Rollouts:
    batch = batch if usable.all() else batch[usable]  # frames are costly to copy
    if np.isnan(batch.outcomes[np.isfinite(batch.rewards)]).all():
        return replace(batch, outcomes=np.empty((0, 0)))  # so that later outcomes leave no mark
    return batch


def tell_quietly(
    optimizer: Optimizer[Any],
    contexts: ArrayLike,
    params: ArrayLike,
    rewards: ArrayLike | None,
    outcomes: Any,
    asked: int = 0,
    unscreened: int = 0,
) -> list[str]:
    """`tell`, which returns its warnings, but for those of failures and of an unsafe start.

    So many of the rollouts were `asked` of its policy directly, and so are not a log's. The
    first `unscreened` sensors are no readings, so none of their values is taken as wild.
    """
    with optimizer._lock:
        optimizer._asked += asked
        draft, messages = optimizer._told(contexts, params, rewards, outcomes, unscreened)
        optimizer._become(draft)
    return messages


def restarted(
    optimizer: Optimizer[Any],
    policy: Policy,
    kind: type[Optimizer[Any]] | None = None,
    **changes: Any,
) -> Optimizer[Any]:
    """A new optimiser at `policy`, with this one's random streams, and its options but `changes`.

    One of another `kind` takes none of the options.
    """
    kind = kind or type(optimizer)
    options = optimizer._options() if kind is type(optimizer) else {}
    fresh = kind.from_policy(policy, **options | {"seed": stream_seed(optimizer)} | changes)
    fresh._stream_seed = optimizer._stream_seed
    return fresh


def close_batch(optimizer: Optimizer[Any]) -> list[str]:
    """Make an update from the rollouts that wait, however few, and return its warnings."""
    with optimizer._lock:
        draft = copy.copy(optimizer)
        messages = draft._use_batch(len(draft._waiting)) if len(draft._waiting) else []
        optimizer._become(draft)
    return messages


def previews(optimizer: Optimizer[Any]) -> bool:
    """Whether its policy learns from rollouts before their batch is full."""
    return optimizer._previews


def outcome_width(optimizer: Optimizer[Any]) -> int:
    """How many outcomes a rollout has: 0 until the first are told."""
    return optimizer._waiting.outcomes.shape[1]


def stream_seed(optimizer: Optimizer[Any]) -> int:
    """The seed from which a loop or a study that drives `optimizer` takes its random streams."""
    return optimizer._stream_seed
