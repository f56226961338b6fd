"""Statistical signs that rollouts were not drawn from the policy."""

import math

import numpy as np
from scipy.special import chdtr, chdtrc, chdtri

from cmore._util.checks import Array
from cmore.optimizers.local.logs.coverage import ENOUGH, REACH, split
from cmore.optimizers.local.whitening import MAX_DISTANCE
from cmore.optimizers.rollouts import Rollouts
from cmore.policy.base import LinearGaussianPolicy

CHANCE = 1e-7  # per test, of taking the policy's own rollouts for a log
CLEAR = 3.0  # standard errors
SAME = 2.0  # the ratio of variances within which two batches have one controller


def least_chance(rows: Array, z: Array) -> float:
    """The least of each column's chances to follow the context, or to spread, as unusually."""
    rest, freedom = split(rows, z)
    left, explained = np.sum(rest**2, axis=0), np.sum((z - rest) ** 2, axis=0)
    chances = [chdtrc(len(z) - freedom, explained)]
    if freedom:
        chances += [chdtr(freedom, left), chdtrc(freedom, left)]
    return float(np.min(chances, initial=1.0))


def tied(policy: LinearGaussianPolicy, rows: Array, errors: Array, among: Array) -> bool:
    """Whether a mixture of these parameters hardly varies, as when one follows another."""
    errors, factor = errors[:, among], np.linalg.qr(policy.factor[among].T).R.T
    rest, freedom = split(rows, errors)
    if not 1 < (p := len(factor)) <= freedom:
        return False
    least = np.linalg.svd(np.linalg.solve(factor, rest.T), compute_uv=False)[-1]
    # Own draws keep each column a χ distance from the span of the others, which bounds this value.
    by_chance = chdtri(freedom - p + 1, 1 - CHANCE / p) / p
    return bool(least < math.sqrt(min(by_chance, freedom / REACH**2)))


def excused(policy: LinearGaussianPolicy, params: Array, centre: Array, sigma: Array) -> Array:
    """The parameters whose draws may have lost their spread in rounding or at a bound."""
    rounded = np.zeros(len(sigma), dtype=bool)
    numbers = np.exp(np.clip(params, 0, 30))  # for a whole number that is tuned on a log scale
    for value, step in ((params, 1.0), (np.where(params < 0, 0.5, numbers), 1 / numbers)):
        near = (sigma < step / 2) & (np.abs(params - centre) < step + REACH * sigma)
        rounded |= np.all(near & (np.abs(value - np.round(value)) < 1e-9), axis=0)
    pinned = np.zeros(len(sigma), dtype=bool)
    if policy.bounds is not None:
        low, high = policy.bounds.T
        below = (params == low) & (centre < low + sigma)
        above = (params == high) & (centre > high - sigma)
        pinned = (below | above).mean(axis=0) > 0.5
    return pinned | (rounded & bool(np.ptp(params, axis=0).any()))


def improves(rewards: Array, n: int) -> bool:
    """Whether the last `n` rewards clearly beat those before, which a fixed controller's do not."""
    n = min(n, max(len(rewards) - ENOUGH, len(rewards) // 2))
    new, old = rewards[len(rewards) - n :], rewards[: len(rewards) - n]
    wins = np.sum(new[:, None] > old) - n * len(old) / 2  # Mann and Whitney's test
    return bool(wins > CLEAR * math.sqrt(n * len(old) * (len(rewards) + 1) / 12))


def goes_on(recent: Rollouts, n: int) -> bool:
    """Whether one controller fits the last `n` rollouts and those before them about as well."""
    (last, freedom), (both, more) = (split(r.contexts, r.params) for r in (recent[-n:], recent))
    if not 0 < freedom < more:
        return False
    alone, added = np.sum(last**2, axis=0), np.sum(both**2, axis=0) - np.sum(last**2, axis=0)
    ratios = added / np.maximum(alone, np.abs(added) / MAX_DISTANCE + np.finfo(float).tiny)
    return bool(1 / SAME < ratios.mean() * freedom / (more - freedom) < SAME)
