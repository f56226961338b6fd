"""The region that a log covers: its behaviour policy, and how widely it explored around that."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from cmore._util.checks import Array
from cmore.optimizers.local.whitening import MAX_DISTANCE
from cmore.optimizers.rollouts import Rollouts
from cmore.policy.base import LinearGaussianPolicy, means, spreads
from cmore.policy.features import Polynomial

SUPPORT_WIDTHS = 5.0  # a log says nothing of draws over this many of its standard deviations away
MIN_TEST_SIZE = 40  # rollouts: a smaller batch is tested together with those before it
MAX_DEGREE = 5  # of the polynomial that is fitted as a log's behaviour policy
NEIGHBOUR_QUANTILE = 2 / 3  # of the differences between neighbours: about one standard deviation


@dataclass(frozen=True)
class Coverage:
    """The behaviour policy's `mean` in each of a log's `contexts`, and each parameter's `width`.

    The width is the standard deviation around that mean, infinite if the log is too short to tell.
    """

    contexts: Array
    mean: Array
    width: Array

    @staticmethod
    def fit(log: Rollouts, latest: Array) -> Coverage:
        """Fit `log`, which ends with the contexts `latest`, and may have left out their columns."""
        n, k = log.contexts.shape
        degree = max(d for d in range(1, MAX_DEGREE + 1) if d == 1 or math.comb(k + d, d) <= n / 2)
        residuals, dof = polynomial_residuals(log.contexts, log.params, degree)
        width = np.sqrt(np.sum(residuals**2, axis=0) / dof) if dof else residuals[0] + np.inf
        if k and n >= MIN_TEST_SIZE:  # a step function fits no polynomial, yet explores nothing
            width = np.minimum(width, _nearest_neighbour_width(log))
        contexts = log.contexts if k else latest
        return Coverage(contexts, (log.params - residuals)[-len(contexts) :], width)

    def measure(self, policy: LinearGaussianPolicy) -> tuple[Array, Array]:
        """For each parameter, in widths: the policy's RMS distance from the log, and its σ."""
        centres, sigma = means(policy, self.contexts), spreads(policy)
        if policy.bounds is not None:
            centres = np.clip(centres, *policy.bounds.T)
            sigma = np.minimum(sigma, np.ptp(policy.bounds, axis=1) / 2)
        distance = np.sqrt(np.mean((self.mean - centres) ** 2, axis=0))
        width = np.maximum(self.width, np.maximum(distance, sigma) / MAX_DISTANCE)
        return distance / width, sigma / width

    def distance(self, policy: LinearGaussianPolicy, among: Array) -> float:
        """The policy's RMS distance from the log, in widths, over the parameters in a mask."""
        return math.sqrt(np.sum(self.measure(policy)[0][among] ** 2) / max(1, among.sum()))


def polynomial_residuals(rows: Array, values: Array, degree: int = 1) -> tuple[Array, int]:
    """The residuals of `values` from a polynomial in `rows`, and their degrees of freedom."""
    n = len(rows)
    rows = rows[:, np.ptp(rows, axis=0) > 0] if rows.shape[1] + 1 < n else rows[:, :0]
    terms = np.ones((n, 1))
    if rows.size:
        rows = rows - rows.mean(axis=0)
        terms = np.hstack([terms, Polynomial(degree)(rows / np.abs(rows).max(axis=0))])
    fit, _, rank, _ = np.linalg.lstsq(terms, values, rcond=1e-9)
    return values - terms @ fit, n - int(rank)


def _nearest_neighbour_width(log: Rollouts) -> Array:
    """Each parameter's typical difference between a rollout and the one nearest in context."""
    from scipy.spatial import KDTree  # slow to import, and needed only for logs

    spans = np.ptp(log.contexts, axis=0)
    points = log.contexts / np.where(spans > 0, spans, 1.0)
    pairs = KDTree(points).query(points, k=2)[1]
    others = np.where(pairs[:, 0] == np.arange(len(log)), pairs[:, 1], pairs[:, 0])
    return np.quantile(np.abs(log.params - log.params[others]), NEIGHBOUR_QUANTILE, axis=0)
