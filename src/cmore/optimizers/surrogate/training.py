"""Test the ensemble on new rollouts, review the encoder, and refit the ensemble.

The network climbs the ensemble. While the planner leads, it is needed only to teach an encoder.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from cmore._util.checks import Array
from cmore.models.base import TrainingData
from cmore.models.ensemble import Ensemble
from cmore.models.networks.mlp import with_inputs
from cmore.optimizers.surrogate import step_size
from cmore.optimizers.surrogate.buffer import ReplayBuffer
from cmore.optimizers.surrogate.deployment import searching
from cmore.optimizers.surrogate.novelty import batch_novelty
from cmore.optimizers.surrogate.ranges import with_input_range
from cmore.optimizers.surrogate.regression import least_squares
from cmore.optimizers.surrogate.scales import Scales, input_scale
from cmore.optimizers.surrogate.state import SurrogateState
from cmore.policy.controller import NetworkSearch
from cmore.policy.network import NetworkPolicy, deviations, hold, means

NOVELTY_WINDOW = 30  # rollouts, at least, by which novelty is judged
# When the features change, the networks train as for this many rollouts. With no more than that
# they start afresh, and otherwise from their weights, which bounds the time of the update.
RETRAINED_ROLLOUTS = 120


class Training(NamedTuple):
    """The `data` that the ensemble was fitted to, of which `n` rollouts were new.

    `novelty` is how far those explored, from 0 to 1, and `explored` how many they count as.
    """

    data: TrainingData
    n: int
    novelty: float
    explored: float
    notes: dict[str, Any]


def train_ensemble(
    state: SurrogateState, policy: NetworkPolicy, rng: np.random.Generator
) -> tuple[SurrogateState, NetworkPolicy, Training | None]:
    """Learn from the buffer's `untrained` rollouts, if the ensemble is needed and due."""
    n, explored = min(state.untrained, len(state.buffer)), state.control.explored
    is_due = n >= (state.control.batch_size(len(state.buffer)) if policy.goals else 1)
    if not (is_due and (state.network_leads or state.encoder_schedule)):
        return state, policy, None
    state, rewards = replace(state, untrained=0), state.buffer.rollouts.rewards
    novelty = 0.0 if rewards.min() == rewards.max() else _novelty(state, searching(policy), n)
    if rewards.min() == rewards.max() or (not novelty and explored <= step_size.FIRST_ROLLOUTS):
        return state, _with_range(state, policy, rng), None
    state, notes = _tested(state, searching(policy), n, novelty, rng)
    state, policy, same_features = _with_reviewed_encoder(state, policy, rng)
    policy = _with_range(state, policy, rng)

    rollouts, inputs = state.buffer.rollouts, state.buffer.inputs
    scales = Scales.of(rollouts, inputs, state.first_sigma, state.projection)
    if state.projection:
        inputs = state.projection.screened(inputs)[0]
    last = state.scales.contexts if same_features and state.scales and state.projection else None
    if last and last.matrix.shape != scales.contexts.matrix.shape:  # the rank has changed
        change = least_squares(scales.contexts(inputs), old := last(inputs))
        ensemble = state.ensemble.with_contexts(*change) if old.size else Ensemble()
        state, same_features = replace(state, ensemble=ensemble), False
    n_new = n if same_features else max(n, min(len(rollouts), RETRAINED_ROLLOUTS))
    data = scales.training_data(rollouts, inputs, n_new)
    state = replace(state, scales=scales, ensemble=state.ensemble.fitted(data, rng))
    return state, policy, Training(data, n, novelty, state.control.explored - explored, notes)


def _with_range(
    state: SurrogateState, policy: NetworkPolicy, rng: np.random.Generator
) -> NetworkPolicy:
    return with_input_range(state, policy, rng) if state.network_leads else policy


def _novelty(state: SurrogateState, policy: NetworkPolicy, n: int) -> float:
    """How far the last `n` rollouts explored."""
    if state.awaits_encoder(policy) or policy.goals is not None:
        return 1.0
    buffer = state.buffer
    last = buffer[-max(2 * n, NOVELTY_WINDOW) :]
    scales = state.scales or Scales.of(
        buffer.rollouts, buffer.inputs, state.first_sigma, state.projection
    )
    z = deviations(policy, last.rollouts.params, last.inputs)
    # A log's controller shows best in the parameters themselves, unless it is like the policy.
    own = np.linalg.solve(policy.factor, (last.rollouts.params - scales.params.centre).T).T
    u = scales.contexts(last.inputs)
    return min(batch_novelty(z, u, n), batch_novelty(np.clip(own, -1e6, 1e6), u, n))


def _tested(
    state: SurrogateState, policy: NetworkPolicy, n: int, novelty: float, rng: np.random.Generator
) -> tuple[SurrogateState, dict[str, Any]]:
    """The state after testing the models on the last `n` rollouts, and notes on the test."""
    buffer, scales, ensemble = state.buffer, state.scales, state.ensemble
    if scales is None:
        return state, {}
    last, schedule = buffer[-n:], state.encoder_schedule
    params, u = last.rollouts.params, scales.contexts(hold(policy, last.inputs))
    y = scales.warp(last.rollouts.rewards)
    tested, residuals = ensemble.tested(scales.params(params), u, y)
    state = replace(
        state,
        ensemble=tested,
        buffer=replace(buffer, residuals=np.append(buffer.residuals[:-n], residuals)),
        encoder_schedule=schedule and schedule.tested(buffer, n, ensemble, scales, rng),
    )
    notes = {"model_error": float(np.mean(residuals**2) / y.var()) if y.var() > 1e-20 else None}
    if state.awaits_encoder(policy):
        return state, notes
    advantages = y - ensemble.predict(scales.params(means(policy, last.inputs)), u)[0]
    z = deviations(policy, params, last.inputs)
    return replace(state, control=state.control.observed(z, residuals, advantages, novelty)), notes


def _with_reviewed_encoder(
    state: SurrogateState, policy: NetworkPolicy, rng: np.random.Generator
) -> tuple[SurrogateState, NetworkPolicy, bool]:
    """After any review of the encoder that is due, and whether the models still apply."""
    schedule, before = state.encoder_schedule, state.buffer
    if not schedule or not state.scales or schedule.told < schedule.review:
        return state, policy, True
    schedule, reviewed, buffer, same_features = schedule.retrain_encoder(
        policy, before, state.ensemble, state.scales, state.aside.pixels(policy.encoder), rng
    )
    state = replace(state, encoder_schedule=schedule, buffer=buffer)
    if same_features:
        return state, reviewed, True
    change = least_squares(buffer.inputs, before.inputs)
    return *with_new_features(state, reviewed, policy, before, change), False


def with_new_features(
    state: SurrogateState,
    policy: NetworkPolicy,
    former: NetworkPolicy,
    before: ReplayBuffer,
    change: tuple[Array, Array],
) -> tuple[SurrogateState, NetworkPolicy]:
    """Carry over all else, once the `state`'s buffer and the `policy`'s layers have new inputs.

    The `former` policy took those of `before`, which are the new ones after the affine `change`.
    """
    buffer = state.buffer
    search, start = (
        with_inputs(layers, *change) if layers and former.encoder else None
        for layers in (former.network.layers, former.start_layers)
    )
    policy = replace(policy, network=NetworkSearch(search), start_layers=start)
    attempts = state.attempts.with_inputs(*least_squares(before.inputs, buffer.inputs))
    ensemble = Ensemble()
    if len(buffer) > RETRAINED_ROLLOUTS and before.inputs.size and state.scales:
        new = input_scale(buffer.rollouts, buffer.inputs, state.projection)(buffer.inputs)
        old = state.scales.contexts(before.inputs)
        ensemble = state.ensemble.with_contexts(*least_squares(new, old))
    state = replace(state, ensemble=ensemble, attempts=attempts, model=None)
    return state, replace(policy, input_range=None, model=None, planner=None)
