"""What a table of means would show: the score at each level of a parameter, in like contexts.

These tests see every trial that is read, so in a long log they find effects that are too faint
for the few hundred to which a model is fitted. Each is a partially linear regression (Robinson
1988): the context's effect is taken out of both the score and the parameter's levels.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, special

from cmore._util.checks import Array
from cmore.answers.choices import coordinates
from cmore.answers.estimate import Estimate
from cmore.answers.sample import LARGEST, Trials
from cmore.answers.study_view import StudyView
from cmore.problem.variables import Parameter

MIN_TRIALS = 100  # under which the model, fitted to them all, finds more than these tests
FALSE_ALARM = 0.001  # the chance of finding any effect in noise, shared among the tests
MAX_LEVELS = 5  # a parameter with more values is cut into thirds
MAX_CHOICES = 24  # the commonest of a parameter's; the test needs fewer levels than `BATCHES`
MIN_PER_LEVEL = 10  # trials, for a mean to be about Gaussian
TRIALS_PER_CONTROL = 4  # at least, or the controls would explain the noise too
MAX_BUMPS = 60  # radial basis functions of the context, for its effect where it is not additive
BATCHES = 40  # of consecutive trials, whose errors may go together, as those of one day do
OUTLIER_WIDTHS = 3.0  # of the middle 90% of values, past which one counts as if it were there


@dataclass(frozen=True)
class Level:
    """The mean `reward` of the trials whose parameter lay from `low` to `high`.

    For a choice, both are that choice.
    """

    low: Any
    high: Any
    reward: Estimate


@dataclass(frozen=True)
class Effect:
    """The `levels` of a parameter, whose means clearly differ.

    It `may_be_drift` if the parameter changed so much with time that the two cannot be told apart.
    """

    parameter: str
    levels: tuple[Level, ...]
    may_be_drift: bool


def clip_outliers(values: Array) -> Array:
    """`values`, with those that lie very far from the rest brought in to that distance."""
    values = values.clip(-LARGEST, LARGEST)
    low, high = np.quantile(values, [0.05, 0.95])
    margin = OUTLIER_WIDTHS * (high - low) or np.inf
    return values.clip(low - margin, high + margin)


def find_effects(view: StudyView, read: Trials) -> tuple[tuple[Effect, ...], bool]:
    """The parameters' effects, the largest first, and whether any effect is beyond doubt.

    That may also be one that differs between choices, and so cancels out in the means.
    """
    n, scores = len(read.rows), clip_outliers(view.scores[read.rows])
    if n < MIN_TRIALS or not np.ptp(scores):
        return (), False
    controls = _context_controls(read.inputs)
    if controls.shape[1] * TRIALS_PER_CONTROL > n:
        return (), False
    with_time = _Adjusted(scores, np.column_stack([controls, read.times, read.times**2]))
    without_time = _Adjusted(scores, controls)

    effects, free = [], view.problem.free
    threshold = FALSE_ALARM / len(free)
    for parameter, values in zip(free, read.params.T, strict=True):
        is_at = _choice_levels(values) if parameter.choices else _levels(values)
        if is_at.shape[1] > 1 and without_time.p_value(is_at) < threshold:
            levels = _described(parameter, values, is_at, without_time.means(is_at))
            if parameter.choices:
                levels = tuple(sorted(levels, key=lambda at: -view.score.sign * at.reward.value))
            effects.append(Effect(parameter.name, levels, with_time.p_value(is_at) >= threshold))
    effects = [effect for effect in effects if len(effect.levels) > 1]
    effects.sort(key=lambda e: (e.may_be_drift, -np.ptp([at.reward.value for at in e.levels])))
    n_choices = sum(bool(sensor.choices) for sensor in view.sensors)
    n_slopes = n_choices * sum(len(parameter.choices) or 1 for parameter in free)
    is_certain = any(not effect.may_be_drift for effect in effects) or any(
        with_time.p_value(slopes) < FALSE_ALARM / n_slopes
        for slopes in _slopes_by_choice(view, read)
    )
    return tuple(effects), is_certain


class _Adjusted:
    """Least squares of scores on some columns, with the `controls` projected out of both."""

    def __init__(self, scores: Array, controls: Array) -> None:
        self._basis = linalg.orth(controls, 1e-6)
        self._mean, self._unit = scores.mean(), scores.std()
        self._scores = self._residuals((scores - self._mean) / self._unit)
        self._freedom = len(scores) - self._basis.shape[1]

    def p_value(self, columns: Array) -> float:
        """The chance of so large an effect of the `columns` if they had none.

        It is the larger of two: a score test on the trials one by one, and Hotelling's test with
        the errors of batches, which holds when the noise wanders slowly.
        """
        axes = self._axes(columns)[0]
        rank, effect = axes.shape[1], axes.T @ self._scores
        if not 0 < rank < BATCHES:
            return 1.0
        by_trial = axes * self._scores[:, None]
        by_batch = _batch_sums(axes * (self._scores - axes @ effect)[:, None])
        chi2, t2 = (
            effect @ np.linalg.solve(terms.T @ terms + 1e-12 * np.eye(rank), effect)
            for terms in (by_trial, by_batch)
        )
        shrinkage = self._freedom / len(axes)  # residuals are smaller than the noise by this much
        f = t2 * shrinkage * (BATCHES - rank) / (BATCHES * rank)
        p_values = special.chdtrc(rank, chi2 * shrinkage), special.fdtrc(rank, BATCHES - rank, f)
        return float(max(p_values))

    def means(self, is_at: Array) -> list[Estimate]:
        """The mean score at each level, had all levels been run in the same contexts."""
        axes, to_coefficients = self._axes(is_at)
        contrasts = np.eye(is_at.shape[1]) - is_at.mean(axis=0)
        weights = axes @ (contrasts @ to_coefficients).T + 1 / len(axes)
        errors = weights * (self._scores - axes @ (axes.T @ self._scores))[:, None]
        standard_errors = np.maximum(
            *(np.linalg.norm(e, axis=0) for e in (errors, _batch_sums(errors)))
        )
        values = self._mean + self._unit * self._scores @ weights
        pairs = zip(values, self._unit * standard_errors, strict=True)
        return [Estimate.around(value, error, BATCHES - 1) for value, error in pairs]

    def _residuals(self, columns: Array) -> Array:
        return columns - self._basis @ (self._basis.T @ columns)

    def _axes(self, columns: Array) -> tuple[Array, Array]:
        """An orthonormal basis of what the controls leave of `columns`, and the map to them."""
        left, sizes, right = np.linalg.svd(self._residuals(columns), full_matrices=False)
        is_left = sizes > 1.0  # less is what a single trial would add
        return left[:, is_left], right[is_left].T / sizes[is_left]


def _context_controls(inputs: Array) -> Array:
    """Columns for the context's effect: a cubic in each number, and bumps over all of them."""
    numbers = inputs[:, [len(np.unique(column)) > 2 for column in inputs.T]]
    centres = numbers[:: max(len(inputs) // MAX_BUMPS, 10)][: MAX_BUMPS * bool(numbers.size)]
    distances = np.sum((numbers[:, None] - centres) ** 2, axis=2) / max(numbers.shape[1], 1)
    return np.column_stack(
        [np.ones(len(inputs)), inputs, numbers**2, numbers**3, np.exp(-distances)]
    )


def _levels(values: Array) -> Array:
    """A mask for each of a parameter's few values, or for each third of its many."""
    distinct, counts = np.unique(values, return_counts=True)
    common = distinct[counts >= MIN_PER_LEVEL]
    is_few = len(distinct) <= MAX_LEVELS
    edges = common[1:] if is_few else np.quantile(values, [1 / 3, 2 / 3])
    level = np.searchsorted(edges, values, "right" if is_few or edges[0] > distinct[0] else "left")
    return level[:, None] == np.unique(level)


def _choice_levels(positions: Array) -> Array:
    """A mask for each common choice, and one for all of the rare ones."""
    distinct, counts = np.unique(positions, return_counts=True)
    commonest = np.argsort(-counts, kind="stable")[:MAX_CHOICES]
    common = distinct[commonest[counts[commonest] >= MIN_PER_LEVEL]]
    level = np.where(np.isin(positions, common), positions, -1)
    return level[:, None] == np.unique(level)


def _described(
    parameter: Parameter, values: Array, is_at: Array, means: list[Estimate]
) -> tuple[Level, ...]:
    """The levels in the user's terms. Rare choices are left out, as they share one mean."""
    decoded, levels = np.exp(values) if parameter.log else values, []
    for at, mean in zip(is_at.T, means, strict=True):
        low, high = decoded[at].min().item(), decoded[at].max().item()
        if not parameter.choices:
            levels.append(Level(low, high, mean))
        elif low == high:
            levels.append(Level(parameter.choices[int(low)], parameter.choices[int(low)], mean))
    return tuple(levels)


def _slopes_by_choice(view: StudyView, read: Trials) -> Iterator[Array]:
    """For each parameter and each sensor with choices: the parameter, in a column per choice."""
    columns = coordinates(view.problem, read.params)
    for sensor, readings in zip(view.sensors, read.readings.T, strict=True):
        if sensor.choices:
            is_chosen = sensor.encode(readings)
            is_chosen = is_chosen[:, is_chosen.sum(axis=0) >= MIN_PER_LEVEL]
            for values in columns.T:
                yield is_chosen * ((values - values.mean()) / (values.std() or 1))[:, None]


def _batch_sums(terms: Array) -> Array:
    return np.array([batch.sum(axis=0) for batch in np.array_split(terms, BATCHES)])
