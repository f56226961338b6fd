"""Restrict a step that is taken from a log: the rollouts that it uses, and how far it goes."""

import math
from dataclasses import replace

import numpy as np

from cmore._util.checks import Array
from cmore.optimizers.local.logs.detection import LogAssessment
from cmore.optimizers.local.whitening import whitened
from cmore.optimizers.rollouts import Rollouts
from cmore.policy.base import LinearGaussianPolicy, means, spreads

IMITATION_MARGIN = 2.0  # standard deviations past a typical draw, within which a log is imitated
TRUSTED_WIDTHS = 1.5  # of a log: within these, even a poor model of it may be followed


def usable_rollouts(
    policy: LinearGaussianPolicy,
    batch: Rollouts,
    log: LogAssessment,
    imitates: bool,
    rng: np.random.Generator,
) -> Rollouts:
    """The rollouts to learn from, which may be none. An update that `imitates` gets near ones."""
    if log.unexplored.all() or log.distant or (imitates and not log.better):
        return batch[:0]
    if log.unexplored.any():
        # Redraw those parameters given the others, so that the model finds no effect of them.
        noise = rng.standard_normal(batch.params.shape) @ policy.factor.T
        drawn, seen = means(policy, batch.contexts) + noise, ~log.unexplored
        response = policy.factor @ np.linalg.pinv(policy.factor[seen])
        batch = replace(batch, params=drawn + (batch.params - drawn)[:, seen] @ response.T)
    if not imitates:
        return batch
    near = (
        np.linalg.norm(whitened(policy, batch), axis=1)
        < math.sqrt(policy.n_params) + IMITATION_MARGIN
    )
    return batch[near] if near.mean() >= 0.5 else batch[:0]


def is_supported(
    new: LinearGaussianPolicy, old: LinearGaussianPolicy, log: LogAssessment, error: float
) -> bool:
    """Whether a model of a log, with this held-out `error`, can be followed as far as `new`."""
    before, after = (log.coverage.distance(policy, ~log.unexplored) for policy in (old, new))
    return after <= max(before, TRUSTED_WIDTHS, 1 / math.sqrt(error))


def restricted(
    new: LinearGaussianPolicy, old: LinearGaussianPolicy, log: LogAssessment
) -> LinearGaussianPolicy:
    """`new`, but nowhere wider than `old`, and with unexplored parameters as they were."""
    unexplored, factor = log.unexplored, old.factor
    if not np.array_equal(new.factor, factor):
        left, values, right = np.linalg.svd(np.linalg.solve(factor, new.factor))
        factor = new.factor if values[0] <= 1 else factor @ (left * np.minimum(values, 1)) @ right
    sigma = np.linalg.norm(factor, axis=1)
    wanted = np.minimum(np.where(unexplored, spreads(old), sigma), log.max_sigma)
    return replace(
        old,
        offset=np.where(unexplored, old.offset, new.offset),
        gain=np.where(unexplored[:, None], old.gain, new.gain),
        factor=factor * (wanted / sigma)[:, None],
    )


def unexplored_message(unexplored: Array) -> str:
    """The warning about a log that did not explore these parameters."""
    numbers = np.flatnonzero(unexplored).tolist()
    which = "the parameters" if unexplored.all() else f"parameters {numbers} (counting from 0)"
    return (
        f"these rollouts vary {which} too little, apart from following the context, to show what "
        "is better near the current policy, so those stay as they are. To start from the "
        "controller that made such a log, use `cmore init --demos`, or `cmore.imitate`"
    )
