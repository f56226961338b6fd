"""Aim a search of several goals at points of their Pareto front. It needs NumPy alone.

Each goal is measured from its best value, in the front's extent. A point is named by its `shares`,
which say how much of each goal it gives up. Equal shares name the most balanced point.
"""

from dataclasses import replace

import numpy as np

from cmore._util.checks import Array
from cmore.policy.planner import Search

OTHERS_WEIGHT = 0.15  # of the other goals while one is sought alone, so that a tie goes to them
BEYOND_BEST = 2.0  # standard deviations of a goal, by which its lone aspiration exceeds all tried
MIN_EXTENT = 0.02  # of those deviations, for goals that do not conflict
LEAD = 0.15  # of the front's extent: an aspiration this near also finds a front's concave parts


def aimed(search: Search, shares: Array, iterations: int) -> Search:
    """The search with aspirations: a row for each of `shares`, of shape (points, contexts, goals).

    Its rows run through the contexts first. It starts from the best settings found on the way.
    """
    objective, n, k = search.objective, len(search.u), shares.shape[2]
    tried = _gains(search, search.seeds())
    spread = np.array([each.posterior.scale for each in objective.gains])
    # With three goals or more, the best in each alone need not span the front. Those in all but
    # one goal do so with them.
    sought = np.vstack([np.eye(k), 1 - np.eye(k)][: 1 + (k > 2)])
    weights = np.where(sought, 1, OTHERS_WEIGHT)[:, None] / spread
    beyond = np.tile(tried.max(axis=0) + BEYOND_BEST * spread, (len(sought), 1, 1))
    extremes = _aspiring(search, beyond, weights).solve(iterations).x.reshape(len(sought), n, -1)
    ends = _gains(search, extremes)
    extent = np.maximum(np.ptp(ends, axis=0), MIN_EXTENT * spread)
    aspirations = ends.max(axis=0) - extent * (shares - shares.min(axis=2, keepdims=True))

    far = _aspiring(replace(search, found=extremes), aspirations, 1 / extent)
    assert far.found is not None
    found = np.concatenate([far.found, far.solve(iterations).x[None]])
    shortfalls = (aspirations.reshape(-1, k) - _gains(far, found[-1:])[0]).reshape(
        -1, n, k
    ) / extent
    nearer = np.maximum(np.maximum(shortfalls, 0).mean(axis=2, keepdims=True) - LEAD, 0)
    return replace(_aspiring(search, aspirations - nearer * extent, 1 / extent), found=found)


def _gains(search: Search, x: Array) -> Array:
    """The expected gains of some candidates for each context: (candidates, contexts, goals)."""
    moments = search.assess(x).moments
    return search.objective.gained(moments).mean.T.reshape(*x.shape[:2], -1)


def _aspiring(search: Search, aspirations: Array, weights: Array) -> Search:
    """A copy of the search for each of the `aspirations`, of shape (copies, contexts, goals)."""
    copies = search.repeated(len(aspirations))
    pairs = np.stack(np.broadcast_arrays(aspirations, weights), axis=2)
    copies.wanted[..., search.objective.at_gains] = pairs.reshape(-1, *pairs.shape[2:])
    return copies
