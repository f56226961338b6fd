"""Tests of the hypothesis that rollouts were drawn from the policy."""

import math

import numpy as np
from scipy.special import chdtr, chdtrc, chdtri

from cmore._util.checks import Array
from cmore.optimizers.local.logs.coverage import MIN_TEST_SIZE, SUPPORT_WIDTHS, polynomial_residuals
from cmore.optimizers.local.whitening import MAX_DISTANCE
from cmore.optimizers.rollouts import Rollouts
from cmore.policy.base import LinearGaussianPolicy

SIGNIFICANCE = 1e-7  # per test: the chance of taking the policy's own rollouts for a log
RISE_P_VALUE = 0.00135  # one-sided, or three standard errors: under it, rewards clearly rise
MAX_VARIANCE_RATIO = 2.0  # of residuals, within which two batches have one behaviour policy


def min_p_value(rows: Array, z: Array) -> float:
    """The least p-value of χ² tests that each column of `z` is N(0, 1) whatever the context."""
    residuals, dof = polynomial_residuals(rows, z)
    unexplained, explained = np.sum(residuals**2, axis=0), np.sum((z - residuals) ** 2, axis=0)
    p_values = [chdtrc(len(z) - dof, explained)]
    if dof:
        p_values += [chdtr(dof, unexplained), chdtrc(dof, unexplained)]
    return float(np.min(p_values, initial=1.0))


def collinear(policy: LinearGaussianPolicy, rows: Array, errors: Array, among: Array) -> bool:
    """Whether some mixture of the parameters `among` hardly varies, as if one followed another."""
    errors, factor = errors[:, among], np.linalg.qr(policy.factor[among].T).R.T
    residuals, dof = polynomial_residuals(rows, errors)
    if not 1 < (p := len(factor)) <= dof:
        return False
    least = np.linalg.svd(np.linalg.solve(factor, residuals.T), compute_uv=False)[-1]
    # On-policy, each column lies a χ distance from the span of the others, which bounds `least`.
    by_chance = chdtri(dof - p + 1, 1 - SIGNIFICANCE / p) / p
    return bool(least < math.sqrt(min(by_chance, dof / SUPPORT_WIDTHS**2)))


def rounded_or_clipped(
    policy: LinearGaussianPolicy, params: Array, centre: Array, sigma: Array
) -> Array:
    """The parameters whose draws may have lost their spread in rounding or at a bound."""
    rounded = np.zeros(len(sigma), dtype=bool)
    numbers = np.exp(np.clip(params, 0, 30))  # for a whole number that is tuned on a log scale
    for value, step in ((params, 1.0), (np.where(params < 0, 0.5, numbers), 1 / numbers)):
        near = (sigma < step / 2) & (np.abs(params - centre) < step + SUPPORT_WIDTHS * sigma)
        rounded |= np.all(near & (np.abs(value - np.round(value)) < 1e-9), axis=0)
    clipped = np.zeros(len(sigma), dtype=bool)
    if policy.bounds is not None:
        low, high = policy.bounds.T
        below = (params == low) & (centre < low + sigma)
        above = (params == high) & (centre > high - sigma)
        clipped = (below | above).mean(axis=0) > 0.5
    return clipped | (rounded & bool(np.ptp(params, axis=0).any()))


def rewards_rise(rewards: Array, n: int) -> bool:
    """Whether the last `n` rewards clearly beat those before, which a fixed controller's do not."""
    from scipy.stats import mannwhitneyu, rankdata  # slow to import, and needed only for logs

    n = min(n, max(len(rewards) - MIN_TEST_SIZE, len(rewards) // 2))
    if not n:
        return False
    ranks = rankdata(rewards[::-1], method="ordinal")  # so that a tie counts as no rise
    test = mannwhitneyu(
        ranks[:n], ranks[n:], use_continuity=False, alternative="greater", method="asymptotic"
    )
    return bool(test.pvalue < RISE_P_VALUE)


def same_behaviour_policy(recent: Rollouts, n: int) -> bool:
    """Whether one linear controller fits both the last `n` rollouts and those before them."""
    (last, dof), (both, joint_dof) = (
        polynomial_residuals(r.contexts, r.params) for r in (recent[-n:], recent)
    )
    if not 0 < dof < joint_dof:
        return False
    alone, added = np.sum(last**2, axis=0), np.sum(both**2, axis=0) - np.sum(last**2, axis=0)
    ratios = added / np.maximum(alone, np.abs(added) / MAX_DISTANCE + np.finfo(float).tiny)
    return bool(
        1 / MAX_VARIANCE_RATIO < ratios.mean() * dof / (joint_dof - dof) < MAX_VARIANCE_RATIO
    )
