"""With targets or limits: refit a Gaussian process to each, and give the policy a new planner."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from cmore._util.checks import Array
from cmore.models.affine import Affine
from cmore.models.gp.process import GaussianProcess
from cmore.models.networks.mlp import forward
from cmore.models.outcomes.objective import Objective
from cmore.models.outcomes.processes import WINDOW, fit_limit, fit_outcome, stacked
from cmore.optimizers.base import Step
from cmore.optimizers.surrogate.buffer import ReplayBuffer
from cmore.optimizers.surrogate.regression import distilled
from cmore.optimizers.surrogate.scales import context_scale
from cmore.optimizers.surrogate.state import SurrogateState
from cmore.optimizers.surrogate.step_size import MAX_BATCH
from cmore.policy.network import NetworkPolicy, best_params, hold, is_limited
from cmore.policy.planner import Planner
from cmore.problem.outcomes import OutcomeGoals

MIN_ROLLOUTS = 3  # before the first fit; with limits they all run the start, and show its noise
BATCH_SHARE = 1 / 40  # of the rollouts so far, by which a batch exceeds 1
START_ROLLOUTS = 4  # the nearest to the start, which measure its distance from each limit
AT_START = 0.05  # first σ, within which a rollout counts as one of the start
SEEDS = 12  # the latest rollouts' parameters, from the best of which the planner searches
FRAME_NOISE_STDS = 2.0  # added to a limit's bound with a picture: what the encoder misses is noise
LOWEST_REWARD = 3.0  # times the rewards' usual range under their median, to which a penalty is cut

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
    offsets = (buffer.rollouts.params - forward(start, hold(policy, inputs))[0]) / state.first_sigma
    excesses, unsafe_start = _excesses(goals, buffer, np.sqrt(np.mean(offsets**2, axis=1)))
    notes: dict[str, Any] = {"unsafe_start": unsafe_start}
    if len(buffer) < MIN_ROLLOUTS or np.isnan(excesses).all(axis=1).any():
        if policy.planner is None and is_limited(policy):
            policy = replace(policy, layers=start, search_layers=None)
        return Step(policy, state, notes)

    processes, planner = _fitted(state, policy, inputs, excesses)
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


def _excesses(
    goals: OutcomeGoals, buffer: ReplayBuffer, from_start: Array
) -> tuple[Array, tuple[int, ...]]:
    """For each limit, the rollouts' excess in start's margins; and the outcomes that it breaks."""
    outcomes, limits = buffer.rollouts.outcomes[:, :-1], np.append(goals.low, goals.high)
    excesses = np.hstack([goals.low - outcomes, outcomes - goals.high]).T[np.isfinite(limits)]
    nearest, broken = np.argsort(from_start, kind="stable"), set()
    for excess, side in zip(excesses, np.flatnonzero(np.isfinite(limits)), strict=True):
        rows = nearest[np.isfinite(excess[nearest])][:START_ROLLOUTS]
        if len(rows):
            if len(own := excess[rows[from_start[rows] < AT_START]]) and own.mean() > 0:
                broken.add(int(side) % len(goals.low))
            excess /= max(abs(excess[rows].mean()), excess[rows].std()) or abs(limits[side]) or 1.0
    return np.clip(excesses, -1e6, 1e6), tuple(sorted(broken))


def _fitted(
    state: SurrogateState, policy: NetworkPolicy, inputs: Array, excesses: Array
) -> tuple[list[GaussianProcess], Planner | None]:
    """A process for each target, the reward and each limit; those not in use have no posterior."""
    goals, rollouts, sigma = policy.goals, state.buffer.rollouts, state.first_sigma
    assert goals
    params, contexts = Affine(rollouts.params[0], 1 / sigma, sigma), context_scale(inputs)
    points = np.hstack([params(rollouts.params), contexts(inputs)])
    outcomes, rewards = rollouts.outcomes[:, :-1], _without_penalties(rollouts.outcomes[:, -1])
    targeted = np.flatnonzero(goals.targeted)
    k = len(targeted)
    processes = list(state.processes) or [GaussianProcess()] * (k + 1 + len(excesses))
    if not state.network_leads:
        for i, values in enumerate((outcomes / goals.tolerance).T[targeted]):
            if np.isfinite(values).any():
                processes[i] = fit_outcome(processes[i], points, values, min_scale=1.0)
        if np.ptp(rewards) > 0:
            processes[k] = fit_outcome(processes[k], points, rewards)
    for i, excess in enumerate(excesses, k + 1):
        processes[i] = fit_limit(processes[i], points, excess)
    if not (posteriors := [each.posterior for each in processes if each.posterior]):
        return processes, None
    if state.encoder_schedule is not None:
        for i, process in enumerate(processes[k + 1 :], len(posteriors) - len(excesses)):
            posteriors[i] = replace(posteriors[i], level=FRAME_NOISE_STDS * process.noise)

    is_safe = (excesses <= 0).all(axis=0)
    unsafe = [points[~is_safe][-WINDOW:]]
    if len(failed := state.failure_model.failures(WINDOW)[0]):
        tried, met = np.split(failed, [len(sigma)], axis=1)
        unsafe.append(np.hstack([params(tried), contexts(met)]))
    used = targeted[[each.ready() for each in processes[:k]]]
    safe = points[is_safe][-WINDOW:]
    objective = Objective(
        stacked(posteriors), len(used), processes[k].ready(), safe, np.vstack(unsafe)
    )
    seeds = (safe if len(safe) else points)[-SEEDS:, : len(sigma)]
    targets = (goals.target[used], goals.target_column[used], goals.tolerance[used])
    return processes, Planner(objective, params, contexts, *targets, seeds)


def _without_penalties(rewards: Array) -> Array:
    """The rewards in their own units, as a cost is added to them, but with no huge penalty."""
    median, high = np.quantile(rewards, [0.5, 1], method="higher")
    floor = median - LOWEST_REWARD * (high - median) if high > median else -np.inf
    return np.clip(rewards, max(floor, -1e100), 1e100)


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
