"""The cost of uncertain misses, and its derivatives. It needs NumPy alone.

Stored policies depend on the constants here.
"""

import numpy as np

from cmore._util.checks import Array
from cmore.models.gp.stack import Moments
from cmore.problem.goals import miss_cost

TARGET_RISK = 0.5  # the share of an outcome's posterior variance that counts as squared miss
LOGISTIC_SCALE = 0.58  # of the logistic distribution that is nearest to a standard normal one


def cost(misses: Moments, caution: float) -> Array:
    """For each row, the pessimistic root mean square of the `misses`.

    A miss far over its standard deviation counts as `caution` of those deviations larger. Without
    that, a slope that is mere noise would be followed for as long as the miss is large.
    """
    mean, std = misses[:2]
    size = np.hypot(mean, std) + 1e-300
    return miss_cost(np.sqrt(mean**2 * (1 + 2 * caution * std / size) + TARGET_RISK * std**2).T)


def cost_derivatives(misses: Moments, caution: float) -> tuple[Array, Array]:
    """The gradient of each row's `cost`, and its Gauss-Newton Hessian."""
    (mean, std), jacobian, k = misses[:2], np.vstack(misses[2:]), len(misses.mean)
    size = np.hypot(mean, std) + 1e-300
    # The squared cost's derivatives in each mean and deviation, and the curvature in each.
    stiffness = np.vstack([1 + 2 * caution * std / size, np.full(std.shape, TARGET_RISK)])
    pulls = stiffness * np.vstack([mean, std])
    pulls[k:] += caution * mean**2 / size
    weighted = jacobian / (k * cost(misses, caution) + 1e-12)[:, None]
    hessian = (stiffness[..., None] * weighted).transpose(1, 2, 0) @ jacobian.swapaxes(0, 1)
    return np.einsum("kn,kni->ni", pulls, weighted), hessian


def beyond(values: Moments, low: Array | float, high: Array | float, least_std: float) -> Moments:
    """The expected distance of the `values` from a range, which is smooth at the range's edges.

    Their distribution is taken as logistic, and as no narrower than `least_std`.
    """
    std = np.hypot(values.std, least_std)
    scale = LOGISTIC_SCALE * std
    z = np.clip(np.array([low - values.mean, values.mean - high]) / scale, -200, None)
    distances = np.logaddexp(0, z)
    chances = np.exp(z - distances)
    in_std = LOGISTIC_SCALE * np.sum(distances - z * chances, axis=0) * values.std / std
    slope = (chances[1] - chances[0])[..., None] * values.mean_slope
    slope = slope + in_std[..., None] * values.std_slope
    return Moments(scale * distances.sum(axis=0), 0 * std, slope, 0 * slope)
