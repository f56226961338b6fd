"""While rollouts are few, each draw is the most promising of many. It needs NumPy alone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cmore._storage import stored
from cmore._util.checks import Array
from cmore.models.affine import Affine
from cmore.models.gp.posterior import Posterior

CANDIDATES = 96
WIDE = 0.3  # the share of them that is drawn as widely as at the start, to find other optima
REACH = (0.2, 2.0)  # of the others, in standard deviations; their logarithms are uniform
DITHER = 0.17  # standard deviations of noise on the winner, so that no two draws are alike
OPTIMISM = 1.4  # standard deviations of the model's doubt that count as gain
FAILURE = 4.0  # what a failed rollout costs, in standard deviations of the score


@stored
@dataclass(frozen=True, eq=False)
class Acquisition:
    """Gaussian processes of the `score` and of the `chance` of not failing, with their scales."""

    score: Posterior
    chance: Posterior | None
    params: Affine
    contexts: Affine
    first_spread: Array

    def draw(
        self,
        mean: Array,
        inputs: Array,
        factor: Array,
        bounds: Array | None,
        rng: np.random.Generator,
    ) -> Array:
        """The candidate with the highest upper confidence bound, for one context's `inputs`."""
        noise, wide = rng.standard_normal((CANDIDATES, len(mean))), round(WIDE * CANDIDATES)
        reach = REACH[0] * (REACH[1] / REACH[0]) ** rng.random((CANDIDATES - wide, 1))
        far = self.params.centre + noise[:wide] * self.first_spread
        candidates = np.vstack([far, mean + reach * noise[wide:] @ factor.T])
        if bounds is not None:
            candidates = np.clip(candidates, *bounds.T)
        x, u = self.params(candidates), np.tile(self.contexts(inputs), (CANDIDATES, 1))
        score, doubt = self.score.belief(x, u)
        promise = score + OPTIMISM * doubt
        if self.chance is not None:
            chance = np.clip(self.chance.predict(x, u)[0], 0, 1)
            promise = chance * promise + (1 - chance) * (score.min() - FAILURE)
        return candidates[promise.argmax()] + DITHER * factor @ rng.standard_normal(len(mean))
