"""Undo the clipping of parameters to their bounds."""

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from cmore._util.checks import Array
from cmore.policy.base import LinearGaussianPolicy, means

_GIBBS_SWEEPS = 5  # enough to mix, as few parameters of one rollout lie on a bound


def unclip(
    policy: LinearGaussianPolicy, rows: Array, params: Array, rng: np.random.Generator
) -> Array:
    """Replace each value on a bound by a draw of what the policy had asked for before clipping.

    The optimiser then sees Gaussian exploration of a reward that is flat outside the bounds, and
    needs no memory of its `ask`s. The draws come from Gibbs sampling of the truncated Gaussian.
    """
    if policy.bounds is None:
        return params
    side = (params == policy.bounds[:, 1]).astype(float) - (params == policy.bounds[:, 0])
    centre = means(policy, rows)
    inverse = np.linalg.inv(policy.factor)
    precision = inverse.T @ inverse
    noise = np.where(side * (centre - params) > 0, 0.0, params - centre)
    for j in np.tile(np.flatnonzero(side.any(axis=0)), _GIBBS_SWEEPS):
        on = side[:, j] != 0
        signed_std = side[on, j] / np.sqrt(precision[j, j])
        expected = noise[on, j] - noise[on] @ precision[j] / precision[j, j]
        edge = (params[on, j] - centre[on, j] - expected) / signed_std
        tail = log_ndtr(-edge) - rng.standard_exponential(len(edge))
        noise[on, j] = expected - signed_std * ndtri_exp(tail)
    return np.where(side != 0, centre + noise, params)
