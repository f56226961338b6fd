"""What a setting would score, and whether it would keep the limits."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import special

from cmore._util.checks import Array
from cmore.answers.regression import Regression
from cmore.answers.sample import MIN_COMPLETED, Sample
from cmore.answers.study_view import StudyView

MIN_LOG_BAYES_FACTOR = 4.0  # that the parameters matter at all: odds of 55 to 1
NOISE_POINTS = 8  # over which a cost is averaged, which is then right to a few percent
ROLLOUTS_PER_SLIP = 200  # more extreme values than one in so many are taken to be real
SLIP_MARGIN = 0.5  # of the other values' range, by which an extreme one may exceed it


class ScoreModel:
    """A regression of the reward, of the miss of each target, and of the margin to each limit.

    Scores are in the optimiser's sign. A cost is composed from the misses, which are smooth where
    the cost has a kink (Astudillo and Frazier, Bayesian Optimization of Composite Functions, 2019).
    `ceiling` is the highest score that is possible.
    """

    def __init__(self, view: StudyView, sample: Sample, rng: np.random.Generator) -> None:
        problem, measured = view.problem, view.measured
        self.ceiling = np.inf if problem.has_reward else 0.0
        rewards = [problem.sign * view.rewards] if problem.has_reward else []
        misses = measured.misses.T[measured.goals.targeted] if measured else ()
        self._rewards = [Regression(sample, _without_slips(each, sample)) for each in rewards]
        self._misses = [
            Regression(sample, _without_slips(each, sample), is_nearly_linear=True)
            for each in misses
        ]
        margins = list(_margins(view))
        known = [m for m in margins if np.isfinite(m[sample.rows]).sum() >= MIN_COMPLETED]
        self._margins = [Regression(sample, values) for values in known]
        self.knows_limits = len(known) == len(margins)
        # A Latin hypercube of standard normal noise, with a column for each miss.
        quantiles = special.ndtri((np.arange(NOISE_POINTS) + 0.5) / NOISE_POINTS)
        points = np.tile(quantiles[:, None] / quantiles.std(), len(self._misses))
        self._noise_points = rng.permuted(points, axis=0)

    def finds_effect(self) -> bool:
        """Whether the parameters clearly affect some part of the score."""
        parts = self._rewards + self._misses
        return any(part.log_bayes_factor() > MIN_LOG_BAYES_FACTOR for part in parts)

    def scores(self, x: Array, u: Array, rng: np.random.Generator | None = None) -> Array:
        """Each row's expected score at the posterior's mean, or with `rng` in each of its draws."""
        terms = [reward.predict(x, u, rng).mean for reward in self._rewards]
        if self._misses:
            squares = np.zeros(NOISE_POINTS)
            for miss, noise_points in zip(self._misses, self._noise_points.T, strict=True):
                mean, noise = miss.predict(x, u, rng)
                squares = squares + (mean[..., None] + noise[..., None] * noise_points) ** 2
            terms.append(-np.sqrt(squares / len(self._misses)).mean(axis=-1))
        return np.sum(terms, axis=0)

    def clearance(self, x: Array, u: Array, rng: np.random.Generator | None = None) -> Array:
        """As `scores`: how far inside the nearest limit, in standard deviations of its noise."""
        nearest = np.full(len(x), np.inf)
        for margin in self._margins:
            mean, noise = margin.predict(x, u, rng)
            nearest = np.minimum(nearest, mean / np.maximum(noise, 1e-9 * np.abs(mean) + 1e-300))
        return nearest

    def violation_chance(self, x: Array, u: Array, rng: np.random.Generator) -> Array:
        """The chance that a rollout of each row breaks its nearest limit."""
        return np.atleast_2d(special.ndtr(-self.clearance(x, u, rng))).mean(axis=0)


def _without_slips(values: Array, sample: Sample) -> Array:
    """Brings in a value or two that lie far beyond all others, as mistyped ones do."""
    ordered = np.sort(values[sample.rows])
    slips = 1 + len(ordered) // ROLLOUTS_PER_SLIP
    low, high = ordered[slips], ordered[-1 - slips]
    margin = SLIP_MARGIN * (high - low) or np.inf
    return values.clip(low - margin, high + margin)


def _margins(view: StudyView) -> Iterator[Array]:
    """For each `min` and each `max`, how far inside it every result lies."""
    if view.measured is None:
        return
    values, goals = view.measured.finite_values, view.measured.goals
    is_set = np.isfinite(np.concatenate([goals.low, goals.high]))
    for margins in np.hstack([values - goals.low, goals.high - values]).T[is_set]:
        # A value on its limit keeps it, as no defects keep a maximum of 0. A continuity correction
        # of half the smallest step between values puts it inside.
        steps = np.diff(np.unique(margins[~np.isnan(margins)]))
        yield margins + np.any(margins == 0) * (steps.min() / 2 if len(steps) else 1.0)
