"""Output warping: a monotone map from rewards to scores that a smooth model can fit."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cmore._storage import stored
from cmore._util.checks import Array

JUMPS = 3  # how many of the widest gaps between rewards may be a penalty's or a bonus's
BODY_RANKS = (0.25, 0.9)  # the ranks between which the other gaps add up to the usual range
JUMP_SHARE = 0.5  # of that range, to which a jump is narrowed
JUMP_GAPS = 8  # with few rewards, a jump may be as wide as this many ordinary gaps
LOG_QUANTILE = 0.25  # under it the scale is logarithmic, as there are many ways to do badly
# The crowding is the most by which the share of the distinct rewards under some value exceeds that
# value's share of their range: the one-sided Kolmogorov-Smirnov distance from a uniform spread.
MIN_CROWDING = 0.15  # which a smooth reward seldom passes; ranks would only add noise to it
FULL_CROWDING = 0.35  # from which ranks have their largest share
MAX_RANK_SHARE = 0.9  # the rest keeps a penalty apart from the worst ordinary reward


@stored
@dataclass(frozen=True, eq=False)
class RewardWarp:
    """Linear between `knots`, where it takes `values`; then logarithmic under 0, and standardised.

    So neither a huge penalty, nor a bonus, nor a long lower tail hides the small differences among
    good rewards. Where rewards crowd at the bottom of their range, as when a task has stages and
    most attempts end in the first, their ranks are blended in. The knots are in quarters of a
    reward, whose differences cannot overflow.
    """

    knots: Array
    values: Array
    unit: float
    mean: float = 0.0
    std: float = 1.0

    @staticmethod
    def of(
        rewards: Array,
        max_jumps: int = JUMPS,
        log_quantile: float = LOG_QUANTILE,
        may_rank: bool = True,
    ) -> RewardWarp:
        """The warp under which `rewards` have mean 0 and, if they differ, variance 1."""
        levels, counts = np.unique(rewards / 4, return_counts=True)
        gaps = np.diff(levels)
        widest = np.sort(np.argsort(gaps)[len(gaps) - min(max_jumps, len(gaps) // 3) :])
        others = np.delete(gaps, widest)
        body = others[int(BODY_RANKS[0] * len(others)) : int(BODY_RANKS[1] * len(others)) + 1]
        knots = levels[np.unique([0, *widest, *widest + 1, len(gaps)])]
        rises = np.diff(knots)
        jumps = np.searchsorted(knots, levels[widest])
        usual_range = float(body.sum())  # a Python float, so that an overflow gives infinity
        most = max(JUMP_SHARE, JUMP_GAPS / max(len(body), 1)) * usual_range
        rises[jumps] = np.minimum(rises[jumps], most)
        values = np.append(0, np.cumsum(rises))
        if may_rank and values[-1] > 0:
            spaced = np.interp(levels, knots, values) / values[-1]
            if share := _rank_share(spaced):
                ranks = (np.cumsum(counts) - counts / 2 - counts[0] / 2) / len(rewards)
                ranks[-1] += (counts[-1] - 1) / len(rewards)  # a best that repeats is a success
                knots, values = levels, values[-1] * (spaced + share * (ranks - spaced))
        pivot = np.quantile(np.interp(rewards / 4, knots, values), log_quantile)
        unit = max(float(values[-1] - pivot) or float(values[-1]), 1e-300)
        warp = RewardWarp(knots, values - pivot, unit)
        scores = warp(rewards)
        return replace(warp, mean=float(scores.mean()), std=float(scores.std()) or 1.0)

    def __call__(self, rewards: Array) -> Array:
        above = self._above(rewards)
        return (np.maximum(above, 0) - np.log1p(np.maximum(-above, 0)) - self.mean) / self.std

    def extended(self, rewards: Array) -> Array:
        """The scores, which go on in a straight line under the least reward, as `inverse` does."""
        return self(rewards) + self.slope(rewards) * np.minimum(rewards - 4 * self.knots[0], 0)

    def slope(self, rewards: Array) -> Array:
        """The derivative of the score, as if there were no jumps, no ranks and no floor."""
        return 0.25 / (1 + np.maximum(-self._above(rewards), 0)) / self.unit / self.std

    def inverse(self, scores: Array) -> Array:
        """The rewards that have these scores. Past those seen, it goes on in a straight line."""
        warped = scores * self.std + self.mean
        inner = np.clip(warped, -np.log1p(-self.values[0] / self.unit), 0)
        values = self.unit * (np.exp(-inner) * (warped - inner) - np.expm1(-inner))
        seen = np.clip(values, self.values[0], self.values[-1])
        return 4 * (np.interp(seen, self.values, self.knots) + values - seen)

    def _above(self, rewards: Array) -> Array:
        beyond = np.maximum(rewards / 4 - self.knots[-1], 0)
        with np.errstate(over="ignore"):
            above = (np.interp(rewards / 4, self.knots, self.values) + beyond) / self.unit
        return np.clip(above, -1e100, 1e6)


def _rank_share(spaced: Array) -> float:
    """The weight of ranks, for distinct rewards that are `spaced` from 0 to 1."""
    crowding = np.max(np.linspace(0, 1, len(spaced)) - spaced)
    return float(np.interp(crowding, [MIN_CROWDING, FULL_CROWDING], [0, MAX_RANK_SHARE]))
