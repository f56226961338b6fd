"""Choose the KL and entropy bounds from how well the model predicted the batch it had not seen.

The multiplier η is a temperature in units of reward, so it is set to a multiple of the held-out
error: an exact model is followed to its optimum, and a noisy one in small steps that average out.
"""

import math
from typing import NamedTuple

import numpy as np

from cmore.optimizers.local.online_model import USUAL_BREADTH, OnlineModel
from cmore.optimizers.local.trust_region import Move, TrustRegion


class Temperatures(NamedTuple):
    """η for the mean and for the covariance, in held-out errors, for a batch of one rollout."""

    mean: float
    spread: float


# A memory holds each batch for several updates, so its mean must take smaller steps.
WITH_MEMORY = Temperatures(mean=20.0, spread=30.0)
WITH_WINDOW = Temperatures(mean=4.0, spread=50.0)
BREADTH_DRAG = 0.5  # on the covariance, per direction of the context and parameter
MARGIN_GROWTH = 0.8  # power of the breadth by which the noise margin grows
DAMPING = 0.2  # of the mean curvature, added to the mean's η
MAX_TRAVEL = 1.0  # squared standard deviations per parameter and update
MAX_SQUEEZE = 3.0  # w / η: no variance falls to under a quarter in one update
MAX_GROWTH = 0.2  # nats per parameter and update
GROWTH = 1.0  # nats per squared standard deviation that the mean travels
NOISE_MARGIN = 0.2  # exploration keeps costing about this many held-out errors
DOUBT = 0.25  # trust in the curvature under which exploration widens again
PACE_GAIN, PACE_DRAG = 7e-3, 6e-5  # per rollout: for confirmation, and with none
MIN_PACE = 0.02


def next_pace(pace: float, learner: OnlineModel, n: int) -> float:
    """Slow the mean down while `n` new rollouts contradict its direction, and speed it up again."""
    change = n * (PACE_GAIN * learner.confirmation - PACE_DRAG)
    return min(1.0, max(MIN_PACE, pace * math.exp(min(1.0, max(-1.0, change)))))


def paced_step(
    region: TrustRegion, learner: OnlineModel, n: int, breadth: float, pace: float, narrowed: bool
) -> tuple[Move, float]:
    """The step after a batch of `n`, and the bound on its change of entropy.

    Exploration that is lost in the noise widens again, but only if it has `narrowed`.
    """
    w, temperatures = region.curvatures, WITH_MEMORY if learner.memory else WITH_WINDOW
    n_params, error = len(w), math.sqrt(learner.error)
    curvature_trust, slope_trust = learner.trust

    mean_eta = temperatures.mean * error / (n * pace) + DAMPING * w.mean()
    mean_eta = max(mean_eta, region.least_eta(region.travel, MAX_TRAVEL * n_params))
    # A broad context takes the mean longer to learn, and the covariance must not run ahead of it.
    spread_eta = temperatures.spread * error / n * (1 + BREADTH_DRAG * breadth / n_params)
    spread_eta = max(spread_eta, w.max() / MAX_SQUEEZE)

    # Exploration shrinks only while it costs more than the noise and the slope still to be climbed;
    # any smaller, and its effect on the reward could no longer be measured.
    cost = w.sum() / 2
    worth = NOISE_MARGIN * error * (breadth / USUAL_BREADTH) ** MARGIN_GROWTH + np.linalg.norm(
        region.slopes
    )
    excess = cost**4 / (cost**4 + worth**4)
    belief = (curvature_trust - DOUBT) / (1 - DOUBT)
    share = excess * belief if belief > 0 else belief if narrowed else 0.0
    shrink = share * 0.5 * np.log1p(w / spread_eta).sum()
    grow = GROWTH * slope_trust * region.travel(mean_eta)
    entropy_change = float(min(grow - shrink, MAX_GROWTH * n_params))
    return region.at(mean_eta, spread_eta, entropy_change), entropy_change
