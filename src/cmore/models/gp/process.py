"""A Gaussian process: the model that learns most from a few dozen or hundred rollouts.

Time is one of its inputs, so it can discount what a drifting machine did long ago.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import lapack

from cmore._storage import stored
from cmore._util.checks import Array
from cmore.models.base import TrainingData
from cmore.models.gp.kernel import TERMS, Kernel
from cmore.models.gp.posterior import Posterior

WINDOW = 400  # rollouts; a fit's time grows with the cube
# Log-normal priors, as (median, deviation of the logarithm). A length is per √input, and time's is
# in rollouts. The terms that have many coefficients start small.
LENGTH, TIME_LENGTH = (0.8, 0.7), (10_000.0, 1.5)
VARIANCES = {
    "matern": (0.5, 1.5),
    "slope": (0.3, 1.5),
    "slope by context": (0.5, 1.5),
    "level by context": (0.3, 1.5),
    "round": (1.0, 1.5),
    "axes": (0.5, 2.0),
    "tilt": (0.1, 2.0),
}
NOISE, LEAST_NOISE = (0.02, 2.5), 1e-6
ROUGH = 1e-4  # past this share of noise, predictions lose nothing in float32, which is faster
CONCAVE = (
    0.25  # deviations that the prior mean falls from the rollouts' centre to their usual distance
)
FIRST_STRIDE, MOST_STRIDE, LEAST_STRIDE = 0.2, 0.7, 0.03  # of a logarithm, in one step
# Each update takes this many steps on the evidence, over the number of rollouts: few rollouts make
# a step cheap, and change the evidence a lot.
EFFORT, MOST_STEPS = 250, 4


@stored
@dataclass(frozen=True, eq=False)
class GaussianProcess:
    """`logs` holds the logarithms of the lengths, of the terms' variances and of the noise's.

    `strides` are the steps that they take next.
    """

    logs: Array = field(default_factory=lambda: np.empty(0))
    strides: Array = field(default_factory=lambda: np.empty(0))
    posterior: Posterior | None = None

    def ready(self) -> bool:
        return self.posterior is not None

    def fitted(self, evidence: TrainingData, rng: np.random.Generator) -> GaussianProcess:
        steps = min(MOST_STEPS, math.ceil(EFFORT / len(evidence)))
        last = slice(-WINDOW, None)
        return self.following(evidence.x[last], evidence.u[last], evidence.y[last], steps)

    def following(self, x: Array, u: Array, y: Array, steps: int) -> GaussianProcess:
        """The process of `y`, after `steps` of resilient propagation on its evidence."""
        n, centre = x.shape[1], np.concatenate([x.mean(axis=0), u.mean(axis=0), [0]])
        scale = np.ones(len(centre))
        scale[:n] = math.sqrt(x.var(axis=0).mean()) if np.ptp(x, axis=0).max() > 1e-14 else 1.0
        points = (np.column_stack([x, u, np.arange(1 - len(y), 1)]) - centre) / scale
        spread = max(float(y.std()), 1e-12)
        y = y + CONCAVE * spread * np.mean(points[:, :n] ** 2, axis=1)
        level = float(y.mean())
        targets = (y - level) / spread

        means, doubts = priors(len(centre))
        logs, strides = self.logs, self.strides
        if not len(logs):
            logs, strides, steps = means, np.zeros(len(means)), MOST_STEPS
        for _ in range(steps):
            logs = np.clip(logs + strides, means - 6 * doubts, means + 6 * doubts)
            slope, inverse = likelihood_slope(points, n, targets, logs)
            slope -= (logs - means) / doubts**2
            size = np.abs(strides) * np.where(slope * strides > 0, 1.3, 0.5) + FIRST_STRIDE * (
                strides == 0
            )
            strides = np.copysign(np.clip(size, LEAST_STRIDE, MOST_STRIDE), slope)
        lengths, variances, noise = _split(logs)
        kind = np.float32 if noise > ROUGH * variances.sum() else float
        weights, fall = spread * inverse @ targets, CONCAVE * spread * lengths[:n] ** 2 / n
        posterior = Posterior(
            centre,
            scale * lengths,
            variances,
            (points / lengths).astype(kind),
            weights.astype(kind),
            level,
            fall,
            inverse,
            spread,
        )
        return GaussianProcess(logs, strides, posterior)

    def predict(self, x: Array, u: Array) -> tuple[Array, Array]:
        assert self.posterior
        return self.posterior.predict(x, u)


def priors(n_inputs: int) -> tuple[Array, Array]:
    """The means and deviations of the Gaussian priors on the `logs`; time is the last input."""
    lengths = [(LENGTH[0] * math.sqrt(n_inputs - 1), LENGTH[1])] * (n_inputs - 1)
    medians, doubts = np.array([*lengths, TIME_LENGTH, *map(VARIANCES.get, TERMS), NOISE]).T
    return np.log(medians), doubts


def likelihood_slope(points: Array, n: int, targets: Array, logs: Array) -> tuple[Array, Array]:
    """The gradient in `logs` of the log marginal likelihood, ½ tr((ααᵀ − K⁻¹) ∂K), and K⁻¹."""
    lengths, variances, noise = _split(logs)
    scaled = points / lengths
    kernel = Kernel(scaled, scaled, n, variances)
    inverse = _inverse(kernel.values, noise + LEAST_NOISE)
    alpha = inverse @ targets
    excess = np.outer(alpha, alpha) - inverse
    in_lengths = -np.sum(kernel.pull(excess, slice(None)) * scaled, axis=0)
    in_variances = np.append(kernel.shares(excess), noise * excess.trace()) / 2
    return np.append(in_lengths, in_variances), inverse


def _split(logs: Array) -> tuple[Array, Array, float]:
    values = np.exp(logs)
    return values[: -len(TERMS) - 1], values[-len(TERMS) - 1 : -1], values[-1]


def _inverse(kernel: Array, noise: float) -> Array:
    """(`kernel` + `noise`·I)⁻¹, with more noise if rounding needs it. `kernel` is spoilt."""
    for more in noise * np.logspace(0, 30, 31):
        kernel.flat[:: len(kernel) + 1] += more
        factor, failed = lapack.dpotrf(kernel.T, lower=True)
        if not failed:
            break
    lower = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    inverse = np.ascontiguousarray(lower + lower.T)
    inverse.flat[:: len(lower) + 1] /= 2
    return inverse
