"""The policy step: maximise a quadratic model within a KL bound and an entropy bound.

Everything is in whitened coordinates z, in which the old policy is N(0, I) for every context and
the model is g(c)ᵀz − ½ zᵀWz. Along W's eigenvectors, with eigenvalues w, the paper's closed-form
policy has mean g / (η + w) and variance (η + ω) / (η + w).
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from cmore._checks import Array
from cmore.policy import LinearGaussianPolicy

_LOG_ETA_RANGE = 36.0  # beyond e^±36 of the model's size, η + w no longer changes in float64


@dataclass(frozen=True)
class Move:
    """A step: the mean for a context moves to `response @ g(c)`, and the factor to `factor`."""

    response: Array
    factor: Array
    kl: float
    entropy_change: float


class TrustRegion:
    """The family of steps for one model, indexed by the KL multiplier η."""

    def __init__(self, curvature: Array, gradients: Array) -> None:
        """`curvature` is W = −2A, and `gradients` has g(c) for each sampled context."""
        eigenvalues, self._axes = np.linalg.eigh(curvature)
        self._w = np.maximum(eigenvalues, 0.0)
        self._slopes = np.sqrt(np.mean((gradients @ self._axes) ** 2, axis=0))

    def at(self, eta: float, entropy_change: float) -> Move:
        """The step for a given η, with the least ω ≥ 0 that keeps the entropy bound."""
        log_variances = self._log_variances(eta, entropy_change)
        return Move(
            response=(self._axes / (eta + self._w)) @ self._axes.T,
            factor=(self._axes * np.exp(0.5 * log_variances)) @ self._axes.T,
            kl=self._kl(eta, entropy_change),
            entropy_change=0.5 * float(log_variances.sum()),
        )

    def solve(self, kl_bound: float, entropy_change: float) -> Move:
        """The best step with KL ≤ `kl_bound` that changes the entropy by ≥ `entropy_change`.

        A rise in entropy costs KL by itself, and must be one that `kl_bound` can pay for.
        """
        size = max(self._w.max(), self._slopes.max())
        if size == 0:
            return self.at(1.0, entropy_change)

        def excess(log_eta: float) -> float:
            return self._kl(size * math.exp(log_eta), entropy_change) - kl_bound * (1 - 1e-9)

        low, high = -_LOG_ETA_RANGE, _LOG_ETA_RANGE
        if excess(low) <= 0:
            root = low
        elif excess(high) >= 0:
            root = high
        else:
            root = brentq(excess, low, high, xtol=1e-12)
        return self.at(size * math.exp(root), entropy_change)

    def _log_variances(self, eta: float, entropy_change: float) -> Array:
        shrunk = -np.log1p(self._w / eta)
        return shrunk + max(0.0, 2 * entropy_change / len(shrunk) - shrunk.mean())

    def _kl(self, eta: float, entropy_change: float) -> float:
        log_variances = self._log_variances(eta, entropy_change)
        shift = np.sum((self._slopes / (eta + self._w)) ** 2)
        return 0.5 * float(shift + np.sum(np.expm1(log_variances) - log_variances))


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
