"""Which trials a Gaussian process keeps, when there are more than it can be fitted to."""

import numpy as np

from cmore._util.checks import Array

RECENT_SHARE = 0.5  # of the trials kept, that are the latest ones, so that drift is followed
CONTEXT_WEIGHT = 3.0  # in a distance, so that a rare context outlasts a common one's far settings


def covering(x: Array, u: Array, kinds: Array, size: int) -> Array:
    """The indices of `size` rows, in order: the latest, and older ones that nothing is near.

    The older of the two nearest rows is left out, again and again. Rows of different `kinds` are
    never near each other, so both sides of a limit stay known, and so does a rare reading.
    """
    points = np.hstack([x / np.sqrt(x.shape[1]), CONTEXT_WEIGHT * u / np.sqrt(max(u.shape[1], 1))])
    kept = np.arange(min(size, len(points)))
    for first in range(size, len(points), size):  # in parts, as the work grows with their square
        kept = np.append(kept, np.arange(first, min(first + size, len(points))))
        rows = points[kept] - points[kept].mean(axis=0)
        squares = np.sum(rows**2, axis=1)
        distances = squares[:, None] + squares - 2 * rows @ rows.T
        distances += (distances.max() + 1) * (kinds[kept, None] != kinds[kept])
        kept = kept[_thinned(distances, size)]
    return kept


def _thinned(distances: Array, size: int) -> Array:
    """Which rows stay, given the `distances` between them."""
    n, stays = len(distances), np.ones(len(distances), bool)
    distances[np.tril_indices(n)] = np.inf  # only a newer row can stand in for a row
    older = distances[: n - int(RECENT_SHARE * size)]
    nearest = older.argmin(axis=1)
    gaps = older[np.arange(len(older)), nearest]
    for _ in range(n - size):
        gone = gaps.argmin()
        stays[gone], gaps[gone], older[:, gone] = False, np.inf, np.inf
        stale = np.flatnonzero((nearest == gone) & stays[: len(older)])
        nearest[stale] = older[stale].argmin(axis=1)
        gaps[stale] = older[stale, nearest[stale]]
    return stays
