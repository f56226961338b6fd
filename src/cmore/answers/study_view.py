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
from cmore.answers.scores import Score
from cmore.answers.wide import WideContext
from cmore.models.outcomes.model import OutcomeModel
from cmore.policy.base import Policy
from cmore.policy.network import NetworkPolicy
from cmore.problem import Problem
from cmore.problem.variables import Sensor
from cmore.vision.encoder import FrameEncoder
from cmore.vision.frames import size as size_of_frames

MAX_SENSORS = 200  # a longer context is treated as a whole, as a frame is
BATCH_VALUES = 2_000_000  # of contexts that are held at a time, which bounds the memory for frames


@dataclass(frozen=True)
class StudyView:
    """A study's policy, the one that it started as, and a row for each result in the order told.

    `numbers` are the rows' trial numbers. `rewards` are in the user's sign, with NaN for a failure
    and 0 where the problem takes none. `read(rows)` gives each one's context and parameters as
    `problem` stores them. Only a problem with targets or limits has `measured`. `untried` has, by
    sensor, the choices with no completed trial, and `notes` say what was set aside or amended.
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
    def score(self) -> Score:
        """What the trials are judged by."""
        return Score.of(self.problem)

    @property
    def seeks_front(self) -> bool:
        """Whether the whole Pareto front is wanted, as the goals have no fixed weights."""
        return bool(self.problem.goals and self.problem.goals.seeks_front)

    @cached_property
    def scores(self) -> Array:
        """Each trial's `score` as people see it, or NaN if a part of it is not known."""
        if (measured := self.measured) is None:
            return self.rewards
        if self.score.outcome is not None:
            return np.where(
                measured.failed, math.nan, measured.finite_values[:, self.score.outcome]
            )
        return self.rewards - self.score.sign * measured.costs

    @cached_property
    def wide(self) -> WideContext | None:
        """What the policy takes from a wide context, if it has one."""
        return WideContext.of(self.problem, self.policy)

    @cached_property
    def sensors(self) -> tuple[Sensor, ...]:
        """The context variables that are taken one by one, which no frame or vector is."""
        return tuple(single_sensors(self.problem, self.policy).values())

    @cached_property
    def columns(self) -> list[int]:
        """Where each of the `sensors` is in a flat stored context."""
        return list(single_sensors(self.problem, self.policy))

    @cached_property
    def frame_size(self) -> int:
        """How many values come before the sensors' in a stored context: a frame's, as a rule."""
        if not self.problem.has_bare_context:
            return self.problem.frame_size
        return self.problem.array_size - len(sensors_of(self.problem, self.policy))

    @cached_property
    def wholes(self) -> tuple[str, ...]:
        """The names of the parts of a context that are taken as a whole, as a frame is."""
        problem = self.problem
        unnamed = "the frame" if problem.picture_shape or self.sensors else "the context"
        frames = [" and ".join(problem.frames) or unnamed] * bool(self.frame_size)
        vectors = (sensor.name for sensor in problem.sensors if sensor.size)
        return (*frames, *vectors, *set(self._pooled.values()))

    @cached_property
    def _pooled(self) -> dict[str, str]:
        """The sensors that are not among the `sensors`, each with the name of all together."""
        names = {sensor.name for sensor in sensors_of(self.problem, self.policy).values()}
        whole = "the other sensors" if self.sensors else "the sensors"
        return dict.fromkeys(names - {sensor.name for sensor in self.sensors}, whole)

    def feature_names(self, width: int) -> Array:
        """For each of the features that `predict` gives, the variable that it is of."""
        names = list(self.problem.input_names)
        if self.problem.has_bare_context:
            names = [sensor.name for sensor in sensors_of(self.problem, self.policy).values()]
        names = [self._pooled.get(name, name) for name in names]
        return np.array([*self.wholes[:1] * (width - len(names)), *names], dtype=object)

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
    sensors = flatten(contexts)[:, size_of_frames(encoder.shape) :]
    inputs = encoder(contexts) if len(encoder.columns) else sensors
    return replace(policy, encoder=None, context_shape=inputs.shape[1:]), inputs


def single_sensors(problem: Problem, policy: Policy) -> dict[int, Sensor]:
    """`sensors_of`, without those that the policy takes only together with many others."""
    pooled = wide.pooled if (wide := WideContext.of(problem, policy)) else ()
    return {j: s for j, s in sensors_of(problem, policy).items() if s.name not in pooled}


def sensors_of(problem: Problem, policy: Policy) -> dict[int, Sensor]:
    """A context's single numbers and choices, by their place in it as it is stored.

    Very many that have no names count as none.
    """
    if not problem.has_bare_context:
        pairs = zip(problem.sensors, problem.sensor_spans, strict=True)
        return {problem.frame_size + at.start: sensor for sensor, at in pairs if not sensor.size}
    size, encoder = problem.array_size, encoder_of(policy)
    frame = encoder.shape if encoder else problem.picture_shape
    if size - (first := size_of_frames(frame)) > MAX_SENSORS:
        return {}
    sensors = problem.sensors[first:] or [Sensor(f"c{j}") for j in range(first, size)]
    return dict(enumerate(sensors, first))
