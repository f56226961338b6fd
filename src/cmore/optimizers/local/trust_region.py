"""The policy step: maximise a quadratic model within a KL bound and an entropy bound.

Everything is in whitened coordinates z, in which the old policy is N(0, I) for every context and
the model is g(c)ᵀz − ½ zᵀWz. Along W's eigenvectors, with eigenvalues w, the closed-form
policy of Tangkaratt et al. (2017) has mean g / (η + w) and variance (η + ω) / (η + w).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from cmore._util.checks import Array
from cmore.policy.base import LinearGaussianPolicy

_LOG_ETA_RANGE = (-36.0, 200.0)  # relative to the model's size; lower, η + w rounds to w


@dataclass(frozen=True)
class Move:
    """A step: the mean for a context moves to `response @ g(c)`, and the factor to `factor`."""

    response: Array
    factor: Array
    kl: float


class TrustRegion:
    """The family of steps for one model, indexed by the KL multiplier η.

    `curvatures` are W's eigenvalues, and `slopes` the root-mean-square gradient along each.
    """

    def __init__(self, curvature: Array, gradients: Array) -> None:
        """`curvature` is W = −2A, and `gradients` has g(c) for each sampled context."""
        eigenvalues, self._axes = np.linalg.eigh(curvature)
        self.curvatures = np.maximum(eigenvalues, 0.0)
        self.slopes = np.sqrt(np.mean((gradients @ self._axes) ** 2, axis=0))

    def solve(self, kl_bound: float, entropy_change: float) -> Move:
        """The best step with KL ≤ `kl_bound` that changes the entropy by ≥ `entropy_change` ≤ 0."""
        eta = self.least_eta(lambda e: self._kl(e, e, entropy_change), kl_bound)
        return self.at(eta, eta, entropy_change)

    def at(self, mean_eta: float, covariance_eta: float, entropy_change: float) -> Move:
        """The step for given multipliers, with the least ω ≥ 0 that keeps the entropy bound.

        The KL is a part for the mean plus a part for the covariance. The paper bounds their sum,
        with one η; two different ones give the best step that bounds each part.
        """
        log_variances = self._log_variances(covariance_eta, entropy_change)
        return Move(
            response=(self._axes / (mean_eta + self.curvatures)) @ self._axes.T,
            factor=(self._axes * np.exp(0.5 * log_variances)) @ self._axes.T,
            kl=self._kl(mean_eta, covariance_eta, entropy_change),
        )

    def mean_only(self, move: Move) -> Move:
        """`move` with the covariance left as it is."""
        shifts = np.diag(self._axes.T @ move.response @ self._axes) * self.slopes
        return Move(move.response, np.eye(len(shifts)), 0.5 * float(shifts @ shifts))

    def squared_shift(self, eta: float) -> float:
        """The mean's expected squared shift: twice its part of the KL."""
        return float(np.sum((self.slopes / (eta + self.curvatures)) ** 2))

    def least_eta(self, cost: Callable[[float], float], bound: float) -> float:
        """The least η at which `cost`, a decreasing function of η, is within `bound`."""
        size = max(self.curvatures.max(), self.slopes.max())
        if size < 1e-200:
            return 1.0

        def excess(log_eta: float) -> float:
            return cost(size * math.exp(log_eta)) - bound * (1 - 1e-9)

        low, high = _LOG_ETA_RANGE
        if excess(low) <= 0:
            return size * math.exp(low)
        return size * math.exp(brentq(excess, low, high, xtol=1e-12))

    def _log_variances(self, eta: float, entropy_change: float) -> Array:
        shrunk = -np.log1p(self.curvatures / eta)
        return shrunk + max(0.0, 2 * entropy_change / len(shrunk) - shrunk.mean())

    def _kl(self, mean_eta: float, covariance_eta: float, entropy_change: float) -> float:
        log_variances = self._log_variances(covariance_eta, entropy_change)
        covariance_part = float(np.sum(np.expm1(log_variances) - log_variances))
        return 0.5 * (self.squared_shift(mean_eta) + covariance_part)


def scheduled_change(entropy: float, decay: float, minimum: float) -> float:
    """The change of entropy that the paper's schedule β = γ(H − H₀) + H₀ allows."""
    return -(1 - decay) * max(0.0, entropy - minimum)


def moved(
    policy: LinearGaussianPolicy, move: Move, constant: Array, linear: Array
) -> LinearGaussianPolicy:
    """`policy` after `move`, for the whitened gradient g(c) = constant + linear @ c."""
    response = policy.factor @ move.response
    return replace(
        policy,
        offset=policy.offset + response @ constant,
        gain=policy.gain + response @ linear,
        factor=policy.factor @ move.factor,
    )
