"""How widely the planner draws: a schedule, and a growth that follows what the draws show."""

from __future__ import annotations

import math

import numpy as np

from cmore._util.checks import Array
from cmore.models.ensemble import SENSITIVITY_PAIRS
from cmore.models.outcomes.model import REWARD
from cmore.models.outcomes.objective import Objective
from cmore.models.outcomes.processes import unexplained
from cmore.optimizers.surrogate import step_size
from cmore.optimizers.surrogate.model_fit import Fit
from cmore.optimizers.surrogate.regression import least_squares
from cmore.optimizers.surrogate.state import SurrogateState
from cmore.policy.network import NetworkPolicy, is_limited

TARGET_DELAY = 2.5  # rollouts per √parameter, after which σ falls as 1/n with targets alone
WIDE_DELAY = 5.0  # the same with a wide context, whose directions are learned at the same time
REWARD_DELAY = 60  # rollouts, after which σ falls as 1/√n with a reward
NOISE_WIDTH = 1.5  # times the noise over the rewards' spread: σ stays over that, to show above it
MAX_FAILED = 0.3  # of the latest attempts, that may fail before σ narrows for that
NARROWING = 0.15  # of log σ, for each attempt that fails beyond that share
LATEST = 8  # attempts, among which that share is taken
MIN_GROWTH = 0.1  # where that narrowing ends
MIN_SCALE = 0.05  # of the first σ, so that the slopes stay known and drift is followed
STAGE_STDS = 2.0  # of a draw, that fit within the miss at which an earlier stage still works


def draw_factor(state: SurrogateState, policy: NetworkPolicy, fit: Fit) -> Array:
    """The factor of the covariance to draw with, in first σ."""
    assert fit.model
    size, stages = policy.n_params, fit.stages
    n = max(1, min(state.live, int(stages.worked.sum()) if stages else state.live))
    if is_limited(policy):  # a safe set grows by a distance, whatever the parameters' number
        scale = math.sqrt(min(1, REWARD_DELAY / n) / size)
    elif gains := Objective(fit.model, policy.goals, optimise=True).gains:
        noise_share = max(each.noise / each.posterior.scale for each in gains)
        scale = max(math.sqrt(REWARD_DELAY / n), NOISE_WIDTH * noise_share)
    elif policy.goals:
        delay = WIDE_DELAY if fit.model.projection else TARGET_DELAY
        scale = delay * math.sqrt(len(fit.model.stretch)) / n
    else:  # rewards that are all the same are no reason to narrow
        scale = 1.0
    scale = state.growth * min(1.0, max(MIN_SCALE, scale))
    if not (stages and policy.goals):
        return scale * np.eye(size)
    # Draws stay wide for the later stage, but narrow where they would make the earlier one fail.
    inputs, rollouts = fit.fitted.inputs, fit.fitted.rollouts
    misses = policy.goals.misses(rollouts.outcomes[:, :-1], inputs)[:, policy.goals.targeted]
    is_known = np.isfinite(misses).all(axis=1)
    points = np.hstack([fit.model.params(rollouts.params), inputs])[is_known]
    slopes = least_squares(points, misses[is_known][:, ~stages.later])[0]
    slopes = np.eye(size)[:, numbers := fit.model.params.numbers] @ slopes[: len(numbers)]
    slopes *= (state.first_sigma * fit.model.params.affine.matrix)[:, None]
    slopes *= STAGE_STDS / max(stages.reach, 1.0)
    return np.linalg.cholesky(np.linalg.inv(np.eye(size) / scale**2 + slopes @ slopes.T))


def next_growth(state: SurrogateState, fit: Fit, rng: np.random.Generator) -> float:
    """σ's growth. It falls while many attempts fail, and rises while none has an effect."""
    assert fit.model
    model, n = fit.model, min(state.live, step_size.MIN_BATCH)
    kept = state.attempts.failures(LATEST)[1]
    if (len(model.unsafe) and kept < 1 - MAX_FAILED) or state.growth < 1:
        growth = state.growth * math.exp(NARROWING * n * (kept - 1 + MAX_FAILED))
        return min(max(growth, MIN_GROWTH), max(1.0, state.growth))
    reward, size, rows = model.find(REWARD), len(model.stretch), model.safe
    if reward is None or reward.warp is None or len(rows) < 2:
        return state.growth
    first, second, contexts = rows[rng.integers(len(rows), size=(3, SENSITIVITY_PAIRS))]
    scores = [reward.posterior.predict(x[:, :size], contexts[:, size:])[0] for x in (first, second)]
    sensitivity = float(np.mean((scores[0] - scores[1]) ** 2)) / 2
    n = min(state.untrained, state.live)
    error = unexplained(reward.posterior)
    return state.growth * math.exp(step_size.widening(n, size, state.growth, sensitivity, error))
