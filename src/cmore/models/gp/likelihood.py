"""The marginal likelihood of a Gaussian process's hyperparameters.

They are one vector of logarithms: a length scale per input, a variance per term of the kernel, and
the noise's variance. See Rasmussen and Williams, Gaussian Processes for Machine Learning (2006).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from cmore._util.checks import Array
from cmore.models.gp.kernel import TERMS, Kernel

MIN_NOISE = 1e-6  # added to the noise's variance, to keep the kernel matrix invertible


class Likelihood(NamedTuple):
    """The log marginal likelihood less its constant (eq. 5.8), its gradient (eq. 5.9), and K⁻¹.

    `in_points` is its gradient in the points themselves.
    """

    value: float
    gradient: Array
    inverse: Array
    in_points: Array


def log_likelihood(
    points: Array, n: int, targets: Array, logs: Array, is_product: bool = False
) -> Likelihood:
    """For the hyperparameters `logs`, at `points` whose first `n` columns are parameters."""
    lengths, variances, noise = split(logs)
    scaled = points / lengths
    kernel = Kernel(scaled, scaled, n, variances, is_product)
    inverse, log_determinant = inverse_and_log_determinant(kernel.values, noise + MIN_NOISE)
    alpha = inverse @ targets
    weights = np.outer(alpha, alpha) - inverse
    in_scaled = kernel.gradient(weights, slice(None))
    in_lengths = -np.sum(in_scaled * scaled, axis=0)
    in_variances = np.append(kernel.term_sums(weights), noise * weights.trace()) / 2
    value = -float(alpha @ targets + log_determinant) / 2
    return Likelihood(value, np.append(in_lengths, in_variances), inverse, in_scaled / lengths)


def split(logs: Array) -> tuple[Array, Array, float]:
    """The length scales, the terms' variances and the noise's variance."""
    values = np.exp(logs)
    return values[: -len(TERMS) - 1], values[-len(TERMS) - 1 : -1], values[-1]


def inverse_and_log_determinant(kernel: Array, noise: float) -> tuple[Array, float]:
    """The inverse and the log determinant of `kernel` + `noise`·I. `kernel` is overwritten.

    The noise is raised if rounding leaves that sum indefinite.
    """
    for jitter in noise * np.logspace(0, 30, 31):
        kernel.flat[:: len(kernel) + 1] += jitter
        factor, failed = lapack.dpotrf(kernel.T, lower=True)
        if not failed:
            break
    log_determinant = 2 * float(np.log(factor.diagonal()).sum())
    lower = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    inverse = np.ascontiguousarray(lower + lower.T)
    inverse.flat[:: len(lower) + 1] /= 2
    return inverse, log_determinant
