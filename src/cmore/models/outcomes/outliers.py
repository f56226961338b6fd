"""Readings that a process leaves out: gross ones by their size, and others by its own errors."""

import numpy as np

from cmore._util.checks import Array
from cmore.models.gp.posterior import Posterior

WILD_RATIO = 10  # a value this many times further from the median than the next is a bad reading
MAX_WILD = 3  # such values; more of them are how the machine behaves
MIN_SCREENED = 8  # values, before which a far one may be the first that explored
MIN_ROBUST = 30  # values, before which a large error is more likely the process's than the value's
OUTLIER_STDS = 3.0  # robust standard deviations of the leave-one-out errors
MIN_OUTLIER_ERROR = 2.0  # tolerances; a smaller error hardly moves the fit
MAX_OUTLIER_SHARE = 0.4  # as the rest must stay a clear majority
LATEST = 6  # values; if most are outliers, the machine has changed or the setting is a bad one
STD_PER_MAD = 1.48  # of a normal distribution


def is_wild(values: Array) -> Array:
    """Which values, whose differences under 1 are small, are so far out as to set their scale."""
    known = values[np.isfinite(values)]
    if len(known) < MIN_SCREENED:
        return np.zeros(len(values), bool)
    distances = np.maximum(np.abs(values - np.median(known)), 1.0)
    largest = np.sort(distances[np.isfinite(values)])[-MAX_WILD - 1 :]
    return distances >= largest[1:][largest[1:] > WILD_RATIO * largest[:-1]].min(initial=np.inf)


def outliers(posterior: Posterior, groups: Array) -> Array:
    """Which points are far from what the others predict, after Rosner's generalised ESD (1983).

    The worst point is taken out again and again, as outliers hide one another. All up to the last
    that stood out from the rest are outliers. Each removal is a rank-one change of the inverse.
    A point is kept if few are in its one of the `groups`, as with a new machine's first trials.
    """
    inverse, weights = posterior.inverse.astype(float), posterior.weights.copy()
    removed = np.zeros(len(weights), bool)
    found = removed.copy()
    while len(weights) >= MIN_ROBUST and removed.mean() < MAX_OUTLIER_SHARE:
        precision = np.where(removed, np.inf, inverse.diagonal().clip(1e-300))
        z = np.abs(weights) / np.sqrt(precision)
        i = np.argmax(z * (is_large := np.abs(weights) > MIN_OUTLIER_ERROR * precision))
        if not is_large[i]:
            break
        stands_out = z[i] > OUTLIER_STDS * STD_PER_MAD * np.median(z[~removed])
        removed[i], column = True, inverse[i] / precision[i]
        found = removed.copy() if stands_out else found
        weights -= column * weights[i]
        inverse -= np.outer(column, inverse[i])
    return found & (found[-LATEST:].mean() <= 0.5) & (np.bincount(groups)[groups] >= MIN_ROBUST)
