"""Pick a draw from many candidates by GP-UCB (Srinivas et al. 2010). It needs NumPy alone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cmore._storage import stored
from cmore._util.checks import Array
from cmore.models.affine import Affine
from cmore.models.gp.posterior import Posterior
from cmore.policy.region import Region

CANDIDATES = 96  # more make each draw greedier, and an ask slower
RADII = (0.2, 2.0)  # of the candidates, in standard deviations
JITTER = 0.17  # standard deviations of noise on the winner, so that no two draws are alike
UCB_STDS = 1.4  # √β of the upper confidence bound
FAILURE_COST = 4.0  # of a failed rollout, in standard deviations of the score
MAX_STEP_CHANCE = 0.5  # that a draw moves a parameter by one step, however small σ is
STEPS_MOVED = 1.5  # parameters that it so moves on average, if there are many
MAX_REPEATS = 2  # of a setting in one context, while there are other candidates


@stored
@dataclass(frozen=True, eq=False)
class Acquisition:
    """Gaussian processes of the `score` and of the probability of `success`, with their scales."""

    score: Posterior
    success: Posterior | None
    params: Affine
    contexts: Affine

    def draw(
        self, mean: Array, inputs: Array, factor: Array, region: Region, rng: np.random.Generator
    ) -> Array:
        """The candidate with the highest upper confidence bound, for one context's `inputs`."""
        candidates = candidates_around(mean, factor, CANDIDATES, RADII, region, rng)
        x, u = self.params(candidates), np.tile(self.contexts(inputs), (CANDIDATES, 1))
        score, std = self.score.mean_and_std(x, u)
        bound = score + UCB_STDS * std
        if self.success is not None:
            success = np.clip(self.success.predict(x, u)[0], 0, 1)
            bound = success * bound + (1 - success) * (score.min() - FAILURE_COST)
        if (is_stepped := region.steps(mean) > 0).all():
            bound -= (np.ptp(bound) + 1) * (self.score.repeats(x, u) >= MAX_REPEATS)
        jitter = JITTER * factor @ rng.standard_normal(len(mean))
        return candidates[bound.argmax()] + jitter * ~is_stepped


def candidates_around(
    mean: Array,
    factor: Array,
    n: int,
    radii: tuple[float, float],
    region: Region,
    rng: np.random.Generator,
) -> Array:
    """`n` feasible points: Gaussian noise on `mean`, times log-uniform `radii`."""
    radius = radii[0] * (radii[1] / radii[0]) ** rng.random((n, 1))
    noise = radius * rng.standard_normal((n, len(mean))) @ factor.T
    return region.nearest(mean + noise + step_noise(np.tile(mean, (n, 1)), region, rng))


def step_noise(
    params: Array, region: Region, rng: np.random.Generator, share: float = 1.0
) -> Array:
    """Noise that takes one or two parameters to a neighbouring step, in about a `share` of rows."""
    if not (steps := region.steps(params)).any():
        return steps
    chance = share * min(MAX_STEP_CHANCE, STEPS_MOVED / np.count_nonzero(steps[0]))
    return steps * rng.choice([-1, 0, 1], steps.shape, p=[chance / 2, 1 - chance, chance / 2])
