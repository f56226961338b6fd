"""How far inside each limit the start lies. That margin is the unit of the limit's process."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cmore._util.checks import Array
from cmore.models.outcomes.model import MAX, MIN
from cmore.optimizers.surrogate.buffer import ReplayBuffer, told_results
from cmore.policy.controller import AT_START
from cmore.policy.network import NetworkPolicy, start_params
from cmore.problem.goals import miss_cost

START_ROLLOUTS = 4  # the nearest to the start, which measure its distance from each limit
MARGINAL_ROLLOUTS = 8  # of the start, after which it may count as right at a limit
MARGINAL_SHARE = 0.2  # of them, that must then lie on each side of it
MAX_EXCESS = 1e6  # margins, which an over-range reading counts as


class Limit(NamedTuple):
    """The `min` or the `max` of an outcome, which lies at `edge`. Its excess is in `unit`s.

    A start that `is_marginal` can never be proved safe or unsafe, so a way further in is needed.
    One that `is_exact` is on the limit with no noise, as a count of defects that must be 0 is.
    """

    role: str
    outcome: int
    edge: float
    unit: float = 1.0
    is_marginal: bool = False
    is_exact: bool = False

    def excess(self, outcomes: Array) -> Array:
        """How far each row of outcomes lies past the limit. It is negative inside it."""
        past = outcomes[:, self.outcome] - self.edge
        past = (past if self.role == MAX else -past) / self.unit
        past[past == -np.inf] = np.nan  # such a reading says nothing of how far inside it is
        past[(past == 0) & self.is_exact] = -1
        return np.clip(past + self.is_marginal, -MAX_EXCESS, MAX_EXCESS)


class Margins(NamedTuple):
    """Every limit, and the outcomes whose limits the start breaks."""

    limits: tuple[Limit, ...] = ()
    unsafe_start: tuple[int, ...] = ()

    @staticmethod
    def of(policy: NetworkPolicy, buffer: ReplayBuffer, first_sigma: Array) -> Margins:
        if (goals := policy.goals) is None or not goals.limited.any():
            return Margins()
        if policy.encoder is None and buffer.inputs.shape[1] != len(policy.layers[0]):
            return Margins()  # the start reads raw pixels, which the buffer does not hold
        outcomes, start = told_results(buffer, goals)[1], start_params(policy, buffer.inputs)
        from_start = miss_cost((buffer.rollouts.params - start) / first_sigma)
        nearest, limits, broken = np.argsort(from_start, kind="stable"), [], set()
        for role, edges in ((MIN, goals.low), (MAX, goals.high)):
            for j in np.flatnonzero(np.isfinite(edges)).tolist():
                limit = Limit(role, j, float(edges[j]))
                past = limit.excess(outcomes)[nearest]
                is_known = np.isfinite(outcomes[nearest, j])
                own = past[~np.isnan(past) & (from_start[nearest] < AT_START)]
                limits.append(_measured(limit, past[is_known], own))
                if limits[-1].is_marginal or (len(own) and np.median(own) > 0):
                    broken.add(j)
        return Margins(tuple(limits), tuple(sorted(broken)))

    def excesses(self, outcomes: Array) -> Array:
        """For each limit, a row with the excess of each row of outcomes."""
        return np.reshape([limit.excess(outcomes) for limit in self.limits], (-1, len(outcomes)))


def _measured(limit: Limit, past: Array, own: Array) -> Limit:
    """The limit, given how far rollouts are `past` it, nearest first, and the start's `own` are."""
    if not len(past):
        return limit
    middle = float(np.median(past[:START_ROLLOUTS]))
    unit = max(abs(middle), float(np.median(np.abs(past[:START_ROLLOUTS] - middle))))
    is_marginal = len(own) >= MARGINAL_ROLLOUTS and (
        MARGINAL_SHARE <= np.mean(own > 0) <= 1 - MARGINAL_SHARE
    )
    fallback = float(np.abs(past).max()) or 1.0
    return limit._replace(unit=unit or fallback, is_marginal=bool(is_marginal), is_exact=not unit)
