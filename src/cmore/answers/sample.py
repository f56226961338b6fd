"""The few hundred rollouts that stand for a study of any length, and the policy's view of them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np

from cmore._util.checks import Array
from cmore._util.contexts import flatten
from cmore.optimizers.screen import wild_readings
from cmore.policy.base import Policy
from cmore.problem import Problem
from cmore.problem.variables import Sensor

# Completed rollouts that are read: the first, some from all along, and the latest. A fit's time
# grows with the cube of their sum.
FIRST, BETWEEN, LATEST = 60, 80, 160
RECENT, USUAL = 100, 20  # the most rollouts that are called recent, and the fewest usual contexts
MOST_SENSORS = 200  # a longer context is treated as a whole, as a frame is
MOST_INPUTS = 30  # context columns that the model takes as they are
COMPONENTS = 6  # of the policy's answers, which describe a context that it cannot take
_LARGEST = 1e100  # of a reward, so that no square overflows
_VALUES = 2_000_000  # of contexts, held at a time


@dataclass(frozen=True)
class StudyView:
    """What the answers are made from: a policy, the one it started as, and the results in order.

    `rewards` are in the user's sign, with NaN for a failure. `read(i)` gives the context and the
    parameters of result i as `problem` stores them, and `numbers[i]` is its trial's number.
    `notes` are sentences on what was set aside or amended.
    """

    problem: Problem
    policy: Policy
    start: Policy
    numbers: Array
    rewards: Array
    read: Callable[[int], tuple[Array, Array]]
    notes: tuple[str, ...] = ()

    @cached_property
    def sensors(self) -> tuple[Sensor, ...]:
        """The context variables that are taken one by one."""
        return sensors_of(self.problem, self.policy)

    @property
    def bulk(self) -> int:
        """How many values come before the sensors' in a stored context: a frame's, as a rule."""
        return math.prod(self.problem.stored_shape) - len(self.sensors)

    def batches(self, contexts: Iterable[Array]) -> Iterator[Array]:
        """Stored contexts, a few at a time."""
        size, rest = 1 + _VALUES // (1 + math.prod(self.problem.stored_shape)), iter(contexts)
        while page := list(islice(rest, size)):
            yield np.reshape(page, (len(page), *self.problem.stored_shape))

    def settable(self, params: Array) -> Array:
        """Rows of the optimiser's parameters as they would be run: rounded, and within bounds."""
        bounds = self.policy.bounds
        params = params if bounds is None else np.clip(params, *bounds.T)
        return self.problem.encode_params(self.problem.decode_params(params))

    def act(self, batch: Array, policy: Policy | None = None) -> tuple[Array, Array]:
        """In each of these stored contexts: the settable mean of the policy, or of another, and
        its view, which is what any encoder makes of the frame, and then the encoded sensors."""
        policy, inputs = past_encoder(policy or self.policy, self.problem.encode_contexts(batch))
        unseen = 0 if encoder_of(self.policy) else self.bulk
        return self.settable(policy.predict(inputs)), flatten(inputs)[:, unseen:].astype(float)


@dataclass(frozen=True)
class Sample:
    """The completed results at `rows` of a ledger, in the optimiser's scale and sign.

    `tried` are the parameters that were run. `learned` and `start` are what the two policies would
    set in the same contexts, of which there are the stored `readings` and the policy's `views`.
    `lens` takes a view and the learned parameters to the model's inputs. `first` and `recent`
    are the places of the two groups of rollouts that are compared.
    """

    lens: Callable[[Array, Array], Array]
    first: Array
    recent: Array
    rows: Array
    rewards: Array
    tried: Array
    learned: Array
    start: Array
    readings: Array
    views: Array

    @property
    def inputs(self) -> Array:
        """The contexts as the model takes them."""
        return self.lens(self.views, self.learned)

    @property
    def usual(self) -> Array:
        """The places of the latest rollouts, whose contexts stand for those to come."""
        return np.arange(len(self.rows))[-max(USUAL, len(self.recent)) :]


def encoder_of(policy: Policy) -> Any:
    """The policy's encoder of frames, if it has one."""
    return getattr(policy, "encoder", None)


def past_encoder(policy: Any, contexts: Array) -> tuple[Policy, Array]:
    """The policy without its encoder, and its inputs, so that no frame is worked through twice."""
    if (encoder := encoder_of(policy)) is None:
        return policy, contexts
    sensors = flatten(contexts)[:, math.prod(encoder.shape) :]
    inputs = encoder(contexts) if len(encoder.columns) else sensors
    return replace(policy, encoder=None, context_shape=inputs.shape[1:]), inputs


def sensors_of(problem: Problem, policy: Policy) -> tuple[Sensor, ...]:
    """The variables that end a stored context, after any frame. Very many count as none."""
    if not problem.is_plain:
        return problem.sensors
    size, encoder = math.prod(problem.stored_shape), encoder_of(policy)
    frame = encoder.shape if encoder else problem.picture_shape or (0,)
    if size - (first := math.prod(frame)) > MOST_SENSORS:
        return ()
    return problem.sensors[first:] or tuple(Sensor(f"c{j}") for j in range(first, size))


def windows(n: int) -> tuple[int, int]:
    """How many of `n` rollouts count as the first ones, and as the recent ones."""
    return min(max(10, n // 10), FIRST), min(max(10, n // 4), RECENT)


def take(ledger: StudyView) -> Sample:
    """Read the sample of a ledger that has a completed result. Wild readings are left out."""
    rows = np.flatnonzero(np.isfinite(ledger.rewards))
    if (completed := len(rows)) > FIRST + BETWEEN + LATEST:
        between = np.linspace(FIRST, len(rows) - LATEST - 1, BETWEEN).astype(int)
        rows = np.concatenate([rows[:FIRST], rows[between], rows[-LATEST:]])
    tried, parts = [], []

    def contexts() -> Iterator[Array]:
        for row in rows:
            context, params = ledger.read(int(row))
            tried.append(params)
            yield context

    for batch in ledger.batches(contexts()):
        readings = flatten(batch)[:, ledger.bulk :].astype(float)
        parts.append((*ledger.act(batch), ledger.act(batch, ledger.start)[0], readings))
    learned, views, start, readings = map(np.concatenate, zip(*parts, strict=True))
    width = sum(len(sensor.choices) or 1 for sensor in ledger.sensors)
    sound = ~wild_readings(views[:, views.shape[1] - width :]).any(axis=1)
    rewards = ledger.problem.sign * ledger.rewards[rows].clip(-_LARGEST, _LARGEST)
    columns = rows, rewards, ledger.problem.encode_params(tried), learned, start, readings, views
    is_blind = bool(ledger.bulk) and not encoder_of(ledger.policy)
    lens = _lens(views[sound], learned[sound], is_blind)
    places = np.arange(sound.sum())
    first, recent = (min(n, len(places) // 2) for n in windows(completed))
    return Sample(lens, places[:first], places[-recent:], *(column[sound] for column in columns))


def standardiser(rows: Array) -> Callable[[Array], Array]:
    """The map that gives the columns of `rows` mean 0 and variance 1, and drops constant ones."""
    centre, spread = rows.mean(axis=0), rows.std(axis=0)
    varies = spread > 1e-12 * np.abs(centre)
    return lambda new: (new - centre)[:, varies] / spread[varies]


def _lens(views: Array, learned: Array, is_blind: bool) -> Callable[[Array, Array], Array]:
    """Where the views are too many, or miss a frame, the policy's answers show what matters."""
    own = standardiser(views)
    width = own(views).shape[1] if views.shape[1] <= MOST_INPUTS else 0
    if not is_blind and views.shape[1] <= MOST_INPUTS:
        return lambda views, learned: own(views)
    scaled = standardiser(learned)
    _, sizes, axes = np.linalg.svd(scaled(learned), full_matrices=False)
    axes = axes[:COMPONENTS].T * math.sqrt(len(learned)) / sizes.max(initial=1e-300)
    return lambda views, learned: np.hstack([own(views)[:, :width], scaled(learned) @ axes])
