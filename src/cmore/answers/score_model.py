"""What a setting would score, and whether it would keep the limits."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import special

from cmore._util.checks import Array
from cmore.answers.outcomes import Measurements
from cmore.answers.own_model import OwnModel
from cmore.answers.regression import Modelled, Predictor, Regression, without_typos
from cmore.answers.sample import MIN_COMPLETED, Sample
from cmore.answers.study_view import StudyView
from cmore.models.outcomes.model import OUTCOME, REWARD

MIN_LOG_BAYES_FACTOR = 4.0  # that the parameters matter at all: odds of 55 to 1
NOISE_POINTS = 8  # over which a cost is averaged, which is then right to a few percent


class ScoreModel:
    """A predictor of the reward or each goal, of each target's miss, and of each limit's margin.

    Here a higher score is better. A cost is composed from the misses, which are smooth where
    the cost has a kink (Astudillo and Frazier, Bayesian Optimization of Composite Functions, 2019).
    `ceiling` is the highest score that is possible.
    """

    def __init__(self, view: StudyView, sample: Sample, rng: np.random.Generator) -> None:
        problem, measured = view.problem, view.measured
        self.ceiling = 0.0 if view.score.is_bounded else np.inf
        model = sample.model
        self._sample, self._rewards, self._misses = sample, list[Predictor](), list[Predictor]()
        self._scored: list[tuple[Array, bool]] = []
        if problem.has_reward:
            own = model.model.find(REWARD) if model else None
            found = Modelled(model, own, lambda rewards, _: rewards) if model and own else None
            self._rewards.append(self._part(found, problem.sign * view.rewards, False))
        self._zones: list[Array] = []
        self._goal_units: dict[str, float] = {}  # an outcome is its predictor's value times this
        self._seeks_front = view.seeks_front
        if measured:
            self._add_outcomes(view, measured)
        margins = list(_margins(view, sample))
        self._margins = [margin for margin in margins if margin]
        self.knows_limits = len(self._margins) == len(margins)
        # A Latin hypercube of standard normal noise, with a column for each miss.
        quantiles = special.ndtri((np.arange(NOISE_POINTS) + 0.5) / NOISE_POINTS)
        points = np.tile(quantiles[:, None] / quantiles.std(), len(self._misses))
        self._noise_points = rng.permuted(points, axis=0)

    def _add_outcomes(self, view: StudyView, measured: Measurements) -> None:
        goals, values, model = measured.goals, measured.finite_values, self._sample.model
        units = goals.direction * (goals.units(values) if view.score.outcome is None else 1.0)
        for j in np.flatnonzero(goals.targeted | goals.aimed).tolist():
            own, found = model.model.find(OUTCOME, j) if model else None, None
            if goals.aimed[j]:
                if model and own:
                    found = Modelled(model, own, partial(_in_units, units[j]))
                self._rewards.append(self._part(found, values[:, j] / units[j], False))
                self._goal_units[view.problem.outcome_names[j]] = units[j]
                continue
            if model and own:
                found = Modelled(model, own, partial(_offset, model, measured, j), True)
            offsets = (values[:, j] - measured.targets[:, j]) / goals.tolerance[j]
            self._misses.append(self._part(found, offsets, True))
            self._zones.append(measured.zones[j] / goals.tolerance[j])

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
        return self._terms(x, u, rng).sum(axis=0)

    def compared(
        self, x: Array, u: Array, own: Array, rng: np.random.Generator | None = None
    ) -> tuple[Array, Array]:
        """The `scores`, and each row's lead over the row whose index is in `own`.

        Where the whole Pareto front is sought, no goal may be traded for another. Each then counts
        as having gained what the one that gains least has.
        """
        terms = self._terms(x, u, rng)
        leads = terms - terms[..., own]
        if self._seeks_front:
            leads[: len(self._rewards)] = leads[: len(self._rewards)].min(axis=0)
        return terms.sum(axis=0), leads.sum(axis=0)

    def extent(self, x: Array, u: Array, n_groups: int) -> float:
        """By how much the goals differ within equal groups of rows, in the score's unit."""
        goals = self._terms(x, u, None)[: len(self._rewards)]
        return float(np.ptp(goals.reshape(len(goals), n_groups, -1), axis=2).sum() / n_groups)

    def goal_draws(self, x: Array, u: Array, rng: np.random.Generator) -> dict[str, Array]:
        """Draws of the expected value of each outcome that has a goal, in its own unit."""
        pairs = zip(self._goal_units.items(), self._rewards, strict=False)
        return {name: unit * part.predict(x, u, rng).mean for (name, unit), part in pairs}

    def _terms(self, x: Array, u: Array, rng: np.random.Generator | None) -> Array:
        """What a score adds up, along the first axis: the reward or the goals, and the misses."""
        terms = [reward.predict(x, u, rng).mean for reward in self._rewards]
        if self._misses:
            squares = np.zeros(NOISE_POINTS)
            parts = zip(self._misses, self._zones, self._noise_points.T, strict=True)
            for miss, zone, noise_points in parts:
                mean, noise = miss.predict(x, u, rng)
                offsets = mean[..., None] + noise[..., None] * noise_points
                squares = squares + (offsets - offsets.clip(*zone)) ** 2
            terms.append(-np.sqrt(squares / len(self._misses)).mean(axis=-1))
        return np.array(terms)

    def clearance(self, x: Array, u: Array, rng: np.random.Generator | None = None) -> Array:
        """As `scores`: how far inside the nearest limit, in standard deviations of its noise."""
        nearest = np.full(len(x), np.inf)
        for margin in self._margins:
            mean, noise = margin.predict(x, u, rng)
            nearest = np.minimum(nearest, mean / np.maximum(noise, 1e-9 * np.abs(mean) + 1e-300))
        return nearest

    def violation_chance(self, x: Array, u: Array, rng: np.random.Generator) -> Array:
        """The chance that a trial of each row breaks its nearest limit."""
        return np.atleast_2d(special.ndtr(-self.clearance(x, u, rng))).mean(axis=0)

    def _part(self, modelled: Predictor | None, values: Array, is_miss: bool) -> Predictor:
        self._scored.append((without_typos(values, self._sample), is_miss))
        return modelled or Regression(self._sample, *self._scored[-1])


def _offset(model: OwnModel, measured: Measurements, j: int, readings: Array, u: Array) -> Array:
    """Readings less their target, in tolerances."""
    column = measured.goals.target_column[j]
    target = model.target(u, column) if column < 0 else measured.targets[0, j]
    return (readings - target) / measured.goals.tolerance[j]


def _in_units(unit: float, readings: Array, u: Array) -> Array:
    return readings / unit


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
            elif model and (own := model.model.find(OUTCOME, j)):
                yield Modelled(model, own, partial(_margin, sign, edges[j] - sign * inside))
            else:
                yield Regression(sample, margins + inside)


def _margin(sign: int, edge: float, readings: Array, u: Array) -> Array:
    return sign * (readings - edge)
