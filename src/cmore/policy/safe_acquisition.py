"""Pick a draw from many candidates by the outcome models: the most promising that is safe."""

from __future__ import annotations

import numpy as np

from cmore._util.checks import Array
from cmore.policy.acquisition import candidates_around
from cmore.policy.planner import Planner, Query
from cmore.policy.region import Region

CANDIDATES = 128  # more make each draw greedier, and an ask slower
RADII = (0.1, 1.5)  # in standard deviations; the nearest still fit into a small safe set
UCB_STDS = 1.0  # √β of the optimistic loss; at 2, exploring costs more than it finds
EXPANSION = 1.0  # the reward's standard deviations that a unit of a limit's uncertainty is worth


def safe_draw(
    planner: Planner,
    query: Query,
    best: Array,
    factor: Array,
    region: Region,
    rng: np.random.Generator,
) -> Array:
    """A draw around the `best` parameters for the one context of `query`; those if none is safe."""
    objective = planner.objective
    must_escape = objective.has_limits and planner.start_is_unsafe(query)[0]
    if objective.has_limits and query.is_novel[0] and not must_escape:
        return best
    params = candidates_around(best, factor, CANDIDATES, RADII, region, rng)
    found = planner.assess(planner.params(params)[:, None], query)
    mean, std = found.moments[:2]
    k, limits, is_safe = objective.n_targets, objective.limits, found.is_safe[:, 0]
    if not is_safe.any():
        # From an unsafe start, the candidate with the best chance of being inside every limit.
        return params[(mean / std)[limits].max(axis=0).argmin()] if must_escape else best
    loss = np.zeros(CANDIDATES)  # if that is all, the first safe candidate is as good as any
    if k:
        loss += _rms(mean[:k] - query.targets.T) - UCB_STDS * _rms(std[:k])
    if objective.has_reward:
        expansion = EXPANSION * objective.processes.scale[k] * std[limits].max(axis=0, initial=0)
        loss -= mean[k] + UCB_STDS * std[k] + expansion
    return params[np.where(is_safe, loss, np.inf).argmin()]


def _rms(values: Array) -> Array:
    return np.sqrt(np.mean(values**2, axis=0))
