"""Search for a setting that works, while every rollout so far has failed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cmore._util.checks import Array
from cmore.optimizers.surrogate.state import SurrogateState
from cmore.policy.base import spreads
from cmore.policy.controller import NetworkSearch
from cmore.policy.network import NetworkPolicy, is_limited, linear_layers

FAILURES_PER_SCALE = 4  # after which σ takes its next size
SCALES = (1, 0.25, 2, 3, 4)  # of the first σ: it may be too large, or else the start is at fault
LIMITED_SCALES = (0, 0.1, 0.2, 0.4, 0.8, 1.5, 3)  # the same with limits, which allow no long jump
RESTART_SCALE = 0.5  # of the first σ around a survivor, as failures are near


def after_failures(policy: NetworkPolicy, failures: int, first_sigma: Array) -> NetworkPolicy:
    """The policy to draw from after so many `failures` and nothing else."""
    scales = LIMITED_SCALES if is_limited(policy) else SCALES
    if failures < FAILURES_PER_SCALE:
        return policy
    scale = scales[min(failures // FAILURES_PER_SCALE, len(scales) - 1)]
    factor = policy.factor * (scale * first_sigma / spreads(policy))[:, None]
    return replace(policy, factor=factor, network=NetworkSearch(policy.layers))


def at_first_survivor(policy: NetworkPolicy, state: SurrogateState) -> NetworkPolicy:
    """The policy once there are survivors. A network restarts at the best, if its start fails."""
    scale = float(np.max(spreads(policy) / state.first_sigma))
    policy, rollouts = replace(policy, network=NetworkSearch()), state.buffer.rollouts
    if not state.network_leads or scale <= 1 or len(state.attempts) == len(rollouts):
        return policy
    best = rollouts.params[rollouts.rewards.argmax()]
    layers = linear_layers(best, np.zeros(policy.layers[-1].shape))
    return replace(policy, layers=layers, factor=policy.factor * min(1, RESTART_SCALE / scale))
