"""The trials that stand for a study of any length, as inputs for a model."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cmore._util.checks import Array
from cmore._util.contexts import flatten
from cmore.answers.choices import coordinates
from cmore.answers.own_model import OwnModel
from cmore.answers.study_view import StudyView, encoder_of, model_of
from cmore.optimizers.screen import wild_readings
from cmore.policy.base import spreads
from cmore.problem import Problem

MIN_COMPLETED = 8  # trials; fewer cannot be split into first and recent ones with intervals
MAX_FITTED = 300  # trials to which a model is fitted, in a time that grows with their cube
MAX_READ = 5_000  # on which it is then conditioned, in about as long again
MAX_FIRST = 60  # trials that are called the first, and are always fitted
MAX_RECENT = 100  # likewise the recent ones, whose mean is then known to a tenth of an s.d.
MIN_LATEST = 20  # contexts over which expected scores are averaged
MAX_VARIABLES = 30  # of a context, that a few hundred trials can fit one by one
COMPONENTS = 6  # of the policy's parameters, which stand in for a context with more variables
LARGEST = 1e100  # of a value, so that no square overflows

InputMap = Callable[[Array, Array], Array]


class Trials(NamedTuple):
    """Completed `rows` of a study, with the encoded `params` that were run and stored `readings`.

    `inputs` are the contexts as a model takes them. `times` run from −1 to about 0 at present.
    """

    rows: Array
    params: Array
    readings: Array
    inputs: Array
    times: Array

    def where(self, is_wanted: Array) -> Trials:
        """Those that a mask over all of the study's rows picks."""
        return Trials(*(column[is_wanted[self.rows]] for column in self))


@dataclass(frozen=True)
class Sample:
    """The trials that are `read`, and the few hundred among them that are `fitted`.

    For the fitted ones: their `scores` with higher as better, their contexts' `features`, and what
    the `learned` and the `start` policy would set there. `first` and `recent` index the two groups
    that are compared. `scale` is how widely each parameter has been explored. `to_inputs` takes the
    result of `StudyView.predict` to a model's inputs: those of the policy's own `model`, if set.
    The sample `is_indirect` if the policy's parameters stand in for the context there.
    """

    problem: Problem
    read: Trials
    fitted: Trials
    scores: Array
    features: Array
    learned: Array
    start: Array
    first: Array
    recent: Array
    scale: Array
    to_inputs: InputMap
    model: OwnModel | None
    is_indirect: bool

    @property
    def rows(self) -> Array:
        """The study's rows that are fitted."""
        return self.fitted.rows

    @property
    def latest(self) -> Array:
        """The indices of the fitted trials whose contexts stand for those to come."""
        return np.arange(len(self.rows))[-max(MIN_LATEST, len(self.recent)) :]

    def coordinates(self, params: Array) -> Array:
        """Encoded parameters as rows between which distances have a meaning."""
        return coordinates(self.problem, params, self.scale)


def window_sizes(n: int) -> tuple[int, int]:
    """How many of `n` trials count as the first ones, and as the recent ones."""
    return min(max(10, n // 10), MAX_FIRST), min(max(10, n // 4), MAX_RECENT)


def take_sample(view: StudyView, rng: np.random.Generator) -> Sample:
    """Read the sample of a view that has some scores. Wild readings are left out."""
    scored = np.flatnonzero(np.isfinite(view.scores))
    # Frames and long contexts are seen through the policy, which is too slow to ask for thousands.
    is_short = not view.wholes and len(view.sensors) <= MAX_VARIABLES
    rows = _subsample(scored, MAX_READ if is_short else MAX_FITTED, rng)
    params, readings, features, *predictions = _read(view, rows, with_policies=not is_short)
    is_single = np.isin(view.feature_names(features.shape[1]), [s.name for s in view.sensors])
    sound = np.flatnonzero(~wild_readings(features[:, is_single]).any(axis=1))
    fitted = _subsample(sound, MAX_FITTED, rng)

    if is_short:
        contexts = readings[fitted].reshape(len(fitted), *view.problem.stored_shape)
        learned, start = (view.predict(contexts, policy)[0] for policy in (view.policy, view.start))
    else:
        learned, start = (each[fitted] for each in predictions)
    is_blind = bool(view.frame_size) and not encoder_of(view.policy)
    is_long = int(np.sum(~is_single)) + len(view.sensors) > MAX_VARIABLES
    is_long &= is_blind or not (view.wide and model_of(view.policy))  # whose model narrows it
    own = None if is_blind or is_long else model_of(view.policy)
    model = OwnModel.of(own, view.problem.goals, features[sound]) if own else None
    to_inputs = _input_map(view.problem, features[sound], learned, is_blind, is_long, model)

    def trials(at: Array) -> Trials:
        times = rows[at] / (rows[-1] + 1) - 1
        return Trials(rows[at], params[at], readings[at], to_inputs(learned, features[at]), times)

    indices = np.arange(len(fitted))
    n_first, n_recent = (min(n, len(fitted) // 2) for n in window_sizes(len(scored)))
    return Sample(
        problem=view.problem,
        read=trials(sound),
        fitted=trials(fitted),
        scores=view.score.sign * view.scores[rows[fitted]].clip(-LARGEST, LARGEST),
        features=features[fitted],
        learned=learned,
        start=start,
        first=indices[:n_first],
        recent=indices[-n_recent:],
        scale=np.maximum(params[fitted].std(axis=0), spreads(view.policy)),
        to_inputs=to_inputs,
        model=model,
        is_indirect=model is None and (is_blind or is_long),
    )


def standardizer(rows: Array) -> Callable[[Array], Array]:
    """The map that gives the columns of `rows` mean 0 and variance 1, and drops constant ones."""
    centre, spread = rows.mean(axis=0), rows.std(axis=0)
    varies = spread > 1e-12 * np.abs(centre)
    return lambda new: (new - centre)[:, varies] / spread[varies]


def _subsample(rows: Array, most: int, rng: np.random.Generator) -> Array:
    """The first, the recent, and others at random, as even steps can match a log's own pattern."""
    if len(rows) <= most:
        return rows
    between = rng.choice(rows[MAX_FIRST:-MAX_RECENT], most - MAX_FIRST - MAX_RECENT, replace=False)
    return np.concatenate([rows[:MAX_FIRST], np.sort(between), rows[-MAX_RECENT:]])


def _read(view: StudyView, rows: Array, with_policies: bool) -> tuple[Array, ...]:
    """The rows' parameters, readings and features, and if wanted what the two policies would set.

    Each frame is read once, and none is kept.
    """
    params: list[Array] = []
    parts = []

    def contexts() -> Iterator[Array]:
        for context, run in view.read(rows):
            params.append(run)
            yield context

    for batch in view.batches(contexts()):
        part = [flatten(batch)[:, view.columns].astype(float)]
        encoded = flatten(view.problem.encode_contexts(batch, params[-len(batch) :]))
        if with_policies:
            learned, features = view.predict(batch)
            if view.problem.once_varied:  # which `predict` takes at today's values
                features[:, -len(view.problem.input_names) :] = encoded[:, view.frame_size :]
            parts.append([*part, features, learned, view.predict(batch, view.start)[0]])
        else:
            parts.append([*part, encoded.astype(float)])
    return view.problem.encode_params(params), *map(np.concatenate, zip(*parts, strict=True))


def _input_map(
    problem: Problem,
    features: Array,
    learned: Array,
    is_blind: bool,
    is_long: bool,
    model: OwnModel | None,
) -> InputMap:
    """Standardises the features. Where they are too many, or leave out a frame (`is_blind`), the
    principal components of the policy's parameters show what matters in the context."""
    standard = model.inputs if model else standardizer(features)
    if not (is_blind or is_long):
        return lambda learned, features: standard(features)
    width, spread = 0 if is_long else None, standardizer(coordinates(problem, learned))

    def scaled(params: Array) -> Array:
        return spread(coordinates(problem, params))

    _, sizes, axes = np.linalg.svd(scaled(learned), full_matrices=False)
    axes = axes[:COMPONENTS].T * math.sqrt(len(learned)) / sizes.max(initial=1e-300)
    return lambda learned, features: np.hstack(
        [standard(features)[:, :width], scaled(learned) @ axes]
    )
