"""Tell rollouts that explore from the log of a controller that did not.

In such a log the parameters follow from the context, so it cannot say what other ones would do.
"""

import numpy as np

from cmore._util.checks import Array

# Median squares of the difference between two draws, in standard deviations. The policy's own
# differ by the second at least, as even a guided draw has some noise.
NONE, USUAL = 0.003, 0.03
ROWS_PER_COLUMN = 3  # that a linear controller needs, to be fitted and taken out


def novelty(z: Array, u: Array, n: int) -> float:
    """From 0 to 1, how much the last `n` draws `z` differ from those in the nearest contexts."""
    causes = np.column_stack([u, np.ones(len(u))])
    if len(u) >= ROWS_PER_COLUMN * causes.shape[1]:
        z = z - causes @ np.linalg.lstsq(causes, z)[0]
    distances = np.sum(u**2, axis=1) - 2 * u[-n:] @ u.T
    distances[np.arange(n), np.arange(len(u) - n, len(u))] = np.inf
    apart = np.median(np.mean((z[-n:] - z[distances.argmin(axis=1)]) ** 2, axis=1))
    return float(np.interp(apart, [NONE, USUAL], [0, 1]))
