"""The strategy for few rollouts and parameters: Bayesian optimisation on the outcome model.

Its policy follows from the model alone, so it can learn from rollouts before their batch is full.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from cmore._util.checks import Array
from cmore.models.ensemble import SENSITIVITY_PAIRS
from cmore.models.outcomes.model import MAX, MIN, REWARD, OutcomeModel
from cmore.models.outcomes.processes import unexplained
from cmore.optimizers.base import Step
from cmore.optimizers.surrogate import ranges, step_size
from cmore.optimizers.surrogate.crashes import crash_level
from cmore.optimizers.surrogate.model_fit import Fit
from cmore.optimizers.surrogate.novelty import batch_novelty
from cmore.optimizers.surrogate.regression import least_squares
from cmore.optimizers.surrogate.state import Plan, SurrogateState
from cmore.optimizers.surrogate.training import Training
from cmore.policy.base import gaussian_kl
from cmore.policy.controller import NetworkSearch
from cmore.policy.network import NetworkPolicy, best_params, is_limited, start_params
from cmore.policy.planner import Planner, isolation

TARGET_DELAY = 2.5  # rollouts per √parameter, after which σ falls as 1/n with targets alone
REWARD_DELAY = 60  # rollouts, after which σ falls as 1/√n with a reward
NOISE_WIDTH = 1.5  # times the noise over the rewards' spread: σ stays over that, to show above it
MAX_LOST = 0.3  # of the latest attempts, that may fail or crash before σ narrows for that
NARROWING = 0.15  # of log σ, for each attempt that is lost beyond that share
LATEST = 8  # attempts, among which that share is taken
MIN_GROWTH = 0.1  # where that narrowing ends
MIN_SCALE = 0.05  # of the first σ, so that the slopes stay known and drift is followed
STAGE_STDS = 2.0  # of a draw, that fit within the miss at which an earlier stage still works
REACH = 1.0  # first σ beyond the parameters tried, that a setting may lie
REACH_SHARE = 0.7  # of their standard deviation, if that is more
CAUTION = 0.5  # see `Objective`; with less, an outcome that ignores the parameters leads them off
RISK = 0.1  # standard deviations off the reward; more would hold a search among the data
PROOF = 0.3  # standard deviations by which a setting must beat the start, with many rollouts
KL_CONTEXTS = 3  # over which an update's record gives the KL divergence
USUAL_SHARE = 0.9  # of the contexts seen, that need no more proof than that
FEW_ROLLOUTS = 25  # at which one more is needed, as few make a model of a reward overconfident
FEW_WITH_GOALS = 9  # the same with targets or limits, whose outcomes are nearly linear


def improve(
    state: SurrogateState,
    policy: NetworkPolicy,
    fit: Fit,
    training: Training | None,
    rng: np.random.Generator,
) -> Step[SurrogateState]:
    """The policy that plans on the `fit`, and explores more widely if that shows no effect."""
    if fit.model and not is_limited(policy):
        state = replace(state, growth=_growth(state, policy, fit.model, rng))
    if fit.model is None:
        return Step(policy, state)
    policy, kl = planning(state, policy, fit), None
    if not policy.goals:
        state, kl = _with_kl(state, policy, fit.fitted.inputs[-KL_CONTEXTS:])
    return Step(policy, state, {"kl": kl, "kl_bound": kl, "window": len(fit.fitted)})


def planning(state: SurrogateState, policy: NetworkPolicy, fit: Fit) -> NetworkPolicy:
    """The policy with the `fit`'s model, and a planner if every limit has been measured."""
    if (model := fit.model) is None:
        return policy
    inputs, rollouts, sigma = fit.fitted.inputs, fit.fitted.rollouts, state.first_sigma
    start = start_params(policy, inputs)
    box = ranges.tried_range(rollouts.params, start, REACH * state.growth * sigma, REACH_SHARE)
    if not policy.goals and (survived := ranges.survived_range(rollouts, start)) is not None:
        box = np.clip(box, *survived)
    return replace(
        policy,
        layers=policy.start_layers or policy.layers,
        factor=sigma[:, None] * _factor(state, policy, fit),
        input_range=ranges.input_range(state.buffer.inputs),
        output_range=box,
        model=model,
        planner=_planner(state, policy, fit) if knows_limits(policy, model) else None,
        network=NetworkSearch(),
    )


def knows_limits(policy: NetworkPolicy, model: OutcomeModel) -> bool:
    """Whether every limit has a process, and some rollout has been judged by them all."""
    edges = (policy.goals.low, policy.goals.high) if policy.goals else ()
    needed = sum(np.isfinite(each).sum() for each in edges)
    found = sum(each.role in (MIN, MAX) for each in model.processes)
    return bool(found == needed and len(model.safe) + len(model.unsafe))


def _planner(state: SurrogateState, policy: NetworkPolicy, fit: Fit) -> Planner:
    """The planner, which asks more proof of a gain while few rollouts have explored.

    In a log whose parameters follow from the context, a model may put the context's effect down to
    them. A reward's peak is also taken to move linearly, which it need not far from the data.
    """
    assert fit.model
    x, u = fit.model.params(fit.fitted.rollouts.params), fit.model.contexts(fit.fitted.inputs)
    explored = max(1, min(state.live, len(x)))
    if explored < len(x):
        explored = max(explored, round(len(x) * batch_novelty(x, u, len(x))))
    proof = PROOF + ((FEW_WITH_GOALS if policy.goals else FEW_ROLLOUTS) / explored) ** 2
    spacing = 0.0 if policy.goals else float(np.quantile(isolation(fit.model, u), USUAL_SHARE))
    return Planner(True, CAUTION, RISK, proof, spacing)


def _with_kl(
    state: SurrogateState, policy: NetworkPolicy, newest: Array
) -> tuple[SurrogateState, float]:
    """The KL divergence from the last update's policy, and the state that can give the next one.

    A search takes time, so it is averaged over a few contexts of the last batch alone.
    """
    last = state.last_plan or Plan(newest, start_params(policy, newest), np.diag(state.first_sigma))
    now, ahead = np.split(best_params(policy, np.vstack([last.inputs, newest])), [len(last.inputs)])
    kl = gaussian_kl(now - last.params, policy.factor, last.factor)
    return replace(state, last_plan=Plan(newest, ahead, policy.factor)), kl


def _factor(state: SurrogateState, policy: NetworkPolicy, fit: Fit) -> Array:
    """The factor of the covariance to draw with, in first σ."""
    assert fit.model
    size, stages = policy.n_params, fit.stages
    n = max(1, min(state.live, int(stages.worked.sum()) if stages else state.live))
    if is_limited(policy):  # a safe set grows by a distance, whatever the parameters' number
        scale = math.sqrt(min(1, REWARD_DELAY / n) / size)
    elif reward := fit.model.find(REWARD):
        noise_share = reward.noise / reward.posterior.scale
        scale = max(math.sqrt(REWARD_DELAY / n), NOISE_WIDTH * noise_share)
    else:  # rewards that are all the same are no reason to narrow
        scale = TARGET_DELAY * math.sqrt(size) / n if policy.goals else 1.0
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


def _growth(
    state: SurrogateState, policy: NetworkPolicy, model: OutcomeModel, rng: np.random.Generator
) -> float:
    """σ's growth. It falls while most attempts are lost, and rises while none has an effect."""
    rewards, n = state.buffer.rollouts.rewards, min(state.live, step_size.MIN_BATCH)
    is_crash = rewards <= (
        crash_level(rewards) if np.ptp(rewards / 4) and not policy.goals else -np.inf
    )
    kept = state.attempts.failures(LATEST)[1] * (1 - is_crash[-LATEST:].mean())
    if len(model.unsafe) and (kept < 1 - MAX_LOST or state.growth < 1):
        growth = state.growth * math.exp(NARROWING * n * (kept - 1 + MAX_LOST))
        return min(max(growth, MIN_GROWTH), max(1.0, state.growth))
    reward, size, rows = model.find(REWARD), len(state.first_sigma), model.safe
    if reward is None or reward.warp is None or len(rows) < 2:
        return state.growth
    first, second, contexts = rows[rng.integers(len(rows), size=(3, SENSITIVITY_PAIRS))]
    scores = [reward.posterior.predict(x[:, :size], contexts[:, size:])[0] for x in (first, second)]
    sensitivity = float(np.mean((scores[0] - scores[1]) ** 2)) / 2
    n = min(state.untrained, state.live)
    error = unexplained(reward.posterior)
    return state.growth * math.exp(step_size.widening(n, size, state.growth, sensitivity, error))
