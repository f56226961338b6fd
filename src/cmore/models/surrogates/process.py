"""A Gaussian process: the model that learns most from a few dozen or hundred rollouts.

Time is one of its inputs, so it can discount what a drifting machine did long ago.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import lapack

from cmore._checks import Array
from cmore._storage import stored
from cmore.models.surrogates.base import Evidence
from cmore.models.surrogates.kernel import TERMS, Kernel

WINDOW = 400  # rollouts; a fit's time grows with the cube
# Gaussian priors on logarithms, as (median, deviation of the logarithm). A length is per √input,
# and time's is in rollouts.
LENGTH, TIME_LENGTH = (1.0, 0.7), (10_000.0, 1.5)
VARIANCE = dict(
    zip(
        TERMS,
        [(0.5, 1.5), (0.3, 1.5), (0.5, 1.5), (0.3, 1.5), (1.0, 1.5), (0.5, 2.0), (0.1, 2.0)],
        strict=True,
    )
)
NOISE, LEAST_NOISE = (0.02, 2.5), 1e-6
CONCAVE = 0.5  # the prior mean falls by this much from the rollouts' centre to their usual distance
FIRST_STRIDE, MOST_STRIDE, LEAST_STRIDE = 0.2, 0.7, 0.03  # of a logarithm, in one step
FEW = 100
STEPS = 3  # on the marginal likelihood, at each update


@stored
@dataclass(frozen=True, eq=False)
class Process:
    """The posterior mean: `weights` on the kernels at `points`, which are centred and scaled.

    `logs` holds the logarithms of the lengths, of the terms' variances and of the noise's.
    `strides` are the signed steps that last changed them.
    """

    logs: Array = field(default_factory=lambda: np.empty(0))
    strides: Array = field(default_factory=lambda: np.empty(0))
    centre: Array = field(default_factory=lambda: np.empty(0))
    scale: Array = field(default_factory=lambda: np.empty(0))
    points: Array = field(default_factory=lambda: np.empty((0, 0)))
    weights: Array = field(default_factory=lambda: np.empty(0))
    level: float = 0.0
    fall: float = 0.0
    inverse: Array = None
    spread: float = 1.0

    def ready(self) -> bool:
        return bool(len(self.points))

    def fitted(self, evidence: Evidence, rng: np.random.Generator) -> Process:
        x, u, y = evidence.x[-WINDOW:], evidence.u[-WINDOW:], evidence.y[-WINDOW:]
        n, centre = x.shape[1], np.concatenate([x.mean(axis=0), u.mean(axis=0), [0]])
        scale = np.ones(len(centre))
        scale[:n] = max(math.sqrt(x.var(axis=0).mean()), 1e-12)
        points = (np.column_stack([x, u, np.arange(1 - len(y), 1)]) - centre) / scale
        spread = max(float(y.std()), 1e-12)
        fall = CONCAVE * spread
        y = y + fall * np.mean(points[:, :n] ** 2, axis=1)
        targets = (y - y.mean()) / spread

        means, doubts = priors(len(centre))
        logs, strides = self.logs, self.strides
        if len(logs) != len(means):
            logs, strides = means, np.full(len(means), FIRST_STRIDE)
        for _ in range(max(1, round(STEPS * min(1.0, FEW / len(y))))):
            # Resilient propagation, which needs no line search. Each stride waits for the next step.
            logs = np.clip(logs + strides, means - 6 * doubts, means + 6 * doubts)
            slope, inverse = likelihood_slope(points, n, targets, logs)
            slope -= (logs - means) / doubts**2
            size = np.abs(strides) * np.where(slope * strides > 0, 1.3, 0.5)
            strides = np.copysign(np.clip(size, LEAST_STRIDE, MOST_STRIDE), slope)
        weights = inverse @ targets * spread
        return Process(logs, strides, centre, scale, points, weights, float(y.mean()), fall, inverse, spread)

    def optimism(self, x, u):
        rows, n = (np.column_stack([x, u, np.zeros(len(x))]) - self.centre) / self.scale, x.shape[1]
        lengths, v, _ = _split(self.logs)
        a = rows / lengths
        k = Kernel(a, self.points / lengths, n, v).values
        q = np.sum(a[:, :n] ** 2, axis=1)
        prior = v[0] + v[3] + q * (v[1] + v[2]) + q * q * (v[4] + v[6]) + v[5] * np.sum(a[:, :n] ** 4, axis=1)
        return self.level + k @ self.weights - self.fall * np.mean(rows[:, :n] ** 2, axis=1), self.spread * np.sqrt(np.maximum(prior - np.sum(k @ self.inverse * k, axis=1), 0))

    def predict(self, x: Array, u: Array) -> tuple[Array, Array]:
        rows, n = (np.column_stack([x, u, np.zeros(len(x))]) - self.centre) / self.scale, x.shape[1]
        lengths, variances, _ = _split(self.logs)
        kernel = Kernel(rows / lengths, self.points / lengths, n, variances)
        values = self.level + kernel.values @ self.weights
        slopes = kernel.pull(self.weights, slice(n)) / lengths[:n] - 2 * self.fall / n * rows[:, :n]
        return values - self.fall * np.mean(rows[:, :n] ** 2, axis=1), slopes / self.scale[:n]


def priors(n_inputs: int) -> tuple[Array, Array]:
    """The means and deviations of the Gaussian priors on `Process.logs`; time is the last input."""
    length = LENGTH[0] * math.sqrt(n_inputs - 1), LENGTH[1]
    medians, doubts = np.array(
        [*[length] * (n_inputs - 1), TIME_LENGTH, *VARIANCE.values(), NOISE]
    ).T
    return np.log(medians), doubts


def likelihood_slope(points: Array, n_params: int, targets: Array, logs: Array) -> Array:
    """The gradient in `logs` of the log marginal likelihood: ½ tr((ααᵀ − K⁻¹) ∂K)."""
    kernel, factor = _factored(points, n_params, logs)
    lower = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    inverse = lower + lower.T
    inverse.flat[:: len(lower) + 1] /= 2
    alpha = inverse @ targets
    excess = np.outer(alpha, alpha) - inverse
    lengths, _, noise = _split(logs)
    in_lengths = -np.sum(kernel.pull(excess, slice(None)) * points / lengths, axis=0)
    return np.concatenate([in_lengths, kernel.shares(excess) / 2, [noise * excess.trace() / 2]]), inverse


def _split(logs: Array) -> tuple[Array, Array, float]:
    values = np.exp(logs)
    return values[: -len(TERMS) - 1], values[-len(TERMS) - 1 : -1], values[-1]


def _factored(points: Array, n_params: int, logs: Array) -> tuple[Kernel, Array]:
    lengths, variances, noise = _split(logs)
    kernel, jitter = (
        Kernel(points / lengths, points / lengths, n_params, variances),
        noise + LEAST_NOISE,
    )
    for _ in range(30):
        kernel.values.flat[:: len(points) + 1] += jitter
        factor, failed = lapack.dpotrf(kernel.values.T, lower=True)
        if not failed:
            break
        jitter *= 10
    return kernel, factor
