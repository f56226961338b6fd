"""A Gaussian process of the reward, fitted afresh to say how sure each answer is.

The optimiser's own models will not do: they give no uncertainty, and most optimisers have none.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize

from cmore._util.checks import Array
from cmore.answers.sample import Sample
from cmore.models.gp.kernel import TERMS, Kernel
from cmore.models.gp.likelihood import log_likelihood

# Gaussian priors on logarithms, as (median, deviation of the logarithm). A length is per √input,
# and time's is in studies' lengths.
LENGTH, TIME_LENGTH, VARIANCE, NOISE = (1.0, 0.7), (3.0, 1.5), (0.2, 1.5), (0.05, 2.0)
EVALUATIONS = 20  # of the marginal likelihood
LINEAR_WITHIN = 2.0  # spreads of the median; further out, rewards are fitted on a log scale
WILDEST = 12.0  # the largest score, which is some 100,000 times as far out
DRAWS = 200
# The kernel's settings are taken as known, and no reward is truly a Gaussian process. So the
# posterior is wider by `CAUTION` × (1 + `FEW` / rollouts), which held on the tuning problems.
CAUTION, FEW = 1.2, 10
_JITTER = 1e-6


@dataclass(frozen=True)
class Scores:
    """Rewards on a scale of about 1, on which no huge penalty or mistyped reward decides."""

    middle: float
    unit: float

    @staticmethod
    def of(rewards: Array) -> Scores:
        """The scale for `rewards`."""
        low, middle, high = np.quantile(rewards, [0.1, 0.5, 0.9])
        spread = (high - low) / 2.5 or np.abs(rewards - middle).mean() or 1.0
        return Scores(float(middle), max(float(LINEAR_WITHIN * spread), 1e-200))

    def __call__(self, rewards: Array) -> Array:
        return np.clip(np.arcsinh((rewards - self.middle) / self.unit), -WILDEST, WILDEST)

    def rewards(self, scores: Array, seen: Array) -> Array:
        """The inverse, which goes on in a straight line past the scores that were `seen`."""
        inner = np.clip(scores, seen.min(), seen.max())
        return self.middle + self.unit * (np.sinh(inner) + np.cosh(inner) * (scores - inner))


class Posterior:
    """What a sample says of the expected reward now, for parameters `x` in contexts `u`."""

    def __init__(self, sample: Sample, least_spread: Array) -> None:
        self._scores = Scores.of(sample.rewards)
        y = self._seen = self._scores(sample.rewards)
        self._level, self._spread = y.mean(), y.std() or 1e-9
        self._centre = sample.tried.mean(axis=0)
        self.scale = np.maximum(sample.tried.std(axis=0), least_spread)
        time = sample.rows / (sample.rows[-1] + 1) - 1
        self._targets, self._n = (y - self._level) / self._spread, len(self._centre)
        self._raw = np.column_stack(
            [(sample.tried - self._centre) / self.scale, sample.inputs, time]
        )
        logs, self._evidence = _fitted(self._raw, self._n, self._targets)
        self._lengths, self._variances, self._noise = _parts(logs)
        self._points = self._raw / self._lengths
        self._factor = _factor(self._raw, self._n, logs)
        self._weights = linalg.cho_solve((self._factor, True), self._targets)

    def support(self) -> float:
        """In nats, how much likelier the rewards are if the parameters matter than if not."""
        return self._evidence - _fitted(self._raw[:, self._n :], 0, self._targets)[1]

    def draws(self, x: Array, u: Array, rng: np.random.Generator) -> Array:
        """`DRAWS` joint guesses at the expected reward of each row."""
        rows = self._rows(x, u)
        across = self._kernel(rows, self._points).values
        known = linalg.solve_triangular(self._factor, across.T, lower=True)
        power, axes = np.linalg.eigh(self._kernel(rows, rows).values - known.T @ known)
        doubt = rng.standard_normal((DRAWS // 2, len(x))) * np.sqrt(power.clip(0)) @ axes.T
        doubt *= CAUTION * (1 + FEW / len(self._points))
        return self._rewards(across @ self._weights + np.vstack([doubt, -doubt]))

    def slopes(self, x: Array, u: Array) -> Array:
        """The direction in which each row's reward seems to rise, in units of `scale`."""
        kernel = self._kernel(self._rows(x, u), self._points)
        return kernel.gradient(self._weights, slice(self._n)) / self._lengths[: self._n]

    def _rows(self, x: Array, u: Array) -> Array:
        scaled = np.clip((x - self._centre) / self.scale, -1e3, 1e3)
        return np.column_stack([scaled, u, np.zeros(len(x))]) / self._lengths

    def _kernel(self, a: Array, b: Array) -> Kernel:
        return Kernel(a, b, self._n, self._variances)

    def _rewards(self, values: Array) -> Array:
        """The mean reward over the noise, by the two-point Gauss-Hermite rule."""
        noise = math.sqrt(self._noise)
        low, high = (self._level + self._spread * (values + side) for side in (-noise, noise))
        return (self._scores.rewards(low, self._seen) + self._scores.rewards(high, self._seen)) / 2


def _fitted(points: Array, n_params: int, targets: Array) -> tuple[Array, float]:
    """The likeliest logarithms of the kernel's settings, and their log posterior."""
    inputs = points.shape[1] - 1
    length = LENGTH[0] * math.sqrt(inputs), LENGTH[1]
    medians, doubts = np.array([*[length] * inputs, TIME_LENGTH, *[VARIANCE] * len(TERMS), NOISE]).T

    def cost(z: Array) -> tuple[float, Array]:
        logs = np.log(medians) + doubts * z
        factor = _factor(points, n_params, logs)
        misfit = np.sum(linalg.solve_triangular(factor, targets, lower=True) ** 2)
        slope = doubts * log_likelihood(points, n_params, targets, logs).gradient
        return (misfit + z @ z) / 2 + np.log(factor.diagonal()).sum(), z - slope

    limits, options = [(-4, 4)] * len(medians), {"maxfun": EVALUATIONS, "ftol": 1e-3}
    found = optimize.minimize(
        cost, 0 * medians, jac=True, method="L-BFGS-B", bounds=limits, options=options
    )
    return np.log(medians) + doubts * found.x, -float(found.fun)


def _parts(logs: Array) -> tuple[Array, Array, float]:
    values = np.exp(logs)
    return values[: -len(TERMS) - 1], values[-len(TERMS) - 1 : -1], float(values[-1])


def _factor(points: Array, n_params: int, logs: Array) -> Array:
    lengths, variances, noise = _parts(logs)
    matrix = Kernel(points / lengths, points / lengths, n_params, variances).values
    matrix[np.diag_indices_from(matrix)] += noise + _JITTER + 1e-12 * matrix.trace()
    return linalg.cholesky(matrix, lower=True, overwrite_a=True, check_finite=False)
