"""One update of `GlobalCMORE`, as pure functions of its state, its policy and a batch.

context → features → stored rollouts → outcome model → strategy → policy
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from cmore.optimizers.base import Step
from cmore.optimizers.rollouts import Rollouts, mean_and_std
from cmore.optimizers.surrogate import planner_strategy, recovery, strategy, views
from cmore.optimizers.surrogate.buffer import ReplayBuffer, with_costs
from cmore.optimizers.surrogate.calibration import calibrated
from cmore.optimizers.surrogate.model_fit import fit_model, with_coverage
from cmore.optimizers.surrogate.ranges import input_range
from cmore.optimizers.surrogate.state import SurrogateState
from cmore.optimizers.surrogate.training import train_ensemble
from cmore.optimizers.surrogate.wide import with_projection
from cmore.policy.network import NetworkPolicy, start_reads_context


def update(
    state: SurrogateState, policy: NetworkPolicy, batch: Rollouts, rng: np.random.Generator
) -> Step[SurrogateState]:
    """Learn from a `batch` of rollouts, of which those with no finite reward failed."""
    state, policy, batch, messages = views.followed(state, policy, batch, rng)
    is_first, earlier = not len(state.buffer), state.aside
    state, new = _stored(state, policy, batch, rng)
    messages += state.aside.messages(earlier, policy)
    step = _learned(state, policy, new, is_first, rng)
    return replace(step, messages=[*messages, *step.messages])


def _learned(
    state: SurrogateState,
    policy: NetworkPolicy,
    new: ReplayBuffer,
    is_first: bool,
    rng: np.random.Generator,
) -> Step[SurrogateState]:
    """The step for a `state` that has just stored the `new` rollouts."""
    if not len(state.buffer):
        return Step(recovery.after_failures(policy, len(state.attempts), state.first_sigma), state)
    if is_first:
        policy = strategy.taken_over(policy, state.first_sigma, rng)
        if not policy.goals and start_reads_context(policy):
            state = replace(state, vectors=None)  # a projection would lose what the start reads
    state = with_projection(state, policy)
    policy = _without_preview(state, policy)
    state, policy = strategy.chosen(state, policy, rng)
    if is_first:
        policy = recovery.at_first_survivor(policy, state)
    notes: dict[str, Any] = {}
    if len(new):
        notes["reward"], notes["reward_std"] = mean_and_std(new.rollouts.rewards)
        state = replace(state, model=state.model and calibrated(state.model, new, policy.goals))

    state, policy, training = train_ensemble(state, policy, rng)
    fit = fit_model(state, policy)
    step = strategy.leader(state).improve(
        replace(state, model=fit.model), policy, fit, training, rng
    )
    state = step.state
    if not (state.network_leads or state.encoder_schedule):  # so no ensemble waits for them
        state = replace(state, untrained=0)
    notes |= training.notes if training else {}
    return Step(step.policy, state, notes | step.notes | {"unsafe_start": fit.unsafe_start})


def preview(
    state: SurrogateState, policy: NetworkPolicy, waiting: Rollouts, rng: np.random.Generator
) -> NetworkPolicy:
    """The policy whose model also holds the rollouts that are `waiting` for their batch to fill.

    The state stays as it is, so the batch's update does not depend on how its rollouts were told.
    """
    state, new = _stored(replace(state, buffer=state.buffer[:]), policy, waiting, rng)
    if len(new) and state.model:
        state = replace(state, model=calibrated(state.model, new, policy.goals))
    fit = fit_model(state, _without_preview(state, policy), steps=1)
    if state.network_leads:
        return replace(policy, model=fit.model)
    return planner_strategy.planning(state, policy, fit)


def _without_preview(state: SurrogateState, policy: NetworkPolicy) -> NetworkPolicy:
    """The policy without the one thing from a `preview` that a fit reads: the range of inputs."""
    if state.network_leads or state.model is None:
        return policy
    return replace(policy, input_range=input_range(state.buffer.inputs, state.projection))


def _stored(
    state: SurrogateState, policy: NetworkPolicy, batch: Rollouts, rng: np.random.Generator
) -> tuple[SurrogateState, ReplayBuffer]:
    """The state that holds the `batch`, and those of its rollouts that did not fail.

    Those that were set aside are read again with it, as the encoder may have been revised.
    """
    batch = state.aside.rollouts + batch if len(state.aside.rollouts) else batch
    ran, attempts = np.isfinite(batch.rewards), state.attempts
    is_unread = np.zeros(len(batch), bool)
    if not ran.all():
        failed, is_unread[~ran] = ReplayBuffer.of(batch[~ran], policy.encoder)
        if len(failed):
            attempts = attempts.told(failed.rollouts.params, failed.inputs, True, state.first_sigma)
    new, is_unread[ran] = ReplayBuffer.of(batch if ran.all() else batch[ran], policy.encoder)
    state = replace(state, aside=state.aside.after(batch, is_unread))
    if not len(new):
        return replace(state, attempts=attempts), ReplayBuffer()
    if policy.goals is not None:
        new = with_costs(new, state.buffer, policy.goals)
    state = replace(
        state,
        buffer=state.buffer.extended(new, rng),
        attempts=attempts.told(new.rollouts.params, new.inputs, False, state.first_sigma),
        untrained=state.untrained + len(new),
    )
    return with_coverage(state, policy), new
