"""Choose the KL and entropy bounds from how well the model predicted the batch it had not seen.

The multiplier η is a temperature in units of reward, so it is set to a multiple of the held-out
error: an exact model is followed to its optimum, and a noisy one in small steps that average out.
"""

import math
from typing import NamedTuple

import numpy as np

from cmore.optimizers.local.online_model import REFERENCE_DIMENSION, OnlineModel
from cmore.optimizers.local.trust_region import Move, TrustRegion


class Temperatures(NamedTuple):
    """η for the mean and for the covariance, in held-out errors, for a batch of one rollout."""

    mean: float
    covariance: float


# A memory holds each batch for several updates, so its mean must take smaller steps.
WITH_MEMORY = Temperatures(mean=20.0, covariance=30.0)
WITH_WINDOW = Temperatures(mean=4.0, covariance=50.0)
DIMENSION_PENALTY = 0.5  # raises the covariance's η, per context direction and parameter
MARGIN_EXPONENT = 0.8  # the noise margin grows as this power of the context's dimension
DAMPING = 0.2  # share of the mean curvature that is added to the mean's η, as in Levenberg's method
MAX_SQUARED_SHIFT = 1.0  # of the mean, in variances, per parameter and update
MAX_CURVATURE_RATIO = 3.0  # w / η: no variance falls to under a quarter in one update
MAX_ENTROPY_GAIN = 0.2  # nats per parameter and update, so that σ grows by at most 22%
ENTROPY_PER_SHIFT = 1.0  # nats gained per variance that the mean moves, so a far optimum is reached
NOISE_MARGIN = 0.2  # exploration keeps costing about this many held-out errors, to stay measurable
MIN_CURVATURE_TRUST = 0.25  # below this, noise hides the curvature, so σ grows again
STEP_SCALE_GAIN = 7e-3  # per rollout: change of the log step scale at a slope correlation of 1
STEP_SCALE_DECAY = 6e-5  # per rollout, so that steps shrink when the slope is only noise
MIN_STEP_SCALE = 0.02  # so that the mean can still follow a reward that changes


def next_step_scale(step_scale: float, model: OnlineModel, n: int) -> float:
    """Slow the mean down while `n` new rollouts contradict its direction, and speed it up again."""
    change = n * (STEP_SCALE_GAIN * model.slope_correlation - STEP_SCALE_DECAY)
    return min(1.0, max(MIN_STEP_SCALE, step_scale * math.exp(min(1.0, max(-1.0, change)))))


def adaptive_step(
    region: TrustRegion,
    model: OnlineModel,
    n: int,
    dimension: float,
    step_scale: float,
    narrowed: bool,
) -> tuple[Move, float]:
    """The step after a batch of `n`, and the bound on its change of entropy.

    `dimension` is the contexts' effective one. If noise hides the effect of exploring, σ grows
    again, but only if it is `narrowed`: under twice its initial value.
    """
    w, temperatures = region.curvatures, WITH_MEMORY if model.memory else WITH_WINDOW
    n_params, error = len(w), math.sqrt(model.error)
    curvature_trust, slope_trust = model.trust

    mean_eta = temperatures.mean * error / (n * step_scale) + DAMPING * w.mean()
    mean_eta = max(mean_eta, region.least_eta(region.squared_shift, MAX_SQUARED_SHIFT * n_params))
    # The mean takes longer to learn in more context dimensions, and σ must not shrink before it.
    covariance_eta = (
        temperatures.covariance * error / n * (1 + DIMENSION_PENALTY * dimension / n_params)
    )
    covariance_eta = max(covariance_eta, w.max() / MAX_CURVATURE_RATIO)

    # Exploration shrinks only while it costs more than the noise and the slope still to be climbed;
    # any smaller, and its effect on the reward could no longer be measured.
    cost = w.sum() / 2
    margin = NOISE_MARGIN * error * (dimension / REFERENCE_DIMENSION) ** MARGIN_EXPONENT
    affordable = margin + np.linalg.norm(region.slopes)
    excess = cost**4 / (cost**4 + affordable**4)
    confidence = (curvature_trust - MIN_CURVATURE_TRUST) / (1 - MIN_CURVATURE_TRUST)
    share = excess * confidence if confidence > 0 else confidence if narrowed else 0.0
    shrink = share * 0.5 * np.log1p(w / covariance_eta).sum()
    grow = ENTROPY_PER_SHIFT * slope_trust * region.squared_shift(mean_eta)
    entropy_change = float(min(grow - shrink, MAX_ENTROPY_GAIN * n_params))
    return region.at(mean_eta, covariance_eta, entropy_change), entropy_change
