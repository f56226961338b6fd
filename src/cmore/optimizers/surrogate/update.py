"""One update of `GlobalCMORE`, as pure functions of its state, its policy and a batch."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from cmore._util.checks import Array
from cmore.optimizers.base import Step
from cmore.optimizers.rollouts import Rollouts, mean_and_std
from cmore.optimizers.surrogate import planning, recovery
from cmore.optimizers.surrogate.buffer import ReplayBuffer
from cmore.optimizers.surrogate.input_range import with_input_range
from cmore.optimizers.surrogate.network_update import update_network, with_acquisition
from cmore.optimizers.surrogate.state import SurrogateState
from cmore.policy.network import NetworkPolicy


def update(
    state: SurrogateState, policy: NetworkPolicy, batch: Rollouts, rng: np.random.Generator
) -> Step[SurrogateState]:
    """Learn from a `batch` of rollouts that did not fail."""
    new, notes = ReplayBuffer.of(batch, policy.encoder), dict[str, Any]()
    unmeasured: bool | Array = False  # where a limit was not measured, which counts as a failure
    if policy.goals is not None:
        new = planning.with_costs(new, state.buffer, policy.goals)
        unmeasured = np.isnan(new.rollouts.outcomes[:, :-1]) @ policy.goals.limited
        notes["reward"], notes["reward_std"] = mean_and_std(new.rollouts.rewards)
    if not len(state.buffer):
        failures = len(state.failure_model.attempts)
        policy = recovery.at_first_survivor(policy, new, failures, state.first_sigma)
        if policy.goals is None:  # a policy that was taken over is the new start
            policy = replace(policy, start_layers=None)
    state = replace(
        state,
        buffer=state.buffer.extended(new, rng),
        failure_model=state.failure_model.told(batch.params, new.inputs, unmeasured),
        untrained=state.untrained + len(batch),
    )
    if _network_is_due(state, policy):
        step = update_network(state, policy, rng)
        state, policy, notes = replace(step.state, untrained=0), step.policy, notes | step.notes
    policy = with_input_range(state, policy, rng)
    if policy.goals is not None:
        step = planning.update_planner(state, policy, rng)
        state, policy, notes = step.state, step.policy, notes | step.notes
    return Step(policy, state, notes)


def note_failures(
    state: SurrogateState, policy: NetworkPolicy, batch: Rollouts, rng: np.random.Generator
) -> Step[SurrogateState]:
    """Learn from a `batch` of rollouts that failed."""
    inputs = ReplayBuffer.of(batch, policy.encoder).inputs
    state = replace(
        state, failure_model=state.failure_model.told(batch.params, inputs, failed=True)
    )
    if not len(state.buffer):
        failures = len(state.failure_model.attempts)
        return Step(recovery.after_failures(policy, failures, state.first_sigma), state)
    if policy.goals is not None:
        return planning.update_planner(state, policy, rng)
    if state.scales is None or policy.acquisition is None:
        return Step(policy, state)
    state = replace(state, failure_model=state.failure_model.fitted(state.scales))
    return Step(with_acquisition(state, policy), state)


def _network_is_due(state: SurrogateState, policy: NetworkPolicy) -> bool:
    """While the planner optimises, the network's models are needed only to teach an encoder."""
    if policy.goals is None:
        return True
    is_needed = state.network_leads or state.encoder_schedule is not None
    return is_needed and state.untrained >= state.control.batch_size(len(state.buffer))
