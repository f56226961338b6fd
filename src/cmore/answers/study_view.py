"""What the answers read of a study, and how they ask its policy for parameters."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice

import numpy as np

from cmore._util.checks import Array
from cmore._util.contexts import flatten
from cmore.answers.outcomes import Measurements
from cmore.models.outcomes.model import OutcomeModel
from cmore.policy.base import Policy
from cmore.policy.network import NetworkPolicy
from cmore.problem import Problem
from cmore.problem.variables import Sensor
from cmore.vision.encoder import FrameEncoder

MAX_SENSORS = 200  # a longer context is treated as a whole, as a frame is
BATCH_VALUES = 2_000_000  # of contexts that are held at a time, which bounds the memory for frames


@dataclass(frozen=True)
class StudyView:
    """A study's policy, the one that it started as, and a row for each result in the order told.

    `numbers` are the rows' trial numbers. `rewards` are in the user's sign, with NaN for a failure
    and 0 where the problem takes none. `read(rows)` gives each one's context and parameters as
    `problem` stores them. Only a problem with targets or limits has `measured`. `untried` has, by
    sensor, the choices with no completed rollout, and `notes` say what was set aside or amended.
    """

    problem: Problem
    policy: Policy
    start: Policy
    numbers: Array
    rewards: Array
    read: Callable[[Array], Iterable[tuple[Array, Array]]]
    measured: Measurements | None = None
    untried: Mapping[str, Sequence[object]] = field(default_factory=dict)
    notes: tuple[str, ...] = ()

    @cached_property
    def scores(self) -> Array:
        """The rewards with the cost of missed targets counted in; NaN if either is not known."""
        if self.measured is None:
            return self.rewards
        return self.rewards - self.problem.sign * self.measured.costs

    @cached_property
    def sensors(self) -> tuple[Sensor, ...]:
        """The context variables that are taken one by one."""
        return sensors_of(self.problem, self.policy)

    @property
    def frame_size(self) -> int:
        """How many values come before the sensors' in a stored context: a frame's, as a rule."""
        return math.prod(self.problem.stored_shape) - len(self.sensors)

    def batches(self, contexts: Iterable[Array]) -> Iterator[Array]:
        """Stored contexts, a few at a time."""
        shape, rest = self.problem.stored_shape, iter(contexts)
        while batch := list(islice(rest, 1 + BATCH_VALUES // (1 + math.prod(shape)))):
            yield np.reshape(batch, (len(batch), *shape))

    def settable(self, params: Array) -> Array:
        """Rows of the optimiser's parameters as they would be run: rounded, and within bounds."""
        bounds = self.policy.bounds
        params = params if bounds is None else np.clip(params, *bounds.T)
        return self.problem.encode_params(self.problem.decode_params(params))

    def predict(self, batch: Array, policy: Policy | None = None) -> tuple[Array, Array]:
        """The settable mean of the policy, or of another, and the features of stored contexts.

        The features are what an encoder, if any, makes of the frame, and then the encoded sensors.
        """
        policy, inputs = without_encoder(policy or self.policy, self.problem.encode_contexts(batch))
        pixels = 0 if encoder_of(self.policy) else self.frame_size
        decisions = policy._decisions(policy._batch(inputs)[0], None)  # which warns of nothing
        params = np.array([each.params for each in decisions])
        return self.settable(params), flatten(inputs)[:, pixels:].astype(float)


def encoder_of(policy: Policy) -> FrameEncoder | None:
    """The policy's encoder of frames, if it has one."""
    return policy.encoder if isinstance(policy, NetworkPolicy) else None


def model_of(policy: Policy) -> OutcomeModel | None:
    """The policy's outcome model, if it gives forecasts from the features that the answers see."""
    if not isinstance(policy, NetworkPolicy) or policy.features is not None:
        return None
    return policy.model if policy.model and policy.model.trials else None


def without_encoder(policy: Policy, contexts: Array) -> tuple[Policy, Array]:
    """The policy without its encoder, and its inputs, so that no frame is encoded twice."""
    if not isinstance(policy, NetworkPolicy) or (encoder := policy.encoder) is None:
        return policy, contexts
    sensors = flatten(contexts)[:, math.prod(encoder.shape) :]
    inputs = encoder(contexts) if len(encoder.columns) else sensors
    return replace(policy, encoder=None, context_shape=inputs.shape[1:]), inputs


def sensors_of(problem: Problem, policy: Policy) -> tuple[Sensor, ...]:
    """The variables that end a stored context, after any frame. Very many count as none."""
    if not problem.has_bare_context:
        return problem.sensors
    size, encoder = problem.array_size, encoder_of(policy)
    frame = encoder.shape if encoder else problem.picture_shape or (0,)
    if size - (first := math.prod(frame)) > MAX_SENSORS:
        return ()
    return problem.sensors[first:] or tuple(Sensor(f"c{j}") for j in range(first, size))
