"""Which strategy leads, and the hand-over from the planner to the network.

| the problem has | the planner leads |
| --- | --- |
| choices, or goals with no tolerances to weigh them | always |
| targets, goals or limits | always, unless parameters are many and its models fall short |
| a reward alone, few parameters, and a narrow or projected context | for a few hundred rollouts |
| the same, but most rewards lie far under a few | until that shows |
| a reward with a frame, outcomes or a start that reads the context | never |
"""

from __future__ import annotations

from dataclasses import replace
from typing import Protocol

import numpy as np

from cmore._util.checks import Array
from cmore.models.outcomes.processes import unexplained
from cmore.optimizers.base import Step
from cmore.optimizers.surrogate import network_strategy, planner_strategy
from cmore.optimizers.surrogate.crashes import crashed
from cmore.optimizers.surrogate.model_fit import MAX_FITTED, Fit, fit_model
from cmore.optimizers.surrogate.regression import distilled
from cmore.optimizers.surrogate.state import SurrogateState
from cmore.optimizers.surrogate.step_size import EARLY_ROLLOUTS, MAX_PLANNED_PARAMS
from cmore.optimizers.surrogate.training import Training
from cmore.policy.controller import NetworkSearch
from cmore.policy.network import NetworkPolicy, best_params, controller, region, start_params

MAX_PLANNED_INPUTS = 16  # with a reward alone; with more, the network's models learn faster
WIDE_ROLLOUTS = 400  # that the planner leads with a wide context, whose directions take longer
MAX_CRASHED = 0.5  # of the rollouts; a process takes the few that stand above them for spikes
MIN_SPARSE = 12  # rollouts, among fewer of which one lucky reward would pass for that
MAX_UNEXPLAINED = 0.1  # hand over if the processes leave more than this share of held-out variance


class Strategy(Protocol):
    """A module that turns what has been learned into a policy."""

    def improve(
        self,
        state: SurrogateState,
        policy: NetworkPolicy,
        fit: Fit,
        training: Training | None,
        rng: np.random.Generator,
    ) -> Step[SurrogateState]:
        """The next policy, given the outcome model's `fit` and any `training` of the ensemble."""


def leader(state: SurrogateState) -> Strategy:
    """The strategy that leads."""
    return network_strategy if state.network_leads else planner_strategy


def chosen(
    state: SurrogateState, policy: NetworkPolicy, rng: np.random.Generator
) -> tuple[SurrogateState, NetworkPolicy]:
    """The state and the policy for this update, after any hand-over. That is for good."""
    if state.network_leads or _suits_planner(state, policy):
        return state, policy
    before, state = state, replace(state, network_leads=True)
    if not (policy.planner and state.model):
        return state, policy
    policy = planner_strategy.planning(before, policy, fit := fit_model(before, policy))
    inputs = fit.fitted.inputs
    start, planned = policy.start_layers or policy.layers, best_params(policy, inputs)
    is_start = (planned == start_params(policy, inputs)).all()
    layers = (
        start if is_start else distilled(inputs, planned, state.first_sigma, rng, state.projection)
    )
    control = replace(state.control, explored=float(state.live))
    state = replace(state, control=control, untrained=len(state.buffer))
    return state, replace(
        policy, layers=layers, start_layers=start, planner=None, network=NetworkSearch()
    )


def taken_over(policy: NetworkPolicy, sigma: Array, rng: np.random.Generator) -> NetworkPolicy:
    """A given policy as the start. With limits, the start stays the one that the user trusts."""
    if region(policy).choices.any():  # which no network can imitate
        pass
    elif policy.planner and policy.model and not controller(policy).is_limited:
        inputs = policy.model.contexts.undo(policy.model.safe[:, len(policy.model.stretch) :])
        policy = replace(
            policy,
            layers=distilled(
                inputs, best_params(policy, inputs), sigma, rng, policy.model.projection
            ),
        )
    elif controller(policy).is_limited:
        policy = replace(policy, layers=policy.start_layers or policy.layers)
    return replace(policy, start_layers=None, model=None, planner=None, output_range=None)


def _suits_planner(state: SurrogateState, policy: NetworkPolicy) -> bool:
    is_small = policy.n_params <= MAX_PLANNED_PARAMS
    if region(policy).choices.any() or (policy.goals and not policy.goals.has_fixed_cost):
        return True
    if policy.goals:
        if is_small or state.live <= MAX_FITTED or not (policy.planner and state.model):
            return True
        objective = controller(replace(policy, model=state.model)).objective()
        return all(unexplained(each.posterior) <= MAX_UNEXPLAINED for each in objective.scored)
    start, rewards = policy.start_layers or policy.layers, state.buffer.rollouts.rewards
    n_wide = len(state.projection.weights) if state.projection else 0
    return (
        is_small
        and not (len(rewards) >= MIN_SPARSE and crashed(rewards).mean() > MAX_CRASHED)
        and state.live <= (WIDE_ROLLOUTS if n_wide else EARLY_ROLLOUTS)
        and len(start[0]) - n_wide <= MAX_PLANNED_INPUTS
        and not (state.scales or state.encoder_schedule or state.buffer.rollouts.outcomes.size)
        and not (start[0].size or start[-1].any())
    )
