"""A concave prior mean for a reward, whose peak moves linearly with the context and with time.

This is C-MORE's linear policy as a part of the model: the process sees the parameters less the
peak's, so what it learns in one context carries over to the others. The peak's gain and the
concavity are hyperparameters, which precede the kernel's in the vector that is fitted.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from cmore._util.checks import Array
from cmore.models.gp.prior import Prior

GAIN_STD = 0.35  # of the peak's move over the whole context, in spreads of the parameters tried
OFFSET_STD = 0.5  # of the peak's distance from the centre of those parameters, in the same unit
DRIFT_STD = 0.1  # of its move in `DRIFT_TIME`, in the same unit
DRIFT_TIME = 100  # rollouts
CONCAVITY_LOG_STD = 0.5  # lets some parameters matter a few times more than others
GAIN_UNIT = 0.4  # a gain is fitted in this unit, in which Rprop's steps suit it as they do a log


class Peak(NamedTuple):
    """The peak is at [u, time, 1] @ `gain`, and the mean falls by `concavity` @ (x − peak)²."""

    gain: Array
    concavity: Array

    @staticmethod
    def split(logs: Array, prior: Prior, n: int, width: int) -> tuple[Peak, Array]:
        """The peak for `n` parameters and `width` context values, and the kernel's own `logs`."""
        is_number = prior.ties(n + width)[:n].sum(axis=1) == 1  # choices have no peak
        share = is_number / max(is_number.sum(), 1)
        if not prior.has_peak:
            return Peak(np.zeros((width + 2, n)), prior.concavity * share), logs
        gain, concavity, own = np.split(logs, [(width + 2) * n, (width + 3) * n])
        return Peak(GAIN_UNIT * gain.reshape(-1, n) * is_number, np.exp(concavity) * share), own

    def moved(self, points: Array) -> Array:
        """Rows of [x, u, time], with x measured from the peak."""
        n, moved = len(self.concavity), points.copy()
        moved[:, :n] -= _regressors(points, n) @ self.gain
        return moved

    def gradient(self, moved: Array, in_points: Array, alpha: Array) -> Array:
        """The log likelihood's gradient in this peak's hyperparameters. `alpha` is K⁻¹y."""
        n, alpha = len(self.concavity), alpha - alpha.mean()  # the values' mean is taken out
        x = moved[:, :n]
        in_x = in_points[:, :n] - 2 * alpha[:, None] * x * self.concavity
        in_gain = -_regressors(moved, n).T @ in_x
        return np.append(GAIN_UNIT * in_gain, -(alpha @ x**2) * self.concavity)


def _regressors(points: Array, n: int) -> Array:
    return np.column_stack([points[:, n:-1], points[:, -1] / DRIFT_TIME, np.ones(len(points))])


def peak_prior(prior: Prior, n: int, width: int) -> Array:
    """The means and the standard deviations of a peak's hyperparameters, as two rows."""
    if not prior.has_peak:
        return np.empty((2, 0))
    means = [0, 0, 0, math.log(prior.concavity)]
    gain_std = GAIN_STD / math.sqrt(max(len(set(prior.variables[n:])) or width, 1))
    stds = [gain_std / GAIN_UNIT, DRIFT_STD / GAIN_UNIT, OFFSET_STD / GAIN_UNIT, CONCAVITY_LOG_STD]
    return np.repeat([means, stds], [width * n, n, n, n], axis=1)
