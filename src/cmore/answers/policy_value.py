"""The policy's expected score, what it has gained over its start, and what is left to gain."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cmore._util.checks import Array
from cmore.answers.choices import is_choice
from cmore.answers.headroom import FRONT_CONTEXTS, headroom_draws, policy_points
from cmore.answers.regression import DRAWS, antithetic_normal
from cmore.answers.sample import Sample
from cmore.answers.score_model import ScoreModel
from cmore.answers.study_view import StudyView

# Errors that a Gaussian process's posterior does not allow for, as measured on the tuning problems:
PEAK_ERROR = 0.35  # it rounds off a sharp peak, so misjudges the cost of exploring by this share
GAIN_LOG_STD = 0.15  # the error in the logarithm of the gain
HEADROOM_LOG_STD = 0.5  # and in that of the headroom
# Among many parameters it takes part of the cost of exploring for noise:
HIDDEN_COST = 0.7  # that part, in standard deviations of the noise
MANY_PARAMS = 32  # with fewer parameters, it falls as their square


@dataclass(frozen=True)
class PolicyValue:
    """Draws of the expected score with no exploration, over the latest contexts.

    `now` is the policy's and `gain` what that has over its start's. `headroom` is what the best
    parameters for each context would add. `error` is the part of `now` that the posterior lacks.
    Where the Pareto front is sought, `headroom` is how far beyond the learned front the true one
    lies, and `front_extent` is the learned one's size.
    """

    model: ScoreModel
    now: Array
    gain: Array
    headroom: Array
    error: Array
    front_extent: float | None = None

    @property
    def start(self) -> Array:
        """The expected score of the starting policy."""
        return np.minimum(self.now - self.gain, self.model.ceiling)

    @staticmethod
    def of(
        model: ScoreModel, view: StudyView, sample: Sample, rng: np.random.Generator
    ) -> PolicyValue:
        """The value of a view's policy."""
        latest, recent = sample.latest, slice(-len(sample.recent), None)
        x = np.vstack([sample.start[latest], sample.learned[latest]])
        u = sample.fitted.inputs[latest]
        both = model.scores(x, np.vstack([u, u]), rng)
        start, now = both.reshape(DRAWS, 2, -1).mean(axis=2).T
        exploring = model.scores(sample.fitted.params[recent], u[recent], rng)
        noise = np.std(sample.scores[recent] - np.median(exploring, axis=0))
        if (chosen := is_choice(view.problem)).any():  # between which no peak is rounded off
            moved = np.where(chosen, sample.learned[recent], sample.fitted.params[recent])
            exploring = model.scores(moved, u[recent], rng)
        exploration_cost = np.median(both[:, recent] - exploring, axis=0).mean()

        z = antithetic_normal(4, rng).T
        hidden = HIDDEN_COST * min(1, x.shape[1] / MANY_PARAMS) ** 2 * noise * np.abs(z[3])
        error = (PEAK_ERROR * exploration_cost * z[0] + hidden) * (not view.score.is_bounded)
        gain = (now - start) * np.exp(GAIN_LOG_STD * z[1]) + hidden * (now > start)
        points = policy_points(view, sample)
        headroom = headroom_draws(model, view, sample, *points, rng)
        headroom *= np.exp(HEADROOM_LOG_STD * z[2])
        now = np.minimum(now + error, model.ceiling)
        headroom = np.minimum(headroom, model.ceiling - np.median(now))
        extent = model.extent(*points, FRONT_CONTEXTS) if view.seeks_front else None
        return PolicyValue(model, now, gain, headroom, error, extent)

    def scores(self, x: Array, u: Array, rng: np.random.Generator) -> Array:
        """Draws of the expected score of the policy's parameters `x` in each context `u`."""
        return np.minimum(self.model.scores(x, u, rng) + self.error[:, None], self.model.ceiling)
