"""Condition a fitted Gaussian process on many more rows than it could be fitted to."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import linalg

from cmore._util.checks import Array
from cmore.models.gp.kernel import Kernel, prior_variances
from cmore.models.gp.posterior import Posterior

JITTER = 1e-7  # of the mean prior variance: inducing points may repeat one another
CHUNK_ROWS = 500  # whose kernel is held at a time, so that it stays in the processor's cache


def conditioned(
    posterior: Posterior, noise: float, x: Array, u: Array, times: Array, y: Array
) -> Posterior:
    """The posterior given these rows, with the points of `posterior` as its inducing points.

    This is the FITC approximation (Snelson and Ghahramani 2006): its time is linear in the rows,
    and it is exact for rows that are inducing points. The hyperparameters and the standard
    deviation of the `noise` stay as they were fitted, which must be with a constant prior mean.
    """
    n, points, variances = x.shape[1], posterior.points.astype(float), posterior.variances
    rows = (np.column_stack([x, u, times]) - posterior.centre) / posterior.lengths
    gram, identity = Kernel(points, points, n, variances).values, np.eye(len(points))
    factor = linalg.cholesky(gram + JITTER * gram.diagonal().mean() * identity, lower=True)
    whitening = linalg.solve_triangular(factor, identity, lower=True)

    # Bayesian linear regression on whitened kernel values, whose weights are N(0, I) a priori.
    precision, projection = identity.copy(), np.zeros(len(points))
    for first in range(0, len(rows), CHUNK_ROWS):
        chunk = slice(first, first + CHUNK_ROWS)
        features = Kernel(rows[chunk], points, n, variances).values @ whitening.T
        unexplained = prior_variances(rows[chunk], n, variances)[0] - np.sum(features**2, 1)
        weighted = features.T / ((noise / posterior.scale) ** 2 + np.maximum(unexplained, 0))
        precision += weighted @ features
        projection += weighted @ (y[chunk] - posterior.level)
    covariance = linalg.cho_solve(linalg.cho_factor(precision), identity)
    return replace(
        posterior,
        points=points,
        weights=whitening.T @ covariance @ projection,
        inverse=whitening.T @ (identity - covariance) @ whitening,
    )
