"""What goes into a step that is taken from a log, and what may come out of it."""

import math
from dataclasses import replace

import numpy as np

from cmore._util.checks import Array
from cmore.optimizers.local.logs.detection import Finding
from cmore.optimizers.local.whitening import whitened
from cmore.optimizers.rollouts import Rollouts
from cmore.policy.base import LinearGaussianPolicy, means, spreads

MARGIN = 2.0  # standard deviations past a typical draw, within which a log is fit to imitate
NEARBY = 1.5  # widths of a log, within which even a poor model of it may be followed


def usable(
    policy: LinearGaussianPolicy,
    batch: Rollouts,
    found: Finding,
    imitates: bool,
    rng: np.random.Generator,
) -> Rollouts:
    """What to learn from, which may be nothing. An update that `imitates` is given the least."""
    if found.blind.all() or found.beside or (imitates and not found.better):
        return batch[:0]
    if found.blind.any():  # these are drawn anew, given the rest, so that they seem to do nothing
        noise = rng.standard_normal(batch.params.shape) @ policy.factor.T
        drawn, seen = means(policy, batch.contexts) + noise, ~found.blind
        response = policy.factor @ np.linalg.pinv(policy.factor[seen])
        batch = replace(batch, params=drawn + (batch.params - drawn)[:, seen] @ response.T)
    if not imitates:
        return batch
    near = np.linalg.norm(whitened(policy, batch), axis=1) < math.sqrt(policy.n_params) + MARGIN
    return batch[near] if near.mean() >= 0.5 else batch[:0]


def supported(
    new: LinearGaussianPolicy, old: LinearGaussianPolicy, found: Finding, error: float
) -> bool:
    """Whether a model of a log, with this held-out `error`, can be followed as far as `new`."""
    before, after = (found.cloud.distance(policy, ~found.blind) for policy in (old, new))
    return after <= max(before, NEARBY, 1 / math.sqrt(error))


def restrained(
    new: LinearGaussianPolicy, old: LinearGaussianPolicy, found: Finding
) -> LinearGaussianPolicy:
    """`new`, but no wider than `old` along any direction, and unchanged where the log is blind."""
    blind, factor = found.blind, old.factor
    if not np.array_equal(new.factor, factor):
        left, values, right = np.linalg.svd(np.linalg.solve(factor, new.factor))
        factor = new.factor if values[0] <= 1 else factor @ (left * np.minimum(values, 1)) @ right
    sigma = np.linalg.norm(factor, axis=1)
    wanted = np.minimum(np.where(blind, spreads(old), sigma), found.widest)
    return replace(
        old,
        offset=np.where(blind, old.offset, new.offset),
        gain=np.where(blind[:, None], old.gain, new.gain),
        factor=factor * (wanted / sigma)[:, None],
    )


def message(blind: Array) -> str:
    """The warning about a log that is blind on these parameters."""
    numbers = np.flatnonzero(blind).tolist()
    which = "the parameters" if blind.all() else f"parameters {numbers} (counting from 0)"
    return (
        f"these rollouts vary {which} too little, apart from following the context, to show what "
        "is better near the current policy, so those stay as they are. To start from the "
        "controller that made such a log, use `cmore init --demos`, or `cmore.imitate`"
    )
