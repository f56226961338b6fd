"""Whitened coordinates, and the limits that keep them within floating point."""

import numpy as np

from cmore._util.checks import Array
from cmore.optimizers.rollouts import Rollouts
from cmore.policy.base import LinearGaussianPolicy, means

MAX_DISTANCE = 1e7  # standard deviations, past which a rollout says nothing about this region


def whitened(policy: LinearGaussianPolicy, rollouts: Rollouts) -> Array:
    """z for each rollout: its distance from the policy's mean, in standard deviations."""
    return np.linalg.solve(policy.factor, (rollouts.params - means(policy, rollouts.contexts)).T).T


def within_range(z: Array) -> Array:
    """Which rollouts are near enough to learn from."""
    return np.abs(z).max(axis=1) < MAX_DISTANCE
