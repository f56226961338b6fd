"""Search for a setting that works, while every rollout so far has failed."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from cmore._util.checks import Array
from cmore.optimizers.surrogate.buffer import ReplayBuffer
from cmore.policy.base import spreads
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
    return replace(policy, factor=factor, search_layers=policy.layers)


def at_first_survivor(
    policy: NetworkPolicy, survivors: ReplayBuffer, failures: int, first_sigma: Array
) -> NetworkPolicy:
    """The policy once there are `survivors`: restarted at the best, if the start is at fault."""
    scale = float(np.max(spreads(policy) / first_sigma))
    if failures < FAILURES_PER_SCALE or (scale <= 1 and not is_limited(policy)):
        return policy
    best = survivors.rollouts.params[survivors.rollouts.rewards.argmax()]
    return replace(
        policy,
        layers=linear_layers(best, np.zeros(policy.layers[-1].shape)),
        factor=policy.factor * min(1, RESTART_SCALE / scale),
        search_layers=None,
        start_layers=None,
    )
