"""The strategy for many rollouts or parameters: a network that climbs the ensemble in KL steps."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from cmore.models.networks.mlp import forward
from cmore.models.outcomes.model import LIMITS, REWARD
from cmore.optimizers.base import Step
from cmore.optimizers.conditioning import worsens_conditioning
from cmore.optimizers.surrogate import step_size
from cmore.optimizers.surrogate.crashes import MIN_SURVIVAL, Crashes
from cmore.optimizers.surrogate.deployment import deployed, searching
from cmore.optimizers.surrogate.model_fit import Fit
from cmore.optimizers.surrogate.ranges import tried_range
from cmore.optimizers.surrogate.state import SurrogateState
from cmore.optimizers.surrogate.step import StepObjective, improved
from cmore.optimizers.surrogate.training import Training
from cmore.policy.base import spreads
from cmore.policy.network import NetworkPolicy, region, start_params
from cmore.policy.planner import Planner

MAX_EXTRAPOLATION = 1.0  # σ beyond the parameters tried, that the models may lead the mean


def improve(
    state: SurrogateState,
    policy: NetworkPolicy,
    fit: Fit,
    training: Training | None,
    rng: np.random.Generator,
) -> Step[SurrogateState]:
    """The policy after a step, if the ensemble has been trained, and with the `fit`'s model."""
    model, notes = fit.model, dict[str, Any]()
    has_limits = model and policy.goals and any(each.role in LIMITS for each in model.processes)
    planner = Planner(optimises=False) if has_limits else None
    policy = replace(policy, model=model, planner=planner)
    if state.scales is None or state.awaits_encoder(policy):
        return Step(policy, state)
    crashes = Crashes.of(searching(policy), state.buffer, state.attempts)
    if training:
        if crashes.survival < MIN_SURVIVAL:  # the few survivors would lead the search astray
            policy = replace(policy, network=replace(policy.network, layers=None))
            crashes = Crashes.of(policy, state.buffer, state.attempts)
        search, notes = _stepped(state, searching(policy), training, crashes, rng)
        policy = deployed(state, policy, search, training.n, rng)
        notes["window"] = len(state.buffer)
    # While crashes are common, an upper confidence bound would go on drawing where they are.
    is_guided = bool(
        model
        and model.find(REWARD)
        and not policy.goals
        and state.control.explored <= step_size.EARLY_ROLLOUTS
        and policy.n_params <= step_size.MAX_PLANNED_PARAMS
        and crashes.survival >= MIN_SURVIVAL
    )
    return Step(replace(policy, network=replace(policy.network, is_guided=is_guided)), state, notes)


def _stepped(
    state: SurrogateState,
    policy: NetworkPolicy,
    training: Training,
    crashes: Crashes,
    rng: np.random.Generator,
) -> tuple[NetworkPolicy, dict[str, Any]]:
    """The policy with its mean moved and σ adjusted, and notes on that."""
    assert state.scales
    control, size, factor = state.control, policy.n_params, policy.factor
    data, where = training.data, region(policy)
    bounds = control.bounds(training.n, size, training.novelty, crashes.survival)
    if not state.ensemble.is_exact:  # only a step on a log, which no rollout checks, goes further
        start = start_params(policy, state.buffer[-1:].inputs)
        margin = MAX_EXTRAPOLATION * spreads(policy)
        where = where.within(tried_range(state.buffer.rollouts.params, start, margin))
    objective = StepObjective(state.ensemble, policy.model, state.scales, factor, where)
    network, kl = improved(objective, objective.network(policy.layers, rng), data, bounds, rng)

    growth = float(np.max(spreads(policy) / state.first_sigma))
    sensitivity = state.ensemble.sensitivity(data, rng)
    log_change = control.log_sigma_change(
        training.explored, size, 2 * kl / size, growth, sensitivity
    )
    u = data.u[rng.integers(len(data), size=max(64, 4 * size))]
    slopes = objective.slopes(forward(network, u)[0], u, rng.standard_normal((len(u), size)))
    change = step_size.factor_change(slopes, min(log_change, crashes.max_log_change))
    if worsens_conditioning(factor @ change, factor, state.first_sigma):
        change = np.eye(size)
    sigma_kl = max(0.0, float(np.sum(change**2) - size) / 2 - float(np.linalg.slogdet(change)[1]))
    policy = replace(policy, layers=objective.layers(network), factor=factor @ change)
    return policy, {"kl": kl + sigma_kl, "kl_bound": bounds.kl + sigma_kl}
