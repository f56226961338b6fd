"""Draws of a reward or an outcome, to say how sure each answer is.

They come from the policy's own outcome model, so that no answer contradicts `predict`. A policy
that has none, such as a linear one, gets a Gaussian process that is fitted afresh.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cmore._util.checks import Array
from cmore.answers.own_model import OwnModel
from cmore.answers.sample import LARGEST, Sample
from cmore.models.gp.kernel import TERMS
from cmore.models.gp.posterior import Posterior
from cmore.models.gp.prior import LogNormal, Prior
from cmore.models.gp.process import GaussianProcess
from cmore.models.gp.sparse import conditioned
from cmore.models.outcomes.model import Process
from cmore.models.outcomes.processes import NORMAL_WIDTH, OUTCOME_PRIOR
from cmore.models.warp import LOG_QUANTILE, RewardWarp
from cmore.policy.forecast import expected

PRIOR = Prior(
    length=LogNormal(1.0, 0.7),
    time_length=LogNormal(3.0, 1.5),  # in lengths of the study, so that drift is allowed for
    variances=dict.fromkeys(TERMS, LogNormal(0.2, 1.5)),
    noise=LogNormal(0.05, 2.0),
)
LINEAR_PRIOR = replace(OUTCOME_PRIOR, time_length=PRIOR.time_length, choice_length=None)
FIT_STEPS = 20  # of Rprop, by which its steps have become small
DRAWS = 200  # from the posterior; ten fall outside each end of an interval
# The hyperparameters are taken as known, and no machine is truly a Gaussian process. So the
# posterior is widened by the factor that gave its intervals 90% coverage on the tuning problems:
WIDENING = 1.2  # with many trials
WIDENING_TRIALS = 10  # and again by 1 + this / their number
# A cost squares the errors of its misses, so it also needs the doubt about how large they are:
ERROR_SCALES = np.tile(np.geomspace(0.3, 2.5, DRAWS // 2), 2)[:, None]  # one for each draw
TRIALS_PER_TYPO = 200  # more extreme values than one in so many are taken to be real
TYPO_MARGIN = 0.5  # of the other values' range, by which an extreme one may exceed it


class Prediction(NamedTuple):
    """The `mean` of a trial's value, and the standard deviation of its `noise`."""

    mean: Array
    noise: Array


class Predictor(ABC):
    """Predicts a value at the present time, from parameters `x` and a sample's inputs `u`."""

    _posterior: Posterior
    _noise: float
    _is_nearly_linear: bool

    def predict(self, x: Array, u: Array, rng: np.random.Generator | None = None) -> Prediction:
        """For each row at the posterior's mean, or with `rng` for each of `DRAWS` joint draws."""
        arguments = self._arguments(x, u)
        if rng is None:
            fitted = self._posterior.predict(*arguments)[0]
        else:
            means, covariance = self._posterior.mean_and_covariance(*arguments)
            variances, axes = np.linalg.eigh(covariance)
            errors = antithetic_normal(len(x), rng) * np.sqrt(variances.clip(0)) @ axes.T
            widening = WIDENING * (1 + WIDENING_TRIALS / len(self._posterior.points))
            fitted = means + widening * errors * (ERROR_SCALES if self._is_nearly_linear else 1)
        # The two-point Gauss-Hermite rule takes the noise through any warp.
        low, high = (self._values(fitted + side * self._noise, u) for side in (-1, 1))
        return Prediction((low + high) / 2, np.abs(high - low) / 2)

    @abstractmethod
    def band(self, x: Array, u: Array) -> Array:
        """For each row, the next value's mean, and the low and high that hold nine in ten."""

    @abstractmethod
    def _arguments(self, x: Array, u: Array) -> tuple[Array, Array]:
        """The rows as the posterior takes them."""

    @abstractmethod
    def _values(self, fitted: Array, u: Array) -> Array:
        """The values that the posterior's stand for."""


class Modelled(Predictor):
    """A `process` of the policy's `model`. `convert` takes its readings and `u` to the values."""

    def __init__(
        self,
        model: OwnModel,
        process: Process,
        convert: Callable[[Array, Array], Array],
        is_nearly_linear: bool = False,
    ) -> None:
        self._model, self._process, self._convert = model, process, convert
        self._posterior, self._noise = process.posterior, process.noise
        self._is_nearly_linear = is_nearly_linear

    def band(self, x: Array, u: Array) -> Array:
        found = [expected(self._process, row[None]) for row in self._model.rows(x, u)]
        return _ordered(*self._convert(np.transpose(found).clip(-LARGEST, LARGEST), u))

    def _arguments(self, x: Array, u: Array) -> tuple[Array, Array]:
        return self._posterior.split(self._model.rows(x, u))

    def _values(self, fitted: Array, u: Array) -> Array:
        return self._convert(self._process.readings(fitted).clip(-LARGEST, LARGEST), u)


class Regression(Predictor):
    """A process that is fitted afresh to a sample.

    `values` has an entry for each row of the study, which is NaN if missing. The sample must have
    at least one that is not. Their long tail, if any, should be on the low side. A value that
    `is_nearly_linear` in parameters and context together is not warped, and has the prior for that.
    It predicts the values times `sign`.
    """

    def __init__(
        self, sample: Sample, values: Array, is_nearly_linear: bool = False, sign: float = 1.0
    ) -> None:
        self._sign = sign
        is_known, values = ~np.isnan(values), values.clip(-LARGEST, LARGEST)
        self._sample, self._is_nearly_linear = sample, is_nearly_linear
        self._fitted, read = sample.fitted.where(is_known), sample.read.where(is_known)
        # No jump is narrowed, as that would put kinks into a smooth function.
        log_quantile = 0 if is_nearly_linear else LOG_QUANTILE
        self._warp = RewardWarp.of(values[self._fitted.rows], 0, log_quantile, may_rank=False)
        self._warped = self._warp(values[self._fitted.rows])
        process, self._log_density = self._fit(self._fitted.params)
        assert process.posterior
        self._posterior, self._noise = process.posterior, process.noise
        if len(read.rows) > len(self._warped):
            x, u = self._arguments(read.params, read.inputs)
            y = self._warp(values[read.rows]).clip(self._warped.min(), self._warped.max())
            self._posterior = conditioned(self._posterior, self._noise, x, u, read.times, y)

    def log_bayes_factor(self) -> float:
        """How much likelier the values are if the parameters matter than if not, in nats."""
        if not np.ptp(self._warped):
            return 0.0
        return self._log_density - self._fit(self._fitted.params[:, :0])[1]

    def band(self, x: Array, u: Array) -> Array:
        mean, std = self._posterior.mean_and_std(*self._arguments(x, u))
        widening = 1 + WIDENING_TRIALS / len(self._posterior.points)
        half = NORMAL_WIDTH * widening * np.hypot(std, self._noise)
        return _ordered(*(self._values(mean + side * half, u) for side in (0, -1, 1)))

    def _fit(self, x: Array) -> tuple[GaussianProcess, float]:
        x, u = self._arguments(x, self._fitted.inputs)
        prior = LINEAR_PRIOR if self._is_nearly_linear else PRIOR
        return GaussianProcess().fit(x, u, self._warped, FIT_STEPS, prior, self._fitted.times)

    def _arguments(self, x: Array, u: Array) -> tuple[Array, Array]:
        """The kernel's linear and quadratic terms are in its first argument alone."""
        x = self._sample.coordinates(x) if x.shape[1] else x
        return (np.hstack([x, u]), u[:, :0]) if self._is_nearly_linear else (x, u)

    def _values(self, fitted: Array, u: Array) -> Array:
        return self._sign * self._warp.inverse(fitted)


def _ordered(mean: Array, *ends: Array) -> Array:
    return np.column_stack([mean, *np.sort(ends, axis=0)])


def without_typos(values: Array, sample: Sample) -> Array:
    """Brings in a value or two that lie far beyond all others, as mistyped ones do."""
    ordered = np.sort(values[sample.rows])
    ordered = ordered[~np.isnan(ordered)]
    typos = 1 + len(ordered) // TRIALS_PER_TYPO
    low, high = ordered[typos], ordered[-1 - typos]
    margin = TYPO_MARGIN * (high - low) or np.inf
    return values.clip(low - margin, high + margin)


def antithetic_normal(columns: int, rng: np.random.Generator) -> Array:
    """`DRAWS` rows of standard normal numbers, of which the second half mirrors the first."""
    half = rng.standard_normal((DRAWS // 2, columns))
    return np.vstack([half, -half])
