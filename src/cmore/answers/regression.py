"""A Gaussian process of a reward or an outcome, fitted afresh to say how sure each answer is.

The optimiser's own models are not used: the study may have none that gives an uncertainty.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cmore._util.checks import Array
from cmore.answers.sample import LARGEST, Sample
from cmore.models.gp.kernel import TERMS
from cmore.models.gp.prior import LogNormal, Prior
from cmore.models.gp.process import GaussianProcess
from cmore.models.gp.sparse import conditioned
from cmore.models.warp import RewardWarp

PRIOR = Prior(
    length=LogNormal(1.0, 0.7),
    time_length=LogNormal(3.0, 1.5),  # in lengths of the study, so that drift is allowed for
    variances=dict.fromkeys(TERMS, LogNormal(0.2, 1.5)),
    noise=LogNormal(0.05, 2.0),
)
FIT_STEPS = 20  # of Rprop, by which its steps have become small
DRAWS = 200  # from the posterior; ten fall outside each end of an interval
# The hyperparameters are taken as known, and no machine is truly a Gaussian process. So the
# posterior is widened by the factor that gave its intervals 90% coverage on the tuning problems:
WIDENING = 1.2  # with many rollouts
WIDENING_ROLLOUTS = 10  # and again by 1 + this / their number


class Prediction(NamedTuple):
    """The `mean` of a rollout's value, and the standard deviation of its `noise`."""

    mean: Array
    noise: Array


class Regression:
    """Predicts a value at the present time, from parameters `x` and a sample's inputs `u`.

    `values` has an entry for each row of the study, which is NaN if missing. The sample must have
    at least one that is not. Their long tail, if any, should be on the low side.
    """

    def __init__(self, sample: Sample, values: Array) -> None:
        is_known = ~np.isnan(values)
        self._scale, self._fitted = sample.scale, sample.fitted.where(is_known)
        values = values.clip(-LARGEST, LARGEST)
        # Narrowing jumps would put kinks into a smooth function.
        self._warp = RewardWarp.of(values[self._fitted.rows], max_jumps=0)
        self._warped = self._warp(values[self._fitted.rows])
        process, self._log_density = self._fit(self._fitted.params / self._scale)
        assert process.posterior
        self._posterior, self._noise = process.posterior, process.noise
        if len((read := sample.read.where(is_known)).rows) > len(self._warped):
            x, y = read.params / self._scale, self._warp(values[read.rows])
            y = np.minimum(y, self._warped.max())  # as the warp itself does at the low end
            self._posterior = conditioned(
                self._posterior, self._noise, x, read.inputs, read.times, y
            )

    def log_bayes_factor(self) -> float:
        """How much likelier the values are if the parameters matter than if not, in nats."""
        if not np.ptp(self._warped):
            return 0.0
        return self._log_density - self._fit(self._fitted.params[:, :0])[1]

    def predict(self, x: Array, u: Array, rng: np.random.Generator | None = None) -> Prediction:
        """For each row at the posterior's mean, or with `rng` for each of `DRAWS` joint draws."""
        if rng is None:
            warped = self._posterior.predict(x / self._scale, u)[0]
        else:
            means, covariance = self._posterior.mean_and_covariance(x / self._scale, u)
            variances, axes = np.linalg.eigh(covariance)
            stds = (
                np.sqrt(variances.clip(0)) * WIDENING * (1 + WIDENING_ROLLOUTS / len(self._warped))
            )
            warped = means + antithetic_normal(len(x), rng) * stds @ axes.T
        # The two-point Gauss-Hermite rule takes the noise through the warp.
        low, high = (self._warp.inverse(warped + side * self._noise) for side in (-1, 1))
        return Prediction((low + high) / 2, (high - low) / 2)

    def _fit(self, x: Array) -> tuple[GaussianProcess, float]:
        inputs, times = self._fitted.inputs, self._fitted.times
        return GaussianProcess().fit(x, inputs, self._warped, FIT_STEPS, PRIOR, times)


def antithetic_normal(columns: int, rng: np.random.Generator) -> Array:
    """`DRAWS` rows of standard normal numbers, of which the second half mirrors the first."""
    half = rng.standard_normal((DRAWS // 2, columns))
    return np.vstack([half, -half])
