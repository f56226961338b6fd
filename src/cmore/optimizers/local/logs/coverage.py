"""Where a log has been: its controller, and how widely it explored around that."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from cmore._util.checks import Array
from cmore.optimizers.local.whitening import MAX_DISTANCE
from cmore.optimizers.rollouts import Rollouts
from cmore.policy.base import LinearGaussianPolicy, means, spreads
from cmore.policy.features import Polynomial

REACH = 5.0  # a log speaks for draws up to this many of its own standard deviations away
ENOUGH = 40  # rollouts to judge by: a smaller batch is judged together with those before it
MAX_DEGREE = 5  # of the polynomial that stands for a log's controller


@dataclass(frozen=True)
class Coverage:
    """What a log's `controller` aimed at in each of its `contexts`, and each parameter's `width`.

    The width is a standard deviation around the controller, infinite if there is no telling.
    """

    contexts: Array
    controller: Array
    width: Array

    @staticmethod
    def fit(log: Rollouts, latest: Array) -> Coverage:
        """Fit `log`, which ends with the contexts `latest`, and may have left out their columns."""
        n, k = log.contexts.shape
        degree = max(d for d in range(1, MAX_DEGREE + 1) if d == 1 or math.comb(k + d, d) <= n / 2)
        rest, freedom = split(log.contexts, log.params, degree)
        width = np.sqrt(np.sum(rest**2, axis=0) / freedom) if freedom else rest[0] + np.inf
        if k and n >= ENOUGH:  # steps fit no polynomial, but treat most neighbours alike
            width = np.minimum(width, _neighbours_differ(log))
        contexts = log.contexts if k else latest
        return Coverage(contexts, (log.params - rest)[-len(contexts) :], width)

    def measure(self, policy: LinearGaussianPolicy) -> tuple[Array, Array]:
        """For each parameter, in widths: how far the policy aims from here, and its spread."""
        aims, sigma = means(policy, self.contexts), spreads(policy)
        if policy.bounds is not None:
            aims = np.clip(aims, *policy.bounds.T)
            sigma = np.minimum(sigma, np.ptp(policy.bounds, axis=1) / 2)
        apart = np.sqrt(np.mean((self.controller - aims) ** 2, axis=0))
        width = np.maximum(self.width, np.maximum(apart, sigma) / MAX_DISTANCE)
        return apart / width, sigma / width

    def distance(self, policy: LinearGaussianPolicy, among: Array) -> float:
        """The root mean square of how far these parameters aim from here, in widths."""
        return math.sqrt(np.sum(self.measure(policy)[0][among] ** 2) / max(1, among.sum()))


def split(rows: Array, values: Array, degree: int = 1) -> tuple[Array, int]:
    """What a polynomial in `rows` leaves of `values`, and the degrees of freedom left in that."""
    n = len(rows)
    rows = rows[:, np.ptp(rows, axis=0) > 0] if rows.shape[1] + 1 < n else rows[:, :0]
    terms = np.ones((n, 1))
    if rows.size:
        rows = rows - rows.mean(axis=0)
        terms = np.hstack([terms, Polynomial(degree)(rows / np.abs(rows).max(axis=0))])
    fit, _, rank, _ = np.linalg.lstsq(terms, values, rcond=1e-9)
    return values - terms @ fit, n - int(rank)


def _neighbours_differ(log: Rollouts) -> Array:
    """Each parameter's change from a context to the nearest, as two in three stay within."""
    from scipy.spatial import KDTree  # slow to import, and needed only for logs

    spans = np.ptp(log.contexts, axis=0)
    points = log.contexts / np.where(spans > 0, spans, 1.0)
    pairs = KDTree(points).query(points, k=2)[1]
    others = np.where(pairs[:, 0] == np.arange(len(log)), pairs[:, 1], pairs[:, 0])
    return np.quantile(np.abs(log.params - log.params[others]), 2 / 3, axis=0)
