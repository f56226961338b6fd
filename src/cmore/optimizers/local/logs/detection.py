"""Off-policy detection: whether a batch comes from a log, and if so what it can teach."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from cmore._storage import stored
from cmore._util.checks import Array
from cmore.optimizers.local.logs import statistics
from cmore.optimizers.local.logs.coverage import MIN_TEST_SIZE, SUPPORT_WIDTHS, Coverage
from cmore.optimizers.local.whitening import MAX_DISTANCE
from cmore.optimizers.rollouts import Rollouts
from cmore.policy.base import LinearGaussianPolicy, means, spreads

SIGNIFICANCE_AFTER_LOG = 1e-3  # looser than usual, as a batch after a log is likely more of it
FOLLOWED_SUPPORT_WIDTHS = 10.0  # wider once a log is learned from, so an overshoot is corrected
DISTANT_WIDTHS = 1.3  # a log further than this from the policy was taken in another region
BETTER_QUANTILE = 0.75  # a log is better if its median beats this share of on-policy rewards
NARROW_RATIO = 2.0  # a log with this many times less σ than the policy is not its own late results
SIGMA_HISTORY = 4  # updates in which a log like the policy may pass for on-policy, and widen σ
MIN_RESIDUAL_DOF = 4  # rollouts beyond a linear fit's terms: the fewest that show it to be exact
MAX_FEATURES = 100  # with more, the behaviour policy is fitted as a constant

# The source of a batch, as checkpoints name it
ON_POLICY = "policy"
FOLLOWED_LOG = "followed"  # one that is learned from
DISTANT_LOG = "beside"  # one from another region, and no better than the policy
UNEXPLORED_LOG = "blind"  # one that did not explore some parameter


@dataclass(frozen=True)
class LogAssessment:
    """What an off-policy batch can teach.

    `unexplored` masks the parameters that it did not vary. It is `better` if its rewards beat the
    on-policy ones, or there are none yet; if not, it is `distant` when taken in another region.
    `max_sigma` is the most that each parameter may explore after it.
    """

    coverage: Coverage
    unexplored: Array
    distant: bool
    better: bool
    max_sigma: Array


@stored
@dataclass(frozen=True, eq=False)
class OffPolicyDetector:
    """The `recent` rollouts, the latest `on_policy_rewards` and `sigmas`, and the last `source`.

    In place of outcomes, `recent` has each parameter's distance from the mean of that time, in
    standard deviations.
    """

    recent: Rollouts
    on_policy_rewards: Array
    sigmas: tuple[Array, ...] = ()
    source: str = ON_POLICY

    def examine(
        self, policy: LinearGaussianPolicy, batch: Rollouts, unclipped: Array
    ) -> tuple[OffPolicyDetector, LogAssessment | None]:
        """The next detector, and an assessment if `batch` is off-policy.

        `unclipped` has the batch's parameters as if no bound had clipped them.
        """
        n, centre, sigma = len(batch), means(policy, batch.contexts), spreads(policy)
        rows = batch.contexts[:, : 0 if batch.contexts.shape[1] > MAX_FEATURES else None]
        noise = unclipped - centre
        z = np.clip(noise / sigma, -MAX_DISTANCE, MAX_DISTANCE)
        recent = self.recent + Rollouts(rows, batch.params, batch.rewards, z)
        sizes = (rows.shape[1] + 1 + MIN_RESIDUAL_DOF, MIN_TEST_SIZE)
        kept = recent[-max(*sizes, 2 * MIN_TEST_SIZE) :]
        rewards, sigmas = self.on_policy_rewards, (*self.sigmas, sigma)[-SIGMA_HISTORY:]
        after = OffPolicyDetector(kept, rewards, sigmas)
        if_on_policy = replace(
            after, on_policy_rewards=np.append(rewards, batch.rewards)[-MIN_TEST_SIZE:]
        )

        free = ~statistics.rounded_or_clipped(policy, batch.params, centre, sigma)
        level = statistics.SIGNIFICANCE if self.source == ON_POLICY else SIGNIFICANCE_AFTER_LOG
        windows = [recent[-size:] for size in sorted({n, *(max(n, size) for size in sizes)})]
        rejected = [
            window
            for window in windows
            if statistics.min_p_value(window.contexts, window.outcomes[:, free]) < level
        ]
        if not (rejected or statistics.collinear(policy, rows, noise, free)):
            return if_on_policy, None

        # A log that is like the policy passes for on-policy, until the policy has moved.
        began_unnoticed = self.source == ON_POLICY and statistics.same_behaviour_policy(
            recent[-n - max(sizes) :], n
        )
        followed = began_unnoticed or self.source == FOLLOWED_LOG
        coverages = [Coverage.fit(window, batch.contexts) for window in rejected or windows[:1]]
        distance, relative_sigma = np.max([each.measure(policy) for each in coverages], axis=0)
        support = FOLLOWED_SUPPORT_WIDTHS if followed else SUPPORT_WIDTHS
        unexplored = free & (np.hypot(distance, relative_sigma) > support)
        if statistics.collinear(policy, rows, noise, free & ~unexplored) or unexplored[free].all():
            unexplored[:] = True
        narrow = unexplored.any() or np.any(relative_sigma[free] > NARROW_RATIO)
        if not narrow and statistics.rewards_rise(recent.rewards, max(n, MIN_TEST_SIZE)):
            return if_on_policy, None  # many workers, who tell of draws from a few updates ago

        coverage, rewards = coverages[-1], rewards[:0] if began_unnoticed else rewards
        median = np.sort(batch.rewards)[n // 2]
        better = not len(rewards) or bool(np.mean(rewards <= median) > BETTER_QUANTILE)
        distant = not (followed or better) and (
            coverage.distance(policy, free & ~unexplored) > DISTANT_WIDTHS
        )
        source = UNEXPLORED_LOG if unexplored.any() else DISTANT_LOG if distant else FOLLOWED_LOG
        max_sigma = np.min(sigmas, axis=0) if began_unnoticed else sigma
        assessment = LogAssessment(coverage, unexplored, distant, better, max_sigma)
        return replace(after, on_policy_rewards=rewards, source=source), assessment
