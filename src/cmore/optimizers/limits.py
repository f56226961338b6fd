"""Whitened coordinates, and the limits that keep them within floating point."""

import numpy as np

from cmore._checks import Array
from cmore.optimizers.rollouts import Rollouts
from cmore.policy import LinearGaussianPolicy, means

SPREADS = (1e-12, 1e8)  # limits on exploration, in starting standard deviations
MAX_CONDITION = 1e6  # of the factor, which keeps the covariance positive definite in float64
MAX_DISTANCE = 1e7  # standard deviations, past which a rollout says nothing about this region


def whitened(policy: LinearGaussianPolicy, rollouts: Rollouts) -> Array:
    """z for each rollout: its distance from the policy's mean, in standard deviations."""
    return np.linalg.solve(policy.factor, (rollouts.params - means(policy, rollouts.contexts)).T).T


def within_reach(z: Array) -> Array:
    """Which rollouts are near enough to learn from."""
    return np.abs(z).max(axis=1) < MAX_DISTANCE


def overstrains(new: Array, old: Array, first_spread: Array) -> bool:
    """Whether changing a covariance factor from `old` to `new` takes it further past a limit."""
    values = np.linalg.svd(np.stack([new, old]) / first_spread[:, None], compute_uv=False)
    most, least = values[:, 0], np.maximum(values[:, -1], 1e-100)
    strain = np.max([SPREADS[0] / least, most / SPREADS[1], most / least / MAX_CONDITION], axis=0)
    return bool(strain[0] > max(1.0, strain[1]))
