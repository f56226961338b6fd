"""The strategy for few rollouts and parameters: Bayesian optimisation on the outcome model.

Its policy follows from the model alone, so it can learn from rollouts before their batch is full.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from cmore._util.checks import Array
from cmore.models.ensemble import SENSITIVITY_PAIRS
from cmore.models.outcomes.model import REWARD, OutcomeModel
from cmore.models.outcomes.processes import unexplained
from cmore.optimizers.base import Step
from cmore.optimizers.surrogate import ranges, step_size
from cmore.optimizers.surrogate.model_fit import Fit
from cmore.optimizers.surrogate.regression import least_squares
from cmore.optimizers.surrogate.state import SurrogateState
from cmore.optimizers.surrogate.training import Training
from cmore.policy.controller import NetworkSearch
from cmore.policy.network import NetworkPolicy, is_limited, start_params
from cmore.policy.planner import Planner

TARGET_DELAY = 2.5  # rollouts per √parameter, after which σ falls as 1/n with targets alone
REWARD_DELAY = 60  # rollouts, after which σ falls as 1/√n with a reward
MIN_SCALE = 0.05  # of the first σ, so that the slopes stay known and drift is followed
STAGE_STDS = 2.0  # of a draw, that fit within the miss at which an earlier stage still works
REACH = 1.0  # first σ beyond the parameters tried, that a setting may lie
REACH_SHARE = 0.7  # of their standard deviation, if that is more
CAUTION = 0.5  # see `Objective`; with less, an outcome that ignores the parameters leads them off
PROOF = 0.5  # standard deviations by which a setting must beat the start, with many rollouts
FEW_ROLLOUTS = 20  # and more by this over the rollouts, as few make a model overconfident


def improve(
    state: SurrogateState,
    policy: NetworkPolicy,
    fit: Fit,
    training: Training | None,
    rng: np.random.Generator,
) -> Step[SurrogateState]:
    """The policy that plans on the `fit`, and explores more widely if that shows no effect."""
    if fit.model and not is_limited(policy):
        state = replace(state, growth=_growth(state, fit.model, rng))
    notes = {"kl": None, "kl_bound": None, "window": len(fit.fitted)}
    return Step(planning(state, policy, fit), state, notes if fit.model else {})


def planning(state: SurrogateState, policy: NetworkPolicy, fit: Fit) -> NetworkPolicy:
    """The policy with the `fit`'s model, and a planner if every limit has been measured."""
    if (model := fit.model) is None:
        return policy
    inputs, rollouts, sigma = fit.fitted.inputs, fit.fitted.rollouts, state.first_sigma
    start = start_params(policy, inputs)
    box = ranges.tried_range(rollouts.params, start, REACH * state.growth * sigma, REACH_SHARE)
    if not policy.goals and (survived := ranges.survived_range(rollouts, start)) is not None:
        box = np.clip(box, *survived)
    proof = PROOF * (1 + FEW_ROLLOUTS / model.trials)
    return replace(
        policy,
        layers=policy.start_layers or policy.layers,
        factor=sigma[:, None] * _factor(state, policy, fit),
        input_range=ranges.input_range(state.buffer.inputs),
        output_range=box,
        model=model,
        planner=Planner(True, CAUTION, proof) if knows_limits(policy, model) else None,
        network=NetworkSearch(),
    )


def knows_limits(policy: NetworkPolicy, model: OutcomeModel) -> bool:
    """Whether every limit has a process, and some rollout has been judged by them all."""
    edges = (policy.goals.low, policy.goals.high) if policy.goals else ()
    needed = sum(np.isfinite(each).sum() for each in edges)
    found = sum(each.width is None and each.outcome is not None for each in model.processes)
    return bool(found == needed and len(model.safe) + len(model.unsafe))


def _factor(state: SurrogateState, policy: NetworkPolicy, fit: Fit) -> Array:
    """The factor of the covariance to draw with, in first σ."""
    assert fit.model
    size, stages = policy.n_params, fit.stages
    n = max(1, min(state.live, int(stages.worked.sum()) if stages else state.live))
    if is_limited(policy):  # a safe set grows by a distance, whatever the parameters' number
        scale = math.sqrt(min(1, REWARD_DELAY / n) / size)
    elif fit.model.find(REWARD) or not policy.goals:
        scale = math.sqrt(REWARD_DELAY / n)
    else:
        scale = TARGET_DELAY * math.sqrt(size) / n
    scale = state.growth * min(1.0, max(MIN_SCALE, scale))
    if not (stages and policy.goals):
        return scale * np.eye(size)
    # Draws stay wide for the later stage, but narrow where they would make the earlier one fail.
    inputs, rollouts = fit.fitted.inputs, fit.fitted.rollouts
    misses = policy.goals.misses(rollouts.outcomes[:, :-1], inputs)[:, policy.goals.targeted]
    is_known = np.isfinite(misses).all(axis=1)
    points = np.hstack([fit.model.params(rollouts.params), inputs])[is_known]
    slopes = least_squares(points, misses[is_known][:, ~stages.later])[0][:size]
    slopes *= STAGE_STDS / max(stages.reach, 1.0)
    return np.linalg.cholesky(np.linalg.inv(np.eye(size) / scale**2 + slopes @ slopes.T))


def _growth(state: SurrogateState, model: OutcomeModel, rng: np.random.Generator) -> float:
    """σ's growth, which goes on while the contexts explain the rewards by themselves."""
    reward, size, rows = model.find(REWARD), len(state.first_sigma), model.safe
    if reward is None or reward.warp is None or len(rows) < 2:
        return state.growth
    first, second, contexts = rows[rng.integers(len(rows), size=(3, SENSITIVITY_PAIRS))]
    scores = [reward.posterior.predict(x[:, :size], contexts[:, size:])[0] for x in (first, second)]
    sensitivity = float(np.mean((scores[0] - scores[1]) ** 2)) / 2
    n = min(state.untrained, state.live)
    error = unexplained(reward.posterior)
    return state.growth * math.exp(step_size.widening(n, size, state.growth, sensitivity, error))
