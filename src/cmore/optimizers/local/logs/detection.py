"""Examine each batch, and say what it is good for if it is from a log."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cmore._storage import stored
from cmore._util.checks import Array
from cmore.optimizers.local.logs import statistics as signs
from cmore.optimizers.local.logs.coverage import ENOUGH, REACH, Coverage
from cmore.optimizers.local.whitening import MAX_DISTANCE
from cmore.optimizers.rollouts import Rollouts
from cmore.policy.base import LinearGaussianPolicy, means, spreads

CHANCE_IN_LOG = (
    1e-3  # of taking the policy's own rollouts for more of a log that has just been seen
)
REACH_FOLLOWED = 10.0  # widths, once the policy follows a log, so that it can correct an overshoot
BESIDE = 1.3  # a log whose controller is this many widths from the policy was taken elsewhere
BETTER = 0.75  # the share of the policy's own rewards that a better log's median beats
NARROW = 2.0  # a log that explored this many times less than the policy is not taken for its past
DOUBTED = 4  # updates for which a log like the policy may have passed for its own, and widened it
SPARE = 4  # rollouts more than a linear fit has terms: the fewest that show it to be exact
MAX_FEATURES = 100  # with more, no controller is fitted but a constant one


@dataclass(frozen=True)
class Finding:
    """What a batch from a log is good for.

    It is `blind` on the parameters that it did not explore. It is `better` if its rewards beat the
    policy's own, or there are none yet; if not, it is `beside` the point when taken elsewhere.
    `widest` is the most that each parameter may explore after it.
    """

    cloud: Coverage
    blind: Array
    beside: bool
    better: bool
    widest: Array


@stored
@dataclass(frozen=True, eq=False)
class OffPolicyDetector:
    """The `recent` rollouts, the rewards of the policy's `own` latest, and its latest `spreads`.

    In place of outcomes, `recent` has each parameter's distance from the mean of that time, in
    standard deviations. The last batch came from `source`: "policy", a log that is "followed", one
    that was "beside" the point, or one that was "blind" on some parameter.
    """

    recent: Rollouts
    own: Array
    spreads: tuple[Array, ...] = ()
    source: str = "policy"

    def examine(
        self, policy: LinearGaussianPolicy, batch: Rollouts, unclipped: Array
    ) -> tuple[OffPolicyDetector, Finding | None]:
        """A finding if `batch` is from a log. `unclipped` has its parameters as if not clipped."""
        n, centre, sigma = len(batch), means(policy, batch.contexts), spreads(policy)
        rows = batch.contexts[:, : 0 if batch.contexts.shape[1] > MAX_FEATURES else None]
        z = np.clip((unclipped - centre) / sigma, -MAX_DISTANCE, MAX_DISTANCE)
        recent = self.recent + Rollouts(rows, batch.params, batch.rewards, z)
        sizes = (rows.shape[1] + 1 + SPARE, ENOUGH)
        kept = recent[-max(*sizes, 2 * ENOUGH) :]
        after = OffPolicyDetector(kept, self.own, (*self.spreads, sigma)[-DOUBTED:])
        as_own = replace(after, own=np.append(self.own, batch.rewards)[-ENOUGH:])

        free = ~signs.excused(policy, batch.params, centre, sigma)
        chance = signs.CHANCE if self.source == "policy" else CHANCE_IN_LOG
        windows = [recent[-size:] for size in sorted({n, *(max(n, size) for size in sizes)})]
        odd = [w for w in windows if signs.least_chance(w.contexts, w.outcomes[:, free]) < chance]
        if not (odd or signs.tied(policy, rows, unclipped - centre, free)):
            return as_own, None

        # A log that is like the policy passes for its own, until the policy has moved.
        began = self.source == "policy" and signs.goes_on(recent[-n - max(sizes) :], n)
        followed = began or self.source == "followed"
        clouds = [Coverage.fit(window, batch.contexts) for window in odd or windows[:1]]
        apart, spread = np.max([cloud.measure(policy) for cloud in clouds], axis=0)
        blind = free & (np.hypot(apart, spread) > (REACH_FOLLOWED if followed else REACH))
        if signs.tied(policy, rows, unclipped - centre, free & ~blind) or blind[free].all():
            blind[:] = True
        narrow = blind.any() or np.any(spread[free] > NARROW)
        if not narrow and signs.improves(recent.rewards, max(n, ENOUGH)):
            return as_own, None  # many workers, who tell of draws from a few updates ago

        cloud, own = clouds[-1], self.own[:0] if began else self.own
        better = not len(own) or bool(np.mean(own <= np.sort(batch.rewards)[n // 2]) > BETTER)
        beside = not (followed or better) and cloud.distance(policy, free & ~blind) > BESIDE
        source = "blind" if blind.any() else "beside" if beside else "followed"
        widest = np.min(after.spreads, axis=0) if began else sigma
        return replace(after, own=own, source=source), Finding(cloud, blind, beside, better, widest)
