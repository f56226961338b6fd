"""The usual shape of a wide context, from all contexts seen, whether or not they have a result."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from cmore._util.checks import Array
from cmore.models.affine import MAX_SCALED
from cmore.models.wide.projection import CLIPPED_STDS, Spread

MAX_AXES = 40  # principal components that are kept
ROWS_PER_AXIS = 2  # contexts that each needs, or they would reproduce those seen and no others
NOISE_EDGE = 1.3  # times the largest variance that independent values would give (Marchenko-Pastur)
QUANTILES = (0.1, 0.5, 0.9)  # that give the centre and the scale, whatever a few wild values are
NORMAL_SPAN = 2.56  # standard deviations between the outer two
MIN_RESIDUAL = 1e-4  # of a value's standard deviation, which rounding leaves even with no noise
REACH_FACTOR = 2.0  # times the distance of nearly all contexts seen, from where one is unlike them
REACH_QUANTILE = 0.95  # which is that "nearly all"
MIN_JUDGING = 12  # contexts, with fewer of which none counts as unlike them or has a glitch


def spread_of(rows: Array, columns: Array) -> Spread:
    """The spread of the `columns`, given `rows` that hold those alone."""
    n, width = rows.shape
    low, centre, high = np.quantile(rows, QUANTILES, axis=0)
    scale = np.where(high > low, (high - low) / NORMAL_SPAN, np.ptp(rows, axis=0))
    gains = np.divide(1, scale, out=np.zeros(width), where=scale > 1e-12 * np.abs(centre))
    values = np.clip((rows - centre) * gains, -CLIPPED_STDS, CLIPPED_STDS)
    axes, stds = _components(values)
    # Components that were fitted to these rows leave less of them than they would of new ones.
    inflation = n / max(n - len(axes) - 1, 1)
    residuals = inflation * np.sqrt(np.mean((values - values @ axes.T @ axes) ** 2, axis=0))
    residuals = np.maximum(residuals, MIN_RESIDUAL if n >= MIN_JUDGING else MAX_SCALED)
    own = Spread(np.arange(-width, 0), centre, gains, axes, stds, residuals, np.zeros(2), n)
    usual = np.quantile(own.read(rows).distances, REACH_QUANTILE, axis=0) + MIN_RESIDUAL
    reach = REACH_FACTOR * inflation * usual if n >= MIN_JUDGING else np.full(2, np.inf)
    return replace(own, columns=columns, reach=reach)


def _components(values: Array) -> tuple[Array, Array]:
    """The principal axes whose variances stand out from the rest, and their standard deviations."""
    n, width = values.shape
    variances, vectors = np.linalg.eigh(values @ values.T if n < width else values.T @ values)
    variances, vectors = np.maximum(variances[::-1], 0) / n, vectors[:, ::-1]
    most = min(MAX_AXES, n // ROWS_PER_AXIS, width // 2)
    rows, columns = n - np.arange(most), width - np.arange(most)  # left beside the larger ones
    rest = np.cumsum(variances[::-1])[::-1][:most] / columns
    edge = NOISE_EDGE * (1 + np.sqrt(columns / rows)) ** 2 * rest
    stands_out = variances[:most] > np.maximum(edge, MIN_RESIDUAL**2 * variances[0])
    count = int(np.flatnonzero(stands_out).max(initial=-1)) + 1
    stds, vectors = np.sqrt(variances[:count]), vectors[:, :count]
    return (vectors.T @ values / (math.sqrt(n) * stds[:, None]) if n < width else vectors.T), stds
