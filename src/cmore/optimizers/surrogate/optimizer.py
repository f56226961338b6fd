"""GlobalCMORE: C-MORE's loop with a global reward model and a nonlinear policy."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from cmore._util.checks import Array, moderate
from cmore._util.contexts import Features, featurize, flatten
from cmore._util.threads import one_thread
from cmore.optimizers.base import Optimizer, Step
from cmore.optimizers.rollouts import Rollouts, check_params
from cmore.optimizers.surrogate.buffer import frame_rows
from cmore.optimizers.surrogate.declarations import (
    Hold,
    check_choices,
    check_told,
    declared,
    request,
)
from cmore.optimizers.surrogate.encoder_schedule import EncoderSchedule
from cmore.optimizers.surrogate.state import SurrogateState
from cmore.optimizers.surrogate.step_size import MAX_BATCH
from cmore.optimizers.surrogate.step_size import batch_size as default_batch_size
from cmore.optimizers.surrogate.update import preview, update
from cmore.optimizers.surrogate.wide import vector_columns, wide_columns
from cmore.policy.base import LinearGaussianPolicy, Policy, initial_policy, spreads
from cmore.policy.decision import Decision
from cmore.policy.forecast import Forecast, forecast
from cmore.policy.front import front
from cmore.policy.network import (
    NetworkPolicy,
    controller,
    is_limited,
    linear_layers,
    reads_pending_contexts,
    warn_of,
)
from cmore.problem.feasible import FeasibleSet
from cmore.vision import frames
from cmore.vision.frames import FrameShapes, Shapes, sensors, working_pixels
from cmore.vision.rig import blank

_HEAP_BYTES = 30 * 2**20  # just under the largest block to which glibc adapts
MAX_INPUTS = 100_000  # context values besides a frame; more are a picture in the wrong shape


class GlobalCMORE(Optimizer[SurrogateState]):
    """Contextual policy search for expensive rollouts, with nothing to tune.

    It fits global models of the reward to all rollouts so far, and improves a `NetworkPolicy` on
    them in steps that are bounded in KL. From a picture it learns what to look at.

    Args:
        mean: The parameters to start from.
        sigma: The standard deviation to explore with at first: one, or one per parameter.
        context_shape: The shape of one context: an int, or a tuple such as (480, 640, 3). For dict
            observations it is a dict of shapes, or a Gymnasium space.
        bounds: The lowest and highest value of each parameter, shape (n_params, 2).
        seed: Makes the run repeatable.
        batch_size: Rollouts per update, such as for that many workers. By default 4, or 1
            with targets or limits, rising to 50.
        features: A function from a batch of contexts to a row of features each, to learn from.
        frame_shape: For a frame together with sensors: the shape of the frame with whose values
            each flat context starts. For several cameras, a list of their shapes.
        outcomes: What is wanted of each outcome, such as `{"target": 6, "tolerance": 0.5}`,
            `{"goal": "minimize"}`, `{"max": 334}` or `{}`, in a list or in a dict by name. A target
            may be a range, `[98, inf]`, or `{"context": i}` for value i of the flat context. With
            limits, `mean` must be a setting that you trust.
        steps: For each parameter the step in which it can be set, or 0.
        constraints: Linear ones on the parameters, such as `{"sum": [1, 1], "equals": 1}`.
        choices: For each parameter its number of choices, or 0 for a number. A choice's value is
            its position, from 0. Its `sigma` and `bounds` are not used.
        vectors: The start and the stop of each vector, such as a spectrum, among the context's
            values after any frame. A few directions of them are learned, while named sensors beside
            them stay as they are. With no vectors, that is done for more than 32 sensors.
    """

    _policy: NetworkPolicy
    _MIN_BATCH = 1
    _LEARNS_FROM_FAILURES = True

    def __init__(
        self,
        mean: ArrayLike,
        sigma: ArrayLike,
        context_shape: int | Sequence[int],
        bounds: ArrayLike | None = None,
        seed: int | None = None,
        *,
        batch_size: int | None = None,
        features: Features | None = None,
        frame_shape: FrameShapes | None = None,
        outcomes: Any = None,
        steps: ArrayLike | None = None,
        constraints: Any = None,
        choices: ArrayLike | None = None,
        vectors: Sequence[tuple[int, int]] | None = None,
    ) -> None:
        start = initial_policy(mean, sigma, context_shape, bounds, features)
        feasible = FeasibleSet.parse(
            steps, constraints, start.bounds, start.offset, spreads(start), choices=choices
        )
        options: dict[str, Any] = {
            "seed": seed,
            "batch_size": batch_size,
            "frame_shape": frame_shape,
            "vectors": vectors,
        }
        self._begin(start, outcomes=outcomes, constraints=feasible, **options)

    @classmethod
    def from_policy(cls, policy: Policy, **options: Any) -> Self:
        """Start from a policy of either kind, with its context shape, bounds and features.

        Any targets, limits, steps and constraints that it has stay, unless others are given.
        """
        if not isinstance(policy, LinearGaussianPolicy | NetworkPolicy):
            raise ValueError(f"policy: expected one such as optimizer.policy, got {policy!r}")
        if isinstance(policy, NetworkPolicy):
            options.setdefault("outcomes", policy.goals)
            if policy.feasible and not {"steps", "constraints", "choices"} & set(options):
                options["constraints"] = policy.feasible
        if "bounds" in options:
            policy = replace(policy, bounds=options.pop("bounds"))
        optimizer = cls.__new__(cls)
        optimizer._begin(policy, **options)
        return optimizer

    @property
    def policy(self) -> NetworkPolicy:
        """The current policy, usable and savable on its own."""
        return self._policy

    def ask(self, contexts: ArrayLike, *, hold: Hold = None, shared: Sequence[int] = ()) -> Array:
        """Parameters to try for one context, or for each of a batch, which are chosen together.

        They differ from those of the rollouts that have been asked for and not yet told.

        Args:
            contexts: One context, or a batch of them.
            hold: Values that some parameters must have, by index, such as `{0: 80}`.
            shared: The indices of the parameters that get one value for the whole batch.

        Returns:
            A row of parameters for one context, or an array of such rows for a batch.

        Raises:
            ValueError: If the contexts have the wrong shape, or a held value cannot be set.
        """
        batch, single = self._policy._batch(contexts)
        policy, decisions = self._drawn(batch, hold, shared)
        warn_of(policy, decisions, is_draw=True)
        self._warn_of_changed_frames(contexts)
        params = np.reshape([each.params for each in decisions], (len(batch), policy.n_params))
        return params[0] if single else params

    def predict(self, contexts: ArrayLike, *, hold: Hold = None) -> Array:
        """The best known parameters for one context, or for each of a batch.

        Args:
            contexts: One context, or a batch of them.
            hold: Values that some parameters must have, as in `ask`.

        Returns:
            A row of parameters for one context, or an array of such rows for a batch.

        Raises:
            ValueError: If the contexts have the wrong shape, or a held value cannot be set.
        """
        params = self._policy._act(contexts, None, request(self._policy, hold))
        self._warn_of_changed_frames(contexts)
        return params

    def forecast(
        self, context: ArrayLike, params: ArrayLike | None = None, *, hold: Hold = None
    ) -> Forecast:
        """What to expect of `predict`'s setting in one context, or of the `params` given.

        Args:
            context: One context, as `predict` takes it.
            params: A value for each parameter, in order.
            hold: Values that some parameters of `predict`'s setting must have, as in `ask`.

        Returns:
            The setting, what it rests on, and a range for the next reading of each outcome.

        Raises:
            ValueError: If there is not exactly one context, or `params` has the wrong length.
        """
        policy, batch = self._policy, self._one(context)
        (decision,) = policy._decisions(batch, None, request(policy, hold))
        if params is not None:
            given = check_params(params, 1, policy.n_params)
            decision = decision.instead(check_choices(policy, given)[0])
        self._warn_of_changed_frames(context)
        return forecast(policy, batch[0], decision, self._outcome_names)

    def suggest(self, context: ArrayLike, *, hold: Hold = None) -> Forecast:
        """`ask` for one context, with the setting's basis and the outcomes to expect of it.

        Args:
            context: One context, as `ask` takes it.
            hold: Values that some parameters must have, as in `ask`.

        Returns:
            A forecast whose `params` are the ones to try.

        Raises:
            ValueError: If there is not exactly one context.
        """
        policy, (decision,) = self._drawn(batch := self._one(context), hold, ())
        self._warn_of_changed_frames(context)
        return forecast(policy, batch[0], decision, self._outcome_names)

    def front(self, context: ArrayLike, *, hold: Hold = None) -> list[Forecast]:
        """The settings along the Pareto front of the outcomes' goals, in one context.

        Args:
            context: One context, as `predict` takes it.
            hold: Values that some parameters must have, as in `ask`.

        Returns:
            A forecast for each setting, from the best in the first goal on. While the models can
            give none, it is that of `predict` alone.

        Raises:
            ValueError: If fewer than two outcomes have a goal, or there is not exactly one context.
        """
        policy, (row,) = self._policy, self._one(context)
        decisions = front(policy, row, request(policy, hold))
        return [forecast(policy, row, each, self._outcome_names) for each in decisions]

    def _drawn(
        self, batch: Array, hold: Hold, shared: Sequence[int]
    ) -> tuple[NetworkPolicy, list[Decision]]:
        """The policy and its draws for checked contexts, which from now on wait for results."""
        with self._lock, one_thread():
            policy, pending = self._policy, self._state.pending
            asked = request(policy, hold, shared)._replace(
                pending_contexts=pending.contexts,
                pending_params=pending.params,
                last_context=pending.last,
            )
            decisions = policy._decisions(batch, self._rng, asked) if len(batch) else []
            self._asked += len(batch)
            if decisions and (policy.model is None or reads_pending_contexts(policy)):
                params = np.array([each.params for each in decisions])
                self._state = replace(
                    self._state, pending=pending.asked(batch, params, self._asked)
                )
        return policy, decisions

    def _one(self, context: ArrayLike) -> Array:
        batch, _ = self._policy._batch(context)
        if len(batch) != 1:
            raise ValueError(f"context: expected one, got a batch of {len(batch)}")
        return batch

    def _begin(
        self,
        start: LinearGaussianPolicy | NetworkPolicy,
        *,
        seed: int | None = None,
        batch_size: int | None = None,
        frame_shape: FrameShapes | None = None,
        outcomes: Any = None,
        steps: ArrayLike | None = None,
        constraints: Any = None,
        choices: ArrayLike | None = None,
        vectors: Any = None,
    ) -> None:
        frame = _frame(start, frame_shape)
        policy = start if isinstance(start, NetworkPolicy) else _as_network(start, frame)
        policy = declared(policy, frame, outcomes, steps, constraints, choices)
        super().__init__(policy, MAX_BATCH if batch_size is None else batch_size, seed)
        if goals := policy.goals:
            self._outcome_names = goals.names
            self._waiting = replace(self._waiting, outcomes=np.empty((0, len(goals.target))))
        columns = vector_columns(vectors, controller(policy).n_sensors)
        encoder_schedule = None if frame is None else EncoderSchedule.start(frame, policy.encoder)
        self._state = SurrogateState(
            spreads(policy), batch_size is not None, encoder_schedule, vectors=columns
        )

    @property
    def _frame(self) -> Shapes | None:
        return self._state.encoder_schedule.frame if self._state.encoder_schedule else None

    def _options(self) -> dict[str, Any]:
        size = self._batch_size if self._state.fixed_batch else None
        declarations = {"outcomes": self._policy.goals, "constraints": self._policy.feasible}
        width, columns = controller(self._policy).n_sensors, self._state.vectors
        spans = [] if columns is None else [(j, j + 1) for j in (columns + width).tolist()]
        return {"batch_size": size, "frame_shape": self._frame, "vectors": spans} | declarations

    def _batch_size_after(self, used: int) -> int:
        if self._state.fixed_batch:
            return self._batch_size
        if (self._state.network_leads or self._state.scales) and not self._policy.goals:
            return self._state.control.batch_size(used)
        return default_batch_size(used, bool(self._policy.goals))

    def _told(
        self,
        contexts: ArrayLike,
        params: ArrayLike,
        rewards: ArrayLike | None,
        outcomes: Any,
        unscreened: int = 0,
    ) -> tuple[Self, list[str]]:
        if goals := self._policy.goals:
            check_told(goals, rewards, outcomes)
        batch = self._policy._batch(contexts)[0]
        ran = check_choices(self._policy, check_params(params, len(batch), self._policy.n_params))
        draft, messages = super()._told(contexts, params, rewards, outcomes, unscreened)
        if len((pending := self._state.pending).numbers):
            pending = pending.told(batch, ran, self._state.first_sigma, self._asked)
        if self._frame and len(batch):
            pending = replace(pending, last=batch[-1].copy())
        draft._state = replace(draft._state, pending=pending)
        return draft, messages

    def _rewards(self, rewards: ArrayLike | None, n: int) -> Array:
        if rewards is None and self._policy.goals:
            return np.zeros(n)
        return super()._rewards(rewards, n)

    def _rows(self, batch: Array) -> Array:
        policy = self._policy
        if self._frame is None:
            return moderate("contexts", featurize(batch, policy.features, len(policy.layers[0])))
        readings = moderate("contexts", sensors(self._frame, batch))
        return frame_rows(working_pixels(self._frame, batch), readings)

    def _sensors(self, batch: Array) -> Array:
        if self._frame is not None:
            batch = flatten(batch)[:, frames.size(self._frame) :]
        readings = super()._sensors(batch)
        if readings.shape[1] and not self._policy.features:
            readings = readings.copy()  # a wide context's glitch is replaced, and its rollout kept
            readings[:, wide_columns(self._state, self._policy, readings)] = 0
        return readings

    @property
    def _previews(self) -> bool:
        """A batch of the user's size is learned as one, unless it may hold a broken limit."""
        policy, state = self._policy, self._state
        is_wanted = is_limited(policy) or not (state.fixed_batch or state.network_leads)
        return is_wanted and state.model is not None

    def _preview(self, waiting: Rollouts) -> NetworkPolicy:
        state = self._counted(self._state, len(waiting))
        return preview(state, self._policy, waiting, self._stream("preview", self._updates))

    def _restart(self) -> None:
        if self._state.model and not self._state.network_leads:  # all it has rests on that model
            learned: dict[str, Any] = dict.fromkeys(["model", "planner", "input_range"])
            self._policy = replace(self._policy, factor=np.diag(self._state.first_sigma), **learned)
        super()._restart()

    def _counted(self, state: SurrogateState, n: int) -> SurrogateState:
        """The state that counts the live ones among `n` more rollouts."""
        return replace(state, live=min(state.live + n, self._asked))

    def _update(
        self, policy: NetworkPolicy, state: SurrogateState, batch: Rollouts
    ) -> Step[SurrogateState]:
        # Freeing a large block makes glibc keep its heap, where it would hand each temporary array
        # back to the system and fault it in again. That halves an update's time.
        np.empty(_HEAP_BYTES, np.uint8)
        state = self._counted(state, len(batch))
        return update(state, policy, batch, self._stream("update", self._updates))


def _frame(start: LinearGaussianPolicy | NetworkPolicy, given: FrameShapes | None) -> Shapes | None:
    """The shapes of the frames that each context holds, if it needs an encoder."""
    if isinstance(start, NetworkPolicy) and start.encoder is not None:
        return start.encoder.shape
    if isinstance(start, LinearGaussianPolicy) and start._on_keypoints:
        return start._on_keypoints.encoder.shape
    size = start.gain.shape[1] if isinstance(start, LinearGaussianPolicy) else len(start.layers[0])
    if given is None and start.layout and start.features is None:
        given = start.layout.frame_shape
    frame = frames.declared(given, start.context_shape, bool(start.features))
    if (inputs := size - frames.size(frame)) > MAX_INPUTS:
        raise ValueError(
            f"context_shape: expected at most {MAX_INPUTS:,} values besides a picture, got "
            f"{inputs:,}. Give a picture's shape as (height, width, channels), or use CMORE"
        )
    return frame


def _as_network(start: LinearGaussianPolicy, frame: Shapes | None) -> NetworkPolicy:
    """The same policy. One that reads the pixels has no encoder until one has been learned."""
    if learned := start._on_keypoints:
        return replace(learned, bounds=start.bounds, layout=start.layout)
    gain, encoder = start.gain, None
    if frame is not None and not gain[:, : frames.size(frame)].any():
        gain, encoder = gain[:, frames.size(frame) :], blank(frame)
    layers = linear_layers(start.offset, gain.T)
    return NetworkPolicy(
        layers,
        start.factor,
        start.context_shape,
        start.bounds,
        start.features,
        encoder,
        layout=start.layout,
    )
