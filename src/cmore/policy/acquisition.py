"""Pick a draw from many candidates by GP-UCB (Srinivas et al. 2010). It needs NumPy alone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cmore._storage import stored
from cmore._util.checks import Array
from cmore.models.affine import Affine
from cmore.models.gp.posterior import Posterior

CANDIDATES = 96  # more make each draw greedier, and an ask slower
WIDE_SHARE = 0.3  # of them, drawn as widely as at the start, to find other optima
RADII = (0.2, 2.0)  # of the others, in standard deviations; their logarithms are uniform
JITTER = 0.17  # standard deviations of noise on the winner, so that no two draws are alike
UCB_STDS = 1.4  # √β of the upper confidence bound
FAILURE_COST = 4.0  # of a failed rollout, in standard deviations of the score


@stored
@dataclass(frozen=True, eq=False)
class Acquisition:
    """Gaussian processes of the `score` and of the probability of `success`, with their scales."""

    score: Posterior
    success: Posterior | None
    params: Affine
    contexts: Affine
    first_sigma: Array

    def draw(
        self,
        mean: Array,
        inputs: Array,
        factor: Array,
        bounds: Array | None,
        rng: np.random.Generator,
    ) -> Array:
        """The candidate with the highest upper confidence bound, for one context's `inputs`."""
        noise, wide = rng.standard_normal((CANDIDATES, len(mean))), round(WIDE_SHARE * CANDIDATES)
        radii = RADII[0] * (RADII[1] / RADII[0]) ** rng.random((CANDIDATES - wide, 1))
        far = self.params.centre + noise[:wide] * self.first_sigma
        candidates = np.vstack([far, mean + radii * noise[wide:] @ factor.T])
        if bounds is not None:
            candidates = np.clip(candidates, *bounds.T)
        x, u = self.params(candidates), np.tile(self.contexts(inputs), (CANDIDATES, 1))
        score, std = self.score.mean_and_std(x, u)
        bound = score + UCB_STDS * std
        if self.success is not None:
            success = np.clip(self.success.predict(x, u)[0], 0, 1)
            bound = success * bound + (1 - success) * (score.min() - FAILURE_COST)
        return candidates[bound.argmax()] + JITTER * factor @ rng.standard_normal(len(mean))
