"""A Gaussian process of a reward, fitted afresh to say how sure each answer is.

The optimiser's own models are not used: the study may have none that gives an uncertainty.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cmore._util.checks import Array
from cmore.answers.sample import Sample
from cmore.models.gp.kernel import TERMS
from cmore.models.gp.prior import LogNormal, Prior
from cmore.models.gp.process import GaussianProcess

PRIOR = Prior(
    length=LogNormal(1.0, 0.7),
    time_length=LogNormal(3.0, 1.5),  # in lengths of the study, so that drift is allowed for
    variances=dict.fromkeys(TERMS, LogNormal(0.2, 1.5)),
    noise=LogNormal(0.05, 2.0),
)
FIT_STEPS = 15  # after which the likelihood is within about a nat of its maximum
DRAWS = 200  # from the posterior; ten fall outside each end of an interval
# The hyperparameters are taken as known, and no reward is truly a Gaussian process. So the
# posterior is widened by the factor that gave its intervals 90% coverage on the tuning problems:
WIDENING = 1.2  # with many rollouts
WIDENING_ROLLOUTS = 10  # and again by 1 + this / their number
LINEAR_STDS = 2.0  # of the median, within which the warp is nearly linear
MAX_WARPED = 12.0  # some 100,000 times as far out as the linear part


@dataclass(frozen=True)
class AsinhWarp:
    """Takes values to a scale of about 1, on which no huge penalty or mistyped value decides."""

    median: float
    unit: float

    @staticmethod
    def of(values: Array) -> AsinhWarp:
        """The warp for `values`."""
        low, median, high = np.quantile(values, [0.1, 0.5, 0.9])
        std = (high - low) / 2.5 or np.abs(values - median).mean() or 1.0  # as if Gaussian
        return AsinhWarp(float(median), max(float(LINEAR_STDS * std), 1e-200))

    def __call__(self, values: Array) -> Array:
        return np.clip(np.arcsinh((values - self.median) / self.unit), -MAX_WARPED, MAX_WARPED)

    def inverse(self, warped: Array, seen: Array) -> Array:
        """It goes on in a straight line past the warped values that were `seen`."""
        inner = np.clip(warped, seen.min(), seen.max())
        return self.median + self.unit * (np.sinh(inner) + np.cosh(inner) * (warped - inner))


class Regression:
    """The expectation of a sample's `values` at present, for parameters `x` and inputs `u`."""

    def __init__(self, sample: Sample, values: Array) -> None:
        self._sample, self._warp = sample, AsinhWarp.of(values)
        self._warped = self._warp(values)
        process, self._log_density = self._fit(sample.tried / sample.scale)
        assert process.posterior
        self._posterior, self._noise = process.posterior, process.noise

    def log_bayes_factor(self) -> float:
        """How much likelier the values are if the parameters matter than if not, in nats."""
        return self._log_density - self._fit(self._sample.tried[:, :0])[1]

    def draws(self, x: Array, u: Array, rng: np.random.Generator) -> Array:
        """`DRAWS` joint draws of each row's expected value, in antithetic pairs."""
        means, covariance = self._posterior.mean_and_covariance(x / self._sample.scale, u)
        variances, axes = np.linalg.eigh(covariance)
        errors = rng.standard_normal((DRAWS // 2, len(x))) * np.sqrt(variances.clip(0)) @ axes.T
        errors *= WIDENING * (1 + WIDENING_ROLLOUTS / len(self._warped))
        return self._expected(means + np.vstack([errors, -errors]))

    def slopes(self, x: Array, u: Array) -> Array:
        """The direction in which each row's value seems to rise."""
        return self._posterior.predict(x / self._sample.scale, u)[1]

    def _fit(self, x: Array) -> tuple[GaussianProcess, float]:
        sample = self._sample
        return GaussianProcess().fit(x, sample.inputs, self._warped, FIT_STEPS, PRIOR, sample.times)

    def _expected(self, warped: Array) -> Array:
        """The mean over the noise in the values' units, by the two-point Gauss-Hermite rule."""
        sides = (warped - self._noise, warped + self._noise)
        return sum(self._warp.inverse(side, self._warped) for side in sides) / 2
