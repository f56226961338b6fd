"""The settings along the Pareto front of several goals, in one context."""

from __future__ import annotations

from itertools import combinations_with_replacement
from math import comb

import numpy as np

from cmore._util.checks import Array
from cmore.policy import tradeoffs
from cmore.policy.base import Policy
from cmore.policy.decision import LEARNED, Decision
from cmore.policy.network import NetworkPolicy, controller
from cmore.policy.planner import ITERATIONS
from cmore.policy.request import Request

POINTS_PER_DIMENSION = 40  # of the front, that are sought; fewer leave visible steps in its plot
SAME_GAIN = 1e-3  # standard deviations of a goal, within which two settings count as one


def front(policy: Policy, context: Array, request: Request | None = None) -> list[Decision]:
    """The safe settings that no other is expected to beat in every goal, best first in the first.

    While the models cannot give any, it is `predict`'s decision alone.
    """
    goals = policy.goals if isinstance(policy, NetworkPolicy) else None
    if not isinstance(policy, NetworkPolicy) or goals is None or goals.aimed.sum() < 2:
        raise ValueError(
            "front: expected at least two outcomes with a goal, such as "
            f'waste = {{ goal = "minimize" }}, got {goals.aimed.sum() if goals else 0}'
        )
    batch, own = policy._batch(context)[0], controller(policy, request and request.hold)
    if own.planner is None or len((objective := own.objective(balances=True)).gains) < 2:
        return policy._decisions(batch, None, request)
    inputs = own.inputs(policy._inputs(batch))
    search = own.search(inputs, own.layers, objective=objective)
    search = tradeoffs.aimed(search, _simplex(len(objective.gains))[:, None], ITERATIONS)
    best = search.rounded(search.solve())
    rows = np.flatnonzero(best.is_safe & ~own.is_unjudged(inputs, objective))
    if not len(rows):
        return policy._decisions(batch, None, request)
    spread = [each.posterior.scale for each in objective.gains]
    gains = np.round(objective.gained(best.moments).mean.T[rows] / spread / SAME_GAIN)
    gains, first = np.unique(gains, axis=0, return_index=True)
    kept = rows[first[(gains[:, None] >= gains).all(axis=2).sum(axis=0) == 1]][::-1]
    settings = own.region.nearest(objective.model.params.undo(best.x[kept]))
    return [own.noted(Decision(params, LEARNED), inputs, 0) for params in settings]


def _simplex(k: int) -> Array:
    """Rows of `k` shares that sum to 1, on an even grid (Das and Dennis 1998)."""
    parts = 1
    while comb(parts + k, k - 1) <= POINTS_PER_DIMENSION * (k - 1) + 1:
        parts += 1
    picks = combinations_with_replacement(range(k), parts)
    return np.array([np.bincount(each, minlength=k) for each in picks]) / parts
