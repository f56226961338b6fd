"""A starting policy from demonstrations."""

import numpy as np
from numpy.typing import ArrayLike

from cmore._util.checks import Array, check_bounds, shaped
from cmore._util.contexts import Features, as_batch, as_values, featurize
from cmore.models.context_scaler import ContextScaler
from cmore.policy.base import LinearGaussianPolicy, initial_policy

_PENALTIES = np.logspace(-6, 3, 28)  # ridge penalties to try, three a decade, on scaled contexts
_MIN_SHARE = 0.1  # of a parameter's spread over the demonstrations, left for exploring
_IMAGE_DETAIL = 3.0  # the scaler's resolution: that of CMORE after 40 rollouts per parameter


def imitate(
    contexts: ArrayLike,
    params: ArrayLike,
    *,
    sigma: ArrayLike | None = None,
    bounds: ArrayLike | None = None,
    features: Features | None = None,
) -> LinearGaussianPolicy:
    """The policy that imitates a batch of demonstrations; start from it with `from_policy`.

    The mean is a ridge regression, tuned by leaving one demonstration out at a time. The covariance
    is that of those held-out errors, so it is not too small with far fewer demonstrations
    than pixels. Each parameter explores by at least `sigma`: by default a tenth of its spread.
    """
    theta = shaped("params", params, (None, None))
    given = as_values("contexts", contexts)
    n, p = theta.shape
    if n == 0 or given.shape[:1] != (n,):
        raise ValueError(
            f"contexts: expected one for each of one or more rows of params ({n}), "
            f"got shape {given.shape}"
        )
    shape = given.shape[1:] or (1,)
    rows = featurize(as_batch(given, shape)[0], features)
    mean, spread = theta.mean(axis=0), theta.std(axis=0)
    varies = np.ptp(theta, axis=0) > 0
    if sigma is None and not varies.any():
        raise ValueError("sigma: expected a number, as the demonstrations do not vary, got None")
    spread[~varies] = np.median(spread[varies]) if varies.any() else 1.0
    least = initial_policy(mean, _MIN_SHARE * spread if sigma is None else sigma, 0).factor

    scaler = ContextScaler.start(shape if features is None else rows.shape[1:], whiten=False)
    scaler = scaler.observe(rows, _IMAGE_DETAIL)
    linear, errors = _leave_one_out(scaler.scale(rows), (theta - mean) / spread)
    offset, gain = scaler.unscale(mean, linear.T * spread[:, None])

    covariance = (errors * spread).T @ (errors * spread) / n
    shrinkage = p / (p + n)  # few demonstrations say little about correlations
    covariance = (
        (1 - shrinkage) * covariance + shrinkage * np.diag(covariance.diagonal()) + least**2
    )
    factor = np.linalg.cholesky(covariance)
    return LinearGaussianPolicy(offset, gain, factor, shape, check_bounds(bounds, p), features)


def _leave_one_out(u: Array, y: Array) -> tuple[Array, Array]:
    """The ridge fit of centred y on centred u with the least held-out error, and those errors."""
    left, values, right = np.linalg.svd(u, full_matrices=False)

    def errors(penalty: float) -> Array:
        kept = left * values**2 / (values**2 + penalty)
        leverage = np.sum(kept * left, axis=1) + 1 / len(y)
        return (y - kept @ (left.T @ y)) / np.maximum(1 - leverage, 1e-12)[:, None]

    best = min(_PENALTIES, key=lambda penalty: float(np.sum(errors(penalty) ** 2)))
    return (right.T * values / (values**2 + best)) @ (left.T @ y), errors(best)
