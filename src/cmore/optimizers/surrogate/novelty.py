"""Tell rollouts that explore from the log of a controller that did not.

In such a log the parameters follow from the context, so it cannot say what other ones would do.
"""

import numpy as np

from cmore._util.checks import Array

# Median squared differences between the draws in neighbouring contexts, in standard deviations.
FIXED_CONTROLLER = 0.003  # under this, the parameters follow from the context
EXPLORING = 0.03  # the policy's own draws differ by at least this, as each has some noise
ROWS_PER_COLUMN = 3  # that a linear controller needs, to be fitted and taken out


def batch_novelty(z: Array, u: Array, n: int) -> float:
    """From 0 to 1, how much the last `n` draws `z` differ from those in the nearest contexts."""
    regressors = np.column_stack([u, np.ones(len(u))])
    if len(u) >= ROWS_PER_COLUMN * regressors.shape[1]:
        z = z - regressors @ np.linalg.lstsq(regressors, z)[0]
    distances = np.sum(u**2, axis=1) - 2 * u[-n:] @ u.T
    distances[np.arange(n), np.arange(len(u) - n, len(u))] = np.inf
    apart = np.median(np.mean((z[-n:] - z[distances.argmin(axis=1)]) ** 2, axis=1))
    return float(np.interp(apart, [FIXED_CONTROLLER, EXPLORING], [0, 1]))
