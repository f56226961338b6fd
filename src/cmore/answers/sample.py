"""The few hundred rollouts that stand for a study of any length, as inputs for a model."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cmore._util.checks import Array
from cmore._util.contexts import flatten
from cmore.answers.study_view import StudyView, encoder_of
from cmore.optimizers.screen import wild_readings
from cmore.policy.base import spreads

# The completed rollouts that are read. A fit's time grows with the cube of their sum.
FIRST = 60  # which show the start
BETWEEN = 80  # from all along, which show drift
LATEST = 160  # which show the policy
MAX_RECENT = 100  # rollouts that are called recent; their mean is then known to a tenth of an s.d.
MIN_LATEST = 20  # contexts over which expected rewards are averaged
MAX_INPUTS = 30  # context features that a few hundred rollouts can fit one by one
COMPONENTS = 6  # of the policy's parameters, which stand in for a context with more features
LARGEST = 1e100  # of a value, so that no square overflows


@dataclass(frozen=True)
class Sample:
    """The completed results at `rows` of a view, in the optimiser's scale and sign.

    `tried` are the parameters that were run, and `scale` how widely each has been explored.
    `learned` and `start` are what the two policies would set in the same contexts, of which there
    are the stored `readings` and the policy's `features`. `to_inputs` takes features and learned
    parameters to the model's inputs. `first` and `recent` index the two groups that are compared.
    """

    rows: Array
    rewards: Array
    tried: Array
    learned: Array
    start: Array
    readings: Array
    features: Array
    scale: Array
    to_inputs: Callable[[Array, Array], Array]
    first: Array
    recent: Array

    @cached_property
    def inputs(self) -> Array:
        """The contexts as the model takes them."""
        return self.to_inputs(self.features, self.learned)

    @property
    def times(self) -> Array:
        """When each was told, from −1 at the study's start to about 0 at present."""
        return self.rows / (self.rows[-1] + 1) - 1

    @property
    def latest(self) -> Array:
        """The indices of the rollouts whose contexts stand for those to come."""
        return np.arange(len(self.rows))[-max(MIN_LATEST, len(self.recent)) :]


def window_sizes(n: int) -> tuple[int, int]:
    """How many of `n` rollouts count as the first ones, and as the recent ones."""
    return min(max(10, n // 10), FIRST), min(max(10, n // 4), MAX_RECENT)


def take_sample(view: StudyView) -> Sample:
    """Read the sample of a view that has a completed result. Wild readings are left out."""
    rows = np.flatnonzero(np.isfinite(view.rewards))
    if (completed := len(rows)) > FIRST + BETWEEN + LATEST:
        between = np.linspace(FIRST, len(rows) - LATEST - 1, BETWEEN).astype(int)
        rows = np.concatenate([rows[:FIRST], rows[between], rows[-LATEST:]])
    columns = rows, *_read(view, rows)
    features, width = columns[-1], sum(len(sensor.choices) or 1 for sensor in view.sensors)
    is_sound = ~wild_readings(features[:, features.shape[1] - width :]).any(axis=1)
    rows, tried, learned, start, readings, features = (column[is_sound] for column in columns)
    is_blind = bool(view.frame_size) and not encoder_of(view.policy)
    indices = np.arange(len(rows))
    n_first, n_recent = (min(n, len(rows) // 2) for n in window_sizes(completed))
    return Sample(
        rows,
        view.problem.sign * view.rewards[rows].clip(-LARGEST, LARGEST),
        tried,
        learned,
        start,
        readings,
        features,
        scale=np.maximum(tried.std(axis=0), spreads(view.policy)),
        to_inputs=_input_map(features, learned, is_blind),
        first=indices[:n_first],
        recent=indices[-n_recent:],
    )


def standardizer(rows: Array) -> Callable[[Array], Array]:
    """The map that gives the columns of `rows` mean 0 and variance 1, and drops constant ones."""
    centre, spread = rows.mean(axis=0), rows.std(axis=0)
    varies = spread > 1e-12 * np.abs(centre)
    return lambda new: (new - centre)[:, varies] / spread[varies]


def _read(view: StudyView, rows: Array) -> tuple[Array, ...]:
    """A sample's `tried`, `learned`, `start`, `readings` and `features`. No frame is kept."""
    tried, parts = [], []

    def contexts() -> Iterator[Array]:
        for row in rows:
            context, params = view.read(int(row))
            tried.append(params)
            yield context

    for batch in view.batches(contexts()):
        learned, features = view.predict(batch)
        readings = flatten(batch)[:, view.frame_size :].astype(float)
        parts.append((learned, view.predict(batch, view.start)[0], readings, features))
    return view.problem.encode_params(tried), *map(np.concatenate, zip(*parts, strict=True))


def _input_map(features: Array, learned: Array, is_blind: bool) -> Callable[[Array, Array], Array]:
    """Standardises the features. Where they are too many, or leave out a frame (`is_blind`), the
    principal components of the policy's parameters show what matters in the context."""
    standard = standardizer(features)
    width = standard(features).shape[1] if features.shape[1] <= MAX_INPUTS else 0
    if not is_blind and features.shape[1] <= MAX_INPUTS:
        return lambda features, learned: standard(features)
    scaled = standardizer(learned)
    _, sizes, axes = np.linalg.svd(scaled(learned), full_matrices=False)
    axes = axes[:COMPONENTS].T * math.sqrt(len(learned)) / sizes.max(initial=1e-300)
    return lambda features, learned: np.hstack(
        [standard(features)[:, :width], scaled(learned) @ axes]
    )
