"""What a setting would score, and whether it would keep the limits."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import special

from cmore._util.checks import Array
from cmore.answers.regression import Modelled, Predictor, Regression
from cmore.answers.sample import MIN_COMPLETED, Sample
from cmore.answers.study_view import StudyView
from cmore.models.outcomes.model import OUTCOME, REWARD, OutcomeModel
from cmore.problem.goals import Goals

MIN_LOG_BAYES_FACTOR = 4.0  # that the parameters matter at all: odds of 55 to 1
NOISE_POINTS = 8  # over which a cost is averaged, which is then right to a few percent
ROLLOUTS_PER_TYPO = 200  # more extreme values than one in so many are taken to be real
TYPO_MARGIN = 0.5  # of the other values' range, by which an extreme one may exceed it


class ScoreModel:
    """A predictor of the reward, of the miss of each target, and of the margin to each limit.

    Scores are in the optimiser's sign. A cost is composed from the misses, which are smooth where
    the cost has a kink (Astudillo and Frazier, Bayesian Optimization of Composite Functions, 2019).
    `ceiling` is the highest score that is possible.
    """

    def __init__(self, view: StudyView, sample: Sample, rng: np.random.Generator) -> None:
        problem, measured = view.problem, view.measured
        self.ceiling = np.inf if problem.has_reward else 0.0
        model, goals = sample.model, measured.goals if measured else None
        self._sample, self._rewards, self._misses = sample, list[Predictor](), list[Predictor]()
        self._scored: list[tuple[Array, bool]] = []
        if problem.has_reward:
            own = model.find(REWARD) if model else None
            found = Modelled(model, own, lambda rewards, _: rewards) if model and own else None
            self._rewards.append(self._part(found, problem.sign * view.rewards, False))
        for j in np.flatnonzero(goals.targeted).tolist() if goals else ():
            assert measured and goals
            own, found = model.find(OUTCOME, j) if model else None, None
            if model and own:
                found = Modelled(model, own, partial(_miss, model, goals, j), True)
            self._misses.append(self._part(found, measured.misses[:, j], True))
        margins = list(_margins(view, sample))
        self._margins = [margin for margin in margins if margin]
        self.knows_limits = len(self._margins) == len(margins)
        # A Latin hypercube of standard normal noise, with a column for each miss.
        quantiles = special.ndtri((np.arange(NOISE_POINTS) + 0.5) / NOISE_POINTS)
        points = np.tile(quantiles[:, None] / quantiles.std(), len(self._misses))
        self._noise_points = rng.permuted(points, axis=0)

    def finds_effect(self) -> bool:
        """Whether the parameters clearly affect some part of the score."""
        pairs = zip(self._rewards + self._misses, self._scored, strict=True)
        fresh = (
            part if isinstance(part, Regression) else Regression(self._sample, *scored)
            for part, scored in pairs
        )
        return any(part.log_bayes_factor() > MIN_LOG_BAYES_FACTOR for part in fresh)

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

    def _part(self, modelled: Predictor | None, values: Array, is_miss: bool) -> Predictor:
        self._scored.append((_without_typos(values, self._sample), is_miss))
        return modelled or Regression(self._sample, *self._scored[-1])


def _miss(model: OutcomeModel, goals: Goals, j: int, readings: Array, u: Array) -> Array:
    return (readings - goals.targets(model.contexts.undo(u))[:, j]) / goals.tolerance[j]


def _without_typos(values: Array, sample: Sample) -> Array:
    """Brings in a value or two that lie far beyond all others, as mistyped ones do."""
    ordered = np.sort(values[sample.rows])
    typos = 1 + len(ordered) // ROLLOUTS_PER_TYPO
    low, high = ordered[typos], ordered[-1 - typos]
    margin = TYPO_MARGIN * (high - low) or np.inf
    return values.clip(low - margin, high + margin)


def _margins(view: StudyView, sample: Sample) -> Iterator[Predictor | None]:
    """For each `min` and each `max`, how far inside it a result lies; None if too few show it."""
    if view.measured is None:
        return
    values, goals, model = view.measured.values, view.measured.goals, sample.model
    for sign, edges in ((1, goals.low), (-1, goals.high)):
        for j in np.flatnonzero(np.isfinite(edges)).tolist():
            margins = sign * (values[:, j] - edges[j])
            # A value on its limit keeps it, as no defects keep a maximum of 0. A continuity
            # correction of half the smallest step between values puts it inside.
            steps = np.diff(np.unique(margins[~np.isnan(margins)]))
            inside = np.any(margins == 0) * (steps.min() / 2 if len(steps) else 1.0)
            if np.isfinite(margins[sample.rows]).sum() < MIN_COMPLETED:
                yield None
            elif model and (own := model.find(OUTCOME, j)):
                yield Modelled(model, own, partial(_margin, sign, edges[j] - sign * inside))
            else:
                yield Regression(sample, margins + inside)


def _margin(sign: int, edge: float, readings: Array, u: Array) -> Array:
    return sign * (readings - edge)
