"""With targets or limits: when the planner is refitted, how widely it explores, and who leads."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from cmore.models.gp.process import GaussianProcess
from cmore.models.networks.mlp import forward
from cmore.models.outcomes.processes import WINDOW
from cmore.optimizers.base import Step
from cmore.optimizers.surrogate.buffer import ReplayBuffer
from cmore.optimizers.surrogate.planner_fit import fit_planner, limit_excesses
from cmore.optimizers.surrogate.regression import distilled
from cmore.optimizers.surrogate.state import SurrogateState
from cmore.optimizers.surrogate.step_size import MAX_BATCH
from cmore.policy.network import NetworkPolicy, best_params, hold, is_limited, region
from cmore.policy.planner import Planner
from cmore.problem.outcomes import OutcomeGoals

MIN_ROLLOUTS = 3  # before the first fit; with limits they all run the start, and show its noise
BATCH_SHARE = 1 / 40  # of the rollouts so far, by which a batch exceeds 1

TARGET_DELAY = 2.5  # rollouts per √parameter, after which σ falls as 1/n with targets alone
REWARD_DELAY = 60  # rollouts, after which σ falls as 1/√n with a reward
MIN_SCALE = 0.05  # of the first σ, so that the slopes stay known and drift is followed

MAX_PLANNED_PARAMS = 16  # with more, the network may optimise better once the window is full
MAX_UNEXPLAINED = 0.1  # of the variance, held out; if the processes leave more, it then does


def batch_size(rollouts: int) -> int:
    """Small batches, so that a broken limit is soon learned."""
    return min(MAX_BATCH, 1 + int(BATCH_SHARE * rollouts))


def with_costs(new: ReplayBuffer, buffer: ReplayBuffer, goals: OutcomeGoals) -> ReplayBuffer:
    """`new` with the targets' cost taken off its rewards, and those as told as a last outcome.

    A missing outcome is taken to miss its target by the median of the misses so far.
    """
    rollouts, width = new.rollouts, len(goals.target)
    outcomes = rollouts.outcomes if rollouts.outcomes.size else np.full((len(new), width), np.nan)
    targets = goals.targets(new.inputs)
    filled = outcomes.copy()
    for j in np.flatnonzero(goals.targeted & np.isnan(outcomes).any(axis=0)):
        misses = outcomes[:, j] - targets[:, j]
        if len(buffer):
            earlier = buffer.rollouts.outcomes[:, j] - goals.targets(buffer.inputs)[:, j]
            misses = np.append(misses, earlier)
        usual = np.median(np.abs(known)) if len(known := misses[np.isfinite(misses)]) else 0.0
        filled[:, j] = np.where(np.isnan(outcomes[:, j]), targets[:, j] + usual, outcomes[:, j])
    rewards = rollouts.rewards - goals.cost(filled, new.inputs)
    outcomes = np.column_stack([outcomes, rollouts.rewards])
    return replace(new, rollouts=replace(rollouts, rewards=rewards, outcomes=outcomes))


def update_planner(
    state: SurrogateState, policy: NetworkPolicy, rng: np.random.Generator
) -> Step[SurrogateState]:
    """The policy with a planner for the buffer's rollouts, if they are enough for one."""
    goals, buffer, start = policy.goals, state.buffer, policy.start_layers or policy.layers
    assert goals
    if state.awaits_encoder(policy):
        return Step(policy, state)
    policy, inputs = replace(policy, start_layers=start), buffer.inputs
    at_start = region(policy).nearest(forward(start, hold(policy, inputs))[0])
    offsets = (buffer.rollouts.params - at_start) / state.first_sigma
    excesses, unsafe_start = limit_excesses(goals, buffer, np.sqrt(np.mean(offsets**2, axis=1)))
    notes: dict[str, Any] = {"unsafe_start": unsafe_start}
    if len(buffer) < MIN_ROLLOUTS or np.isnan(excesses).all(axis=1).any():
        if policy.planner is None and is_limited(policy):
            policy = replace(policy, layers=start, search_layers=None)
        return Step(policy, state, notes)

    processes, planner = fit_planner(state, policy, inputs, excesses)
    state = replace(state, processes=tuple(replace(each, posterior=None) for each in processes))
    policy = replace(policy, planner=planner)
    if state.network_leads or planner is None:
        return Step(policy, state, notes)
    policy = replace(policy, factor=np.diag(state.first_sigma * _scale(planner, len(buffer))))
    notes |= {"kl": None, "kl_bound": None, "window": min(len(buffer), WINDOW)}
    is_large = policy.n_params > MAX_PLANNED_PARAMS and len(buffer) > WINDOW
    if is_large and _unexplained(processes[: goals.targeted.sum() + 1]) > MAX_UNEXPLAINED:
        recent = inputs[-WINDOW:]
        layers = distilled(recent, best_params(policy, recent, start), state.first_sigma, rng)
        control = replace(state.control, explored=float(len(buffer)))
        state = replace(state, network_leads=True, control=control)
        return update_planner(state, replace(policy, layers=layers, search_layers=None), rng)
    return Step(policy, state, notes)


def _scale(planner: Planner, n: int) -> float:
    """The σ to draw with after `n` rollouts, over the first."""
    objective, root = planner.objective, math.sqrt(planner.seeds.shape[1])
    scale = math.sqrt(REWARD_DELAY / n) if objective.has_reward else TARGET_DELAY * root / n
    if objective.has_limits:  # a safe set grows by a distance, whatever the parameters' number
        scale = math.sqrt(min(1, REWARD_DELAY / n)) / root
    return min(1.0, max(MIN_SCALE, scale))


def _unexplained(processes: list[GaussianProcess]) -> float:
    """The largest share of its variance that one of these leaves, held out."""
    posteriors = [each.posterior for each in processes if each.posterior]
    shares = [np.mean((each.leave_one_out_errors() / each.scale) ** 2) for each in posteriors]
    return float(max(shares, default=0.0))
